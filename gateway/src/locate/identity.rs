//! An identity from a request, ready to be looked up.

use std::borrow::Cow;

use gateway_ebpf::hash::{Key, mix};
use gateway_ebpf::identity::{Parts, Role, Scheme};
use gateway_ebpf::number::{self, Number, Space};
use gateway_ebpf::table::{Entry, Shape};
use gateway_ebpf::text::{self, MAX_LEN, Span};

/// An identity as it stands in its AVP.
#[derive(Clone, Copy, Debug)]
pub enum Spelling<'a> {
    Public(&'a [u8]),
    /// Wildcarded-Public-Identity, which is the text of a wildcarded row.
    Wildcarded(&'a [u8]),
    Private(&'a [u8]),
    /// Sh's MSISDN.
    Tbcd(&'a [u8]),
    /// Subscription-Id-Data that is known to be international.
    E164(&'a [u8]),
}

#[derive(Debug)]
pub struct Identity<'a> {
    /// With escapes decoded.
    text: Cow<'a, [u8]>,
    parts: Parts,
    /// `None` for what is only a number, or longer than any row.
    pub key: Option<Key>,
    pub number: Option<Number>,
    pub wildcarded: Option<&'a [u8]>,
}

fn span_of(bytes: &[u8]) -> Span {
    Span { at: 0, len: bytes.len().min(MAX_LEN as usize) as u32 }
}

fn slice(text: &[u8], span: Span) -> &[u8] {
    text.get(span.at as usize..span.end() as usize).unwrap_or_default()
}

impl<'a> Identity<'a> {
    /// `None` if it is empty, not UTF-8, or not the number that it claims to be.
    #[inline]
    pub fn new(spelling: Spelling<'a>, shape: &Shape) -> Option<Self> {
        let digits = match spelling {
            Spelling::Public(bytes) => return Self::of_text(bytes, Role::Public, shape),
            Spelling::Private(bytes) => return Self::of_text(bytes, Role::Private, shape),
            Spelling::Wildcarded(bytes) => {
                return Some(Self { wildcarded: Some(bytes), ..Self::of_text(bytes, Role::Public, shape)? });
            }
            Spelling::Tbcd(bytes) => number::tbcd(bytes, span_of(bytes)),
            Spelling::E164(bytes) => number::digits(bytes, span_of(bytes)),
        };
        let number = Some(Number::new(Space::E164, digits.count(), digits.value())?);
        let parts = Parts::split(&[][..], Span::default());
        Some(Self { text: Cow::Borrowed(&[]), parts, key: None, number, wildcarded: None })
    }

    #[inline]
    fn of_text(bytes: &'a [u8], role: Role, shape: &Shape) -> Option<Self> {
        let span = span_of(bytes);
        let (mut text, mut parts) = (Cow::Borrowed(bytes), Parts::split(bytes, span));
        // Only parameters may reach past what is scanned.
        let is_whole = span.len < MAX_LEN || parts.parameters.len != 0;
        if bytes.is_empty() || span.len == MAX_LEN || !text::is_plain(bytes, span) {
            str::from_utf8(bytes).ok().filter(|text| !text.is_empty())?;
            if parts.scheme != Scheme::None {
                text = unescape(bytes, &mut parts).into();
            }
        }
        let number = parts.number(&text[..], role, &shape.numbering);
        let has_name = is_whole && (number.is_none() || parts.is_address());
        let key = has_name.then(|| parts.key(&text[..], &shape.seed));
        Some(Self { text, parts, key, number, wildcarded: None })
    }

    /// Decides which member of a pool serves the user.
    pub fn affinity(&self) -> u64 {
        self.number.map(|number| mix(number.0)).or(self.key.map(|key| key.affinity)).unwrap_or(0)
    }

    /// The key of the exact row that is looked for first.
    pub fn first_key(&self) -> Option<Entry> {
        self.key.as_ref().map(Entry::of_name).or(self.number.map(Entry::of_number))
    }

    pub fn scheme(&self) -> Scheme {
        self.parts.scheme
    }

    pub fn user(&self) -> &[u8] {
        slice(&self.text, self.parts.user)
    }

    pub fn host(&self) -> &[u8] {
        slice(&self.text, self.parts.host)
    }

    fn scheme_text(&self) -> &'static str {
        match self.parts.scheme {
            Scheme::None => "",
            Scheme::Sip => "sip:",
            Scheme::Sips => "sips:",
            Scheme::Tel => "tel:",
        }
    }

    /// What wildcards are matched against.
    pub fn canonical(&self) -> Vec<u8> {
        let at_sign = if self.parts.is_address() { "@" } else { "" };
        [self.scheme_text().as_bytes(), self.user(), at_sign.as_bytes(), &self.host().to_ascii_lowercase()]
            .concat()
    }

    /// Those of the exact rows that it could match. No row has a control character.
    pub fn spellings(&self) -> impl Iterator<Item = String> + use<> {
        let name = self.key.map(|_| self.spelling()).filter(|name| !name.contains(char::is_control));
        name.into_iter().chain(self.number.map(|number| number.to_string()))
    }

    /// Its name as the store has it: like `canonical`, but with the escapes that it needs to be read again.
    pub fn spelling(&self) -> String {
        if self.parts.scheme == Scheme::None {
            return String::from_utf8_lossy(&self.canonical()).into();
        }
        let at_sign = if self.parts.is_address() { "@" } else { "" };
        let (user, host) = (escape(self.user(), "@"), escape(&self.host().to_ascii_lowercase(), "@;?"));
        [self.scheme_text(), &user, at_sign, &host].concat()
    }
}

/// Escapes what a row cannot hold as it is, and the characters in `also`.
pub(super) fn escape(bytes: &[u8], also: &str) -> String {
    let mut text = String::with_capacity(bytes.len());
    let escaped = |bytes: &[u8]| bytes.iter().map(|byte| format!("%{byte:02X}")).collect::<String>();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if !c.is_ascii_alphanumeric()
                && (c.is_whitespace() || c.is_control() || "%!<>\"".contains(c) || also.contains(c))
            {
                text += &escaped(c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        text += &escaped(chunk.invalid());
    }
    text
}

/// A copy of the URI's parts with escapes decoded. `parts` then refers to it.
#[cold]
fn unescape(uri: &[u8], parts: &mut Parts) -> Vec<u8> {
    let mut decoded = Vec::new();
    for span in [&mut parts.user, &mut parts.host, &mut parts.parameters] {
        let at = decoded.len() as u32;
        decoded.extend(percent_encoding::percent_decode(slice(uri, *span)));
        *span = Span { at, len: decoded.len() as u32 - at };
    }
    decoded
}
