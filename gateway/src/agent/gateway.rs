//! A running gateway: starting, reloading and stopping.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use gateway_ebpf::hash::Seed;
use tokio::sync::{mpsc, oneshot};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use super::connection::Command;
use super::discover::discover;
use super::worker::{self, Workers};
use super::{Agent, TICK, builtin, dial};
use crate::config::{Config, Discovered, Listen, Name};
use crate::fastpath::{self, FastPath};
use crate::locate::Locations;
use crate::metrics::Metrics;
use crate::route::Router;
use crate::store::{self, Follower, Nudge, Replica};
use crate::sys;
use crate::text::FileError;
use crate::transport::{Listener, Tls};

/// Connections that have not closed this long after their DPR are dropped.
const LAST_CALL: Duration = Duration::from_secs(3);
/// More threads than this spread the messages too thin to share writes. `workers` overrides it.
const MOST_WORKERS: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("cannot listen on {} ({}): {error}", .listen.address, .listen.transport)]
    Listen { listen: Listen, error: io::Error },
    #[error("the fast path is required, and cannot be used: {0}")]
    FastPath(fastpath::Error),
    #[error("the gateway's host and realm change only with a restart")]
    Renamed,
    #[error("a built-in pool needs a store, and the gateway gets one only with a restart")]
    Storeless,
    #[error("the listener on port {0} changes only with a restart, or on another port")]
    Relisten(u16),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    System(#[from] io::Error),
}

/// A configuration with all the files that it names.
pub struct Loaded {
    pub config: Config,
    pub locations: Locations,
    pub tls: Option<Tls>,
}

impl Loaded {
    /// For a look at the files, without a gateway.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        Self::with(Config::load(path)?, [fastrand::u64(..), fastrand::u64(..)], false)
    }

    fn with(config: Config, seed: Seed, is_for_xdp: bool) -> Result<Self, FileError> {
        let allocate = if is_for_xdp { fastpath::allocate_table } else { sys::allocate_table };
        let tls = config.tls.as_ref().map(Tls::load).transpose()?;
        Ok(Self { locations: Locations::load(&config, seed, allocate)?, config, tls })
    }
}

/// What other tasks ask of the gateway.
pub enum Order {
    /// With whom to tell how it went.
    Reload(Option<oneshot::Sender<Result<(), String>>>),
    /// A realm's servers.
    Discovered(Name, Vec<Discovered>),
}

/// It lives on a single-threaded runtime of its caller's.
pub struct Gateway {
    pub agent: Arc<Agent>,
    path: PathBuf,
    /// As the file has it, without what DNS adds.
    config: Config,
    listeners: Vec<(Listen, SocketAddr, AbortHandle)>,
    discovered: HashMap<Name, Vec<Discovered>>,
    discoverers: JoinSet<()>,
    pub orders: mpsc::Sender<Order>,
    pub inbox: mpsc::Receiver<Order>,
    /// Has the store looked at now.
    pub follower: Option<Nudge>,
}

