//! Changing subscriptions: what stays of their state, and what their S-CSCF must be told.

use super::notice::News;
use super::profile::Catalog;
use super::state::Registration;
use super::subscription::{Private, Public, Set};
use super::{Identifier, Notice, Reason, Record, RecordId, Shelf, State, Subscription, written};
use crate::cx::feature;
use crate::wire::command;

/// A subscription that has been checked by itself, and not yet against the others.
#[derive(Clone, Debug, PartialEq)]
pub struct Draft {
    pub pool: Option<String>,
    pub subscription: Subscription,
    /// For each private identity.
    pub sqns: Vec<u64>,
    pub form: Form,
}

/// How much of its subscription a draft speaks of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    Whole,
    /// One private identity and one set. The rest stays as it is.
    Row,
    /// A row that names no public identity. Its set is only for a SIM that has none yet.
    Keys,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Added,
    Changed,
    Unchanged,
}

impl Shelf {
    /// The owners of the draft's identities and SIMs must be on the shelf, and its retired sequence numbers.
    /// `pool` is for a new subscription that names none.
    pub fn provision(&mut self, draft: Draft, pool: &str) -> Result<Effect, String> {
        let id = self.target_of(&draft)?;
        let old = id.map(|id| &self.records[&id]);
        let given: Vec<_> =
            draft.subscription.privates.iter().map(|private| private.impi.clone()).zip(draft.sqns).collect();
        let subscription = match old {
            Some(old) if draft.form != Form::Whole => {
                merge_row(&old.subscription, draft.subscription, draft.form)?
            }
            _ => draft.subscription,
        };
        self.check_sims(&subscription, id)?;
        let pool = draft.pool.or(old.map(|old| old.pool.clone())).unwrap_or_else(|| pool.into());
        let (mut new, mut notices) = (
            Record { pool, state: State::new(&subscription), subscription: subscription.into() },
            Vec::new(),
        );
        old.inspect(|old| carry_over(old, &mut new, &mut notices));
        // A subscription is being divided. The RTRs of the part that came first are overtaken by this.
        if let Some(parent) =
            given.iter().find_map(|(impi, _)| self.departed.get(impi.key())).filter(|_| old.is_none())
        {
            carry_over(parent, &mut new, &mut notices);
            notices.retain(|notice| notice.command() == command::PUSH_PROFILE);
        }
        for (impi, sqn) in given {
            let before = old.iter().flat_map(|old| old.subscription.privates.iter().zip(&old.state.privates));
            let used = before.filter(|(was, _)| was.impi.sim() == impi.sim()).map(|(_, state)| state.sqn);
            let least = used.chain(self.retired.get(impi.sim()).copied()).fold(sqn, u64::max);
            if let Some(private) =
                new.subscription.private(impi.key()).map(|index| &mut new.state.privates[index])
            {
                private.sqn = private.sqn.max(least);
            }
        }
        if old == Some(&new) {
            return Ok(Effect::Unchanged);
        }
        self.notices.extend(notices);
        id.inspect(|&id| self.retire(id, Some(&new.subscription)));
        self.last_id += RecordId::from(id.is_none());
        self.replace(id.unwrap_or(self.last_id), Some(new));
        Ok(if id.is_some() { Effect::Changed } else { Effect::Added })
    }

    /// The subscription that a draft changes: that of its private identities, or for a row that of its set.
    fn target_of(&self, draft: &Draft) -> Result<Option<RecordId>, String> {
        let owner = |identifier: &Identifier| self.owner(identifier.key());
        let all = || draft.subscription.identifiers();
        let deciding = if draft.form != Form::Whole { usize::MAX } else { draft.subscription.privates.len() };
        let target = all().take(deciding).find_map(owner).map(|(id, _)| id);
        match all().find_map(|identifier| {
            Some((identifier, owner(identifier).filter(|(id, _)| Some(*id) != target)?))
        }) {
            Some((taken, (_, other))) => Err(format!(
                "{taken} is in the subscription of {}: take it out of that one first",
                other.subscription.privates[0].impi
            )),
            None => Ok(target),
        }
    }

