//! A lane's working memory. Messages are read and built here, not in the frame: the verifier follows
//! masked offsets into a map much more easily than offsets into a packet.

#![allow(unsafe_code)]

use core::arch::asm;

use gateway_ebpf::cell::{Bytes, Word32, Word64};
use gateway_ebpf::conn::{Conn, MAX_FRAME, MAX_MESSAGE, Name, RING_LEN};
use gateway_ebpf::hash::{self, Key, Seed};
use gateway_ebpf::lane::{self, BUFFER_LEN, FRAME_AT};
use gateway_ebpf::number::{self, Digits};
use gateway_ebpf::pending::{MAX_REQUEST, Request};
use gateway_ebpf::plan::Avps;
use gateway_ebpf::text::{self, Span, Text};

use crate::sys::{below, copy, global};

/// Where the received frame goes. The start of a split message is put in front of its payload.
pub const RECEIVED_AT: u32 = MAX_MESSAGE;
/// Where a message is built.
pub const OUTPUT_AT: u32 = RECEIVED_AT + MAX_FRAME + 8;

const _: () = assert!(OUTPUT_AT + 2 * MAX_MESSAGE <= FRAME_AT && FRAME_AT + MAX_FRAME + 8 <= BUFFER_LEN);
const _: () = assert!(size_of::<Lane>() == size_of::<lane::Lane>());

pub type Lane = lane::Lane<Scratch>;

/// Variables that outlive a function. The verifier does not track what a map holds, so keeping them here
/// also lets it see different paths as the same.
#[repr(C, align(64))]
pub struct Scratch {
    pub now: Word64,
    pub key: [Word64; 3],
    pub affinity: Word64,
    /// When the request of the answer at hand came.
    pub asked_at: Word64,
    /// The digest of the request's Destination-Realm.
    pub realm: [Word64; 2],
    /// Dirty connections that a flush has taken and not yet served: words of them, and those of one word.
    pub flush_summary: Word64,
    pub flush_bits: Word64,
    pub flush_word: Word32,
    pub segment: crate::frame::Parsed,
    /// What is left of the segment's payload.
    pub cursor: Word32,
    pub end: Word32,
    /// The message at hand, as a packed span, and its next AVP.
    pub message: Word32,
    pub next_avp: Word32,
    pub found: crate::avps::Found,
    /// An identity's user, host and parameters, as packed spans.
    pub parts: [Word32; 3],
    /// The message's labels, as a tally has them.
    pub pool: Word32,
    pub result: Word32,
    /// The end of the message being built.
    pub output: Word32,
    /// One more than the index of the first connection that this frame gave something to send.
    pub first_sender: Word32,
    pub has_more_senders: Word32,
    /// Counts through the table of pending requests.
    pub ticket: Word32,
}

#[derive(Clone, Copy)]
pub struct Buffer<'a>(pub &'a Lane);

/// Loads and stores at any alignment, which the kernel allows and the compiler would split into bytes.
macro_rules! access {
    ($get:ident, $set:ident, $int:ident) => {
        #[inline(always)]
        pub fn $get(self, at: u32) -> $int {
            let value: u64;
            // SAFETY: `at` is masked, and slack follows the buffer.
            unsafe {
                asm!(concat!("{0} = *(", stringify!($int), " *)({1} + 0)"),
                    lateout(reg) value, in(reg) self.at(at), options(nostack, readonly, pure));
            }
            value as $int
        }

        #[inline(always)]
        pub fn $set(self, at: u32, value: $int) {
            // SAFETY: as above.
            unsafe {
                asm!(concat!("*(", stringify!($int), " *)({0} + 0) = {1}"),
                    in(reg) self.at(at), in(reg) u64::from(value), options(nostack));
            }
        }
    };
}

