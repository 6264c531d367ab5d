//! TCP's receiving side, for each of a connection's owners.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_log_ebpf::debug;
use gateway_ebpf::conn::{Conn, Handle, MAX_FRAME, Owner, Sighting};
use gateway_ebpf::lane::Event;
use gateway_ebpf::reason::Release;
use gateway_ebpf::tcp::{self, Verdict};

use crate::buffer::{Buffer, Lane, RECEIVED_AT};
use crate::sys::{self, Frame, global};
use crate::{frame, maps, stream, transmit};

/// The verdict on a frame, or `None` if it is not ours.
#[inline(always)]
pub fn frame(frame: Frame, lane: &Lane) -> Option<u32> {
    let (scratch, len) = (&lane.scratch, frame.len());
    scratch.segment.frame_len.set(len);
    frame.load(lane, RECEIVED_AT, len.min(frame::PEEK)).then_some(())?;
    let conn = maps::conn(frame::find_conn(lane).checked_sub(1)?)?;
    if conn.is(Owner::Kernel) {
        return None;
    }
    scratch.segment.ifindex.set(frame.ifindex());
    scratch.now.set(sys::now());
    scratch.first_sender.set(0);
    scratch.has_more_senders.set(0);
    let sighting = frame::parse(frame, lane);

    if transmit::acquire(&conn.receive_lock) == 0 {
        // Userspace is in the middle of a handover, and will know what to do with the frame afterwards.
        hold(lane, conn);
        return Some(XDP_DROP);
    }
    let owner = conn.owner.get();
    if owner == Owner::Xdp as u32 {
        receive_segment(lane, conn, sighting);
    } else if owner == Owner::Releasing as u32 {
        hold(lane, conn);
    } else if owner == Owner::Shadowed as u32 {
        shadow(lane, conn, sighting);
    }
    conn.receive_lock.release();

    if owner == Owner::Kernel as u32 || owner == Owner::Shadowed as u32 {
        return Some(XDP_PASS);
    }
    let verdict = transmit::reply(frame, lane);
    wake_timekeeper(conn);
    Some(verdict)
}

/// Calls follow each other here and do not nest, since the kernel allows only eight frames of them.
#[inline(always)]
fn receive_segment(lane: &Lane, conn: &Conn, sighting: u32) {
    let payload = accept(lane, conn, sighting);
    if payload != 0 {
        stream::consume(lane, conn, payload);
    }
    if wants_to_send(conn) != 0 {
        transmit::schedule(lane, conn);
    }
}

global! {
    /// Does TCP's part. Returns the bytes that are new and in order as a packed span, or zero.
    fn accept(lane: &Lane, conn: &Conn; sighting: u32) -> u32 {
        let (tcb, parsed) = (&conn.tcb, &lane.scratch.segment);
        let segment = parsed.segment();
        // A SYN needs no sequence number to draw an ACK, so a bad one must not draw a release.
        let is_noise = sighting != Sighting::Good as u32 && segment.flags & (tcp::SYN | tcp::RST) != 0;
        let skip = match if is_noise { Verdict::Ignore } else { tcb.judge(&segment) } {
            Verdict::Ignore => {
                lane.counters.ignored.advance(1);
                return 0;
            }
            _ if sighting == Sighting::BadChecksum as u32 => return release(lane, conn, Release::Checksum as u32),
            _ if sighting != Sighting::Good as u32 => return release(lane, conn, Release::Unusual as u32),
            Verdict::Release(reason) => return release(lane, conn, reason as u32),
            Verdict::Acknowledge => {
                tcb.ack_now.set(1);
                return 0;
            }
            Verdict::Accept { skip } => skip,
        };
        let payload = parsed.payload().skip(skip);
        // At worst all of it goes to userspace, with the start of its first message.
        if payload.len.wrapping_add(conn.inbound.carried.get()) > conn.inbox_room() {
            return release(lane, conn, Release::Overrun as u32);
        }
        frame::learn_path(lane, &conn.path);
        if take_ack(lane, conn) != 0 && conn.writing.get() != 0 {
            ring_bell(conn);
        }
        if payload.len == 0 {
            return 0;
        }
        tcb.take_data(payload.len);
        payload.pack()
    }
}

