//! Relaying the answer to a request that XDP relayed.

use gateway_ebpf::conn::{Conn, Handle};
use gateway_ebpf::diameter::flag;
use gateway_ebpf::pending::{self, FREE};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::text::Span;

use crate::avps::{self, BASE_HEADER_LEN, Header};
use crate::buffer::{Buffer, Lane, Output};
use crate::request::or_defer;
use crate::stream::{DONE, attempt, defer};
use crate::sys::global;
use crate::{maps, observe, transmit};

global! {
    pub fn relay_answer(lane: &Lane, server: &Conn) -> u32 {
        let header = Header::of(lane);
        let id = header.hop_by_hop();
        let pending = or_defer!(pending::slot_of(id).and_then(maps::pending), NotPending);
        // The slot may be freed and used again while we read it. Then the swap below fails.
        if pending.id.get() != id
            || pending.target.get() != server.handle.get()
            || pending.end_to_end.get() != header.end_to_end()
            || pending.command.get() != header.command()
        {
            return defer(Deferral::NotPending);
        }
        if header.flags() & flag::ERROR != 0 {
            return defer(Deferral::Error);
        }
        attempt!(avps::survey_answer(lane));
        attempt!(avps::read_result(lane));
        let recalled = observe::recall(lane, pending, or_defer!(pending::slot_of(id).and_then(maps::request), NotPending));
        let answer = if pending.offered.get() != 0 { Span::unpack(without_offer(lane)) } else { header.message };
        let (handle, hop_by_hop) = (Handle(pending.asker.get()), pending.hop_by_hop.get());
        let asker = or_defer!(maps::conn(handle.index()), Destination);
        attempt!(transmit::open(asker, handle.0, answer.len));
        if !pending.id.replace_if(id, FREE) {
            asker.send_lock.release();
            return defer(Deferral::NotPending);
        }
        server.load.settled.fetch_add(1);
        server.inbound.answers.advance(1);
        lane.counters.answers.advance(1);
        Buffer(lane).set_be32(answer.at + Header::HOP_BY_HOP_AT, hop_by_hop);
        transmit::append_and_close(lane, asker, answer.at, answer.len);
        observe::relayed_answer(lane, asker, server, recalled, answer.pack());
        DONE
    }
}

global! {
    /// The answer at hand, as a packed span, without the OC-Supported-Features that its asker never sent.
    fn without_offer(lane: &Lane) -> u32 {
        let (message, offer) = (Header::of(lane).message, lane.scratch.found.overload_offer.avp(BASE_HEADER_LEN));
        if offer.len == 0 {
            return message.pack();
        }
        let output = Output::begin(lane);
        output.span(message.take(offer.at.wrapping_sub(message.at)));
        output.span(message.skip(offer.end().wrapping_sub(message.at)));
        output.finish().pack()
    }
}
