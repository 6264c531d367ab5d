//! The task of one connection.

mod admission;

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use socket2::Socket;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info, warn};

use super::wire::{SharedWire, Wire};
use super::{Agent, worker};
use crate::config::{self, Transport};
use crate::inbox::Inbox;
use crate::locate::Table;
use crate::peer::{Cause, End, Event, Identity, Local, Session};
use crate::route::Link;
use crate::time::Time;
use crate::transport::Stream;
use crate::wire::{Message, command, flag};

/// A CER or CEA is no longer than this, so a stranger can make us hold little.
const MAX_GREETING: usize = 16 << 10;
/// After so many bytes a connection that always has more lets the others, and the writing, have a turn.
const TURN: usize = 32 << 10;
/// A read this long holds enough messages to be worth a look ahead.
const PIPELINE: usize = 2 << 10;
/// How often a connection asks again whether it may become its peer's link.
const RECHECK: Duration = Duration::from_millis(20);
/// So many connections from addresses that nobody may use are told so. They can keep no peer out.
const MAX_STRANGERS: usize = 16;
/// How long the last bytes may take to be written.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub enum Command {
    /// The configuration has changed.
    Review,
    Probe,
    /// Another connection has won the election.
    Yield,
    Stop,
}

/// Reaches a connection's task.
#[derive(Clone)]
pub struct Remote {
    id: u64,
    commands: mpsc::UnboundedSender<Command>,
}

impl Remote {
    pub fn tell(&self, command: Command) {
        // It may have ended meanwhile.
        let _ = self.commands.send(command);
    }
}

impl PartialEq for Remote {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

/// How a connection went.
pub struct Outcome {
    pub was_open: bool,
    pub end: End,
}

struct Connection {
    agent: Arc<Agent>,
    me: Remote,
    wire: SharedWire,
    remote: SocketAddr,
    inbox: Inbox,
    session: Session,
    /// The entry that we dialled by, if we did.
    dialled: Option<Arc<config::Peer>>,
    /// A peer that has introduced itself and waits to be let in, and since when.
    candidate: Option<(Identity, Time)>,
    has_probed: bool,
    /// Whether no entry allows its address.
    is_stranger: bool,
    link: Option<Arc<Link>>,
}

enum Wake {
    Read(io::Result<()>),
    Command(Command),
    Timer,
}

/// Runs a connection to its end. `dialled` is the peer's entry if we made the connection.
pub async fn serve(
    agent: Arc<Agent>,
    socket: Socket,
    transport: Transport,
    dialled: Option<Arc<config::Peer>>,
) -> Outcome {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let (sender, commands) = mpsc::unbounded_channel();
    let me = Remote { id: NEXT_ID.fetch_add(1, Relaxed), commands: sender };
    match Connection::new(agent, me, socket, transport, dialled) {
        Ok(mut connection) => {
            let end = connection.run(commands).await;
            connection.finish(end).await
        }
        Err(end) => Outcome { was_open: false, end },
    }
}

fn failure(error: io::Error) -> End {
    End::Transport(if error.kind() == ErrorKind::UnexpectedEof {
        "the peer closed the connection".into()
    } else {
        error.to_string()
    })
}

impl Connection {
    fn new(
        agent: Arc<Agent>,
        me: Remote,
        socket: Socket,
        transport: Transport,
        dialled: Option<Arc<config::Peer>>,
    ) -> Result<Self, End> {
        let (config, peer) = (agent.config(), dialled.as_ref().and_then(|peer| peer.host.name()));
        let tls = agent.tls.load_full().filter(|_| transport == Transport::Tls);
        let tls = tls.map(|tls| peer.map_or_else(|| tls.accept(), |peer| tls.connect(peer))).transpose();
        let stream = tls.and_then(|tls| Stream::new(socket, transport, tls)).map_err(failure)?;
        let node = &config.node;
        let local = Local {
            identity: node.into(),
            addresses: if node.addresses.is_empty() {
                stream.local_addresses()
            } else {
                node.addresses.clone()
            },
            applications: node.applications.clone(),
            state: agent.started,
        };
        let (now, seed) = (Time::now(), fastrand::u64(..));
        let session = match peer {
            Some(peer) => Session::dial(local, peer.clone(), &config.timers, now, seed),
            None => Session::accept(local, &config.timers, now, seed),
        };

        let (mut peers, address) = (agent.peers.lock(), stream.remote.ip());
        let is_expected = config.peers.iter().any(|peer| peer.allows(address))
            || peers.resolved.values().flatten().any(|known| *known == address);
        let is_stranger = peer.is_none() && !is_expected;
        let is_full = peers.connections.len() >= config.limits.connections as usize
            || is_stranger && peers.strangers >= MAX_STRANGERS;
        if peer.is_none() && is_full || !agent.is_ready() {
            agent.metrics().refused_connections.inc();
            return Err(End::Transport("the gateway takes no more connections".into()));
        }
        if peer.is_some_and(|peer| !peers.roster.attempt(peer, me.clone())) {
            return Err(End::Superseded);
        }
        peers.connections.insert(me.id, me.clone());
        peers.strangers += usize::from(is_stranger);
        drop(peers);
        let (remote, wire, inbox) = (stream.remote, Wire::share(stream), Inbox::default());
        Ok(Self {
            agent,
            me,
            wire,
            remote,
            inbox,
            session,
            dialled,
            candidate: None,
            has_probed: false,
            is_stranger,
            link: None,
        })
    }

