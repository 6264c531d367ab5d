//! Choosing the exchanges that somebody has asked to see. While nobody has, that costs one load.
//!
//! An exchange is shown when it ends, which it does within `timers.request`. By then all that a filter can
//! ask about is known, so nothing has to be kept on the chance that it will match.

use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use gateway_ebpf::table::Shape;
use parking_lot::{Mutex, RwLock};

use super::{Link, Request};
use crate::config::{Name, Pattern};
use crate::locate::{self, Identity};
use crate::metrics::label::Label;
use crate::metrics::{Path, Retry};
use crate::time::Time;
use crate::wire::{Message, Outcome, mask};

pub const MAX_TRACES: usize = 4;
/// What waits for a trace's reader. Past it, exchanges are counted as missed.
const MAX_WAITING: usize = 8 << 20;

/// A request with its answer, or with the reason why one server's turn has ended without one.
pub struct Exchange<'a> {
    pub path: Path,
    pub asker: &'a Arc<Link>,
    /// `None` if the gateway has answered.
    pub server: Option<&'a Link>,
    pub pool: Label,
    /// When the request came, and now.
    pub times: [Time; 2],
    pub request: Message<'a>,
    pub end: Result<Message<'a>, Retry>,
}

/// An [`Exchange`] that a trace has kept. Its keys are masked.
pub struct Captured {
    pub path: Path,
    pub asker: Arc<Link>,
    pub server: Option<Name>,
    pub pool: Label,
    pub times: [Time; 2],
    pub request: Vec<u8>,
    pub end: Result<Vec<u8>, Retry>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Results {
    /// As a Result-Code or as an Experimental-Result-Code.
    Code(u32),
    Class(u32),
    /// All but success and redirects.
    Errors,
}

impl FromStr for Results {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = match text.to_ascii_lowercase().as_bytes() {
            b"error" | b"errors" => Some(Self::Errors),
            [class @ b'1'..=b'5', b'x', b'x', b'x'] => Some(Self::Class((class - b'0').into())),
            _ => text.parse().ok().filter(|code| (1000..6000).contains(code)).map(Self::Code),
        };
        parsed.ok_or_else(|| format!("{text:?} is not a result: write 5001, 5xxx or error"))
    }
}

impl Results {
    fn hold(self, code: u32) -> bool {
        match self {
            Self::Code(wanted) => code == wanted,
            Self::Class(class) => code / 1000 == class,
            Self::Errors => Outcome::base(code).is_error(),
        }
    }
}

/// An exchange must meet each condition that is set.
pub struct Filter {
    shape: Shape,
    /// The affinities of the identity's readings. They are the same however it is spelt.
    user: Option<Vec<u64>>,
    peer: Option<Pattern>,
    results: Option<Results>,
}

impl Filter {
    pub fn new(
        identity: Option<&str>,
        peer: Option<Pattern>,
        results: Option<Results>,
        shape: Shape,
    ) -> Self {
        let user =
            identity.map(|text| locate::readings(text, &shape).iter().map(Identity::affinity).collect());
        Self { shape, user, peer, results }
    }

    fn takes(&self, exchange: &Exchange) -> bool {
        let ends = || [Some(&**exchange.asker), exchange.server].into_iter().flatten();
        let is_about = |user: &Vec<u64>| {
            let is_wanted = |identity: &Identity| user.contains(&identity.affinity());
            let request = Request::unchecked(exchange.request);
            request
                .find_identity(|_, spelling| Identity::new(spelling, &self.shape).filter(is_wanted))
                .is_some()
        };
        self.peer.as_ref().is_none_or(|peer| ends().any(|link| peer.matches(link.identity.host.as_bytes())))
            && self.results.is_none_or(|results| match exchange.end {
                Ok(answer) => results.hold(answer.result().unwrap_or(0)),
                Err(reason) => results == Results::Errors && reason != Retry::Redirect,
            })
            && self.user.as_ref().is_none_or(is_about)
    }
}

/// What has come for a trace since it last looked.
#[derive(Default)]
pub struct Catch {
    pub exchanges: Vec<Captured>,
    pub missed: u64,
    bytes: usize,
}

pub struct Net {
    filter: Filter,
    since: Time,
    catch: Mutex<Catch>,
}

impl Net {
    pub fn take(&self) -> Catch {
        std::mem::take(&mut self.catch.lock())
    }

    fn keep(&self, exchange: &Exchange) {
        let &Exchange { path, asker, server, pool, times, request, end } = exchange;
        let catch = &mut *self.catch.lock();
        if catch.bytes >= MAX_WAITING {
            return catch.missed += 1;
        }
        catch.bytes +=
            size_of::<Captured>() + request.bytes().len() + end.map_or(0, |answer| answer.bytes().len());
        let (asker, server) = (asker.clone(), server.map(|link| link.identity.host.clone()));
        let (request, end) = (mask::masked(&request), end.map(|answer| mask::masked(&answer)));
        catch.exchanges.push(Captured { path, asker, server, pool, times, request, end });
    }
}

#[derive(Default)]
pub struct Tracer {
    is_on: AtomicBool,
    nets: RwLock<Vec<Arc<Net>>>,
}

impl Tracer {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// `None` if [`MAX_TRACES`] are running.
    pub fn start(&self, filter: Filter, since: Time) -> Option<Arc<Net>> {
        let mut nets = self.nets.write();
        let net =
            (nets.len() < MAX_TRACES).then(|| Arc::new(Net { filter, since, catch: Mutex::default() }))?;
        nets.push(net.clone());
        self.is_on.store(true, Relaxed);
        Some(net)
    }

    pub fn stop(&self, net: &Arc<Net>) {
        let mut nets = self.nets.write();
        nets.retain(|other| !Arc::ptr_eq(other, net));
        self.is_on.store(!nets.is_empty(), Relaxed);
    }

    #[cold]
    pub fn offer(&self, exchange: &Exchange) {
        let is_taken = |net: &&Arc<Net>| net.since <= exchange.times[1] && net.filter.takes(exchange);
        self.nets.read().iter().filter(is_taken).for_each(|net| net.keep(exchange));
    }

    /// Tells every trace of exchanges that could not be looked at.
    pub fn miss(&self, count: u64) {
        self.nets.read().iter().for_each(|net| net.catch.lock().missed += count);
    }
}
