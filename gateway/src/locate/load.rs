//! From the configured files to a [`Table`].
//!
//! The files are read twice, first to size the table and then to fill it, so that nothing but the table
//! grows with the number of exact rows. For the same reason a row's place is found by reading again.

use std::collections::HashMap;
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

use bytemuck::Zeroable;
use gateway_ebpf::hash::Seed;
use gateway_ebpf::table::{PoolId, Shape};

use super::ranges::{self, Range};
use super::row::Row;
use super::table::Clash;
use super::{Allocate, Match, Table, file};
use crate::config::Config;
use crate::text::FileError;

/// Each identity that no other row matches is tried against all of them.
const MAX_WILDCARDS: usize = 10_000;

#[derive(Clone, Copy)]
struct Place<'a> {
    path: &'a Path,
    line: u64,
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.path.display(), self.line)
    }
}

fn each_row<'a>(
    config: &'a Config,
    shape: &Shape,
    mut visit: impl FnMut(Place<'a>, &str, Row, PoolId) -> Result<(), String>,
) -> Result<(), FileError> {
    let pools: rustc_hash::FxHashMap<_, _> =
        config.pools.iter().map(|pool| pool.name.as_str()).zip(0..).collect();
    config.locator.files.iter().try_for_each(|path| {
        file::read(path, |line, identity, pool| {
            let row = Row::parse(identity, shape)?;
            let pool =
                pools.get(pool).ok_or_else(|| format!("there is no pool {pool:?} in the configuration"))?;
            visit(Place { path, line }, identity, row, *pool)
        })
    })
}

fn conflict(other: impl fmt::Display) -> String {
    format!("this row and the one at {other} put the same identity in different pools: remove one")
}

/// `seed` keys the table's hashes.
pub fn load(config: &Config, seed: Seed, allocate: Allocate) -> Result<Table, FileError> {
    let shape = Shape { id: fastrand::u64(..), seed, numbering: config.locator.numbering, ..Shape::zeroed() };
    let (mut rows, mut exact) = (0, 0);
    let (mut ranges, mut wildcards, mut spellings) = (Vec::new(), Vec::new(), HashMap::new());
    each_row(config, &shape, |origin, _, row, pool| {
        rows += 1;
        match row {
            Row::Exact(_) => exact += 1,
            Row::Ranges(numbers) => ranges.extend(numbers.iter().map(|numbers| Range {
                first: *numbers.start(),
                last: *numbers.end(),
                pool,
                origin,
            })),
            Row::Wildcard(_) if wildcards.len() == MAX_WILDCARDS => {
                return Err(format!("there are more than {MAX_WILDCARDS} wildcarded rows"));
            }
            Row::Wildcard(wildcard) => {
                match *spellings.entry(wildcard.spelling()).or_insert((pool, origin)) {
                    (known, other) if known != pool => return Err(conflict(other)),
                    _ => wildcards.push((*wildcard, pool)),
                }
            }
        }
        Ok(())
    })?;
    let boundaries = ranges::flatten(&ranges)
        .map_err(|[first, second]| FileError::new(second.path, second.line, conflict(first)))?;
    let no_memory = |error: io::Error| {
        let path = config.locator.files.first().map_or(Path::new("locations"), PathBuf::as_path);
        FileError::new(path, None, format!("cannot make a table for {rows} rows: {error}"))
    };
    let mut table = Table::new(shape, exact, &boundaries, wildcards, allocate).map_err(no_memory)?;
    table.rows = rows;
    each_row(config, &shape, |_, _, row, pool| {
        let Row::Exact(key) = row else { return Ok(()) };
        match table.insert(key, pool) {
            Ok(()) => Ok(()),
            Err(Clash::Pool) => {
                Err(conflict(source_of(config, &table, Match::Exact(key)).unwrap_or_default().place))
            }
            Err(Clash::Full) => Err("the file grew while it was being read".into()),
        }
    })?;
    Ok(table)
}

/// A row as it was written.
#[derive(Debug, Default)]
pub struct Source {
    /// The file and the line.
    pub place: String,
    pub identity: String,
}

/// The row behind a match, unless the files have changed since they were loaded.
pub fn source_of(config: &Config, table: &Table, matched: Match) -> Option<Source> {
    let mut best: Option<(u64, Source)> = None;
    // A fault further down does not change which row came first.
    let _ = each_row(config, &table.shape, |place, identity, row, _| {
        let width = match (row, matched) {
            (Row::Exact(entry), Match::Exact(key)) => entry.has_key(&key).then_some(0),
            (Row::Ranges(ranges), Match::Range(number)) => ranges
                .iter()
                .find(|range| range.contains(&number))
                .map(|range| range.end().0 - range.start().0),
            (Row::Wildcard(wildcard), Match::Wildcard(index)) => {
                (wildcard.spelling() == table.wildcards[index].0.spelling()).then_some(0)
            }
            _ => None,
        };
        if let Some(width) = width.filter(|&width| best.as_ref().is_none_or(|(least, _)| width < *least)) {
            best = Some((width, Source { place: place.to_string(), identity: identity.into() }));
        }
        Ok(())
    });
    best.map(|(_, source)| source)
}
