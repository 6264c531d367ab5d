//! The other end of AKA, and subscribers for the built-in HSS.

use dgw::hss::milenage::Milenage;
pub use dgw::lab::KEYS;
use dgw::lab::REALM;
use dgw::wire::{Message, id};

pub fn milenage() -> Milenage {
    let key = |hex| u128::from_str_radix(hex, 16).unwrap().to_be_bytes();
    Milenage::new(&key(&KEYS[..32]), &key(&KEYS[33..]))
}

/// The sequence numbers of an MAA's challenges, each of which must be genuine.
pub fn sqns(answer: &Message) -> Vec<u64> {
    let nonces =
        answer.avps().with(id::SIP_AUTH_DATA_ITEM).map(|item| item.find(id::SIP_AUTHENTICATE).unwrap().data);
    nonces
        .map(|nonce| nonce.as_chunks().0)
        .map(|nonce| milenage().sqn_of_autn(&nonce[0], &nonce[1]).unwrap())
        .collect()
}

/// A row of the simple form for `sip:NAME@` the lab's realm.
pub fn row(name: &str) -> String {
    format!("{name}@{REALM},sip:{name}@{REALM},{KEYS}\n")
}

/// Rows for the load generator's users.
pub fn rows(users: u64) -> String {
    (0..users).map(|user| row(&format!("user{user}"))).collect()
}
