//! Host and realm names. They are compared without case.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::Arc;

/// A DiameterIdentity: 1 to 255 visible ASCII characters, so it is safe in a log or a label.
#[derive(Clone)]
pub struct Name(Arc<str>);

impl Name {
    pub fn is_valid(bytes: &[u8]) -> bool {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._:[]/@+~".contains(byte);
        (1..=255).contains(&bytes.len()) && bytes.iter().all(is_allowed)
    }

    pub fn new(bytes: &[u8]) -> Option<Self> {
        str::from_utf8(bytes).ok().filter(|_| Self::is_valid(bytes)).map(|text| Self(text.into()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    #[inline]
    pub fn is(&self, other: &[u8]) -> bool {
        self.as_bytes() == other || self.as_bytes().eq_ignore_ascii_case(other)
    }

    fn folded(&self) -> impl Iterator<Item = u8> {
        self.0.bytes().map(|byte| byte.to_ascii_lowercase())
    }
}

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::new(text.as_bytes()).ok_or_else(|| {
            format!("{text:?} is not a host or realm name: use up to 255 letters, digits, - and .")
        })
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.is(other.as_bytes())
    }
}

impl Eq for Name {}

impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.folded().for_each(|byte| hasher.write_u8(byte));
    }
}

/// The order of the election (RFC 6733 5.6.4).
impl Ord for Name {
    fn cmp(&self, other: &Self) -> Ordering {
        self.folded().cmp(other.folded())
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl AsRef<[u8]> for Name {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A name, or one with a `*` that stands for any text, dots included.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    Exact(Name),
    Around(String, String),
}

impl Pattern {
    pub fn name(&self) -> Option<&Name> {
        match self {
            Self::Exact(name) => Some(name),
            Self::Around(..) => None,
        }
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        match self {
            Self::Exact(exact) => exact.is(name),
            Self::Around(start, end) => {
                name.len() >= start.len() + end.len()
                    && name[..start.len()].eq_ignore_ascii_case(start.as_bytes())
                    && name[name.len() - end.len()..].eq_ignore_ascii_case(end.as_bytes())
            }
        }
    }

    /// Whether one of `patterns` matches, or there are none.
    pub fn admit(patterns: &[Self], name: &[u8]) -> bool {
        patterns.is_empty() || patterns.iter().any(|pattern| pattern.matches(name))
    }
}

impl From<Name> for Pattern {
    fn from(name: Name) -> Self {
        Self::Exact(name)
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once('*') {
            None => text.parse().map(Self::Exact),
            Some((start, end)) if Name::new(format!("{start}x{end}").as_bytes()).is_some() => {
                Ok(Self::Around(start.into(), end.into()))
            }
            Some(_) => Err(format!("{text:?} is not a pattern: use a name with one *")),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Exact(name) => name.fmt(f),
            Self::Around(start, end) => write!(f, "{start}*{end}"),
        }
    }
}
