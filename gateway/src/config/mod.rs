//! The configuration file, checked and compiled to an immutable snapshot. `docs/configuration.md`
//! describes each key.

mod avps;
mod compile;
mod discovered;
mod file;
mod load;
mod name;
mod rule;
mod settings;
#[cfg(test)]
mod tests;
mod value;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

pub use discovered::Discovered;
use gateway_ebpf::number::NumberingPlan;
use gateway_ebpf::table::PoolId;
use ipnet::IpNet;
pub use name::{Name, Pattern};
pub use rule::{Action, AvpCondition, Change, Conditions, Edit, Mediation, Route, Test};
pub use settings::{Attach, FanOut, FastPath, Hss, Limits, Retries, Secret, Timers, Tls, Transport};
pub use value::{Charset, Endpoint, Many, Scalar};

#[derive(Clone, Debug)]
pub struct Config {
    pub node: Node,
    pub listen: Vec<Listen>,
    pub admin: Option<Admin>,
    pub store: Option<Store>,
    pub locator: Locator,
    pub hss: Hss,
    pub fast_path: FastPath,
    pub tls: Option<Tls>,
    pub timers: Timers,
    pub limits: Limits,
    pub retries: Retries,
    /// Empty for the system's.
    pub dns_servers: Vec<SocketAddr>,
    pub peers: Vec<Arc<Peer>>,
    pub pools: Vec<Pool>,
    pub routes: Vec<Route>,
    pub mediations: Vec<Mediation>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub host: Name,
    pub realm: Name,
    /// Further realms that routes without a `realm` serve.
    pub realms: Vec<Name>,
    /// For Host-IP-Address. Empty for each connection's own.
    pub addresses: Vec<IpAddr>,
    /// What CER and CEA offer besides the relay application.
    pub applications: Vec<u32>,
    pub workers: Option<usize>,
    pub hiding_secret: Option<Secret>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listen {
    pub address: SocketAddr,
    pub transport: Transport,
    /// Further local addresses of an SCTP endpoint.
    pub also: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Admin {
    pub address: SocketAddr,
    pub token_file: PathBuf,
    /// A certificate and its key.
    pub tls: Option<[PathBuf; 2]>,
    /// The longest file that may be imported through the API.
    pub import_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Store {
    Sqlite(PathBuf),
    Postgres {
        url: Secret,
        /// The folder that a relative `sslrootcert` starts at.
        folder: PathBuf,
        /// A local copy, to start from while the database is down.
        snapshot: PathBuf,
    },
}

#[derive(Clone, Debug)]
pub struct Locator {
    pub files: Vec<PathBuf>,
    /// Of those files, if they are not Unicode.
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub default_pool: Option<PoolId>,
    pub numbering: NumberingPlan,
    /// How many seconds a client may keep a redirect.
    pub redirect_cache: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub host: Pattern,
    pub allow: Vec<IpNet>,
    /// TCP and TLS try these in turn. SCTP uses them all, as the addresses of one endpoint.
    pub connect: Vec<Endpoint>,
    /// `None` accepts any, and dials TCP.
    pub transport: Option<Transport>,
    /// Requests a second that it may send, and how many at once.
    pub rate: Option<(u32, u32)>,
    pub max_open: u32,
    pub overload_control: bool,
    pub screen: Screen,
    /// Host names that it must not see.
    pub hide: Vec<Pattern>,
}

/// What a peer may ask. An empty list allows everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Screen {
    pub applications: Vec<u32>,
    pub commands: Vec<u32>,
    pub origin_realms: Vec<Pattern>,
}

impl Screen {
    pub fn is_open(&self) -> bool {
        self.applications.is_empty() && self.commands.is_empty() && self.origin_realms.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Pool {
    pub name: String,
    /// Sorted by priority.
    pub members: Vec<Member>,
    pub builtin: bool,
    /// The members are agents that route further, so requests keep their destination.
    pub agents: bool,
    /// The realm whose DNS records name further members.
    pub discover: Option<Name>,
    /// Of the records that name an application, only those for this one count.
    pub application: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub peer: Name,
    pub priority: u32,
    pub weight: u32,
    /// For Redirect-Host.
    pub uri: String,
    /// Whether the gateway dials it. Otherwise redirects list it even when it has no link.
    pub is_dialled: bool,
}

impl Member {
    fn new(name: Name, peer: &Peer, priority: u32, weight: u32) -> Self {
        let transport = peer.transport.unwrap_or_default();
        let scheme = if transport == Transport::Tls { "aaas" } else { "aaa" };
        let protocol = if transport == Transport::Sctp { "sctp" } else { "tcp" };
        let uri = match peer.connect.first() {
            Some(endpoint) => format!("{scheme}://{name}:{};transport={protocol}", endpoint.port),
            None => format!("{scheme}://{name}"),
        };
        Self { peer: name, priority, weight, uri, is_dialled: !peer.connect.is_empty() }
    }
}

impl Config {
    /// The entry that governs the peer with this name. A name given in full never falls to a pattern;
    /// among patterns, the first that also allows `address` wins.
    pub fn peer(&self, name: &Name, address: IpAddr) -> Option<&Arc<Peer>> {
        self.named_peer(name).or_else(|| {
            let mut patterns = self.peers.iter().filter(|peer| peer.host.name().is_none());
            patterns.find(|peer| peer.host.matches(name.as_bytes()) && peer.allows(address))
        })
    }

    pub fn named_peer(&self, name: &Name) -> Option<&Arc<Peer>> {
        self.peers.iter().find(|peer| peer.host.name() == Some(name))
    }

    /// Whether the route is also for realms that the gateway does not serve itself.
    pub fn takes_foreign_realms(&self, route: &Route) -> bool {
        !route.when.realms.is_empty() || route.pool.is_some_and(|pool| self.pools[usize::from(pool)].agents)
    }

    pub fn has_builtin(&self) -> bool {
        self.pools.iter().any(|pool| pool.builtin)
    }

    pub fn no_such_pool(&self, name: &str) -> String {
        let known: Vec<_> = self.pools.iter().take(10).map(|pool| pool.name.as_str()).collect();
        format!("there is no pool {name:?} in the configuration: add it, or use one of {known:?}")
    }

    pub fn pool_id(&self, name: &str) -> Option<PoolId> {
        self.pools.iter().position(|pool| pool.name == name).map(|index| index as PoolId)
    }
}

impl Peer {
    /// A peer with no addresses and no restrictions.
    pub fn plain(host: Name, max_open: u32) -> Self {
        Self {
            host: host.into(),
            allow: Vec::new(),
            connect: Vec::new(),
            transport: None,
            rate: None,
            max_open,
            overload_control: false,
            screen: Screen::default(),
            hide: Vec::new(),
        }
    }

    /// Whether the file lets it connect from `address`. So may a peer whose `connect` resolves to it.
    pub fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        self.allow.iter().any(|network| network.contains(&address))
            || self
                .connect
                .iter()
                .any(|endpoint| endpoint.address().is_some_and(|known| known.ip() == address))
    }
}
