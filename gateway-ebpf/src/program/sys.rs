//! The kernel's helpers, and the two things that its verifier needs to be told.

#![allow(unsafe_code)]

use core::arch::asm;
use core::mem::MaybeUninit;

use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, BPF_RB_NO_WAKEUP, xdp_md};
use aya_ebpf::helpers::generated as helper;
use aya_ebpf::maps::RingBuf;
use aya_ebpf::programs::{TcContext, XdpContext};
use gateway_ebpf::lane::{Event, FRAME_AT, Kick};

use crate::buffer::{Buffer, Lane};
use crate::maps::{EVENTS, TRACES};

/// Defines a function that the verifier checks once, by itself, and not again on every path to a call.
/// Without these the program would be far past the verifier's limit.
///
/// It takes references, then `;`, then integers: five in all. The verifier assumes that the references
/// may be null, so they are checked, and the function then returns zero.
macro_rules! global {
    ($(#[$doc:meta])* $vis:vis fn $name:ident(
        $(@$context:ident: $kernel:ty,)? $($reference:ident: &$pointee:ty),* $(; $($scalar:ident: $int:ty),*)?
    ) -> $result:ty $body:block) => {
        $(#[$doc])*
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        #[inline(never)]
        $vis extern "C" fn $name(
            $($context: $kernel,)? $($reference: &$pointee,)* $($($scalar: $int),*)?
        ) -> $result {
            $(let Some($reference) = $crate::sys::non_null($reference) else { return Default::default() };)*
            $body
        }
    };
}
pub(crate) use global;

/// A null check that the compiler cannot remove.
#[inline(always)]
pub fn non_null<T>(reference: &T) -> Option<&T> {
    let mut pointer = core::ptr::from_ref(reference);
    // SAFETY: the instruction changes nothing, so this is the same reference.
    unsafe {
        asm!("{0} = {0}", inout(reg) pointer, options(nostack, preserves_flags));
        pointer.as_ref()
    }
}

/// `value % N`, for a power of two, in a way that the compiler cannot remove when it knows that the
/// value is small: the verifier may not know.
#[inline(always)]
pub fn below<const N: u32>(value: u32) -> usize {
    let mut value = value as usize;
    // SAFETY: arithmetic on a register.
    unsafe { asm!("{0} &= {1}", inout(reg) value, const N - 1, options(nostack, nomem, pure)) };
    value
}

/// A length from 1 to `N`, unchanged. Linux 6.1 does not learn from a comparison that it is not zero.
#[inline(always)]
fn up_to<const N: u32>(len: u32) -> u32 {
    below::<N>(len.wrapping_sub(1)) as u32 + 1
}

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes nothing and cannot fail.
    unsafe { helper::bpf_ktime_get_ns() }
}

/// The longest copy, frame or event.
const LONGEST: u32 = 1 << 14;

/// Copies `len` bytes, at most `N`, between maps. BPF has no `memcpy`.
///
/// # Safety
/// Both ranges lie inside their map values and do not overlap. The verifier checks only `to`.
#[inline(always)]
pub unsafe fn copy<const N: u32>(to: *mut u8, from: *const u8, len: u32) {
    if len != 0 {
        // SAFETY: the caller's promise.
        unsafe { helper::bpf_probe_read_kernel(to.cast(), up_to::<N>(len), from.cast()) };
    }
}

global! {
    /// The Internet checksum of `len` bytes of the buffer, continuing `sum`, not yet inverted. It
    /// overwrites the four bytes that follow them.
    pub fn checksum(lane: &Lane; at: u32, len: u32, sum: u32) -> u32 {
        // Before Linux 6.13 the helper takes at most this much, in whole words.
        const CHUNK: u32 = 512;
        let buffer = Buffer(lane);
        buffer.set_u32(at.wrapping_add(len), 0);
        let (len, mut sum) = (len.wrapping_add(3) & !3, sum);
        for done in (0..LONGEST / CHUNK).map(|index| index * CHUNK).take_while(|&done| done < len) {
            let (from, len) = (buffer.at(at.wrapping_add(done)), up_to::<CHUNK>((len - done).min(CHUNK)));
            // SAFETY: the verifier checks the range.
            sum = unsafe { helper::bpf_csum_diff(core::ptr::null_mut(), 0, from.cast(), len, sum) } as u32;
        }
        fold(sum.into())
    }
}

/// Adds up a sum's 16-bit words, in ones' complement.
#[inline(always)]
pub fn fold(sum: u64) -> u32 {
    let fold = |sum: u64| (sum & 0xffff) + (sum >> 16);
    fold(fold(fold(sum))) as u32
}

/// Tells userspace. Returns false if the ring buffer is full.
#[inline(always)]
pub fn signal(kind: u32, subject: u32) -> bool {
    EVENTS.output::<Event>(Event { kind, subject }, 0).is_ok()
}

/// Hands userspace `len` bytes of the buffer, which start with an [`Event`].
#[inline(always)]
pub fn signal_with(lane: &Lane, at: u32, len: u32) {
    // If the ring buffer is full, TCP sends the frame again.
    output(&EVENTS, lane, at, len, 0);
}

/// Hands a trace `len` bytes of the buffer. It polls, so nobody is woken. Returns false if there is no room.
#[inline(always)]
pub fn trace(lane: &Lane, at: u32, len: u32) -> bool {
    output(&TRACES, lane, at, len, BPF_RB_NO_WAKEUP.into())
}

