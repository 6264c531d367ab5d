//! How busy a link is. XDP and userspace draw on the same allowances.

use bytemuck::Zeroable;

use crate::cell::{Word32, Word64};

/// How much of an allowance a request may use, in sixteenths. The last of it is kept for the requests
/// that matter most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Low = 10,
    Normal = 14,
    High = 15,
    Emergency = 16,
}

impl Urgency {
    #[inline(always)]
    fn part_of(self, whole: u64) -> u64 {
        whole.wrapping_mul(self as u64).div_ceil(16)
    }
}

#[derive(Default, Zeroable)]
#[repr(C)]
pub struct Load {
    /// Requests sent to the peer, and how many of them were answered or given up. Both wrap.
    pub sent: Word32,
    pub settled: Word32,
    pub max_open: Word32,
    /// Nonzero while the peer has reported overload or has redirects cached. XDP then sends it nothing.
    pub restricted: Word32,
    /// The peer's rate limit, as a leaky bucket in nanoseconds (the generic cell rate algorithm): what
    /// a request costs, or zero for no limit; the size of a burst; when the bucket will be empty.
    pub interval: Word64,
    pub burst: Word64,
    pub empty_at: Word64,
}

impl Load {
    #[inline(always)]
    pub fn open(&self) -> u32 {
        let settled = self.settled.get();
        self.sent.get().wrapping_sub(settled)
    }

    /// Whether the peer may be sent another request.
    #[inline(always)]
    pub fn has_room(&self, urgency: Urgency) -> bool {
        u64::from(self.open()) < urgency.part_of(self.max_open.get().into())
    }

    /// Whether the peer may send another request.
    #[inline(always)]
    pub fn within_rate(&self, now: u64, urgency: Urgency) -> bool {
        self.interval.get() == 0
            || self.empty_at.get().saturating_sub(now) < urgency.part_of(self.burst.get())
    }

    /// Counts a request from the peer against its rate.
    #[inline(always)]
    pub fn charge(&self, now: u64) {
        let interval = self.interval.get();
        if interval != 0 {
            let empty_at = self.empty_at.get();
            if empty_at < now {
                self.empty_at.replace_if(empty_at, now);
            }
            self.empty_at.fetch_add(interval);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_of_a_burst_is_kept_for_urgent_requests() {
        let load = Load::default();
        load.interval.set(1000);
        load.burst.set(16_000);
        let admit_all = |now, urgency| {
            std::iter::from_fn(|| load.within_rate(now, urgency).then(|| load.charge(now))).count()
        };
        assert_eq!(admit_all(50_000, Urgency::Low), 10);
        assert_eq!(admit_all(50_000, Urgency::Normal), 4);
        assert_eq!(admit_all(50_000, Urgency::Emergency), 2);
        assert_eq!(admit_all(53_000, Urgency::Emergency), 3);
    }
}
