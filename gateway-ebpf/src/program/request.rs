//! What to do with a request. This mirrors userspace's `route::decide`, and defers to it at the first
//! doubt.

use gateway_ebpf::conn::{Conn, Handle, Peer};
use gateway_ebpf::diameter::{application, command, flag};
use gateway_ebpf::hash;
use gateway_ebpf::load::Urgency;
use gateway_ebpf::plan::{self, Clues, FIRST_POOL_PAGE, NO_CONN, NO_POOL, Pool, Rule, Rules};
use gateway_ebpf::reason::Deferral;
use gateway_ebpf::text::Span;

use crate::avps::{self, Header};
use crate::buffer::{Buffer, Lane};
use crate::stream::{DONE, attempt, defer};
use crate::sys::{below, global};
use crate::{locate, maps, observe, relay, slf};

/// The value in `option`, or an early return that leaves the message to userspace.
macro_rules! or_defer {
    ($option:expr, $reason:ident) => {
        match $option {
            Some(value) => value,
            None => return $crate::stream::defer(gateway_ebpf::reason::Deferral::$reason),
        }
    };
}
pub(crate) use or_defer;

#[inline(always)]
pub fn route(lane: &Lane, asker: &Conn) -> u32 {
    attempt!(admit(lane, asker));
    attempt!(decide(lane, asker));
    observe::request(lane, asker);
    asker.inbound.requests.advance(1);
    asker.load.charge(lane.scratch.now.get());
    DONE
}

global! {
    fn admit(lane: &Lane, asker: &Conn) -> u32 {
        let header = Header::of(lane);
        if !application::is_stateless(header.application()) || command::is_link_local(header.command()) {
            defer(Deferral::Application)
        } else if header.flags() & (flag::PROXIABLE | flag::ERROR) != flag::PROXIABLE {
            defer(Deferral::Malformed)
        } else if !asker.load.within_rate(lane.scratch.now.get(), Urgency::Low) {
            defer(Deferral::Overload)
        } else {
            DONE
        }
    }
}

global! {
    fn decide(lane: &Lane, asker: &Conn) -> u32 {
        let plan = or_defer!(maps::plan(), Reload);
        let rules: &Rules = bytemuck::must_cast_ref(or_defer!(plan.page(0), Reload));
        let clues: &Clues = bytemuck::must_cast_ref(or_defer!(plan.page(1), Reload));
        // Userspace raises the generation before it changes a peer's settings, so read those first.
        let applicable = if asker.peer.has(Peer::ASKS) { Some(asker.peer.rules.get()) } else { None };
        if rules.generation != or_defer!(maps::control(), Reload).generation.get() {
            return defer(Deferral::Reload);
        }
        let applicable = or_defer!(applicable, Rule);
        attempt!(avps::survey_request(lane, rules));

        let of_realm = rules_of_realm(lane, rules);
        if let Some(host) = lane.scratch.found.host.data()
            && avps::is_own_name(lane, rules, host.pack()) == 0
        {
            // A realm that the plan does not know may still be one that a mediation names.
            let candidates = applicable & if of_realm == 0 { u64::MAX } else { of_realm };
            if rule(rules, first_rule(lane, rules, clues, candidates)).is_some_and(|rule| rule.action == Rule::MEDIATE) {
                return defer(Deferral::Rule);
            }
            let target = or_defer!(maps::conn(conn_of_host(lane, rules, host.pack())), Destination);
            lane.scratch.pool.set(target.peer.pool.get());
            return relay::relay_request(lane, asker, target, relay::REALM);
        }

        let rule = or_defer!(rule(rules, first_rule(lane, rules, clues, applicable & of_realm)), Rule);
        if !matches!(rule.action, Rule::PROXY | Rule::REDIRECT) || command::is_from_server(Header::of(lane).command()) {
            return defer(Deferral::Rule);
        }
        let pool = match locate::pool_of_request(lane, rules, rule.pool) {
            locate::STALE => return defer(Deferral::Reload),
            locate::UNSURE => return defer(Deferral::Identity),
            locate::UNKNOWN if rules.default_pool == NO_POOL => return slf::user_unknown(lane, asker, rules),
            locate::UNKNOWN => rules.default_pool,
            pool => pool,
        };
        let pool: &Pool = bytemuck::must_cast_ref(or_defer!(plan.page(pool.wrapping_add(FIRST_POOL_PAGE)), Reload));
        lane.scratch.pool.set(pool.label.into());
        if rule.action == Rule::REDIRECT {
            return slf::redirect(lane, asker, rules, pool);
        }
        let share = below::<{ plan::SHARES as u32 }>(plan::share_of(lane.scratch.affinity.get()) as u32);
        let member = or_defer!(pool.shares.get(share).and_then(|&index| maps::conn(index.into())), Destination);
        relay::relay_request(lane, asker, member, if pool.are_agents != 0 { relay::NO_HOST } else { relay::HOST | relay::REALM })
    }
}

global! {
    /// The index of the connection whose peer has this name, or one that no connection has.
    fn conn_of_host(lane: &Lane, rules: &Rules; host: u32) -> u32 {
        let digest = hash::name(Buffer(lane), &rules.table.seed, Span::unpack(host));
        maps::handle_of_name(&digest)
            .map(Handle::index)
            .filter(|&index| maps::conn(index).is_some_and(|conn| conn.peer.host.is(digest)))
            .unwrap_or(NO_CONN.into())
    }
}

global! {
    /// The rules that apply to the request's Destination-Realm. Leaves that realm's digest in the lane.
    fn rules_of_realm(lane: &Lane, rules: &Rules) -> u64 {
        let Some(realm) = lane.scratch.found.realm.data() else { return 0 };
        let digest = hash::name(Buffer(lane), &rules.table.seed, realm);
        lane.scratch.realm[0].set(digest[0]);
        lane.scratch.realm[1].set(digest[1]);
        (0..)
            .zip(&rules.realms)
            .take_while(|&(index, _)| index < rules.realm_count)
            .find(|(_, realm)| realm.digest[0] == digest[0] && realm.digest[1] == digest[1])
            .map_or(0, |(_, realm)| realm.rules)
    }
}

global! {
    /// One more than the index of the first of `candidates` that the request matches, or zero.
    fn first_rule(lane: &Lane, rules: &Rules, clues: &Clues; candidates: u64) -> u32 {
        let (application, command) = (Header::of(lane).application(), Header::of(lane).command());
        for (index, (rule, clue)) in (0..).zip(rules.rules.iter().zip(clues)) {
            if index >= rules.rule_count {
                break;
            }
            if candidates >> index & 1 != 0
                && rule.covers(application, command)
                && (clue.avp == 0 || avps::fits_clue(lane, clue) != 0)
            {
                return index + 1;
            }
        }
        0
    }
}

#[inline(always)]
fn rule(rules: &Rules, number: u32) -> Option<&Rule> {
    rules.rules.get(below::<{ plan::MAX_RULES as u32 }>(number.checked_sub(1)?))
}
