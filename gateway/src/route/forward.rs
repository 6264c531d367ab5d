//! A message as it goes on. XDP's `relay` and `answer` modules build the same bytes.

use gateway_ebpf::diameter::OFFER_OF_OVERLOAD_CONTROL;

use super::Request;
use crate::config::Name;
use crate::peer::Identity;
use crate::wire::{Builder, HEADER_LEN, Header, Message, flag, id};

pub struct Hop<'a> {
    pub hop_by_hop: u32,
    /// Whether a server may have seen the request already.
    pub is_retry: bool,
    /// `None` for a request that starts here.
    pub from: Option<&'a Name>,
    /// Who the request is now addressed to. `None` leaves that to the next agent.
    pub to: Option<&'a Identity>,
    pub offers_overload_control: bool,
}

/// Appends `request` with its destination set in place, and all else that is new at its end.
#[inline]
pub fn request(out: &mut Vec<u8>, request: &Request, hop: &Hop) {
    let (header, bytes) = (request.message.header, request.message.bytes());
    let flags = if hop.is_retry { header.flags | flag::RETRANSMITTED } else { header.flags };
    Builder::append(out, Header { flags, hop_by_hop: hop.hop_by_hop, ..header }, |out| {
        let mut copied = HEADER_LEN;
        if let Some(to) = hop.to {
            let mut names = [
                (request.host, id::DESTINATION_HOST, &to.host),
                (request.realm, id::DESTINATION_REALM, &to.realm),
            ];
            names.sort_by_key(|(old, ..)| old.map(|avp| avp.offset));
            for (old, id, name) in names {
                if let Some(old) = old.filter(|old| !name.is(old.data)) {
                    out.raw(&bytes[copied..old.offset]).put(id, name);
                    copied = old.range().end;
                }
            }
        }
        if let Some(own) = request.host.filter(|_| hop.to.is_none() && request.named_host().is_none()) {
            out.raw(&bytes[copied..own.offset]);
            copied = own.range().end;
        }
        out.raw(&bytes[copied..]);
        if let Some(to) = hop.to {
            if request.realm.is_none() {
                out.put(id::DESTINATION_REALM, &to.realm);
            }
            if request.host.is_none() {
                out.put(id::DESTINATION_HOST, &to.host);
            }
        }
        if hop.offers_overload_control {
            out.raw(OFFER_OF_OVERLOAD_CONTROL.map(u32::to_be_bytes).as_flattened());
        }
        hop.from.map(|from| out.put(id::ROUTE_RECORD, from));
    });
}

#[inline]
pub fn answer(out: &mut Vec<u8>, answer: &Message, hop_by_hop: u32) {
    Builder::append(out, Header { hop_by_hop, ..answer.header }, |out| {
        _ = out.raw(&answer.bytes()[HEADER_LEN..])
    });
}

/// `answer` without the overload control that its asker knows nothing of.
pub fn without_overload_control(answer: &Message) -> Vec<u8> {
    Builder::message(answer.header, |out| {
        for avp in
            answer.avps().flatten().filter(|avp| !matches!(avp.id, id::OC_SUPPORTED_FEATURES | id::OC_OLR))
        {
            out.raw(avp.raw);
        }
    })
}
