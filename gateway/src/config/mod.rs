//! The configuration file, checked and compiled to an immutable snapshot. `docs/configuration.md`
//! describes each key.

mod avps;
mod compile;
mod file;
mod name;
mod rule;
mod settings;
#[cfg(test)]
mod tests;
mod value;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use gateway_ebpf::number::NumberingPlan;
use gateway_ebpf::table::PoolId;
use ipnet::IpNet;
pub use name::{Name, Pattern};
pub use rule::{Action, AvpCondition, Change, Conditions, Edit, Mediation, Route, Test};
pub use settings::{Attach, FanOut, FastPath, Hss, Limits, Retries, Secret, Timers, Tls, Transport};
pub use value::{Charset, Endpoint, Many, Scalar};

use crate::text::{self, FileError};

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

/// A server that DNS names for a pool's realm.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Discovered {
    pub realm: Name,
    pub priority: u32,
    pub host: Name,
    pub port: u16,
    pub transport: Transport,
    pub weight: u32,
    /// The application that its NAPTR record names, if that names one.
    pub application: Option<u32>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, FileError> {
        Self::parse(&Self::text_of(path)?, path)
    }

    /// Only `[admin]` of a file that is faulty elsewhere, to reach a gateway that has refused it.
    pub fn load_admin(path: &Path) -> Result<Option<Admin>, FileError> {
        let text = Self::text_of(path)?;
        Self::parse(&text, path).map(|config| config.admin).or_else(|fault| {
            let lines =
                text.lines().map(str::trim).skip_while(|line| !line.starts_with("[admin]")).enumerate();
            let section = lines.take_while(|(index, line)| *index == 0 || !line.starts_with('['));
            let section: String = section.map(|(_, line)| format!("{line}\n")).collect();
            let alone = Self::parse(&format!("node = {{ host = 'a', realm = 'a' }}\n{section}"), path);
            alone.ok().and_then(|config| config.admin).map(Some).ok_or(fault)
        })
    }

    fn text_of(path: &Path) -> Result<String, FileError> {
        let bytes = text::open(path, None, None)
            .and_then(text::read_whole)
            .map_err(|error| FileError::new(path, None, error))?;
        let newline = if bytes.contains(&b'\n') { b'\n' } else { b'\r' };
        let tidy = |line: &[u8]| {
            // Another code page does no harm in a comment. In a name it fails that name's own check.
            text::without_hard_spaces(&text::decode(line).unwrap_or_else(|| String::from_utf8_lossy(line)))
        };
        Ok(bytes.split(|&byte| byte == newline).map(tidy).collect())
    }

    /// `path` is for messages, and for the folder that relative paths start at.
    pub fn parse(text: &str, path: &Path) -> Result<Self, FileError> {
        compile::compile(text, path.parent().unwrap_or(path)).map_err(|fault| {
            let line =
                fault.at.map(|at| text.bytes().take(at).filter(|&byte| byte == b'\n').count() as u64 + 1);
            FileError::new(path, line, fault.message)
        })
    }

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

    /// This configuration with `servers` as peers, and as members of the pools that discover their realms.
    pub fn with_discovered(&self, servers: &[Discovered]) -> Self {
        let mut config = self.clone();
        for server in servers.iter().filter(|server| server.host != self.node.host) {
            let Some(peer) =
                config.named_peer(&server.host).cloned().or_else(|| self.discovered_peer(server))
            else {
                continue;
            };
            for pool in config.pools.iter_mut().filter(|pool| pool.takes(server)) {
                pool.members.push(Member::new(server.host.clone(), &peer, server.priority, server.weight));
                pool.members.sort_by_key(|member| member.priority);
                if !config.peers.contains(&peer) {
                    config.peers.push(peer.clone());
                }
            }
        }
        config
    }

    /// It has the settings of the first pattern that matches it. DNS cannot change that one's transport.
    fn discovered_peer(&self, server: &Discovered) -> Option<Arc<Peer>> {
        let pattern = self.peers.iter().find(|peer| peer.host.matches(server.host.as_bytes()));
        let settings = pattern.map_or_else(
            || Peer::plain(server.host.clone(), self.limits.open_requests),
            |peer| Peer::clone(peer),
        );
        settings.transport.is_none_or(|transport| transport == server.transport).then(|| {
            let connect = vec![Endpoint { host: server.host.to_string(), port: server.port }];
            Arc::new(Peer {
                host: server.host.clone().into(),
                connect,
                transport: Some(server.transport),
                ..settings
            })
        })
    }
}

impl Pool {
    fn takes(&self, server: &Discovered) -> bool {
        self.discover.as_ref() == Some(&server.realm)
            && self.application.zip(server.application).is_none_or(|(wanted, offered)| wanted == offered)
            && self.members.len() < compile::MAX_MEMBERS
            && self.members.iter().all(|member| member.peer != server.host)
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
