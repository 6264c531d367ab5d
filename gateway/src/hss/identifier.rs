//! Identities as they are provisioned, and as they are asked for. They match by the locator's rules.

use std::fmt;
use std::ops::RangeInclusive;

use gateway_ebpf::table::Shape;
use serde::{Deserialize, Serialize};

use crate::locate::{Identity, Row, Spelling, Wildcard};

/// An identity as the operator wrote it, and after a tab its canonical spelling, if that differs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identifier(String);

impl Identifier {
    pub fn private(text: &str, shape: &Shape) -> Result<Self, String> {
        let is_imsi = text.len() == 15 && text.bytes().all(|byte| byte.is_ascii_digit());
        if text.len() == 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err("the private identity looks like a key: are the columns in order?".into());
        }
        // A row is read as a public identity is, and a request may take the same digits for an IMSI.
        let is_found = |key: &str| Sought::private(text, shape).keys().any(|sought| sought == key);
        match Row::canonical(&if is_imsi { format!("imsi:{text}") } else { text.into() }, shape)? {
            (Row::Exact(_), key) if !text.contains(':') && !key.starts_with("tel:") && is_found(&key) => {
                Ok(Self::new(text, &key))
            }
            _ => Err(format!("{text:?} is not a private identity, like alice@ims.example.org")),
        }
    }

    /// A bare number becomes a tel URI.
    pub fn public(text: &str, shape: &Shape) -> Result<Self, String> {
        let (row, key) = Row::canonical(text, shape)?;
        if matches!(row, Row::Ranges(_))
            || !["sip:", "sips:", "tel:"].iter().any(|start| key.starts_with(start))
        {
            return Err(format!("{text:?} is not a public identity: it must be one sip: or tel: URI"));
        }
        let is_number =
            !row.is_pattern() && key.starts_with("tel:") && !text.to_lowercase().starts_with("sip");
        Ok(Self::new(if is_number { &key } else { text }, &key))
    }

    fn new(text: &str, key: &str) -> Self {
        Self(if text == key { text.into() } else { format!("{text}\t{key}") })
    }

    pub fn text(&self) -> &str {
        self.0.split_once('\t').map_or(&self.0, |(text, _)| text)
    }

    /// What the store finds it by.
    pub fn key(&self) -> &str {
        self.0.split_once('\t').map_or(&self.0, |(_, key)| key)
    }

    /// What a private identity's sequence numbers belong to: its IMSI in whatever domain, or else itself.
    pub fn sim(&self) -> &str {
        let user = self.key().trim_start_matches("imsi:").split('@').next().unwrap_or_default();
        if user.len() >= 14 && user.bytes().all(|byte| byte.is_ascii_digit()) { user } else { self.key() }
    }

    /// The keys of all private identities that have the same IMSI lie in these ranges.
    pub fn keys_of_sim(&self) -> Vec<RangeInclusive<String>> {
        let sim = self.sim();
        let ranges =
            || vec![format!("{sim}@")..=format!("{sim}A"), format!("imsi:{sim}")..=format!("imsi:{sim}")];
        if sim == self.key() { Vec::new() } else { ranges() }
    }

    /// Any other `!` is escaped in a key.
    pub fn is_wildcard(&self) -> bool {
        self.key().contains('!') && self.key().contains(':')
    }
}

impl fmt::Display for Identifier {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.text())
    }
}

/// An identity that is asked for: the keys that it may be stored under, in the order in which they count.
#[derive(Default)]
pub struct Sought<'a> {
    identity: Option<Identity<'a>>,
    pub(super) keys: Vec<String>,
}

impl<'a> Sought<'a> {
    pub fn private(text: &'a str, shape: &Shape) -> Self {
        Self { identity: None, ..Self::new(Spelling::Private(text.as_bytes()), shape) }
    }

    /// The text of a wildcarded identity stands for that one.
    pub fn public(text: &'a str, shape: &Shape) -> Self {
        let mut sought = Self::new(Spelling::Public(text.as_bytes()), shape);
        sought.keys.extend(Wildcard::spelling(text).filter(|key| !key.contains(char::is_control)));
        sought
    }

    /// As a person writes it.
    pub fn either(text: &'a str, shape: &Shape) -> Self {
        let mut sought = Self::public(text.trim(), shape);
        sought.keys.extend(Self::private(text.trim(), shape).keys);
        sought
    }

    fn new(spelling: Spelling<'a>, shape: &Shape) -> Self {
        let Some(identity) = Identity::new(spelling, shape) else { return Self::default() };
        Self { keys: identity.spellings().collect(), identity: Some(identity) }
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().map(String::as_str)
    }

    /// Adds the key of the first of `wildcards` that matches.
    pub fn widen(&mut self, wildcards: &[Wildcard]) {
        let identity = self.identity.as_ref().filter(|_| !wildcards.is_empty());
        let found = identity.and_then(|identity| Wildcard::first_match(wildcards.iter(), identity));
        self.keys.extend(found.map(|index| wildcards[index].to_string()));
    }
}
