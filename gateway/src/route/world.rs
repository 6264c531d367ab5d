//! A router with its peers in memory, on a clock that tests move.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Batch, Detached, Link, Port, Router, View, Work};
use crate::config::Config;
use crate::lab::{Query, REALM, User, success};
use crate::locate::{Allocate, Locations};
use crate::peer::Identity;
use crate::time::Time;
use crate::wire::{Builder, Message};

pub const TICK: Duration = Duration::from_millis(50);

pub struct World {
    pub router: Router,
    pub now: Time,
    batch: RefCell<Batch>,
    links: HashMap<String, Arc<Link>>,
    last_number: u32,
}

/// The messages in a stream.
pub fn split(stream: &[u8]) -> Vec<Vec<u8>> {
    Message::all(stream).map(|message| message.bytes().to_vec()).collect()
}

impl World {
    /// `config` continues `[node]`. The gateway is `dra`, and any name may connect.
    pub fn new(config: &str, locations: &str) -> Self {
        Self::with(config, locations, crate::sys::allocate_table, Box::new(|_| ()))
    }

    pub fn with(
        config: &str,
        locations: &str,
        allocate: Allocate,
        observer: Box<dyn FnMut(&View) + Send>,
    ) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("locations.csv"), locations).unwrap();
        let text =
            format!("[node]\nhost = 'dra'\nrealm = '{REALM}'\n{config}\n[[peer]]\nhost = '*'\nallow = '::1'");
        let mut config = Config::parse(&text, &folder.path().join("dgw.toml")).unwrap();
        config.locator.files = vec![folder.path().join("locations.csv")];
        let table = Locations::load(&config, [1, 2], allocate).unwrap().table().clone();
        let router = Router::new(config.into(), table, Arc::default(), observer);
        Self {
            batch: Batch::new(&router.metrics).into(),
            router,
            now: Time(1 << 40),
            links: HashMap::new(),
            last_number: 0,
        }
    }

    /// Links these peers of the lab's realm.
    pub fn linked(mut self, names: &[&str]) -> Self {
        names.iter().for_each(|name| self.connect(name, REALM));
        self
    }

    pub fn connect(&mut self, name: &str, realm: &str) {
        self.connect_by(name, realm, Arc::new(Detached::default()), |_| ());
    }

    pub fn connect_by(
        &mut self,
        name: &str,
        realm: &str,
        port: Arc<dyn Port>,
        prepare: impl FnOnce(&Arc<Link>),
    ) {
        let identity = Identity { host: name.parse().unwrap(), realm: realm.parse().unwrap() };
        let settings =
            self.router.view().config.peer(&identity.host, "::1".parse().unwrap()).unwrap().clone();
        let link = Link::new(identity, settings, port);
        prepare(&link);
        self.router.add_link(&link, true);
        self.links.insert(name.into(), link);
    }

    pub fn link(&self, name: &str) -> &Arc<Link> {
        &self.links[name]
    }

    fn work(&self, work: impl FnOnce(&mut Work)) {
        let mut batch = self.batch.borrow_mut();
        work(&mut self.router.work(&self.router.view(), &mut batch, self.now));
        batch.count(&self.router.metrics);
        batch.dirty.clear();
    }

    pub fn disconnect(&mut self, name: &str) {
        let link = self.links.remove(name).unwrap();
        self.work(|work| work.close(&link));
    }

    pub fn pass(&mut self, time: Duration) {
        for _ in 0..time.div_duration_f64(TICK).round() as u32 {
            self.now = self.now + TICK;
            self.work(|work| work.tick());
        }
    }

    pub fn send(&self, from: &str, message: &[u8]) {
        self.work(|work| work.on_message(self.link(from), Message::known(message)));
    }

    /// All that the gateway has for this peer.
    pub fn take(&self, to: &str) -> Vec<Vec<u8>> {
        let mut queue = Vec::new();
        self.link(to).take_queue(&mut queue);
        split(&queue)
    }

    #[track_caller]
    pub fn take_one(&self, to: &str) -> Vec<u8> {
        let [message] =
            self.take(to).try_into().unwrap_or_else(|all: Vec<_>| panic!("{to} got {} messages", all.len()));
        message
    }

    /// A Cx request, ending with what `more` adds.
    pub fn request(
        &mut self,
        from: &str,
        command: u32,
        public: &str,
        more: impl FnOnce(&mut Builder),
    ) -> Vec<u8> {
        self.last_number += 1;
        let (mut request, from) = (Vec::new(), &self.link(from).identity);
        Query { command, number: self.last_number, from, realm: REALM, user: &User::new(public) }
            .write(&mut request, more);
        request
    }

    /// Has `server` answer with success, ending with what `more` adds.
    pub fn succeed(&self, server: &str, request: &[u8], more: impl FnOnce(&mut Builder)) {
        let mut answer = Vec::new();
        success(&self.link(server).identity, Message::known(request), &mut answer, more);
        self.send(server, &answer);
    }
}