impl Buffer<'_> {
    #[inline(always)]
    pub fn at(self, at: u32) -> *mut u8 {
        self.0.buffer.as_ptr().wrapping_add(below::<BUFFER_LEN>(at))
    }

    access!(u16, set_u16, u16);
    access!(u32, set_u32, u32);
    access!(u64, set_u64, u64);

    #[inline(always)]
    pub fn be16(self, at: u32) -> u32 {
        u16::from_be(self.u16(at)).into()
    }

    #[inline(always)]
    pub fn be32(self, at: u32) -> u32 {
        u32::from_be(self.u32(at))
    }

    #[inline(always)]
    pub fn set_be32(self, at: u32, value: u32) {
        self.set_u32(at, value.to_be());
    }

    /// Copies from `source`, if the range lies inside it.
    #[inline(always)]
    fn fill<T>(self, at: u32, source: &T, from: u32, len: u32) {
        if u64::from(from) + u64::from(len) <= size_of::<T>() as u64 {
            let from = core::ptr::from_ref(source).cast::<u8>().wrapping_add(below::<RING_LEN>(from));
            // SAFETY: the source's range was just checked, and callers copy between separate regions.
            unsafe { copy::<{ 1 << 14 }>(self.at(at), from, len) };
        }
    }

    /// Copies `span`, of at most `MAX` bytes, to `target`, if the range lies inside it.
    #[inline(always)]
    fn drain<const MAX: u32, const N: usize>(self, span: Span, target: &Bytes<N>, at: usize) {
        if at + span.len as usize <= N {
            // SAFETY: the target's range was just checked, and slack follows the buffer.
            unsafe { copy::<MAX>(target.as_ptr().wrapping_add(at), self.at(span.at), span.len) };
        }
    }

    /// Copies `span`, of at most `MAX` bytes, into a ring.
    #[inline(always)]
    pub fn to_ring<const MAX: u32>(self, span: Span, ring: &Bytes<{ RING_LEN as usize }>, position: u32) {
        let offset = below::<RING_LEN>(position);
        let first = span.len.min(RING_LEN.wrapping_sub(offset as u32));
        self.drain::<MAX, _>(span.take(first), ring, offset);
        self.drain::<MAX, _>(span.skip(first), ring, 0);
    }

    #[inline(always)]
    pub fn take_from_ring(self, span: Span, ring: &Bytes<{ RING_LEN as usize }>, offset: u32) {
        let first = span.len.min(RING_LEN.wrapping_sub(offset));
        self.fill(span.at, ring, offset, first);
        self.fill(span.at.wrapping_add(first), ring, 0, span.len - first);
    }

    #[inline(always)]
    pub fn to_carry(self, span: Span, conn: &Conn) {
        self.drain::<MAX_MESSAGE, _>(span, &conn.carry, 0);
    }

    #[inline(always)]
    pub fn take_from_carry(self, span: Span, conn: &Conn) {
        self.fill(span.at, &conn.carry, 0, span.len);
    }

    #[inline(always)]
    pub fn to_request(self, span: Span, request: &Request) {
        self.drain::<{ MAX_REQUEST as u32 }, _>(span, request, 0);
    }

    #[inline(always)]
    pub fn take_from_request(self, span: Span, request: &Request) {
        self.fill(span.at, request, 0, span.len);
    }

    /// Copies `span` to another region.
    #[inline(always)]
    pub fn copy(self, span: Span, to: u32) {
        self.fill(to, &self.0.buffer, span.at, span.len);
    }
}

/// Builds a message at `OUTPUT_AT`.
#[derive(Clone, Copy)]
pub struct Output<'a>(&'a Lane);

impl<'a> Output<'a> {
    #[inline(always)]
    pub fn begin(lane: &'a Lane) -> Self {
        lane.scratch.output.set(OUTPUT_AT);
        Self(lane)
    }

    #[inline(always)]
    fn reserve(self, len: u32) -> u32 {
        let at = self.0.scratch.output.get();
        self.0.scratch.output.set(at.wrapping_add(len));
        at
    }

