//! What an operator has provisioned for one subscriber. It is stored as JSON in just this shape, so a field
//! may be added with a default, and none renamed.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Identifier;
use super::vault::Sealed;
use crate::config::Pattern;
use crate::wire::{Builder, id};

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Subscription {
    /// Never empty.
    pub privates: Vec<Private>,
    pub sets: Vec<Set>,
    #[serde(skip_serializing_if = "is_default")]
    pub capabilities: Capabilities,
    #[serde(skip_serializing_if = "is_default")]
    pub charging: Charging,
    /// The visited networks that it may register from. `None` for all.
    #[serde(skip_serializing_if = "is_default")]
    pub roaming: Option<Vec<String>>,
    /// Whether it is barred from registering.
    #[serde(skip_serializing_if = "is_default")]
    pub disabled: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub loose_route: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Private {
    pub impi: Identifier,
    #[serde(default, skip_serializing_if = "is_default")]
    pub aka: Option<Aka>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub digest: Option<Digest>,
    /// For NASS-Bundled.
    #[serde(default, skip_serializing_if = "is_default")]
    pub lines: Vec<String>,
    /// For Early-IMS-Security.
    #[serde(default, skip_serializing_if = "is_default")]
    pub address: Option<IpAddr>,
    /// What an S-CSCF gets that leaves the choice to the HSS.
    #[serde(default, skip_serializing_if = "is_default")]
    pub scheme: Option<Scheme>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Aka {
    /// K and OPc.
    pub keys: Sealed,
    pub amf: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest {
    pub realm: String,
    /// H(A1) of the whole private identity, and of its user part alone or else zeroes.
    pub hashes: Sealed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Nass,
    Digest,
    Aka,
    Giba,
}

impl Scheme {
    /// In the order in which the HSS chooses.
    pub const ALL: [Self; 4] = [Self::Nass, Self::Digest, Self::Aka, Self::Giba];

    /// In SIP-Authentication-Scheme.
    pub fn name(self) -> &'static str {
        match self {
            Self::Nass => "NASS-Bundled",
            Self::Digest => "SIP Digest",
            Self::Aka => "Digest-AKAv1-MD5",
            Self::Giba => "Early-IMS-Security",
        }
    }
}

/// Public identities that register and de-register together.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Set {
    pub publics: Vec<Public>,
    /// The private identities that may use it, by their place in the subscription. Never empty.
    pub privates: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Public {
    pub impu: Identifier,
    #[serde(default, skip_serializing_if = "is_default")]
    pub barred: bool,
    /// `None` for the profile named `default`, or an empty one if there is none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub profile: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub display_name: Option<String>,
    /// Whether it names a service, which never registers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub psi: bool,
    /// The application server that a PSI's requests go straight to.
    #[serde(default, skip_serializing_if = "is_default")]
    pub server: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Capabilities {
    pub mandatory: Vec<u32>,
    pub optional: Vec<u32>,
    /// Preferred S-CSCFs.
    pub servers: Vec<String>,
}

/// Each list has a primary address, and perhaps a secondary one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Charging {
    pub ecf: Vec<String>,
    pub ccf: Vec<String>,
}

impl Subscription {
    pub fn identifiers(&self) -> impl Iterator<Item = &Identifier> {
        let publics = self.sets.iter().flat_map(Set::identifiers);
        self.privates.iter().map(|private| &private.impi).chain(publics)
    }

    pub fn private(&self, key: &str) -> Option<usize> {
        self.privates.iter().position(|private| private.impi.key() == key)
    }

    /// With the place of its set.
    pub fn public(&self, key: &str) -> Option<(usize, &Public)> {
        (0..).zip(&self.sets).find_map(|(index, set)| Some((index, set.public(key)?)))
    }

    /// `visited` is a Visited-Network-Identifier. The home realm is always allowed.
    pub fn may_roam(&self, visited: &[u8], home: &str) -> bool {
        // It comes from a SIP header, where it may be quoted.
        let visited =
            visited.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(visited);
        let admits = |network: &str| {
            visited.eq_ignore_ascii_case(network.as_bytes())
                || network.parse::<Pattern>().is_ok_and(|pattern| pattern.matches(visited))
        };
        self.roaming
            .as_ref()
            .is_none_or(|allowed| admits(home) || allowed.iter().any(|network| admits(network)))
    }
}

impl Private {
    pub fn can_use(&self, scheme: Scheme) -> bool {
        match scheme {
            Scheme::Nass => !self.lines.is_empty(),
            Scheme::Digest => self.digest.is_some(),
            Scheme::Aka => self.aka.is_some(),
            Scheme::Giba => self.address.is_some(),
        }
    }
}

impl Set {
    pub fn identifiers(&self) -> impl Iterator<Item = &Identifier> {
        self.publics.iter().map(|public| &public.impu)
    }

    pub fn public(&self, key: &str) -> Option<&Public> {
        self.publics.iter().find(|public| public.impu.key() == key)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.identifiers().any(|impu| other.public(impu.key()).is_some())
    }

    pub fn is_barred(&self) -> bool {
        self.publics.iter().all(|public| public.barred)
    }
}

impl Public {
    pub fn plain(impu: Identifier) -> Self {
        Self { impu, barred: false, profile: None, display_name: None, psi: false, server: None }
    }
}

impl Capabilities {
    /// Appends Server-Capabilities, unless any S-CSCF will do.
    pub fn write(&self, answer: &mut Builder) {
        if !is_default(self) {
            answer.group(id::SERVER_CAPABILITIES, |group| {
                self.mandatory.iter().for_each(|&number| _ = group.u32(id::MANDATORY_CAPABILITY, number));
                self.optional.iter().for_each(|&number| _ = group.u32(id::OPTIONAL_CAPABILITY, number));
                self.servers.iter().for_each(|name| _ = group.put(id::SERVER_NAME, name));
            });
        }
    }
}

impl Charging {
    /// Appends Charging-Information, if there is any.
    pub fn write(&self, message: &mut Builder) {
        let ecf = [id::PRIMARY_EVENT_CHARGING_FUNCTION_NAME, id::SECONDARY_EVENT_CHARGING_FUNCTION_NAME];
        let ccf =
            [id::PRIMARY_CHARGING_COLLECTION_FUNCTION_NAME, id::SECONDARY_CHARGING_COLLECTION_FUNCTION_NAME];
        if !is_default(self) {
            message.group(id::CHARGING_INFORMATION, |group| {
                for (id, address) in ecf.into_iter().zip(&self.ecf).chain(ccf.into_iter().zip(&self.ccf)) {
                    group.put(id, address);
                }
            });
        }
    }
}
