//! From a request's identities to a pool. This mirrors userspace's `locate`.

use gateway_ebpf::diameter::avp;
use gateway_ebpf::hash::mix;
use gateway_ebpf::identity::{Parts, Role};
use gateway_ebpf::number::{Digits, Number, Space};
use gateway_ebpf::plan::{NO_POOL, Rules};
use gateway_ebpf::table::{Entry, Lines, Shape};
use gateway_ebpf::text::{MAX_LEN, Span, word_of};

use crate::avps::avp_at;
use crate::buffer::{self, Buffer, Lane};
use crate::maps::{self, Table};
use crate::sys::global;

// What the functions here return in place of a pool.
/// No row matches.
pub const UNKNOWN: u32 = u32::MAX;
/// Userspace may find a row that XDP cannot.
pub const UNSURE: u32 = u32::MAX - 1;
/// The table is not the plan's.
pub const STALE: u32 = u32::MAX - 2;

global! {
    /// The pool of the request's user, or `given` if that is one. Leaves the user's affinity in the lane.
    pub fn pool_of_request(lane: &Lane, rules: &Rules; given: u32) -> u32 {
        let found = &lane.scratch.found;
        let first = match (found.public.data(), found.user_identity.data(), found.private.data()) {
            (Some(_), Some(_), _) | (None, None, None) => return UNSURE,
            (Some(public), None, _) => by_identity(lane, &rules.table, public.pack(), Role::Public as u32, given),
            (None, Some(group), _) => by_user_identity(lane, &rules.table, group, given),
            (None, None, Some(_)) => UNKNOWN,
        };
        if first != UNKNOWN {
            return first;
        }
        if found.has_more_identities.get() != 0 {
            return UNSURE;
        }
        let Some(private) = found.private.data() else { return UNKNOWN };
        by_identity(lane, &rules.table, private.pack(), Role::Private as u32, given)
    }
}

/// Sh's User-Identity, when it holds just a Public-Identity or just an MSISDN.
#[inline(always)]
fn by_user_identity(lane: &Lane, shape: &Shape, group: Span, given: u32) -> u32 {
    let inner = avp_at(Buffer(lane), group.at, group.end());
    match inner.filter(|(_, data)| group.end().wrapping_sub(data.end()) < 4) {
        Some((avp::PUBLIC_IDENTITY, data)) => {
            by_identity(lane, shape, data.pack(), Role::Public as u32, given)
        }
        Some((avp::MSISDN, data)) => by_msisdn(lane, shape, data.pack(), given),
        _ => UNSURE,
    }
}

global! {
    fn by_msisdn(lane: &Lane, shape: &Shape; msisdn: u32, given: u32) -> u32 {
        let digits = Digits(buffer::text_tbcd(lane, msisdn));
        let Some(number) = Number::new(Space::E164, digits.count(), digits.value()) else { return UNSURE };
        lane.scratch.affinity.set(mix(number.0));
        match if given == NO_POOL { by_number(shape, number.0) } else { given } {
            UNKNOWN if shape.wildcards.has_telephone != 0 => UNSURE,
            pool => pool,
        }
    }
}

global! {
    fn by_identity(lane: &Lane, shape: &Shape; identity: u32, role: u32, given: u32) -> u32 {
        let (text, identity) = (Buffer(lane), Span::unpack(identity));
        if identity.len == 0 || identity.len >= MAX_LEN || buffer::text_is_plain(lane, identity.at, identity.len) == 0 {
            return UNSURE;
        }
        let parts = Parts::split(text, identity);
        let spans = &lane.scratch.parts;
        spans[0].set(parts.user.pack());
        spans[1].set(parts.host.pack());
        spans[2].set(parts.parameters.pack());
        let number = number_of_parts(lane, shape, parts.scheme as u32, role);
        let mut pool = UNKNOWN;
        if number == 0 || parts.is_address() {
            let key = parts.key(text, &shape.seed);
            lane.scratch.affinity.set(key.affinity);
            if given == NO_POOL {
                pool = exact(shape, &Entry::of_name(&key));
            }
        }
        if number != 0 {
            lane.scratch.affinity.set(mix(number));
        }
        if given != NO_POOL {
            return given;
        }
        if pool == UNKNOWN && number != 0 {
            pool = by_number(shape, number);
        }
        if pool == UNKNOWN && may_match_wildcard(lane, shape, parts.subject().pack(), number) != 0 {
            return UNSURE;
        }
        pool
    }
}

global! {
    /// The number that the parts in the lane stand for, or zero.
    fn number_of_parts(lane: &Lane, shape: &Shape; scheme: u32, role: u32) -> u64 {
        let [user, host, parameters] = lane.scratch.parts.each_ref().map(|span| Span::unpack(span.get()));
        let parts = Parts { scheme: scheme.into(), user, host, parameters };
        let role = if role == Role::Public as u32 { Role::Public } else { Role::Private };
        parts.number(Buffer(lane), role, &shape.numbering).map_or(0, |number| number.0)
    }
}

global! {
    fn may_match_wildcard(lane: &Lane, shape: &Shape; subject: u32, number: u64) -> u32 {
        shape.wildcards.may_match(word_of(Buffer(lane), Span::unpack(subject), 0), number != 0).into()
    }
}

global! {
    fn by_number(shape: &Shape; number: u64) -> u32 {
        match exact(shape, &Entry::of_number(Number(number))) {
            UNKNOWN => ranged(shape, number),
            pool => pool,
        }
    }
}

#[inline(always)]
fn table_of(shape: &Shape) -> Option<&'static Table> {
    maps::table().filter(|table| table.line(0).is_some_and(|line| line.id() == shape.id))
}

global! {
    fn exact(shape: &Shape, key: &Entry) -> u32 {
        table_of(shape).map_or(STALE, |table| shape.exact(table, key).and_then(|entry| entry.pool()).map_or(UNKNOWN, u32::from))
    }
}

global! {
    fn ranged(shape: &Shape; number: u64) -> u32 {
        table_of(shape).map_or(STALE, |table| shape.ranged(table, Number(number)).map_or(UNKNOWN, u32::from))
    }
}
