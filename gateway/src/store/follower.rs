//! Keeps a [`Replica`] up with the store.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use tokio::sync::oneshot;
use tracing::{info, warn};

use super::load::{Loader, fall_back, snapshot_place};
use super::snapshot::Snapshot;
use super::{Replica, Result, Store, Trouble};
use crate::config;
use crate::locate::{Change, Table};
use crate::sys;

/// How often the store is asked what is new.
const POLL: Duration = Duration::from_millis(200);
/// How often an unchanged snapshot notes that it is still current, and one that failed is tried again.
const SNAPSHOT_CARE: Duration = Duration::from_secs(60);
/// How long a write waits for routing to have it.
const PATIENCE: Duration = Duration::from_secs(60);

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
            let (mut store, mut trouble) = (None, Trouble::default());
            loop {
                let first = match nudges.recv_timeout(POLL) {
                    Err(mpsc::RecvTimeoutError::Disconnected) => return,
                    first => first.ok(),
                };
                let waiting: Vec<_> = first.into_iter().chain(nudges.try_iter()).collect();
                match trouble.news(self.look(&mut store, &publish).err().as_ref()) {
                    Some(Ok(())) => info!("the store is back"),
                    Some(Err(error)) => warn!("{error}; routing goes on from memory"),
                    None => {}
                }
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
        let due = snapshot_place(&self.settings)
            .filter(|_| self.snapshot_at.is_none_or(|at| at.elapsed() >= SNAPSHOT_CARE));
        let is_care_due = due.is_some();
        let Some(since) = self.replica.state().cursor else { return self.read_all(store, publish) };
        if let Some(place) = due.filter(|_| self.snapshot.as_ref().is_none_or(Snapshot::is_overgrown)) {
            // Reading all of the store is too dear for a snapshot that cannot be written.
            let Err(error) = Snapshot::probe(place) else { return self.read_all(store, publish) };
            complain(&error);
            self.snapshot_at = Some(Instant::now());
        }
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
