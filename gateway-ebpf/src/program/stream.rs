//! Cuts a connection's bytes into messages. Each is either dealt with here or put in the inbox, whole.

use gateway_ebpf::conn::{Conn, MAX_FRAME, MAX_MESSAGE, UNFRAMED};
use gateway_ebpf::diameter::{HEADER_LEN, VERSION, flag};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::text::Span;

use crate::buffer::{Buffer, Lane};
use crate::sys::{below, global};
use crate::{answer, receive, request};

/// The outcome of work on a message is an integer, which is all that a global function can return: this,
/// or what [`defer`] gives.
pub const DONE: u32 = 0;

/// Returns early unless the outcome is [`DONE`].
macro_rules! attempt {
    ($outcome:expr) => {
        let outcome = $outcome;
        if outcome != $crate::stream::DONE {
            return outcome;
        }
    };
}
pub(crate) use attempt;

/// The outcome that leaves a message to userspace.
#[inline(always)]
pub const fn defer(reason: Deferral) -> u32 {
    reason as u32 + 1
}

global! {
    pub fn consume(lane: &Lane, conn: &Conn; payload: u32) -> u32 {
        let Span { at, len } = Span::unpack(payload);
        let (scratch, inbound) = (&lane.scratch, &conn.inbound);
        let carried = Span { at: at.wrapping_sub(inbound.carried.get()), len: inbound.carried.get() };
        Buffer(lane).take_from_carry(carried, conn);
        scratch.cursor.set(carried.at);
        scratch.end.set(at.wrapping_add(len));
        inbound.segments.advance(1);
        let tail = inbound.tail.get();
        for _ in 0..=(MAX_FRAME + MAX_MESSAGE) / HEADER_LEN + 2 {
            if next_message(lane, conn) == 0 {
                break;
            }
        }
        let rest = rest(lane);
        Buffer(lane).to_carry(rest, conn);
        inbound.carried.set(rest.len);
        // A peer that uses Nagle's algorithm holds back the end of the message until this is acknowledged.
        if rest.len | inbound.owed.get() != 0 && len < conn.tcb.mss.get() {
            conn.tcb.ack_now.set(1);
        }
        if inbound.tail.get() != tail {
            receive::ring_bell(conn);
        }
        0
    }
}

#[inline(always)]
fn rest(lane: &Lane) -> Span {
    let at = lane.scratch.cursor.get();
    Span { at, len: lane.scratch.end.get().wrapping_sub(at) }
}

global! {
    /// Returns zero once less than a message is left.
    fn next_message(lane: &Lane, conn: &Conn) -> u32 {
        let rest = rest(lane);
        if conn.inbound.owed.get() != 0 {
            return pay_inbox(lane, conn);
        }
        if rest.len < 4 {
            return 0;
        }
        let start = Buffer(lane).be32(rest.at);
        let (version, len) = ((start >> 24) as u8, start & 0xff_ffff);
        let (owed, outcome) = if version != VERSION || len < HEADER_LEN {
            (UNFRAMED, defer(Deferral::Malformed))
        } else if len > MAX_MESSAGE {
            (len, defer(Deferral::Size))
        } else if len > rest.len {
            return 0;
        } else if len % 4 != 0 {
            (len, defer(Deferral::Malformed))
        } else {
            lane.scratch.message.set(rest.take(len).pack());
            let is_request = Buffer(lane).u16(rest.at + 4) as u8 & flag::REQUEST != 0;
            (len, if is_request { request::route(lane, conn) } else { answer::relay_answer(lane, conn) })
        };
        if outcome == DONE {
            lane.scratch.cursor.advance(len);
            return len;
        }
        if let Some(count) = lane.counters.deferred.get(below::<16>(outcome - 1)) {
            count.advance(1);
        }
        if outcome != defer(Deferral::Size) && outcome != defer(Deferral::Reload) {
            conn.inbound.deferred.advance(1);
        }
        conn.inbound.owed.set(owed);
        pay_inbox(lane, conn)
    }
}

global! {
    /// Moves what is owed to userspace, as far as it has come. Returns how much that was.
    fn pay_inbox(lane: &Lane, conn: &Conn) -> u32 {
        let (inbound, rest) = (&conn.inbound, rest(lane));
        let len = rest.len.min(inbound.owed.get());
        if inbound.owed.get() != UNFRAMED {
            inbound.owed.advance(len.wrapping_neg());
        }
        Buffer(lane).to_ring::<{ 1 << 14 }>(rest.take(len), &conn.inbox, inbound.tail.get());
        inbound.tail.fetch_add(len);
        lane.scratch.cursor.advance(len);
        len
    }
}
