//! The tasks and threads that join sockets, peers and routing.
//!
//! Each connection has a task on one of the worker threads. That task reads, routes, and queues each
//! message on its destination; its thread then writes every destination once. Only what the built-in
//! HSS serves is handed to another thread.

mod builtin;
mod connection;
mod control;
mod dial;
mod discover;
mod gateway;
mod gauges;
mod trace;
mod wire;
mod worker;

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
pub use control::{PeerAction, PeerStatus, PoolStatus};
pub use gateway::{Error, Gateway, Loaded, Order};
use parking_lot::Mutex;
use tokio::sync::watch;
pub use trace::{Record, Report, Trace};

use self::connection::{Command, Remote};
use self::worker::Workers;
use crate::config::{Config, Name};
use crate::fastpath::FastPath;
use crate::metrics::Metrics;
use crate::peer::Roster;
use crate::route::{Router, Work};
use crate::store::Replica;
use crate::time::{self, Time};
use crate::transport::Tls;

/// How often requests' timers are looked at.
const TICK: Duration = Duration::from_millis(50);

/// What all tasks share.
pub struct Agent {
    router: Router,
    pub replica: Arc<Replica>,
    fast: Option<Arc<FastPath>>,
    tls: ArcSwapOption<Tls>,
    workers: Workers,
    peers: Mutex<Peers>,
    /// Changes whenever a connection ends or the configuration is replaced.
    news: watch::Sender<()>,
    /// Origin-State-Id.
    started: u32,
}

#[derive(Default)]
struct Peers {
    roster: Roster<Remote>,
    connections: HashMap<u64, Remote>,
    /// How many of them come from an address that no entry allows.
    strangers: usize,
    /// The log has had its fill of refused peers until then.
    complaints_until: Time,
    /// What operators have done to peers. It lasts until the gateway stops.
    drained: HashSet<Name>,
    disabled: HashSet<Name>,
    /// These three hold only names from the configuration.
    dialled: HashSet<Name>,
    failed_watchdog: HashSet<Name>,
    resolved: HashMap<Name, Vec<IpAddr>>,
}

impl Peers {
    /// Allows a line a second, and ten at once, so that nobody can flood the log.
    fn may_complain(&mut self, now: Time) -> bool {
        let may = self.complaints_until - now < Duration::from_secs(10);
        if may {
            self.complaints_until = self.complaints_until.max(now) + Duration::from_secs(1);
        }
        may
    }
}

impl Agent {
    fn new(
        router: Router,
        replica: Arc<Replica>,
        fast: Option<Arc<FastPath>>,
        tls: Option<Tls>,
        workers: Workers,
    ) -> Arc<Self> {
        Arc::new(Self {
            router,
            replica,
            fast,
            tls: ArcSwapOption::from_pointee(tls),
            workers,
            peers: Mutex::default(),
            news: watch::Sender::new(()),
            started: time::since_epoch().as_secs() as u32,
        })
    }

    pub fn config(&self) -> Arc<Config> {
        self.router.view().config.clone()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.router.metrics
    }

    /// Whether it takes new requests.
    pub fn is_ready(&self) -> bool {
        !self.router.view().is_draining
    }

    fn open_requests(&self) -> u64 {
        self.router.all_links(&self.router.view()).map(|link| u64::from(link.load().open())).sum()
    }

    /// Does some routing. What it queues is written once this thread's other ready tasks have run.
    fn work<T>(&self, now: Time, work: impl FnOnce(&mut Work) -> T) -> T {
        worker::with_batch(self.metrics(), |batch| {
            work(&mut self.router.work(&self.router.view(), batch, now))
        })
    }

    fn tell_all(&self, command: Command) {
        self.peers.lock().connections.values().for_each(|remote| remote.tell(command));
        self.news.send_replace(());
    }

    async fn run_timers(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            let (now, timers) = (Time::now(), self.config().timers);
            if let Some(fast) = &self.fast {
                fast.hand_over_requests(now.earlier_by(timers.attempt.min(timers.request)));
            }
            self.work(now, |work| work.tick());
        }
    }
}
