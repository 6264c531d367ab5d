//! The location table: one array of cache lines that XDP and userspace both read.
//!
//! Line 0 names the table. Hash buckets for exact rows follow, and then the sorted boundaries of the
//! number ranges.

use bytemuck::{Pod, Zeroable};

use crate::hash::{Key, Seed, mix};
use crate::number::{Number, NumberingPlan};
use crate::text::lower;

pub const ENTRIES_PER_LINE: usize = 4;
/// A row is at most this many lines from its first choice.
pub const MAX_PROBES: u32 = 64;
/// The binary search over the boundaries has this many steps at most.
const MAX_SEARCH_STEPS: u32 = 28;
pub const MAX_BOUNDARIES: u32 = (1 << MAX_SEARCH_STEPS) - 1;

/// A pool, by its place in the configuration.
pub type PoolId = u16;

/// 112 bits of key and a pool, or all zeroes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    first: u64,
    rest: u64,
}

impl Entry {
    #[inline(always)]
    pub fn of_name(key: &Key) -> Self {
        Self { first: key.digest[0], rest: key.digest[1] << 16 }
    }

    #[inline(always)]
    pub fn of_number(number: Number) -> Self {
        Self { first: number.0, rest: 0 }
    }

    /// The same key, located in `pool`.
    pub fn in_pool(self, pool: PoolId) -> Self {
        Self { rest: self.rest & !0xffff | u64::from(pool + 1), ..self }
    }

    #[inline(always)]
    pub fn pool(&self) -> Option<PoolId> {
        (self.rest as u16).checked_sub(1)
    }

    #[inline(always)]
    pub fn has_key(&self, other: &Self) -> bool {
        self.first == other.first && (self.rest ^ other.rest) >> 16 == 0
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Line(pub [Entry; ENTRIES_PER_LINE]);

impl Line {
    pub fn naming(id: u64) -> Self {
        Self([Entry { first: id, rest: 0 }; ENTRIES_PER_LINE])
    }

    #[inline(always)]
    pub fn id(&self) -> u64 {
        self.0[0].first
    }
}

/// Where the lines are kept.
pub trait Lines: Copy {
    fn line(&self, index: u32) -> Option<&Line>;
}

impl Lines for &[Line] {
    #[inline]
    fn line(&self, index: u32) -> Option<&Line> {
        self.get(index as usize)
    }
}

/// How to read one table.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Shape {
    /// What line 0 says.
    pub id: u64,
    pub seed: Seed,
    pub numbering: NumberingPlan,
    pub buckets: u32,
    pub boundaries: u32,
    pub wildcards: Wildcards,
}

impl Shape {
    /// The lines where `key` may be, in order.
    #[inline(always)]
    pub fn probes(&self, key: &Entry) -> impl Iterator<Item = u32> + use<> {
        let home = ((mix(key.first ^ self.seed[0]) >> 32) * u64::from(self.buckets)) >> 32;
        (1..=MAX_PROBES).map(move |step| (home as u32).wrapping_add(step))
    }

    /// The line of the first boundary. Probes never wrap: spare buckets come last.
    #[inline(always)]
    pub fn first_boundary_line(&self) -> u32 {
        self.buckets.wrapping_add(1 + MAX_PROBES)
    }

    pub fn line_count(&self) -> u32 {
        self.first_boundary_line() + self.boundaries.div_ceil(ENTRIES_PER_LINE as u32)
    }

    /// The pool of the exact row for `key`.
    #[inline(always)]
    pub fn exact(&self, lines: impl Lines, key: &Entry) -> Option<PoolId> {
        for index in self.probes(key) {
            let Line(entries) = lines.line(index)?;
            if let Some(entry) = entries.iter().find(|entry| entry.has_key(key)) {
                return entry.pool();
            }
            // Lines fill from the front, so a free last entry ends the search.
            entries[ENTRIES_PER_LINE - 1].pool()?;
        }
        None
    }

    /// The pool of the narrowest prefix or range that holds `number`.
    #[inline(always)]
    pub fn ranged(&self, lines: impl Lines, number: Number) -> Option<PoolId> {
        let (mut low, mut left, mut found) = (0_u32, self.boundaries, 0);
        for _ in 0..MAX_SEARCH_STEPS {
            if left == 0 {
                break;
            }
            let middle = low.wrapping_add(left / 2);
            let Line(entries) = lines.line(self.first_boundary_line().wrapping_add(middle / 4))?;
            let boundary = &entries[middle as usize % ENTRIES_PER_LINE];
            // All ones if the boundary is at or below the number. A branch here would be mispredicted
            // half of the time, and would give the verifier 2^28 paths.
            let below = (boundary.first.wrapping_sub(number.0).wrapping_sub(1) as i64 >> 63) as u32;
            let below = core::hint::black_box(below);
            found ^= (found ^ boundary.rest as u32) & below;
            low = low.wrapping_add((left / 2 + 1) & below);
            left = left.wrapping_add(below) / 2;
        }
        (found as u16).checked_sub(1)
    }
}

/// How the wildcarded rows begin. XDP has no regular expressions; with this it can still tell that
/// most identities match none of them.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Wildcards {
    pub count: u32,
    /// Nonzero if one is a `tel:` URI. It is tried on numbers in any spelling.
    pub has_telephone: u32,
    /// Up to eight bytes of the user part as a word in lower case, and the mask that selects them.
    pub heads: [[u64; 2]; Wildcards::CAPACITY],
}

impl Wildcards {
    pub const CAPACITY: usize = 8;

    #[inline(always)]
    pub fn may_match(&self, head: u64, is_number: bool) -> bool {
        is_number && self.has_telephone != 0
            || (0..)
                .zip(&self.heads)
                .any(|(index, [bytes, mask])| index < self.count && lower(head) & mask == *bytes)
    }
}
