//! When a TCP connection goes to XDP, and when it comes back.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use gateway_ebpf::reason::{Refusal, Release};
use tokio::time::{Instant, Sleep, sleep};
use tracing::{debug, warn};

use super::stream::{Registered, send};
use crate::fastpath::worth::{self, Reads};
use crate::fastpath::{self, Slot};
use crate::inbox::Inbox;
use crate::sys;
use crate::time::Backoff;

/// The waits before the next try, after a release or a refusal.
const SOONEST: Duration = Duration::from_millis(20);
const LATEST: Duration = Duration::from_secs(5);
/// A connection that XDP kept this long starts again from the shortest wait.
const STABLE: Duration = Duration::from_secs(1);
/// After this a connection whose messages all went to userspace is tried again, in case that has changed.
const SECOND_CHANCE: Duration = Duration::from_secs(30);
/// How long to wait for a segment to shadow. The first waits are much shorter.
const SIGHTING: Duration = Duration::from_millis(600);
/// A socket is not replaced so soon after adoption. A frame that XDP passed up just before could find
/// no socket at all, and the kernel would answer it with a reset.
const SETTLING: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// With the kernel, until the timer.
    Resting,
    /// With the kernel, for as long as that is cheaper. With `Slot::missed_destinations` at the last look.
    Cheaper(Release, u64),
    Shadowed {
        is_provoked: bool,
    },
    Settling,
    Adopted,
    /// With the kernel for good.
    Done,
}

pub struct Handover {
    pub slot: Arc<Slot>,
    remote: SocketAddr,
    phase: Phase,
    /// When the phase began, or for `Adopted` the one before it.
    since: Instant,
    timer: Pin<Box<Sleep>>,
    backoff: Backoff,
    is_closing: bool,
    /// What XDP had queued and the new socket has not taken yet.
    unsent: Vec<u8>,
    received: u32,
    pub reads: Reads,
    /// Once it has been, a refusal is only bad luck.
    was_adopted: bool,
    /// The last refusal that the operator was told of.
    reported: Option<Refusal>,
}

impl Handover {
    pub fn new(slot: Arc<Slot>, remote: SocketAddr) -> Self {
        Self {
            received: slot.received(),
            slot,
            remote,
            phase: Phase::Resting,
            since: Instant::now(),
            timer: Box::pin(sleep(Duration::ZERO)),
            backoff: Backoff::default(),
            is_closing: false,
            unsent: Vec::new(),
            reads: Reads::default(),
            was_adopted: false,
            reported: None,
        }
    }

    pub fn is_adopted(&self) -> bool {
        matches!(self.phase, Phase::Settling | Phase::Adopted)
    }

    pub fn has_unsent(&self) -> bool {
        !self.unsent.is_empty()
    }

    pub fn take_traffic(&mut self) -> bool {
        std::mem::replace(&mut self.received, self.slot.received()) != self.received
    }

    pub fn wind_down(&mut self) {
        self.is_closing = true;
        if self.is_adopted() {
            self.slot.give_up_calmly(Release::End);
        } else {
            self.phase = Phase::Done;
        }
    }

    pub fn write(&mut self, socket: &Registered, bytes: &[u8]) -> io::Result<usize> {
        while self.has_unsent() {
            self.unsent.drain(..send(socket, &self.unsent)?);
        }
        match (bytes, self.is_adopted()) {
            ([], _) => Ok(0),
            (_, true) => {
                Some(self.slot.write(bytes)).filter(|&len| len != 0).ok_or(ErrorKind::WouldBlock.into())
            }
            (_, false) => send(socket, bytes),
        }
    }

