//! A load generator that checks every answer.

mod client;
mod report;

use std::fmt::Write;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
pub use report::{Latency, Report};

use self::client::Client;
use self::report::Tally;
use super::{Peer, REALM, User};
use crate::wire::command;

/// Whether a host is one that may serve a user, who is given with its number.
pub type Judge = Arc<dyn Fn(u64, &User, &[u8]) -> bool + Send + Sync>;

#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// Each peer keeps so many requests open.
    Open(u32),
    /// So many requests a second in all, whatever becomes of them. Latency counts from when a request was
    /// due and not from when it was sent, so a stall cannot hide (coordinated omission).
    Rate(f64),
}

#[derive(Clone)]
pub struct Plan {
    pub peers: u32,
    pub pace: Pace,
    /// It ends at the first of these two.
    pub duration: Duration,
    pub requests: u64,
    /// Each request's command is drawn from these.
    pub mix: Vec<u32>,
    /// Has each user send all of `mix` in order, and nobody twice before all have had a turn.
    pub is_sequence: bool,
    /// Each request's user is drawn from these numbers.
    pub users: std::ops::Range<u64>,
    /// These three have `{}` where the number goes.
    pub public: String,
    pub private: String,
    pub host: String,
    pub realm: String,
    /// A request without an answer for this long is lost.
    pub patience: Duration,
    pub judge: Option<Judge>,
    pub seed: u64,
}

impl Plan {
    pub const REGISTRATION: [u32; 4] = [
        command::USER_AUTHORIZATION,
        command::MULTIMEDIA_AUTH,
        command::USER_AUTHORIZATION,
        command::SERVER_ASSIGNMENT,
    ];
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            peers: 1,
            pace: Pace::Open(1),
            duration: Duration::MAX,
            requests: u64::MAX,
            mix: vec![command::LOCATION_INFO],
            is_sequence: false,
            users: 0..1000,
            public: format!("sip:user{{}}@{REALM}"),
            private: format!("user{{}}@{REALM}"),
            host: format!("cscf{{}}.{REALM}"),
            realm: REALM.into(),
            patience: Duration::from_secs(10),
            judge: None,
            seed: 1,
        }
    }
}

/// For other threads to watch a run, and to end it.
#[derive(Default)]
pub struct Progress {
    pub answered: AtomicU64,
    pub stop: AtomicBool,
}

/// Peers that are connected, and can run one plan after another.
pub struct Generator {
    clients: Vec<Client>,
    poll: Poll,
    timer: TimerFd,
}

const TIMER: Token = Token(usize::MAX);
/// How often lost requests are looked for.
const SWEEP: Duration = Duration::from_millis(100);
const MAX_BURST: usize = 4096;

impl Generator {
    pub fn connect(target: SocketAddr, plan: &Plan) -> io::Result<Self> {
        Self::connect_by(plan, || {
            let stream = TcpStream::connect_timeout(&target, plan.patience)?;
            stream.set_nodelay(true).map(|()| stream)
        })
    }

    pub fn connect_by(plan: &Plan, mut dial: impl FnMut() -> io::Result<TcpStream>) -> io::Result<Self> {
        let (poll, timer) = (Poll::new()?, TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK)?);
        poll.registry().register(&mut SourceFd(&timer.as_fd().as_raw_fd()), TIMER, Interest::READABLE)?;
        let connect = |index: u32| {
            let mut peer = Peer::new(dial()?, &plan.host.replace("{}", &index.to_string()))?;
            peer.identity.realm = plan.realm.parse().map_err(io::Error::other)?;
            peer.stream.set_read_timeout(Some(plan.patience))?;
            peer.greet()?;
            peer.stream.set_nonblocking(true)?;
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(
                &mut SourceFd(&peer.stream.as_raw_fd()),
                Token(index as usize),
                interest,
            )?;
            Ok(Client::new(peer))
        };
        Ok(Self { clients: (0..plan.peers).map(connect).collect::<io::Result<_>>()?, poll, timer })
    }

    /// Sends until the plan or `progress` says to stop, and waits for the last answers.
    pub fn run(&mut self, plan: &Plan, progress: &Progress) -> io::Result<Report> {
        let mut run = Run {
            plan,
            tally: Tally::default(),
            random: fastrand::Rng::with_seed(plan.seed),
            user: User::default(),
            started: plan.seed,
        };
        let (start, mut events) = (Instant::now(), Events::with_capacity(1024));
        let (mut swept, mut ready): (_, Vec<_>) = (start, (0..self.clients.len()).collect());
        loop {
            let now = Instant::now();
            let is_over = now - start >= plan.duration || progress.stop.load(Relaxed);
            let quota = if is_over { 0 } else { plan.requests };
            if now - swept >= SWEEP {
                swept = now;
                self.clients.iter_mut().for_each(|client| client.expire(&mut run, now));
                ready = (0..self.clients.len()).collect();
            }
            match plan.pace {
                Pace::Open(open) => {
                    for &index in &ready {
                        let client = &mut self.clients[index];
                        while client.open() < open as usize && run.tally.sent < quota && client.is_up() {
                            client.ask(&mut run, now);
                        }
                    }
                }
                Pace::Rate(rate) => {
                    while run.tally.sent < quota {
                        let due = start + Duration::from_secs_f64(run.tally.sent as f64 / rate);
                        // At a rate that is out of reach, answers must still be read.
                        if due > now || ready.len() >= self.clients.len() + MAX_BURST {
                            let wait = (due - now).max(Duration::from_nanos(1));
                            self.timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
                            break;
                        }
                        let index = run.tally.sent as usize % self.clients.len();
                        self.clients[index].ask(&mut run, due);
                        ready.push(index);
                    }
                }
            }
            ready.drain(..).for_each(|index| self.clients[index].write(&mut run));
            progress.answered.store(run.tally.answered, Relaxed);
            let is_cut_off = run.tally.broken_links != 0 && !self.clients.iter().any(Client::is_up);
            if run.tally.sent >= quota && run.tally.sent == run.tally.answered + run.tally.lost || is_cut_off
            {
                return Ok(run.tally.report(start.elapsed()));
            }

            match self.poll.poll(&mut events, Some(SWEEP)) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            for event in events.iter().filter(|event| event.token() != TIMER) {
                let client = &mut self.clients[event.token().0];
                if event.is_readable() {
                    client.read(&mut run, event.is_read_closed());
                }
                ready.push(event.token().0);
            }
        }
    }
}

/// The state of one run that its clients share.
struct Run<'a> {
    plan: &'a Plan,
    tally: Tally,
    random: fastrand::Rng,
    user: User,
    /// Sequences so far, counted from the seed.
    started: u64,
}

impl Run<'_> {
    /// A user's number, and a place in the mix.
    fn draw(&mut self) -> (u64, usize) {
        /// A prime, so that the steps reach every user and neighbours lie far apart.
        const STRIDE: u128 = 2_654_435_761;
        let users = &self.plan.users;
        if !self.plan.is_sequence {
            return (self.random.u64(users.clone()), self.random.usize(..self.plan.mix.len()));
        }
        self.started += 1;
        (users.start + (u128::from(self.started) * STRIDE % u128::from(users.end - users.start)) as u64, 0)
    }

    /// Makes `self.user` the one with this number.
    fn select(&mut self, number: u64) {
        for (text, pattern) in
            [(&mut self.user.public, &self.plan.public), (&mut self.user.private, &self.plan.private)]
        {
            text.clear();
            let _ = match pattern.split_once("{}") {
                Some((before, after)) => write!(text, "{before}{number}{after}"),
                None => text.write_str(pattern),
            };
        }
    }
}
