//! What an S-CSCF stores of a registration, so that it or another can take that up again (TS 23.380).

use data_encoding::BASE64;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::wire::{Avp, Avps, Builder, id};

/// The members of an SCSCF-Restoration-Info but its User-Name, as they came.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Restoration(Vec<u8>);

impl Restoration {
    pub const MAX_LEN: usize = 16 << 10;

    pub fn of(info: &Avp) -> Self {
        Self::from_avps(info.avps().flatten().filter(|avp| avp.id != id::USER_NAME))
    }

    fn from_avps<'a>(avps: impl Iterator<Item = Avp<'a>>) -> Self {
        let mut bytes = Vec::new();
        avps.for_each(|avp| _ = Builder::avps(&mut bytes).raw(avp.raw));
        Self(bytes)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn contacts(&self) -> impl Iterator<Item = Avp<'_>> {
        Avps::new(&self.0, 0).with(id::RESTORATION_INFO)
    }

    /// Whether each contact is one flow of several (RFC 5626), and so says nothing of the others.
    pub fn is_partial(&self) -> bool {
        !self.0.is_empty() && self.contacts().all(|contact| flow_of(&contact).is_some())
    }

    /// Without the flows that `other` names.
    pub fn without(&self, other: &Self) -> Self {
        let named: Vec<_> = other.contacts().filter_map(|contact| flow_of(&contact)).collect();
        let stays = |avp: &Avp| {
            avp.id != id::RESTORATION_INFO || flow_of(avp).is_none_or(|flow| !named.contains(&flow))
        };
        Self::from_avps(Avps::new(&self.0, 0).flatten().filter(stays))
    }

    /// After an update by the S-CSCF.
    pub fn with(&self, update: &Self) -> Self {
        let others = if update.is_partial() { self.without(update) } else { Self::default() };
        Self::from_avps(others.contacts().chain(Avps::new(&update.0, 0).flatten()))
    }
}

/// A Restoration-Info's `reg-id` and `+sip.instance`.
fn flow_of(contact: &Avp) -> Option<[String; 2]> {
    let header = String::from_utf8_lossy(contact.find(id::CONTACT)?.data).to_lowercase();
    let parameter = |wanted: &str| {
        let mut all = header.split(';').filter_map(|parameter| parameter.split_once('='));
        all.find(|(name, _)| name.trim() == wanted).map(|(_, value)| value.trim().to_owned())
    };
    Some([parameter("reg-id")?, parameter("+sip.instance").unwrap_or_default()])
}

impl Serialize for Restoration {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64.encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Restoration {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        BASE64.decode(String::deserialize(deserializer)?.as_bytes()).map(Self).map_err(de::Error::custom)
    }
}
