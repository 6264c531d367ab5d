//! Wildcarded identities (TS 23.003 13.4A and 13.5): a regular expression between two `!`.

use std::fmt;

use gateway_ebpf::table::{PoolId, Wildcards};
use gateway_ebpf::text::{literal, lower};
use percent_encoding::percent_decode_str;
use regex::bytes::{Regex, RegexBuilder};

use super::Identity;
use super::identity::escape;

#[derive(Clone, Debug)]
pub struct Wildcard {
    start: Vec<u8>,
    expression: String,
    middle: Regex,
    end: Vec<u8>,
}

/// What is before, between and after the marks, in the spelling of `Identity::canonical`.
fn split(text: &str) -> Option<(Vec<u8>, &str, Vec<u8>)> {
    let (start, rest) = text.split_once('!')?;
    let (expression, end) = rest.rsplit_once('!')?;
    let lower_after_at = |text: &str| match text.split_once('@') {
        Some((user, host)) => format!("{user}@{}", host.to_ascii_lowercase()),
        None => text.into(),
    };
    let start = match start.split_once(':').map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest)) {
        Some((scheme, digits)) if scheme == "tel" => {
            format!("tel:+{}", digits.replace(['+', '-', '.', '(', ')', ' '], ""))
        }
        Some((scheme, rest)) if scheme == "sip" || scheme == "sips" => {
            format!("{scheme}:{}", lower_after_at(rest))
        }
        _ => lower_after_at(start),
    };
    let end = if start.contains('@') { end.to_ascii_lowercase() } else { lower_after_at(end) };
    let host_at = end.find('@').unwrap_or(0);
    let parameters_at = end[host_at..].find([';', '?']).map_or(end.len(), |offset| host_at + offset);
    Some((
        percent_decode_str(&start).collect(),
        expression,
        percent_decode_str(&end[..parameters_at]).collect(),
    ))
}

fn spell(start: &[u8], expression: &str, end: &[u8]) -> String {
    format!("{}!{expression}!{}", escape(start, ""), escape(end, ";?"))
}

impl Wildcard {
    /// `None` if `text` is no wildcard.
    pub fn parse(text: &str) -> Option<Result<Self, String>> {
        let (start, expression, end) = split(text)?;
        let compile = |pattern: &str| RegexBuilder::new(pattern).size_limit(1 << 18).build();
        // It must stand alone too, or a stray bracket could undo the anchors.
        let middle = compile(expression).and_then(|_| compile(&format!("^(?:{expression})$")));
        Some(match middle {
            Ok(middle) => Ok(Self { start, expression: expression.into(), middle, end }),
            Err(error) => {
                let cause = error.to_string().lines().last().unwrap_or_default().replace("error: ", "");
                Err(format!("{expression:?} is not a regular expression: {cause}"))
            }
        })
    }

    pub fn matches(&self, canonical: &[u8]) -> bool {
        let middle =
            canonical.strip_prefix(&self.start[..]).and_then(|rest| rest.strip_suffix(&self.end[..]));
        middle.is_some_and(|middle| self.middle.is_match(middle))
    }

    pub fn first_match<'a>(
        mut wildcards: impl Iterator<Item = &'a Self>,
        identity: &Identity,
    ) -> Option<usize> {
        let name = identity.key.map(|_| identity.canonical());
        let number = identity.number.map(|number| number.to_string().into_bytes());
        wildcards.position(|wildcard| {
            let text =
                if wildcard.is_telephone() { number.as_ref().or(name.as_ref()) } else { name.as_ref() };
            text.is_some_and(|text| wildcard.matches(text))
        })
    }

    /// The canonical spelling of `text`, if that looks like a wildcard. Nothing is compiled.
    pub fn spelling(text: &str) -> Option<String> {
        split(text).map(|(start, expression, end)| spell(&start, expression, &end))
    }

    /// The one of `wildcards` that `text` spells out.
    pub fn position(wildcards: &[(Self, PoolId)], text: &[u8]) -> Option<usize> {
        let (start, expression, end) = split(str::from_utf8(text).ok()?)?;
        wildcards
            .iter()
            .position(|(own, _)| own.start == start && own.expression == expression && own.end == end)
    }

    /// Among those that match, the one with the most fixed text wins.
    pub fn fixed_len(&self) -> usize {
        self.start.len() + self.end.len()
    }

    pub fn is_telephone(&self) -> bool {
        self.start.starts_with(b"tel:")
    }

    /// The fixed start of the user part.
    fn head(&self) -> &[u8] {
        let rest =
            [&b"sip:"[..], b"sips:", b"tel:"].iter().find_map(|scheme| self.start.strip_prefix(*scheme));
        // Without a scheme, the expression itself may match one.
        let is_sure =
            rest.is_some() || !b"sips:".starts_with(&self.start) && !b"tel:".starts_with(&self.start);
        let rest = if is_sure { rest.unwrap_or(&self.start) } else { &[] };
        rest.split(|&byte| byte == b'@').next().unwrap_or_default()
    }
}

impl fmt::Display for Wildcard {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&spell(&self.start, &self.expression, &self.end))
    }
}

/// What XDP needs to tell that an identity matches none of `wildcards`.
pub fn summary(wildcards: &[(Wildcard, PoolId)]) -> Wildcards {
    let heads_of = |len: usize| {
        let mut heads: Vec<_> = (wildcards.iter().map(|(wildcard, _)| wildcard.head()))
            .map(|head| &head[..head.len().min(len)])
            .map(|head| [lower(literal(head)), literal(&[0xff; 8][..head.len()])])
            .collect();
        heads.sort_unstable();
        heads.dedup();
        heads
    };
    // Shorter heads are fewer, and the empty one matches everything.
    let heads =
        (0..=8).rev().map(heads_of).find(|heads| heads.len() <= Wildcards::CAPACITY).unwrap_or_default();
    Wildcards {
        count: heads.len() as u32,
        has_telephone: wildcards.iter().any(|(wildcard, _)| wildcard.is_telephone()).into(),
        heads: std::array::from_fn(|index| heads.get(index).copied().unwrap_or_default()),
    }
}
