//! The answers that the gateway gives itself. They match userspace's `route::reply` byte for byte.

use gateway_ebpf::conn::Conn;
use gateway_ebpf::diameter::{VENDOR_3GPP, application, avp, command, flag, result};
use gateway_ebpf::plan::{Pool, Rules};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::tally;

use crate::avps::{BASE_HEADER_LEN, Header, VENDOR_HEADER_LEN, mandatory};
use crate::buffer::{Lane, Output};
use crate::stream::{DONE, attempt, defer};
use crate::sys::global;
use crate::{observe, transmit};

global! {
    pub fn redirect(lane: &Lane, asker: &Conn, rules: &Rules, pool: &Pool) -> u32 {
        if pool.redirect.len == 0 {
            return defer(Deferral::Destination);
        }
        let output = begin(lane, flag::PROXIABLE | flag::ERROR);
        output.words([avp::RESULT_CODE as u32, mandatory(12), result::REDIRECT_INDICATION]);
        output.avps(&rules.origin);
        output.avps(&pool.redirect);
        attempt!(finish(lane, asker, rules, output, tally::result(result::REDIRECT_INDICATION, false)));
        lane.counters.redirected.advance(1);
        DONE
    }
}

global! {
    pub fn user_unknown(lane: &Lane, asker: &Conn, rules: &Rules) -> u32 {
        let output = begin(lane, flag::PROXIABLE);
        output.words(for_3gpp(avp::EXPERIMENTAL_RESULT, avp::EXPERIMENTAL_RESULT_CODE, result::ERROR_USER_UNKNOWN));
        output.avps(&rules.origin);
        let header = Header::of(lane);
        if header.application() == application::CX && header.command() == command::MULTIMEDIA_AUTH {
            output.span(lane.scratch.found.private.avp(BASE_HEADER_LEN));
            output.span(lane.scratch.found.public.avp(VENDOR_HEADER_LEN));
        }
        lane.scratch.pool.set(0);
        attempt!(finish(lane, asker, rules, output, tally::result(result::ERROR_USER_UNKNOWN, true)));
        lane.counters.unknown.advance(1);
        DONE
    }
}

/// A grouped AVP of Vendor-Id and one integer.
#[inline(always)]
const fn for_3gpp(group: avp::Id, inner: avp::Id, value: u32) -> [u32; 8] {
    [
        group as u32,
        mandatory(32),
        avp::VENDOR_ID as u32,
        mandatory(12),
        VENDOR_3GPP,
        inner as u32,
        mandatory(12),
        value,
    ]
}

#[inline(always)]
fn begin(lane: &Lane, flags: u8) -> Output<'_> {
    let (header, output) = (Header::of(lane), Output::begin(lane));
    let command = u32::from(flags) << 24 | header.command();
    output.words([0, command, header.application(), header.hop_by_hop(), header.end_to_end()]);
    output.span(lane.scratch.found.session.avp(BASE_HEADER_LEN));
    output.words(for_3gpp(
        avp::VENDOR_SPECIFIC_APPLICATION_ID,
        avp::AUTH_APPLICATION_ID,
        header.application(),
    ));
    output
}

#[inline(always)]
fn finish(lane: &Lane, asker: &Conn, rules: &Rules, output: Output, result: u32) -> u32 {
    if lane.scratch.found.has_more_proxies.get() != 0 {
        return defer(Deferral::Size);
    }
    output.span(lane.scratch.found.proxy_info.avp(BASE_HEADER_LEN));
    let answer = output.finish();
    attempt!(transmit::open(asker, asker.handle.get(), answer.len));
    transmit::append_and_close(lane, asker, answer.at, answer.len);
    observe::own_answer(lane, asker, rules.label, result, answer);
    DONE
}
