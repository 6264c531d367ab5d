//! What an operator sees of peers and pools, and can do to them.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::connection::Command;
use super::wire::Port;
use super::{Agent, Peers};
use crate::config::Name;
use crate::route::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum PeerAction {
    /// Take it out of its pools, and keep its link
    Drain,
    /// End its link, and let it have no other
    Disable,
    /// Undo drain and disable
    Enable,
    /// End its link, so that a new one is made
    Reconnect,
}

#[derive(Serialize, Deserialize)]
pub struct PeerStatus {
    pub host: String,
    /// `up`, `drained`, `suspect`, `down` or `disabled`.
    pub state: String,
    pub realm: Option<String>,
    pub address: Option<SocketAddr>,
    pub transport: Option<String>,
    /// Whether XDP is the endpoint of its connection.
    pub xdp: bool,
    pub open_requests: u32,
}

#[derive(Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    #[serde(default)]
    pub builtin: bool,
    pub members: Vec<MemberStatus>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberStatus {
    pub peer: String,
    pub priority: u32,
    pub weight: u32,
    /// Its peer's, or `ejected` or `returning`.
    pub state: String,
    /// The percentage of the pool's users that go to it first.
    pub share: u32,
}

fn state_of(name: &Name, view: &View, peers: &Peers) -> &'static str {
    match view.links.get(name) {
        _ if peers.disabled.contains(name) => "disabled",
        _ if peers.drained.contains(name) => "drained",
        Some(link) if link.is_usable() => "up",
        Some(_) => "suspect",
        None => "down",
    }
}

impl Agent {
    /// Those that are configured by name, and those that are connected.
    pub fn peer_statuses(&self) -> Vec<PeerStatus> {
        let view = self.router.view();
        let mut names: Vec<_> = view
            .config
            .peers
            .iter()
            .filter_map(|peer| peer.host.name())
            .chain(view.links.keys())
            .cloned()
            .collect();
        names.extend(view.withheld.iter().cloned());
        names.sort();
        names.dedup();
        let status = |name: Name| {
            let link = view.links.get(&name);
            let stream = link.and_then(|link| {
                link.port::<Port>()?
                    .inspect(|stream| (stream.remote, stream.transport(), stream.is_adopted()))
            });
            PeerStatus {
                host: name.to_string(),
                state: state_of(&name, &view, &self.peers.lock()).into(),
                realm: link.map(|link| link.identity.realm.to_string()),
                address: stream.map(|(address, ..)| address),
                transport: stream.map(|(_, transport, _)| transport.to_string()),
                xdp: stream.is_some_and(|(.., is_adopted)| is_adopted),
                open_requests: link.map_or(0, |link| link.load().open()),
            }
        };
        names.into_iter().map(status).collect()
    }

    pub fn pool_statuses(&self) -> Vec<PoolStatus> {
        let view = self.router.view();
        let pools = view.config.pools.iter().zip(&view.pools).map(|(settings, pool)| {
            let members = settings.members.iter().zip(&pool.links).zip(0..).map(|((member, link), index)| {
                let state = match link.as_ref().map(|link| link.strength_percent()) {
                    Some(0) => "ejected",
                    Some(1..100) => "returning",
                    _ => state_of(&member.peer, &view, &self.peers.lock()),
                };
                let shares = pool.first_choices.iter().filter(|&&choice| choice == Some(index)).count();
                let share = (shares as f64 * 100.0 / pool.first_choices.len() as f64).round() as u32;
                MemberStatus {
                    peer: member.peer.to_string(),
                    priority: member.priority,
                    weight: member.weight,
                    state: state.into(),
                    share,
                }
            });
            PoolStatus { name: settings.name.clone(), builtin: settings.builtin, members: members.collect() }
        });
        pools.collect()
    }

    /// Returns false if there is no such peer.
    pub fn act_on(&self, name: &Name, action: PeerAction) -> bool {
        let (view, mut peers) = (self.router.view(), self.peers.lock());
        if view.config.named_peer(name).is_none()
            && !view.links.contains_key(name)
            && !view.withheld.contains(name)
        {
            return false;
        }
        match action {
            PeerAction::Drain => _ = peers.drained.insert(name.clone()),
            PeerAction::Disable => _ = peers.disabled.insert(name.clone()),
            PeerAction::Enable => _ = peers.drained.remove(name) | peers.disabled.remove(name),
            PeerAction::Reconnect => {}
        }
        if matches!(action, PeerAction::Disable | PeerAction::Reconnect) {
            peers.roster.link(name).inspect(|link| link.tell(Command::Stop));
        }
        let withheld = &peers.drained | &peers.disabled;
        drop(peers);
        self.router.withhold(withheld);
        self.news.send_replace(());
        true
    }
}