impl Gateway {
    pub fn start(path: &Path) -> Result<Self, Error> {
        let (config, metrics) = (Config::load(path)?, Arc::new(Metrics::default()));
        let fast = match (!config.fast_path.interfaces.is_empty())
            .then(|| FastPath::start(&config.fast_path, metrics.clone()))
        {
            Some(Err(error)) if config.fast_path.required => return Err(Error::FastPath(error)),
            Some(Err(error)) => {
                warn!("the XDP fast path is off, and all traffic uses sockets: {error}");
                None
            }
            fast => fast.and_then(Result::ok),
        };
        let mut seed = Seed::default();
        getrandom::fill(bytemuck::bytes_of_mut(&mut seed)).map_err(io::Error::other)?;
        let Loaded { config, locations, tls } = Loaded::with(config, seed, fast.is_some())?;
        sys::on_own_thread(|| store::prepare_hss(&config))?;
        let replica = Arc::new(Replica::new(locations));
        let follower =
            config.store.clone().map(|store| Follower::start(store, replica.clone())).transpose()?;

        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = Workers::start(config.node.workers.unwrap_or(cores.min(MOST_WORKERS)))?;
        let observer = fast.clone();
        let observer = Box::new(move |view: &_| observer.iter().for_each(|fast| fast.publish(view)));
        let router = Router::new(config.clone().into(), replica.table(), metrics, observer);
        let (orders, inbox) = mpsc::channel(8);
        let mut gateway = Self {
            agent: Agent::new(router, replica, fast, tls, workers),
            path: path.into(),
            config,
            listeners: Vec::new(),
            discovered: HashMap::new(),
            discoverers: JoinSet::new(),
            orders,
            inbox,
            follower: None,
        };
        let listeners = gateway.bind(&gateway.config)?;
        gateway.config.store.iter().try_for_each(|store| builtin::start(&gateway.agent, store))?;
        if let Some(fast) = gateway.agent.fast.clone() {
            gateway.agent.workers.spawn(async {
                if let Err(error) = fastpath::keep(fast).await {
                    error!(%error, "the fast path has lost its timers");
                }
            });
        }
        let agent = Arc::downgrade(&gateway.agent);
        let publish =
            move |table| _ = agent.upgrade().map(|agent| agent.router.reconfigure(None, Some(table)));
        gateway.follower = follower.map(|follower| follower.spawn(publish)).transpose()?;
        tokio::spawn(worker::flush_forever());
        // Not on this thread, where scrapes could hold them up.
        gateway.agent.workers.spawn(gateway.agent.clone().run_timers());
        gateway.serve(listeners);
        Ok(gateway)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Where it listens, with the ports that the system chose.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.listeners.iter().map(|&(_, address, _)| address)
    }

    /// Binds those of `config`'s addresses that are new.
    fn bind(&self, config: &Config) -> Result<Vec<(Listen, SocketAddr, Listener)>, Error> {
        let new = config.listen.iter().filter(|listen| self.listeners.iter().all(|(old, ..)| old != *listen));
        new.map(|listen| {
            let has_v4_twin = config
                .listen
                .iter()
                .any(|other| other.address.is_ipv4() && other.address.port() == listen.address.port());
            let bound = Listener::bind(listen, has_v4_twin)
                .and_then(|listener| Ok((listen.clone(), listener.address()?, listener)));
            bound.map_err(|error| Error::Listen { listen: listen.clone(), error })
        })
        .collect()
    }

    /// Starts and stops tasks to match the configuration.
    fn serve(&mut self, new: Vec<(Listen, SocketAddr, Listener)>) {
        let config = &self.config;
        self.listeners
            .extract_if(.., |(listen, ..)| !config.listen.contains(listen))
            .for_each(|(.., task)| task.abort());
        for (listen, address, listener) in new {
            info!(%address, transport = %listen.transport, "listening");
            let task = tokio::spawn(dial::accept_all(self.agent.clone(), listener, listen.transport));
            self.listeners.push((listen, address, task.abort_handle()));
        }
        self.discoverers = JoinSet::new();
        for realm in config.pools.iter().filter_map(|pool| pool.discover.clone()) {
            self.discoverers.spawn(discover(realm, config.clone(), self.orders.clone()));
        }
        dial::dial_all(&self.agent);
    }

    /// `config` with what DNS has added.
    fn completed(&self, config: &Config) -> Arc<Config> {
        let mut servers: Vec<_> = self.discovered.values().flatten().cloned().collect();
        servers.sort();
        config.with_discovered(&servers).into()
    }

    /// Has links and diallers follow a new configuration.
    fn review(&self) {
        self.agent.tell_all(Command::Review);
        dial::dial_all(&self.agent);
    }

