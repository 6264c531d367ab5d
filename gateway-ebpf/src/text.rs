//! Scanning short texts eight bytes at a time.

use crate::hash::{self, Key, Seed};
use crate::number::{self, Digits};

/// No scan looks further than this.
pub const MAX_LEN: u32 = 256;

const ONES: u64 = 0x0101_0101_0101_0101;
const HIGH: u64 = 0x80 * ONES;

/// A range of a [`Text`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Span {
    pub at: u32,
    pub len: u32,
}

impl Span {
    #[inline(always)]
    pub fn take(self, len: u32) -> Self {
        Self { at: self.at, len }
    }

    #[inline(always)]
    pub fn skip(self, len: u32) -> Self {
        Self { at: self.at.wrapping_add(len), len: self.len.saturating_sub(len) }
    }

    #[inline(always)]
    pub fn end(self) -> u32 {
        self.at.wrapping_add(self.len)
    }

    /// As one word, for an argument or a shared cell. Both halves must fit 16 bits.
    #[inline(always)]
    pub fn pack(self) -> u32 {
        self.at << 16 | self.len
    }

    #[inline(always)]
    pub fn unpack(word: u32) -> Self {
        Self { at: word >> 16, len: word & 0xffff }
    }
}

/// Bytes to scan.
///
/// Every loop is a method, so that the kernel program can give each a function of its own, which the
/// verifier checks once. Inlined, their states would multiply past its limit.
pub trait Text: Copy {
    /// The eight bytes from `at`, the first one lowest. Those past the end may be anything.
    fn word(self, at: u32) -> u64;

    fn find(self, span: Span, a: u8, b: u8) -> u32 {
        find(self, span, a, b)
    }

    fn says_phone(self, parameters: Span) -> bool {
        says_phone(self, parameters)
    }

    fn digits(self, span: Span) -> Digits {
        number::digits(self, span)
    }

    fn key(self, seed: &Seed, tag: u32, exact: Span, caseless: Span) -> Key {
        hash::key(self, seed, tag, exact, caseless)
    }
}

impl Text for &[u8] {
    #[inline]
    fn word(self, at: u32) -> u64 {
        let rest = self.get(at as usize..).unwrap_or_default();
        match (rest.first_chunk(), self.last_chunk()) {
            (Some(word), _) => u64::from_le_bytes(*word),
            (None, Some(last)) => u64::from_le_bytes(*last).unbounded_shr(64 - 8 * rest.len() as u32),
            (None, None) => rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)),
        }
    }
}

/// The word at `offset` of `span`, with zeroes past the span's end.
#[inline(always)]
pub fn word_of(text: impl Text, span: Span, offset: u32) -> u64 {
    let word = text.word(span.at.wrapping_add(offset));
    let left = span.len.saturating_sub(offset);
    if left < 8 { word & ((1 << (left * 8)) - 1) } else { word }
}

/// Each word of `span` with its offset.
#[inline(always)]
pub fn words(text: impl Text, span: Span) -> impl Iterator<Item = (u32, u64)> {
    (0..MAX_LEN / 8)
        .map(|index| index * 8)
        .take_while(move |&offset| offset < span.len)
        .map(move |offset| (offset, word_of(text, span, offset)))
}

/// `bytes` as a word, to compare with.
pub const fn literal(bytes: &[u8]) -> u64 {
    match bytes {
        [] => 0,
        [first, rest @ ..] => *first as u64 | literal(rest) << 8,
    }
}

/// `word` with its ASCII capitals in lower case.
#[inline(always)]
pub fn lower(word: u64) -> u64 {
    let ascii = word & !HIGH;
    let from_a = ascii.wrapping_add(u64::from(0x80 - b'A') * ONES);
    let past_z = ascii.wrapping_add(u64::from(0x7f - b'Z') * ONES);
    word | (from_a & !past_z & !word & HIGH) >> 2
}

/// Nonzero if `word` holds `byte`. The lowest bit set is in the first match.
#[inline(always)]
fn matches(word: u64, byte: u8) -> u64 {
    let zeroed = word ^ u64::from(byte).wrapping_mul(ONES);
    zeroed.wrapping_sub(ONES) & !zeroed & HIGH
}

/// The offset of the first `a` or `b` in `span`, or its length.
#[inline(always)]
pub fn find(text: impl Text, span: Span, a: u8, b: u8) -> u32 {
    for (offset, word) in words(text, span) {
        let found = matches(word, a) | matches(word, b);
        if found != 0 {
            // BPF cannot count trailing zeroes, so add up the bytes below the match.
            let below = ((found & found.wrapping_neg()) >> 7).wrapping_sub(1) & ONES;
            return offset + (below.wrapping_mul(ONES) >> 56) as u32;
        }
    }
    span.len
}

/// Whether `span` is ASCII without escapes.
#[inline(always)]
pub fn is_plain(text: impl Text, span: Span) -> bool {
    words(text, span).all(|(_, word)| word & HIGH | matches(word, b'%') == 0)
}

/// Whether `user=phone` is among a SIP URI's parameters.
#[inline(always)]
pub fn says_phone(text: impl Text, parameters: Span) -> bool {
    (0..MAX_LEN).take_while(|&offset| offset < parameters.len).any(|offset| {
        lower(word_of(text, parameters, offset)) == const { literal(b";user=ph") }
            && lower(word_of(text, parameters, offset + 8)) & 0xff_ffff == const { literal(b"one") }
    })
}

#[cfg(test)]
pub(crate) fn whole(text: &str) -> (&[u8], Span) {
    (text.as_bytes(), Span { at: 0, len: text.len() as u32 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lowering_agrees_with_the_standard_library_on_every_pair_of_bytes() {
        for [a, b] in (0..=u16::MAX).map(u16::to_le_bytes) {
            let bytes = [a, b, a, a, b, b, a, b];
            assert_eq!(lower(u64::from_le_bytes(bytes)).to_le_bytes()[..], bytes.to_ascii_lowercase());
        }
    }

    #[test]
    fn a_byte_is_found_at_every_offset_and_never_past_the_span() {
        for position in 0..40 {
            let mut text = [b'A'; 48];
            text[position as usize + 3..].fill(b'@');
            for len in 0..40 {
                assert_eq!(find(&text[..], Span { at: 3, len }, b';', b'@'), position.min(len));
            }
        }
    }

    #[test]
    fn escapes_and_non_ascii_are_not_plain() {
        for (text, plain) in
            [("sip:alice@example.org", true), ("sip:alice@example.or%67", false), ("é", false)]
        {
            let (bytes, span) = whole(text);
            assert_eq!(is_plain(bytes, span), plain, "{text}");
        }
    }
}
