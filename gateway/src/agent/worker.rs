//! The worker threads. Each has a runtime of its own, so a task never moves and is woken without a
//! system call.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;

use crate::metrics::Metrics;
use crate::route::Batch;

thread_local! {
    static BATCH: RefCell<Option<Batch>> = RefCell::default();
    static DIRTY: Arc<Notify> = Arc::default();
}

/// Runs `work` on this thread's batch, and has what it queues written soon.
pub fn with_batch<T>(metrics: &Metrics, work: impl FnOnce(&mut Batch) -> T) -> T {
    BATCH.with_borrow_mut(|batch| {
        let batch = batch.get_or_insert_with(|| Batch::new(metrics));
        let was_clean = batch.dirty.is_empty();
        let outcome = work(batch);
        batch.count(metrics);
        if was_clean && !batch.dirty.is_empty() {
            DIRTY.with(|dirty| dirty.notify_one());
        }
        outcome
    })
}

/// Writes what this thread has queued.
pub fn flush() {
    BATCH.with_borrow_mut(|batch| {
        batch.iter_mut().flat_map(|batch| batch.dirty.drain(..)).for_each(|link| link.flush());
    });
}

/// Every thread that routes runs this. Woken, it goes to the back of the thread's queue, so all
/// connections that were ready together share one write to each destination.
pub async fn flush_forever() {
    let dirty = DIRTY.with(Arc::clone);
    loop {
        dirty.notified().await;
        flush();
    }
}

pub struct Workers {
    /// With the number of tasks on each.
    threads: Vec<(Handle, Arc<AtomicUsize>)>,
    stop: watch::Sender<bool>,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let stop = watch::Sender::new(false);
        let start = |index| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let (handle, mut stop) = (runtime.handle().clone(), stop.subscribe());
            handle.spawn(flush_forever());
            let serve = move || _ = runtime.block_on(stop.wait_for(|&stop| stop));
            std::thread::Builder::new().name(format!("dgw-worker-{index}")).spawn(serve)?;
            Ok((handle, Arc::default()))
        };
        Ok(Self { threads: (0..count).map(start).collect::<io::Result<_>>()?, stop })
    }

    /// Runs `task` on the thread that has fewest.
    pub fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
        let (handle, tasks) =
            self.threads.iter().min_by_key(|(_, tasks)| tasks.load(Relaxed)).expect("there is a worker");
        let tasks = tasks.clone();
        tasks.fetch_add(1, Relaxed);
        handle.spawn(async move {
            let outcome = task.await;
            tasks.fetch_sub(1, Relaxed);
            outcome
        })
    }

    /// Drops all tasks.
    pub fn stop(&self) {
        self.stop.send_replace(true);
    }
}
