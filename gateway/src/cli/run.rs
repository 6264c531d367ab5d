//! `dgw run`

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};

use crate::admin;
use crate::agent::{Gateway, Order};

pub fn run(path: &Path) -> Result<ExitCode> {
    let runtime = super::runtime()?;
    let outcome = runtime.block_on(serve(path));
    // A name may still be being resolved.
    runtime.shutdown_background();
    outcome.map(|()| ExitCode::SUCCESS)
}

/// Does nothing unless systemd has started us and wants to know.
fn tell_systemd(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        warn!(%error, "cannot tell systemd how the gateway is");
    }
}

async fn serve(path: &Path) -> Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut gateway = Gateway::start(path)?;
    if let Some(settings) = &gateway.config().admin {
        admin::start(settings, &gateway)
            .await
            .with_context(|| format!("cannot serve [admin] on {}", settings.address))?;
    }
    super::check::caveats(gateway.config()).iter().for_each(|caveat| warn!("{caveat}"));
    info!(host = %gateway.config().node.host, version = env!("CARGO_PKG_VERSION"), "ready");
    tell_systemd(&[NotifyState::Ready]);
    loop {
        let order = tokio::select! {
            _ = hangup.recv() => Order::Reload(None),
            Some(order) = gateway.inbox.recv() => order,
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        };
        let is_reload = matches!(order, Order::Reload(_));
        if let Some(now) = NotifyState::monotonic_usec_now().ok().filter(|_| is_reload) {
            tell_systemd(&[NotifyState::Reloading, now]);
        }
        let outcome = gateway.obey(order).await;
        if is_reload {
            let status = outcome
                .err()
                .map(|error| format!("The last reload was refused: {}", error.replace('\n', " ")));
            tell_systemd(&[NotifyState::Ready, NotifyState::Status(&status.unwrap_or_default())]);
        }
    }
    tell_systemd(&[NotifyState::Stopping]);
    // A second Ctrl-C does not wait.
    tokio::select! {
        () = gateway.stop() => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}
