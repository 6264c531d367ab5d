//! As much of TCP as a healthy, established connection needs. Anything else is the kernel's job.

use bytemuck::Zeroable;

use crate::cell::Word32;
use crate::reason::Release;

pub const FIN: u32 = 0x01;
pub const SYN: u32 = 0x02;
pub const RST: u32 = 0x04;
pub const PSH: u32 = 0x08;
pub const ACK: u32 = 0x10;
pub const URG: u32 = 0x20;
/// Not on the wire: what the options of a [`Segment`] held.
pub const HAS_TIMESTAMP: u32 = 0x100;
pub const HAS_SACK: u32 = 0x200;

/// How far behind an old duplicate can be, and how far the congestion window grows.
const SPAN: u32 = 1 << 16;
/// A timestamp older than the newest by this many ticks is more than reordering.
const STALE_TICKS: u32 = 1000;

/// Whether `a` comes before `b` in a space that wraps.
#[inline(always)]
pub fn before(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

/// How far `to` is past `from`, or zero.
#[inline(always)]
pub fn distance(from: u32, to: u32) -> u32 {
    (to.wrapping_sub(from) as i32).max(0) as u32
}

#[derive(Clone, Copy, Debug, Default, Zeroable)]
#[repr(C)]
pub struct Segment {
    pub seq: u32,
    pub ack: u32,
    /// As on the wire, not scaled.
    pub window: u32,
    pub flags: u32,
    pub timestamp: u32,
    pub len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Not part of this connection. It changes nothing, or a blind sender could switch the fast path off.
    Ignore,
    /// A duplicate, a keep-alive or a SYN: tell the peer where we are.
    Acknowledge,
    Release(Release),
    /// In order, after `skip` bytes that we have already.
    Accept {
        skip: u32,
    },
}

/// The transmission control block, with the names of RFC 9293 where it has them.
#[derive(Zeroable)]
#[repr(C)]
pub struct Tcb {
    // Written under the connection's receive lock.
    pub rcv_nxt: Word32,
    /// How many segments came since all was acknowledged.
    pub rcv_segments: Word32,
    pub snd_una: Word32,
    /// The right edge of the peer's window.
    pub snd_edge: Word32,
    pub cwnd: Word32,
    pub ts_recent: Word32,
    /// Nonzero while the peer says that it misses what follows `snd_una`.
    pub hole: Word32,
    /// Nonzero if an ACK must not wait. Whoever sends one clears it.
    pub ack_now: Word32,

    // Written under the send lock.
    pub snd_nxt: Word32,
    /// The end of what is queued.
    pub snd_end: Word32,
    /// What we last acknowledged, and the furthest right edge that the peer was ever offered.
    pub rcv_acked: Word32,
    pub rcv_edge: Word32,

    // Fixed while adopted.
    /// The most payload in one segment.
    pub mss: Word32,
    pub snd_scale: Word32,
    pub rcv_scale: Word32,
    pub has_timestamps: Word32,
    /// Our timestamp is the monotonic clock's milliseconds plus this.
    pub ts_offset: Word32,
}

impl Tcb {
    #[inline(always)]
    pub fn judge(&self, segment: &Segment) -> Verdict {
        let rcv_nxt = self.rcv_nxt.get();
        let ahead = segment.seq.wrapping_sub(rcv_nxt);
        let behind = ahead.wrapping_neg();
        let in_window = ahead <= distance(rcv_nxt, self.rcv_edge.get());
        if segment.flags & RST != 0 {
            return if ahead == 0 {
                Verdict::Release(Release::End)
            } else if in_window {
                Verdict::Acknowledge // RFC 5961 3.2
            } else {
                Verdict::Ignore
            };
        }
        if segment.flags & SYN != 0 {
            return Verdict::Acknowledge; // RFC 5961 4.2
        }
        // RFC 5961 5.2
        let oldest_ack = self.snd_una.get().wrapping_sub(SPAN);
        let ack_fits = segment.ack.wrapping_sub(oldest_ack) <= self.snd_nxt.get().wrapping_sub(oldest_ack);
        if segment.flags & ACK == 0 || !ack_fits || !(in_window || behind <= SPAN) {
            return Verdict::Ignore;
        }
        if segment.flags & FIN != 0 {
            return Verdict::Release(Release::End);
        }
        if segment.len == 0 && in_window {
            return Verdict::Accept { skip: 0 };
        }
        if in_window && ahead != 0 {
            return Verdict::Release(Release::Gap);
        }
        if behind >= segment.len {
            return Verdict::Acknowledge;
        }
        let stale = segment.flags & HAS_TIMESTAMP != 0
            && distance(segment.timestamp, self.ts_recent.get()) > STALE_TICKS;
        if stale || segment.flags & URG != 0 {
            return Verdict::Release(Release::Unusual);
        }
        Verdict::Accept { skip: behind }
    }

    /// Takes the ACK, window and timestamp of an accepted segment. Returns whether the peer
    /// acknowledged something new.
    #[inline(always)]
    pub fn take_ack(&self, segment: &Segment) -> bool {
        if segment.flags & HAS_TIMESTAMP != 0 && before(self.ts_recent.get(), segment.timestamp) {
            self.ts_recent.set(segment.timestamp);
        }
        let snd_una = self.snd_una.get();
        if before(segment.ack, snd_una) {
            return false;
        }
        let acked = segment.ack.wrapping_sub(snd_una);
        let edge = segment.ack.wrapping_add(segment.window << (self.snd_scale.get() & 15));
        let widened = before(self.snd_edge.get(), edge);
        if acked != 0 || widened {
            self.snd_edge.set(edge);
        }
        let outstanding = segment.ack != self.snd_nxt.get();
        let duplicate = acked == 0 && segment.len == 0 && !widened;
        if outstanding && (duplicate || segment.flags & HAS_SACK != 0) {
            self.hole.set(1);
        } else if acked != 0 {
            self.hole.set(0);
        }
        if acked != 0 {
            // Slow start, and only while the window is what holds us back (RFC 5681, RFC 7661). The first
            // loss hands the connection to the kernel, which does the rest of congestion control.
            let cwnd = self.cwnd.get();
            if self.snd_end.get().wrapping_sub(snd_una) > cwnd / 2 && cwnd < SPAN {
                self.cwnd.set(cwnd + acked.min(self.mss.get().wrapping_mul(2)));
            }
            self.snd_una.set(segment.ack);
        }
        acked != 0
    }

    /// Takes `len` bytes in order. Two full segments are acknowledged at once (RFC 9293 3.8.6.3), and so are
    /// three of any size: a peer counts its congestion window in segments, and may have room for just four.
    #[inline(always)]
    pub fn take_data(&self, len: u32) {
        let segments = if self.unacknowledged() == 0 { 1 } else { self.rcv_segments.get().wrapping_add(1) };
        self.rcv_segments.set(segments);
        self.rcv_nxt.advance(len);
        if segments >= 3 || self.unacknowledged() >= self.mss.get().wrapping_mul(2) {
            self.ack_now.set(1);
        }
    }

    /// Bytes received that the peer has no ACK for.
    #[inline(always)]
    pub fn unacknowledged(&self) -> u32 {
        distance(self.rcv_acked.get(), self.rcv_nxt.get())
    }

    #[inline(always)]
    pub fn unsent(&self) -> u32 {
        distance(self.snd_nxt.get(), self.snd_end.get())
    }

    #[inline(always)]
    pub fn in_flight(&self) -> u32 {
        distance(self.snd_una.get(), self.snd_nxt.get())
    }

    /// How many queued bytes both windows allow now.
    #[inline(always)]
    pub fn sendable(&self) -> u32 {
        let (unsent, in_flight) = (self.unsent(), self.in_flight());
        let room =
            distance(self.snd_nxt.get(), self.snd_edge.get()).min(self.cwnd.get().saturating_sub(in_flight));
        // No silly windows (RFC 9293 3.8.6.2.1): an ACK on its way will make more room.
        if room < unsent && room < self.mss.get() && in_flight != 0 { 0 } else { unsent.min(room) }
    }

    #[inline(always)]
    pub fn wants_to_send(&self) -> bool {
        self.ack_now.get() != 0 || self.sendable() != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Both sequence numbers are about to wrap.
    const RCV: u32 = u32::MAX - 50;
    const SND: u32 = u32::MAX - 500;

    fn with_1000_bytes_in_flight() -> Tcb {
        let tcb = Tcb::zeroed();
        tcb.rcv_nxt.set(RCV);
        tcb.rcv_acked.set(RCV);
        tcb.rcv_edge.set(RCV.wrapping_add(10_000));
        tcb.snd_una.set(SND);
        tcb.snd_nxt.set(SND.wrapping_add(1000));
        tcb.snd_end.set(SND.wrapping_add(1000));
        tcb.snd_edge.set(SND.wrapping_add(5000));
        tcb.cwnd.set(4000);
        tcb.mss.set(1000);
        tcb
    }

    fn segment(seq: i32, ack: i32, flags: u32, len: u32) -> Segment {
        let (seq, ack) = (RCV.wrapping_add_signed(seq), SND.wrapping_add_signed(ack));
        Segment { seq, ack, window: 5000, flags, len, timestamp: 0 }
    }

    #[test]
    fn each_kind_of_segment_gets_its_verdict() {
        for (kind, segment, verdict) in [
            ("in order", segment(0, 1000, ACK, 100), Verdict::Accept { skip: 0 }),
            ("partly old", segment(-30, 0, ACK, 100), Verdict::Accept { skip: 30 }),
            ("an early ACK", segment(200, 0, ACK, 0), Verdict::Accept { skip: 0 }),
            ("duplicate", segment(-100, 0, ACK, 100), Verdict::Acknowledge),
            ("keep-alive", segment(-1, 0, ACK, 0), Verdict::Acknowledge),
            ("gap", segment(100, 0, ACK, 100), Verdict::Release(Release::Gap)),
            ("FIN", segment(0, 0, ACK | FIN, 0), Verdict::Release(Release::End)),
            ("RST", segment(0, 0, RST, 0), Verdict::Release(Release::End)),
            ("urgent", segment(0, 0, ACK | URG, 1), Verdict::Release(Release::Unusual)),
            ("inexact RST", segment(9, 0, RST, 0), Verdict::Acknowledge),
            ("SYN", segment(1 << 30, 0, SYN, 0), Verdict::Acknowledge),
            ("forged RST", segment(10_001, 0, RST, 0), Verdict::Ignore),
            ("forged FIN", segment(10_001, 0, ACK | FIN, 0), Verdict::Ignore),
            ("forged data", segment(-70_000, 0, ACK, 100), Verdict::Ignore),
            ("ACK of nothing sent", segment(0, 1001, ACK, 100), Verdict::Ignore),
            ("no ACK", segment(0, 0, 0, 100), Verdict::Ignore),
        ] {
            assert_eq!(with_1000_bytes_in_flight().judge(&segment), verdict, "{kind}");
        }
    }

    #[test]
    fn sending_stays_within_both_windows() {
        let tcb = with_1000_bytes_in_flight();
        tcb.snd_end.advance(20_000);
        assert_eq!(tcb.sendable(), 3000, "the congestion window");
        assert!(tcb.take_ack(&Segment { window: 4500, ..segment(0, 1000, ACK, 0) }));
        assert_eq!(tcb.cwnd.get(), 5000);
        assert_eq!(tcb.sendable(), 4500, "the peer's window");
        tcb.snd_nxt.advance(4000);
        assert_eq!(tcb.sendable(), 0, "not half a segment while an ACK is due");
    }

    #[test]
    fn the_third_small_segment_or_the_second_full_one_is_acknowledged_at_once() {
        for (len, expected) in [(100, [0, 0, 1]), (1000, [0, 1, 1])] {
            let tcb = with_1000_bytes_in_flight();
            assert_eq!([(); 3].map(|()| (tcb.take_data(len), tcb.ack_now.get()).1), expected);
        }
    }

    #[test]
    fn a_duplicate_ack_marks_a_hole_and_progress_clears_it() {
        let tcb = with_1000_bytes_in_flight();
        assert!(!tcb.take_ack(&segment(0, 0, ACK, 0)));
        assert_eq!(tcb.hole.get(), 1);
        tcb.take_ack(&segment(0, 600, ACK, 0));
        assert_eq!(tcb.hole.get(), 0);
    }
}
