//! What a run found.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;
use serde::Serialize;

pub(super) struct Tally {
    pub sent: u64,
    pub answered: u64,
    pub lost: u64,
    pub doubled: u64,
    pub misrouted: u64,
    pub broken_links: u64,
    results: BTreeMap<u32, u64>,
    nanoseconds: Histogram<u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let nanoseconds = Histogram::new_with_max(3_600_000_000_000, 3).expect("the bounds are valid");
        Self {
            sent: 0,
            answered: 0,
            lost: 0,
            doubled: 0,
            misrouted: 0,
            broken_links: 0,
            results: BTreeMap::new(),
            nanoseconds,
        }
    }
}

impl Tally {
    pub fn record(&mut self, result: u32, latency: Duration) {
        self.answered += 1;
        // A peer's results are any numbers at all. Those outside the RFC's classes count as zero.
        *self.results.entry(if result < 6000 { result } else { 0 }).or_default() += 1;
        self.nanoseconds.saturating_record(latency.as_nanos() as u64);
    }

    pub fn report(self, elapsed: Duration) -> Report {
        let at = |quantile| self.nanoseconds.value_at_quantile(quantile) as f64 / 1000.0;
        Report {
            sent: self.sent,
            answered: self.answered,
            lost: self.lost,
            doubled: self.doubled,
            misrouted: self.misrouted,
            broken_links: self.broken_links,
            seconds: elapsed.as_secs_f64(),
            per_second: self.answered as f64 / elapsed.as_secs_f64(),
            latency_us: Latency { p50: at(0.5), p90: at(0.9), p99: at(0.99), p999: at(0.999), max: at(1.0) },
            results: self.results,
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub sent: u64,
    pub answered: u64,
    /// Never answered.
    pub lost: u64,
    /// Answers to no open request.
    pub doubled: u64,
    /// Answers that belong to another request, or that name a server which does not hold the user.
    pub misrouted: u64,
    pub broken_links: u64,
    pub seconds: f64,
    pub per_second: f64,
    pub latency_us: Latency,
    /// How many answers had each Result-Code or Experimental-Result-Code.
    pub results: BTreeMap<u32, u64>,
}

impl Report {
    /// Whether every request got exactly one answer, and the right one.
    pub fn is_clean(&self) -> bool {
        self.lost + self.doubled + self.misrouted + self.broken_links == 0
    }

    pub fn with_result(&self, result: u32) -> u64 {
        self.results.get(&result).copied().unwrap_or(0)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { sent, answered, lost, doubled, misrouted, broken_links, seconds, per_second, .. } = self;
        let Latency { p50, p90, p99, p999, max } = self.latency_us;
        let results: Vec<_> =
            self.results.iter().map(|(result, count)| format!("{result}: {count}")).collect();
        writeln!(
            f,
            "requests  {sent} sent, {answered} answered in {seconds:.1} s: {per_second:.0} a second"
        )?;
        writeln!(f, "results   {}", results.join(", "))?;
        writeln!(
            f,
            "latency   p50 {p50:.0} µs, p90 {p90:.0} µs, p99 {p99:.0} µs, p99.9 {p999:.0} µs, max {max:.0} µs"
        )?;
        write!(
            f,
            "faults    {lost} lost, {doubled} doubled, {misrouted} misrouted, {broken_links} links broken"
        )
    }
}
