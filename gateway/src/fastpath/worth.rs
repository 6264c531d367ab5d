//! Whether XDP is the cheaper way to serve a connection. It works frame by frame, so it wins where
//! requests come few at a time, and loses to a socket's long reads and writes in a deep pipeline.

use std::time::Duration;

use gateway_ebpf::conn::Conn;
use gateway_ebpf::reason::Release;

/// Traffic is judged over windows of this length.
pub const WINDOW: Duration = Duration::from_millis(100);
/// Segments or reads that are longer than this on average are those of a pipeline.
const PIPELINED_LEN: u32 = 1000;
/// With fewer messages than these in a window the cost is too small to matter.
const MANY_REQUESTS: u32 = 1000;
const MANY_DEFERRALS: u32 = 50;

/// A connection's running counts.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    bytes: u32,
    segments: u32,
    requests: u32,
    answers: u32,
    deferred: u32,
}

impl Counts {
    pub fn of(conn: &Conn) -> Self {
        let inbound = &conn.inbound;
        let [bytes, segments, requests, answers, deferred] =
            [&conn.tcb.rcv_nxt, &inbound.segments, &inbound.requests, &inbound.answers, &inbound.deferred]
                .map(|word| word.get());
        Self { bytes, segments, requests, answers, deferred }
    }

    /// Why a socket would have been cheaper since the `start` of the window, if it would.
    pub fn verdict(&self, start: &Self) -> Option<Release> {
        let since = |count: fn(&Self) -> u32| count(self).wrapping_sub(count(start));
        let (requests, deferred) = (since(|counts| counts.requests), since(|counts| counts.deferred));
        if requests >= MANY_REQUESTS
            && since(|counts| counts.bytes) / PIPELINED_LEN >= since(|counts| counts.segments)
        {
            Some(Release::Pipelined)
        } else if deferred >= MANY_DEFERRALS && deferred / 3 > requests + since(|counts| counts.answers) {
            Some(Release::Deferred)
        } else {
            None
        }
    }
}

/// What a socket has read in a window, after XDP gave its connection up as too costly.
#[derive(Default)]
pub struct Reads {
    count: u64,
    bytes: u64,
}

impl Reads {
    pub fn add(&mut self, len: usize) {
        self.count += 1;
        self.bytes += len as u64;
    }

    /// Whether the `reason` still holds. `is_missed` is whether XDP has requests that it cannot relay,
    /// because some connection is not its own.
    pub fn bear_out(&self, reason: Release, is_missed: bool) -> bool {
        let is_pipelined = self.bytes > self.count * u64::from(PIPELINED_LEN);
        let is_busy = self.count >= u64::from(MANY_DEFERRALS) / 2 || self.bytes >= 50_000;
        is_busy && if reason == Release::Pipelined { is_pipelined } else { !is_missed }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_heavy_traffic_that_xdp_serves_badly_is_given_up() {
        for ([bytes, segments, requests, answers, deferred], verdict) in [
            ([3_000_000, 10_000, 10_000, 0, 0], None),
            ([3_000_000, 2100, 10_000, 0, 0], Some(Release::Pipelined)),
            ([30_000, 21, 100, 0, 0], None),
            ([3_000_000, 2100, 0, 10_000, 0], None),
            ([3_000_000, 2100, 0, 1000, 9000], Some(Release::Deferred)),
            ([300, 1, 0, 0, 1], None),
        ] {
            assert_eq!(
                Counts { bytes, segments, requests, answers, deferred }.verdict(&Counts::default()),
                verdict
            );
        }
    }
}
