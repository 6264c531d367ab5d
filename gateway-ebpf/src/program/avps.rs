//! Walking the message at hand.

use gateway_ebpf::cell::Word32;
use gateway_ebpf::diameter::{HEADER_LEN, MAX_AVPS_IN_XDP, avp, avp_flag};
use gateway_ebpf::hash;
use gateway_ebpf::plan::{Clue, Rules};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::tally;
use gateway_ebpf::text::{MAX_LEN, Span};

use crate::buffer::{Buffer, Lane};
use crate::stream::{DONE, attempt, defer};
use crate::sys::global;

pub const BASE_HEADER_LEN: u32 = 8;
pub const VENDOR_HEADER_LEN: u32 = 12;

/// The second word of a mandatory AVP without a vendor.
#[inline(always)]
pub const fn mandatory(len: u32) -> u32 {
    (avp_flag::MANDATORY as u32) << 24 | len
}

/// The header of the message at hand.
#[derive(Clone, Copy)]
pub struct Header<'a> {
    buffer: Buffer<'a>,
    pub message: Span,
}

impl<'a> Header<'a> {
    pub const HOP_BY_HOP_AT: u32 = 12;

    #[inline(always)]
    pub fn of(lane: &'a Lane) -> Self {
        Self { buffer: Buffer(lane), message: Span::unpack(lane.scratch.message.get()) }
    }

    #[inline(always)]
    pub fn flags(self) -> u8 {
        self.buffer.u16(self.message.at + 4) as u8
    }

    #[inline(always)]
    pub fn command(self) -> u32 {
        self.buffer.be32(self.message.at + 4) & 0xff_ffff
    }

    #[inline(always)]
    pub fn application(self) -> u32 {
        self.buffer.be32(self.message.at + 8)
    }

    #[inline(always)]
    pub fn hop_by_hop(self) -> u32 {
        self.buffer.be32(self.message.at + Self::HOP_BY_HOP_AT)
    }

    #[inline(always)]
    pub fn end_to_end(self) -> u32 {
        self.buffer.be32(self.message.at + 16)
    }
}

/// Where an AVP's data is, if the message has that AVP.
#[repr(transparent)]
pub struct Place(Word32);

impl Place {
    #[inline(always)]
    pub fn data(&self) -> Option<Span> {
        Some(self.0.get()).filter(|&packed| packed != 0).map(Span::unpack)
    }

    /// The whole AVP with its padding, or an empty span.
    #[inline(always)]
    pub fn avp(&self, header_len: u32) -> Span {
        self.data().map_or(Span::default(), |data| Span {
            at: data.at.wrapping_sub(header_len),
            len: padded(data.len) + header_len,
        })
    }

    /// Notes the first such AVP. Returns false for a later one.
    #[inline(always)]
    fn note(&self, data: Span) -> bool {
        let is_first = self.0.get() == 0;
        if is_first {
            self.0.set(data.pack());
        }
        is_first
    }
}

/// The AVPs that routing looks at.
#[repr(C)]
pub struct Found {
    pub session: Place,
    pub host: Place,
    pub realm: Place,
    pub proxy_info: Place,
    pub public: Place,
    pub private: Place,
    /// Sh's User-Identity.
    pub user_identity: Place,
    pub overload_offer: Place,
    pub result: Place,
    pub experimental_result: Place,
    /// Nonzero if there are identities that only userspace tries.
    pub has_more_identities: Word32,
    /// Nonzero if there are several Proxy-Info AVPs.
    pub has_more_proxies: Word32,
}

#[inline(always)]
fn padded(len: u32) -> u32 {
    len.wrapping_add(3) & !3
}

/// The AVP at `at`, unless it passes `end` or is shorter than its header.
#[inline(always)]
pub fn avp_at(buffer: Buffer, at: u32, end: u32) -> Option<(avp::Id, Span)> {
    let (code, second) = (buffer.be32(at), buffer.be32(at + 4));
    let len = second & 0xff_ffff;
    let has_vendor = (second >> 24) as u8 & avp_flag::VENDOR != 0;
    let (vendor, header_len) =
        if has_vendor { (buffer.be32(at + 8), VENDOR_HEADER_LEN) } else { (0, BASE_HEADER_LEN) };
    // A vendor of zero is a base AVP with a longer header, which `Place::avp` would get wrong.
    let is_sound = len >= header_len && len <= end.wrapping_sub(at) && has_vendor == (vendor != 0);
    is_sound.then(|| (avp::id(vendor, code), Span { at, len }.skip(header_len)))
}

/// Shows `visit` each top-level AVP until its outcome is not `DONE`.
#[inline(always)]
fn walk(lane: &Lane, visit: impl Fn(avp::Id, Span) -> u32) -> u32 {
    let (message, next) = (Header::of(lane).message, &lane.scratch.next_avp);
    next.set(message.at + HEADER_LEN);
    for _ in 0..MAX_AVPS_IN_XDP {
        let at = next.get();
        if at >= message.end() {
            return DONE;
        }
        let Some((id, data)) = avp_at(Buffer(lane), at, message.end()) else {
            return defer(Deferral::Malformed);
        };
        next.set(data.at.wrapping_add(padded(data.len)));
        attempt!(visit(id, data));
    }
    defer(Deferral::Size)
}