#[inline(always)]
fn output(ring: &RingBuf, lane: &Lane, at: u32, len: u32, flags: u64) -> bool {
    // SAFETY: the verifier checks the range.
    let bytes = unsafe { core::slice::from_raw_parts(Buffer(lane).at(at), up_to::<LONGEST>(len) as usize) };
    ring.output::<[u8]>(bytes, flags).is_ok()
}

/// The frame that XDP is working on.
#[derive(Clone, Copy)]
pub struct Frame(*mut xdp_md);

// SAFETY, throughout: the context is the running program's, and the verifier checks every range.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Frame {
    #[inline(always)]
    pub fn with<T>(context: &XdpContext, work: impl FnOnce(Self) -> T) -> T {
        work(Self(context.ctx))
    }

    #[inline(always)]
    pub fn len(self) -> u32 {
        unsafe { helper::bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        unsafe { (&raw const (*self.0).ingress_ifindex).read_volatile() }
    }

    /// Copies the frame's first `len` bytes to the buffer.
    #[inline(always)]
    pub fn load(self, lane: &Lane, at: u32, len: u32) -> bool {
        unsafe {
            helper::bpf_xdp_load_bytes(self.0, 0, Buffer(lane).at(at).cast(), up_to::<LONGEST>(len)) == 0
        }
    }

    /// Overwrites the frame's start with the first `len` bytes at `FRAME_AT`.
    #[inline(always)]
    pub fn store(self, lane: &Lane, len: u32) -> bool {
        let from = Buffer(lane).at(FRAME_AT);
        unsafe { helper::bpf_xdp_store_bytes(self.0, 0, from.cast(), up_to::<LONGEST>(len)) == 0 }
    }

    #[inline(always)]
    pub fn store_kick(self, kick: &Kick) -> bool {
        let from = core::ptr::from_ref(kick).cast_mut().cast();
        unsafe { helper::bpf_xdp_store_bytes(self.0, 0, from, size_of::<Kick>() as u32) == 0 }
    }

    /// On veth a frame often has no room at its end, and then grows at its start.
    #[inline(always)]
    pub fn resize(self, len: u32, may_move_end: bool) -> bool {
        let growth = len.wrapping_sub(self.len()) as i32;
        unsafe {
            may_move_end && helper::bpf_xdp_adjust_tail(self.0, growth) == 0
                || helper::bpf_xdp_adjust_head(self.0, growth.wrapping_neg()) == 0
        }
    }

    /// The verdict that sends the frame out of an interface.
    #[inline(always)]
    pub fn redirect(self, ifindex: u32) -> u32 {
        unsafe { helper::bpf_redirect(ifindex, 0) as u32 }
    }
}

/// Swaps the addresses and ports of a UDP datagram, which leaves its checksums right.
#[inline(always)]
pub fn reflect(context: &XdpContext) -> Option<u32> {
    const WORDS: usize = 19;
    (context.data() + WORDS * 2 <= context.data_end()).then_some(())?;
    // SAFETY: the frame has that many bytes, and frames start at an even address.
    let words = unsafe { &mut *(context.data() as *mut [u16; WORDS]) };
    (u16::from_be(words[6]) == 0x0800 && u16::from_be(words[11]) as u8 == 17).then_some(())?;
    for (a, b) in [(0, 3), (1, 4), (2, 5), (13, 15), (14, 16), (17, 18)] {
        words.swap(a, b);
    }
    Some(aya_ebpf::bindings::xdp_action::XDP_TX)
}

/// The packet that a TC program is working on.
#[derive(Clone, Copy)]
pub struct Packet(pub *mut __sk_buff);

// SAFETY, throughout: the context is the running program's, and the verifier checks every range.
#[allow(clippy::undocumented_unsafe_blocks)]
impl Packet {
    #[inline(always)]
    pub fn with<T>(context: &TcContext, work: impl FnOnce(Self) -> T) -> T {
        work(Self(context.skb.skb))
    }

    #[inline(always)]
    pub fn ethertype(self) -> u16 {
        u16::from_be(unsafe { (&raw const (*self.0).protocol).read_volatile() } as u16)
    }

    #[inline(always)]
    pub fn kick(self) -> Option<Kick> {
        let mut kick = MaybeUninit::<Kick>::uninit();
        let len = size_of::<Kick>() as u32;
        unsafe {
            (helper::bpf_skb_load_bytes(self.0.cast(), 0, kick.as_mut_ptr().cast(), len) == 0)
                .then(|| kick.assume_init())
        }
    }

    /// Sends the `len` bytes at `FRAME_AT` out of an interface.
    #[inline(always)]
    pub fn send(self, lane: &Lane, len: u32, ifindex: u32) -> bool {
        self.emit(lane, len, ifindex, 0)
    }

    /// Makes the `len` bytes at `FRAME_AT` arrive on an interface.
    #[inline(always)]
    pub fn replay(self, lane: &Lane, len: u32, ifindex: u32) {
        self.emit(lane, len, ifindex, BPF_F_INGRESS.into());
    }

    #[inline(always)]
    fn emit(self, lane: &Lane, len: u32, ifindex: u32, flags: u64) -> bool {
        let from = Buffer(lane).at(FRAME_AT);
        unsafe {
            helper::bpf_skb_change_tail(self.0, len, 0) == 0
                && helper::bpf_skb_store_bytes(self.0, 0, from.cast(), up_to::<LONGEST>(len), 0) == 0
                && helper::bpf_clone_redirect(self.0, ifindex, flags) == 0
        }
    }
}
