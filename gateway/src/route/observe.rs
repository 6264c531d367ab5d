//! Counting and tracing. XDP's `observe` module does the same for its messages.

use gateway_ebpf::tally::{self, Key, Kind};

use super::work::{Attempt, Work};
use super::{Exchange, Link};
use crate::metrics::label::Label;
use crate::metrics::{Path, Retry};
use crate::wire::{Message, Outcome};

impl Work<'_> {
    #[inline]
    fn count(&self, kind: Kind, peer: Label, attempt: &Attempt, result: u32) {
        let header = attempt.original.header;
        let topic = tally::topic(header.application, header.command);
        self.batch.tally().add(Key::new(kind, peer.into(), attempt.pool.into(), topic, result), 0);
    }

    #[inline]
    pub(super) fn observe_request(&mut self, attempt: &Attempt) {
        self.batch.requests += 1;
        self.count(Kind::Request, attempt.asker.label, attempt, 0);
    }

    /// `server` is `None` for an answer of the gateway's own.
    #[inline]
    pub(super) fn count_answer(&self, attempt: &Attempt, server: Option<&Link>, outcome: Outcome) {
        // Its own requests were not received, and have a metric of their own.
        if attempt.asker.is_builtin {
            return;
        }
        let peer = server.map_or(self.view.label, |server| server.label);
        self.count(Kind::Answer, peer, attempt, tally::result(outcome.code, outcome.is_experimental));
        if attempt.was_relayed {
            let waited = self.now.0.saturating_sub(attempt.received.0);
            let key = Key::new(Kind::Latency, peer.into(), attempt.pool.into(), 0, tally::bucket(waited));
            self.batch.tally().add(key, waited);
        }
    }

    /// `end` is the answer as it is sent, or else why the request goes on to another peer.
    #[inline]
    pub(super) fn trace(&self, attempt: &Attempt, server: Option<&Link>, end: Result<&[u8], Retry>) {
        if self.router.tracer.is_on() {
            self.router.tracer.offer(&Exchange {
                path: Path::User,
                asker: attempt.asker,
                server,
                pool: attempt.pool,
                times: [attempt.received, self.now],
                request: attempt.original,
                end: end.map(Message::known),
            });
        }
    }
}