global! {
    /// Fills in `Found`, and looks for a loop.
    pub fn survey_request(lane: &Lane, rules: &Rules) -> u32 {
        let found = &lane.scratch.found;
        let places = [
            &found.session, &found.host, &found.realm, &found.proxy_info,
            &found.public, &found.private, &found.user_identity, &found.overload_offer,
        ];
        places.iter().for_each(|place| place.0.set(0));
        found.has_more_identities.set(0);
        found.has_more_proxies.set(0);
        walk(lane, |id, data| {
            let note_or_flag = |place: &Place, flag: &Word32| {
                if !place.note(data) {
                    flag.set(1);
                }
            };
            match id {
                avp::SESSION_ID => _ = found.session.note(data),
                avp::OC_SUPPORTED_FEATURES => _ = found.overload_offer.note(data),
                avp::DESTINATION_HOST if !found.host.note(data) => return defer(Deferral::Malformed),
                avp::DESTINATION_REALM if !found.realm.note(data) => return defer(Deferral::Malformed),
                avp::PROXY_INFO => note_or_flag(&found.proxy_info, &found.has_more_proxies),
                avp::PUBLIC_IDENTITY => note_or_flag(&found.public, &found.has_more_identities),
                avp::USER_IDENTITY => note_or_flag(&found.user_identity, &found.has_more_identities),
                avp::USER_NAME => note_or_flag(&found.private, &found.has_more_identities),
                avp::WILDCARDED_PUBLIC_IDENTITY | avp::SUBSCRIPTION_ID => found.has_more_identities.set(1),
                avp::ROUTE_RECORD if data.len == rules.host_len && is_own_name(lane, rules, data.pack()) != 0 => {
                    return defer(Deferral::Rule);
                }
                _ => {}
            }
            DONE
        })
    }
}

global! {
    pub fn is_own_name(lane: &Lane, rules: &Rules; name: u32) -> u32 {
        let digest = hash::name(Buffer(lane), &rules.table.seed, Span::unpack(name));
        (digest[0] == rules.host[0] && digest[1] == rules.host[1]).into()
    }
}

global! {
    /// Checks an answer's AVPs, and notes its OC-Supported-Features and its results.
    pub fn survey_answer(lane: &Lane) -> u32 {
        let found = &lane.scratch.found;
        [&found.overload_offer, &found.result, &found.experimental_result].iter().for_each(|place| place.0.set(0));
        walk(lane, |id, data| {
            match id {
                avp::OC_OLR => return defer(Deferral::Overload),
                avp::OC_SUPPORTED_FEATURES if !found.overload_offer.note(data) => return defer(Deferral::Malformed),
                avp::RESULT_CODE => _ = found.result.note(data),
                avp::EXPERIMENTAL_RESULT => _ = found.experimental_result.note(data),
                _ => {}
            }
            DONE
        })
    }
}

global! {
    /// Leaves the surveyed answer's result in the lane.
    pub fn read_result(lane: &Lane) -> u32 {
        let (scratch, buffer) = (&lane.scratch, Buffer(lane));
        let set = |code: Span, is_experimental| {
            scratch.result.set(tally::result(buffer.be32(code.at), is_experimental));
            if code.len == 4 { DONE } else { defer(Deferral::Malformed) }
        };
        scratch.result.set(0);
        if let Some(code) = scratch.found.result.data() {
            return set(code, false);
        }
        let Some(group) = scratch.found.experimental_result.data() else { return DONE };
        let first = avp_at(buffer, group.at, group.end());
        let member = first.filter(|&(id, _)| id != avp::VENDOR_ID).or_else(|| {
            let next = first.map(|(_, vendor)| vendor.at.wrapping_add(padded(vendor.len)))?;
            (next < group.end()).then(|| avp_at(buffer, next, group.end()))?
        });
        match member {
            Some((avp::EXPERIMENTAL_RESULT_CODE, code)) => set(code, true),
            _ => defer(Deferral::Malformed),
        }
    }
}

global! {
    /// Nonzero if the message may meet the conditions that `clue` comes from.
    pub fn fits_clue(lane: &Lane, clue: &Clue) -> u32 {
        walk(lane, |id, data| if id == clue.avp { holds_needle(lane, clue, data.at, data.len) } else { 0 })
    }
}

global! {
    fn holds_needle(lane: &Lane, clue: &Clue; at: u32, len: u32) -> u32 {
        let differs = |at: u32, index: usize| {
            Buffer(lane).u64(at.wrapping_add(index as u32 * 8)) & clue.mask[index] ^ clue.needle[index]
        };
        let is_at = |at| differs(at, 0) == 0 && differs(at, 1) | differs(at, 2) == 0;
        let mut starts = (0..MAX_LEN).take_while(|&offset| offset <= len);
        (len >= MAX_LEN || starts.any(|offset| is_at(at.wrapping_add(offset)))).into()
    }
}
