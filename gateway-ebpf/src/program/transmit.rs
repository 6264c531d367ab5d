//! TCP's sending side. A message is first put in its connection's ring. Once the frame that caused it
//! has been dealt with, whatever the windows allow is sent.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use bytemuck::Zeroable;
use gateway_ebpf::cell::Lock;
use gateway_ebpf::conn::{Conn, Handle, MAX_FRAME, MAX_MESSAGE, Owner};
use gateway_ebpf::lane::{Event, Kick};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::text::Span;

use crate::buffer::{Buffer, Lane};
use crate::stream::{DONE, defer};
use crate::sys::{self, Frame, Packet, below, global};
use crate::{frame, maps};

/// A kick that has not arrived after this many nanoseconds is taken to be lost.
const KICK_PATIENCE: u64 = 1_000_000;
/// Userspace's round of the connections sends what a flush leaves.
const FRAMES_PER_FLUSH: u32 = 2048;
/// A longer frame may be in several buffers, which not every driver can send.
const ONE_BUFFER: u32 = 3400;

global! {
    /// Tries for some ten microseconds. Only userspace holds a lock for longer, when it is preempted.
    pub fn acquire(lock: &Lock) -> u32 {
        (lock.try_acquire() || (0..64).any(|_| spin(lock) != 0)).into()
    }
}

global! {
    fn spin(lock: &Lock) -> u32 {
        (0..256).any(|_| lock.try_acquire()).into()
    }
}

global! {
    /// Takes the send lock of the connection with this handle, if it can take a message of `len` bytes.
    pub fn open(conn: &Conn; handle: u32, len: u32) -> u32 {
        if len > MAX_MESSAGE {
            return defer(Deferral::Size);
        }
        if acquire(&conn.send_lock) == 0 {
            return defer(Deferral::Busy);
        }
        let outcome = if !conn.is(Owner::Xdp) || conn.handle.get() != handle {
            defer(Deferral::Destination)
        } else if conn.writing.get() != 0 || conn.ring_room() < len {
            defer(Deferral::Busy)
        } else {
            return DONE;
        };
        conn.send_lock.release();
        outcome
    }
}

global! {
    /// Queues a message after [`open`], and gives the lock back.
    pub fn append_and_close(lane: &Lane, conn: &Conn; at: u32, len: u32) -> u32 {
        Buffer(lane).to_ring::<MAX_MESSAGE>(Span { at, len }, &conn.ring, conn.ring_end());
        conn.tcb.snd_end.advance(len);
        conn.send_lock.release();
        schedule(lane, conn);
        DONE
    }
}

global! {
    /// Notes that the connection has something to send.
    pub fn schedule(lane: &Lane, conn: &Conn) -> u32 {
        let (scratch, index) = (&lane.scratch, Handle(conn.handle.get()).index());
        if scratch.first_sender.get() == 0 {
            scratch.first_sender.set(index + 1);
        } else if scratch.first_sender.get() != index + 1 {
            scratch.has_more_senders.set(1);
            lane.dirty.mark(index);
        }
        0
    }
}

/// The verdict on a frame that XDP has taken in. Its memory carries our reply if that is one frame, and
/// a kick if it is more.
#[inline(always)]
pub fn reply(frame: Frame, lane: &Lane) -> u32 {
    let (scratch, dirty) = (&lane.scratch, &lane.dirty);
    let Some(index) = scratch.first_sender.get().checked_sub(1) else { return XDP_DROP };
    // While a kick is on its way, everything waits for it. A busy receive queue thus sends few, full frames.
    let is_kicked = || scratch.now.get().wrapping_sub(dirty.kicked_at.get()) < KICK_PATIENCE;
    if scratch.has_more_senders.get() == 0
        && !is_kicked()
        && let Some(verdict) = maps::conn(index).and_then(|conn| send_in_place(frame, lane, conn))
    {
        return verdict;
    }
    dirty.mark(index);
    let Some(control) = maps::control().filter(|_| !is_kicked()) else { return XDP_DROP };
    dirty.kicked_at.set(scratch.now.get());
    lane.counters.kicks.advance(1);
    let (cookie, lane) = (control.cookie.get(), maps::this_cpu());
    let kick = Kick { ethertype: Kick::ETHERTYPE.to_be(), lane: lane as u16, cookie, ..Kick::zeroed() };
    if control.has_tc.get() != 0 && frame.store_kick(&kick) {
        return XDP_PASS;
    }
    sys::signal(Event::KICK, lane);
    XDP_DROP
}

