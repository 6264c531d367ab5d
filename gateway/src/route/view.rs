//! Everything that routing reads, as one immutable value. It is replaced whenever a part changes.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use gateway_ebpf::plan::{SHARES, share_of};
use gateway_ebpf::table::PoolId;
use rustc_hash::FxHashMap;

use super::hide::Masks;
use super::{Link, reply, shares};
use crate::config::{self, Config, Name};
use crate::locate::Table;
use crate::metrics::label::{self, Label};

pub struct View {
    pub config: Arc<Config>,
    pub table: Arc<Table>,
    pub links: HashMap<Name, Arc<Link>>,
    pub pools: Vec<Arc<PoolView>>,
    /// The realms that routes without a `realm` serve: the gateway's own and its linked members'.
    pub realms: Vec<Name>,
    /// Each server that has ever been linked, with its realm.
    pub(super) server_realms: Vec<(Name, Name)>,
    /// Whether the gateway is stopping, and takes no new requests.
    pub is_draining: bool,
    /// Whether any route has `check`.
    pub(super) checks_grammar: bool,
    /// Members that an operator has taken out of their pools.
    pub withheld: HashSet<Name>,
    /// What every answer of the gateway's own says of it.
    pub origin: Vec<u8>,
    pub(super) masks: Masks,
    /// The gateway's own.
    pub label: Label,
    /// The first pool of each link that is in one, by the link's serial number.
    pub(super) homes: FxHashMap<u32, Label>,
}

pub struct PoolView {
    pub label: Label,
    /// For each member: its link if that is usable, and then its strength.
    pub links: Vec<Option<Arc<Link>>>,
    pub strengths: Vec<Option<u8>>,
    /// For each share of the users, the member to try first.
    pub first_choices: [Option<u8>; SHARES],
    /// The AVPs of a redirect to it. Empty if no member is usable.
    pub redirect: Vec<u8>,
}

impl View {
    /// Pools in which nothing has changed since `previous` are not worked out again.
    pub fn new(
        config: Arc<Config>,
        table: Arc<Table>,
        links: HashMap<Name, Arc<Link>>,
        previous: Option<&Self>,
    ) -> Self {
        let withheld = previous.map(|previous| previous.withheld.clone()).unwrap_or_default();
        Self::with(config, table, links, withheld, previous)
    }

    pub(super) fn withholding(&self, withheld: HashSet<Name>) -> Self {
        Self::with(self.config.clone(), self.table.clone(), self.links.clone(), withheld, Some(self))
    }

    fn with(
        config: Arc<Config>,
        table: Arc<Table>,
        links: HashMap<Name, Arc<Link>>,
        withheld: HashSet<Name>,
        previous: Option<&Self>,
    ) -> Self {
        let known = previous
            .filter(|previous| Arc::ptr_eq(&previous.config, &config) && previous.withheld == withheld);
        let pools: Vec<_> = (config.pools.iter().enumerate())
            .map(|(index, pool)| {
                PoolView::new(pool, &config, &links, &withheld, known.map(|known| &known.pools[index]))
            })
            .collect();
        // A realm stays served while its servers are down, so that the answer is 3002 and not 3003.
        let realm_of = |name: &Name| {
            let remembered = || previous?.server_realms.iter().find(|(known, _)| known == name).cloned();
            links.get(name).map(|link| (name.clone(), link.identity.realm.clone())).or_else(remembered)
        };
        let servers = config.pools.iter().filter(|pool| !pool.agents).flat_map(|pool| &pool.members);
        let server_realms: Vec<_> = servers.filter_map(|member| realm_of(&member.peer)).collect();
        let mut realms = Vec::new();
        for realm in [&config.node.realm]
            .into_iter()
            .chain(&config.node.realms)
            .chain(server_realms.iter().map(|(_, realm)| realm))
        {
            if !realms.contains(realm) {
                realms.push(realm.clone());
            }
        }
        let homes = config.pools.iter().zip(&pools).rev().flat_map(|(settings, pool)| {
            settings.members.iter().filter_map(|member| Some((links.get(&member.peer)?.serial, pool.label)))
        });
        Self {
            label: label::of(config.node.host.as_str()),
            homes: homes.collect(),
            origin: reply::origin_avps(&config.node),
            masks: Masks::new(&config.node, bytemuck::bytes_of(&table.shape.seed)),
            is_draining: previous.is_some_and(|previous| previous.is_draining),
            checks_grammar: config.routes.iter().any(|route| route.check),
            config,
            table,
            links,
            pools,
            realms,
            server_realms,
            withheld,
        }
    }

    pub fn pool(&self, id: PoolId) -> (&config::Pool, &PoolView) {
        (&self.config.pools[usize::from(id)], &self.pools[usize::from(id)])
    }

    pub fn usable_link(&self, name: &Name) -> Option<&Arc<Link>> {
        self.links.get(name).filter(|link| link.is_usable())
    }

    pub fn pools_of(&self, member: &Name) -> impl Iterator<Item = PoolId> {
        let has_it = move |pool: &config::Pool| pool.members.iter().any(|other| other.peer == *member);
        (0..).zip(&self.config.pools).filter_map(move |(id, pool)| has_it(pool).then_some(id))
    }

    /// The pool that a request counts for if it names this peer.
    pub fn home_of(&self, link: &Link) -> Label {
        self.homes.get(&link.serial).copied().unwrap_or(label::NONE)
    }

    /// Whether the peer is in a pool of agents.
    pub fn is_agent(&self, name: &Name) -> bool {
        self.pools_of(name).any(|pool| self.pool(pool).0.agents)
    }
}

impl PoolView {
    pub fn first_choice(&self, affinity: u64) -> Option<&Arc<Link>> {
        self.links[usize::from(self.first_choices[share_of(affinity)]?)].as_ref()
    }

    fn new(
        pool: &config::Pool,
        config: &Config,
        all: &HashMap<Name, Arc<Link>>,
        withheld: &HashSet<Name>,
        known: Option<&Arc<Self>>,
    ) -> Arc<Self> {
        let usable = |member: &config::Member| {
            all.get(&member.peer).filter(|link| link.is_usable() && !withheld.contains(&member.peer)).cloned()
        };
        let links: Vec<_> = pool.members.iter().map(usable).collect();
        let strengths: Vec<_> =
            links.iter().map(|link| Some(link.as_ref()?.health.lock().strength())).collect();
        let pointers = |links: &[Option<Arc<Link>>]| {
            links.iter().map(|link| link.as_ref().map(Arc::as_ptr)).collect::<Vec<_>>()
        };
        if let Some(known) =
            known.filter(|known| known.strengths == strengths && pointers(&known.links) == pointers(&links))
        {
            return known.clone();
        }
        let listed = pool.members.iter().zip(&links).filter(|(member, link)| {
            link.is_some() || !member.is_dialled && !withheld.contains(&member.peer)
        });
        let redirect = reply::redirect_avps(listed.map(|(member, _)| member), config.locator.redirect_cache);
        Arc::new(Self {
            label: label::of(&pool.name),
            first_choices: shares::first_choices(&pool.members, &strengths),
            links,
            strengths,
            redirect,
        })
    }
}
