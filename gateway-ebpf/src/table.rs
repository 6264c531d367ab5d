//! The location table: one array of cache lines that XDP and userspace both read.
//!
//! Line 0 names the table. Hash buckets for exact rows follow, and then the sorted boundaries of the
//! number ranges.

use bytemuck::{Pod, Zeroable};

use crate::cell::Word64;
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

/// Who has put a row in a pool. The store comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Store = 0,
    File = 1,
}

const POOL_BITS: u32 = 13;
const POOL_MASK: u64 = (1 << POOL_BITS) - 1;
pub const MAX_POOLS: usize = 4096;

/// 100 bits of key, and a pool or none in each layer. A key is never all zeroes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    first: u64,
    rest: u64,
}

impl Entry {
    #[inline(always)]
    pub fn of_name(key: &Key) -> Self {
        Self { first: key.digest[0] | 1, rest: (key.digest[1] | 1) << (2 * POOL_BITS) }
    }

    #[inline(always)]
    pub fn of_number(number: Number) -> Self {
        Self { first: number.0, rest: 0 }
    }

    /// The number of a key from `of_number`.
    pub fn number(&self) -> Option<Number> {
        (self.rest >> (2 * POOL_BITS) == 0).then_some(Number(self.first))
    }

    /// The same, but for its pool in one layer.
    pub fn with(self, layer: Layer, pool: Option<PoolId>) -> Self {
        let (shift, field) = (layer as u32 * POOL_BITS, pool.map_or(0, |pool| u64::from(pool) + 1));
        Self { rest: self.rest & !(POOL_MASK << shift) | field << shift, ..self }
    }

    #[inline(always)]
    pub fn pool_in(&self, layer: Layer) -> Option<PoolId> {
        ((self.rest >> (layer as u32 * POOL_BITS) & POOL_MASK) as PoolId).checked_sub(1)
    }

    #[inline(always)]
    pub fn pool(&self) -> Option<PoolId> {
        self.pool_in(Layer::Store).or(self.pool_in(Layer::File))
    }

    #[inline(always)]
    pub fn has_key(&self, other: &Self) -> bool {
        self.first == other.first && (self.rest ^ other.rest) >> (2 * POOL_BITS) == 0
    }
}

/// The place of an [`Entry`], which may change while it is read.
///
/// A place keeps its key for as long as the table lasts, so a change is one store to the second word. A
/// reader who meets a new entry half written finds no pool, which was true a moment before.
#[derive(Zeroable)]
#[repr(C)]
pub struct Place([Word64; 2]);

impl Place {
    #[inline(always)]
    pub fn is_free(&self) -> bool {
        self.0[0].get() == 0
    }

    #[inline(always)]
    pub fn get(&self) -> Entry {
        Entry { first: self.0[0].get(), rest: self.0[1].get() }
    }

    pub fn set(&self, entry: Entry) {
        self.0[1].set(entry.rest);
        self.0[0].set(entry.first);
    }
}

#[derive(Zeroable)]
#[repr(C)]
pub struct Line(pub [Place; ENTRIES_PER_LINE]);

impl Line {
    pub fn set_id(&self, id: u64) {
        self.0[0].0[0].set(id);
    }

    #[inline(always)]
    pub fn id(&self) -> u64 {
        self.0[0].0[0].get()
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

    /// The entry of the exact row for `key`. It may be in no pool any more.
    #[inline(always)]
    pub fn exact(&self, lines: impl Lines, key: &Entry) -> Option<Entry> {
        for index in self.probes(key) {
            let Line(places) = lines.line(index)?;
            if let Some(entry) = places.iter().map(Place::get).find(|entry| entry.has_key(key)) {
                return Some(entry);
            }
            // Lines fill from the front, so a free last place ends the search.
            if places[ENTRIES_PER_LINE - 1].is_free() {
                break;
            }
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
            let boundary = entries[middle as usize % ENTRIES_PER_LINE].get();
            // All ones if the boundary is at or below the number. A branch here would be mispredicted
            // half of the time, and would give the verifier 2^28 paths.
            let below = (boundary.first.wrapping_sub(number.0).wrapping_sub(1) as i64 >> 63) as u32;
            let below = core::hint::black_box(below);
            found ^= (found ^ boundary.rest as u32) & below;
            low = low.wrapping_add((left / 2 + 1) & below);
            left = left.wrapping_add(below) / 2;
        }
        Entry { first: 0, rest: found.into() }.pool_in(Layer::Store)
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
