//! The path of a request, from its asker to a server.

use std::sync::Arc;

use gateway_ebpf::plan::share_of;

use super::decide::{self, Decision, Destination, Reasons};
use super::forward::{self, Hop};
use super::outbox::Tried;
use super::overload::Scope;
use super::reply::Reply;
use super::sessions::{self, Sessions};
use super::{Batch, Link, Open, Request, Router, View, mediate, shares};
use crate::config::{Config, Name};
use crate::cx;
use crate::locate::Spelling;
use crate::metrics::Shed;
use crate::metrics::label::{self, Label};
use crate::time::Time;
use crate::wire::{Fault, Message, id, result};

pub struct Work<'a> {
    pub(super) router: &'a Router,
    pub(super) view: &'a View,
    pub(super) batch: &'a mut Batch,
    pub(super) now: Time,
}

/// One try at getting a request answered.
#[derive(Clone, Copy)]
pub(super) struct Attempt<'a> {
    pub asker: &'a Arc<Link>,
    /// As it was received.
    pub original: Message<'a>,
    pub received: Time,
    pub tried: Tried,
    pub is_retry: bool,
    /// For metrics: where it is routed, and whether a server has had it.
    pub pool: Label,
    pub was_relayed: bool,
    pub redirected_to: &'a [Name],
}

impl<'a> Attempt<'a> {
    fn first(asker: &'a Arc<Link>, original: Message<'a>, received: Time) -> Self {
        Self {
            asker,
            original,
            received,
            tried: Tried::default(),
            is_retry: false,
            pool: label::NONE,
            was_relayed: false,
            redirected_to: &[],
        }
    }

    /// The one that made `open`, unless its asker is gone.
    #[inline]
    pub fn behind(open: &'a Open) -> Option<Self> {
        let first = Self::first(open.asker.as_ref()?, open.message(), open.received);
        Some(Self {
            tried: open.tried,
            pool: open.pool,
            was_relayed: true,
            redirected_to: &open.redirected_to,
            ..first
        })
    }
}

/// Why a request was not queued on a link. Of several links' reasons, the greatest is the answer's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Obstacle {
    Unreachable,
    Full,
    Abated(Scope),
}

