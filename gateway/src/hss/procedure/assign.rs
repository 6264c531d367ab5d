//! SAR (6.1.2.1), with the errors of 8.1 and the restoration of TS 23.380.

use super::{Context, Question, Verdict, unable};
use crate::cx::assignment::*;
use crate::cx::{feature, outcome};
use crate::hss::restoration::Restoration;
use crate::hss::state::Registration;
use crate::hss::{Record, RecordId, Server, Shelf, Sought};
use crate::wire::{Builder, Fault, Outcome, id, result};

/// SAR-Flags' bit, and values of Multiple-Registration-Indication and User-Data-Already-Available.
const PCSCF_RESTORATION: u32 = 1;
const MULTIPLE_REGISTRATION: u32 = 1;
const ALREADY_AVAILABLE: u32 = 1;

/// A SAR whose identities are known and belong together.
struct Assignment<'a> {
    question: &'a Question<'a>,
    context: &'a Context<'a>,
    kind: u32,
    asker: Server,
    private: Option<usize>,
    /// Those of its public identities, or else all of its private identity's.
    sets: Vec<usize>,
    /// What it brings, if both sides support restoration.
    restoration: Restoration,
}

pub fn assign(
    question: &Question,
    features: u32,
    shelf: &mut Shelf,
    context: &Context,
    body: &mut Builder,
) -> Verdict {
    let (id, assignment) = Assignment::new(question, features, shelf, context)?;
    let (record, _) = shelf.edit(id);
    let user = assignment.user(record);
    body.put(id::USER_NAME, record.subscription.privates[user].impi.text());
    assignment.check_server(record, body)?;
    // It would take an MME or an SGSN, and none is linked to this HSS.
    if question.has_flag(id::SAR_FLAGS, PCSCF_RESTORATION) {
        return Err(outcome::SERVING_NODE_FEATURE_UNSUPPORTED.into());
    }
    // Step 3.
    let verdict = match assignment.kind {
        NO_ASSIGNMENT => assignment.restore(record, body).map(|()| Outcome::SUCCESS),
        REGISTRATION | RE_REGISTRATION => assignment.register(record, body),
        UNREGISTERED_USER => assignment.keep_unregistered(record, body),
        _ => Ok(assignment.deregister(record)),
    };
    record.state.tidy();
    verdict
}

impl<'a> Assignment<'a> {
    /// Steps 1 and 2.
    fn new(
        question: &'a Question,
        features: u32,
        shelf: &Shelf,
        context: &'a Context,
    ) -> Verdict<(RecordId, Self)> {
        let (message, asker) = (&question.message, question.server(features)?);
        let kind = message
            .find(id::SERVER_ASSIGNMENT_TYPE)
            .ok_or_else(|| Fault::missing(id::SERVER_ASSIGNMENT_TYPE))?;
        let unknown_kind = || Fault::about(&kind, result::INVALID_AVP_VALUE, "this type is not for this HSS");
        let kind = kind.u32().filter(|&kind| kind <= TOO_MUCH_DATA).ok_or_else(unknown_kind)?;
        let info = message.find(id::SCSCF_RESTORATION_INFO).filter(|_| asker.has(feature::RESTORATION));

        let in_info = info
            .and_then(|info| info.find(id::USER_NAME)?.text())
            .map(|text| Sought::private(text, context.shape));
        let private = question.private.as_ref().or(in_info.as_ref());
        let private = private.map(|sought| shelf.private(sought).ok_or(outcome::USER_UNKNOWN)).transpose()?;
        let publics = question.publics.iter().map(|sought| shelf.public(sought).ok_or(outcome::USER_UNKNOWN));
        let publics = publics.collect::<Result<Vec<_>, _>>()?;
        let owner = private.map(|(id, _)| id).or(publics.first().map(|&(id, ..)| id));
        let id = owner.ok_or_else(|| Fault::missing(id::PUBLIC_IDENTITY))?;
        let (private, all) = (private.map(|(_, private)| private), &shelf.records[&id].subscription.sets);
        let is_theirs = |&set: &usize| private.is_none_or(|private| all[set].privates.contains(&private));

        let is_for_services = matches!(
            kind,
            UNREGISTERED_USER
                | TIMEOUT_DEREGISTRATION
                | USER_DEREGISTRATION
                | ADMINISTRATIVE_DEREGISTRATION
                | TOO_MUCH_DATA
        );
        let is_service =
            (0..all.len()).filter(is_theirs).map(|set| all[set].publics[0].psi).min() == Some(true);
        if !is_for_services && (is_service || publics.iter().any(|(.., public)| public.psi)) {
            return Err(outcome::USER_UNKNOWN.into());
        }
        if publics.iter().any(|(owner, set, _)| *owner != id || !is_theirs(set)) {
            return Err(outcome::IDENTITIES_DONT_MATCH.into());
        }
        if matches!(kind, NO_ASSIGNMENT..=UNREGISTERED_USER | AUTHENTICATION_FAILURE | AUTHENTICATION_TIMEOUT)
        {
            if let Some(second) = message.avps().with(id::PUBLIC_IDENTITY).nth(1) {
                return Err(Fault::about(
                    &second,
                    result::AVP_OCCURS_TOO_MANY_TIMES,
                    "this type takes one identity",
                )
                .into());
            } else if publics.is_empty() {
                return Err(Fault::missing(id::PUBLIC_IDENTITY).into());
            }
        }
        let sets: Vec<_> = match publics.is_empty() {
            true => (0..all.len()).filter(is_theirs).collect(),
            false => (0..all.len()).filter(|set| publics.iter().any(|(_, named, _)| named == set)).collect(),
        };
        if private.is_none()
            && matches!(kind, REGISTRATION | RE_REGISTRATION)
            && all[sets[0]].privates.len() > 1
        {
            return Err(Fault::missing(id::USER_NAME).into());
        }
        let restoration = info.as_ref().map(Restoration::of).unwrap_or_default();
        Ok((id, Self { question, context, kind, asker, private, sets, restoration }))
    }