global! {
    fn take_ack(lane: &Lane, conn: &Conn) -> u32 {
        conn.tcb.take_ack(&lane.scratch.segment.segment()).into()
    }
}

global! {
    fn wants_to_send(conn: &Conn) -> u32 {
        conn.tcb.wants_to_send().into()
    }
}

global! {
    /// Gives the connection up, starting with the frame at hand. Returns zero.
    fn release(lane: &Lane, conn: &Conn; reason: u32) -> u32 {
        conn.release.set(reason);
        conn.owner.replace_if(Owner::Xdp as u32, Owner::Releasing as u32);
        hold(lane, conn);
        ring_bell(conn);
        debug!((), "connection {} gives up at sequence number {}",
            Handle(conn.handle.get()).index(), conn.tcb.rcv_nxt.get());
        0
    }
}

global! {
    /// Hands the frame to userspace, which replays it once the connection has an owner.
    fn hold(lane: &Lane, conn: &Conn) -> u32 {
        const EVENT_LEN: u32 = size_of::<Event>() as u32;
        let len = lane.scratch.segment.frame_len.get();
        if len <= MAX_FRAME {
            Buffer(lane).set_u32(RECEIVED_AT - EVENT_LEN, Event::HELD);
            Buffer(lane).set_u32(RECEIVED_AT - EVENT_LEN + 4, conn.handle.get());
            sys::signal_with(lane, RECEIVED_AT - EVENT_LEN, len + EVENT_LEN);
        }
        0
    }
}

global! {
    /// Keeps a copy of what the kernel is about to get. When userspace takes the socket's state, frames
    /// between here and the socket would else be lost.
    fn shadow(lane: &Lane, conn: &Conn; sighting: u32) -> u32 {
        let (shadow, parsed) = (&conn.shadow, &lane.scratch.segment);
        let segment = parsed.segment();
        // A blind sender must not be able to keep the connection from being adopted.
        const NEAR: u32 = 1 << 20;
        let is_near = segment.seq.wrapping_sub(shadow.to.get()).wrapping_add(NEAR) <= 2 * NEAR;
        if !is_near || segment.flags & (tcp::SYN | tcp::RST | tcp::ACK) != tcp::ACK {
            return 0;
        }
        let follows = shadow.sighting.get() == Sighting::Good as u32 && shadow.to.get() == segment.seq;
        shadow.sighting.set(sighting);
        if sighting != Sighting::Good as u32 {
            return 0;
        }
        if !follows {
            shadow.from.set(segment.seq);
        }
        shadow.to.set(segment.seq.wrapping_add(segment.len));
        shadow.ack.set(segment.ack);
        shadow.window.set(segment.window);
        conn.tcb.ts_recent.set(segment.timestamp);
        frame::learn_path(lane, &conn.path);
        Buffer(lane).to_ring::<{ 1 << 14 }>(parsed.payload(), &conn.inbox, segment.seq);
        0
    }
}

global! {
    /// Has userspace look at the connection. If the ring buffer is full, its next round of the
    /// connections finds the flag.
    pub fn ring_bell(conn: &Conn) -> u32 {
        if conn.inbound.bell.swap(1) == 0 {
            sys::signal(Event::BELL, conn.handle.get());
        }
        0
    }
}

global! {
    /// XDP has no timer that can send. Delayed ACKs are userspace's job, and it must be awake for them.
    fn wake_timekeeper(conn: &Conn) -> u32 {
        let Some(control) = maps::control() else { return 0 };
        let is_needed = conn.tcb.unacknowledged() != 0 || conn.tcb.hole.get() != 0;
        if is_needed && control.dozing.get() != 0 && control.dozing.swap(0) != 0 {
            sys::signal(Event::WAKE, 0);
        }
        0
    }
}
