//! The API's way to the store, whose calls block.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::timeout;

use super::Failure;
use crate::store::{self, Nudge, Store};
use crate::{config, sys};

const MAX_WAITING: usize = 256;
/// Longer than a write waits for another's lock.
const PATIENCE: Duration = Duration::from_secs(70);

type Job = Box<dyn FnOnce(&mut Option<Store>, &config::Store) + Send>;
type Work<T> = Result<T, store::Error>;

pub struct Writer {
    jobs: mpsc::SyncSender<Job>,
    settings: config::Store,
    follower: Nudge,
    bulk: Arc<Semaphore>,
}

impl Writer {
    pub fn spawn(settings: config::Store, follower: Nudge) -> io::Result<Self> {
        let ((jobs, queue), own) = (mpsc::sync_channel::<Job>(MAX_WAITING), settings.clone());
        let mut kept = None;
        thread::Builder::new()
            .name("dgw-api".into())
            .spawn(move || queue.into_iter().for_each(|job| job(&mut kept, &own)))?;
        Ok(Self { jobs, settings, follower, bulk: Semaphore::new(1).into() })
    }

    /// For short work, on the one connection that is kept.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Work<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (done, outcome) = oneshot::channel();
        let job = move |kept: &mut _, settings: &_| {
            // Work that nobody waits for any more must not take effect long afterwards.
            let outcome = Store::reuse(kept, settings).map(|store| (!done.is_closed()).then(|| work(store)));
            outcome.transpose().map(|outcome| done.send(outcome.flatten()));
        };
        self.jobs
            .try_send(Box::new(job))
            .map_err(|_| Failure::unavailable("too many calls are waiting for the store"))?;
        let outcome = timeout(PATIENCE, outcome).await.ok().and_then(Result::ok);
        Ok(outcome.ok_or_else(|| {
            Failure::unavailable("the store does not answer; a write may or may not have been made")
        })??)
    }

    /// Like `read`, and then waits for this gateway's routing to have the change.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Store) -> Work<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let written = self.read(work).await?;
        self.follower.catch_up().await;
        Ok(written)
    }

    /// The right to do long work, which one caller has at a time.
    pub fn turn(&self) -> Result<OwnedSemaphorePermit, Failure> {
        self.bulk
            .clone()
            .try_acquire_owned()
            .map_err(|_| Failure::unavailable("another import or move is running"))
    }

    /// For long work, on a connection and a thread of its own.
    pub async fn write_in_bulk<T: Send + 'static>(
        &self,
        turn: OwnedSemaphorePermit,
        work: impl FnOnce(&mut Store) -> Work<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let ((done, outcome), settings) = (oneshot::channel(), self.settings.clone());
        let run = move || {
            sys::yield_to_routing();
            let outcome = Store::open(&settings).and_then(|mut store| work(&mut store));
            drop(turn);
            let _ = done.send(outcome);
        };
        thread::Builder::new().name("dgw-import".into()).spawn(run).map_err(Failure::unavailable)?;
        let written = outcome.await.map_err(Failure::unavailable)??;
        self.follower.catch_up().await;
        Ok(written)
    }
}
