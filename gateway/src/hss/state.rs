//! What the network has made of a subscription. It is stored as JSON in just this shape.

use serde::{Deserialize, Serialize};

use super::Subscription;
use super::restoration::Restoration;
use super::subscription::is_default;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// One for each private identity, and one for each set, in the subscription's order.
    pub privates: Vec<Authentication>,
    pub sets: Vec<Standing>,
    /// All of a subscription's identities have the same S-CSCF.
    #[serde(skip_serializing_if = "is_default")]
    pub server: Option<Server>,
    /// An I-CSCF has found that S-CSCF unreachable, so another may take over by a SAR (TS 23.380 4.3).
    #[serde(skip_serializing_if = "is_default")]
    pub may_reassign: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Authentication {
    /// The highest sequence number that may have been used.
    pub sqn: u64,
    /// Whether the last challenge was SIP Digest's, so that the S-CSCF holds the hash.
    #[serde(skip_serializing_if = "is_default")]
    pub uses_digest: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Server {
    /// Its SIP URI.
    pub name: String,
    pub host: String,
    pub realm: String,
    /// The peer that its last request came through, if that is not itself.
    #[serde(skip_serializing_if = "is_default")]
    pub via: Option<String>,
    /// Those that both sides support.
    #[serde(skip_serializing_if = "is_default")]
    pub features: u32,
}

/// Registered if it has registrations, else unregistered if it is kept, else not registered.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Standing {
    #[serde(skip_serializing_if = "is_default")]
    pub registrations: Vec<Registration>,
    #[serde(skip_serializing_if = "is_default")]
    pub is_kept: bool,
    /// The private identity that the S-CSCF keeps it under, if that is known.
    #[serde(skip_serializing_if = "is_default")]
    pub kept_for: Option<usize>,
    /// The private identities whose authentication is pending.
    #[serde(skip_serializing_if = "is_default")]
    pub pending: Vec<usize>,
    /// The S-CSCF has not confirmed the last change, so its next SAA has the profile whatever it says.
    #[serde(skip_serializing_if = "is_default")]
    pub is_stale: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Registration {
    pub private: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub restoration: Restoration,
}

impl State {
    pub fn new(subscription: &Subscription) -> Self {
        Self {
            privates: vec![Authentication::default(); subscription.privates.len()],
            sets: vec![Standing::default(); subscription.sets.len()],
            ..Self::default()
        }
    }

    /// Whether every place that either names is there.
    pub fn fits(&self, subscription: &Subscription) -> bool {
        let exists = |&private: &usize| private < subscription.privates.len();
        let users = self
            .sets
            .iter()
            .flat_map(|set| set.registered().chain(set.pending.iter().copied()).chain(set.kept_for));
        (self.privates.len(), self.sets.len()) == (subscription.privates.len(), subscription.sets.len())
            && !self.privates.is_empty()
            && users.into_iter().all(|private| exists(&private))
            && subscription.sets.iter().all(|set| !set.privates.is_empty() && set.privates.iter().all(exists))
    }

    /// Forgets the S-CSCF once nothing needs it.
    pub fn tidy(&mut self) {
        for set in &mut self.sets {
            set.is_stale &= set.is_served();
            set.kept_for = set.kept_for.filter(|_| set.is_kept);
        }
        if self.sets.iter().all(is_default) {
            (self.server, self.may_reassign) = (None, false);
        }
    }
}

impl Server {
    pub fn is(&self, other: &Self) -> bool {
        self.name.eq_ignore_ascii_case(&other.name)
    }

    pub fn has(&self, feature: u32) -> bool {
        self.features & feature != 0
    }
}

impl Standing {
    pub fn is_registered(&self) -> bool {
        !self.registrations.is_empty()
    }

    /// Whether an S-CSCF holds its profile: it is registered or unregistered.
    pub fn is_served(&self) -> bool {
        self.is_registered() || self.is_kept
    }

    pub fn registered(&self) -> impl Iterator<Item = usize> {
        self.registrations.iter().map(|registration| registration.private)
    }

    pub fn registration(&mut self, private: usize) -> Option<&mut Registration> {
        self.registrations.iter_mut().find(|registration| registration.private == private)
    }

    /// Ends one private identity's registration, or all. The last one takes the set with it.
    pub fn deregister(&mut self, private: Option<usize>) {
        let stays = |other: usize| private.is_some_and(|private| private != other);
        self.registrations.retain(|registration| stays(registration.private));
        self.pending.retain(|&other| stays(other));
        self.is_kept = false;
    }

    pub fn name(&self) -> &'static str {
        match (self.is_registered(), self.is_kept) {
            (true, _) => "registered",
            (false, true) => "unregistered",
            (false, false) => "not registered",
        }
    }
}
