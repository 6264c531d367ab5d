//! Relaying a request. The result matches userspace's `route::forward` but for Hop-by-Hop.

use gateway_ebpf::conn::{Conn, Peer};
use gateway_ebpf::diameter::{OFFER_OF_OVERLOAD_CONTROL, avp};
use gateway_ebpf::load::Urgency;
use gateway_ebpf::pending::{self, FREE, MAX_REQUEST, RESERVED, SLOTS};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::text::Span;

use crate::avps::{BASE_HEADER_LEN, Header};
use crate::buffer::{Buffer, Lane, OUTPUT_AT, Output};
use crate::stream::{attempt, defer};
use crate::sys::global;
use crate::{maps, transmit};

pub const HOST: u32 = 1;
pub const REALM: u32 = 2;
/// Destination-Host, which names the gateway, is taken out.
pub const NO_HOST: u32 = 4;

global! {
    /// Sends the request at hand to `target`. `sets` says which parts of its destination become the target's.
    pub fn relay_request(lane: &Lane, asker: &Conn, target: &Conn; sets: u32) -> u32 {
        let handle = target.handle.get();
        if Header::of(lane).message.len > MAX_REQUEST as u32 {
            return defer(Deferral::Size);
        }
        if !target.peer.has(Peer::SERVES) || handle == asker.handle.get() || lane.scratch.found.realm.data().is_none() {
            return defer(Deferral::Rule);
        }
        if !target.load.has_room(Urgency::Low) || target.load.restricted.get() != 0 {
            return defer(Deferral::Overload);
        }
        let offers = target.peer.has(Peer::REPORTS_OVERLOAD) && lane.scratch.found.overload_offer.data().is_none();
        let len = rewrite(lane, asker, target, sets, offers.into());
        attempt!(transmit::open(target, handle, len));
        // The slot is filled under the target's lock, so whoever closes the target finds it.
        let id = note_pending(lane, asker, target, offers.into());
        if id == FREE {
            target.send_lock.release();
            return defer(Deferral::Busy);
        }
        Buffer(lane).set_be32(OUTPUT_AT + Header::HOP_BY_HOP_AT, id);
        lane.counters.relayed.advance(1);
        transmit::append_and_close(lane, target, OUTPUT_AT, len)
    }
}

global! {
    /// Builds the request as it goes out, and returns its length.
    fn rewrite(lane: &Lane, asker: &Conn, target: &Conn; sets: u32, offers: u32) -> u32 {
        let (scratch, peer) = (&lane.scratch, &target.peer);
        let (message, output) = (Header::of(lane).message, Output::begin(lane));
        let (mut host, mut realm) = (Span::default(), Span::default());
        if sets & (HOST | NO_HOST) != 0 {
            host = scratch.found.host.avp(BASE_HEADER_LEN);
        }
        if sets & REALM != 0 && !peer.realm.is([scratch.realm[0].get(), scratch.realm[1].get()]) {
            realm = scratch.found.realm.avp(BASE_HEADER_LEN);
        }
        scratch.next_avp.set(message.at);
        // Copies up to `old`, and puts a new AVP in its place.
        let replace = |old: Span, id, name| {
            if old.len != 0 {
                let copied = scratch.next_avp.get();
                output.span(Span { at: copied, len: old.at.wrapping_sub(copied) });
                if sets != NO_HOST {
                    output.name(id, name);
                }
                scratch.next_avp.set(old.end());
            }
        };
        if host.at < realm.at {
            replace(host, avp::DESTINATION_HOST, &peer.host);
            replace(realm, avp::DESTINATION_REALM, &peer.realm);
        } else {
            replace(realm, avp::DESTINATION_REALM, &peer.realm);
            replace(host, avp::DESTINATION_HOST, &peer.host);
        }
        let copied = scratch.next_avp.get();
        output.span(Span { at: copied, len: message.end().wrapping_sub(copied) });
        if sets & HOST != 0 && host.len == 0 {
            output.name(avp::DESTINATION_HOST, &peer.host);
        }
        if offers != 0 {
            output.words(OFFER_OF_OVERLOAD_CONTROL);
        }
        output.name(avp::ROUTE_RECORD, &asker.peer.host);
        output.finish().len
    }
}

global! {
    /// Keeps the request at hand until it is answered. Returns its new Hop-by-Hop identifier, or `FREE`.
    fn note_pending(lane: &Lane, asker: &Conn, target: &Conn; offered: u32) -> u32 {
        let Some(slot) = reserve_slot(lane).checked_sub(1) else { return FREE };
        let (Some(pending), Some(request)) = (maps::pending(slot), maps::request(slot)) else { return FREE };
        let header = Header::of(lane);
        Buffer(lane).to_request(header.message, request);
        pending.uses.advance(1);
        pending.asker.set(asker.handle.get());
        pending.target.set(target.handle.get());
        pending.hop_by_hop.set(header.hop_by_hop());
        pending.end_to_end.set(header.end_to_end());
        pending.command.set(header.command());
        pending.len.set(header.message.len);
        pending.offered.set(offered);
        pending.pool.set(lane.scratch.pool.get());
        pending.sent_at.set(lane.scratch.now.get());
        target.load.sent.fetch_add(1);
        let id = pending::id_of(slot, pending.uses.get());
        pending.id.swap(id);
        id
    }
}

global! {
    /// One more than a slot that is now `RESERVED`, or zero. It looks among few slots first and then among
    /// ever more, so that light traffic keeps to memory that is in the cache.
    fn reserve_slot(lane: &Lane) -> u32 {
        lane.scratch.ticket.advance(1);
        let ticket = lane.scratch.ticket.get();
        let home = maps::this_cpu().wrapping_mul(128);
        for (attempt, range) in (0..).zip([128, 128, 1024, 1024, SLOTS, SLOTS, SLOTS, SLOTS]) {
            let slot = home.wrapping_add(ticket.wrapping_add(attempt * 4099) % range) % SLOTS;
            if maps::pending(slot).is_some_and(|pending| pending.id.get() == FREE && pending.id.replace_if(FREE, RESERVED)) {
                return slot + 1;
            }
        }
        0
    }
}
