//! What an I-CSCF asks: UAR (6.1.1.1) and LIR (6.1.4.1).

use super::{Context, Pair, Question, Verdict};
use crate::cx::{EMERGENCY_REGISTRATION, authorization, feature, outcome};
use crate::hss::{RecordId, Shelf};
use crate::wire::{Builder, Outcome, id, result};

const REJECTED: Outcome = Outcome::base(result::AUTHORIZATION_REJECTED);

pub fn authorize(
    question: &Question,
    features: u32,
    shelf: &mut Shelf,
    context: &Context,
    body: &mut Builder,
) -> Verdict {
    let Pair { id, set, .. } = question.pair(shelf)?;
    let (subscription, state) = (&shelf.records[&id].subscription, &shelf.records[&id].state);
    let kind = question.message.u32(id::USER_AUTHORIZATION_TYPE).unwrap_or(authorization::REGISTRATION);
    // Steps 3 and 4. Nothing stands in the way of an emergency.
    if !question.has_flag(id::UAR_FLAGS, EMERGENCY_REGISTRATION) {
        let visited = question.message.find(id::VISITED_NETWORK_IDENTIFIER).map_or(&[][..], |avp| avp.data);
        let registers = kind != authorization::DEREGISTRATION;
        if subscription.sets[set].is_barred() {
            return Err(REJECTED.into());
        } else if registers && !subscription.may_roam(visited, context.node.realm.as_str()) {
            return Err(outcome::ROAMING_NOT_ALLOWED.into());
        } else if registers && subscription.disabled {
            return Err(REJECTED.into());
        }
    }
    // Step 5.
    match (kind, &state.server) {
        (authorization::CAPABILITIES, _) => Ok(offer_reselection(id, features, shelf, body)),
        (authorization::DEREGISTRATION, Some(server)) if state.sets[set].is_served() => {
            body.put(id::SERVER_NAME, &server.name);
            Ok(Outcome::SUCCESS)
        }
        (authorization::DEREGISTRATION, _) => Err(outcome::IDENTITY_NOT_REGISTERED.into()),
        (_, Some(server)) => {
            body.put(id::SERVER_NAME, &server.name);
            Ok(outcome::SUBSEQUENT_REGISTRATION)
        }
        (_, None) => {
            subscription.capabilities.write(body);
            Ok(outcome::FIRST_REGISTRATION)
        }
    }
}

pub fn locate(
    question: &Question,
    features: u32,
    shelf: &mut Shelf,
    context: &Context,
    body: &mut Builder,
) -> Verdict {
    let found = question.publics.first().and_then(|sought| shelf.public(sought));
    let (id, set, public) = found.ok_or(outcome::USER_UNKNOWN)?;
    let (subscription, state) = (&shelf.records[&id].subscription, &shelf.records[&id].state);
    if public.impu.is_wildcard() {
        body.put(id::WILDCARDED_PUBLIC_IDENTITY, public.impu.text());
    }
    let is_originating = question.message.find(id::ORIGINATING_REQUEST).is_some();
    let wants_capabilities =
        question.message.u32(id::USER_AUTHORIZATION_TYPE) == Some(authorization::CAPABILITIES);
    let is_open = !public.barred && !subscription.disabled;
    // A request that comes from the application server must not be sent back to it.
    if let Some(direct) = public.server.as_ref().filter(|_| is_open && !is_originating) {
        body.put(id::SERVER_NAME, direct);
        return Ok(Outcome::SUCCESS);
    }
    if !(state.sets[set].is_served()
        || is_originating
        || is_open && context.catalog.serves_unregistered(public))
    {
        return Err(outcome::IDENTITY_NOT_REGISTERED.into());
    }
    match &state.server {
        Some(_) if wants_capabilities => Ok(offer_reselection(id, features, shelf, body)),
        Some(server) => {
            body.put(id::SERVER_NAME, &server.name);
            Ok(Outcome::SUCCESS)
        }
        None => {
            subscription.capabilities.write(body);
            Ok(outcome::UNREGISTERED_SERVICE)
        }
    }
}

/// The I-CSCF cannot reach the assigned S-CSCF, and wants to choose another.
fn offer_reselection(id: RecordId, features: u32, shelf: &mut Shelf, body: &mut Builder) -> Outcome {
    let (record, _) = shelf.edit(id);
    record.subscription.capabilities.write(body);
    record.state.may_reassign |= features & feature::RESTORATION != 0 && record.state.server.is_some();
    Outcome::SUCCESS
}
