//! An identity as a request has it, and as a row has it.

use dgw::hss::{Identifier, Sought};
use dgw::locate::{Identity, Row, Spelling, spellings_of};

use super::{SHAPE, owned};

pub fn run(bytes: &[u8]) {
    for spelling in
        [Spelling::Public, Spelling::Wildcarded, Spelling::Private, Spelling::Tbcd, Spelling::E164]
    {
        if let Some(identity) = Identity::new(spelling(bytes), &SHAPE) {
            assert!(identity.canonical().len() <= identity.spelling().len());
        }
    }
    let Ok(text) = str::from_utf8(bytes) else { return };
    spellings_of(text, &SHAPE);

    // What the store keeps of a row must mean the same when it is read again.
    if let Ok((row, stored)) = Row::canonical(text, &SHAPE) {
        let (again, respelt) = Row::canonical(&stored, &SHAPE)
            .unwrap_or_else(|cause| panic!("{text:?} is stored as {stored:?}: {cause}"));
        assert_eq!(stored, respelt, "{text:?}");
        match (row, again) {
            (Row::Exact(a), Row::Exact(b)) => assert_eq!(a, b, "{text:?} is stored as {stored:?}"),
            (Row::Ranges(a), Row::Ranges(b)) => assert_eq!(a, b, "{text:?} is stored as {stored:?}"),
            (Row::Wildcard(a), Row::Wildcard(b)) => assert_eq!(a.matches(bytes), b.matches(bytes)),
            _ => panic!("{text:?} is stored as {stored:?}, which is another kind of row"),
        }
    }

    // A subscriber must be found under the identity that the S-CSCF is given, and be located.
    for (made, is_public) in
        [(Identifier::private(text, &SHAPE), false), (Identifier::public(text, &SHAPE), true)]
    {
        let Ok(identifier) = made else { continue };
        let sought = if is_public { Sought::public } else { Sought::private }(identifier.text(), &SHAPE);
        assert!(sought.keys().any(|key| key == identifier.key()), "{identifier:?} is not found");
        assert!(Row::parse(identifier.key(), &SHAPE).is_ok(), "{identifier:?} cannot be located");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    owned(&[
        "SIP:Al%69ce@IMS.example.org:5060;transport=tcp?x=y",
        "sips:+1-555-0100@example.org;user=phone",
        "alice@IMS.example.org",
        "tel:+1 (555) 010.0001;ext=1",
        "tel:020 7946*",
        "tel:+15550100-+15550199",
        "imsi:001030000000000-001030000499999",
        "001010000000001@ims.mnc001.mcc001.3gppnetwork.org",
        "sip:conf-![a-z]{2}(x|y)+!@ims.example.org",
        "tel:+1555!.*!",
        "1.555E+10",
    ])
}
