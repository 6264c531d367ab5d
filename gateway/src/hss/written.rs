//! Subscriptions as operators write them, and their checking. No message here quotes a key.

use std::collections::HashSet;
use std::net::IpAddr;

use gateway_ebpf::table::Shape;
use md5::{Digest as _, Md5};
use serde::Deserialize;
use serde::de::{self, Deserializer, MapAccess, Visitor};
use zeroize::Zeroizing;

use super::milenage::{Block, MAX_SQN, Milenage};
use super::profile::is_sip_uri;
use super::subscription::{Aka, Capabilities, Charging, Digest, Private, Public, Scheme, Set};
use super::{Draft, Identifier, Subscription, Vault};
use crate::config::{Many, Scalar, Secret};

const MAX_PRIVATES: usize = 32;
pub const MAX_PUBLICS: usize = 256;
/// For each other list, and for each text in it.
const MAX_LIST: usize = 256;
const MAX_TEXT: usize = 255;
/// With the bit that TS 33.401 asks for, so that one SIM serves LTE too.
const DEFAULT_AMF: u16 = 0x8000;

/// What a file leaves unsaid.
pub struct Defaults<'a> {
    pub shape: &'a Shape,
    pub vault: &'a Vault,
    /// The gateway's.
    pub realm: &'a str,
    /// Of identities that are made from an IMSI. `None` derives it (TS 23.003 13.2).
    pub domain: Option<&'a str>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenSubscription {
    pool: Option<String>,
    #[serde(alias = "private")]
    privates: Vec<WrittenPrivate>,
    #[serde(alias = "set")]
    sets: Vec<WrittenSet>,
    /// For the identities that name none.
    profile: Option<String>,
    #[serde(default)]
    capabilities: Capabilities,
    #[serde(default)]
    charging: Charging,
    roaming: Option<Many<String>>,
    #[serde(default)]
    disabled: bool,
    #[serde(default)]
    loose_route: bool,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WrittenPrivate {
    pub impi: String,
    #[serde(alias = "ki")]
    pub k: Option<Secret>,
    pub opc: Option<Secret>,
    pub op: Option<Secret>,
    pub amf: Option<Scalar>,
    pub sqn: Option<Scalar>,
    pub password: Option<Secret>,
    pub ha1: Option<Secret>,
    pub digest_realm: Option<String>,
    #[serde(default)]
    pub lines: Many<String>,
    pub address: Option<IpAddr>,
    pub scheme: Option<Scheme>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenSet {
    impu: Many<Short>,
    /// The private identities that may use it, if not all may.
    #[serde(default)]
    impi: Many<String>,
    profile: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct WrittenPublic {
    identity: String,
    barred: bool,
    profile: Option<String>,
    display_name: Option<String>,
    psi: bool,
    server: Option<String>,
}

/// A public identity, as a table or as just its URI.
struct Short(WrittenPublic);

impl<'de> Deserialize<'de> for Short {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either;
        impl<'de> Visitor<'de> for Either {
            type Value = WrittenPublic;

            fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.write_str("a URI, or a table with an identity")
            }

            fn visit_str<E>(self, identity: &str) -> Result<WrittenPublic, E> {
                Ok(WrittenPublic { identity: identity.into(), ..WrittenPublic::default() })
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<WrittenPublic, A::Error> {
                WrittenPublic::deserialize(de::value::MapAccessDeserializer::new(map))
            }
        }
        deserializer.deserialize_any(Either).map(Self)
    }
}

fn require(holds: bool, cause: impl ToString) -> Result<(), String> {
    if holds { Ok(()) } else { Err(cause.to_string()) }
}

fn check_texts(what: &str, texts: &[String]) -> Result<(), String> {
    let is_plain = |text: &String| (1..=MAX_TEXT).contains(&text.len()) && !text.contains(char::is_control);
    let cause = format_args!(
        "{what} takes up to {MAX_LIST} texts of 1 to {MAX_TEXT} bytes, without control characters"
    );
    require(texts.len() <= MAX_LIST && texts.iter().all(is_plain), cause)
}

fn without_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))
}