    /// The private identity that was named, or else one of the first set's.
    fn user(&self, record: &Record) -> usize {
        self.private.unwrap_or_else(|| record.known_user(self.sets[0]))
    }

    /// 8.1.2: only a MAR changes the S-CSCF, unless an I-CSCF has found the old one unreachable.
    fn check_server(&self, record: &Record, body: &mut Builder) -> Verdict<()> {
        let may_take_over = record.state.may_reassign && self.kind <= UNREGISTERED_USER;
        match &record.state.server {
            Some(server) if server.is(&self.asker) || may_take_over => Ok(()),
            _ if self.kind == NO_ASSIGNMENT => Err(unable("this S-CSCF is not assigned to the user").into()),
            Some(server) => {
                body.put(id::SERVER_NAME, &server.name);
                Err(outcome::IDENTITY_ALREADY_REGISTERED.into())
            }
            None => Ok(()),
        }
    }

    /// Appends the user's data (6.6), and makes the asker the one that holds it.
    fn download(&self, record: &mut Record, is_forced: bool, body: &mut Builder) -> Verdict<()> {
        let (set, user, subscription) = (self.sets[0], self.user(record), &record.subscription);
        let has_it = self.question.message.u32(id::USER_DATA_ALREADY_AVAILABLE) == Some(ALREADY_AVAILABLE);
        if is_forced || !has_it || record.state.sets[set].is_stale {
            let (impi, shares) = (&subscription.privates[user].impi, self.asker.has(feature::SHARED_IFC));
            let data = self.context.catalog.user_data(impi, &subscription.sets[set], shares);
            body.put(id::USER_DATA, data.ok_or_else(super::too_long)?);
        }
        subscription.charging.write(body);
        if subscription.privates.len() > 1 {
            write_names(id::ASSOCIATED_IDENTITIES, 0..subscription.privates.len(), record, body);
        }
        if subscription.loose_route {
            body.u32(id::LOOSE_ROUTE_INDICATION, 1);
        }
        record.state.sets[set].is_stale = false;
        (record.state.server, record.state.may_reassign) = (Some(self.asker.clone()), false);
        Ok(())
    }

