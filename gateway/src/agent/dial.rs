//! Making connections: dialling peers, and accepting theirs.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::Socket;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, warn};

use super::Agent;
use super::connection::{self, Outcome};
use crate::config::{self, Config, Name, Transport};
use crate::peer::{Cause, End};
use crate::sys;
use crate::time::{Backoff, Time};
use crate::transport::{self, Listener, Resolver};

/// No caller gets these. They are for dialling, the store, reloads and the API.
const RESERVED_DESCRIPTORS: u64 = 64;

/// Starts a task for each peer that is to be dialled and has none.
pub fn dial_all(agent: &Arc<Agent>) {
    let config = agent.config();
    for name in
        config.peers.iter().filter(|peer| !peer.connect.is_empty()).filter_map(|peer| peer.host.name())
    {
        if agent.peers.lock().dialled.insert(name.clone()) {
            tokio::spawn(keep_linked(agent.clone(), name.clone()));
        }
    }
}

/// Dials the peer whenever it has no link, for as long as the configuration says so.
async fn keep_linked(agent: Arc<Agent>, name: Name) {
    let (mut news, mut backoff, mut last_cause) = (agent.news.subscribe(), Backoff::default(), String::new());
    let entry = |config: &Config| {
        config.named_peer(&name).filter(|peer| !peer.connect.is_empty() && agent.is_ready()).cloned()
    };
    let mut failures = 0;
    loop {
        let config = agent.config();
        let Some(peer) = entry(&config) else { break };
        let is_idle =
            |peers: &super::Peers| peers.roster.link(&name).is_some() || peers.disabled.contains(&name);
        if is_idle(&agent.peers.lock()) {
            let _ = news.changed().await;
            continue;
        }
        let started = Instant::now();
        let Outcome { was_open, end } = attempt(&agent, &name, &peer, &config, failures).await;
        failures = if was_open { 0 } else { failures + 1 };
        let timers = config.timers;
        if was_open && started.elapsed() >= timers.reconnect_min * 4 {
            backoff.reset();
        }
        let cause = if was_open || end == End::Superseded { String::new() } else { end.to_string() };
        if cause != last_cause && !cause.is_empty() {
            warn!(peer = %name, cause, "cannot connect; trying again");
        }
        last_cause = cause;
        // A peer that is busy, or does not want to talk, is left alone for longer (RFC 6733 5.4.3).
        let wait = match end {
            End::PeerLeft { cause } if cause != Cause::Rebooting as u32 => timers.reconnect_max,
            _ => backoff.next(timers.reconnect_min, timers.reconnect_max),
        };
        let is_reconfigured = async {
            while entry(&agent.config()).is_some_and(|now| now == peer) && news.changed().await.is_ok() {}
        };
        let _ = timeout(wait.mul_f64(0.8 + 0.2 * fastrand::f64()), is_reconfigured).await;
    }
    let mut peers = agent.peers.lock();
    peers.dialled.remove(&name);
    peers.resolved.remove(&name);
}

async fn attempt(
    agent: &Arc<Agent>,
    name: &Name,
    peer: &Arc<config::Peer>,
    config: &Config,
    failures: usize,
) -> Outcome {
    let transport = peer.transport.unwrap_or_default();
    let served = match connect(agent, name, peer, config, failures).await {
        Ok(socket) => agent
            .workers
            .spawn(connection::serve(agent.clone(), socket, transport, Some(peer.clone())))
            .await
            .map_err(io::Error::other),
        Err(error) => Err(error),
    };
    served.unwrap_or_else(|error| Outcome { was_open: false, end: End::Transport(error.to_string()) })
}

async fn connect(
    agent: &Agent,
    name: &Name,
    peer: &config::Peer,
    config: &Config,
    failures: usize,
) -> io::Result<Socket> {
    let (resolver, patience) = (Resolver { servers: &config.dns_servers }, config.timers.handshake);
    let (mut addresses, mut failure) = (Vec::new(), io::Error::other("the name has no address"));
    for endpoint in &peer.connect {
        match timeout(patience, resolver.addresses(endpoint))
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
        {
            Ok(found) => addresses.extend(found),
            Err(error) => failure = io::Error::other(format!("cannot resolve {}: {error}", endpoint.host)),
        }
    }
    agent.peers.lock().resolved.insert(name.clone(), addresses.iter().map(|address| address.ip()).collect());
    let transport = peer.transport.unwrap_or_default();
    // An address may take connections and yet not work, so each attempt starts with the next.
    let start = failures % addresses.len().max(1);
    addresses.rotate_left(start);
    for group in addresses.chunks(if transport == Transport::Sctp { usize::MAX } else { 1 }) {
        match timeout(patience, transport::connect(transport, group))
            .await
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
        {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = io::Error::other(format!("{}: {error}", group[0])),
        }
    }
    Err(failure)
}

pub async fn accept_all(agent: Arc<Agent>, listener: Listener, transport: Transport) {
    loop {
        match listener.accept().await {
            Ok(socket) if sys::is_among_last(&socket, RESERVED_DESCRIPTORS) => {
                agent.metrics().refused_connections.inc();
                if agent.peers.lock().may_complain(Time::now()) {
                    warn!("a connection is closed, for want of descriptors: raise the limit on open files");
                }
            }
            Ok(socket) => {
                drop(agent.workers.spawn(connection::serve(agent.clone(), socket, transport, None)))
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {
                debug!(%error, "a connection was gone at once")
            }
            Err(error) => {
                // Links carry on meanwhile.
                warn!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
}
