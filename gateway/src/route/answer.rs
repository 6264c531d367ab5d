//! The path of an answer, from a server or from the gateway itself, to its asker.

use std::borrow::Cow;
use std::sync::Arc;

use super::reply::{self, Reply};
use super::work::{Attempt, Work};
use super::{Link, forward, mediate};
use crate::wire::{Fault, Message};

impl Work<'_> {
    pub(super) fn on_answer(&mut self, server: &Arc<Link>, answer: Message) {
        let Some(open) = server.settle(&answer.header, std::mem::take(&mut self.batch.spent)) else {
            return self.router.metrics.late_answers.inc();
        };
        if answer.check().is_err() {
            return self.on_malformed_answer(server, open);
        }
        let mut bytes = self.restored(server, &answer).map_or(Cow::Borrowed(answer.bytes()), Cow::Owned);
        if open.offered {
            server.reports.lock().learn(&answer, self.now);
            server.update_restriction(self.now);
            bytes = forward::without_overload_control(&Message::known(&bytes)).into();
        }
        if let Some(attempt) = Attempt::behind(&open)
            && !self.recover(server, &open, &Message::known(&bytes))
        {
            self.pass_answer(server, &attempt, &Message::known(&bytes));
        }
        self.batch.spent = open.request;
    }

    #[inline]
    fn pass_answer(&mut self, server: &Link, attempt: &Attempt, answer: &Message) {
        let (config, asker, original) = (&self.view.config, attempt.asker, &attempt.original);
        if let Some(session) = self.session_of(original) {
            let mut sessions = self.router.sessions.lock();
            sessions.age(config, self.now);
            if self.view.pools_of(&server.identity.host).next().is_some() {
                sessions.on_answer(session, original, answer, &server.identity.host);
            }
        }
        let mut edited = None;
        if !config.mediations.is_empty() {
            let restored = self.restored(asker, original);
            let request = restored.as_deref().map_or(*original, Message::known);
            edited = mediate::edit_answer(config, &request, &asker.identity.host, answer);
        }
        let answer = edited.as_deref().map_or(*answer, Message::known);
        self.batch.answers += u64::from(!asker.is_builtin);
        self.count_answer(attempt, Some(server), answer.outcome().unwrap_or_default());
        self.answer(attempt, Some(server), |queue| {
            forward::answer(queue, &answer, original.header.hop_by_hop)
        });
    }

    #[inline]
    fn answer(&mut self, attempt: &Attempt, server: Option<&Link>, write: impl FnOnce(&mut Vec<u8>)) {
        let (asker, original) = (attempt.asker, &attempt.original);
        let outbox = &mut *asker.outbox();
        let limit = self.view.config.limits.queue_bytes as usize;
        if !outbox.is_closed && !outbox.has_overflowed {
            let start = outbox.queue.len();
            write(&mut outbox.queue);
            self.trace(attempt, server, Ok(&outbox.queue[start..]));
            self.hide_from(asker, &mut outbox.queue, start, Some(original));
            outbox.answer_bytes += outbox.queue.len() - start;
            // The link is then closed, so its connection has to hear of it.
            outbox.has_overflowed =
                outbox.answer_bytes > limit + 2 * self.view.config.limits.message_bytes as usize;
            outbox.is_scheduled &= !outbox.has_overflowed;
            self.batch.schedule(asker, outbox);
        } else if self.router.tracer.is_on() {
            // An asker that has given up is just what somebody may be looking for.
            let mut unsent = Vec::new();
            write(&mut unsent);
            self.trace(attempt, server, Ok(&unsent));
        }
    }

    pub(super) fn reply(&mut self, attempt: &Attempt, reply: &Reply) {
        let (origin, original) = (&self.view.origin, &attempt.original);
        self.count_answer(attempt, None, reply.outcome(original.header.application));
        self.answer(attempt, None, |queue| reply::write(queue, original, reply, origin));
    }

    #[cold]
    pub(super) fn refuse(&mut self, attempt: &Attempt, fault: &Fault) {
        if !attempt.asker.is_builtin {
            self.router.metrics.own_answers.with_label_values(&[fault.result.to_string()]).inc();
        }
        self.reply(attempt, &Reply::Refusal(fault));
    }
}
