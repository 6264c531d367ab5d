//! What happens to a request whose peer fails it: by closing, by silence or by an error.
//!
//! A request is open on one link at a time, and whoever takes it from there owes its one answer. An
//! answer that comes after that finds nothing, and is dropped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tracing::warn;

use super::decide::Decision;
use super::health::Reading;
use super::work::{Attempt, Work};
use super::{Link, Open, Request, redirects};
use crate::metrics::Retry;
use crate::wire::{Fault, Message, flag, id, result};

/// Keeps retries to a part of the traffic, so that they cannot multiply an overload. It counts hundredths
/// of a retry.
#[derive(Default)]
pub struct Budget {
    spent: AtomicU64,
}

impl Budget {
    /// What may be spent at once.
    const RESERVE: u64 = 1000 * 100;
    /// What each tick gives back, however little traffic there is.
    const ALLOWANCE: u64 = 100;

    fn has_room(&self) -> bool {
        self.spent.load(Relaxed) < Self::RESERVE
    }

    fn spend(&self) {
        self.spent.fetch_add(100, Relaxed);
    }

    fn earn(&self, hundredths: u64) {
        _ = self
            .spent
            .fetch_update(Relaxed, Relaxed, |spent| Some(spent.saturating_sub(hundredths + Self::ALLOWANCE)));
    }
}

