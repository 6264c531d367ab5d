//! Reading all of a store's locations, or of its snapshot.

use std::io;
use std::path::Path;
use std::time::SystemTime;

use tracing::warn;

use super::read::Sink;
use super::snapshot::{self, Snapshot};
use super::{Error, Result, Store};
use crate::config;
use crate::locate::{Change, Locations, spellings_of};

const BATCH: usize = 1 << 16;

/// Puts all of a store in `locations`, and in a new snapshot if there is a place for one.
pub(super) struct Loader<'a> {
    locations: &'a mut Locations,
    expected: u64,
    batch: Vec<Change>,
    place: Option<&'a Path>,
    pub draft: Option<io::Result<Snapshot>>,
}

impl<'a> Loader<'a> {
    pub(super) fn new(locations: &'a mut Locations, place: Option<&'a Path>) -> Self {
        Self { locations, expected: 0, batch: Vec::new(), place, draft: None }
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.locations.apply(&self.batch)?;
        // Patterns come first and replace the table, so room for the rest is made after them.
        self.expected = self.expected.saturating_sub(self.batch.drain(..).count() as u64);
        Ok(self.locations.reserve(self.expected)?)
    }
}

impl Sink for Loader<'_> {
    fn expect(&mut self, rows: u64) -> Result<()> {
        (self.expected, self.draft) = (rows, self.place.map(|place| Snapshot::draft(place, rows)));
        Ok(())
    }

    fn take(&mut self, identity: &str, pool: Option<&str>) -> Result<()> {
        if let Some(Ok(draft)) = &mut self.draft
            && let Err(error) = draft.write(identity, pool)
        {
            self.draft = Some(Err(error));
        }
        self.batch.push(Change { identity: identity.into(), pool: pool.map(Into::into) });
        if self.batch.len() == BATCH { self.flush() } else { Ok(()) }
    }
}

pub(super) fn snapshot_place(settings: &config::Store) -> Option<&Path> {
    if let config::Store::Postgres { snapshot, .. } = settings { Some(snapshot) } else { None }
}

/// Fills `locations` from the snapshot, because the store has failed with `error`.
pub(super) fn fall_back(
    settings: &config::Store,
    locations: &mut Locations,
    error: Error,
) -> Result<(super::Cursor, SystemTime)> {
    let (Error::Unavailable(cause), Some(place)) = (&error, snapshot_place(settings)) else {
        return Err(error);
    };
    let mut loader = Loader::new(locations, None);
    let moment = snapshot::read(place, &mut loader).and_then(|moment| loader.flush().map(|()| moment));
    let moment = moment.map_err(|other| {
        Error::Unavailable(format!("{cause}; nor can its snapshot {}: {other}", place.display()))
    })?;
    warn!(version = moment.0.version, "{error}; using the snapshot {}", place.display());
    Ok(moment)
}

/// Adds the store's rows to `locations` once, without a gateway: all, or those that `identity` could match.
pub fn read_into(settings: &config::Store, locations: &mut Locations, identity: Option<&str>) -> Result<()> {
    let mut store = match Store::open_existing(settings) {
        Ok(Some(store)) => store,
        Ok(None) => return Ok(()),
        Err(error) => return fall_back(settings, locations, error).map(drop),
    };
    let shape = locations.table().shape;
    let mut loader = Loader::new(locations, None);
    if let Some(identity) = identity {
        let exact = spellings_of(identity, &shape)
            .iter()
            .map(|spelling| store.located(spelling))
            .collect::<Result<Vec<_>>>()?;
        store
            .patterns()?
            .into_iter()
            .chain(exact.into_iter().flatten())
            .try_for_each(|row| loader.take(&row.identity, Some(&row.pool)))?;
    } else {
        store.dump(&mut loader)?;
    }
    loader.flush()
}
