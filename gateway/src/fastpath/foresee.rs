//! Telling an operator what XDP will do, without running it. The differential test holds [`foresee`] to
//! what the program really does.

use gateway_ebpf::conn::MAX_MESSAGE;
use gateway_ebpf::diameter::MAX_AVPS_IN_XDP;
use gateway_ebpf::hash;
use gateway_ebpf::pending::MAX_REQUEST;
use gateway_ebpf::plan::{Clue, Clues, MAX_REALMS, MAX_RULES, NO_POOL, Rule, Rules};
use gateway_ebpf::text::{self, MAX_LEN, Span, Text};

use super::plan::{entries, is_plain, pages, rules_of};
use crate::config::{self, Action, Config, Transport};
use crate::locate::{Identity, Match, Spelling};
use crate::route::{Decision, Destination, Link, Request, View};
use crate::wire::{Avp, application, avp_flag, command, id};

/// What of this configuration XDP leaves to userspace, in words.
pub fn limitations(config: &Config) -> Vec<String> {
    let mut notes = Vec::new();
    for mediation in &config.mediations {
        notes.push(format!("{}: the requests that it matches, and their answers", mediation.label));
    }
    for route in &config.routes {
        let applications = &route.when.applications;
        let cause = match route.action {
            _ if !applications.is_empty()
                && !applications.iter().any(|&id| application::is_stateless(id)) =>
            {
                "XDP routes Cx, Sh and S6a"
            }
            _ if route.check => "it checks their grammar",
            _ if !route.when.avps.is_empty() => "it tests AVP values",
            Action::Reject(_) => "it rejects",
            _ if route.when.realms.iter().any(|realm| realm.name().is_none()) => {
                "unless the realm is named in full elsewhere"
            }
            _ => continue,
        };
        notes.push(format!("{}: the requests that it matches ({cause})", route.label));
    }
    for pool in config.pools.iter().filter(|pool| pool.builtin) {
        notes.push(format!("pool {:?}: its requests (the built-in HSS)", pool.name));
    }
    for peer in &config.peers {
        let cause = match peer.transport {
            Some(transport) if transport != Transport::Tcp => format!("all its traffic ({transport})"),
            _ if !peer.hide.is_empty() => "all its traffic (topology hiding)".into(),
            _ if !is_plain(peer) => "its requests (screening)".into(),
            _ => continue,
        };
        notes.push(format!("peer {}: {cause}", peer.host));
    }
    if entries(config).len() > MAX_RULES {
        notes.push(format!(
            "what matches none of the first {MAX_RULES} combinations of rule, application and command"
        ));
    }
    if config.node.realms.len() + config.routes.iter().map(|route| route.when.realms.len()).sum::<usize>()
        >= MAX_REALMS
    {
        notes.push(format!("requests for realms after the first {MAX_REALMS}"));
    }
    notes
}

type Foresight = Result<(), &'static str>;

fn unless(holds: bool, reason: &'static str) -> Foresight {
    if holds { Err(reason) } else { Ok(()) }
}

fn whole(bytes: &[u8]) -> Span {
    Span { at: 0, len: bytes.len() as u32 }
}

fn is_tcp(peer: &config::Peer) -> bool {
    peer.transport.unwrap_or_default() == Transport::Tcp
}

/// Whether XDP carries out `decision` itself, or else why not, once the connections are adopted and
/// while no limit is near.
pub fn foresee(view: &View, asker: &Link, request: &Request, decision: &Decision) -> Foresight {
    let (message, len) = (request.message, request.message.bytes().len());
    let is_odd = |avp: Avp| avp.flags() & avp_flag::VENDOR != 0 && avp.id >> 32 == 0;
    unless(!application::is_stateless(message.header.application), "XDP routes only Cx, Sh and S6a")?;
    unless(
        len > MAX_MESSAGE as usize || message.avps().count() >= MAX_AVPS_IN_XDP as usize,
        "the request is too long",
    )?;
    unless(message.avps().flatten().any(is_odd), "an AVP has the V bit and no vendor")?;
    unless(!is_tcp(&asker.settings()), "its sender does not use plain TCP")?;

    let rule = first_rule(view, asker, request)?;
    unless(rule.is_some_and(|rule| rule.action == Rule::MEDIATE), "a mediation or a check may apply")?;
    if request.named_host().is_some() {
        let is_direct = matches!(decision, Decision::Relay(Destination::Peer(_)));
        unless(
            !is_direct || request.realm.is_none(),
            "its Destination-Host is not a peer, or it has no realm",
        )?;
    } else {
        let rule =
            rule.filter(|rule| rule.action != Rule::DEFER).ok_or("a rule that needs userspace may match")?;
        unless(
            command::is_from_server(message.header.command),
            "a server's request has no Destination-Host",
        )?;
        identities(view, request, rule.pool != NO_POOL)?;
    }
    let target = match *decision {
        Decision::Relay(Destination::Peer(link) | Destination::Agent(link)) => link,
        Decision::Relay(Destination::Pool(pool, affinity)) => {
            unless(view.pool(pool).0.builtin, "the built-in HSS serves it")?;
            view.pool(pool).1.first_choice(affinity).ok_or("no server is up")?
        }
        _ => {
            return unless(message.avps().with(id::PROXY_INFO).count() > 1, "it has several Proxy-Info AVPs");
        }
    };
    unless(target.identity == asker.identity, "its sender is its server")?;
    unless(len > MAX_REQUEST, "the request is too long for XDP to keep")?;
    unless(!is_tcp(&target.settings()) || !target.settings().hide.is_empty(), "its server needs userspace")
}

