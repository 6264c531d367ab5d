//! The table that requests are looked up in.

use std::any::Any;
use std::io;

use gateway_ebpf::number::Number;
use gateway_ebpf::table::{ENTRIES_PER_LINE, Entry, Line, MAX_BOUNDARIES, Place, PoolId, Shape};

use super::wildcard::{self, Wildcard};
use super::{Identity, Spelling};

/// Zeroed memory for a table. The fast path supplies a BPF map, so that there is only one copy.
pub trait Memory: Any + Send + Sync {
    fn lines(&self) -> &[Line];
}

/// Gives memory for so many lines.
pub type Allocate = fn(u32) -> io::Result<Box<dyn Memory>>;

#[derive(Clone, Copy, Debug)]
pub enum Match {
    Exact(Entry),
    Range(Number),
    Wildcard(usize),
}

#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub pool: PoolId,
    pub by: Match,
}

/// Exact rows change in place, while it is read. For any other change it is replaced.
pub struct Table {
    pub shape: Shape,
    memory: Box<dyn Memory>,
    /// The most specific first.
    pub(super) wildcards: Vec<(Wildcard, PoolId)>,
}

impl Table {
    /// A table with room for `exact` rows, which are still to be put in.
    pub(super) fn new(
        mut shape: Shape,
        exact: u64,
        boundaries: &[Entry],
        mut wildcards: Vec<(Wildcard, PoolId)>,
        allocate: Allocate,
    ) -> io::Result<Self> {
        wildcards.sort_by_key(|(wildcard, _)| std::cmp::Reverse(wildcard.fixed_len()));
        // Two thirds full is 24 bytes a row, and seven look-ups in eight read one line.
        let buckets = exact * 3 / 2 / ENTRIES_PER_LINE as u64 + 64;
        if buckets > 1 << 30 || boundaries.len() > MAX_BOUNDARIES as usize {
            return Err(io::Error::other("there are too many rows"));
        }
        shape.id = fastrand::u64(..);
        shape.buckets = buckets as u32;
        shape.boundaries = boundaries.len() as u32;
        shape.wildcards = wildcard::summary(&wildcards);
        let memory = allocate(shape.line_count())?;
        memory.lines()[0].set_id(shape.id);
        let tail = memory.lines()[shape.first_boundary_line() as usize..].iter().flat_map(|line| &line.0);
        tail.zip(boundaries).for_each(|(place, &boundary)| place.set(boundary));
        Ok(Self { shape, memory, wildcards })
    }

    /// How many places may be taken before look-ups get slow.
    pub(super) fn capacity(&self) -> u64 {
        u64::from(self.shape.buckets) * ENTRIES_PER_LINE as u64 * 4 / 5
    }

    /// The place that has `key`, or else the free one where it belongs.
    pub(super) fn place_of(&self, key: &Entry) -> Option<&Place> {
        let lines = self.memory.lines();
        let mut places = self.shape.probes(key).flat_map(|index| &lines[index as usize].0);
        places.find(|place| place.is_free() || place.get().has_key(key))
    }

    /// All exact rows.
    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        let buckets = &self.memory.lines()[1..self.shape.first_boundary_line() as usize];
        buckets.iter().flat_map(|line| &line.0).map(Place::get).filter(|entry| entry.pool().is_some())
    }

    pub fn memory(&self) -> &dyn Memory {
        &*self.memory
    }

    pub fn bytes(&self) -> usize {
        size_of_val(self.memory.lines())
    }

    /// How many identities `prefetch` takes.
    pub const LOOK_AHEAD: usize = 64;

    /// Brings into the cache the lines where these identities are looked for first.
    pub fn prefetch<'a>(&self, spellings: impl Iterator<Item = Spelling<'a>>) {
        /// A smaller table stays in the cache by itself.
        const LARGE: usize = 4 << 20;
        if self.bytes() < LARGE {
            return;
        }
        let mut homes = [0; Self::LOOK_AHEAD];
        let keys = spellings.filter_map(|spelling| Identity::new(spelling, &self.shape)?.first_key());
        let count = homes
            .iter_mut()
            .zip(keys.flat_map(|key| self.shape.probes(&key).next()))
            .map(|(home, line)| *home = line)
            .count();
        let lines = self.memory.lines();
        std::hint::black_box(homes[..count].iter().fold(0, |sum, &home| sum ^ lines[home as usize].id()));
    }

    /// An exact row, else the narrowest prefix or range, else a wildcard.
    #[inline]
    pub fn find(&self, identity: &Identity) -> Option<Found> {
        let lines = self.memory.lines();
        let exact = |key: Entry| {
            self.shape
                .exact(lines, &key)
                .and_then(|entry| Some(Found { pool: entry.pool()?, by: Match::Exact(entry) }))
        };
        let ranged =
            |number| Some(Found { pool: self.shape.ranged(lines, number)?, by: Match::Range(number) });
        (identity.key.as_ref().map(Entry::of_name).and_then(exact))
            .or_else(|| identity.number.map(Entry::of_number).and_then(exact))
            .or_else(|| identity.number.and_then(ranged))
            .or_else(|| self.find_wildcard(identity))
    }

    fn find_wildcard(&self, identity: &Identity) -> Option<Found> {
        if self.wildcards.is_empty() {
            return None;
        }
        let named = identity.wildcarded.and_then(|text| Wildcard::position(&self.wildcards, text));
        let index =
            named.or_else(|| Wildcard::first_match(self.wildcards.iter().map(|(each, _)| each), identity))?;
        Some(Found { pool: self.wildcards[index].1, by: Match::Wildcard(index) })
    }
}
