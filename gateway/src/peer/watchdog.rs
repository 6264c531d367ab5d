//! The watchdog of RFC 3539 3.4.

use std::time::Duration;

use crate::time::Time;

/// How many watchdogs a peer that failed one must answer before it is sent requests again.
const PROOFS: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Okay,
    Suspect,
    /// With the number of answers still to come.
    Reopen(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    SendRequest,
    Failover,
    Failback,
    Close,
}

pub struct Watchdog {
    state: State,
    is_pending: bool,
    period: Duration,
    since: Time,
}

impl Watchdog {
    /// `interval` is Tw. It is moved by up to two seconds, so that links do not fall into step.
    pub fn new(interval: Duration, jitter: f64, now: Time) -> Self {
        let spread = (interval / 15).min(Duration::from_secs(2));
        let period = interval - spread + spread.mul_f64(2.0 * jitter);
        Self { state: State::Okay, is_pending: false, period, since: now }
    }

    /// Starts in REOPEN. The RFC spaces its watchdogs by Tw; here each follows the last answer at once.
    pub fn reopen(&mut self) -> Step {
        self.state = State::Reopen(PROOFS);
        self.ask()
    }

    pub fn deadline(&self) -> Time {
        self.since + self.period
    }

    pub fn ask(&mut self) -> Step {
        self.is_pending = true;
        Step::SendRequest
    }

    /// Any message is a sign of life.
    pub fn on_traffic(&mut self, now: Time) -> Option<Step> {
        if matches!(self.state, State::Reopen(_)) {
            return None;
        }
        self.since = now;
        (std::mem::replace(&mut self.state, State::Okay) == State::Suspect).then_some(Step::Failback)
    }

    pub fn on_answer(&mut self, now: Time) -> Option<Step> {
        let was_pending = std::mem::take(&mut self.is_pending);
        let State::Reopen(left) = self.state else { return self.on_traffic(now) };
        if !was_pending {
            return None;
        }
        self.since = now;
        self.state = if left == 1 { State::Okay } else { State::Reopen(left - 1) };
        Some(if left == 1 { Step::Failback } else { self.ask() })
    }

    pub fn on_timeout(&mut self, now: Time) -> Step {
        self.since = now;
        match self.state {
            State::Okay if self.is_pending => {
                self.state = State::Suspect;
                Step::Failover
            }
            State::Okay => self.ask(),
            State::Suspect | State::Reopen(_) => Step::Close,
        }
    }
}
