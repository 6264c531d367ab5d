//! Topology hiding. An inner host's name is encrypted into a name in the gateway's realm, so restoring it
//! needs no state, and gateways that share the secret understand each other's masks.

use std::ops::Range;

use aes_siv::KeyInit;
use aes_siv::siv::Aes128Siv;
use data_encoding::BASE32_DNSSEC;
use ring::digest::{SHA256, digest};

use crate::config::{Name, Node, Pattern};
use crate::wire::{Avp, Avps, Builder, Message, VENDOR_3GPP, id};

/// What a mask starts with.
const MARK: &[u8] = b"h-";
/// A DNS label has room for 63 characters.
const LABEL_LEN: usize = 60;
/// Names are padded to a multiple of this, so that a mask's length tells little.
const BLOCK: usize = 16;
const NO_HEADERS: [&[u8]; 0] = [];

const SOURCE_ID: id::Id = 649;
const AAA_SERVER_NAME: id::Id = id::id(VENDOR_3GPP, 318);
const FIRST_CHARGING_FUNCTION: id::Id = id::id(VENDOR_3GPP, 619);
const LAST_CHARGING_FUNCTION: id::Id = id::id(VENDOR_3GPP, 622);

pub struct Masks {
    key: [u8; 32],
}

impl Masks {
    /// `fallback` is the secret if the configuration has none.
    pub fn new(node: &Node, fallback: &[u8]) -> Self {
        let secret = node.hiding_secret.as_ref().map_or(fallback, |secret| secret.reveal().as_bytes());
        let mut key = [0; 32];
        key.copy_from_slice(digest(&SHA256, &[b"dgw topology hiding ", secret].concat()).as_ref());
        Self { key }
    }

    fn mask(&self, name: &[u8], node: &Node) -> Option<Vec<u8>> {
        let mut padded = name.to_vec();
        padded.resize(name.len().next_multiple_of(BLOCK), 0);
        let sealed =
            BASE32_DNSSEC.encode(&Aes128Siv::new(&self.key.into()).encrypt(NO_HEADERS, &padded).ok()?);
        let labels = sealed.as_bytes().chunks(LABEL_LEN).collect::<Vec<_>>().join(&b'.');
        Some([MARK, &labels, b".", node.realm.as_bytes()].concat())
    }

    fn unmask(&self, mask: &[u8], node: &Node) -> Option<Vec<u8>> {
        let (labels, realm) = mask.split_at_checked(mask.len().checked_sub(node.realm.as_bytes().len())?)?;
        let mut sealed =
            labels.to_ascii_lowercase().strip_prefix(MARK).filter(|_| node.realm.is(realm))?.to_vec();
        sealed.retain(|&byte| byte != b'.');
        let mut name = Aes128Siv::new(&self.key.into())
            .decrypt(NO_HEADERS, &BASE32_DNSSEC.decode(&sealed).ok()?)
            .ok()?;
        name.retain(|&byte| byte != 0);
        Some(name)
    }

    /// `message` for `peer`, which must not see the `inner` names. What an answer merely echoes from that
    /// peer's own `request` stays as it is.
    pub fn hide(
        &self,
        message: &Message,
        inner: &[Pattern],
        peer: &Name,
        node: &Node,
        request: Option<&Message>,
    ) -> Vec<u8> {
        let is_inner = |name: &[u8]| {
            name.len() <= 255
                && !node.host.is(name)
                && !peer.is(name)
                && inner.iter().any(|pattern| pattern.matches(name))
        };
        let echoes: Vec<_> = (request.iter().flat_map(|request| request.avps().flatten()))
            .filter(|avp| matches!(avp.id, id::SESSION_ID | id::PROXY_INFO))
            .map(|avp| (avp.id, avp.data))
            .take(16)
            .collect();
        let rename = |name: &[u8]| is_inner(name).then(|| self.mask(name, node))?;
        rebuild(message, &Renaming { rename: &rename, kept: &echoes, drops_free_text: true })
    }

    /// `message` from such a peer.
    pub fn restore(&self, message: &Message, node: &Node) -> Vec<u8> {
        rebuild(
            message,
            &Renaming { rename: &|name| self.unmask(name, node), kept: &[], drops_free_text: false },
        )
    }
}

struct Renaming<'a> {
    rename: &'a dyn Fn(&[u8]) -> Option<Vec<u8>>,
    /// AVPs that stay as they are.
    kept: &'a [(id::Id, &'a [u8])],
    /// Whether Error-Message goes, since free text may name anything.
    drops_free_text: bool,
}

/// A mask can be ten times as long as its name. Past this many in a message, AVPs with names are dropped.
const MAX_RENAMED: usize = 256;

fn rebuild(message: &Message, renaming: &Renaming) -> Vec<u8> {
    let mut budget = MAX_RENAMED;
    Builder::message(message.header, |out| rename_all(out, message.avps(), renaming, &mut budget, true))
}

fn rename_all(out: &mut Builder, avps: Avps, renaming: &Renaming, budget: &mut usize, is_top: bool) {
    for avp in avps.flatten() {
        if renaming.drops_free_text && avp.id == id::ERROR_MESSAGE {
            continue;
        }
        let is_kept = renaming.kept.contains(&(avp.id, avp.data));
        if is_top
            && !is_kept
            && matches!(
                avp.id,
                id::PROXY_INFO
                    | id::FAILED_AVP
                    | id::CHARGING_INFORMATION
                    | id::OC_SUPPORTED_FEATURES
                    | id::OC_OLR
            )
            && avp.avps().check().is_ok()
        {
            out.flagged_group(avp.id, avp.flags(), |group| {
                rename_all(group, avp.avps(), renaming, budget, false)
            });
            continue;
        }
        let Some(at) = name_in(&avp).filter(|_| !is_kept) else {
            out.raw(avp.raw);
            continue;
        };
        let Some(left) = budget.checked_sub(1) else { continue };
        *budget = left;
        match (renaming.rename)(&avp.data[at.clone()]) {
            Some(name) => out.flagged(
                avp.id,
                avp.flags(),
                &[&avp.data[..at.start], &name, &avp.data[at.end..]].concat(),
            ),
            None => out.raw(avp.raw),
        };
    }
}

/// Where in its data the AVP has a Diameter host's name.
fn name_in(avp: &Avp) -> Option<Range<usize>> {
    let until = |start: usize, ends: &[u8]| {
        start..start + avp.data[start..].iter().take_while(|byte| !ends.contains(byte)).count()
    };
    match avp.id {
        id::ORIGIN_HOST
        | id::DESTINATION_HOST
        | id::ROUTE_RECORD
        | id::PROXY_HOST
        | SOURCE_ID
        | AAA_SERVER_NAME
        | id::ERROR_REPORTING_HOST => Some(0..avp.data.len()),
        id::SESSION_ID => Some(until(0, b";")),
        id::REDIRECT_HOST | FIRST_CHARGING_FUNCTION..=LAST_CHARGING_FUNCTION => {
            Some(until(avp.data.windows(3).position(|window| window == b"://").map_or(0, |at| at + 3), b":;"))
        }
        _ => None,
    }
}