/// `None` if one frame is not enough, or this one cannot be it.
#[inline(always)]
fn send_in_place(frame: Frame, lane: &Lane, conn: &Conn) -> Option<u32> {
    (lane.scratch.segment.frame_len.get() <= ONE_BUFFER && acquire(&conn.send_lock) != 0).then_some(())?;
    let verdict = match next_payload(conn) {
        NOTHING => Some(XDP_DROP),
        len if len & HAS_MORE != 0 || len != 0 && may_overtake(conn) => None,
        len => {
            let frame_len = frame::headers_len(conn).wrapping_add(len);
            frame
                .resize(frame_len, maps::control().is_some_and(|control| control.is_generic.get() == 0))
                .then(|| {
                    frame::build_segment(lane, conn, len);
                    frame.store(lane, frame_len);
                    // Not XDP_TX: drivers flush redirects before they pass frames up, so this one cannot be
                    // overtaken by those of a later kick.
                    frame.redirect(conn.path.ifindex.get())
                })
        }
    };
    conn.send_lock.release();
    verdict
}

#[inline(always)]
fn may_overtake(conn: &Conn) -> bool {
    conn.queued_until.get().wrapping_sub(conn.tcb.snd_una.get()).wrapping_sub(1) < conn.tcb.in_flight()
}

const NOTHING: u32 = u32::MAX;
const HAS_MORE: u32 = 1 << 16;

global! {
    /// How long the next segment's payload is, with `HAS_MORE` if another can follow; or `NOTHING`.
    /// Needs the send lock.
    fn next_payload(conn: &Conn) -> u32 {
        let sendable = conn.tcb.sendable();
        let most = conn.tcb.mss.get().min(MAX_FRAME.wrapping_sub(frame::headers_len(conn)));
        if !conn.is(Owner::Xdp) || sendable | conn.tcb.ack_now.get() == 0 {
            NOTHING
        } else if sendable > most {
            most | HAS_MORE
        } else {
            sendable
        }
    }
}

/// Serves the dirty connections of `source`, working in `lane`.
#[inline(always)]
pub fn flush(packet: Packet, lane: &Lane, source: &Lane) {
    source.dirty.kicked_at.swap(0);
    lane.scratch.now.set(sys::now());
    let summary = &lane.scratch.flush_summary;
    summary.set(summary.get() | source.dirty.summary.swap(0));
    for _ in 0..FRAMES_PER_FLUSH {
        if flush_one(packet.0, lane, source) == 0 {
            return;
        }
    }
    source.dirty.summary.fetch_or(summary.swap(0));
}

/// The index of the lowest bit that is set.
#[inline(always)]
fn lowest(bits: u64) -> u32 {
    ((bits & bits.wrapping_neg()).wrapping_sub(1)).count_ones()
}

global! {
    /// One step of a flush. Returns zero when there is no more to do.
    fn flush_one(@skb: *mut __sk_buff, lane: &Lane, source: &Lane) -> u32 {
        let scratch = &lane.scratch;
        let bits = scratch.flush_bits.get();
        if bits == 0 {
            let summary = scratch.flush_summary.get();
            let Some(word) = source.dirty.words.get(below::<64>(lowest(summary))).filter(|_| summary != 0) else {
                return 0;
            };
            scratch.flush_summary.set(summary & (summary - 1));
            scratch.flush_word.set(lowest(summary));
            scratch.flush_bits.set(word.swap(0));
            return 1;
        }
        let mut len = NOTHING;
        if let Some(conn) = maps::conn(scratch.flush_word.get().wrapping_mul(64).wrapping_add(lowest(bits)))
            && acquire(&conn.send_lock) != 0
        {
            len = next_payload(conn);
            let frame_len = frame::headers_len(conn).wrapping_add(len & !HAS_MORE);
            if len != NOTHING {
                frame::build_segment(lane, conn, len & !HAS_MORE);
                conn.queued_until.set(conn.tcb.snd_nxt.get());
            }
            conn.send_lock.release();
            if len != NOTHING {
                // A frame that the device drops is lost as it would be on the wire.
                Packet(skb).send(lane, frame_len, conn.path.ifindex.get());
            }
        }
        if len == NOTHING || len & HAS_MORE == 0 {
            scratch.flush_bits.set(bits & (bits - 1));
        }
        1
    }
}