fn block(name: &str, secret: &Secret) -> Result<Zeroizing<Block>, String> {
    let text = secret.reveal().trim();
    let digits = Zeroizing::new(without_0x(text).unwrap_or(text).replace([' ', ':', '-'], ""));
    let is_hex = digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    let value = u128::from_str_radix(&digits, 16).ok().filter(|_| is_hex);
    value.map(|value| value.to_be_bytes().into()).ok_or_else(|| {
        format!(
            "{name} is not 32 hexadecimal digits; if a spreadsheet has changed it, format the column as text"
        )
    })
}

/// Decimal; or hexadecimal after `0x`, or as twelve digits that no decimal number would have.
fn sqn(text: &str) -> Result<u64, String> {
    let is_hex = text.len() == 12 && (text.starts_with('0') || text.contains(char::is_alphabetic));
    let sqn = match without_0x(text).or(is_hex.then_some(text)) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.strip_suffix(".0").unwrap_or(text).parse(),
    };
    sqn.ok().filter(|&sqn| sqn <= MAX_SQN).ok_or("sqn is not a number of 48 bits, like 32 or 0x20".into())
}

impl WrittenPrivate {
    /// With its sequence number.
    pub fn check(self, defaults: &Defaults) -> Result<(Private, u64), String> {
        let impi = Identifier::private(self.impi.trim(), defaults.shape)?;
        check_texts("lines", &self.lines.0)?;
        check_texts("digest_realm", self.digest_realm.as_slice())?;
        let private = Private {
            aka: self.aka(&impi, defaults.vault)?,
            digest: self.digest(&impi, defaults)?,
            impi,
            lines: self.lines.0,
            address: self.address,
            scheme: self.scheme,
        };
        require(
            private.scheme.is_none_or(|scheme| private.can_use(scheme)),
            "scheme names one that has no keys here",
        )?;
        Ok((private, self.sqn.map_or(Ok(0), |text| sqn(text.0.trim()))?))
    }

    fn aka(&self, impi: &Identifier, vault: &Vault) -> Result<Option<Aka>, String> {
        let read =
            |name, secret: &Option<Secret>| secret.as_ref().map(|secret| block(name, secret)).transpose();
        let (k, opc, op) = (read("k", &self.k)?, read("opc", &self.opc)?, read("op", &self.op)?);
        let Some(k) = k else { return require(opc.or(op).is_none(), "opc or op needs k").map(|()| None) };
        let derived = op.map(|op| Zeroizing::new(Milenage::opc_of(&k, &op)));
        require(
            opc.is_none() || derived.is_none() || opc == derived,
            "opc does not follow from op: give one of them",
        )?;
        let opc = opc.or(derived).ok_or("k needs opc or op")?;
        let amf = self
            .amf
            .as_ref()
            .map(|amf| amf.0.trim())
            .map(|amf| u16::from_str_radix(without_0x(amf).unwrap_or(amf), 16));
        let amf = amf
            .unwrap_or(Ok(DEFAULT_AMF))
            .map_err(|_| "amf is not four hexadecimal digits, like \"8000\"")?;
        Ok(Some(Aka { keys: vault.seal(impi, &Zeroizing::new([*k, *opc])), amf }))
    }

    fn digest(&self, impi: &Identifier, defaults: &Defaults) -> Result<Option<Digest>, String> {
        let (user, own_realm) = impi.text().rsplit_once('@').unwrap_or((impi.text(), defaults.realm));
        let realm = self.digest_realm.as_deref().unwrap_or(own_realm);
        let hashes = Zeroizing::new(match (&self.password, &self.ha1) {
            (Some(password), None) => [impi.text(), user].map(|name| {
                Md5::digest(Zeroizing::new(format!("{name}:{realm}:{}", password.reveal())).as_bytes()).into()
            }),
            (None, Some(ha1)) => [*block("ha1", ha1)?, Block::default()],
            (None, None) => return Ok(None),
            _ => return Err("give password or ha1, and not both".into()),
        });
        Ok(Some(Digest { realm: realm.into(), hashes: defaults.vault.seal(impi, &hashes) }))
    }
}

