//! Userspace's half of the fast path: loading the program, telling it how to route, and taking
//! connections from the kernel and giving them back. `docs/fast-path.md` explains the design.

mod adopt;
mod foresee;
mod keeper;
mod memory;
mod plan;
mod program;
mod release;
mod repair;
mod slot;
#[cfg(test)]
mod tests;
mod trace;
pub mod worth;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

pub use adopt::advice;
use bytemuck::Zeroable;
pub use foresee::{foresee, limitations};
use gateway_ebpf::conn::{Conn, Handle, Owner};
use gateway_ebpf::lane::{Counters, FRAME_AT, Kick};
use gateway_ebpf::pending::FROM_XDP;
use gateway_ebpf::reason::Refusal;
pub use keeper::keep;
pub use memory::allocate_table;
use parking_lot::{Mutex, MutexGuard, RwLock};
pub use program::{Error, OBJECT, check_kernel, missing_capabilities};
use prometheus::IntCounter;
pub use release::Released;
pub use slot::Slot;
use tracing::warn;

use self::plan::Publisher;
use self::program::Program;
use crate::config;
use crate::metrics::{Metrics, Path};
use crate::route::View;
use crate::time::Time;

/// Threads share this many lanes to send through.
const SENDING_LANES: usize = 16;

pub struct FastPath {
    program: Program,
    publisher: Mutex<Publisher>,
    slots: RwLock<Slots>,
    senders: [Mutex<u32>; SENDING_LANES],
    settings: config::FastPath,
    metrics: Arc<Metrics>,
    /// Two scrapes at once would add XDP's counts twice.
    counting: Mutex<()>,
}

#[derive(Default)]
struct Slots {
    /// By index. It grows only when none is free, so the keeper's round stays short.
    all: Vec<Weak<Slot>>,
    /// The handles to give out next, the longest unused first.
    free: VecDeque<Handle>,
}

impl FastPath {
    /// Loads the program and attaches it. It detaches when this is dropped, or the process ends.
    pub fn start(settings: &config::FastPath, metrics: Arc<Metrics>) -> Result<Arc<Self>, Error> {
        let (program, snapshots) = Program::start(settings, SENDING_LANES as u32)?;
        metrics.attached.set(settings.interfaces.len() as i64);
        metrics.traffic.include(Path::Xdp, program.tallies.clone());
        Ok(Arc::new(Self {
            publisher: Mutex::new(Publisher::spawn(snapshots)),
            slots: RwLock::default(),
            senders: std::array::from_fn(|index| Mutex::new(program.cpus + index as u32)),
            program,
            settings: settings.clone(),
            metrics,
            counting: Mutex::default(),
        }))
    }

    /// Has XDP route by `view`. Until it can, it leaves requests to userspace.
    pub fn publish(&self, view: &View) {
        self.publisher.lock().publish(view, &self.slots(), &self.program.control[0]);
    }

    fn slots(&self) -> Vec<Arc<Slot>> {
        self.slots.read().all.iter().filter_map(Weak::upgrade).collect()
    }

    fn slot(&self, handle: Handle) -> Option<Arc<Slot>> {
        let slot = self.slots.read().all.get(handle.index() as usize)?.upgrade();
        slot.filter(|slot| slot.handle == handle)
    }

    /// The records that have ever been used.
    fn conns(&self) -> &[Conn] {
        &self.program.conns[..self.slots.read().all.len()]
    }

    /// Gives a TCP connection a record. The kernel still owns it.
    pub fn enrol(self: &Arc<Self>, local: SocketAddr, remote: SocketAddr) -> Option<Arc<Slot>> {
        let mut slots = self.slots.write();
        let unused = (slots.all.len() < self.program.conns.len()).then_some(Handle(slots.all.len() as u32));
        let Some(handle) = slots.free.pop_front().or(unused) else {
            self.metrics.refusals[Refusal::Full as usize].inc();
            warn!(%remote, "the connection stays with the kernel: {}", advice(Refusal::Full).unwrap_or_default());
            return None;
        };
        let slot = Arc::new(Slot::new(self.clone(), handle, local, remote));
        let len = slots.all.len().max(handle.index() as usize + 1);
        slots.all.resize(len, Weak::new());
        slots.all[handle.index() as usize] = Arc::downgrade(&slot);
        Some(slot)
    }

    /// Moves the requests that XDP relayed before `cutoff` to their links, whose timers then apply.
    pub fn hand_over_requests(&self, cutoff: Time) {
        if self.conns().iter().all(|conn| conn.load.open() == 0) {
            return;
        }
        for pending in self.program.pending.iter() {
            let id = pending.id.get();
            if id & FROM_XDP != 0
                && pending.sent_at.get() <= cutoff.0
                && let Some(link) = self.slot(Handle(pending.target.get())).and_then(|slot| slot.link())
            {
                link.take_over([id]);
            }
        }
    }

    /// Brings the metrics up to date with what XDP has counted.
    pub fn count(&self) {
        let (_counting, metrics) = (self.counting.lock(), &self.metrics);
        let raise = |counter: &IntCounter, read: &dyn Fn(&Counters) -> u64| {
            let total: u64 = self.program.lanes.iter().map(|lane| read(&lane.counters)).sum();
            counter.inc_by(total.saturating_sub(counter.get()));
        };
        raise(&metrics.requests.xdp, &|lane| lane.redirected.get() + lane.unknown.get() + lane.relayed.get());
        raise(&metrics.redirects.xdp, &|lane| lane.redirected.get());
        raise(&metrics.unknown_users.xdp, &|lane| lane.unknown.get());
        raise(&metrics.answers.xdp, &|lane| lane.answers.get());
        raise(&metrics.ignored_segments, &|lane| lane.ignored.get());
        raise(&metrics.kicks, &|lane| lane.kicks.get());
        for (reason, counter) in metrics.deferred.iter().enumerate() {
            raise(counter, &|lane| lane.deferred[reason].get());
        }
        metrics.plan_is_current.set(self.publisher.lock().is_current(&self.program.control[0]).into());
        metrics.adopted.set(self.conns().iter().filter(|conn| conn.is(Owner::Xdp)).count() as i64);
    }

    /// A lane for this thread to send through.
    fn sender(&self) -> Sender<'_> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static THREAD: usize = THREADS.fetch_add(1, Relaxed));
        Sender {
            program: &self.program,
            lane: self.senders[THREAD.with(|thread| thread % SENDING_LANES)].lock(),
        }
    }
}

/// Sends by running the kernel program's sending side.
struct Sender<'a> {
    program: &'a Program,
    lane: MutexGuard<'a, u32>,
}

impl Sender<'_> {
    fn mark(&self, index: u32) {
        self.program.lanes[*self.lane as usize].dirty.mark(index);
    }

    /// Sends what the marked connections may.
    fn flush(&self) {
        self.flush_lane(*self.lane);
    }

    fn flush_lane(&self, lane: u32) {
        self.program.run(Kick { lane: lane as u16, own_lane: *self.lane, ..Kick::zeroed() });
    }

    /// Makes `frame` arrive on an interface, past XDP.
    fn replay(&self, frame: &[u8], replay_ifindex: u32) {
        self.program.lanes[*self.lane as usize].buffer.write(FRAME_AT, frame);
        self.program.run(Kick {
            own_lane: *self.lane,
            replay_len: frame.len() as u32,
            replay_ifindex,
            ..Kick::zeroed()
        });
    }
}
