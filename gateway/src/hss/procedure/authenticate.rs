//! MAR (6.3.1).

use std::net::IpAddr;

use data_encoding::HEXLOWER;
use zeroize::Zeroizing;

use super::{Context, Pair, Question, Verdict, unable};
use crate::cx::outcome;
use crate::hss::milenage::{Block, MAX_SQN, Milenage};
use crate::hss::state::Registration;
use crate::hss::subscription::{Private, Scheme};
use crate::hss::vault::Sealed;
use crate::hss::{Notice, Reason, Record, Shelf};
use crate::wire::{Avp, Builder, Fault, Outcome, id, result};

const MAX_VECTORS: usize = 16;
/// A sequence number ends in an index of five bits, by which a SIM takes batches out of order (TS 33.102 C.3).
const INDICES: u64 = 32;

pub fn authenticate(
    question: &Question,
    shelf: &mut Shelf,
    context: &Context,
    body: &mut Builder,
) -> Verdict {
    let Pair { id, private, set } = question.pair(shelf)?;
    let (mut asker, (record, notices)) = (question.server(0)?, shelf.edit(id));
    let (user, state) = (&record.subscription.privates[private], &record.state);
    // Step 3.
    let item = question
        .message
        .find(id::SIP_AUTH_DATA_ITEM)
        .ok_or_else(|| Fault::missing(id::SIP_AUTH_DATA_ITEM))?;
    let missing = || Fault::missing(id::SIP_AUTHENTICATION_SCHEME).within(&item);
    let scheme = choose(user, item.find(id::SIP_AUTHENTICATION_SCHEME).ok_or_else(missing)?.data)?;
    let is_new = state.server.as_ref().is_some_and(|server| !server.is(&asker));

    let mut sqn = state.privates[private].sqn;
    match scheme {
        Scheme::Aka => {
            let count = question.message.u32(id::SIP_NUMBER_AUTH_ITEMS).unwrap_or(1) as usize;
            // Step 4: only the S-CSCF that made the challenge can bring its failure.
            let failure = item
                .find(id::SIP_AUTHORIZATION)
                .filter(|token| !is_new && !token.data.is_empty())
                .map(|token| (token, item));
            sqn = write_vectors(user, sqn, count.clamp(1, MAX_VECTORS), failure, context, body)?;
        }
        Scheme::Digest => write_digest(user, context, body.u32(id::SIP_NUMBER_AUTH_ITEMS, 1))?,
        Scheme::Nass | Scheme::Giba => write_access(user, scheme, body.u32(id::SIP_NUMBER_AUTH_ITEMS, 1)),
    }

    // Step 5.
    if is_new {
        cancel_old_server(record, set, private, notices);
    } else {
        asker.features = record.state.server.as_ref().map_or(0, |server| server.features);
    }
    let (state, standing) = (&mut record.state.privates[private], &mut record.state.sets[set]);
    (state.sqn, state.uses_digest) = (sqn, scheme == Scheme::Digest);
    if (is_new || !standing.is_registered()) && !standing.pending.contains(&private) {
        standing.pending.push(private);
    }
    record.state.may_reassign &= !is_new;
    record.state.server = Some(asker);
    record.state.tidy();
    Ok(Outcome::SUCCESS)
}

fn choose(user: &Private, asked: &[u8]) -> Verdict<Scheme> {
    let is = |name: &str| asked.eq_ignore_ascii_case(name.as_bytes());
    let mut usable = user.scheme.into_iter().chain(Scheme::ALL).filter(|&scheme| user.can_use(scheme));
    Ok(usable.find(|scheme| is("Unknown") || is(scheme.name())).ok_or(outcome::AUTH_SCHEME_NOT_SUPPORTED)?)
}

/// 8.1.1. Only `user` is moving with `moving`. All others must register again, unless the new S-CSCF can
/// restore them.
fn cancel_old_server(record: &mut Record, moving: usize, user: usize, notices: &mut Vec<Notice>) {
    let restores = record.state.may_reassign;
    notices.extend(record.terminations(moving, Some(user), Reason::NewServerAssigned, None));
    for set in 0..record.state.sets.len() {
        for Registration { private, restoration } in record.state.sets[set].registrations.clone() {
            if (set, private) != (moving, user) && (!restores || restoration.bytes().is_empty()) {
                notices.extend(record.terminations(set, Some(private), Reason::ServerChange, None));
                record.state.sets[set].deregister(Some(private));
            }
        }
        if set != moving && !restores {
            notices.extend(record.terminations(set, None, Reason::ServerChange, None));
            record.state.sets[set].deregister(None);
        }
    }
}

