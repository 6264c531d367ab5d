//! The owner of a [`Table`]: it fills one from the files, and keeps it up with the store.
//!
//! The files are read twice, first to size the table and then to fill it, so that nothing but the table
//! grows with the number of exact rows.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytemuck::Zeroable;
use gateway_ebpf::hash::Seed;
use gateway_ebpf::table::{Entry, Layer, PoolId, Shape};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::file;
use super::patterns::{Clash, Patterns, Quota};
use super::{Allocate, Row, Table};
use crate::config::Config;
use crate::table::Reading;
use crate::text::FileError;

/// A row of the store, as it is now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// In its canonical spelling.
    pub identity: String,
    /// `None` if it was deleted.
    pub pool: Option<String>,
}

/// Enough of a shape to read rows with.
pub fn shape_for(config: &Config) -> Shape {
    Shape { numbering: config.locator.numbering, ..Shape::zeroed() }
}

pub struct Locations {
    table: Arc<Table>,
    pub(super) patterns: Patterns,
    pools: FxHashMap<String, PoolId>,
    allocate: Allocate,
    /// Exact rows, and the places that they and deleted ones take.
    exact: u64,
    taken: u64,
    /// A hash of each identity.
    orphans: FxHashSet<u64>,
}

/// Shows `visit` each row of the configured files: its file and line, its text, what that means, and its pool.
fn each_row<'a>(
    config: &'a Config,
    shape: &Shape,
    mut visit: impl FnMut((&'a Path, u64), &str, Row, PoolId) -> Result<(), String>,
) -> Result<(), FileError> {
    let (pools, reading) = (pools_of(config), Reading { encoding: config.locator.encoding, progress: None });
    config.locator.files.iter().try_for_each(|path| {
        file::read(path, reading, |line, identity, pool| {
            let row = Row::parse(identity, shape)?;
            let pool = pools.get(pool).ok_or_else(|| config.no_such_pool(pool))?;
            visit((path, line), identity, row, *pool)
        })
    })
}

fn pools_of(config: &Config) -> FxHashMap<String, PoolId> {
    config.pools.iter().map(|pool| pool.name.clone()).zip(0..).collect()
}

/// Where the files first have the row with this canonical spelling.
pub(super) fn place_of<'a>(config: &'a Config, shape: &Shape, spelling: &str) -> Option<(&'a Path, u64)> {
    let (wanted, mut found) = (Row::parse(spelling, shape).ok()?, None);
    // An error ends the reading.
    let _ = each_row(config, shape, |place, text, row, _| {
        let is_it = match (&wanted, &row) {
            (Row::Exact(wanted), Row::Exact(entry)) => wanted.has_key(entry),
            _ => row.is_pattern() && Row::canonical(text, shape)?.1 == spelling,
        };
        found = is_it.then_some(place);
        if is_it { Err(String::new()) } else { Ok(()) }
    });
    found
}

