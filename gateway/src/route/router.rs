//! What all threads route by, and how it changes.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::failover::Budget;
use super::sessions::Sessions;
use super::{Batch, Link, Tracer, View, Work};
use crate::config::{Config, Name};
use crate::locate::Table;
use crate::metrics::Metrics;
use crate::time::Time;

type Observer = Box<dyn FnMut(&View) + Send>;

pub struct Router {
    view: ArcSwap<View>,
    /// Sees each new view before it is used. Its lock puts the changes in order.
    observer: Mutex<Observer>,
    pub(super) sessions: Mutex<Sessions>,
    pub(super) budget: Budget,
    /// To the built-in HSS: for requests that only read, and for the rest.
    pub(super) builtin: OnceLock<[Arc<Link>; 2]>,
    pub metrics: Arc<Metrics>,
    pub tracer: Tracer,
}

impl Router {
    pub fn new(
        config: Arc<Config>,
        table: Arc<Table>,
        metrics: Arc<Metrics>,
        mut observer: Observer,
    ) -> Self {
        let view = View::new(config, table, Default::default(), None);
        observer(&view);
        Self {
            view: ArcSwap::from_pointee(view),
            observer: Mutex::new(observer),
            sessions: Mutex::default(),
            budget: Budget::default(),
            builtin: OnceLock::new(),
            metrics,
            tracer: Tracer::default(),
        }
    }

    pub fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    pub fn set_builtin(&self, links: [Arc<Link>; 2]) {
        self.builtin.get_or_init(|| links);
    }

    /// All that can have open requests: the peers' links in `view`, and the built-in HSS's.
    pub fn all_links<'a>(&'a self, view: &'a View) -> impl Iterator<Item = &'a Arc<Link>> {
        view.links.values().chain(self.builtin.get().into_iter().flatten())
    }

    fn replace_view(&self, make: impl FnOnce(&View) -> View) {
        let mut observer = self.observer.lock();
        let view = make(&self.view());
        observer(&view);
        self.view.store(Arc::new(view));
    }

    pub(super) fn change_links(&self, change: impl FnOnce(&mut HashMap<Name, Arc<Link>>)) {
        self.replace_view(|old| {
            let mut links = old.links.clone();
            change(&mut links);
            View::new(old.config.clone(), old.table.clone(), links, Some(old))
        });
    }

    pub fn add_link(&self, link: &Arc<Link>, is_usable: bool) {
        link.set_usable(is_usable);
        self.change_links(|links| _ = links.insert(link.identity.host.clone(), link.clone()));
    }

    /// Says whether the link may be sent new requests.
    pub fn set_usable(&self, link: &Link, is_usable: bool) {
        link.set_usable(is_usable);
        self.change_links(|_| ());
    }

    /// Replaces the configuration, the table, or both at once.
    pub fn reconfigure(&self, config: Option<Arc<Config>>, table: Option<Arc<Table>>) {
        self.replace_view(|old| {
            let (config, table) =
                (config.unwrap_or_else(|| old.config.clone()), table.unwrap_or_else(|| old.table.clone()));
            View::new(config, table, old.links.clone(), Some(old))
        });
    }

    /// Keeps new users from these members. What names one, or is in a session with it, still goes there.
    pub fn withhold(&self, members: HashSet<Name>) {
        self.replace_view(|old| old.withholding(members));
    }

    /// From now on new requests are refused, so that the open ones come to an end.
    pub fn drain(&self) {
        self.replace_view(|old| View {
            is_draining: true,
            ..View::new(old.config.clone(), old.table.clone(), old.links.clone(), Some(old))
        });
    }

    /// Work on `view` at `now`, which stay the same for all messages of one read.
    pub fn work<'a>(&'a self, view: &'a View, batch: &'a mut Batch, now: Time) -> Work<'a> {
        Work { router: self, view, batch, now }
    }
}
