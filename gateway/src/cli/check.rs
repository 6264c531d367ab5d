//! `dgw check`

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;

use crate::agent::Loaded;
use crate::config::{Config, Transport};
use crate::{admin, fastpath, store, transport};

pub fn run(path: &Path, out: &mut impl Write) -> Result<ExitCode> {
    let read = Loaded::read(path).and_then(|loaded| {
        loaded.config.admin.as_ref().map(admin::Listener::tls).transpose()?;
        store::check_files(&loaded.config).map(|()| loaded)
    });
    let Loaded { config, locations, .. } = match read {
        Ok(loaded) => loaded,
        Err(fault) => {
            eprintln!("error: {fault}");
            return Ok(ExitCode::FAILURE);
        }
    };
    let (peers, pools, routes) = (config.peers.len(), config.pools.len(), config.routes.len());
    writeln!(
        out,
        "{} is valid: {peers} peers, {pools} pools, {routes} routes, {} locations",
        path.display(),
        locations.rows()
    )?;
    if let Err(error) = config.store.as_ref().map_or(Ok(()), store::check) {
        eprintln!("error: {error}");
        return Ok(ExitCode::FAILURE);
    }
    for caveat in caveats(&config) {
        writeln!(out, "warning: {caveat}")?;
    }
    match &config.fast_path.interfaces[..] {
        [] => writeln!(out, "There is no fast path, so userspace handles everything.")?,
        interfaces => writeln!(out, "XDP on {} routes Cx, Sh and S6a.", interfaces.join(", "))?,
    }
    let limitations = fastpath::limitations(&config);
    if !limitations.is_empty() {
        writeln!(out, "Even with XDP, these need userspace:\n  {}", limitations.join("\n  "))?;
    }
    Ok(ExitCode::SUCCESS)
}

/// What is valid, and yet will not do what it seems to.
pub fn caveats(config: &Config) -> Vec<String> {
    let mut transports = config
        .listen
        .iter()
        .map(|listen| listen.transport)
        .chain(config.peers.iter().filter_map(|peer| peer.transport));
    let hides = config.peers.iter().any(|peer| !peer.hide.is_empty());
    let others = [
        (
            transports.any(|transport| transport == Transport::Sctp) && !transport::has_sctp(),
            "this kernel has no SCTP: try `modprobe sctp`",
        ),
        (
            hides && config.node.hiding_secret.is_none(),
            "without hiding_secret, masked names change with each start",
        ),
        (
            config.node.hiding_secret.as_ref().is_some_and(|secret| secret.reveal().len() < 16),
            "hiding_secret is short enough to be guessed: give it 16 characters or more",
        ),
    ];
    others.into_iter().filter(|&(applies, _)| applies).map(|(_, caveat)| caveat.into()).collect()
}
