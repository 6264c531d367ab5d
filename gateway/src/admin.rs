//! The HTTP side: metrics and health.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;
use tracing::info;

use crate::agent::Agent;

/// Starts serving, and returns the address with the port that the system chose.
pub async fn start(address: SocketAddr, agent: Arc<Agent>) -> io::Result<SocketAddr> {
    let metrics = async |State(agent): State<Arc<Agent>>| {
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], agent.current_metrics().render())
    };
    let ready = async |State(agent): State<Arc<Agent>>| match agent.is_ready() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
    };
    let routes = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .with_state(agent);
    let listener = TcpListener::bind(address).await?;
    let address = listener.local_addr()?;
    info!(%address, "serving metrics");
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(address)
}
