//! From a subscriber's identity, however it is spelled, to what is looked up.

use crate::hash::{Key, Seed};
use crate::number::{Number, NumberingPlan};
use crate::text::{Span, Text, literal, lower, word_of};

/// The AVP that an identity came from. It decides only what bare digits mean.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Public,
    Private,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    None,
    Sip,
    Sips,
    Tel,
}

impl From<u32> for Scheme {
    #[inline(always)]
    fn from(discriminant: u32) -> Self {
        match discriminant {
            1 => Self::Sip,
            2 => Self::Sips,
            3 => Self::Tel,
            _ => Self::None,
        }
    }
}

/// An identity taken apart. Escapes are not decoded here: see `text::is_plain`.
#[derive(Clone, Copy, Debug)]
pub struct Parts {
    pub scheme: Scheme,
    pub user: Span,
    pub host: Span,
    pub parameters: Span,
}

impl Parts {
    #[inline(always)]
    pub fn split(text: impl Text, identity: Span) -> Self {
        let head = lower(word_of(text, identity, 0));
        let (scheme, rest) = if head & 0xffff_ffff == const { literal(b"sip:") } {
            (Scheme::Sip, identity.skip(4))
        } else if head & 0xffff_ffff == const { literal(b"tel:") } {
            (Scheme::Tel, identity.skip(4))
        } else if head & 0xff_ffff_ffff == const { literal(b"sips:") } {
            (Scheme::Sips, identity.skip(5))
        } else {
            (Scheme::None, identity)
        };
        let at_sign = text.find(rest, b'@', b'@');
        let (user, tail) = match scheme {
            Scheme::None => (rest.take(at_sign), rest.skip(at_sign.wrapping_add(1))),
            Scheme::Sip | Scheme::Sips if at_sign < rest.len => (rest.take(at_sign), rest.skip(at_sign + 1)),
            _ => (rest.take(0), rest),
        };
        let host_len = if scheme == Scheme::None { tail.len } else { text.find(tail, b';', b'?') };
        Self { scheme, user, host: tail.take(host_len), parameters: tail.skip(host_len) }
    }

    /// The user, or all that there is where the identity has no `@`.
    #[inline(always)]
    pub fn subject(&self) -> Span {
        if self.user.len == 0 { self.host } else { self.user }
    }

    /// Whether there is a user and a host. Without both, a number is only a number and has no name.
    #[inline(always)]
    pub fn is_address(&self) -> bool {
        self.user.len != 0 && self.host.len != 0
    }

    #[inline(always)]
    pub fn key(&self, text: impl Text, seed: &Seed) -> Key {
        text.key(seed, self.scheme as u32, self.user, self.host)
    }

    /// The telephone number or IMSI that the identity also stands for.
    #[inline(always)]
    pub fn number(&self, text: impl Text, role: Role, plan: &NumberingPlan) -> Option<Number> {
        let digits = text.digits(self.subject());
        if digits.count() == 0 {
            return None;
        }
        let is_uri = self.scheme != Scheme::None;
        let is_telephone = if self.is_address() {
            is_uri && (digits.has_plus() || text.says_phone(self.parameters))
        } else {
            is_uri || role == Role::Public || digits.has_plus()
        };
        if is_telephone {
            plan.resolve(digits)
        } else if !self.is_address() || is_imsi_domain(text, self.host) {
            Number::imsi(digits)
        } else {
            None
        }
    }
}

/// Whether `host` is `ims.mncNNN.mccNNN.3gppnetwork.org` (TS 23.003 13.2).
#[inline(always)]
fn is_imsi_domain(text: impl Text, host: Span) -> bool {
    let part = |offset, len| lower(word_of(text, host.skip(offset).take(len), 0));
    host.len == 33
        && part(0, 7) == const { literal(b"ims.mnc") }
        && part(10, 4) == const { literal(b".mcc") }
        && part(17, 8) == const { literal(b".3gppnet") }
        && part(25, 8) == const { literal(b"work.org") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::whole;

    fn key(identity: &str) -> Key {
        let (text, span) = whole(identity);
        Parts::split(text, span).key(text, &[1, 2])
    }

    #[test]
    fn only_the_user_keeps_its_case_and_parameters_are_dropped() {
        for (a, b, same) in [
            ("sip:alice@example.org", "SIP:alice@Example.ORG;transport=tcp", true),
            ("sip:alice@example.org", "sip:alice@example.org?subject=x", true),
            ("sip:conference.example.org", "sip:Conference.example.org;lr", true),
            ("alice@example.org", "alice@EXAMPLE.org", true),
            ("sip:alice@example.org", "sip:Alice@example.org", false),
            ("sip:alice@example.org", "sips:alice@example.org", false),
            ("sip:alice@example.org", "alice@example.org", false),
            ("alice@example.org", "Alice@example.org", false),
            ("sip:ab@c", "sip:a@bc", false),
        ] {
            assert_eq!(key(a).digest == key(b).digest, same, "{a} and {b}");
        }
    }

    #[test]
    fn a_users_public_and_private_names_have_one_affinity() {
        assert_eq!(key("sip:alice@example.org").affinity, key("alice@example.org").affinity);
    }

    #[test]
    fn identities_stand_for_numbers() {
        use Role::{Private, Public};
        for (identity, role, expected) in [
            ("tel:+1-555-010.0001;phone-context=x", Public, Some("tel:+15550100001")),
            ("TEL:15550100001", Public, Some("tel:+15550100001")),
            ("sip:15550100001", Public, Some("tel:+15550100001")),
            ("sip:+15550100001@example.org", Public, Some("tel:+15550100001")),
            ("sip:+15550100001;npdi@example.org;user=phone", Public, Some("tel:+15550100001")),
            ("sip:15550100001@example.org;lr;User=Phone", Public, Some("tel:+15550100001")),
            ("sip:15550100001@example.org", Public, None),
            ("sip:001010000000001@IMS.mnc001.mcc001.3gppnetwork.org", Public, Some("imsi:001010000000001")),
            ("001010000000001@ims.mnc001.mcc001.3gppnetwork.org", Private, Some("imsi:001010000000001")),
            ("001010000000001@ims.mnc001.mcc001.3gppnetwork.com", Private, None),
            ("001010000000001", Private, Some("imsi:001010000000001")),
            ("15550100001", Public, Some("tel:+15550100001")),
            ("sip:alice@example.org", Public, None),
        ] {
            let (text, span) = whole(identity);
            let number = Parts::split(text, span).number(text, role, &NumberingPlan::default());
            assert_eq!(number.map(|number| number.to_string()).as_deref(), expected, "{identity}");
        }
    }
}