    fn with_wire<T>(wire: &SharedWire, work: impl FnOnce(&mut Wire) -> T) -> T {
        work(wire.lock().as_mut().expect("only `finish` takes the wire"))
    }

    async fn run(&mut self, mut commands: mpsc::UnboundedReceiver<Command>) -> End {
        let mut timer = std::pin::pin!(sleep(Duration::ZERO));
        let (mut armed_for, mut taken) = (Time::default(), 0);
        let mut backlog_limit = self.agent.config().limits.queue_bytes as usize;
        loop {
            if let Some(end) = self.settle() {
                return end;
            }
            // Traffic keeps moving the deadline later. The timer is set again only when it has rung.
            let deadline =
                if self.candidate.is_some() { Time::now() + RECHECK } else { self.session.deadline() };
            if deadline < armed_for {
                timer.as_mut().reset(Instant::now() + (deadline - Time::now()));
                armed_for = deadline;
            }
            let wake = poll_fn(|cx| {
                if let Poll::Ready(Some(command)) = commands.poll_recv(cx) {
                    return Poll::Ready(Wake::Command(command));
                }
                if timer.as_mut().poll(cx).is_ready() {
                    return Poll::Ready(Wake::Timer);
                }
                if self.candidate.is_some() && self.inbox.bytes().len() > MAX_GREETING {
                    return Poll::Pending;
                }
                Self::with_wire(&self.wire, |wire| {
                    wire.poll_read(cx, &mut self.inbox, self.link.as_deref(), backlog_limit)
                })
                .map(Wake::Read)
            });
            match wake.await {
                Wake::Read(Ok(())) => {
                    taken += self.take_messages();
                    if taken >= TURN {
                        taken = 0;
                        worker::flush();
                        tokio::task::yield_now().await;
                    }
                }
                Wake::Read(Err(error)) => return self.session.end_of_stream(failure(error)),
                Wake::Command(command) => {
                    backlog_limit = self.agent.config().limits.queue_bytes as usize;
                    self.obey(command);
                }
                Wake::Timer => {
                    armed_for = Time::NEVER;
                    self.on_timer(Time::now());
                }
            }
        }
    }

    /// Deals with the whole messages in the inbox, and returns their length.
    fn take_messages(&mut self) -> usize {
        let now = Time::now();
        let consumed = self.agent.work(now, |work| {
            let limit =
                if self.link.is_some() { work.config().limits.message_bytes as usize } else { MAX_GREETING };
            let mut rest = self.inbox.bytes();
            for index in 0.. {
                if self.session.is_paused() {
                    break;
                }
                if index % Table::LOOK_AHEAD == 0 && rest.len() >= PIPELINE && self.link.is_some() {
                    work.anticipate(rest);
                }
                // An answer echoes parts of its request, which must not cost a server its link.
                let is_answer =
                    self.link.is_some() && rest.get(4).is_none_or(|flags| flags & flag::REQUEST == 0);
                let message = match Message::first(rest, limit << u8::from(is_answer)) {
                    Ok(Some(message)) => message,
                    Ok(None) => break,
                    Err(error) => {
                        self.session.on_lost_framing(rest, error);
                        break;
                    }
                };
                match self.link.as_ref().filter(|_| !command::is_link_local(message.header.command)) {
                    Some(link) => work.on_message(link, message),
                    None => self.session.on_message(&message, now),
                }
                rest = &rest[message.bytes().len()..];
            }
            self.inbox.bytes().len() - rest.len()
        });
        if consumed != 0 {
            self.session.on_traffic(now);
            self.inbox.consume(consumed);
        }
        consumed
    }