impl WrittenSet {
    fn check(self, all: &Subscription, profile: Option<&String>, shape: &Shape) -> Result<Set, String> {
        let public = |Short(written): Short| {
            check_texts("display_name", written.display_name.as_slice())?;
            check_texts("server", written.server.as_slice())?;
            require(
                written.server.iter().all(|uri| written.psi && is_sip_uri(uri)),
                "server is a SIP URI, for a psi",
            )?;
            Ok(Public {
                impu: Identifier::public(written.identity.trim(), shape)?,
                barred: written.barred,
                profile: written.profile.or_else(|| self.profile.as_ref().or(profile).cloned()),
                display_name: written.display_name,
                psi: written.psi,
                server: written.server,
            })
        };
        let private = |impi: &String| {
            let known = all.private(Identifier::private(impi.trim(), shape)?.key());
            known.ok_or_else(|| format!("{impi} is not among this subscription's private identities"))
        };
        let named: Vec<_> = self.impi.0.iter().map(private).collect::<Result<_, String>>()?;
        let publics: Vec<_> = self.impu.0.into_iter().map(public).collect::<Result<_, String>>()?;
        require(publics.len() == 1 || publics.iter().all(|public| !public.psi), "a psi has a set to itself")?;
        let privates = (0..all.privates.len()).filter(|private| named.is_empty() || named.contains(private));
        Ok(Set { publics, privates: privates.collect() })
    }
}

impl WrittenSubscription {
    pub fn check(self, defaults: &Defaults) -> Result<Draft, String> {
        let Self { capabilities, charging, disabled, loose_route, .. } = self;
        let is_address = |uri: &String| uri.starts_with("aaa://") || uri.starts_with("aaas://");
        for list in [&charging.ecf, &charging.ccf] {
            check_texts("charging", list)?;
            require(
                list.len() <= 2 && list.iter().all(is_address),
                "ecf and ccf take up to two URIs like aaa://host",
            )?;
        }
        check_texts("servers", &capabilities.servers)?;
        require(capabilities.servers.iter().all(|uri| is_sip_uri(uri)), "servers takes SIP URIs")?;
        require(
            capabilities.mandatory.len().max(capabilities.optional.len()) <= MAX_LIST,
            "there are too many capabilities",
        )?;
        let roaming = self.roaming.map(|networks| networks.0);
        check_texts("roaming", roaming.as_deref().unwrap_or_default())?;
        check_counts(self.privates.len(), self.sets.iter().map(|set| set.impu.0.len()).sum())?;

        let privates = self.privates.into_iter().map(|private| private.check(defaults));
        let (privates, sqns) = privates.collect::<Result<(Vec<_>, Vec<_>), _>>()?;
        let mut subscription = Subscription {
            privates,
            sets: Vec::new(),
            capabilities,
            charging,
            roaming,
            disabled,
            loose_route,
        };
        for set in self.sets {
            subscription.sets.push(set.check(&subscription, self.profile.as_ref(), defaults.shape)?);
        }
        check_whole(&subscription)?;
        Ok(Draft { pool: self.pool, subscription, sqns, form: super::Form::Whole })
    }
}

pub fn check_counts(privates: usize, publics: usize) -> Result<(), String> {
    require(
        (1..=MAX_PRIVATES).contains(&privates) && (1..=MAX_PUBLICS).contains(&publics),
        format_args!(
            "a subscription has 1 to {MAX_PRIVATES} private identities, and 1 to {MAX_PUBLICS} public ones"
        ),
    )
}

pub fn check_whole(subscription: &Subscription) -> Result<(), String> {
    check_counts(subscription.privates.len(), subscription.sets.iter().map(|set| set.publics.len()).sum())?;
    require(subscription.sets.iter().all(|set| !set.publics.is_empty()), "a set has no impu")?;
    let mut seen = HashSet::new();
    match subscription.identifiers().find(|identifier| !seen.insert(identifier.key())) {
        Some(again) => Err(format!("{again} is there twice, and an identity has one place")),
        None => Ok(()),
    }
}
