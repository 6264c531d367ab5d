//! What one thread gathers while it works through the messages of its reads.

use std::sync::Arc;

use gateway_ebpf::tally::Tally;

use super::Link;
use super::outbox::Outbox;
use crate::metrics::{Metrics, Path};

pub struct Batch {
    /// Links with something queued, which the thread must write.
    pub dirty: Vec<Arc<Link>>,
    pub(super) requests: u64,
    pub(super) answers: u64,
    /// The buffer of the last request that was answered.
    pub(super) spent: Vec<u8>,
    /// Just one.
    tallies: Arc<Box<[Tally]>>,
}

impl Batch {
    /// `metrics` keeps a part of it for good, so make one for each thread.
    pub fn new(metrics: &Metrics) -> Self {
        let tallies = Arc::new(bytemuck::zeroed_slice_box(1));
        metrics.traffic.include(Path::User, tallies.clone());
        Self { dirty: Vec::new(), requests: 0, answers: 0, spent: Vec::new(), tallies }
    }

    pub(super) fn tally(&self) -> &Tally {
        &self.tallies[0]
    }

    /// Adds its counts to the shared ones.
    pub fn count(&mut self, metrics: &Metrics) {
        for (count, counter) in
            [(&mut self.requests, &metrics.requests.user), (&mut self.answers, &metrics.answers.user)]
        {
            if *count != 0 {
                counter.inc_by(std::mem::take(count));
            }
        }
    }

    pub(super) fn schedule(&mut self, link: &Arc<Link>, outbox: &mut Outbox) {
        if !std::mem::replace(&mut outbox.is_scheduled, true) {
            self.dirty.push(link.clone());
        }
    }
}
