//! Subscribers' keys as the database holds them: encrypted with AES-SIV, and bound to their owner.

use aes_siv::KeyInit;
use aes_siv::siv::Aes128Siv;
use data_encoding::BASE64;
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Identifier;
use super::milenage::Block;

/// Two secrets, encrypted. The same ones always give the same text, so a change shows without the key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sealed(String);

pub struct Vault(Zeroizing<[u8; 32]>);

impl Vault {
    /// `secret` is the content of the key file.
    pub fn new(secret: &str) -> Self {
        let mut key = Zeroizing::new([0; 32]);
        key.copy_from_slice(digest(&SHA256, secret.as_bytes()).as_ref());
        Self(key)
    }

    fn cipher(&self) -> Aes128Siv {
        Aes128Siv::new((&*self.0).into())
    }

    fn encrypt(&self, owner: &str, plain: &[u8]) -> String {
        BASE64.encode(&self.cipher().encrypt([owner], plain).expect("there is only one header"))
    }

    /// Tells one key from another, and nothing of either.
    pub fn fingerprint(&self) -> String {
        self.encrypt("", &[])
    }

    pub fn seal(&self, owner: &Identifier, secrets: &[Block; 2]) -> Sealed {
        Sealed(self.encrypt(owner.key(), secrets.as_flattened()))
    }

    /// `None` if they were sealed for another owner or under another key, or have been altered.
    pub fn open(&self, owner: &Identifier, sealed: &Sealed) -> Option<Zeroizing<[Block; 2]>> {
        let plain = self.cipher().decrypt([owner.key()], &BASE64.decode(sealed.0.as_bytes()).ok()?).ok()?;
        let plain = Zeroizing::new(plain);
        plain.as_chunks().0.try_into().ok().map(Zeroizing::new)
    }
}
