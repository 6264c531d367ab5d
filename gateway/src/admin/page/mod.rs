//! The status page. It needs no token, and so shows nothing of subscribers, and no address.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::routing::get;
use axum::{Json, Router};
use gateway_ebpf::reason::Refusal;
use gateway_ebpf::tally::{BOUNDS, Kind};
use serde::Serialize;
use serde_json::{Value, json};

use super::{Api, Shared, operations};
use crate::metrics::label;
use crate::wire::Outcome;

/// The page may load and call only what is served here.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn routes() -> Router<Arc<Api>> {
    let asset = |kind: &'static str, content: &'static str| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        get(async move || (headers, content))
    };
    Router::new()
        .route("/", asset("text/html; charset=utf-8", include_str!("status.html")))
        .route("/status.css", asset("text/css; charset=utf-8", include_str!("status.css")))
        .route("/status.js", asset("text/javascript; charset=utf-8", include_str!("status.js")))
        .route("/status.json", get(snapshot))
}

/// Running totals, whose differences are the page's rates.
#[derive(Clone, Copy, Default, Serialize)]
struct Counts {
    requests: u64,
    answers: u64,
    errors: u64,
    /// How many answers each of the histogram's buckets has.
    latency: [u64; BOUNDS.len() + 1],
}

async fn snapshot(State(api): Shared) -> Json<Value> {
    let (Json(mut status), metrics) = (operations::status(State(api.clone())).await, api.agent.metrics());
    let (mut all, mut peers, mut pools) = (Counts::default(), HashMap::new(), HashMap::new());
    for ((_, key), (count, _)) in metrics.traffic.totals() {
        let [peer, pool] = key.labels();
        for counts in [&mut all, peers.entry(peer).or_default(), pools.entry(pool).or_default()] {
            if key.is(Kind::Request) {
                counts.requests += count;
            } else if key.is(Kind::Answer) {
                counts.answers += count;
                counts.errors += if Outcome::base(key.result().0).is_error() { count } else { 0 };
            } else {
                counts.latency[key.bucket()] += count;
            }
        }
    }
    let counts_of =
        |all: &HashMap<_, Counts>, name: &str| label::find(name).and_then(|label| all.get(&label).copied());
    let peers = api.agent.peer_statuses().into_iter().map(|peer| {
        let counts = counts_of(&peers, &peer.host).or_else(|| counts_of(&peers, &peer.host.to_ascii_lowercase()));
        json!({ "host": peer.host, "state": peer.state, "transport": peer.transport, "xdp": peer.xdp, "open_requests": peer.open_requests, "counts": counts })
    });
    let pools = api.agent.pool_statuses().into_iter().map(|pool| {
        json!({ "counts": counts_of(&pools, &pool.name), "name": pool.name, "builtin": pool.builtin, "members": pool.members })
    });
    let refusals = Refusal::ALL
        .iter()
        .map(|&refusal| (refusal.label().into(), metrics.refusals[refusal as usize].get().into()));
    for (key, value) in [
        ("host", api.agent.config().node.host.as_str().into()),
        ("interfaces", metrics.attached.get().into()),
        ("refusals", Value::Object(refusals.collect())),
        ("bounds_us", json!(BOUNDS)),
        ("counts", json!(all)),
        ("peers", peers.collect()),
        ("pools", pools.collect()),
    ] {
        status[key] = value;
    }
    Json(status)
}
