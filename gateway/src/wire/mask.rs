//! Hiding keys from whoever reads a trace.

use super::dictionary::{self, Kind};
use super::{Avps, HEADER_LEN, MAX_DEPTH, Message, VENDOR_3GPP, id};

pub const FILLER: u8 = b'*';

/// Whether the AVP holds a key, or what would let its reader pass for a subscriber.
pub fn is_secret(avp: id::Id) -> bool {
    /// CHAP's, a tunnel's and ARAP's passwords; the session keys of Mobile IP, EAP and RFC 6734.
    const OF_IETF: [u32; 6] = [3, 69, 70, 343, 464, 583];
    /// CK and IK as they were before Release 6; GBA's keys; WLCP-Key.
    const OF_3GPP: [u32; 5] = [27, 28, 405, 406, 1535];
    const ETSI_DIGEST_HA1: id::Id = id::id(id::VENDOR_ETSI, 511);
    matches!(
        avp,
        ETSI_DIGEST_HA1
            | id::USER_PASSWORD
            | id::DIGEST_HA1
            | id::SECONDARY_DIGEST_HA1
            | id::SIP_AUTHORIZATION
            | id::CONFIDENTIALITY_KEY
            | id::INTEGRITY_KEY
            | id::XRES
            | id::KASME
            | id::KC
            | id::SRES
    ) || OF_IETF.map(id::Id::from).contains(&avp)
        || OF_3GPP.map(|code| id::id(VENDOR_3GPP, code)).contains(&avp)
}

/// A copy of the same length, with [`FILLER`] for each secret and for whatever cannot be told from one.
pub fn masked(message: &Message) -> Vec<u8> {
    let mut copy = message.bytes().to_vec();
    mask(&message.bytes()[HEADER_LEN..], &mut copy[HEADER_LEN..], MAX_DEPTH, false);
    copy
}

/// Among credentials, whatever we do not know may be a vendor's key.
fn mask(avps: &[u8], copy: &mut [u8], depth: usize, are_credentials: bool) {
    let mut end = 0;
    for avp in Avps::new(avps, 0).flatten() {
        let start = avp.offset + avp.header_len();
        let data = &mut copy[start..start + avp.data.len()];
        // An AVP that we do not know may be a group of some that we do.
        let is_group = dictionary::by_id(avp.id).map_or_else(
            || avp.avps().next().is_some_and(|first| first.is_ok()),
            |known| known.kind == Kind::Grouped,
        );
        if is_secret(avp.id)
            || are_credentials && dictionary::by_id(avp.id).is_none()
            || is_group && depth == 0
        {
            data.fill(FILLER);
        } else if is_group {
            mask(avp.data, data, depth - 1, are_credentials || avp.id == id::SIP_AUTH_DATA_ITEM);
        }
        end = avp.range().end;
    }
    // The header of the AVP with the wrong length stays, to show what is wrong.
    copy.get_mut(end + 8..).unwrap_or_default().fill(FILLER);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Builder, Header};

    const KEY: &[u8] = b"0123456789abcdef";

    #[test]
    fn a_key_is_masked_wherever_it_lies() {
        let nested = |groups: &[id::Id]| {
            let mut avps = Vec::new();
            Builder::avps(&mut avps).put(id::CONFIDENTIALITY_KEY, KEY);
            groups.iter().fold(avps, |inner, &group| {
                let mut outer = Vec::new();
                Builder::avps(&mut outer).put(group, inner);
                outer
            })
        };
        let after_a_fault = [&[0, 0, 0, 1, 0, 0, 0, 3][..], &nested(&[])].concat();
        let mut of_a_vendor = Vec::new();
        Builder::avps(&mut of_a_vendor)
            .group(id::SIP_AUTH_DATA_ITEM, |item| _ = item.put(id::id(99, 1), KEY));
        for avps in [
            nested(&[]),
            nested(&[id::SIP_AUTH_DATA_ITEM, id::FAILED_AVP]),
            nested(&[id::id(VENDOR_3GPP, 1415), id::id(99, 1)]),
            nested(&[id::FAILED_AVP; 40]),
            after_a_fault,
            of_a_vendor,
        ] {
            let bytes =
                Builder::message(Header::default(), |message| _ = message.put(id::USER_NAME, "a").raw(&avps));
            let copy = masked(&Message::known(&bytes));
            assert!(!copy.windows(4).any(|part| KEY.windows(4).any(|key| key == part)), "{copy:x?}");
            assert_eq!(Message::known(&copy).text(id::USER_NAME), Some("a"));
        }
    }
}