    /// Only a reload can fail, and that has been logged.
    pub async fn obey(&mut self, order: Order) -> Result<(), String> {
        match order {
            Order::Discovered(realm, servers) if self.discovered.get(&realm) != Some(&servers) => {
                info!(%realm, servers = ?servers.iter().map(|server| &server.host).collect::<Vec<_>>(), "discovered");
                self.discovered.insert(realm, servers);
                self.agent.router.reconfigure(Some(self.completed(&self.config)), None);
                self.review();
                Ok(())
            }
            Order::Discovered(..) => Ok(()),
            Order::Reload(asker) => {
                let outcome = self.reload().await.map_err(|error| error.to_string());
                let label = if outcome.is_ok() { "applied" } else { "refused" };
                self.agent.metrics().reloads.with_label_values(&[label]).inc();
                self.agent.metrics().reload_is_refused.set(outcome.is_err().into());
                match &outcome {
                    Ok(()) => info!("the configuration is reloaded"),
                    Err(error) => error!("the reload is refused, and nothing has changed: {error}"),
                }
                asker.map(|asker| asker.send(outcome.clone()));
                outcome
            }
        }
    }

    /// Reads all files again. If one is faulty, nothing changes.
    async fn reload(&mut self) -> Result<(), Error> {
        let (path, seed, is_for_xdp) =
            (self.path.clone(), self.agent.router.view().table.shape.seed, self.agent.fast.is_some());
        let loading =
            tokio::task::spawn_blocking(move || Loaded::with(Config::load(&path)?, seed, is_for_xdp));
        let Loaded { mut config, locations, tls } = loading.await.map_err(io::Error::other)??;
        let old = &self.config;
        if (&config.node.host, &config.node.realm) != (&old.node.host, &old.node.realm) {
            return Err(Error::Renamed);
        } else if config.has_builtin() && old.store.is_none() {
            return Err(Error::Storeless);
        }
        let listeners = self.bind(&config).map_err(|error| match error {
            Error::Listen { listen, .. }
                if self.addresses().any(|old| old.port() == listen.address.port()) =>
            {
                Error::Relisten(listen.address.port())
            }
            error => error,
        })?;
        if (&config.fast_path, &config.admin, &config.store, config.node.workers)
            != (&old.fast_path, &old.admin, &old.store, old.node.workers)
        {
            warn!("changes to [fast_path], [admin], [store] and workers take effect at the next start");
            config.store.clone_from(&old.store);
        }
        let (agent, completed) = (self.agent.clone(), self.completed(&config));
        let switch = move || {
            // A reload that is refused must have imported nothing.
            agent.replica.read(|old| locations.can_inherit(old))?;
            store::prepare_hss(&completed)?;
            Ok::<_, Error>(
                agent
                    .replica
                    .reload(locations, |table| agent.router.reconfigure(Some(completed), Some(table)))?,
            )
        };
        tokio::task::spawn_blocking(switch).await.map_err(io::Error::other)??;
        self.config = config;
        self.agent.tls.store(tls.map(Arc::new));
        self.review();
        self.serve(listeners);
        Ok(())
    }

    /// Refuses new requests, waits for the open ones, and takes leave of every peer.
    pub async fn stop(self) {
        let agent = &self.agent;
        agent.router.drain();
        self.listeners.iter().for_each(|(.., task)| task.abort());
        info!(open_requests = agent.open_requests(), "draining");
        let until = async |is_done: &dyn Fn() -> bool| {
            // The first wait lets a request that was just being routed become an open one.
            sleep(TICK / 2).await;
            while !is_done() {
                sleep(TICK / 5).await;
            }
        };
        let _ = timeout(self.config.timers.request + TICK * 4, until(&|| agent.open_requests() == 0)).await;
        agent.tell_all(Command::Stop);
        let _ = timeout(LAST_CALL, until(&|| agent.peers.lock().connections.is_empty())).await;
        agent.workers.stop();
        info!("stopped");
    }
}
