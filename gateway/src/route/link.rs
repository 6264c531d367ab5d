//! A connected peer.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use gateway_ebpf::load::Load;
use parking_lot::{Mutex, MutexGuard};

use super::health::{FULL_STRENGTH, Health};
use super::outbox::{Open, Outbox};
use super::overload::Reports;
use super::redirects::Redirects;
use crate::config;
use crate::metrics::label::{self, Label};
use crate::peer::Identity;
use crate::time::Time;
use crate::wire::Header;

/// A link's connection, as far as routing needs it.
pub trait Port: Any + Send + Sync {
    /// The counters, which XDP shares if it knows the connection.
    fn load(&self) -> &Load;

    /// Has what is queued on its link written.
    fn flush(&self, _: &Link) {}

    /// Takes from XDP the request that it sent to this peer with `id`.
    fn claim(&self, _id: u32) -> Option<Open> {
        None
    }

    /// The ids of all that XDP has open with this peer.
    fn claimable(&self) -> Vec<u32> {
        Vec::new()
    }
}

/// The port of a link that has no connection, for looking at decisions.
#[derive(Default)]
pub struct Detached(Load);

impl Port for Detached {
    fn load(&self) -> &Load {
        &self.0
    }
}

pub struct Link {
    pub identity: Identity,
    pub label: Label,
    /// Whether it leads to the built-in HSS, and so to no peer.
    pub(super) is_builtin: bool,
    pub(super) settings: ArcSwap<config::Peer>,
    pub(super) serial: u32,
    port: Arc<dyn Port>,
    is_usable: AtomicBool,
    is_special: AtomicBool,
    outbox: Mutex<Outbox>,
    pub(super) health: Mutex<Health>,
    pub(super) reports: Mutex<Reports>,
    pub(super) redirects: Mutex<Redirects>,
}

impl Link {
    pub fn new(identity: Identity, settings: Arc<config::Peer>, port: Arc<dyn Port>) -> Arc<Self> {
        Self::with(identity, settings, port, false)
    }

    pub fn builtin(identity: Identity, settings: Arc<config::Peer>, port: Arc<dyn Port>) -> Arc<Self> {
        Self::with(identity, settings, port, true)
    }

    fn with(
        identity: Identity,
        settings: Arc<config::Peer>,
        port: Arc<dyn Port>,
        is_builtin: bool,
    ) -> Arc<Self> {
        static SERIAL: AtomicU32 = AtomicU32::new(0);
        let link = Arc::new(Self {
            label: label::of_peer(&identity.host, &settings.host),
            identity,
            is_builtin,
            settings: settings.clone().into(),
            serial: SERIAL.fetch_add(1, Relaxed),
            port,
            is_usable: AtomicBool::new(is_builtin),
            is_special: AtomicBool::new(false),
            outbox: Mutex::new(Outbox::new()),
            health: Mutex::default(),
            reports: Mutex::default(),
            redirects: Mutex::default(),
        });
        link.configure(settings);
        link
    }

    pub fn configure(&self, settings: Arc<config::Peer>) {
        let (interval, burst) =
            settings.rate.map_or((0, 0), |(rate, burst)| (1_000_000_000 / u64::from(rate), burst));
        self.load().burst.set(interval * u64::from(burst));
        self.load().interval.set(interval);
        self.load().max_open.set(settings.max_open);
        let is_special = settings.overload_control || !settings.hide.is_empty() || !settings.screen.is_open();
        self.settings.store(settings);
        self.is_special.store(is_special, Relaxed);
    }

    /// Its settings, if they call for screening, hiding or overload control. Most links' do not.
    #[inline]
    pub(super) fn special(&self) -> Option<Guard<Arc<config::Peer>>> {
        self.is_special.load(Relaxed).then(|| self.settings.load())
    }

    pub fn settings(&self) -> Arc<config::Peer> {
        self.settings.load_full()
    }

    /// The port, if it is a `P`.
    pub fn port<P: Port>(&self) -> Option<&P> {
        (&*self.port as &dyn Any).downcast_ref()
    }

    #[inline]
    pub fn load(&self) -> &Load {
        self.port.load()
    }

    /// Whether it may be sent new requests.
    pub fn is_usable(&self) -> bool {
        self.is_usable.load(Relaxed)
    }

    /// The percentage of its users that it is given, which is less than all after an ejection.
    pub fn strength_percent(&self) -> u32 {
        u32::from(self.health.lock().strength()) * 100 / u32::from(FULL_STRENGTH)
    }

    pub(super) fn is_silent(&self) -> bool {
        self.health.lock().is_silent()
    }

    pub(super) fn set_usable(&self, is_usable: bool) {
        self.is_usable.store(is_usable, Relaxed);
    }

    pub(super) fn outbox(&self) -> MutexGuard<'_, Outbox> {
        self.outbox.lock()
    }

    /// Has what is queued written.
    pub fn flush(&self) {
        self.port.flush(self);
    }

    /// Queues the link's own messages. The caller writes them.
    pub fn push(&self, messages: &[u8]) {
        let mut outbox = self.outbox();
        outbox.queue.extend_from_slice(messages);
        outbox.answer_bytes += messages.len();
    }

    /// Swaps what is queued for `empty`. Returns false if answers have been dropped.
    pub fn take_queue(&self, empty: &mut Vec<u8>) -> bool {
        let mut outbox = self.outbox();
        std::mem::swap(&mut outbox.queue, empty);
        outbox.answer_bytes = 0;
        outbox.is_scheduled = false;
        !outbox.has_overflowed
    }

    /// How many bytes of answers wait for the peer to read. Requests do not count: a server that is
    /// slow to read them must still be heard.
    ///
    /// `None` if they have gone past the limit, so that the link must be closed.
    pub fn answer_backlog(&self) -> Option<usize> {
        Some(self.outbox()).filter(|outbox| !outbox.has_overflowed).map(|outbox| outbox.answer_bytes)
    }

    /// Makes requests that XDP sent to this peer userspace's to look after.
    pub fn take_over(&self, ids: impl IntoIterator<Item = u32>) {
        // The lock spans the move, so that an answer finds its request in one place or the other.
        let mut outbox = self.outbox();
        for id in ids {
            if let Some(open) = self.port.claim(id) {
                outbox.insert(id, open);
            }
        }
    }

    /// Takes the request that `answer` is for. `spent` is a buffer to use again.
    #[inline]
    pub(super) fn settle(&self, answer: &Header, spent: Vec<u8>) -> Option<Open> {
        let id = answer.hop_by_hop;
        let mut outbox = self.outbox();
        outbox.recycle(spent);
        let open = outbox.remove(id).or_else(|| self.port.claim(id))?;
        let asked = open.message().header;
        if (asked.end_to_end, asked.command) != (answer.end_to_end, answer.command) {
            outbox.insert(id, open);
            return None;
        }
        self.load().settled.fetch_add(1);
        Some(open)
    }

    /// Takes all its open requests, the oldest first.
    pub(super) fn withdraw_all(&self) -> Vec<Open> {
        self.take_over(self.port.claimable());
        let mut outbox = self.outbox();
        let mut all = outbox.remove_all();
        self.load().settled.fetch_add(all.len() as u32);
        all.sort_by_key(|open| open.received);
        all
    }

    /// Tells XDP whether requests to this peer need userspace's care.
    pub(super) fn update_restriction(&self, now: Time) {
        let (mut reports, mut redirects) = (self.reports.lock(), self.redirects.lock());
        self.load().restricted.set((reports.is_active(now) | redirects.is_active(now)).into());
    }
}
