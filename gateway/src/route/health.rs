//! Whether a peer is working, and how many open requests it can bear.
//!
//! It goes by the link's counters, once a tick, so that it costs a request nothing and sees XDP's too.

use std::time::Duration;

use crate::config::Timers;
use crate::time::{Backoff, Time};

/// A member is given `strength / FULL_STRENGTH` of its users.
pub const FULL_STRENGTH: u8 = 8;
/// A peer is ejected after so many failures, with no success in that time.
const FAILURES: u32 = 5;
const BARREN: Duration = Duration::from_secs(1);
/// Its rate of answers is measured over windows of this length.
const WINDOW: Duration = Duration::from_millis(200);
/// With fewer open requests than this a peer is not taken to be saturated, and no cap is lower.
const LEAST_CAP: u32 = 32;

/// So many busy windows in a row are more than a burst or a hiccup.
const SATURATED: u8 = 2;

#[derive(Default)]
pub struct Health {
    /// Since the last tick: requests that were settled without a good answer.
    bad_settlements: u32,
    settled_at_tick: u32,
    sent_at_tick: u32,
    failures: u32,
    /// The last success, or the last tick with nothing to do.
    working_at: Time,
    /// When the last ejection ends.
    returns_at: Option<Time>,
    backoff: Backoff,
    strength: Option<u8>,
    is_silent: bool,

    window_start: Time,
    window_answers: u32,
    window_had_slack: bool,
    /// Answers a second. It rises at once and falls slowly, so that a pause does not shrink the cap.
    rate: f64,
    /// How many in a row had answers and yet a backlog.
    busy_windows: u8,
}

/// The link's counters at a tick.
pub struct Reading {
    pub sent: u32,
    pub settled: u32,
}

pub struct Tick {
    pub newly_sent: u32,
    pub was_ejected: bool,
    pub strength_changed: bool,
}

impl Health {
    pub fn strength(&self) -> u8 {
        self.strength.unwrap_or(FULL_STRENGTH)
    }

    /// Whether it has had work for a while, and done none.
    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    /// The peer failed a request, by an error or by silence.
    pub fn blame(&mut self) {
        self.failures = self.failures.saturating_add(1);
    }

    /// A request that was counted as settled got no good answer.
    pub fn discount(&mut self, requests: u32) {
        self.bad_settlements += requests;
    }

    pub fn tick(&mut self, reading: Reading, timers: &Timers, now: Time) -> Tick {
        if self.working_at == Time::default() {
            (self.working_at, self.window_start) = (now, now);
        }
        let newly_sent = reading.sent.wrapping_sub(std::mem::replace(&mut self.sent_at_tick, reading.sent));
        let settled =
            reading.settled.wrapping_sub(std::mem::replace(&mut self.settled_at_tick, reading.settled));
        let successes = settled.saturating_sub(self.bad_settlements);
        self.bad_settlements = self.bad_settlements.saturating_sub(settled);
        let open = reading.sent.wrapping_sub(reading.settled);
        self.measure(successes, open, now);

        if successes != 0 {
            self.failures = 0;
        }
        if successes != 0 || open == 0 && self.failures == 0 {
            self.working_at = now;
        }
        self.is_silent = now - self.working_at >= timers.attempt / 2;
        let before = self.strength();
        let is_out = self.returns_at.is_some_and(|at| now < at);
        let was_ejected = !is_out && self.failures >= FAILURES && now - self.working_at >= BARREN;
        if was_ejected {
            self.returns_at = Some(now + self.backoff.next(timers.ejection, timers.ejection * 8));
        }
        if is_out || was_ejected {
            self.failures = 0;
        }
        self.strength = self.returns_at.map(|at| {
            let ramp = (now - at).div_duration_f64(timers.ejection) * f64::from(FULL_STRENGTH - 1);
            if now < at { 0 } else { (ramp as u8).saturating_add(1).min(FULL_STRENGTH) }
        });
        if self.strength == Some(FULL_STRENGTH) {
            self.returns_at = None;
            self.backoff.reset();
        }
        Tick { newly_sent, was_ejected, strength_changed: self.strength() != before }
    }

    fn measure(&mut self, answers: u32, open: u32, now: Time) {
        self.window_answers += answers;
        self.window_had_slack |= open < LEAST_CAP / 2;
        let elapsed = now - self.window_start;
        if elapsed < WINDOW {
            return;
        }
        // Silence says nothing of the rate. If it lasts, the peer is ejected.
        if self.window_answers != 0 {
            self.rate = (f64::from(self.window_answers) / elapsed.as_secs_f64()).max(self.rate * 0.75);
        }
        self.busy_windows = match self.window_answers {
            _ if self.window_had_slack => 0,
            0 if self.busy_windows < SATURATED => 0,
            _ => SATURATED.min(self.busy_windows + 1),
        };
        (self.window_start, self.window_answers, self.window_had_slack) = (now, 0, false);
    }

    /// How many requests may be open. A saturated peer is given no more than it can answer before they
    /// are overdue (Little's law): the rest would only make it work on requests that nobody waits for.
    pub fn cap(&self, configured: u32, timers: &Timers) -> u32 {
        let patience = timers.attempt.min(timers.request / 2);
        let bearable = (self.rate * patience.as_secs_f64()) as u32;
        if self.busy_windows == SATURATED { bearable.max(LEAST_CAP).min(configured) } else { configured }
    }
}
