//! Telephone numbers and IMSIs as integers.

use bytemuck::{Pod, Zeroable};

use crate::text::{Span, Text, word_of};

/// E.164 and E.212 both stop here.
pub const MAX_DIGITS: u32 = 15;
/// Room for a dialling prefix as well.
const MAX_DIALLED: u32 = 17;
/// Room for separators as well.
const MAX_WRITTEN: u32 = 31;

/// A run of digits as it was written, packed in a word. Its value means nothing past `MAX_DIALLED` digits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Digits(pub u64);

impl Digits {
    /// Not a number, like all with a count of zero.
    pub const NONE: Self = Self(0);
    const PLUS: u64 = 1 << 63;
    const SEPARATED: u64 = 1 << 62;
    const VALUE: u64 = (1 << 57) - 1;

    #[inline(always)]
    fn new(count: u32, value: u64) -> Self {
        Self(u64::from(count) << 57 | value & Self::VALUE)
    }

    #[inline(always)]
    pub fn count(self) -> u32 {
        (self.0 >> 57) as u32 & 31
    }

    #[inline(always)]
    pub fn value(self) -> u64 {
        self.0 & Self::VALUE
    }

    #[inline(always)]
    pub fn has_plus(self) -> bool {
        self.0 & Self::PLUS != 0
    }

    /// Whether there was nothing but digits.
    #[inline(always)]
    pub fn is_bare(self) -> bool {
        self.0 & (Self::PLUS | Self::SEPARATED) == 0
    }

    /// What follows `prefix`, if there is one and something does.
    #[inline(always)]
    fn after(self, prefix: Self) -> Option<Self> {
        if prefix.count() == 0 || prefix.count() >= self.count() {
            return None;
        }
        let count = self.count() - prefix.count();
        let scale = power_of_ten(count);
        (self.value().checked_div(scale)? == prefix.value())
            .then(|| Self::new(count, self.value().wrapping_sub(prefix.value().wrapping_mul(scale))))
    }
}

#[inline(always)]
pub fn power_of_ten(exponent: u32) -> u64 {
    let factors = [10, 100, 10_000, 100_000_000, 10_000_000_000_000_000];
    (0..).zip(factors).fold(
        1_u64,
        |power, (bit, factor)| {
            if exponent >> bit & 1 != 0 { power.wrapping_mul(factor) } else { power }
        },
    )
}

/// Reads a number with an optional `+` and visual separators, up to its parameters (RFC 3966).
#[inline(always)]
pub fn digits(text: impl Text, span: Span) -> Digits {
    let has_plus = word_of(text, span, 0) as u8 == b'+';
    let span = span.skip(has_plus.into());
    let (mut count, mut value, mut marks) = (0, 0_u64, u64::from(has_plus) * Digits::PLUS);
    // Nothing here branches on the count: the verifier would then follow every value of it.
    for offset in 0..=MAX_WRITTEN {
        let byte = if offset < span.len { text.word(span.at.wrapping_add(offset)) as u8 } else { b';' };
        match byte {
            b'0'..=b'9' => {
                value = value.wrapping_mul(10).wrapping_add(u64::from(byte - b'0'));
                count += 1;
            }
            b';' => return Digits(Digits::new(count, value).0 | marks),
            b'-' | b'.' | b'(' | b')' | b' ' => marks |= Digits::SEPARATED,
            _ => break,
        }
    }
    Digits::NONE
}

/// Reads an international number packed two digits a byte, low half first (TS 29.329 6.3.2).
#[inline(always)]
pub fn tbcd(text: impl Text, span: Span) -> Digits {
    if span.len == 0 || span.len > 8 {
        return Digits::NONE;
    }
    let word = text.word(span.at);
    let has_filler = word >> (span.len * 8 - 4) & 15 == 15;
    let count = span.len * 2 - u32::from(has_filler);
    let value = (0..16).take_while(|&index| index < count).try_fold(0_u64, |value, index| {
        let digit = word >> (index * 4) & 15;
        (digit < 10).then(|| value * 10 + digit)
    });
    value.map_or(Digits::NONE, |value| Digits(Digits::new(count, value).0 | Digits::PLUS))
}

