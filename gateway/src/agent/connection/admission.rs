//! Whether a connection may become its peer's link, and stay that.

use std::sync::Arc;
use std::time::Duration;

use tracing::{info, warn};

use super::{Command, Connection};
use crate::agent::wire::Port;
use crate::config::{self, Name};
use crate::peer::{Admission, Cause, Identity};
use crate::route::Link;
use crate::time::Time;
use crate::wire::{Fault, result};

/// How long a peer's old link has to turn out dead when that peer connects again.
const SECOND_THOUGHTS: Duration = Duration::from_millis(500);

impl Connection {
    /// The entry under which `host` may use this connection.
    fn settings_of(&self, host: &Name) -> Result<Arc<config::Peer>, Fault> {
        let refusal = |reason| Fault::new(result::UNKNOWN_PEER, reason);
        let unknown = || refusal("this name is not allowed from this address");
        let (config, address) = (self.agent.config(), self.remote.ip());
        let (transport, is_certified) =
            Self::with_wire(&self.wire, |wire| (wire.stream.transport(), wire.stream.may_be(host)));
        let settings = config.peer(host, address).ok_or_else(unknown)?;
        let is_resolved =
            || self.agent.peers.lock().resolved.get(host).is_some_and(|known| known.contains(&address));
        let is_allowed = match &self.dialled {
            Some(dialled) => {
                let is_listed = |endpoint| settings.connect.contains(endpoint);
                dialled.connect.iter().all(is_listed)
                    || settings.connect.iter().any(|endpoint| endpoint.address() == Some(self.remote))
            }
            None => settings.allows(address) || is_resolved(),
        };
        if !is_allowed {
            Err(unknown())
        } else if self.agent.peers.lock().disabled.contains(host) {
            Err(refusal("an operator has disabled this peer"))
        } else if settings.transport.is_some_and(|wanted| wanted != transport) {
            Err(refusal("this peer must use another transport"))
        } else if !is_certified {
            Err(refusal("the certificate is not for this name"))
        } else {
            Ok(settings.clone())
        }
    }

    /// Lets the candidate in, refuses it, or leaves it waiting.
    pub(super) fn admit(&mut self, now: Time) {
        let Some((identity, since)) = self.candidate.take() else { return };
        let own_name = self.agent.config().node.host.clone();
        let settings = match self.settings_of(&identity.host) {
            Ok(settings) if identity.host != own_name => settings,
            refused => {
                let fault = refused
                    .err()
                    .unwrap_or(Fault::new(result::UNKNOWN_PEER, "this is the gateway's own name"));
                if self.agent.peers.lock().may_complain(now) {
                    warn!(peer = %identity.host, remote = %self.remote, cause = fault.reason, "a peer is not let in");
                }
                return self.session.refuse(fault);
            }
        };
        let admission = self.agent.peers.lock().roster.admit(&own_name, &identity.host, self.me.clone());
        match admission {
            Admission::Open { loser } => {
                loser.inspect(|loser| loser.tell(Command::Yield));
                return self.open(identity, settings, now);
            }
            Admission::Occupied(_) if now - since >= SECOND_THOUGHTS => {
                return self.session.refuse_as_second();
            }
            Admission::Occupied(link) if !std::mem::replace(&mut self.has_probed, true) => {
                link.tell(Command::Probe)
            }
            Admission::Occupied(_) | Admission::AwaitAttempt => {}
        }
        self.candidate = Some((identity, since));
    }

    fn open(&mut self, identity: Identity, settings: Arc<config::Peer>, now: Time) {
        let agent = &self.agent;
        let (slot, transport, local) = Self::with_wire(&self.wire, |wire| {
            (
                agent.fast.as_ref().and_then(|fast| wire.stream.offer_to(fast)),
                wire.stream.transport(),
                wire.stream.local,
            )
        });
        info!(peer = %identity.host, realm = %identity.realm, remote = %self.remote, %transport, "link up");
        let has_failed = agent.peers.lock().failed_watchdog.remove(&identity.host);
        let link = Link::new(
            identity,
            settings,
            Arc::new(Port::new(self.wire.clone(), slot.clone(), [self.remote, local])),
        );
        slot.inspect(|slot| slot.bind(&link, &agent.router.view().table.shape.seed));
        // The CEA is queued first, and written last: once the peer has it, requests must find the link.
        self.session.open(has_failed, now);
        link.push(&self.session.take_output());
        agent.router.add_link(&link, !has_failed);
        Self::with_wire(&self.wire, |wire| wire.send(&[], Some(&link)));
        self.link = Some(link);
        // The configuration may have been replaced since the settings were read.
        self.review();
        self.take_messages();
    }

    /// Follows a new configuration.
    pub(super) fn review(&mut self) {
        let Some(link) = &self.link else { return };
        match self.settings_of(&link.identity.host) {
            Ok(settings) if settings == link.settings() => {}
            Ok(settings) => {
                link.configure(settings);
                self.agent.router.set_usable(link, link.is_usable());
            }
            Err(_) => {
                // It is told to stay away only if its name is gone.
                let is_known = self.agent.config().peer(&link.identity.host, self.remote.ip()).is_some();
                self.session.disconnect(
                    if is_known { Cause::Rebooting } else { Cause::DoNotWantToTalk },
                    Time::now(),
                );
            }
        }
    }
}
