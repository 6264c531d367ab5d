//! What each CPU, and each thread that sends, has to itself; and how the program and the process signal
//! each other.

use bytemuck::{Pod, Zeroable};

use crate::cell::{Bytes, Word32, Word64};
use crate::conn::MAX_CONNS;
use crate::reason::Deferral;

/// Settings that change at once, without a new plan.
#[derive(Zeroable)]
#[repr(C)]
pub struct Control {
    /// The plan that userspace routes by. XDP stands aside while it has another.
    pub generation: Word64,
    /// Marks our own kicks.
    pub cookie: Word64,
    /// Nonzero if a TC program on the interfaces takes kicks. Else they go through userspace.
    pub has_tc: Word32,
    /// Nonzero if XDP is generic on some interface. There the kernel misplaces a packet's tail pointer
    /// when the frame's end moves, and a socket behind a veth then joins segments with garbage between.
    pub is_generic: Word32,
    /// Nonzero while userspace is not watching for ACKs that are due.
    pub dozing: Word32,
    /// How many traces are running.
    pub tracers: Word32,
}

/// The connections that have something to send.
#[derive(Zeroable)]
#[repr(C)]
pub struct Dirty {
    /// When the last kick was sent, or zero once it has arrived.
    pub kicked_at: Word64,
    /// A bit for each of `words` that may be nonzero.
    pub summary: Word64,
    pub words: [Word64; MAX_CONNS as usize / 64],
}

impl Dirty {
    #[inline(always)]
    pub fn mark(&self, index: u32) {
        let word = index as usize / 64 % 64;
        if self.words[word].fetch_or(1 << (index % 64)) == 0 {
            self.summary.fetch_or(1 << word);
        }
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Counters {
    pub redirected: Word64,
    pub unknown: Word64,
    pub relayed: Word64,
    pub answers: Word64,
    pub ignored: Word64,
    pub kicks: Word64,
    /// Exchanges that a trace had no room for.
    pub untraced: Word64,
    pub deferred: [Word64; 16],
}

const _: () = assert!(Deferral::ALL.len() <= 16);

pub const BUFFER_LEN: u32 = 1 << 15;
/// Where in the buffer a frame to send or to replay is put.
pub const FRAME_AT: u32 = 22 << 10;

/// `Scratch` is the program's own variables. They fit in what the alignment leaves over.
#[derive(Zeroable)]
#[repr(C, align(4096))]
pub struct Lane<Scratch = ()> {
    pub dirty: Dirty,
    pub counters: Counters,
    pub buffer: Bytes<{ BUFFER_LEN as usize }>,
    /// The verifier adds the largest offset to the largest length, though they never meet.
    slack: Bytes<{ 1 << 14 }>,
    pub scratch: Scratch,
}

/// XDP can send one frame for each that it receives. For more, it turns that frame into a kick, and
/// passes it up to a TC program, which can send many. Userspace sends by running that program too.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Kick {
    pub addresses: [u8; 12],
    /// `Kick::ETHERTYPE`, in network order.
    pub ethertype: u16,
    /// The lane whose dirty connections are to be served.
    pub lane: u16,
    pub cookie: u64,
    /// From userspace only: the lane to work in, and a frame there to give to the kernel's own stack.
    pub own_lane: u32,
    pub replay_len: u32,
    pub replay_ifindex: u32,
    pub spare: [u32; 3],
}

impl Kick {
    /// IEEE 802's first type for local experiments.
    pub const ETHERTYPE: u16 = 0x88b5;
}

/// An exchange, for a trace. Its request and its answer follow.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Traced {
    pub asked_at: u64,
    pub answered_at: u64,
    /// Handles of the two connections.
    pub asker: u32,
    pub server: u32,
    pub pool: u32,
    pub request_len: u32,
}

impl Traced {
    /// For the gateway's own answer.
    pub const NO_SERVER: u32 = u32::MAX;
}

/// A message from the program to the process.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Event {
    pub kind: u32,
    pub subject: u32,
}

impl Event {
    /// The connection with this handle has bytes to read, room to write, or must be released.
    pub const BELL: u32 = 0;
    /// A frame for the connection with this handle came while nobody owned it. The frame follows.
    pub const HELD: u32 = 1;
    /// This lane has dirty connections.
    pub const KICK: u32 = 2;
    /// An ACK will soon be due.
    pub const WAKE: u32 = 3;
}