/// How numbers without `+` become international. With no prefixes set, they are taken as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct NumberingPlan {
    pub country_code: Digits,
    pub national_prefix: Digits,
    pub international_prefix: Digits,
}

impl NumberingPlan {
    /// The E.164 number that `dialled` reaches.
    #[inline(always)]
    pub fn resolve(&self, dialled: Digits) -> Option<Number> {
        let (mut count, mut value) = (dialled.count(), dialled.value());
        if !dialled.has_plus() && count <= MAX_DIALLED {
            if let Some(rest) = dialled.after(self.international_prefix) {
                (count, value) = (rest.count(), rest.value());
            } else if let Some(rest) = dialled.after(self.national_prefix) {
                let country = self.country_code.value().wrapping_mul(power_of_ten(rest.count()));
                (count, value) =
                    (rest.count() + self.country_code.count(), country.wrapping_add(rest.value()));
            }
        }
        Number::new(Space::E164, count, value)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    E164 = 1,
    Imsi = 2,
}

/// A number with its space and its length, so that leading zeroes count. The numbers of one space and
/// length sort by value, next to each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Number(pub u64);

impl Number {
    #[inline(always)]
    pub fn new(space: Space, count: u32, value: u64) -> Option<Self> {
        (1..=MAX_DIGITS)
            .contains(&count)
            .then_some(Self((space as u64) << 60 | u64::from(count) << 52 | value))
    }

    #[inline(always)]
    pub fn imsi(digits: Digits) -> Option<Self> {
        if digits.is_bare() { Self::new(Space::Imsi, digits.count(), digits.value()) } else { None }
    }

    pub fn space(self) -> Space {
        if self.0 >> 60 == Space::Imsi as u64 { Space::Imsi } else { Space::E164 }
    }

    pub fn count(self) -> u32 {
        (self.0 >> 52) as u32 & 15
    }

    pub fn value(self) -> u64 {
        self.0 & ((1 << 52) - 1)
    }
}

impl core::fmt::Display for Number {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        let scheme = if self.space() == Space::Imsi { "imsi:" } else { "tel:+" };
        write!(f, "{scheme}{:0width$}", self.value(), width = self.count() as usize)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::whole;

    fn read(text: &str) -> Digits {
        let (bytes, span) = whole(text);
        digits(bytes, span)
    }

    #[test]
    fn a_numbering_plan_makes_numbers_international() {
        let plan = NumberingPlan {
            country_code: read("49"),
            national_prefix: read("0"),
            international_prefix: read("00"),
        };
        for (dialled, expected) in [
            ("+49 (30) 123-456;ext=1", Some("tel:+4930123456")),
            ("4930123456", Some("tel:+4930123456")),
            ("030123456", Some("tel:+4930123456")),
            ("004930123456", Some("tel:+4930123456")),
            ("00123456789012345", Some("tel:+123456789012345")),
            ("+030", Some("tel:+030")),
            ("0123456789012345", None),
            ("+1234567890123456", None),
            ("12a", None),
            ("1+2", None),
            ("+", None),
        ] {
            let number = plan.resolve(read(dialled)).map(|number| number.to_string());
            assert_eq!(number.as_deref(), expected, "{dialled}");
        }
    }

    #[test]
    fn tbcd_takes_a_filler_only_at_the_end() {
        let decode = |bytes: &[u8]| tbcd(bytes, Span { at: 0, len: bytes.len() as u32 });
        assert_eq!(decode(&[0x51, 0x55, 0x10, 0x00, 0x00, 0xf1]), read("+15550100001"));
        assert_eq!(decode(&[0x94, 0x03]), read("+4930"));
        assert_eq!(decode(&[0xf4, 0x03]), Digits::NONE);
        assert_eq!(decode(&[0x1a]), Digits::NONE);
        assert_eq!(decode(&[]), Digits::NONE);
    }
}
