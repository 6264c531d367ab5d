//! Keeps a [`Replica`] up with the store.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use tokio::sync::oneshot;
use tracing::{info, warn};

use super::read::Sink;
use super::snapshot::{self, Snapshot};
use super::{Error, Replica, Result, Store};
use crate::config;
use crate::locate::{Change, Locations, Table, spellings_of};
use crate::sys;

/// How often the store is asked what is new.
const POLL: Duration = Duration::from_millis(200);
/// How often an unchanged snapshot notes that it is still current, and one that failed is tried again.
const SNAPSHOT_CARE: Duration = Duration::from_secs(60);
/// How long a write waits for routing to have it.
const PATIENCE: Duration = Duration::from_secs(60);
const BATCH: usize = 1 << 16;

/// Puts all of a store in `locations`, and in a new snapshot if there is a place for one.
struct Loader<'a> {
    locations: &'a mut Locations,
    expected: u64,
    batch: Vec<Change>,
    place: Option<&'a Path>,
    draft: Option<io::Result<Snapshot>>,
}

impl<'a> Loader<'a> {
    fn new(locations: &'a mut Locations, place: Option<&'a Path>) -> Self {
        Self { locations, expected: 0, batch: Vec::new(), place, draft: None }
    }

    fn flush(&mut self) -> Result<()> {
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

fn snapshot_place(settings: &config::Store) -> Option<&Path> {
    if let config::Store::Postgres { snapshot, .. } = settings { Some(snapshot) } else { None }
}

/// Fills `locations` from the snapshot, because the store has failed with `error`.
fn fall_back(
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

/// Has the follower look now. It ends when the last of these is dropped.
#[derive(Clone)]
pub struct Nudge(mpsc::SyncSender<oneshot::Sender<()>>);

impl Nudge {
    /// Returns once routing has all that was committed before, or the store has failed.
    pub async fn catch_up(&self) {
        let (done, is_done) = oneshot::channel();
        if self.0.try_send(done).is_ok() {
            let _ = tokio::time::timeout(PATIENCE, is_done).await;
        }
    }
}

pub struct Follower {
    settings: config::Store,
    replica: Arc<Replica>,
    snapshot: Option<Snapshot>,
    /// When the snapshot was last written or tried. `None` if it is wanted now.
    snapshot_at: Option<Instant>,
}

type Publish<'a> = &'a dyn Fn(Arc<Table>);

impl Follower {
    /// Fills the replica from the store, or if that is down from its snapshot.
    pub fn start(settings: config::Store, replica: Arc<Replica>) -> Result<Self> {
        let mut follower = Self { settings, replica, snapshot: None, snapshot_at: None };
        let fill = || {
            let Err(error) = follower.look(&mut None, &|_| ()) else { return Ok(()) };
            let mut state = follower.replica.state();
            let (cursor, at) = fall_back(&follower.settings, &mut state.locations, error)?;
            (state.cursor, *follower.replica.current_at.lock()) = (Some(cursor), Some(at));
            follower.replica.note(&state);
            Result::Ok(())
        };
        // The caller may be an async task.
        sys::on_own_thread(fill)?;
        Ok(follower)
    }

    /// Goes on in a thread of its own. `publish` gets each table that replaces the last.
    pub fn spawn(mut self, publish: impl Fn(Arc<Table>) + Send + 'static) -> io::Result<Nudge> {
        let (nudge, nudges) = mpsc::sync_channel::<oneshot::Sender<()>>(256);
        let follow = move || {
            let (mut store, mut last_error) = (None, String::new());
            loop {
                let first = match nudges.recv_timeout(POLL) {
                    Err(mpsc::RecvTimeoutError::Disconnected) => return,
                    first => first.ok(),
                };
                let waiting: Vec<_> = first.into_iter().chain(nudges.try_iter()).collect();
                let error =
                    self.look(&mut store, &publish).err().map(|error| error.to_string()).unwrap_or_default();
                match (error == last_error, error.is_empty()) {
                    (true, _) => {}
                    (false, true) => info!("the store is back"),
                    (false, false) => warn!("{error}; routing goes on from memory"),
                }
                last_error = error;
                drop(waiting);
            }
        };
        thread::Builder::new().name("dgw-store".into()).spawn(follow)?;
        Ok(Nudge(nudge))
    }

    fn look(&mut self, kept: &mut Option<Store>, publish: Publish) -> Result<()> {
        let started = SystemTime::now();
        let outcome = Store::reuse(kept, &self.settings).and_then(|store| self.catch_up(store, publish));
        self.replica.is_up.store(outcome.is_ok(), Relaxed);
        outcome.inspect(|()| *self.replica.current_at.lock() = Some(started))
    }

    fn catch_up(&mut self, store: &mut Store, publish: Publish) -> Result<()> {
        let is_care_due = snapshot_place(&self.settings).is_some()
            && self.snapshot_at.is_none_or(|at| at.elapsed() >= SNAPSHOT_CARE);
        let needs_snapshot = is_care_due && self.snapshot.as_ref().is_none_or(Snapshot::is_overgrown);
        let Some(since) = self.replica.state().cursor.filter(|_| !needs_snapshot) else {
            return self.read_all(store, publish);
        };
        let Some(news) = store.news(since)? else {
            if is_care_due {
                self.keep(&[], since);
                self.snapshot_at = Some(Instant::now());
            }
            return Ok(());
        };
        if let Some(changes) = &news.changes {
            let mut state = self.replica.state();
            let before = state.locations.table().clone();
            let outcome = state.locations.apply(changes);
            if !Arc::ptr_eq(&before, state.locations.table()) {
                publish(state.locations.table().clone());
            }
            outcome?;
            state.cursor = state.cursor.and(Some(news.cursor));
            self.replica.note(&state);
            drop(state);
            self.keep(changes, news.cursor);
        } else {
            self.read_all(store, publish)?;
        }
        for event in news.events {
            info!(version = event.version, source = ?event.source, change = ?event.summary, "the store has changed");
        }
        Ok(())
    }

    /// Builds a new table beside the one that is in use.
    fn read_all(&mut self, store: &mut Store, publish: Publish) -> Result<()> {
        let state = self.replica.state();
        let (mut locations, reloads) = (state.locations.without_store()?, state.reloads);
        drop(state);
        let mut loader = Loader::new(&mut locations, snapshot_place(&self.settings));
        let cursor = sys::on_own_thread(|| {
            sys::yield_to_routing();
            store.dump(&mut loader).and_then(|cursor| loader.flush().map(|()| cursor))
        })?;
        let draft = loader.draft.take();

        let mut state = self.replica.state();
        if state.reloads != reloads {
            drop(state);
            return self.read_all(store, publish);
        }
        publish(locations.table().clone());
        if locations.orphans() != 0 {
            warn!(
                rows = locations.orphans(),
                "rows of the store are passed over, because their pool is not configured here"
            );
        }
        (state.locations, state.cursor) = (locations, Some(cursor));
        self.replica.note(&state);
        drop(state);
        self.snapshot =
            draft.and_then(|draft| draft.and_then(|draft| draft.install(cursor)).inspect_err(complain).ok());
        self.snapshot_at = Some(Instant::now());
        Ok(())
    }

    fn keep(&mut self, changes: &[Change], cursor: super::Cursor) {
        self.snapshot.take_if(|snapshot| snapshot.append(changes, cursor).inspect_err(complain).is_err());
    }
}

fn complain(error: &io::Error) {
    warn!(%error, "cannot write the store's snapshot, so a start without the database would use an old one");
}
