//! From a [`View`] to the pages that XDP routes by.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use bytemuck::Zeroable;
use gateway_ebpf::conn::Peer;
use gateway_ebpf::diameter::application;
use gateway_ebpf::hash::{self, Seed};
use gateway_ebpf::lane::Control;
use gateway_ebpf::plan::{Avps, Clue, Clues, MAX_RULES, NO_CONN, NO_POOL, Page, Pool, Realm, Rule, Rules};
use gateway_ebpf::text::{Span, literal};
use regex_syntax::hir::literal::Extractor;
use rustc_hash::FxHashMap;
use tracing::error;

use super::Slot;
use super::memory::{self, TableMap};
use super::program::Snapshots;
use crate::config::{self, Action, Conditions, Config, Name, Pattern, Test};
use crate::locate::Table;
use crate::route::{Link, View};
use crate::sys::Plain;

pub fn digest(name: &Name, seed: &Seed) -> [u64; 2] {
    hash::name(name.as_bytes(), seed, Span { at: 0, len: name.as_bytes().len() as u32 })
}

/// A rule for XDP, with the conditions that it comes from.
pub struct Entry<'a> {
    pub rule: Rule,
    pub when: &'a Conditions,
    takes_foreign_realms: bool,
}

/// One entry for each application and command of each mediation and route, in order.
pub fn entries(config: &Config) -> Vec<Entry<'_>> {
    // A check is like a mediation, in that it holds for a request with a Destination-Host too.
    let checked = config.routes.iter().filter(|route| route.check).map(|route| &route.when);
    let mediations = config.mediations.iter().map(|mediation| &mediation.when).chain(checked);
    let mediations = mediations.map(|when| (when, Rule::MEDIATE, None, true));
    let routes = config.routes.iter().map(|route| {
        let action = match route.action {
            Action::Proxy if route.when.avps.is_empty() => Rule::PROXY,
            Action::Redirect if route.when.avps.is_empty() => Rule::REDIRECT,
            _ => Rule::DEFER,
        };
        (&route.when, action, route.pool, config.takes_foreign_realms(route))
    });
    let or_any = |list: &[u32]| if list.is_empty() { vec![Rule::ANY] } else { list.to_vec() };
    let mut entries = Vec::new();
    for (when, action, pool, takes_foreign_realms) in mediations.chain(routes) {
        let applications = or_any(&when.applications).into_iter();
        for application in applications.filter(|&id| id == Rule::ANY || application::is_stateless(id)) {
            entries.extend(or_any(&when.commands).into_iter().map(|command| Entry {
                rule: Rule { application, command, action, pool: pool.map_or(NO_POOL, u32::from) },
                when,
                takes_foreign_realms,
            }));
        }
    }
    entries
}

/// A bit for each entry that `applies`.
fn mask(entries: &[Entry], applies: impl Fn(&Entry) -> bool) -> u64 {
    entries.iter().take(MAX_RULES).enumerate().map(|(index, entry)| u64::from(applies(entry)) << index).sum()
}

/// The rules that apply to a peer's requests, or `None` if XDP must leave them all to userspace.
pub fn rules_of(entries: &[Entry], name: &Name, settings: &config::Peer) -> Option<u64> {
    // A mediation that XDP does not know of could apply to any request.
    let knows_mediations = entries.get(MAX_RULES).is_none_or(|entry| entry.rule.action != Rule::MEDIATE);
    (is_plain(settings) && knows_mediations)
        .then(|| mask(entries, |entry| Pattern::admit(&entry.when.from, name.as_bytes())))
}

/// The condition with the longest fixed text gives the clue.
fn clue(when: &Conditions) -> Clue {
    let fixed_text = |test: &Test| match test {
        Test::Equals(bytes) | Test::Prefix(bytes) => bytes.clone(),
        Test::Regex(regex) => {
            let syntax = regex_syntax::ParserBuilder::new().utf8(false).build().parse(regex.as_str());
            let starts = syntax.map(|syntax| Extractor::new().extract(&syntax)).ok();
            starts.and_then(|starts| Some(starts.longest_common_prefix()?.to_vec())).unwrap_or_default()
        }
    };
    let candidates = when.avps.iter().map(|condition| (condition.path[0].id, fixed_text(&condition.test)));
    let Some((avp, text)) = candidates.max_by_key(|(_, text)| text.len()) else { return Clue::zeroed() };
    let words =
        |bytes: &[u8]| std::array::from_fn(|index| literal(bytes.chunks(8).nth(index).unwrap_or_default()));
    Clue { avp, needle: words(&text), mask: words(&vec![0xff; text.len()]), spare: 0 }
}