fn unseal(user: &Private, sealed: &Sealed, context: &Context) -> Result<Zeroizing<[Block; 2]>, Fault> {
    let secrets = context.vault.and_then(|vault| vault.open(&user.impi, sealed));
    secrets.ok_or_else(|| unable("the subscriber's keys cannot be decrypted"))
}

/// Returns the last sequence number. `failure` is the SIP-Authorization of a synchronisation failure, and its group.
fn write_vectors(
    user: &Private,
    mut sqn: u64,
    count: usize,
    failure: Option<(Avp, Avp)>,
    context: &Context,
    body: &mut Builder,
) -> Verdict<u64> {
    let aka = user.aka.as_ref().ok_or(outcome::AUTH_SCHEME_NOT_SUPPORTED)?;
    let keys = unseal(user, &aka.keys, context)?;
    let milenage = Milenage::new(&keys[0], &keys[1]);
    if let Some((token, item)) = failure {
        // RAND or the whole nonce, and then AUTS.
        let parts = token.data.split_first_chunk().and_then(|(rand, rest)| Some((rand, rest.last_chunk()?)));
        let short =
            || Fault::about(&token, result::INVALID_AVP_VALUE, "this is not RAND and AUTS").within(&item);
        let (rand, auts) = parts.ok_or_else(short)?;
        // Going back to a lower number would use one twice.
        sqn = sqn.max(milenage.sqn_of_auts(rand, auts).ok_or_else(|| unable("the MAC-S in AUTS is wrong"))?);
    }
    let (first, index) = (sqn / INDICES + 1, (sqn + 1) % INDICES);
    if (first + count as u64) * INDICES > MAX_SQN {
        return Err(unable("the subscriber's sequence numbers are used up").into());
    }
    let rands = &mut [Block::default(); MAX_VECTORS][..count];
    if !(context.random)(rands.as_flattened_mut()) {
        return Err(unable("there are no random numbers").into());
    }
    body.u32(id::SIP_NUMBER_AUTH_ITEMS, count as u32);
    for (number, rand) in (0..).zip(&*rands) {
        sqn = (first + u64::from(number)) * INDICES + index;
        let vector = milenage.vector(rand, sqn, aka.amf);
        body.group(id::SIP_AUTH_DATA_ITEM, |item| {
            item.u32(id::SIP_ITEM_NUMBER, number + 1).put(id::SIP_AUTHENTICATION_SCHEME, Scheme::Aka.name());
            item.put(id::SIP_AUTHENTICATE, [*rand, vector.autn].as_flattened())
                .put(id::SIP_AUTHORIZATION, vector.res);
            item.put(id::CONFIDENTIALITY_KEY, vector.ck).put(id::INTEGRITY_KEY, vector.ik);
        });
    }
    Ok(sqn)
}

/// Appends the SIP-Auth-Data-Item of SIP Digest.
pub fn write_digest(user: &Private, context: &Context, message: &mut Builder) -> Result<(), Fault> {
    let digest = user.digest.as_ref().ok_or_else(|| unable("the subscriber has no password"))?;
    let hashes = unseal(user, &digest.hashes, context)?;
    message.group(id::SIP_AUTH_DATA_ITEM, |item| {
        item.put(id::SIP_AUTHENTICATION_SCHEME, Scheme::Digest.name()).group(
            id::SIP_DIGEST_AUTHENTICATE,
            |group| {
                group.put(id::DIGEST_REALM, &digest.realm).put(id::DIGEST_ALGORITHM, "MD5");
                group.put(id::DIGEST_QOP, "auth").put(id::DIGEST_HA1, HEXLOWER.encode(&hashes[0]));
                if hashes[1] != Block::default() {
                    group.put(id::SECONDARY_DIGEST_HA1, HEXLOWER.encode(&hashes[1]));
                }
            },
        );
    });
    Ok(())
}

/// The two schemes that trust the access network: by the user's line, or by its address.
fn write_access(user: &Private, scheme: Scheme, body: &mut Builder) {
    body.group(id::SIP_AUTH_DATA_ITEM, |item| {
        item.put(id::SIP_AUTHENTICATION_SCHEME, scheme.name());
        match user.address.filter(|_| scheme == Scheme::Giba) {
            Some(IpAddr::V4(address)) => _ = item.put(id::FRAMED_IP_ADDRESS, address.octets()),
            Some(IpAddr::V6(address)) => {
                _ = item.put(id::FRAMED_IPV6_PREFIX, [&[0, 64], &address.octets()[..8]].concat())
            }
            None => user.lines.iter().for_each(|line| _ = item.put(id::LINE_IDENTIFIER, line)),
        }
    });
}