    /// Appends the user's data, with what an S-CSCF has stored here against the day that it loses it.
    fn restore(&self, record: &mut Record, body: &mut Builder) -> Verdict<()> {
        self.download(record, self.kind != NO_ASSIGNMENT, body)?;
        for Registration { private, restoration } in &record.state.sets[self.sets[0]].registrations {
            if self.asker.has(feature::RESTORATION) && !restoration.bytes().is_empty() {
                let impi = record.subscription.privates[*private].impi.text();
                body.group(id::SCSCF_RESTORATION_INFO, |info| {
                    _ = info.put(id::USER_NAME, impi).raw(restoration.bytes())
                });
            }
        }
        Ok(())
    }

    fn register(&self, record: &mut Record, body: &mut Builder) -> Verdict {
        let (set, user) = (self.sets[0], self.user(record));
        let stored = record.state.sets[set]
            .registration(user)
            .map(|known| known.restoration.clone())
            .unwrap_or_default();
        let is_multiple =
            self.question.message.u32(id::MULTIPLE_REGISTRATION_INDICATION) == Some(MULTIPLE_REGISTRATION);
        let restores = self.asker.has(feature::RESTORATION);
        // The S-CSCF takes this for the user's first contact, so it has lost the others.
        if self.kind == REGISTRATION && is_multiple && restores && !stored.bytes().is_empty() {
            self.restore(record, body)?;
            return Err(outcome::IN_ASSIGNMENT_TYPE.into());
        }
        let restoration = match self.kind {
            RE_REGISTRATION if self.restoration.bytes().is_empty() => stored,
            RE_REGISTRATION => stored.with(&self.restoration),
            _ => self.restoration.clone(),
        };
        if restoration.bytes().len() > Restoration::MAX_LEN {
            return Err(outcome::TOO_MUCH_DATA.into());
        }
        self.download(record, false, body)?;
        let standing = &mut record.state.sets[set];
        standing.pending.retain(|&other| other != user);
        standing.is_kept = false;
        match standing.registration(user) {
            Some(known) => known.restoration = restoration,
            None => standing.registrations.push(Registration { private: user, restoration }),
        }
        if restores && standing.registrations.len() > 1 {
            write_names(
                id::ASSOCIATED_REGISTERED_IDENTITIES,
                record.state.sets[set].registered(),
                record,
                body,
            );
        }
        Ok(Outcome::SUCCESS)
    }

    fn keep_unregistered(&self, record: &mut Record, body: &mut Builder) -> Verdict {
        let set = self.sets[0];
        if record.state.sets[set].is_registered() {
            if self.asker.has(feature::RESTORATION) {
                self.restore(record, body)?;
            }
            return Err(outcome::IN_ASSIGNMENT_TYPE.into());
        }
        self.download(record, false, body)?;
        (record.state.sets[set].is_kept, record.state.sets[set].kept_for) = (true, Some(self.user(record)));
        Ok(Outcome::SUCCESS)
    }

    fn deregister(&self, record: &mut Record) -> Outcome {
        let asks_to_keep = matches!(self.kind, TIMEOUT_STORE_SERVER_NAME | USER_STORE_SERVER_NAME);
        let keeps = asks_to_keep && record.state.server.is_some() && !record.subscription.disabled;
        for &set in &self.sets {
            let (user, standing) =
                (self.private.unwrap_or(record.known_user(set)), &mut record.state.sets[set]);
            // Of several flows only those that are named end.
            if let Some(known) = self.private.and_then(|private| standing.registration(private))
                && self.restoration.is_partial()
            {
                known.restoration = known.restoration.without(&self.restoration);
                if known.restoration.contacts().next().is_some() {
                    continue;
                }
            }
            // A set that is named may have only an emergency registration, which the HSS is not told of.
            let stays = keeps && (standing.is_served() || !self.question.publics.is_empty());
            standing.deregister(self.private);
            (standing.is_kept, standing.kept_for) = (stays && !standing.is_registered(), Some(user));
        }
        if asks_to_keep && !keeps { outcome::SERVER_NAME_NOT_STORED } else { Outcome::SUCCESS }
    }
}

fn write_names(group: id::Id, privates: impl Iterator<Item = usize>, record: &Record, body: &mut Builder) {
    let impi = |private: usize| record.subscription.privates[private].impi.text();
    body.group(group, |group| privates.for_each(|private| _ = group.put(id::USER_NAME, impi(private))));
}