    #[inline(always)]
    pub fn words<const N: usize>(self, words: [u32; N]) {
        let at = self.reserve(N as u32 * 4);
        for (index, word) in (0..).zip(words) {
            Buffer(self.0).set_be32(at.wrapping_add(index * 4), word);
        }
    }

    /// Appends a part of the message that was received.
    #[inline(always)]
    pub fn span(self, span: Span) {
        append_span(self.0, span.at, span.len);
    }

    #[inline(always)]
    pub fn avps<const N: usize>(self, avps: &Avps<N>) {
        Buffer(self.0).fill(self.reserve(avps.len), &avps.words, 0, avps.len);
    }

    /// Appends a mandatory AVP of the base protocol that holds `name`.
    #[inline(always)]
    pub fn name(self, avp: u64, name: &Name) {
        append_name(self.0, name, avp as u32);
    }

    /// Fills in the length.
    #[inline(always)]
    pub fn finish(self) -> Span {
        let len = self.0.scratch.output.get().wrapping_sub(OUTPUT_AT);
        Buffer(self.0).set_be32(OUTPUT_AT, 1 << 24 | len);
        Span { at: OUTPUT_AT, len }
    }
}

global! {
    fn append_span(lane: &Lane; at: u32, len: u32) -> u32 {
        Buffer(lane).copy(Span { at, len }, Output(lane).reserve(len));
        0
    }
}

global! {
    fn append_name(lane: &Lane, name: &Name; code: u32) -> u32 {
        let len = name.len.get();
        Output(lane).words([code, crate::avps::mandatory(len.wrapping_add(8))]);
        let padded = len.wrapping_add(3) & !3;
        Buffer(lane).fill(Output(lane).reserve(padded), &name.text, 0, padded);
        0
    }
}

impl Text for Buffer<'_> {
    #[inline(always)]
    fn word(self, at: u32) -> u64 {
        self.u64(at)
    }

    #[inline(always)]
    fn find(self, span: Span, a: u8, b: u8) -> u32 {
        text_find(self.0, span.at, span.len, a.into(), b.into())
    }

    #[inline(always)]
    fn says_phone(self, parameters: Span) -> bool {
        text_says_phone(self.0, parameters.at, parameters.len) != 0
    }

    #[inline(always)]
    fn digits(self, span: Span) -> Digits {
        Digits(text_digits(self.0, span.at, span.len))
    }

    #[inline(always)]
    fn key(self, seed: &Seed, tag: u32, exact: Span, caseless: Span) -> Key {
        text_key(self.0, seed, tag, exact.pack(), caseless.pack());
        let [first, second, affinity] = &self.0.scratch.key;
        Key { digest: [first.get(), second.get()], affinity: affinity.get() }
    }
}

global! {
    fn text_find(lane: &Lane; at: u32, len: u32, a: u32, b: u32) -> u32 {
        text::find(Buffer(lane), Span { at, len }, a as u8, b as u8)
    }
}

global! {
    pub fn text_is_plain(lane: &Lane; at: u32, len: u32) -> u32 {
        text::is_plain(Buffer(lane), Span { at, len }).into()
    }
}

global! {
    fn text_says_phone(lane: &Lane; at: u32, len: u32) -> u32 {
        text::says_phone(Buffer(lane), Span { at, len }).into()
    }
}

global! {
    fn text_digits(lane: &Lane; at: u32, len: u32) -> u64 {
        number::digits(Buffer(lane), Span { at, len }).0
    }
}

global! {
    pub fn text_tbcd(lane: &Lane; span: u32) -> u64 {
        number::tbcd(Buffer(lane), Span::unpack(span)).0
    }
}

global! {
    fn text_key(lane: &Lane, seed: &Seed; tag: u32, exact: u32, caseless: u32) -> u32 {
        let key = hash::key(Buffer(lane), seed, tag, Span::unpack(exact), Span::unpack(caseless));
        let [first, second, affinity] = &lane.scratch.key;
        first.set(key.digest[0]);
        second.set(key.digest[1]);
        affinity.set(key.affinity);
        0
    }
}
