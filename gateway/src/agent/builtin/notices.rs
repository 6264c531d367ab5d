//! Sending the RTRs and PPRs that wait in the store, and acting on their answers.

use std::fmt::Display;
use std::time::Instant;

use tracing::warn;

use super::{POLL, Server, Turn, context};
use crate::agent::Agent;
use crate::config::Name;
use crate::hss::Sequel;
use crate::route::View;
use crate::store::{self, Desk, Posted, Room};
use crate::time::Time;
use crate::wire::dictionary::{COMMANDS, name_of};
use crate::wire::{Message, command};

/// RTRs that wait for their answer, and as many PPRs.
const MAX_SENT: usize = 256;
/// How long a notice is left to the gateways that are linked to its S-CSCF, in milliseconds.
const FIRST_REFUSAL: i64 = 2000;

/// Whether this gateway should send a notice that is due.
fn is_ours(posted: &Posted, view: &View) -> bool {
    let server = &posted.notice.server;
    let mut names =
        [&server.host].into_iter().chain(&server.via).filter_map(|name| name.parse::<Name>().ok());
    names.any(|name| view.usable_link(&name).is_some()) || Posted::now() - posted.due >= FIRST_REFUSAL
}

/// The notice after an attempt that has failed.
fn put_off(posted: &Posted, view: &View) -> Posted {
    let wait = (view.config.hss.retry.as_millis() as i64) << (posted.attempts - 1).min(16);
    Posted { due: Posted::now() + wait, notice: posted.notice.clone(), ..*posted }
}

impl Server {
    fn room(&self) -> Room {
        let sent = |command| self.sent.values().filter(|posted| posted.notice.command() == command).count();
        [command::REGISTRATION_TERMINATION, command::PUSH_PROFILE]
            .map(|command| (command, MAX_SENT - sent(command)))
    }

    pub(super) fn has_notices(&mut self, agent: &Agent) -> bool {
        let view = agent.router.view();
        let is_time = self.writes && self.polled.is_none_or(|at| at.elapsed() >= POLL);
        if !is_time || view.is_draining || !view.config.has_builtin() {
            return false;
        }
        self.polled = Some(Instant::now());
        let due = self.with_store(|server, store| store.due_notices(server.room()));
        due.is_ok_and(|due| due.iter().any(|posted| is_ours(posted, &view)))
    }

    pub(super) fn settle_notices(
        &self,
        desk: &mut Desk,
        view: &View,
        messages: &[Message],
        turn: &mut Turn,
    ) -> Result<(), store::Error> {
        let answers = messages.iter().filter(|message| !message.header.is_request());
        let answers: Vec<_> =
            answers.filter_map(|answer| Some((answer, self.sent.get(&answer.header.hop_by_hop)?))).collect();
        desk.fetch(answers.iter().flat_map(|(_, posted)| posted.notice.keys()))?;
        let (settings, mut later, mut ended) = (&view.config.hss, Vec::new(), Vec::new());
        for (answer, posted) in answers {
            let may_retry = posted.attempts < settings.attempts;
            let sequel =
                posted.notice.settle(answer, may_retry, &mut desk.shelf, &context(view, desk.common));
            match sequel {
                Sequel::Retry => later.push(put_off(posted, view)),
                Sequel::Done | Sequel::GivenUp => ended.push(posted.id),
            }
            turn.settled.push((answer.header.hop_by_hop, sequel));
        }
        desk.postpone(&later)?;
        desk.forget(ended)
    }

    pub(super) fn take_notices(
        &mut self,
        desk: &mut Desk,
        view: &View,
        turn: &mut Turn,
    ) -> Result<(), store::Error> {
        let mut due = desk.due_notices(self.room())?;
        due.retain(|posted| is_ours(posted, view));
        desk.fetch(due.iter().flat_map(|posted| posted.notice.keys()))?;
        // By then the router has answered, unless this gateway has died.
        let lease = Posted::now() + 2 * view.config.timers.request.as_millis() as i64 + 1000;
        let (mut later, mut ended) = (Vec::new(), Vec::new());
        for posted in due {
            self.number += 1;
            let posted = Posted { due: lease, attempts: posted.attempts + 1, ..posted };
            match posted.notice.request(&desk.shelf, &context(view, desk.common), self.number) {
                Ok(Some(request)) => turn.requests.push((request, posted)),
                Ok(None) => ended.push(posted.id),
                // Another gateway may have the key that this one lacks.
                Err(fault) if posted.attempts < view.config.hss.attempts => {
                    later.push(put_off(&posted, view));
                    turn.unsent.push((posted, fault, Sequel::Retry));
                }
                Err(fault) => {
                    posted.notice.abandon(&mut desk.shelf);
                    ended.push(posted.id);
                    turn.unsent.push((posted, fault, Sequel::GivenUp));
                }
            }
        }
        turn.has_posted |= !ended.is_empty();
        desk.postpone(turn.requests.iter().map(|(_, posted)| posted).chain(&later))?;
        desk.forget(ended)
    }
}

pub(super) fn note(agent: &Agent, posted: &Posted, result: &dyn Display, sequel: Sequel) {
    let (notice, command) = (&posted.notice, name_of(COMMANDS, posted.notice.command()));
    let outcome = match sequel {
        Sequel::Done => "done",
        Sequel::Retry => "retried",
        Sequel::GivenUp => "given_up",
    };
    agent.metrics().hss.notices.with_label_values(&[&command, outcome]).inc();
    if sequel == Sequel::GivenUp && agent.peers.lock().may_complain(Time::now()) {
        let attempts = posted.attempts;
        warn!(user = notice.impi(), scscf = notice.server.host, %result, attempts, "the S-CSCF has not taken a {command}");
    }
}
