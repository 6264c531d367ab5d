//! The rows that are not exact: prefixes, ranges and wildcards. They are few, and are kept as written.

use std::collections::{BTreeMap, HashSet};

use gateway_ebpf::table::{Entry, Layer, PoolId};

use super::Row;
use super::ranges::{self, Range};
use super::wildcard::Wildcard;

/// Each identity that no other row matches is tried against all of them.
const MAX_WILDCARDS: usize = 10_000;

#[derive(Clone)]
struct Pattern {
    row: Row,
    /// By layer.
    pools: [Option<PoolId>; 2],
}

/// By their canonical spelling.
#[derive(Clone, Default)]
pub struct Patterns(BTreeMap<String, Pattern>);

/// Why rows cannot stand together.
pub enum Clash<'a> {
    /// Two rows of the same width overlap, and differ in their pool.
    Tie([&'a str; 2]),
    TooMany,
}

impl std::fmt::Display for Clash<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Tie([a, b]) => {
                write!(f, "{a} and {b} overlap, are equally narrow and differ in their pool: change one")
            }
            Self::TooMany => write!(f, "there are more than {MAX_WILDCARDS} wildcarded rows"),
        }
    }
}

/// Counts the wildcards of a file as it is read. Each takes long to compile, so a file that has far too many
/// must not be read to its end.
#[derive(Default)]
pub struct Quota(HashSet<String>);

impl Quota {
    /// Takes a wildcard's canonical spelling.
    pub fn admit(&mut self, spelling: &str) -> Result<(), String> {
        self.0.insert(spelling.into());
        if self.0.len() > MAX_WILDCARDS { Err(Clash::TooMany.to_string()) } else { Ok(()) }
    }
}

impl Patterns {
    /// Returns the pool that the row had in that layer.
    pub fn set(&mut self, spelling: &str, row: Row, layer: Layer, pool: Option<PoolId>) -> Option<PoolId> {
        let pattern = self.0.entry(spelling.into()).or_insert(Pattern { row, pools: [None; 2] });
        let before = std::mem::replace(&mut pattern.pools[layer as usize], pool);
        if pattern.pools == [None; 2] {
            self.0.remove(spelling);
        }
        before
    }

    pub fn count(&self) -> u64 {
        self.0.len() as u64
    }

    /// Each row with the layer that decides its pool, and that pool.
    pub(super) fn each(&self) -> impl Iterator<Item = (&str, &Row, Layer, PoolId)> {
        self.0.iter().filter_map(|(spelling, Pattern { row, pools: [stored, filed] })| {
            let (layer, pool) =
                stored.map(|pool| (Layer::Store, pool)).or(filed.map(|pool| (Layer::File, pool)))?;
            Some((spelling.as_str(), row, layer, pool))
        })
    }

    /// The table's boundaries and wildcards. They are usable even if there is a clash.
    pub(super) fn compile(&self) -> (Vec<Entry>, Vec<(Wildcard, PoolId)>, Option<Clash<'_>>) {
        let (mut ranges, mut spellings, mut wildcards) = (Vec::new(), Vec::new(), Vec::new());
        for (spelling, row, layer, pool) in self.each() {
            match row {
                Row::Ranges(all) => {
                    ranges.extend(all.iter().map(|range| Range {
                        first: *range.start(),
                        last: *range.end(),
                        layer,
                        pool,
                    }));
                    spellings.resize(ranges.len(), spelling);
                }
                Row::Wildcard(wildcard) => wildcards.push((Wildcard::clone(wildcard), pool)),
                Row::Exact(_) => {}
            }
        }
        let (boundaries, tie) = ranges::flatten(&ranges);
        let clash = tie.map(|tie| Clash::Tie(tie.map(|index| spellings[index])));
        let too_many = (wildcards.len() > MAX_WILDCARDS).then_some(Clash::TooMany);
        (boundaries, wildcards, clash.or(too_many))
    }

    pub fn clash(&self) -> Option<Clash<'_>> {
        self.compile().2
    }
}