impl Locations {
    /// With the rows of the configured files. `seed` keys the table's hashes.
    pub fn load(config: &Config, seed: Seed, allocate: Allocate) -> Result<Self, FileError> {
        let shape = Shape { seed, ..shape_for(config) };
        let conflict = |text: &str| {
            let first = Row::canonical(text, &shape)
                .ok()
                .and_then(|(_, spelling)| place_of(config, &shape, &spelling));
            let (path, line) = first.unwrap_or((Path::new(""), 0));
            format!(
                "this row and the one at {}:{line} put the same identity in different pools: remove one",
                path.display()
            )
        };
        let (mut exact, mut patterns, mut quota) = (0, Patterns::default(), Quota::default());
        each_row(config, &shape, |_, text, row, pool| {
            if !row.is_pattern() {
                exact += 1;
                return Ok(());
            }
            let (_, spelling) = Row::canonical(text, &shape)?;
            if let Row::Wildcard(_) = row {
                quota.admit(&spelling)?;
            }
            if patterns.set(&spelling, row, Layer::File, Some(pool)).is_some_and(|known| known != pool) {
                return Err(conflict(text));
            }
            Ok(())
        })?;
        let first_file = config.locator.files.first().map_or(Path::new("locations"), PathBuf::as_path);
        if let Some(clash) = patterns.clash() {
            let places = if let Clash::Tie(rows) = clash {
                rows.map(|row| place_of(config, &shape, row))
            } else {
                [None; 2]
            };
            let last = places.into_iter().flatten().max();
            return Err(FileError::new(
                last.map_or(first_file, |(path, _)| path),
                last.map(|(_, line)| line),
                clash,
            ));
        }

        let (boundaries, wildcards, _) = patterns.compile();
        let table = Table::new(shape, exact, &boundaries, wildcards, allocate).map_err(|error| {
            FileError::new(first_file, None, format!("cannot make a table for {exact} rows: {error}"))
        })?;
        let mut locations = Self {
            table: table.into(),
            patterns,
            pools: pools_of(config),
            allocate,
            exact: 0,
            taken: 0,
            orphans: FxHashSet::default(),
        };
        each_row(config, &shape, |_, text, row, pool| match row {
            Row::Exact(key) => match locations.set(key, Layer::File, Some(pool)) {
                Ok(Some(known)) if known != pool => Err(conflict(text)),
                outcome => outcome.map(drop).map_err(|_| "the file grew while it was being read".into()),
            },
            _ => Ok(()),
        })?;
        Ok(locations)
    }

    pub fn table(&self) -> &Arc<Table> {
        &self.table
    }

    /// How many different rows there are.
    pub fn rows(&self) -> u64 {
        self.exact + self.patterns.count()
    }

    /// How many of the store's rows could not be used, because their pool is not configured.
    pub fn orphans(&self) -> u64 {
        self.orphans.len() as u64
    }

    /// Returns the pool that the row had in that layer.
    fn set(&mut self, key: Entry, layer: Layer, pool: Option<PoolId>) -> io::Result<Option<PoolId>> {
        let place = self.table.place_of(&key).ok_or_else(|| io::Error::other("the table is full"))?;
        let before =
            if place.is_free() { key.with(Layer::Store, None).with(Layer::File, None) } else { place.get() };
        let after = before.with(layer, pool);
        if after != before {
            self.taken += u64::from(place.is_free());
            self.exact = self.exact + u64::from(after.pool().is_some()) - u64::from(before.pool().is_some());
            place.set(after);
        }
        Ok(before.pool_in(layer))
    }

    /// A copy with a table of its own, which has room for `more` rows. Of each entry it keeps what `keep` gives.
    fn copy(&self, patterns: Patterns, more: u64, keep: impl Fn(Entry) -> Entry) -> io::Result<Self> {
        let kept = || self.table.entries().map(&keep).filter(|entry| entry.pool().is_some());
        let (exact, (boundaries, wildcards, _)) = (kept().count() as u64, patterns.compile());
        let table = Table::new(self.table.shape, exact + more, &boundaries, wildcards, self.allocate)?;
        for entry in kept() {
            table.place_of(&entry).ok_or_else(|| io::Error::other("the table is full"))?.set(entry);
        }
        let (pools, orphans) = (self.pools.clone(), self.orphans.clone());
        Ok(Self { table: table.into(), patterns, pools, exact, taken: exact, orphans, ..*self })
    }

    /// Makes room for `more` exact rows, in a new table if need be.
    pub fn reserve(&mut self, more: u64) -> io::Result<()> {
        if self.taken + more > self.table.capacity() {
            *self = self.copy(self.patterns.clone(), more, |entry| entry)?;
        }
        Ok(())
    }

    /// A copy with only the files' rows.
    pub fn without_store(&self) -> io::Result<Self> {
        let mut patterns = self.patterns.clone();
        self.patterns
            .each()
            .for_each(|(spelling, row, ..)| _ = patterns.set(spelling, row.clone(), Layer::Store, None));
        Ok(Self {
            orphans: FxHashSet::default(),
            ..self.copy(patterns, 0, |entry| entry.with(Layer::Store, None))?
        })
    }

