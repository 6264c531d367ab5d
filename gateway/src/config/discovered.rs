//! Adding the servers that DNS names.

use std::sync::Arc;

use super::{Config, Endpoint, Member, Name, Peer, Pool, Transport, compile};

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

    /// It has the settings of the first pattern that matches it, or else the names in its realm, so that DNS
    /// cannot lead round a screen. Nor can it change the transport.
    fn discovered_peer(&self, server: &Discovered) -> Option<Arc<Peer>> {
        let first = |name: &str| self.peers.iter().find(|peer| peer.host.matches(name.as_bytes()));
        let pattern = first(server.host.as_str()).or_else(|| first(&format!("*.{}", server.realm)));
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
