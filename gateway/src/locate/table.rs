//! The loaded locations.

use std::any::Any;
use std::io;

use gateway_ebpf::number::Number;
use gateway_ebpf::table::{ENTRIES_PER_LINE, Entry, Line, PoolId, Shape};
use memmap2::{Advice, MmapMut};

use super::wildcard::{self, Wildcard};
use super::{Identity, Spelling};

/// Zeroed memory for a table. The fast path supplies a BPF map, so that there is only one copy.
pub trait Memory: Any + Send + Sync {
    fn lines(&self) -> &[Line];
    fn lines_mut(&mut self) -> &mut [Line];
}

/// Gives memory for so many lines.
pub type Allocate<'a> = &'a dyn Fn(u32) -> io::Result<Box<dyn Memory>>;

impl Memory for MmapMut {
    fn lines(&self) -> &[Line] {
        bytemuck::cast_slice(self)
    }

    fn lines_mut(&mut self) -> &mut [Line] {
        bytemuck::cast_slice_mut(self)
    }
}

/// Memory that only this process sees.
pub fn anonymous(lines: u32) -> io::Result<Box<dyn Memory>> {
    let memory = MmapMut::map_anon(lines as usize * size_of::<Line>())?;
    // A look-up then misses the cache but not the TLB. The table works without.
    let _ = memory.advise(Advice::HugePage);
    Ok(Box::new(memory))
}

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

/// Why an exact row was not taken.
pub(super) enum Clash {
    /// The same identity is in another pool.
    Pool,
    Full,
}

pub struct Table {
    pub shape: Shape,
    /// How many rows were read.
    pub rows: u64,
    memory: Box<dyn Memory>,
    /// The most specific first.
    pub(super) wildcards: Vec<(Wildcard, PoolId)>,
}

impl Table {
    /// A table with room for `exact` rows, which are still to be inserted.
    pub(super) fn new(
        mut shape: Shape,
        exact: u64,
        boundaries: &[Entry],
        mut wildcards: Vec<(Wildcard, PoolId)>,
        allocate: Allocate,
    ) -> io::Result<Self> {
        wildcards.sort_by_key(|(wildcard, _)| std::cmp::Reverse(wildcard.fixed_len()));
        // Two thirds full is 24 bytes a row, and seven look-ups in eight read one line.
        let buckets = exact * 3 / 2 / ENTRIES_PER_LINE as u64 + 1;
        if buckets > 1 << 30 || boundaries.len() > gateway_ebpf::table::MAX_BOUNDARIES as usize {
            return Err(io::Error::other("there are too many rows"));
        }
        shape.buckets = buckets as u32;
        shape.boundaries = boundaries.len() as u32;
        shape.wildcards = wildcard::summary(&wildcards);
        let mut memory = allocate(shape.line_count())?;
        let lines = memory.lines_mut();
        lines[0] = Line::naming(shape.id);
        let tail: &mut [Entry] = bytemuck::cast_slice_mut(&mut lines[shape.first_boundary_line() as usize..]);
        tail[..boundaries.len()].copy_from_slice(boundaries);
        Ok(Self { shape, rows: 0, memory, wildcards })
    }

    pub(super) fn insert(&mut self, key: Entry, pool: PoolId) -> Result<(), Clash> {
        let lines = self.memory.lines_mut();
        for index in self.shape.probes(&key) {
            for entry in &mut lines[index as usize].0 {
                match entry.pool() {
                    None => *entry = key.in_pool(pool),
                    Some(_) if !entry.has_key(&key) => continue,
                    Some(known) if known != pool => return Err(Clash::Pool),
                    Some(_) => {}
                }
                return Ok(());
            }
        }
        Err(Clash::Full)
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
        let exact = |key: Entry| Some(Found { pool: self.shape.exact(lines, &key)?, by: Match::Exact(key) });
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
        let index = named.or_else(|| {
            let name = identity.key.map(|_| identity.canonical());
            let number = identity.number.map(|number| number.to_string().into_bytes());
            self.wildcards.iter().position(|(wildcard, _)| {
                let text =
                    if wildcard.is_telephone() { number.as_ref().or(name.as_ref()) } else { name.as_ref() };
                text.is_some_and(|text| wildcard.matches(text))
            })
        })?;
        Some(Found { pool: self.wildcards[index].1, by: Match::Wildcard(index) })
    }
}
