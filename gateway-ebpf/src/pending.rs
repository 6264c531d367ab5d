//! Requests that XDP has relayed and that are not answered yet.
//!
//! Whoever clears a slot's `id` by compare-and-swap owes the asker its one answer: XDP when the answer
//! passes through it, userspace when the answer comes any other way or does not come.

use bytemuck::Zeroable;

use crate::cell::{Bytes, Word32, Word64};

pub const SLOTS: u32 = 1 << 14;
/// Longer requests are relayed by userspace.
pub const MAX_REQUEST: usize = 1024;

/// Set in every Hop-by-Hop identifier that XDP gives out, and in none of userspace's.
pub const FROM_XDP: u32 = 1 << 31;
pub const FREE: u32 = 0;
/// Being filled in.
pub const RESERVED: u32 = 1;

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Pending {
    /// The Hop-by-Hop identifier that the request went out with, `FREE` or `RESERVED`.
    pub id: Word32,
    /// How often the slot was used, so that a late answer does not match its next request.
    pub uses: Word32,
    /// Handles of the two connections.
    pub asker: Word32,
    pub target: Word32,
    pub hop_by_hop: Word32,
    pub end_to_end: Word32,
    pub command: Word32,
    /// The length of the request in its [`Request`].
    pub len: Word32,
    /// Nonzero if the gateway offered overload control in the asker's place.
    pub offered: Word32,
    /// The label of the pool that it was routed to.
    pub pool: Word32,
    pub sent_at: Word64,
}

/// The request of the slot with the same index, as it was received, for failover.
pub type Request = Bytes<MAX_REQUEST>;

#[inline(always)]
pub fn id_of(slot: u32, uses: u32) -> u32 {
    FROM_XDP | uses.wrapping_mul(SLOTS) | slot
}

#[inline(always)]
pub fn slot_of(id: u32) -> Option<u32> {
    (id & FROM_XDP != 0).then_some(id % SLOTS)
}