/// The first rule of the plan that XDP cannot pass over.
fn first_rule(view: &View, asker: &Link, request: &Request) -> Result<Option<Rule>, &'static str> {
    let (entries, header) = (entries(&view.config), request.message.header);
    let of_sender = rules_of(&entries, &asker.identity.host, &asker.settings())
        .ok_or("its sender's settings need userspace")?;
    let pages = pages(view, &entries, |_| 0);
    let (rules, clues): (&Rules, &Clues) =
        (bytemuck::must_cast_ref(&pages[0]), bytemuck::must_cast_ref(&pages[1]));
    let digest = hash::name(request.realm_name(), &rules.table.seed, whole(request.realm_name()));
    let realm = rules.realms.iter().find(|realm| realm.digest == digest && realm.rules != 0);
    let is_directed = request.named_host().is_some();
    let candidates = of_sender & realm.map_or(if is_directed { u64::MAX } else { 0 }, |realm| realm.rules);
    let bytes = request.message.bytes();
    let fits = |clue: &Clue| {
        let is_at = |at: usize| {
            (0..3).all(|word| bytes.word((at + word * 8) as u32) & clue.mask[word] == clue.needle[word])
        };
        let holds_needle = |avp: Avp| {
            let start = avp.offset + if avp.id >> 32 == 0 { 8 } else { 12 };
            avp.data.len() >= MAX_LEN as usize || (start..=start + avp.data.len()).any(is_at)
        };
        clue.avp == 0 || request.message.avps().with(clue.avp).any(holds_needle)
    };
    let mut all = rules.rules.iter().zip(clues).take(rules.rule_count as usize).enumerate();
    let first = all.find(|(index, (rule, clue))| {
        candidates >> index & 1 != 0 && rule.covers(header.application, header.command) && fits(clue)
    });
    Ok(first.map(|(_, (rule, _))| *rule))
}

/// XDP tries one public identity, and then one private one.
fn identities(view: &View, request: &Request, has_pool: bool) -> Foresight {
    const SEVERAL: &str = "it has several identities, or none";
    let all = |id| request.message.avps().with(id);
    let public = match (all(id::PUBLIC_IDENTITY).next(), all(id::USER_IDENTITY).next()) {
        (Some(_), Some(_)) => return Err(SEVERAL),
        (None, Some(group)) => match group.avps().collect::<Vec<_>>()[..] {
            [Ok(Avp { id: id::PUBLIC_IDENTITY, data, .. })] => Some(Spelling::Public(data)),
            [Ok(Avp { id: id::MSISDN, data, .. })] => Some(Spelling::Tbcd(data)),
            _ => return Err(SEVERAL),
        },
        (public, None) => public.map(|avp| Spelling::Public(avp.data)),
    };
    let is_found = |spelling| {
        if let Spelling::Public(bytes) | Spelling::Private(bytes) = spelling {
            let is_ordinary = bytes.len() < MAX_LEN as usize && text::is_plain(bytes, whole(bytes));
            unless(!is_ordinary, "an identity is long, or has escapes or non-ASCII")?;
        }
        let identity = Identity::new(spelling, &view.table.shape).ok_or("an identity is unreadable")?;
        let is_found = has_pool
            || view.table.find(&identity).is_some_and(|found| !matches!(found.by, Match::Wildcard(_)));
        let subject = if identity.user().is_empty() { identity.host() } else { identity.user() };
        let may_match = view.table.shape.wildcards.may_match(subject.word(0), identity.number.is_some());
        unless(!is_found && may_match, "a wildcarded row may match").map(|()| is_found)
    };
    if public.map_or(Ok(false), is_found)? {
        return Ok(());
    }
    let has_more =
        [id::PUBLIC_IDENTITY, id::USER_IDENTITY, id::USER_NAME].iter().any(|&id| all(id).count() > 1)
            || all(id::WILDCARDED_PUBLIC_IDENTITY).chain(all(id::SUBSCRIPTION_ID)).next().is_some();
    let private = all(id::USER_NAME).next().map(|avp| Spelling::Private(avp.data));
    unless(has_more || public.or(private).is_none(), SEVERAL)?;
    private.map_or(Ok(false), is_found).map(drop)
}