impl<'a> Work<'a> {
    pub fn config(&self) -> &'a Config {
        &self.view.config
    }

    /// Fetches the locations that the requests at the start of `stream` will need. Asked for together, the
    /// cache misses overlap; one by one they would be a quarter of all the work.
    pub fn anticipate(&self, stream: &[u8]) {
        let requests = Message::all(stream).take_while(|message| message.header.is_request());
        let identities = requests.filter_map(|request| request.find(id::PUBLIC_IDENTITY));
        self.view.table.prefetch(identities.map(|avp| Spelling::Public(avp.data)));
    }

    /// Takes any message of an open link but the link's own.
    #[inline]
    pub fn on_message(&mut self, link: &Arc<Link>, message: Message) {
        if message.header.is_request() {
            self.on_request(link, message)
        } else {
            self.on_answer(link, message)
        }
    }

    fn on_request(&mut self, asker: &Arc<Link>, original: Message) {
        let mut attempt = Attempt::first(asker, original, self.now);
        if let Err(fault) = self.route(&mut attempt) {
            self.refuse(&attempt, &fault);
        }
        self.observe_request(&attempt);
    }

    /// Sends a request of the built-in HSS's: to its Destination-Host, else `via` that peer, else by the routes.
    pub fn originate(&mut self, hss: &Arc<Link>, request: Message, via: Option<Name>) {
        let (view, mut attempt) = (self.view, Attempt::first(hss, request, self.now));
        let direct =
            request.find(id::DESTINATION_HOST).and_then(|host| view.usable_link(&Name::new(host.data)?));
        let outcome = match via.filter(|_| direct.is_none()).and_then(|via| view.usable_link(&via)) {
            Some(agent) => Request::survey(request, &view.config.node.host).and_then(|request| {
                self.send(&attempt, &request, agent, true).map_err(|obstacle| self.fault_of(obstacle))
            }),
            None => self.route(&mut attempt),
        };
        if let Err(fault) = outcome {
            self.refuse(&attempt, &fault);
        }
    }

    fn route(&mut self, attempt: &mut Attempt) -> Result<(), Fault> {
        let (asker, view) = (attempt.asker, self.view);
        let mut request = Request::survey(attempt.original, &view.config.node.host)?;
        if view.is_draining {
            return Err(self.shed(Shed::Drain));
        }
        if !asker.load().within_rate(self.now.0, request.urgency) {
            return Err(self.shed(Shed::Rate));
        }
        asker.load().charge(self.now.0);
        asker.special().map_or(Ok(()), |settings| decide::screen(&settings.screen, &request))?;
        let edited = self.inbound(asker, &attempt.original);
        if let Some(edited) = &edited {
            // No edit may hide a loop.
            let has_looped = request.has_looped;
            request = Request::survey(Message::known(edited), &view.config.node.host)?;
            request.has_looped |= has_looped;
        }
        let decision = self.decide(attempt, &request)?;
        attempt.pool = match decision {
            Decision::Relay(Destination::Peer(link) | Destination::Agent(link)) => view.home_of(link),
            Decision::Relay(Destination::Pool(pool, _)) | Decision::Redirect(pool) => view.pool(pool).1.label,
            Decision::UserUnknown => label::NONE,
        };
        match decision {
            Decision::Relay(destination) => {
                self.relay(attempt, &request, destination).map_err(|obstacle| self.fault_of(obstacle))?
            }
            Decision::Redirect(pool) => match &view.pool(pool).1.redirect[..] {
                [] => return Err(self.fault_of(Obstacle::Unreachable)),
                avps => {
                    self.router.metrics.redirects.user.inc();
                    self.reply(attempt, &Reply::Redirect(avps));
                }
            },
            Decision::UserUnknown => {
                self.router.metrics.unknown_users.user.inc();
                self.reply(attempt, &Reply::UserUnknown);
            }
        }
        Ok(())
    }

    /// A sound request as routing sees it, if that is not as it came: with names restored, and mediated.
    #[inline]
    pub(super) fn inbound(&self, asker: &Link, original: &Message) -> Option<Vec<u8>> {
        let restored = self.restored(asker, original);
        if self.view.config.mediations.is_empty() {
            return restored;
        }
        let request = restored.as_deref().map_or(*original, Message::known);
        mediate::edit_request(&self.view.config, &request, &asker.identity.host).or(restored)
    }

    #[inline]
    pub(super) fn restored(&self, from: &Link, message: &Message) -> Option<Vec<u8>> {
        from.special()
            .is_some_and(|settings| !settings.hide.is_empty())
            .then(|| self.view.masks.restore(message, &self.view.config.node))
    }

    #[inline]
    pub(super) fn decide(&self, attempt: &Attempt, request: &Request) -> Result<Decision<'a>, Fault> {
        let bound = self
            .session_of(&attempt.original)
            .and_then(|session| self.router.sessions.lock().server_of(session));
        let from = &attempt.asker.identity.host;
        decide::decide(self.view, request, from, bound.as_ref(), &attempt.tried, &mut Reasons::default())
    }

    #[inline]
    pub(super) fn session_of(&self, original: &Message) -> Option<u128> {
        let session = Sessions::are_kept_for(original).then(|| original.find(id::SESSION_ID))??;
        Some(sessions::digest(session.data, &self.view.table.shape.seed))
    }

    #[inline]
    pub(super) fn relay(
        &mut self,
        attempt: &Attempt,
        request: &Request,
        to: Destination,
    ) -> Result<(), Obstacle> {
        let (pool, share) = match to {
            Destination::Peer(link) => return self.offer(attempt, request, link, false),
            Destination::Agent(link) => return self.offer(attempt, request, link, true),
            Destination::Pool(pool, affinity) => (pool, share_of(affinity)),
        };
        let (settings, pool) = self.view.pool(pool);
        if settings.builtin {
            let links = self.router.builtin.get().ok_or(Obstacle::Unreachable)?;
            return self.send(
                attempt,
                request,
                &links[usize::from(cx::may_change_state(&request.message))],
                false,
            );
        }
        let first = usize::from(pool.first_choices[share].ok_or(Obstacle::Unreachable)?);
        let mut offer = |member: usize| match &pool.links[member] {
            Some(link) => self.offer(attempt, request, link, settings.agents),
            None => Err(Obstacle::Unreachable),
        };
        let Err(mut obstacle) = offer(first) else { return Ok(()) };
        for member in shares::preference(&settings.members, &pool.strengths, share) {
            // A realm that is overloaded gains nothing if its load moves between its hosts. Nor does a
            // working member's excess go to one that is ejected.
            let is_futile = obstacle == Obstacle::Abated(Scope::Realm)
                || obstacle != Obstacle::Unreachable && pool.strengths[member] == Some(0);
            if member != first && !is_futile {
                let Err(next) = offer(member) else { return Ok(()) };
                obstacle = obstacle.max(next);
            }
        }
        Err(obstacle)
    }

    /// Sends the request to `link`, or to where that peer has said such requests should go.
    #[inline]
    fn offer(
        &mut self,
        attempt: &Attempt,
        request: &Request,
        link: &Arc<Link>,
        is_agent: bool,
    ) -> Result<(), Obstacle> {
        if link.load().restricted.get() != 0 {
            let hosts = link.redirects.lock().hosts_for(request, &self.view.table.shape.seed, self.now);
            if self.send_to_any(attempt, request, &hosts) {
                return Ok(());
            }
        }
        self.send(attempt, request, link, is_agent)
    }

    pub(super) fn send_to_any(&mut self, attempt: &Attempt, request: &Request, hosts: &[Name]) -> bool {
        let (view, attempt) = (self.view, &Attempt { redirected_to: hosts, ..*attempt });
        hosts
            .iter()
            .filter_map(|host| view.usable_link(host))
            .any(|link| self.send(attempt, request, link, view.is_agent(&link.identity.host)).is_ok())
    }

    fn send(
        &mut self,
        attempt: &Attempt,
        request: &Request,
        link: &Arc<Link>,
        is_agent: bool,
    ) -> Result<(), Obstacle> {
        if !link.is_usable() || Arc::ptr_eq(link, attempt.asker) || attempt.tried.contains(link) {
            return Err(Obstacle::Unreachable);
        }
        let (config, load) = (&self.view.config, link.load());
        let offered = link.special().is_some_and(|settings| settings.overload_control)
            && !request.offers_overload_control;
        if offered && load.restricted.get() != 0 {
            let (host, realm) = match is_agent {
                true => (request.named_host().unwrap_or_default(), request.realm_name()),
                false => (link.identity.host.as_bytes(), link.identity.realm.as_bytes()),
            };
            if let Some(scope) = link.reports.lock().abates(request, host, realm, self.now) {
                return Err(Obstacle::Abated(scope));
            }
        }
        let outbox = &mut *link.outbox();
        if outbox.is_closed {
            return Err(Obstacle::Unreachable);
        }
        if !load.has_room(request.urgency) || outbox.bytes_held() >= config.limits.queue_bytes as usize {
            return Err(Obstacle::Full);
        }
        let hop = Hop {
            hop_by_hop: outbox.next_id(),
            is_retry: attempt.is_retry,
            from: (!attempt.asker.is_builtin).then_some(&attempt.asker.identity.host),
            to: (!is_agent).then_some(&link.identity),
            offers_overload_control: offered,
        };
        let start = outbox.queue.len();
        forward::request(&mut outbox.queue, request, &hop);
        self.hide_from(link, &mut outbox.queue, start, None);
        let open = Open {
            asker: Some(attempt.asker.clone()),
            request: outbox.copy_of(attempt.original.bytes()),
            received: attempt.received,
            sent: self.now,
            tried: attempt.tried,
            pool: attempt.pool,
            offered,
            is_overdue: false,
            is_retry: attempt.is_retry,
            redirected_to: attempt.redirected_to.into(),
        };
        outbox.insert(hop.hop_by_hop, open);
        load.sent.fetch_add(1);
        self.batch.schedule(link, outbox);
        Ok(())
    }

    /// Masks the names that `link` must not see in the message that `queue` has from `start` on.
    #[inline]
    pub(super) fn hide_from(
        &self,
        link: &Link,
        queue: &mut Vec<u8>,
        start: usize,
        request: Option<&Message>,
    ) {
        if let Some(settings) = link.special().filter(|settings| !settings.hide.is_empty()) {
            let message = queue.split_off(start);
            queue.extend(self.view.masks.hide(
                &Message::known(&message),
                &settings.hide,
                &link.identity.host,
                &self.view.config.node,
                request,
            ));
        }
    }

    fn fault_of(&self, obstacle: Obstacle) -> Fault {
        match obstacle {
            Obstacle::Unreachable => Fault::new(result::UNABLE_TO_DELIVER, "no server for the request is up"),
            Obstacle::Full => self.shed(Shed::Open),
            Obstacle::Abated(_) => self.shed(Shed::Doic),
        }
    }

    fn shed(&self, reason: Shed) -> Fault {
        self.router.metrics.shed[reason as usize].inc();
        match reason {
            Shed::Drain => Fault::new(result::TOO_BUSY, "the gateway is stopping"),
            Shed::Rate => Fault::new(result::TOO_BUSY, "this peer is over its rate limit"),
            Shed::Open => Fault::new(result::TOO_BUSY, "the servers have too many open requests"),
            // Another path would lead to the same server, so this is no protocol error (RFC 7683 8).
            Shed::Doic => Fault::new(result::UNABLE_TO_COMPLY, "the server has reported overload"),
        }
    }
}
