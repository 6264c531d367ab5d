//! Counting and tracing the messages that XDP has dealt with, as userspace's `route::observe` does.

use core::mem::offset_of;

use gateway_ebpf::conn::{Conn, MAX_MESSAGE};
use gateway_ebpf::lane::{FRAME_AT, Traced};
use gateway_ebpf::pending::{MAX_REQUEST, Pending, Request};
use gateway_ebpf::tally::{self, Key, Kind};
use gateway_ebpf::text::Span;

use crate::avps::Header;
use crate::buffer::{Buffer, Lane};
use crate::maps;
use crate::sys::{self, global};

/// A [`Traced`] is put together where frames are built, which is free until all messages are dealt with.
const REQUEST_AT: u32 = FRAME_AT + size_of::<Traced>() as u32;
const _: () = assert!(REQUEST_AT + 2 * MAX_MESSAGE <= gateway_ebpf::lane::BUFFER_LEN);

global! {
    /// Counts the message at hand for `peer` and the lane's pool. `result` is of an answer.
    fn count_message(lane: &Lane; kind: u32, peer: u32, result: u32) -> u32 {
        let kind = if kind == Kind::Request as u32 { Kind::Request } else { Kind::Answer };
        let topic = tally::topic(Header::of(lane).application(), Header::of(lane).command());
        add_to_tally(lane, Key::new(kind, peer, lane.scratch.pool.get(), topic, result).0, 0)
    }
}

global! {
    fn add_to_tally(_lane: &Lane; key: u64, amount: u64) -> u32 {
        maps::this_cpus_tally().inspect(|tally| tally.add(Key(key), amount));
        0
    }
}

#[inline(always)]
pub fn request(lane: &Lane, asker: &Conn) {
    count_message(lane, Kind::Request as u32, asker.peer.label.get(), 0);
}

#[inline(always)]
fn is_tracing() -> bool {
    maps::control().is_some_and(|control| control.tracers.get() != 0)
}

/// The gateway's own `answer` to the request at hand.
#[inline(always)]
pub fn own_answer(lane: &Lane, asker: &Conn, gateway: u32, result: u32, answer: Span) {
    count_message(lane, Kind::Answer as u32, gateway, result);
    if is_tracing() {
        let request = Header::of(lane).message;
        lane.scratch.asked_at.set(lane.scratch.now.get());
        Buffer(lane).copy(request, REQUEST_AT);
        trace(lane, asker, Traced::NO_SERVER, request.len, answer.pack());
    }
}

global! {
    /// Notes what [`relayed_answer`] needs of a slot, which may be used again by then. Returns the length of
    /// the request if it is to be traced, else zero.
    pub fn recall(lane: &Lane, pending: &Pending, request: &Request) -> u32 {
        lane.scratch.pool.set(pending.pool.get());
        lane.scratch.asked_at.set(pending.sent_at.get());
        let len = if is_tracing() { pending.len.get().min(MAX_REQUEST as u32) } else { 0 };
        Buffer(lane).take_from_request(Span { at: REQUEST_AT, len }, request);
        len
    }
}

global! {
    /// `recalled` is from [`recall`].
    pub fn relayed_answer(lane: &Lane, asker: &Conn, server: &Conn; recalled: u32, answer: u32) -> u32 {
        let (scratch, peer) = (&lane.scratch, server.peer.label.get());
        count_message(lane, Kind::Answer as u32, peer, scratch.result.get());
        let waited = scratch.now.get().saturating_sub(scratch.asked_at.get());
        add_to_tally(lane, Key::new(Kind::Latency, peer, scratch.pool.get(), 0, tally::bucket(waited)).0, waited);
        if recalled != 0 {
            trace(lane, asker, server.handle.get(), recalled, answer);
        }
        0
    }
}

global! {
    /// Hands userspace the request that is at `REQUEST_AT`, with its answer.
    fn trace(lane: &Lane, asker: &Conn; server: u32, request_len: u32, answer: u32) -> u32 {
        let (buffer, scratch, answer) = (Buffer(lane), &lane.scratch, Span::unpack(answer));
        let field = |offset: usize| FRAME_AT + offset as u32;
        buffer.set_u64(field(offset_of!(Traced, asked_at)), scratch.asked_at.get());
        buffer.set_u64(field(offset_of!(Traced, answered_at)), scratch.now.get());
        buffer.set_u32(field(offset_of!(Traced, asker)), asker.handle.get());
        buffer.set_u32(field(offset_of!(Traced, server)), server);
        buffer.set_u32(field(offset_of!(Traced, pool)), scratch.pool.get());
        buffer.set_u32(field(offset_of!(Traced, request_len)), request_len);
        let answer_at = REQUEST_AT.wrapping_add(request_len);
        buffer.copy(answer, answer_at);
        if !sys::trace(lane, FRAME_AT, answer_at.wrapping_add(answer.len).wrapping_sub(FRAME_AT)) {
            lane.counters.untraced.advance(1);
        }
        0
    }
}