    /// Two private identities of one SIM would each count its sequence numbers, and use them twice.
    fn check_sims(&self, subscription: &Subscription, id: Option<RecordId>) -> Result<(), String> {
        for Private { impi, .. } in subscription.privates.iter().filter(|private| private.aka.is_some()) {
            let owners = impi.keys_of_sim().into_iter().flat_map(|keys| self.owners.range(keys));
            let others = owners.filter(|(_, owner)| Some(**owner) != id);
            let mut privates = others
                .flat_map(|(_, owner)| &self.records[owner].subscription.privates)
                .chain(&subscription.privates);
            let is_twin = |other: &&Private| {
                other.aka.is_some() && other.impi.sim() == impi.sim() && other.impi.key() != impi.key()
            };
            if let Some(twin) = privates.find(is_twin) {
                return Err(format!("{impi} is the same SIM as {}: delete that one first", twin.impi));
            }
        }
        Ok(())
    }

    /// Remembers the private identities that leave, in case they come back.
    fn retire(&mut self, id: RecordId, successor: Option<&Subscription>) {
        let old = &self.records[&id];
        for (Private { impi, .. }, state) in old.subscription.privates.iter().zip(&old.state.privates) {
            if successor.is_some_and(|successor| successor.private(impi.key()).is_some()) {
                continue;
            }
            self.departed.extend(successor.map(|_| (impi.key().into(), old.clone())));
            if state.sqn != 0 {
                let highest = self.retired.entry(impi.sim().into()).or_default();
                *highest = state.sqn.max(*highest);
            }
        }
    }

    pub fn delete(&mut self, id: RecordId) {
        let record = &self.records[&id];
        for set in 0..record.state.sets.len() {
            self.notices.extend(record.terminations(set, None, Reason::PermanentTermination, None));
        }
        self.retire(id, None);
        self.replace(id, None);
    }
}

impl Record {
    /// The PPRs that are due because the profiles with these names have changed.
    pub fn updates_for<'a>(
        &'a self,
        names: &'a [String],
        catalog: &'a Catalog,
    ) -> impl Iterator<Item = Notice> {
        let shares = self.state.server.as_ref().is_some_and(|server| server.has(feature::SHARED_IFC));
        let is_changed = move |public| names.iter().any(|name| catalog.depends_on(public, name, shares));
        let sets =
            (0..).zip(&self.subscription.sets).filter(move |(_, set)| set.publics.iter().any(is_changed));
        sets.filter_map(|(set, _)| {
            self.notice(set, None, News::Update { profile: true, charging: false, digest: false })
        })
    }
}

/// `old` with the keys and the set of a row. What a row cannot say stays as it is.
fn merge_row(old: &Subscription, mut row: Subscription, form: Form) -> Result<Subscription, String> {
    let (mut merged, given, mut set) = (old.clone(), row.privates.remove(0), row.sets.remove(0));
    let known = old.private(given.impi.key());
    let user = known.unwrap_or(old.privates.len());
    match known.map(|known| old.privates[known].clone()) {
        Some(was) => {
            merged.privates[user] = Private {
                impi: given.impi,
                aka: given.aka.or(was.aka),
                digest: given.digest.or(was.digest),
                ..was
            }
        }
        None => merged.privates.push(given),
    }
    if let Some(kept) = old.sets.iter().find(|kept| form == Form::Keys && kept.privates.contains(&user)) {
        let profile = set.publics[0].profile.clone();
        set.publics =
            kept.publics.iter().map(|public| Public { profile: profile.clone(), ..public.clone() }).collect();
    }
    let places = |is_it: &dyn Fn(&Set) -> bool| {
        (0..old.sets.len()).filter(|&place| is_it(&old.sets[place])).collect::<Vec<_>>()
    };
    let is_own = |other: &Set| other.privates == [user];
    let is_same = |other: &Set| {
        other.publics.len() == set.publics.len()
            && set.identifiers().all(|impu| other.public(impu.key()).is_some())
    };
    let place = match (
        &places(&|other| other.overlaps(&set))[..],
        &places(&|other| other.privates.contains(&user))[..],
    ) {
        (&[place], _) if is_own(&old.sets[place]) || is_same(&old.sets[place]) => place,
        ([], &[place]) if is_own(&old.sets[place]) => place,
        ([], _) => {
            merged.sets.push(Set::default());
            old.sets.len()
        }
        ([place, ..], _) => {
            let other = &old.sets[*place];
            return Err(format!(
                "this impu is partly the set of {} and {}: rows that share a set list the same identities, and only the full form changes those",
                old.privates[other.privates[0]].impi, other.publics[0].impu
            ));
        }
    };
    let target = &mut merged.sets[place];
    let keep = |given: Public| match target.public(given.impu.key()).cloned() {
        Some(was) => Public {
            impu: given.impu,
            barred: given.barred || was.barred,
            profile: given.profile.or(was.profile),
            ..was
        },
        None => given,
    };
    target.publics = set.publics.into_iter().map(keep).collect();
    if !target.privates.contains(&user) {
        target.privates.push(user);
    }
    written::check_whole(&merged).map(|()| merged)
}

