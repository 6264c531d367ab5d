//! What waits to be sent on a link, and the requests that are open there.

use std::sync::Arc;

use gateway_ebpf::pending::FROM_XDP;
use rustc_hash::FxHashMap;

use super::Link;
use crate::config::{Name, Retries};
use crate::metrics::label::Label;
use crate::time::Time;
use crate::wire::Message;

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
    /// Whether an earlier peer may have carried it out.
    pub is_retry: bool,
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
            is_retry: false,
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

    pub fn new() -> Self {
        Self { last_id: fastrand::u32(..), ..Self::default() }
    }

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

    pub fn remove_all(&mut self) -> Vec<Open> {
        self.open_bytes = 0;
        std::mem::take(&mut self.open).into_values().collect()
    }

    pub fn open(&mut self) -> impl Iterator<Item = (u32, &mut Open)> {
        self.open.iter_mut().map(|(&id, open)| (id, open))
    }
}
