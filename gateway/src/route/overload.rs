//! Overload reports (DOIC, RFC 7683), for which the gateway is the reacting node.

use std::time::Duration;

use gateway_ebpf::load::Urgency;

use super::Request;
use crate::config::Name;
use crate::time::Time;
use crate::wire::{Avp, Message, id};

/// For one link.
const MAX_REPORTS: usize = 64;
/// OC-Validity-Duration's default and its greatest value, in seconds (7.5).
const DEFAULT_VALIDITY: u32 = 30;
const MAX_VALIDITY: u32 = 86_400;

/// OC-Report-Type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Host,
    Realm,
}

struct Report {
    scope: Scope,
    name: Name,
    application: u32,
    sequence: u64,
    percent: u32,
    until: Time,
}

impl Report {
    fn read(report: &Avp, answer: &Message, now: Time) -> Option<Self> {
        let number = |id| report.find(id).and_then(|avp| avp.u32());
        let (scope, origin) = match number(id::OC_REPORT_TYPE)? {
            0 => (Scope::Host, id::ORIGIN_HOST),
            1 => (Scope::Realm, id::ORIGIN_REALM),
            _ => return None,
        };
        let validity = number(id::OC_VALIDITY_DURATION).filter(|&seconds| seconds <= MAX_VALIDITY);
        Some(Self {
            scope,
            name: Name::new(answer.find(origin)?.data)?,
            application: answer.header.application,
            sequence: report.find(id::OC_SEQUENCE_NUMBER)?.u64()?,
            percent: Some(number(id::OC_REDUCTION_PERCENTAGE).unwrap_or(0))
                .filter(|&percent| percent <= 100)?,
            until: now + Duration::from_secs(validity.unwrap_or(DEFAULT_VALIDITY).into()),
        })
    }
}

/// What has come over one link, so that no peer can throttle another's traffic.
#[derive(Default)]
pub struct Reports {
    all: Vec<Report>,
    /// What is owed to the reduction, in hundredths of a request.
    debt: u32,
}

impl Reports {
    pub fn is_active(&mut self, now: Time) -> bool {
        self.all.retain(|report| now < report.until);
        self.all.iter().any(|report| report.percent != 0)
    }

    /// Takes the answer's reports (5.2.1.3).
    pub fn learn(&mut self, answer: &Message, now: Time) {
        for new in answer.avps().with(id::OC_OLR).filter_map(|avp| Report::read(&avp, answer, now)) {
            let is_same = |old: &Report| {
                (old.scope, &old.name, old.application) == (new.scope, &new.name, new.application)
            };
            match self.all.iter().position(is_same) {
                Some(index) if self.all[index].sequence < new.sequence => self.all[index] = new,
                None if self.all.len() < MAX_REPORTS => self.all.push(new),
                _ => {}
            }
        }
    }

    /// The scope of the report for which this request is to be held back, if it is.
    ///
    /// The loss algorithm (6) asks for a share of all requests. That share is run up as a debt, which
    /// the least urgent requests pay first: the more urgent one is, the larger the debt must be.
    pub fn abates(&mut self, request: &Request, host: &[u8], realm: &[u8], now: Time) -> Option<Scope> {
        let applies = |report: &&Report| {
            let name = if report.scope == Scope::Host { host } else { realm };
            report.application == request.message.header.application
                && now < report.until
                && report.name.is(name)
        };
        let report = self.all.iter().filter(applies).max_by_key(|report| report.percent)?;
        let threshold = match request.urgency {
            _ if report.percent == 100 && request.urgency != Urgency::Emergency => 0,
            Urgency::Low => 100,
            Urgency::Normal => 400,
            Urgency::High => 1600,
            Urgency::Emergency => 6400,
        };
        self.debt += report.percent;
        (report.percent != 0 && self.debt >= threshold).then(|| {
            self.debt = self.debt.saturating_sub(100);
            report.scope
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Builder, Header};

    #[test]
    fn reports_past_the_limit_are_not_kept() {
        let mut reports = Reports::default();
        for host in 0..1000 {
            let answer = Builder::message(Header::default(), |answer| {
                answer.put(id::ORIGIN_HOST, format!("hss{host}"));
                answer.group(id::OC_OLR, |report| {
                    _ = report.put(id::OC_SEQUENCE_NUMBER, [0; 8]).u32(id::OC_REPORT_TYPE, 0)
                });
            });
            reports.learn(&Message::known(&answer), Time(1));
        }
        assert_eq!(reports.all.len(), 64);
    }
}
