//! The timers that XDP lacks, and the reader of its events.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use gateway_ebpf::conn::{Conn, Handle, Owner};
use gateway_ebpf::lane::Event;
use gateway_ebpf::reason::Release;
use tokio::time::{Instant, sleep};

use super::FastPath;
use super::worth::{self, Counts};
use crate::sys;
use crate::time::Time;

/// The time between rounds while an ACK is owed or a segment is missed. An ACK waits for one or two.
const ALERT: Duration = Duration::from_millis(4);
const DOZING: Duration = Duration::from_millis(50);
/// The longest that a peer may delay its ACK.
const DELAYED_ACK: Duration = Duration::from_millis(220);
const CLOSED_WINDOW: Duration = Duration::from_millis(100);

/// Under load events never run out, and this thread has connections to serve too.
const EVENTS_PER_TURN: usize = 64;

/// Runs for as long as the fast path does.
pub async fn keep(fast: Arc<FastPath>) -> io::Result<()> {
    let Some(mut feeds) = fast.program.feeds.lock().take() else { return Ok(()) };
    let mut events = sys::register_ring(feeds.events)?;
    let mut timer = std::pin::pin!(sleep(DOZING));
    let (mut watches, dozing) = (Vec::new(), &fast.program.control[0].dozing);
    loop {
        tokio::select! {
            ready = events.readable_mut() => {
                let mut ready = ready?;
                for _ in 0..EVENTS_PER_TURN {
                    match ready.get_inner_mut().next().map(|event| on_event(&fast, &event)) {
                        Some(true) => timer.as_mut().reset(Instant::now() + ALERT),
                        Some(false) => {}
                        None => {
                            ready.clear_ready();
                            break;
                        }
                    }
                }
                tokio::task::yield_now().await;
            }
            () = &mut timer => {
                feeds.log.flush();
                let mut is_needed = round(&fast, &mut watches, Time::now());
                if !is_needed {
                    // From here on XDP wakes us. Look once more for what it did before it could know.
                    dozing.swap(1);
                    is_needed = fast.conns().iter().any(needs_timer);
                }
                if is_needed {
                    dozing.set(0);
                }
                timer.as_mut().reset(Instant::now() + if is_needed { ALERT } else { DOZING });
            }
        }
    }
}

/// Returns whether the next round is wanted soon.
fn on_event(fast: &FastPath, bytes: &[u8]) -> bool {
    let Some((event, frame)) = bytes.split_at_checked(size_of::<Event>()) else { return false };
    let Event { kind, subject } = bytemuck::pod_read_unaligned(event);
    match kind {
        Event::KICK => fast.sender().flush_lane(subject),
        Event::BELL | Event::HELD => {
            if let Some(slot) = fast.slot(Handle(subject)) {
                slot.wake((kind == Event::HELD).then_some(frame));
            }
        }
        _ => {}
    }
    kind == Event::WAKE
}

fn needs_timer(conn: &Conn) -> bool {
    conn.is(Owner::Xdp)
        && (conn.tcb.unacknowledged() != 0 || conn.tcb.hole.get() != 0 || conn.tcb.wants_to_send())
}

/// What the last rounds saw of a connection.
#[derive(Default)]
struct Watch {
    handle: u32,
    /// What was acknowledged, if more had been received.
    owed_after: Option<u32>,
    /// The oldest byte that waits to be sent or acknowledged, and since when.
    waiting: Option<(u32, Time)>,
    /// The start of the present window, and the verdict on the last.
    window: Option<(Time, Counts)>,
    was_costly: bool,
}

impl Watch {
    /// A reason to give the connection up, after two costly windows in a row.
    fn cost(&mut self, conn: &Conn, now: Time) -> Option<Release> {
        if self.window.is_some_and(|(since, _)| now - since < worth::WINDOW) {
            return None;
        }
        let counts = Counts::of(conn);
        let verdict = self.window.replace((now, counts)).and_then(|(_, start)| counts.verdict(&start));
        let was_costly = std::mem::replace(&mut self.was_costly, verdict.is_some());
        verdict.filter(|_| was_costly)
    }
}

/// Returns whether the next round is wanted soon.
fn round(fast: &FastPath, watches: &mut Vec<Watch>, now: Time) -> bool {
    let (conns, sender) = (fast.conns(), fast.sender());
    let (mut is_needed, mut has_marked, mut costly) = (false, false, Vec::new());
    watches.resize_with(conns.len(), Watch::default);
    for (conn, watch) in conns.iter().zip(watches) {
        let (handle, tcb) = (Handle(conn.handle.get()), &conn.tcb);
        // The bell's own event is lost if the ring buffer is full.
        if conn.inbound.bell.get() != 0 {
            fast.slot(handle).inspect(|slot| slot.wake(None));
        }
        if !conn.is(Owner::Xdp) || watch.handle != handle.0 {
            *watch = Watch { handle: handle.0, ..Watch::default() };
        }
        if !conn.is(Owner::Xdp) {
            continue;
        }
        is_needed |= needs_timer(conn);

        let owed_after = (tcb.unacknowledged() != 0).then(|| tcb.rcv_acked.get());
        if owed_after.is_some() && owed_after == watch.owed_after {
            tcb.ack_now.set(1);
        }
        watch.owed_after = owed_after;
        if tcb.wants_to_send() {
            sender.mark(handle.index());
            has_marked = true;
        }

        let oldest = Some(tcb.snd_una.get()).filter(|&oldest| oldest != tcb.snd_end.get());
        watch.waiting =
            oldest.map(|oldest| watch.waiting.filter(|&(same, _)| same == oldest).unwrap_or((oldest, now)));
        if let Some((_, since)) = watch.waiting
            && (now - since >= CLOSED_WINDOW || tcb.hole.get() != 0 && now - since >= ALERT)
            && let Some(slot) = fast.slot(handle)
        {
            let rtt = slot.notes.lock().rtt;
            stall(conn, now - since, rtt).inspect(|&reason| slot.give_up(reason));
        }
        if let Some(reason) = watch.cost(conn, now).filter(|_| !fast.settings.keep_all) {
            costly.extend(fast.slot(handle).map(|slot| (slot, reason)));
        }
    }
    if has_marked {
        sender.flush();
    }
    drop(sender);
    costly.into_iter().for_each(|(slot, reason)| slot.give_up_calmly(reason));
    is_needed
}

/// Why to give up a connection whose oldest byte has waited so long.
fn stall(conn: &Conn, waited: Duration, rtt: Duration) -> Option<Release> {
    if conn.tcb.in_flight() == 0 {
        (waited >= CLOSED_WINDOW && conn.tcb.sendable() == 0).then_some(Release::ClosedWindow)
    } else if conn.tcb.hole.get() != 0 {
        // Two CPUs can send a connection's segments out of order, so a hole is not loss at once.
        (waited >= ALERT + rtt).then_some(Release::Hole)
    } else {
        (waited >= DELAYED_ACK + rtt * 2).then_some(Release::Timeout)
    }
}
