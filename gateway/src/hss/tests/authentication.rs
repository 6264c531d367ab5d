//! What an MAA holds.

use data_encoding::HEXLOWER;

use super::{Hss, K, OPC, summary};
use crate::hss::milenage::{Block, MAX_SQN, Milenage};
use crate::hss::{Identifier, Vault};
use crate::locate::shape_for;
use crate::wire::{Message, id};

fn sim() -> Milenage {
    let [k, opc] = [K, OPC].map(|hex| u128::from_str_radix(hex, 16).unwrap().to_be_bytes());
    Milenage::new(&k, &opc)
}

/// The RAND and the sequence number of each vector, all of which the SIM accepts.
fn challenges(hss: &mut Hss, words: &str) -> Vec<(Block, u64)> {
    let answer = hss.exchange(&format!("MAR a@x sip:a@x {words}"), |_| ());
    let answer = Message::known(&answer);
    let items = (1..).zip(answer.avps().with(id::SIP_AUTH_DATA_ITEM)).map(|(number, item)| {
        let data = |id| item.find(id).unwrap().data;
        let [rand, autn] = data(id::SIP_AUTHENTICATE).as_chunks().0 else { panic!("not RAND and AUTN") };
        let sqn = sim().sqn_of_autn(rand, autn).unwrap();
        let vector = sim().vector(rand, sqn, 0x8000);
        let secrets = [id::SIP_AUTHORIZATION, id::CONFIDENTIALITY_KEY, id::INTEGRITY_KEY].map(data);
        assert_eq!((secrets, *autn), ([&vector.res[..], &vector.ck, &vector.ik], vector.autn));
        assert_eq!(item.find(id::SIP_ITEM_NUMBER).unwrap().u32(), Some(number));
        (*rand, sqn)
    });
    let items: Vec<_> = items.collect();
    assert_eq!(
        answer.u32(id::SIP_NUMBER_AUTH_ITEMS),
        Some(items.len() as u32),
        "{}",
        summary(answer.bytes())
    );
    items
}

fn failure(rand: &Block, sqn: u64) -> String {
    format!("auts={}{}", HEXLOWER.encode(rand), HEXLOWER.encode(&sim().auts(rand, sqn)))
}

#[test]
fn vectors_are_fresh_and_at_most_sixteen() {
    let mut hss = Hss::after(&[]);
    let all = ["count=3", "count=1", "count=4000000000"].map(|count| challenges(&mut hss, count));
    assert_eq!(all.each_ref().map(Vec::len), [3, 1, 16]);
    let all = all.concat();
    // Each has a higher SEQ, and each batch an IND of its own.
    assert_eq!(
        all[..5].iter().map(|(_, sqn)| (sqn >> 5, sqn & 31)).collect::<Vec<_>>(),
        [(2, 1), (3, 1), (4, 1), (5, 2), (6, 3)]
    );
    assert!(all.windows(2).all(|pair| pair[0].0 != pair[1].0 && pair[0].1 < pair[1].1));
    assert_eq!(hss.record("a@x").state.privates[0].sqn, all[19].1);
}

#[test]
fn resynchronisation_needs_the_right_mac_and_server_and_never_goes_back() {
    let mut hss = Hss::after(&[]);
    let (rand, _) = challenges(&mut hss, "count=1")[0];
    let forged = failure(&rand, 1 << 30).replace(&HEXLOWER.encode(&rand), &"0".repeat(32));
    assert_eq!(hss.ask(&format!("MAR a@x sip:a@x {forged}")), "5012");
    assert_eq!(challenges(&mut hss, &failure(&rand, 32_000))[0].1 >> 5, 1001);
    assert_eq!(challenges(&mut hss, &failure(&rand, 64))[0].1 >> 5, 1002);
    let with_whole_nonce =
        failure(&rand, 64_000).replace(&HEXLOWER.encode(&rand), &HEXLOWER.encode([rand; 2].as_flattened()));
    assert_eq!(challenges(&mut hss, &with_whole_nonce)[0].1 >> 5, 2001);
    assert_eq!(challenges(&mut hss, &(failure(&rand, 1 << 30) + " at=two"))[0].1 >> 5, 2002);
    assert_eq!(hss.ask(&format!("MAR a@x sip:a@x at=two {}", failure(&rand, MAX_SQN))), "5012");
}

#[test]
fn the_other_schemes_bring_their_data() {
    let mut hss = Hss::after(&[]);
    let mut item = |user: &str| {
        let answer = hss.exchange(&format!("MAR {user}@x sip:home@x"), |_| ());
        let item = Message::known(&answer).find(id::SIP_AUTH_DATA_ITEM).unwrap();
        let members = item.find(id::SIP_DIGEST_AUTHENTICATE).unwrap_or(item).avps().flatten();
        members
            .filter(|avp| avp.id != id::SIP_AUTHENTICATION_SCHEME)
            .map(|avp| avp.data.escape_ascii().to_string())
            .collect::<Vec<_>>()
    };
    // From `md5sum`, of b@x:x:secret and b:x:secret.
    assert_eq!(
        item("b"),
        ["x", "MD5", "auth", "6596f066a9abd2b7c5fb45b63d5b5793", "328b952057b6ea18273ed3cbad03243d"]
    );
    assert_eq!(item("n"), ["line-1", "line-2"]);
    assert_eq!(item("g"), [[192, 0, 2, 7].escape_ascii().to_string()]);
}

#[test]
fn keys_open_only_for_their_owner_and_under_their_key() {
    let mut hss = Hss::after(&[]);
    let [a, b] = ["a@x", "b@x"].map(|impi| Identifier::private(impi, &shape_for(&hss.config)).unwrap());
    let sealed = hss.vault.seal(&a, &[[1; 16], [2; 16]]);
    assert_eq!(hss.vault.open(&a, &sealed).as_deref(), Some(&[[1; 16], [2; 16]]));
    assert!(hss.vault.open(&b, &sealed).is_none());
    hss.vault = Vault::new("another");
    assert_eq!((hss.ask("MAR a@x sip:a@x"), hss.state()), ("5012".into(), String::new()));
}
