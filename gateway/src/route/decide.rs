//! What is to be done with a request. XDP's `request` module mirrors the common cases.

use std::sync::Arc;

use gateway_ebpf::table::PoolId;

use super::sessions::digest;
use super::{Link, Request, Tried, View};
use crate::config::{Action, Name, Pattern, Route, Screen};
use crate::cx;
use crate::locate::{Found, Identity};
use crate::wire::{Avp, Fault, application, command, flag, id, result};

pub enum Decision<'v> {
    Relay(Destination<'v>),
    Redirect(PoolId),
    UserUnknown,
}

pub enum Destination<'v> {
    /// The peer that Destination-Host names, or that holds the session.
    Peer(&'v Arc<Link>),
    /// The agent that the session goes through.
    Agent(&'v Arc<Link>),
    /// A member, chosen by the user's affinity.
    Pool(PoolId, u64),
}

/// How a decision came about.
#[derive(Default)]
pub struct Reasons<'v, 'r> {
    pub route: Option<&'v Route>,
    /// The identity that was found, and by what.
    pub location: Option<(Avp<'r>, Found)>,
}

/// What a peer's own settings say of its request, which comes before anything else.
pub fn screen(screen: &Screen, request: &Request) -> Result<(), Fault> {
    let header = request.message.header;
    let allows = |list: &[u32], value| list.is_empty() || list.contains(&value);
    let mut realms = request.message.avps().with(id::ORIGIN_REALM).peekable();
    if !allows(&screen.applications, header.application) {
        Err(Fault::new(result::APPLICATION_UNSUPPORTED, "this peer may not use this application"))
    } else if !allows(&screen.commands, header.command) {
        Err(Fault::new(result::COMMAND_UNSUPPORTED, "this peer may not use this command"))
    } else if screen.origin_realms.is_empty()
        || realms.peek().is_some() && realms.all(|realm| Pattern::admit(&screen.origin_realms, realm.data))
    {
        Ok(())
    } else {
        Err(Fault::new(result::AUTHORIZATION_REJECTED, "this peer may not speak for this realm"))
    }
}

/// `bound` is the server of the request's session, if it has one.
#[inline]
pub fn decide<'v, 'r>(
    view: &'v View,
    request: &Request<'r>,
    from: &Name,
    bound: Option<&Name>,
    tried: &Tried,
    reasons: &mut Reasons<'v, 'r>,
) -> Result<Decision<'v>, Fault> {
    let header = request.message.header;
    // The base protocol's session commands are proxiable by definition, whatever a sender sets.
    if !header.has(flag::PROXIABLE) && header.application != application::BASE {
        return Err(Fault::new(
            result::UNABLE_TO_DELIVER,
            "the request may not be relayed: its P bit is clear",
        ));
    }
    if request.has_looped {
        return Err(Fault::new(result::LOOP_DETECTED, "the request has been here before"));
    }
    if header.application == application::CX
        && view.checks_grammar
        && find_route(view, request, from).is_ok_and(|route| route.check)
    {
        cx::check(&request.message)?;
    }
    // Others stand in for a peer only when it is down, or as good as down.
    let reachable =
        |name: &Name| view.usable_link(name).filter(|link| !(tried.contains(link) && link.is_silent()));
    let named = request.named_host();
    let server = named.map_or_else(|| bound.filter(|bound| !view.is_agent(bound)).cloned(), Name::new);
    if let Some(link) = server.as_ref().and_then(reachable) {
        return Ok(Decision::Relay(Destination::Peer(link)));
    }
    if let Some(link) = bound.filter(|bound| view.is_agent(bound)).and_then(reachable) {
        return Ok(Decision::Relay(Destination::Agent(link)));
    }

    let route = find_route(view, request, from);
    reasons.route = route.as_ref().ok().copied();
    let action = reasons.route.map_or(Action::Proxy, |route| route.action);
    if let Action::Reject(result) = action {
        return Err(Fault::new(result, "the request is refused by a rule"));
    }
    let standing_in = [server.as_ref(), bound]
        .into_iter()
        .flatten()
        .find_map(|lost| stand_in(view, request, lost, bound.is_some()));
    let found = match standing_in {
        Some(found) => Ok(Some(found)),
        None => match route?.pool {
            Some(pool) => Ok(Some((pool, affinity(view, request)))),
            None if command::is_from_server(header.command) => Err(Fault::missing(id::DESTINATION_HOST)),
            None => locate(view, request, reasons),
        },
    };
    // Only another agent can reach a host that is not ours.
    let leads_to_agents = matches!(found, Ok(Some((pool, _))) if view.pool(pool).0.agents);
    if named.is_some() && standing_in.is_none() && !leads_to_agents {
        return Err(Fault::new(result::UNABLE_TO_DELIVER, "the destination host is not connected"));
    }
    Ok(match found? {
        None => Decision::UserUnknown,
        // A redirect to the built-in HSS would only lead back here.
        Some((pool, _)) if action == Action::Redirect && !view.pool(pool).0.builtin => {
            Decision::Redirect(pool)
        }
        Some((pool, affinity)) => Decision::Relay(Destination::Pool(pool, affinity)),
    })
}

/// Where a request for a member that cannot be reached goes: to the rest of its pool. Of several pools
/// only the subscriber's own will do, but a session that no longer names its subscriber takes the first.
#[cold]
fn stand_in(view: &View, request: &Request, member: &Name, is_in_session: bool) -> Option<(PoolId, u64)> {
    let pools: Vec<_> =
        view.pools_of(member).filter(|&pool| is_in_session || !view.pool(pool).0.agents).collect();
    let first = *pools.first().filter(|_| !command::is_from_server(request.message.header.command))?;
    let located = locate(view, request, &mut Reasons::default())
        .ok()
        .flatten()
        .filter(|(pool, _)| pools.contains(pool));
    located.or_else(|| (pools.len() == 1 || is_in_session).then(|| (first, affinity(view, request))))
}

#[inline]
fn find_route<'v>(view: &'v View, request: &Request, from: &Name) -> Result<&'v Route, Fault> {
    let realm = request.realm.ok_or_else(|| Fault::missing(id::DESTINATION_REALM))?.data;
    let is_served = view.realms.iter().any(|served| served.is(realm));
    let mut routes =
        view.config.routes.iter().filter(|route| is_served || view.config.takes_foreign_realms(route));
    let mut for_realm = routes.clone().filter(|route| Pattern::admit(&route.when.realms, realm)).peekable();
    routes.find(|route| route.when.matches(&request.message, realm, from)).ok_or_else(|| {
        if for_realm.peek().is_none() {
            Fault::new(result::REALM_NOT_SERVED, "the realm is not served here")
        } else if !for_realm.any(|route| route.when.covers_application(request.message.header.application)) {
            Fault::new(result::APPLICATION_UNSUPPORTED, "no route takes this application")
        } else {
            Fault::new(result::UNABLE_TO_DELIVER, "no route matches the request")
        }
    })
}

