//! The identity column of one row.

use std::ops::RangeInclusive;

use gateway_ebpf::identity::Scheme;
use gateway_ebpf::number::{self, Digits, MAX_DIGITS, Number, Space, power_of_ten};
use gateway_ebpf::table::{Entry, Shape};
use gateway_ebpf::text::{MAX_LEN, Span};

use super::wildcard::Wildcard;
use super::{Identity, Spelling};

#[derive(Clone)]
pub enum Row {
    Exact(Entry),
    /// A range, or a prefix as one range for each length.
    Ranges(Vec<RangeInclusive<Number>>),
    Wildcard(Box<Wildcard>),
}

fn digits(text: &str) -> Digits {
    number::digits(text.as_bytes(), Span { at: 0, len: text.len() as u32 })
}

fn without_scheme<'a>(text: &'a str, scheme: &str) -> Option<&'a str> {
    text.get(..scheme.len())
        .filter(|start| start.eq_ignore_ascii_case(scheme))
        .map(|_| text[scheme.len()..].trim())
}

impl Row {
    pub fn parse(text: &str, shape: &Shape) -> Result<Self, String> {
        if text.len() >= MAX_LEN as usize {
            return Err(format!("the identity is longer than {} bytes", MAX_LEN - 1));
        }
        if text.contains(char::is_control) {
            return Err(format!("{text:?} is not an identity: it holds a control character"));
        }
        if text.contains('!')
            && let Some(wildcard) = Wildcard::parse(text)
        {
            return wildcard.map(|wildcard| Self::Wildcard(wildcard.into()));
        }
        if let Some(rest) = without_scheme(text, "imsi:") {
            return Self::numbers(rest, Space::Imsi, shape);
        }
        let is_international = text.starts_with('+') && !text.contains('@');
        if let Some(rest) = without_scheme(text, "tel:").or(is_international.then_some(text)) {
            return Self::numbers(rest, Space::E164, shape);
        }
        let identity =
            Identity::new(Spelling::Public(text.as_bytes()), shape).ok_or("the identity is empty")?;
        let is_bare = identity.scheme() == Scheme::None && !text.contains('@');
        if is_bare
            && text.bytes().all(|byte| byte.is_ascii_digit() || b"-.,()*Ee+ ".contains(&byte))
            && text.starts_with(|first: char| first.is_ascii_digit())
        {
            spreadsheet_damage(text)?;
            return Err(format!("{text} could be a number or an IMSI: write tel:+{text} or imsi:{text}"));
        }
        let cause = if text.contains(|c: char| c.is_whitespace() || c.is_control() || "<>\"".contains(c)) {
            "it holds a space, a quote or an angle bracket"
        } else if identity.scheme() == Scheme::None && identity.user().contains(&b':') {
            "its scheme is not sip:, sips:, tel: or imsi:"
        } else if !is_bare && identity.host().is_empty() || text.contains('@') && identity.user().is_empty() {
            "its user or its host is missing"
        } else if identity.host().contains(&b'*') || identity.user().ends_with(b"*") {
            "only tel: and imsi: take a *; in a name write !.*!"
        } else {
            return identity
                .first_key()
                .map(Self::Exact)
                .ok_or_else(|| format!("{text:?} is not an identity"));
        };
        Err(format!("{text:?} is not an identity: {cause}"))
    }

    pub fn is_pattern(&self) -> bool {
        !matches!(self, Self::Exact(_))
    }

    /// The row, and its one spelling among all that mean the same.
    pub fn canonical(text: &str, shape: &Shape) -> Result<(Self, String), String> {
        let (row, spelling) = Self::spelt(text, shape)?;
        // The store keeps only the spelling. Escapes can make that too long, or undo to something else.
        let is_number = matches!(&row, Self::Exact(entry) if entry.number().is_some());
        if is_number || spelling == text {
            return Ok((row, spelling));
        }
        match Self::spelt(&spelling, shape) {
            Ok((_, again)) if again == spelling => Ok((row, spelling)),
            Ok((_, again)) => Err(format!("{text:?} may mean {spelling:?} or {again:?}: write one of those")),
            Err(cause) => Err(format!("{text:?} would be kept as {spelling:?}, but {cause}")),
        }
    }

