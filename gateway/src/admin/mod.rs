//! The HTTP side: metrics, health, the status page, and the API that `openapi.json` describes.

mod failure;
mod listener;
mod locations;
mod operations;
mod page;
mod subscriptions;
pub mod token;
mod trace;
mod upload;
mod writer;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{ConnectInfo, DefaultBodyLimit, State};
use axum::http::{StatusCode, header};
use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tracing::{info, warn};

use self::failure::Failure;
pub use self::listener::Listener;
use self::writer::Writer;
use crate::agent::{Agent, Gateway, Order};
use crate::store::Common;
use crate::{config, trust};

/// For every body but an import's.
const MAX_BODY: usize = 16 << 10;

/// What the handlers share.
struct Api {
    agent: Arc<Agent>,
    orders: mpsc::Sender<Order>,
    /// `None` without a store.
    writer: Option<Writer>,
    /// Kept, since reading every profile for each look-up would hold up the writes behind it.
    common: Mutex<Common>,
    /// `None` if there is none to be had, which closes the API.
    token: Option<String>,
    import_bytes: u64,
}

type Shared = State<Arc<Api>>;
type Reply<T> = Result<Json<T>, Failure>;
type Caller = ConnectInfo<SocketAddr>;

impl Api {
    fn writer(&self) -> Result<&Writer, Failure> {
        self.writer
            .as_ref()
            .ok_or_else(|| Failure::new(StatusCode::CONFLICT, "the configuration has no [store]"))
    }

    /// Who asks, for the store's history.
    fn source(&self, ConnectInfo(caller): Caller) -> String {
        format!("the API of {}, from {}", self.agent.config().node.host, caller.ip().to_canonical())
    }
}

/// Starts serving.
pub async fn start(settings: &config::Admin, gateway: &Gateway) -> io::Result<()> {
    let token = trust::make_secret(&settings.token_file).and_then(|()| token::read(&settings.token_file));
    let token = token.inspect_err(|error| {
        warn!("the API is closed, for want of a token: {}: {error}", settings.token_file.display())
    });
    let store = gateway.config().store.clone().zip(gateway.follower.clone());
    let api = Arc::new(Api {
        agent: gateway.agent.clone(),
        orders: gateway.orders.clone(),
        writer: store.map(|(settings, follower)| Writer::spawn(settings, follower)).transpose()?,
        common: Mutex::default(),
        token: token.ok(),
        import_bytes: settings.import_bytes,
    });
    let listener = Listener::bind(settings).await?;
    info!(address = %listener.address, "serving metrics");
    tokio::spawn(listener.serve(routes(api)));
    Ok(())
}

fn routes(api: Arc<Api>) -> Router {
    let metrics = async |State(api): Shared| {
        ([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], api.agent.current_metrics().render())
    };
    let ready = async |State(api): Shared| match api.agent.is_ready() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
    };
    Router::new()
        .route(
            "/api/v1/openapi.json",
            get(async || ([(header::CONTENT_TYPE, "application/json")], include_str!("openapi.json"))),
        )
        .route("/api/v1/locate", get(locations::locate))
        .route("/api/v1/locations", get(locations::list))
        .route(
            "/api/v1/locations/{identity}",
            get(locations::get).put(locations::put).delete(locations::delete),
        )
        .route("/api/v1/import", post(locations::import))
        .route("/api/v1/move", post(locations::relocate))
        .route("/api/v1/hss/import", post(subscriptions::import))
        .route("/api/v1/hss/subscriptions/{identity}", get(subscriptions::show).delete(subscriptions::delete))
        .route("/api/v1/hss/subscriptions/{identity}/deregister", post(subscriptions::deregister))
        .route("/api/v1/peers", get(operations::peers))
        .route("/api/v1/peers/{host}/{action}", post(operations::act))
        .route("/api/v1/pools", get(operations::pools))
        .route("/api/v1/reload", post(operations::reload))
        .route("/api/v1/trace", get(trace::follow))
        .route_layer(middleware::from_fn_with_state(api.clone(), token::require))
        .route("/api/v1/status", get(operations::status))
        .route("/metrics", get(metrics))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .merge(page::routes())
        .fallback(async || Failure::not_found("there is no such path"))
        .layer(DefaultBodyLimit::max(MAX_BODY))
        .layer(middleware::map_response(failure::as_json))
        .with_state(api)
}