/// `generation` is left at zero.
pub fn pages(view: &View, entries: &[Entry], conn_of: impl Fn(&Arc<Link>) -> u16) -> Vec<Page> {
    let (config, seed) = (&view.config, &view.table.shape.seed);
    let mut rules = Rules {
        table: view.table.shape,
        host: digest(&config.node.host, seed),
        host_len: config.node.host.as_bytes().len() as u32,
        default_pool: config.locator.default_pool.map_or(NO_POOL, u32::from),
        origin: Avps::new(&view.origin).expect("two names fit"),
        label: view.label.into(),
        ..Rules::zeroed()
    };
    let mut clues = Clues::zeroed();
    for (index, entry) in entries.iter().take(MAX_RULES).enumerate() {
        (rules.rules[index], clues[index]) = (entry.rule, clue(entry.when));
        rules.rule_count += 1;
    }
    let named = config.routes.iter().flat_map(|route| &route.when.realms).filter_map(Pattern::name);
    for (place, realm) in rules
        .realms
        .iter_mut()
        .zip(view.realms.iter().chain(named.filter(|name| !view.realms.contains(name))))
    {
        let applies = |entry: &Entry| {
            let is_served = entry.takes_foreign_realms || view.realms.contains(realm);
            is_served && Pattern::admit(&entry.when.realms, realm.as_bytes())
        };
        *place = Realm { digest: digest(realm, seed), rules: mask(entries, applies) };
        rules.realm_count += 1;
    }
    let pools = config.pools.iter().zip(&view.pools).map(|(settings, pool)| {
        let conns: Vec<_> = pool.links.iter().map(|link| link.as_ref().map_or(NO_CONN, &conn_of)).collect();
        bytemuck::must_cast(Pool {
            shares: pool
                .first_choices
                .map(|member| member.map_or(NO_CONN, |member| conns[usize::from(member)])),
            are_agents: settings.agents.into(),
            label: pool.label,
            redirect: Avps::new(&pool.redirect).unwrap_or_else(Avps::zeroed),
        })
    });
    [bytemuck::must_cast(rules), bytemuck::must_cast(clues)].into_iter().chain(pools).collect()
}

/// Whether XDP may route the peer's requests.
pub fn is_plain(peer: &config::Peer) -> bool {
    peer.screen.is_open() && peer.hide.is_empty()
}

type Update = (Vec<Page>, Arc<Table>);

/// Replacing a snapshot waits for every running program to finish, for some milliseconds. A thread of its
/// own does that.
pub struct Publisher {
    updates: mpsc::Sender<Update>,
    /// The last ones sent, with a generation of zero.
    pages: Vec<Page>,
    /// The generation that XDP has.
    installed: Arc<AtomicU64>,
}

impl Publisher {
    pub fn spawn(mut snapshots: Snapshots) -> Self {
        let (updates, queue) = mpsc::channel::<Update>();
        let installed = Arc::new(AtomicU64::new(0));
        let generation = installed.clone();
        let install_all = move || {
            let mut table_id = None;
            while let Ok(update) = queue.recv() {
                let (pages, table) = queue.try_iter().last().unwrap_or(update);
                let is_new = table_id != Some(table.shape.id);
                match install(&mut snapshots, &pages, is_new.then_some(&*table)) {
                    Ok(()) => {
                        table_id = Some(table.shape.id);
                        generation.store(bytemuck::must_cast_ref::<_, Rules>(&pages[0]).generation, Relaxed);
                    }
                    Err(error) => error!(%error, "XDP has no current plan, and leaves requests to userspace"),
                }
            }
        };
        std::thread::Builder::new()
            .name("dgw-plan".into())
            .spawn(install_all)
            .expect("a thread can be started");
        Self { updates, pages: Vec::new(), installed }
    }

    pub fn is_current(&self, control: &Control) -> bool {
        self.installed.load(Relaxed) == control.generation.get()
    }

    pub fn publish(&mut self, view: &View, slots: &[Arc<Slot>], control: &Control) {
        let entries = entries(&view.config);
        let linked: Vec<_> = slots.iter().filter_map(|slot| Some((slot, slot.link()?))).collect();
        let indices: FxHashMap<_, _> =
            linked.iter().map(|(slot, link)| (Arc::as_ptr(link), slot.handle.index() as u16)).collect();
        let mut pages =
            pages(view, &entries, |link| indices.get(&Arc::as_ptr(link)).copied().unwrap_or(NO_CONN));
        let has_changed = pages != self.pages;
        let generation = control.generation.fetch_add(has_changed.into()) + 1;

        for (slot, link) in linked {
            let (settings, peer) = (link.settings(), &slot.conn().peer);
            let rules = rules_of(&entries, &link.identity.host, &settings);
            let flags = [
                (Peer::ASKS, rules.is_some() && !view.is_draining),
                (Peer::SERVES, link.is_usable() && settings.hide.is_empty()),
                (Peer::REPORTS_OVERLOAD, settings.overload_control),
            ];
            peer.pool.set(view.home_of(&link).into());
            rules.inspect(|&rules| peer.rules.set(rules));
            peer.flags.set(flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag)).sum());
        }
        if has_changed {
            self.pages.clone_from(&pages);
            bytemuck::must_cast_mut::<_, Rules>(&mut pages[0]).generation = generation;
            // The thread ends only when this does.
            let _ = self.updates.send((pages, view.table.clone()));
        }
    }
}

fn install(
    snapshots: &mut Snapshots,
    pages: &[Page],
    table: Option<&Table>,
) -> Result<(), Box<dyn std::error::Error>> {
    if let Some(table) = table {
        let memory =
            (table.memory() as &dyn Any).downcast_ref::<TableMap>().ok_or("the table is not in a BPF map")?;
        snapshots.table.set(0, &memory.array, 0)?;
    }
    let mut plan = memory::inner(pages.len() as u32)?;
    (0..).zip(pages).try_for_each(|(index, page)| plan.set(index, Plain(page.0), 0))?;
    Ok(snapshots.plan.set(0, &plan, 0)?)
}
