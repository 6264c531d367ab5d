//! The exchanges that XDP copies out while a trace runs.

use gateway_ebpf::conn::Handle;
use gateway_ebpf::lane::Traced;

use super::FastPath;
use crate::metrics::Path;
use crate::route::{Exchange, Tracer};
use crate::time::Time;
use crate::wire::Message;

/// Under load the ring never runs empty.
const EXCHANGES_PER_CALL: usize = 1 << 15;

impl FastPath {
    /// Counts a trace in, or out.
    pub fn set_tracing(&self, is_on: bool) {
        self.program.control[0].tracers.fetch_add(if is_on { 1 } else { u32::MAX });
    }

    /// Offers `tracer` what XDP has copied since the last call.
    pub fn pass_traces(&self, tracer: &Tracer) {
        let (ring, untraced) = &mut *self.program.traces.lock();
        let outcomes = std::iter::from_fn(|| ring.next().map(|record| self.pass_trace(&record, tracer)));
        let unreadable = outcomes.take(EXCHANGES_PER_CALL).filter(Option::is_none).count() as u64;
        let total = self.program.lanes.iter().map(|lane| lane.counters.untraced.get()).sum();
        tracer.miss(unreadable + total - std::mem::replace(untraced, total));
    }

    /// `None` if one of its links has ended meanwhile.
    fn pass_trace(&self, record: &[u8], tracer: &Tracer) -> Option<()> {
        let (head, messages) = record.split_at_checked(size_of::<Traced>())?;
        let head: Traced = bytemuck::pod_read_unaligned(head);
        let (request, answer) = messages.split_at_checked(head.request_len as usize)?;
        let link = |handle| self.slot(Handle(handle))?.link();
        let server = if head.server == Traced::NO_SERVER { None } else { Some(link(head.server)?) };
        tracer.offer(&Exchange {
            path: Path::Xdp,
            asker: &link(head.asker)?,
            server: server.as_deref(),
            pool: head.pool as u16,
            times: [head.asked_at, head.answered_at].map(Time),
            request: Message::whole(request)?,
            end: Ok(Message::whole(answer)?),
        });
        Some(())
    }
}
