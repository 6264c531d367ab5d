//! A trace as JSON Lines, for as long as its caller reads.

use std::convert::Infallible;
use std::thread;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::{ConnectInfo, Query, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use tokio::sync::mpsc;
use tracing::info;

use super::{Caller, Failure, Shared};
use crate::agent::{Report, Trace};
use crate::route::MAX_TRACES;

const POLL: Duration = Duration::from_millis(10);
/// A quiet trace says this often that it has missed nothing, so that either end finds out if the other is gone.
const PULSE: Duration = Duration::from_secs(1);

/// A trace that nobody reads for so long ends, and no longer slows routing.
const STALL: Duration = Duration::from_secs(60);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wanted {
    identity: Option<String>,
    peer: Option<String>,
    result: Option<String>,
}

pub async fn follow(
    State(api): Shared,
    ConnectInfo(source): Caller,
    Query(wanted): Query<Wanted>,
) -> Result<Response, Failure> {
    let peer = wanted.peer.as_deref().map(str::parse).transpose().map_err(Failure::invalid)?;
    let results = wanted.result.as_deref().map(str::parse).transpose().map_err(Failure::invalid)?;
    if wanted.identity.as_ref().is_some_and(|identity| identity.trim().is_empty()) {
        return Err(Failure::invalid("the identity is empty"));
    }
    let trace = api.agent.trace(wanted.identity.as_deref(), peer, results);
    let trace =
        trace.ok_or_else(|| Failure::unavailable(format!("{MAX_TRACES} traces are running already")))?;
    info!(%source, ?wanted.identity, ?wanted.peer, ?wanted.result, "an operator starts a trace");
    let (chunks, mut body) = mpsc::channel(1);
    // Not on this thread, which also keeps the requests' timers.
    thread::Builder::new()
        .name("dgw-trace".into())
        .spawn(move || feed(&trace, &chunks))
        .map_err(Failure::unavailable)?;
    let body = Body::from_stream(futures_util::stream::poll_fn(move |cx| body.poll_recv(cx)));
    Ok(([(header::CONTENT_TYPE, "application/jsonl")], body).into_response())
}

fn feed(trace: &Trace, chunks: &mpsc::Sender<Result<String, Infallible>>) {
    let line = |report: Report| serde_json::to_string(&report).unwrap_or_default() + "\n";
    let mut last_sent = None::<Instant>;
    while !chunks.is_closed() {
        let mut chunk: String = trace.poll().map(line).collect();
        if chunk.is_empty() && last_sent.is_none_or(|at| at.elapsed() >= PULSE) {
            chunk = line(Report::Missed { missed: 0 });
        }
        if !chunk.is_empty() {
            let mut waits = 0..STALL.div_duration_f64(POLL) as u32;
            while chunks.capacity() == 0 && waits.next().is_some() {
                thread::sleep(POLL);
            }
            if chunks.try_send(Ok(chunk)).is_err() {
                return;
            }
            last_sent = Some(Instant::now());
        }
        thread::sleep(POLL);
    }
}
