//! A connected peer: what waits to be sent to it, and what it has yet to answer.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use gateway_ebpf::load::Load;
use gateway_ebpf::pending::FROM_XDP;
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::health::{FULL_STRENGTH, Health};
use super::overload::Reports;
use super::redirects::Redirects;
use crate::config::{self, Name, Retries};
use crate::metrics::label::{self, Label};
use crate::peer::Identity;
use crate::time::Time;
use crate::wire::{Header, Message};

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

/// A request that was relayed.
pub struct Open {
    /// `None` if its link is gone.
    pub asker: Option<Arc<Link>>,
    /// As it was received.
    pub request: Vec<u8>,
    pub received: Time,
    pub sent: Time,
    pub tried: Tried,
    pub pool: Label,
    /// Whether the gateway offered overload control in the asker's place.
    pub offered: bool,
    /// Whether the peer has been blamed for not answering it in time.
    pub is_overdue: bool,
    /// The hosts of the redirect that it followed last. They are tried first if this one fails.
    pub redirected_to: Box<[Name]>,
}

impl Open {
    /// A request that XDP sent at `sent`.
    pub fn from_xdp(
        asker: Option<Arc<Link>>,
        request: Vec<u8>,
        sent: Time,
        pool: Label,
        offered: bool,
    ) -> Self {
        Self {
            asker,
            request,
            received: sent,
            sent,
            tried: Tried::default(),
            pool,
            offered,
            is_overdue: false,
            redirected_to: Box::default(),
        }
    }

    pub fn message(&self) -> Message<'_> {
        Message::known(&self.request)
    }
}

/// The links that a request was sent to before its present one.
#[derive(Clone, Copy, Default)]
pub struct Tried {
    serials: [u32; Retries::MOST_ATTEMPTS as usize],
    count: u32,
}

impl Tried {
    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn contains(&self, link: &Link) -> bool {
        self.serials[..self.count as usize].contains(&link.serial)
    }

    pub fn and(mut self, link: &Link) -> Self {
        if let Some(free) = self.serials.get_mut(self.count as usize) {
            *free = link.serial;
            self.count += 1;
        }
        self
    }
}

#[derive(Default)]
pub(super) struct Outbox {
    /// Whole messages.
    pub queue: Vec<u8>,
    /// How much of `queue` is answers.
    pub answer_bytes: usize,
    /// Whether somebody has undertaken to write `queue`.
    pub is_scheduled: bool,
    pub is_closed: bool,
    /// Whether more answers waited than the limit allows. Later ones are dropped.
    pub has_overflowed: bool,
    open: FxHashMap<u32, Open>,
    open_bytes: usize,
    last_id: u32,
    /// Buffers of answered requests, to keep the next ones in.
    spare: Vec<Vec<u8>>,
}

impl Outbox {
    const MAX_SPARE: usize = 1024;
    const MAX_SPARE_LEN: usize = 2048;

    pub fn bytes_held(&self) -> usize {
        self.queue.len().max(self.open_bytes)
    }

    pub fn copy_of(&mut self, request: &[u8]) -> Vec<u8> {
        let mut buffer = self.spare.pop().unwrap_or_default();
        request.clone_into(&mut buffer);
        buffer
    }

    pub fn recycle(&mut self, buffer: Vec<u8>) {
        if self.spare.len() < Self::MAX_SPARE && (1..=Self::MAX_SPARE_LEN).contains(&buffer.capacity()) {
            self.spare.push(buffer);
        }
    }

    /// A Hop-by-Hop identifier that is not in use. It comes round again after 2^31 requests.
    pub fn next_id(&mut self) -> u32 {
        self.last_id = self.last_id.wrapping_add(1) & !FROM_XDP;
        self.last_id
    }

    pub fn insert(&mut self, id: u32, open: Open) {
        self.open_bytes += open.request.len();
        self.open.insert(id, open);
    }

    pub fn remove(&mut self, id: u32) -> Option<Open> {
        self.open.remove(&id).inspect(|open| self.open_bytes -= open.request.len())
    }

    pub fn open(&mut self) -> impl Iterator<Item = (u32, &mut Open)> {
        self.open.iter_mut().map(|(&id, open)| (id, open))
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
            outbox: Mutex::new(Outbox { last_id: fastrand::u32(..), ..Outbox::default() }),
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
        outbox.open_bytes = 0;
        let mut all: Vec<_> = std::mem::take(&mut outbox.open).into_values().collect();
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