    fn spelt(text: &str, shape: &Shape) -> Result<(Self, String), String> {
        let row = Self::parse(text, shape)?;
        let spelling = match &row {
            Self::Exact(entry) => match entry.number() {
                Some(number) => number.to_string(),
                None => Identity::new(Spelling::Public(text.as_bytes()), shape)
                    .map(|name| name.spelling())
                    .unwrap_or_default(),
            },
            Self::Wildcard(wildcard) => wildcard.to_string(),
            Self::Ranges(ranges) => {
                let (first, last) = (ranges[0].start().to_string(), ranges[0].end().to_string());
                match (text.trim_end().ends_with('*'), first == last) {
                    (true, true) => first + "*",
                    (true, false) => format!("{}*", &first[..first.len() - 1]),
                    (false, _) => format!("{first}-{}", last.split_once(':').unwrap_or_default().1),
                }
            }
        };
        Ok((row, spelling))
    }

    fn numbers(text: &str, space: Space, shape: &Shape) -> Result<Self, String> {
        let read = |text: &str| {
            let number = match space {
                Space::E164 => shape.numbering.resolve(digits(text.trim())),
                Space::Imsi => Number::imsi(digits(text.trim())),
            };
            number.ok_or_else(|| {
                let what = if space == Space::Imsi { "an IMSI" } else { "a number" };
                let generic = || format!("{text:?} is not {what} of 1 to {MAX_DIGITS} digits");
                spreadsheet_damage(text).err().unwrap_or_else(generic)
            })
        };
        if let Some(prefix) = text.strip_suffix('*') {
            let is_everything = prefix.is_empty() || prefix == "+";
            let prefix = if is_everything { None } else { Some(read(prefix)?) };
            let (count, value) = prefix.map_or((0, 0), |prefix| (prefix.count(), prefix.value()));
            let of_length = |length| {
                let size = power_of_ten(length - count);
                Some(
                    Number::new(space, length, value * size)?
                        ..=Number::new(space, length, (value + 1) * size - 1)?,
                )
            };
            return Ok(Self::Ranges((count..=MAX_DIGITS).filter_map(of_length).collect()));
        }
        let Some((first, last)) = split_range(text, space) else {
            return Ok(Self::Exact(Entry::of_number(read(text)?)));
        };
        let (first, last) = (read(first)?, read(last)?);
        if first.count() != last.count() || first > last {
            return Err(format!("the range {text} needs two ends of the same length, the lower one first"));
        }
        Ok(Self::Ranges(vec![first..=last]))
    }
}

/// In a telephone number `-` is also a separator. It marks a range before a second `+`, or when it is
/// the only one and the text is too long for one number or has two like halves.
fn split_range(text: &str, space: Space) -> Option<(&str, &str)> {
    if let Some(at) = text.find("-+").or_else(|| text.find("- +")) {
        return Some((&text[..at], &text[at + 1..]));
    }
    let (first, last) = text.split_once('-')?;
    let (low, high) = (digits(first.trim()), digits(last.trim()));
    let start = |end: Digits| end.value() / power_of_ten(end.count() - 2);
    let are_alike = low.count() == high.count() && low.count() >= 5 && start(low) == start(high);
    let is_range = !last.contains('-') && (are_alike || low.count() + high.count() > MAX_DIGITS);
    (space == Space::Imsi || is_range).then_some((first, last))
}

fn spreadsheet_damage(text: &str) -> Result<(), String> {
    if text.contains(['E', 'e']) && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err(format!(
            "a spreadsheet has rounded a number to {text}: format the column as text, and enter it again"
        ));
    }
    Ok(())
}
