//! A running trace, and what it reports.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::Agent;
use super::wire::Port;
use crate::config::Pattern;
use crate::metrics::{Path, label};
use crate::route::{Captured, Filter, Net, Results};
use crate::time::Time;

/// One line of a trace.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum Report {
    Exchange(Box<Record>),
    /// Exchanges that came faster than they were read. They may or may not have matched.
    Missed {
        missed: u64,
    },
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    /// When the request came, in RFC 3339's form.
    pub time: String,
    pub duration_us: u64,
    pub path: Path,
    pub asker: String,
    /// The asker's and the gateway's. The built-in HSS asks without any.
    pub addresses: Option<[SocketAddr; 2]>,
    /// `None` if the gateway has answered.
    pub server: Option<String>,
    pub pool: Option<String>,
    /// These two are in hexadecimal, with their keys masked.
    pub request: String,
    pub answer: Option<String>,
    /// Without an answer, why the request has gone on to another peer: a `reason` of `dgw_retries_total`.
    pub retried: Option<String>,
}

impl From<Captured> for Record {
    fn from(Captured { path, asker, server, pool, times: [asked, ended], request, end }: Captured) -> Self {
        Self {
            time: humantime::format_rfc3339_micros(SystemTime::now() - (Time::now() - asked)).to_string(),
            duration_us: (ended - asked).as_micros() as u64,
            path,
            asker: asker.identity.host.to_string(),
            addresses: asker.port::<Port>().map(|port| port.addresses),
            server: server.map(|name| name.to_string()),
            pool: (pool != label::NONE).then(|| label::name(pool)),
            request: HEXLOWER.encode(&request),
            answer: end.as_ref().ok().map(|answer| HEXLOWER.encode(answer)),
            retried: end.err().map(|reason| reason.label().into()),
        }
    }
}

/// It runs until it is dropped.
pub struct Trace {
    agent: Arc<Agent>,
    net: Arc<Net>,
}

impl Agent {
    /// `None` if too many are running.
    pub fn trace(
        self: &Arc<Self>,
        identity: Option<&str>,
        peer: Option<Pattern>,
        results: Option<Results>,
    ) -> Option<Trace> {
        let filter = Filter::new(identity, peer, results, self.router.view().table.shape);
        // What an earlier trace has left in XDP's ring is none of this one's business.
        self.collect_traces();
        let net = self.router.tracer.start(filter, Time::now())?;
        self.fast.iter().for_each(|fast| fast.set_tracing(true));
        Some(Trace { agent: self.clone(), net })
    }

    /// Takes in the exchanges that XDP has copied. It can tell whose they are only while their links last.
    pub(super) fn collect_traces(&self) {
        self.fast.iter().for_each(|fast| fast.pass_traces(&self.router.tracer));
    }
}

impl Trace {
    /// What has happened since the last call, in order.
    pub fn poll(&self) -> impl Iterator<Item = Report> + use<> {
        self.agent.collect_traces();
        let mut catch = self.net.take();
        catch.exchanges.sort_by_key(|exchange| exchange.times[1]);
        let missed = (catch.missed != 0).then_some(Report::Missed { missed: catch.missed });
        catch.exchanges.into_iter().map(|exchange| Report::Exchange(Box::new(exchange.into()))).chain(missed)
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        self.agent.fast.iter().for_each(|fast| fast.set_tracing(false));
        self.agent.router.tracer.stop(&self.net);
    }
}