    /// Moves on as far as it can, and has the task woken when it can go further.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        socket: &mut Registered,
        inbox: &mut Inbox,
        is_writing: bool,
    ) -> io::Result<()> {
        loop {
            self.slot.listen(cx.waker());
            if self.phase == Phase::Adopted && self.slot.is_given_up() {
                self.release(socket, inbox)?;
            } else if self.phase != Phase::Done && self.timer.as_mut().poll(cx).is_ready() {
                self.on_timer(socket, inbox, is_writing || self.has_unsent());
            } else {
                return Ok(());
            }
        }
    }

    fn enter(&mut self, phase: Phase, wait: Duration) {
        self.phase = phase;
        self.timer.as_mut().reset(Instant::now() + wait);
    }

    fn on_timer(&mut self, socket: &mut Registered, inbox: &mut Inbox, is_writing: bool) {
        const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
        match self.phase {
            Phase::Cheaper(reason, missed) => {
                let now_missed = self.slot.missed_destinations();
                let is_due = reason == Release::Deferred && self.since.elapsed() >= SECOND_CHANCE;
                if std::mem::take(&mut self.reads).bear_out(reason, now_missed != missed) && !is_due {
                    self.enter(Phase::Cheaper(reason, now_missed), worth::WINDOW);
                } else {
                    self.rest(LATEST);
                }
            }
            Phase::Resting => {
                self.slot.shadow(socket.get_ref());
                self.since = Instant::now();
                self.enter(Phase::Shadowed { is_provoked: false }, Duration::from_millis(1));
            }
            Phase::Shadowed { is_provoked } if !self.slot.is_sighted() && self.since.elapsed() < SIGHTING => {
                if !is_provoked {
                    self.slot.provoke(socket.get_ref());
                }
                self.enter(Phase::Shadowed { is_provoked: true }, self.since.elapsed() / 2);
            }
            Phase::Shadowed { .. } => match self.slot.adopt(socket.get_ref(), inbox, is_writing) {
                Ok(()) => {
                    debug!(remote = %self.remote, "XDP has adopted the connection");
                    (self.since, self.was_adopted) = (Instant::now(), true);
                    self.enter(Phase::Settling, SETTLING);
                }
                Err(refusal) => self.on_refusal(refusal),
            },
            Phase::Settling => {
                // Without a stand-in the old socket would retransmit, so the connection goes back.
                if !self.slot.is_given_up() {
                    match self.slot.stand_in(socket.get_ref()).and_then(sys::register) {
                        Ok(stand_in) => *socket = stand_in,
                        Err(_) => self.slot.give_up_calmly(Release::Unusual),
                    }
                }
                self.enter(Phase::Adopted, self.slot.settings().handover_every.unwrap_or(FOREVER));
            }
            Phase::Adopted => {
                self.slot.give_up_calmly(Release::Forced);
                self.enter(Phase::Adopted, FOREVER);
            }
            Phase::Done => {}
        }
    }

    fn on_refusal(&mut self, refusal: Refusal) {
        if let Some(advice) =
            fastpath::advice(refusal).filter(|_| !self.was_adopted && self.reported != Some(refusal))
        {
            warn!(remote = %self.remote, reason = refusal.label(), "the connection stays with the kernel: {advice}");
            self.reported = Some(refusal);
        }
        match refusal {
            Refusal::Options => self.phase = Phase::Done,
            // A busy connection is calm only at moments, and asking costs little.
            _ if self.was_adopted || refusal == Refusal::Unsettled => self.rest(STABLE / 4),
            _ => self.rest(LATEST),
        }
    }

    fn rest(&mut self, longest: Duration) {
        let wait = self.slot.settings().handover_every.unwrap_or_else(|| self.backoff.next(SOONEST, longest));
        self.enter(if self.is_closing { Phase::Done } else { Phase::Resting }, wait);
    }

    fn release(&mut self, socket: &mut Registered, inbox: &mut Inbox) -> io::Result<()> {
        let released = self.slot.release(socket.get_ref(), inbox)?;
        debug!(remote = %self.remote, reason = released.reason.label(), "the kernel has the connection again");
        *socket = sys::register(released.socket)?;
        self.unsent = released.unsent;
        if self.since.elapsed() >= STABLE {
            self.backoff.reset();
        }
        if matches!(released.reason, Release::Pipelined | Release::Deferred) && !self.is_closing {
            self.reads = Reads::default();
            self.enter(Phase::Cheaper(released.reason, self.slot.missed_destinations()), worth::WINDOW);
        } else {
            self.rest(LATEST);
        }
        Ok(())
    }
}

impl Drop for Handover {
    fn drop(&mut self) {
        self.slot.retire();
    }
}
