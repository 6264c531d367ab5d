//! The API's calls for the running gateway.

use std::net::SocketAddr;

use axum::Json;
use axum::extract::{ConnectInfo, Path, State};
use axum::http::StatusCode;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tracing::info;

use super::{Failure, Shared};
use crate::agent::{Order, PeerAction};
use crate::config::Name;

/// Only totals, since it needs no token.
pub async fn status(State(api): Shared) -> Json<Value> {
    let metrics = api.agent.current_metrics();
    let store = api.writer.as_ref().map(|_| {
        json!({ "up": metrics.store_up.get() == 1, "version": metrics.store_version.get(), "staleness_seconds": metrics.store_staleness.get() })
    });
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": api.agent.is_ready(),
        "links": metrics.links.get(),
        "links_in_xdp": metrics.adopted.get(),
        "open_requests": metrics.open_requests.get(),
        "requests": { "xdp": metrics.requests.xdp.get(), "user": metrics.requests.user.get() },
        "locations": metrics.locations.get(),
        "store": store,
    }))
}

pub async fn peers(State(api): Shared) -> Json<Value> {
    Json(json!({ "peers": api.agent.peer_statuses() }))
}

pub async fn pools(State(api): Shared) -> Json<Value> {
    Json(json!({ "pools": api.agent.pool_statuses() }))
}

pub async fn act(
    State(api): Shared,
    ConnectInfo(source): ConnectInfo<SocketAddr>,
    Path((peer, action)): Path<(Name, PeerAction)>,
) -> Result<StatusCode, Failure> {
    if !api.agent.act_on(&peer, action) {
        return Err(Failure::new(
            StatusCode::NOT_FOUND,
            format!("{peer} is neither configured by name nor connected"),
        ));
    }
    info!(%peer, ?action, %source, "an operator has acted on a peer");
    Ok(StatusCode::NO_CONTENT)
}

pub async fn reload(
    State(api): Shared,
    ConnectInfo(source): ConnectInfo<SocketAddr>,
) -> Result<StatusCode, Failure> {
    info!(%source, "an operator asks for a reload");
    let (done, outcome) = oneshot::channel();
    api.orders
        .try_send(Order::Reload(Some(done)))
        .map_err(|_| Failure::unavailable("other reloads are waiting"))?;
    outcome.await.map_err(Failure::unavailable)?.map(|()| StatusCode::NO_CONTENT).map_err(Failure::invalid)
}