    fn on_timer(&mut self, now: Time) {
        if Self::with_wire(&self.wire, |wire| wire.stream.take_unseen_traffic()) {
            self.session.on_traffic(now);
        }
        self.session.on_time(now);
        self.admit(now);
    }

    fn obey(&mut self, command: Command) {
        match command {
            Command::Probe => self.session.probe(),
            Command::Yield => self.session.end(End::Superseded),
            Command::Stop => self.session.disconnect(Cause::Rebooting, Time::now()),
            Command::Review => self.review(),
        }
    }

    /// Carries out what the session has decided. Returns why it has ended, if it has.
    fn settle(&mut self) -> Option<End> {
        loop {
            let output = self.session.take_output();
            if !output.is_empty() {
                Self::with_wire(&self.wire, |wire| wire.send(&output, self.link.as_deref()));
            }
            match (self.session.next_event()?, &self.link) {
                (Event::Ended(end), _) => return Some(end),
                (Event::Introduced(identity), _) => {
                    self.candidate = Some((identity, Time::now()));
                    self.admit(Time::now());
                }
                (Event::Usable, Some(link)) if !link.is_usable() => self.agent.router.set_usable(link, true),
                (Event::Leaving, Some(link)) => self.agent.router.set_usable(link, false),
                (Event::Suspect, Some(link)) => {
                    warn!(peer = %link.identity.host, "the watchdog is not answered");
                    self.agent.router.set_usable(link, false);
                    self.agent.work(Time::now(), |work| work.fail_over(link));
                }
                _ => {}
            }
        }
    }

    async fn finish(mut self, end: End) -> Outcome {
        Self::with_wire(&self.wire, |wire| {
            wire.take_last(self.link.as_deref());
            wire.stream.wind_down();
        });
        let name = self
            .link
            .as_ref()
            .map(|link| &link.identity.host)
            .or(self.dialled.as_ref().and_then(|peer| peer.host.name()));
        if let Some(link) = &self.link {
            if self.agent.router.tracer.is_on() {
                self.agent.collect_traces();
            }
            self.agent.work(Time::now(), |work| work.close(link));
        }
        if let Some(name) = name {
            let mut peers = self.agent.peers.lock();
            peers.roster.remove(name, &self.me);
            if end == End::Watchdog && self.agent.config().named_peer(name).is_some() {
                peers.failed_watchdog.insert(name.clone());
            }
        }
        match (&self.link, &end) {
            (Some(link), End::Left | End::PeerLeft { .. }) => {
                info!(peer = %link.identity.host, cause = %end, "link down")
            }
            (Some(link), _) => warn!(peer = %link.identity.host, cause = %end, "link down"),
            (None, _) if self.dialled.is_some() => {}
            (None, _) => {
                self.agent.metrics().refused_connections.inc();
                debug!(remote = %self.remote, cause = %end, "a connection ended before it became a link");
            }
        }
        let written = poll_fn(|cx| {
            Self::with_wire(&self.wire, |wire| {
                let is_over = wire.drive(cx, &mut self.inbox, None).is_err()
                    || wire.has_failed()
                    || wire.stream.is_closable();
                if is_over { Poll::Ready(()) } else { Poll::Pending }
            })
        });
        let _ = timeout(LINGER, written).await;
        self.wire.lock().take();
        let mut peers = self.agent.peers.lock();
        peers.connections.remove(&self.me.id);
        peers.strangers -= usize::from(self.is_stranger);
        drop(peers);
        self.agent.news.send_replace(());
        Outcome { was_open: self.link.is_some(), end }
    }
}