    /// Whether every pool that the store's rows in `old` are in is here too.
    pub fn can_inherit(&self, old: &Self) -> io::Result<()> {
        let is_used = |id: PoolId| {
            old.patterns.each().any(|(_, _, layer, pool)| (layer, pool) == (Layer::Store, id))
                || old.table.entries().any(|entry| entry.pool_in(Layer::Store) == Some(id))
        };
        match old.pools.iter().find(|&(name, &id)| !self.pools.contains_key(name) && is_used(id)) {
            Some((name, _)) => Err(io::Error::other(format!(
                "the store has rows for pool {name:?}: move them before it is removed"
            ))),
            None => Ok(()),
        }
    }

    /// Takes on the store's rows from `old`, whose pools may have other numbers.
    pub fn inherit(&mut self, old: &Self) -> io::Result<()> {
        self.can_inherit(old)?;
        let renumbered: FxHashMap<_, _> =
            old.pools.iter().map(|(name, &id)| (id, self.pools.get(name).copied())).collect();
        let stored = || old.table.entries().filter_map(|entry| Some((entry, entry.pool_in(Layer::Store)?)));
        let mut patterns = self.patterns.clone();
        let mut has_patterns = false;
        for (spelling, row, _, id) in old.patterns.each().filter(|&(_, _, layer, _)| layer == Layer::Store) {
            patterns.set(spelling, row.clone(), Layer::Store, renumbered[&id]);
            has_patterns = true;
        }
        let more = stored().count() as u64;
        if has_patterns {
            *self = self.copy(patterns, more, |entry| entry)?;
        }
        self.reserve(more)?;
        stored().try_for_each(|(entry, id)| self.set(entry, Layer::Store, renumbered[&id]).map(drop))
    }

    /// Applies the store's changes, oldest first. Exact rows change in place. If others do, all of the
    /// changes go into a new table, so a user who moves from one row to another is never without.
    pub fn apply(&mut self, changes: &[Change]) -> io::Result<()> {
        // Only a row's last change counts. Then the order is free, and deletions can come last.
        let has_deletions = changes.iter().any(|change| change.pool.is_none());
        let mut seen = HashSet::new();
        let mut latest: Vec<_> =
            changes.iter().rev().filter(|change| !has_deletions || seen.insert(&change.identity)).collect();
        latest.reverse();
        latest.sort_by_key(|change| change.pool.is_none());

        let (mut exact, mut patterns) = (Vec::new(), None);
        for Change { identity, pool } in latest {
            let id = pool.as_ref().and_then(|name| self.pools.get(name)).copied();
            let row = Row::parse(identity, &self.table.shape);
            if pool.is_some() && (id.is_none() || row.is_err()) {
                self.orphans.insert(FxBuildHasher.hash_one(identity));
            } else if !self.orphans.is_empty() {
                self.orphans.remove(&FxBuildHasher.hash_one(identity));
            }
            match row {
                Ok(Row::Exact(key)) => exact.push((key, id)),
                Ok(row) => {
                    _ = patterns.get_or_insert_with(|| self.patterns.clone()).set(
                        identity,
                        row,
                        Layer::Store,
                        id,
                    )
                }
                Err(_) => {}
            }
        }
        let is_new = |(key, pool): &&(Entry, Option<PoolId>)| {
            pool.is_some() && self.table.place_of(key).is_none_or(|place| place.is_free())
        };
        let more = exact.iter().filter(is_new).count() as u64;
        if let Some(patterns) = patterns {
            *self = self.copy(patterns, more, |entry| entry)?;
        }
        self.reserve(more)?;
        exact.into_iter().try_for_each(|(key, pool)| self.set(key, Layer::Store, pool).map(drop))
    }
}
