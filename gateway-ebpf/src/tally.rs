//! Counts of messages by their labels. Each CPU and each routing thread has a table that only it writes, so
//! counting takes no lock and no atomic instruction. A scrape adds the tables up.
//!
//! A key holds only values from fixed lists, whatever a peer sends.

use bytemuck::Zeroable;

use crate::cell::Word64;

const ENTRIES: u64 = 1 << 14;
const PROBES: u64 = 16;

/// A peer's or a pool's name, by its number. Zero is none.
pub type Label = u16;
pub const MAX_LABELS: usize = 1 << 14;

/// The applications that have a series of their own: base, Rf, Gy, Cx, Sh, Rx, Gx, S6a, S13, SWx and Sy.
const APPLICATIONS: [u32; 11] =
    [0, 3, 4, 16_777_216, 16_777_217, 16_777_236, 16_777_238, 16_777_251, 16_777_252, 16_777_265, 16_777_302];
const FIRST_COMMAND: u32 = 256;
const EXPERIMENTAL: u32 = 1 << 15;

/// The upper bounds of the latency histogram's buckets, in microseconds. One more takes the rest.
pub const BOUNDS: [u32; 15] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    5_000_000,
];

/// An application and a command, reduced to those that are known.
#[inline(always)]
pub fn topic(application: u32, command: u32) -> u32 {
    let is_known = matches!(command, 258 | 265 | 271 | 272 | 274 | 275 | 300..=309 | 316..=323);
    let index = APPLICATIONS.iter().position(|&known| known == application);
    index.map_or(0, |index| (index as u32 + 1) << 8 | if is_known { command - FIRST_COMMAND } else { 0 })
}

/// A result, reduced to its thousands unless a standard of those applications defines it.
#[inline(always)]
pub fn result(code: u32, is_experimental: bool) -> u32 {
    let is_known = match is_experimental {
        false => matches!(code, 1001 | 2001..=2002 | 3001..=3011 | 4001..=4012 | 5001..=5032),
        true => {
            matches!(code, 2001..=2004 | 4100..=4101 | 4181 | 5001..=5012 | 5100..=5108 | 5420..=5425 | 5450..=5453)
        }
    };
    let class = if code < 6000 { code / 1000 * 1000 } else { 0 };
    (if is_known { code } else { class }) | if is_experimental { EXPERIMENTAL } else { 0 }
}

#[inline(always)]
pub fn bucket(nanoseconds: u64) -> u32 {
    BOUNDS.iter().take_while(|&&bound| nanoseconds > u64::from(bound) * 1000).count() as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Request = 1,
    Answer = 2,
    Latency = 3,
}

/// One series, or one bucket of a histogram. It is never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub u64);

impl Key {
    /// `topic` is from [`topic`], and `detail` from [`result`] or [`bucket`].
    #[inline(always)]
    pub fn new(kind: Kind, peer: u32, pool: u32, topic: u32, detail: u32) -> Self {
        let labels = u64::from(peer) << 14 | u64::from(pool);
        Self((kind as u64) << 60 | labels << 32 | u64::from(topic) << 16 | u64::from(detail))
    }

    pub fn is(self, kind: Kind) -> bool {
        self.0 >> 60 == kind as u64
    }

    /// The peer and the pool.
    pub fn labels(self) -> [Label; 2] {
        [46, 32].map(|shift| ((self.0 >> shift) % MAX_LABELS as u64) as Label)
    }

    pub fn application(self) -> Option<u32> {
        APPLICATIONS.get(usize::from((self.0 >> 24) as u8).checked_sub(1)?).copied()
    }

    pub fn command(self) -> Option<u32> {
        Some(u32::from((self.0 >> 16) as u8)).filter(|&step| step != 0).map(|step| step + FIRST_COMMAND)
    }

    /// The code, and whether it is experimental. A multiple of 1000 stands for the rest of its class.
    pub fn result(self) -> (u32, bool) {
        (self.0 as u32 % EXPERIMENTAL, self.0 as u32 & EXPERIMENTAL != 0)
    }

    pub fn bucket(self) -> usize {
        usize::from(self.0 as u16)
    }
}

#[derive(Zeroable)]
#[repr(C)]
struct Entry {
    key: Word64,
    count: Word64,
    sum: Word64,
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Tally {
    /// What found no room.
    pub overflow: Word64,
    entries: [Entry; ENTRIES as usize],
}

impl Tally {
    /// Counts one, and adds `amount` to the key's sum.
    #[inline(always)]
    pub fn add(&self, key: Key, amount: u64) {
        let home = key.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - ENTRIES.ilog2());
        for step in 0..PROBES {
            let entry = &self.entries[((home + step) % ENTRIES) as usize];
            if entry.key.get() == 0 {
                entry.key.set(key.0);
            }
            if entry.key.get() == key.0 {
                entry.count.advance(1);
                return entry.sum.advance(amount);
            }
        }
        self.overflow.advance(1);
    }

    /// Each key with its count and its sum.
    pub fn read(&self) -> impl Iterator<Item = (Key, u64, u64)> {
        let all = self.entries.iter().map(|entry| (Key(entry.key.get()), entry.count.get(), entry.sum.get()));
        all.filter(|(key, ..)| key.0 != 0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::hash::mix;

    #[test]
    fn a_key_gives_back_its_labels() {
        let key = Key::new(Kind::Answer, 16_383, 7, topic(16_777_216, 303), result(5001, true));
        assert!(key.is(Kind::Answer) && !key.is(Kind::Latency));
        assert_eq!(
            (key.labels(), key.application(), key.command(), key.result()),
            ([16_383, 7], Some(16_777_216), Some(303), (5001, true))
        );
        assert_eq!([0, 100_000, 100_001, u64::MAX].map(bucket), [0, 0, 1, 15]);
    }

    #[test]
    fn any_numbers_make_few_keys() {
        let numbers = || (0..70_000).chain((0..70_000).map(|seed| mix(seed) as u32));
        let results: BTreeSet<_> =
            numbers().flat_map(|code| [result(code, false), result(code, true)]).collect();
        let topics: BTreeSet<_> =
            numbers().flat_map(|number| [topic(4, number), topic(number, 302)]).collect();
        assert_eq!([results.len(), topics.len()], [64 + 44, 28]);
    }

    #[test]
    fn a_full_table_loses_no_count() {
        let tally = Box::new(Tally::zeroed());
        for key in (1..=20_000).chain(1..=20_000) {
            tally.add(Key(key), 1);
        }
        assert!(tally.read().all(|(_, count, sum)| count == 2 && sum == 2));
        assert_eq!(tally.read().count() as u64 * 2 + tally.overflow.get(), 40_000);
    }
}
