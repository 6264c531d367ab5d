//! The locations in memory, which both the store's changes and reloads of the files come to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use parking_lot::{Mutex, MutexGuard};

use super::Cursor;
use crate::locate::{Locations, Table};
use crate::metrics::Metrics;

pub(super) struct State {
    pub locations: Locations,
    /// `None` if all of the store must be read.
    pub cursor: Option<Cursor>,
    /// Counts reloads, which outdate a copy that was made before.
    pub reloads: u64,
}

pub struct Replica {
    state: Mutex<State>,
    /// These are for metrics, which must not wait for the lock.
    rows: AtomicU64,
    orphans: AtomicU64,
    version: AtomicI64,
    pub(super) is_up: AtomicBool,
    /// When it last had all of the store, if there is one.
    pub(super) current_at: Mutex<Option<SystemTime>>,
}

impl Replica {
    pub fn new(locations: Locations) -> Self {
        Self {
            rows: locations.rows().into(),
            state: Mutex::new(State { locations, cursor: None, reloads: 0 }),
            orphans: AtomicU64::default(),
            version: AtomicI64::default(),
            is_up: AtomicBool::default(),
            current_at: Mutex::default(),
        }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn note(&self, state: &State) {
        self.rows.store(state.locations.rows(), Relaxed);
        self.orphans.store(state.locations.orphans(), Relaxed);
        state.cursor.inspect(|cursor| self.version.store(cursor.version, Relaxed));
    }

    pub fn table(&self) -> Arc<Table> {
        self.read(|locations| locations.table().clone())
    }

    /// It may wait while the table is being replaced.
    pub fn read<T>(&self, read: impl FnOnce(&Locations) -> T) -> T {
        read(&self.state().locations)
    }

    /// Goes on with the rows of new files, and the store's as they are in memory. `publish` gets the table.
    pub fn reload(&self, mut locations: Locations, publish: impl FnOnce(Arc<Table>)) -> io::Result<()> {
        let mut state = self.state();
        locations.inherit(&state.locations)?;
        publish(locations.table().clone());
        // Their pools may be configured now.
        let cursor = state.cursor.filter(|_| state.locations.orphans() == 0);
        *state = State { locations, cursor, reloads: state.reloads + 1 };
        self.note(&state);
        Ok(())
    }

    pub fn report(&self, metrics: &Metrics) {
        metrics.locations.set(self.rows.load(Relaxed) as i64);
        metrics.store_orphans.set(self.orphans.load(Relaxed) as i64);
        metrics.store_version.set(self.version.load(Relaxed));
        metrics.store_up.set(self.is_up.load(Relaxed).into());
        let staleness = self.current_at.lock().and_then(|at| at.elapsed().ok());
        metrics.store_staleness.set(staleness.unwrap_or_default().as_secs_f64());
    }
}