/// The subscriber's pool and affinity, or `None` for an unknown one.
#[inline]
fn locate<'r>(
    view: &View,
    request: &Request<'r>,
    reasons: &mut Reasons<'_, 'r>,
) -> Result<Option<(PoolId, u64)>, Fault> {
    let mut last_affinity = None;
    let found = request.find_identity(|avp, spelling| {
        let Some(identity) = Identity::new(spelling, &view.table.shape) else {
            return Some(Err(Fault::about(
                &avp,
                result::INVALID_AVP_VALUE,
                "the identity is empty or unreadable",
            )));
        };
        last_affinity = Some(identity.affinity());
        let found = view.table.find(&identity)?;
        reasons.location = Some((avp, found));
        Some(Ok(found.pool))
    });
    let pool = found.transpose()?.or(view.config.locator.default_pool);
    match (last_affinity, request.message.header.application) {
        (Some(affinity), _) => Ok(pool.map(|pool| (pool, affinity))),
        (None, application::CX) => Err(Fault::missing(id::PUBLIC_IDENTITY)),
        (None, application::SH) => Err(Fault::missing(id::USER_IDENTITY)),
        (None, _) if pool.is_some() => Ok(pool.map(|pool| (pool, affinity(view, request)))),
        // Only a session's first request has to name its subscriber.
        (None, _) if request.message.u32(id::CC_REQUEST_NUMBER).is_some_and(|number| number != 0) => {
            Err(Fault::new(result::UNKNOWN_SESSION_ID, "the session is not known here"))
        }
        (None, application::GX | application::CREDIT_CONTROL) => Err(Fault::missing(id::SUBSCRIPTION_ID)),
        (None, _) => Err(Fault::missing(id::USER_NAME)),
    }
}

/// Of the first identity, or else of the session.
fn affinity(view: &View, request: &Request) -> u64 {
    let of_user = request.find_identity(|_, spelling| Identity::new(spelling, &view.table.shape));
    let of_session = || digest(request.session.map_or(&[], |session| session.data), &[0, 0]) as u64;
    of_user.map_or_else(of_session, |identity| identity.affinity())
}