impl Work<'_> {
    /// Sends the open requests of a link that is no longer usable elsewhere.
    pub fn fail_over(&mut self, link: &Arc<Link>) {
        let all = link.withdraw_all();
        link.health.lock().discount(all.len() as u32);
        for open in all {
            if !self.retry(link, &open, Retry::Link) {
                self.give_up(&open, "the link to the server was lost");
            }
        }
    }

    /// Takes out a link whose connection has ended.
    pub fn close(&mut self, link: &Arc<Link>) {
        link.set_usable(false);
        let mut outbox = link.outbox();
        outbox.is_closed = true;
        outbox.queue = Vec::new();
        drop(outbox);
        self.router.change_links(|links| links.retain(|_, other| !Arc::ptr_eq(other, link)));
        self.fail_over(link);
    }

    /// The timers. Call it many times a second.
    pub fn tick(&mut self) {
        let (view, config) = (self.view, &self.view.config);
        let (mut sent, mut needs_new_shares) = (0, false);
        for link in self.router.all_links(view) {
            let load = link.load();
            let mut health = link.health.lock();
            let tick = health.tick(
                Reading { settled: load.settled.get(), sent: load.sent.get() },
                &config.timers,
                self.now,
            );
            load.max_open.set(health.cap(link.settings.load().max_open, &config.timers));
            drop(health);
            sent += u64::from(tick.newly_sent);
            if tick.strength_changed
                && view
                    .pools
                    .iter()
                    .flat_map(|pool| pool.links.iter().flatten())
                    .any(|member| Arc::ptr_eq(member, link))
            {
                needs_new_shares = true;
                if tick.was_ejected {
                    warn!(peer = %link.identity.host, "the member keeps failing, and is now a last resort");
                    self.router.metrics.ejections.inc();
                }
            }
            if load.restricted.get() != 0 {
                link.update_restriction(self.now);
            }
            if load.open() != 0 {
                self.expire(link);
            }
        }
        self.router.budget.earn(sent * u64::from(config.retries.budget_percent));
        self.router.sessions.lock().age(config, self.now);
        if needs_new_shares {
            self.router.change_links(|_| ());
        }
    }

    /// Gives up the link's requests that are past their deadline, and moves those that are overdue. One
    /// with nowhere else to go stays, since its answer may still come.
    fn expire(&mut self, link: &Arc<Link>) {
        let (timers, now) = (&self.view.config.timers, self.now);
        let is_expired = |open: &Open| now - open.received >= timers.request;
        let is_newly_overdue = |open: &Open| !open.is_overdue && now - open.sent >= timers.attempt;
        let mut due: Vec<_> = (link.outbox().open())
            .filter(|(_, open)| is_expired(open) || is_newly_overdue(open))
            .map(|(id, open)| (open.received, id))
            .collect();
        due.sort_unstable();
        for (_, id) in due {
            // Locked throughout, so that an answer cannot miss a request that is then put back. No other
            // thread holds two outboxes, so this cannot deadlock.
            let mut outbox = link.outbox();
            let Some(mut open) = outbox.remove(id) else { continue };
            if !open.is_overdue {
                link.health.lock().blame();
            }
            // A peer that answers nothing at all is as good as down, so the budget does not apply.
            let retry = if link.is_silent() { Self::retry } else { Self::retry_on_budget };
            if is_expired(&open) {
                self.give_up(&open, "no answer came in time");
            } else if !retry(self, link, &open, Retry::Timeout) {
                open.is_overdue = true;
                outbox.insert(id, open);
                continue;
            }
            link.health.lock().discount(1);
            link.load().settled.fetch_add(1);
        }
    }

    #[cold]
    pub(super) fn on_malformed_answer(&mut self, server: &Arc<Link>, open: Open) {
        self.blame(server);
        if !self.retry_on_budget(server, &open, Retry::Error) {
            self.give_up(&open, "the server's answer was malformed");
        }
    }

    /// Acts on an answer that says to try elsewhere. Returns false if it is to be passed on.
    #[inline]
    pub(super) fn recover(&mut self, server: &Arc<Link>, open: &Open, answer: &Message) -> bool {
        answer.header.has(flag::ERROR)
            && match answer.result() {
                Some(result::UNABLE_TO_DELIVER | result::TOO_BUSY) => {
                    // An agent that passes on another's error is working.
                    if answer.find(id::ORIGIN_HOST).is_none_or(|origin| server.identity.host.is(origin.data))
                    {
                        self.blame(server);
                    }
                    self.retry_on_budget(server, open, Retry::Error)
                }
                Some(result::REDIRECT_INDICATION) => self.follow(server, open, answer),
                _ => false,
            }
    }

    fn blame(&self, server: &Link) {
        let mut health = server.health.lock();
        health.blame();
        health.discount(1);
    }

    /// Follows a redirect. One to hosts that are not our peers is for the asker to follow.
    fn follow(&mut self, server: &Arc<Link>, open: &Open, answer: &Message) -> bool {
        let (view, hosts) = (self.view, redirects::hosts_of(answer));
        if !hosts.iter().any(|host| view.links.contains_key(host) || view.config.node.host == *host) {
            return false;
        }
        let is_sent = self.again(server, open, Retry::Redirect, |work, attempt, request| {
            let is_sent = work.send_to_any(&Attempt { is_retry: open.is_retry, ..*attempt }, request, &hosts);
            if is_sent {
                server.redirects.lock().learn(request, answer, &view.table.shape.seed, work.now);
                server.update_restriction(work.now);
            }
            is_sent
        });
        if !is_sent {
            self.give_up(open, "the redirects lead in a circle, or to no server that is up");
        }
        true
    }

    fn retry_on_budget(&mut self, failed: &Link, open: &Open, reason: Retry) -> bool {
        let budget = &self.router.budget;
        let is_sent = self.view.config.retries.budget_percent != 0
            && budget.has_room()
            && self.retry(failed, open, reason);
        if is_sent {
            budget.spend();
        }
        is_sent
    }

    /// Routes the request again, around the links that it has been to. Returns whether it was sent.
    fn retry(&mut self, failed: &Link, open: &Open, reason: Retry) -> bool {
        self.again(failed, open, reason, |work, attempt, request| {
            work.send_to_any(attempt, request, attempt.redirected_to)
                || match work.decide(attempt, request) {
                    Ok(Decision::Relay(destination)) => work.relay(attempt, request, destination).is_ok(),
                    _ => false,
                }
        })
    }

    fn again(
        &mut self,
        last: &Link,
        open: &Open,
        reason: Retry,
        send: impl FnOnce(&mut Self, &Attempt, &Request) -> bool,
    ) -> bool {
        let (config, tried) = (&self.view.config, open.tried.and(last));
        let Some(before) = Attempt::behind(open) else { return false };
        if tried.count() >= config.retries.attempts || self.now - open.received >= config.timers.request {
            return false;
        }
        let attempt = Attempt { tried, is_retry: true, ..before };
        let edited = self.inbound(attempt.asker, &attempt.original);
        let request =
            Request::survey(edited.as_deref().map_or(attempt.original, Message::known), &config.node.host);
        let is_sent = request.is_ok_and(|request| send(self, &attempt, &request));
        if is_sent {
            self.router.metrics.retries[reason as usize].inc();
            self.trace(&attempt, Some(last), Err(reason));
        }
        is_sent
    }

    fn give_up(&mut self, open: &Open, reason: &'static str) {
        if let Some(attempt) = Attempt::behind(open) {
            self.refuse(&attempt, &Fault::new(result::UNABLE_TO_DELIVER, reason));
        } else if self.router.tracer.is_on() {
            self.router.tracer.miss(1);
        }
    }
}
