//! The record of one TCP connection.
//!
//! The receive lock covers what comes in, the send lock what goes out; whoever needs both takes them in
//! that order. The owner changes from [`Owner::Xdp`] to anything but `Releasing` only under both.

use bytemuck::{Pod, Zeroable};

use crate::cell::{Bytes, Lock, Word32, Word64};
use crate::load::Load;
use crate::tcp::Tcb;

pub const MAX_CONNS: u32 = 4096;
pub const RING_LEN: u32 = 1 << 16;
/// XDP puts together messages up to this length. Longer ones stream through to userspace.
pub const MAX_MESSAGE: u32 = 4096;
/// The longest frame that XDP takes or sends.
pub const MAX_FRAME: u32 = 9216;
/// Room in the inbox that is not offered to the peer. A partial message may have to move there, and a
/// sender on another CPU may see the inbox a segment late.
const INBOX_RESERVE: u32 = MAX_MESSAGE + MAX_FRAME;

/// Names a connection, and is not reused as its index is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(pub u32);

impl Handle {
    #[inline(always)]
    pub fn index(self) -> u32 {
        self.0 % MAX_CONNS
    }

    /// The handle of the next connection with the same index.
    pub fn successor(self) -> Self {
        Self(self.0.wrapping_add(MAX_CONNS))
    }
}

/// Who is the connection's TCP endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Owner {
    Kernel,
    /// The kernel, while XDP notes what passes so that it can take over without missing a byte.
    Shadowed,
    Xdp,
    /// Nobody: frames are held until the kernel has a socket again.
    Releasing,
}

/// What XDP made of the last frame while shadowing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Sighting {
    None,
    Good,
    BadChecksum,
    Oversize,
}

/// Addresses and ports as they stand in a frame from the peer. IPv4 addresses are padded with zeroes.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Flow {
    pub remote: [u32; 4],
    pub local: [u32; 4],
    pub remote_port: u16,
    pub local_port: u16,
    pub is_v6: u32,
}

/// How the last good frame came, which is how ours go back.
#[derive(Zeroable)]
#[repr(C)]
pub struct Path {
    pub ifindex: Word32,
    /// The length of the Ethernet header with its VLAN tags.
    pub link_len: Word32,
    pub is_v6: Word32,
    /// The frame's start, up to its TCP ports.
    pub headers: [Word64; 9],
}

/// The stream from the peer.
#[derive(Zeroable)]
#[repr(C)]
pub struct Inbound {
    /// How much of a message is in `carry`.
    pub carried: Word32,
    /// How many of the next bytes go to userspace unread: the rest of a message that it has the start
    /// of, or `UNFRAMED`.
    pub owed: Word32,
    /// XDP fills the inbox at `tail`, and userspace empties it at `head`.
    pub tail: Word32,
    pub head: Word32,
    /// Nonzero if userspace was told to look and has not yet.
    pub bell: Word32,
    /// Running counts, by which userspace tells whether a socket would be cheaper: segments with data,
    /// and the requests and answers that XDP dealt with.
    pub segments: Word32,
    pub requests: Word32,
    pub answers: Word32,
    /// Messages that went to userspace, but for those that were only too long or came at a bad moment.
    pub deferred: Word32,
}

/// The stream no longer divides into messages.
pub const UNFRAMED: u32 = u32::MAX;

/// While shadowing, the inbox holds the bytes from `from` to `to` at their sequence numbers.
#[derive(Zeroable)]
#[repr(C)]
pub struct Shadow {
    pub sighting: Word32,
    pub from: Word32,
    pub to: Word32,
    /// Of the last segment.
    pub ack: Word32,
    pub window: Word32,
}

/// A name as XDP compares it and as it writes it.
#[derive(Zeroable)]
#[repr(C)]
pub struct Name {
    pub digest: [Word64; 2],
    pub len: Word32,
    /// The name, padded with zeroes as an AVP's data.
    pub text: Bytes<256>,
}

impl Name {
    #[inline(always)]
    pub fn is(&self, digest: [u64; 2]) -> bool {
        self.digest[0].get() == digest[0] && self.digest[1].get() == digest[1]
    }
}

/// The Diameter peer at the other end.
#[derive(Zeroable)]
#[repr(C)]
pub struct Peer {
    /// A bit for each rule that applies to its requests.
    pub rules: Word64,
    pub flags: Word32,
    /// For metrics: its own label, and that of the first pool that it is in.
    pub label: Word32,
    pub pool: Word32,
    pub host: Name,
    pub realm: Name,
}

impl Peer {
    /// XDP may route its requests.
    pub const ASKS: u32 = 1;
    /// XDP may send it requests.
    pub const SERVES: u32 = 2;
    /// Requests to it offer overload control.
    pub const REPORTS_OVERLOAD: u32 = 4;

    #[inline(always)]
    pub fn has(&self, flag: u32) -> bool {
        self.flags.get() & flag != 0
    }
}

#[derive(Zeroable)]
#[repr(C, align(64))]
pub struct Conn {
    pub owner: Word32,
    pub handle: Word32,
    pub receive_lock: Lock,
    pub send_lock: Lock,
    /// Why the owner is `Releasing`.
    pub release: Word32,
    /// The sequence number at the start of `ring`. It moves up whenever the ring is empty, so that a
    /// connection keeps using the same few cache lines.
    pub ring_base: Word32,
    /// Nonzero while userspace has more to write. XDP then adds nothing, since the ring may end in the
    /// middle of a message.
    pub writing: Word32,
    /// The end of the last segment that went through TC, and so through the interface's queue. Until it is
    /// acknowledged, a frame straight from XDP could overtake it.
    pub queued_until: Word32,
    pub tcb: Tcb,
    pub inbound: Inbound,
    pub path: Path,
    pub load: Load,
    pub peer: Peer,
    pub shadow: Shadow,
    /// Bytes for userspace.
    pub inbox: Bytes<{ RING_LEN as usize }>,
    /// Bytes for the peer, until it acknowledges them.
    pub ring: Bytes<{ RING_LEN as usize }>,
    /// The start of a message whose rest has not come.
    pub carry: Bytes<{ MAX_MESSAGE as usize }>,
    /// The verifier adds the largest offset to the largest length, though they never meet.
    slack: Bytes<{ 1 << 12 }>,
}

impl Conn {
    #[inline(always)]
    pub fn is(&self, owner: Owner) -> bool {
        self.owner.get() == owner as u32
    }

    #[inline(always)]
    pub fn inbox_room(&self) -> u32 {
        RING_LEN.saturating_sub(self.inbound.tail.get().wrapping_sub(self.inbound.head.get()))
    }

    /// The window to offer. It closes when userspace stops reading, as a socket's does.
    #[inline(always)]
    pub fn receive_window(&self) -> u32 {
        self.inbox_room().saturating_sub(INBOX_RESERVE)
    }

    #[inline(always)]
    pub fn ring_room(&self) -> u32 {
        RING_LEN.saturating_sub(self.tcb.snd_end.get().wrapping_sub(self.tcb.snd_una.get()))
    }

    /// Where in the ring the byte with sequence number `seq` is.
    #[inline(always)]
    pub fn ring_offset(&self, seq: u32) -> u32 {
        seq.wrapping_sub(self.ring_base.get()) % RING_LEN
    }

    /// Where in the ring the next byte goes. Needs the send lock.
    #[inline(always)]
    pub fn ring_end(&self) -> u32 {
        let end = self.tcb.snd_end.get();
        if self.tcb.snd_una.get() == end {
            self.ring_base.set(end);
        }
        self.ring_offset(end)
    }
}