/// Gives `new` all of the state of `old` that still has a place. Sets are known by their identities.
fn carry_over(old: &Record, new: &mut Record, notices: &mut Vec<Notice>) {
    let (was, now, state) = (&old.subscription, &new.subscription, &mut new.state);
    let moved: Vec<_> = was.privates.iter().map(|private| now.private(private.impi.key())).collect();
    for (to, authentication) in moved.iter().zip(&old.state.privates) {
        to.inspect(|&to| state.privates[to] = *authentication);
    }
    (state.server, state.may_reassign) = (old.state.server.clone(), old.state.may_reassign);
    let is_outgrown =
        now.capabilities.mandatory.iter().any(|needed| !was.capabilities.mandatory.contains(needed));
    let mut has_changed = vec![false; now.sets.len()];

    for (index, (set, standing)) in was.sets.iter().zip(&old.state.sets).enumerate() {
        let mut end = |private, reason| notices.extend(old.terminations(index, private, reason, None));
        let mut heirs: Vec<_> = (0..now.sets.len()).filter(|&heir| now.sets[heir].overlaps(set)).collect();
        let is_gone = heirs.is_empty();
        // What was barred before may still have been let in for an emergency.
        heirs.retain(|&heir| {
            (set.is_barred() || !now.sets[heir].is_barred()) && (was.disabled || !now.disabled)
        });
        let causes = [
            (is_gone, Reason::PermanentTermination),
            (heirs.is_empty(), Reason::RemoveScscf),
            (is_outgrown, Reason::ServerChange),
        ];
        if let Some((_, reason)) = causes.into_iter().find(|&(applies, _)| applies) {
            end(None, reason);
            continue;
        }
        let user_of = |heir: usize, private: usize| {
            moved[private].filter(|user| now.sets[heir].privates.contains(user))
        };
        for private in standing
            .registered()
            .filter(|&private| heirs.iter().all(|&heir| user_of(heir, private).is_none()))
        {
            end(Some(private), Reason::PermanentTermination);
        }
        for heir in heirs {
            let target = &mut state.sets[heir];
            for registration in &standing.registrations {
                let user =
                    user_of(heir, registration.private).filter(|&user| target.registration(user).is_none());
                target
                    .registrations
                    .extend(user.map(|private| Registration { private, ..registration.clone() }));
            }
            target.pending.extend(standing.pending.iter().filter_map(|&private| user_of(heir, private)));
            target.is_kept = (target.is_kept || standing.is_kept) && !target.is_registered();
            target.kept_for =
                target.kept_for.or(standing.kept_for.and_then(|private| user_of(heir, private)));
            target.is_stale |= standing.is_stale;
            has_changed[heir] |= now.sets[heir].publics != set.publics;
        }
    }
    state.tidy();

    // No PPR can say that there are no addresses any more.
    let (new, charging) =
        (&*new, ![&was.charging, &Default::default()].contains(&&new.subscription.charging));
    for (set, profile) in has_changed.into_iter().enumerate() {
        if profile || charging {
            notices.extend(new.notice(set, None, News::Update { profile, charging, digest: false }));
        }
    }
    for (before, user) in was.privates.iter().zip(moved).filter_map(|(before, user)| Some((before, user?))) {
        let digest = &new.subscription.privates[user].digest;
        let set = new.state.sets.iter().position(|set| set.registered().any(|private| private == user));
        if let Some(set) = set
            .filter(|_| new.state.privates[user].uses_digest && digest.is_some() && *digest != before.digest)
        {
            notices.extend(new.notice(
                set,
                Some(user),
                News::Update { profile: false, charging: false, digest: true },
            ));
        }
    }
}
