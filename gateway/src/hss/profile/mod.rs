//! Service profiles: operators' XML coming in, and User-Data going out (TS 29.228 6.6 and annex E).

mod criterion;
mod schema;
mod sip;
#[cfg(test)]
mod tests;
mod user_data;
mod xml;

use std::collections::BTreeMap;

pub use criterion::{Criterion, RegistrationType, SessionCase, Situation};
pub(super) use schema::is_sip_uri;
pub use sip::SipRequest;
pub use xml::Problem;

use self::xml::Element;
use super::subscription::Public;
use crate::locate::Wildcard;

/// The profile of an identity that names none.
const DEFAULT: &str = "default";
/// With a number, the name of a shared iFC set.
const SHARED: &str = "shared:";

/// A service profile without its identities. The texts are XML, ready to be sent.
#[derive(Clone, Debug, Default)]
pub struct Profile {
    criteria: Vec<Criterion>,
    shared: Vec<u32>,
    authorization: String,
    /// What vendors have added to the profile, to each identity, and to the subscription.
    own: Additions,
    identity: Additions,
    subscription: Additions,
}

/// An `Extension` that takes anything, and elements of other namespaces.
#[derive(Clone, Debug, Default)]
struct Additions {
    extension: String,
    foreign: String,
}

impl Additions {
    /// The open `Extension` lies within `depth` others.
    fn of(element: Option<&Element>, depth: usize) -> Self {
        let extension = std::iter::successors(element, |outer| outer.child("Extension")).nth(depth + 1);
        let foreign =
            element.iter().flat_map(|element| element.children()).filter(|child| child.is_foreign());
        Self { extension: Element::render(extension), foreign: Element::render(foreign) }
    }
}

impl Profile {
    /// `text` is an `IMSSubscription`, a `ServiceProfile`, or any number of `InitialFilterCriteria`.
    pub fn parse(text: &str) -> Result<Self, Problem> {
        let within = |name, elements| vec![Element::new(name, elements, 1)];
        let roots = xml::parse(text)?;
        let roots = match roots.first() {
            Some(root) if root.is("IMSSubscription") => roots,
            Some(root) if root.is("ServiceProfile") => within("IMSSubscription", roots),
            _ => within("IMSSubscription", within("ServiceProfile", roots)),
        };
        if let Some(second) = roots.get(1) {
            return Err(second.problem("follows the end of the document"));
        }
        let root = schema::conform(&roots[0], schema::SUBSCRIPTION)?;
        let profile = root.child("ServiceProfile").expect("the schema requires it");
        let mut criteria: Vec<Criterion> = Vec::new();
        for element in profile.all("InitialFilterCriteria") {
            let criterion = Criterion::new(element)?;
            if criteria.iter().any(|other| other.priority == criterion.priority) {
                return Err(
                    element.problem(format_args!("has priority {}, as another has", criterion.priority))
                );
            }
            criteria.push(criterion);
        }
        let shared = profile.all("Extension").flat_map(|extension| extension.all("SharedIFCSetID"));
        Ok(Self {
            criteria,
            shared: shared.filter_map(|id| id.text().parse().ok()).collect(),
            authorization: Element::render(profile.child("CoreNetworkServicesAuthorization")),
            own: Additions::of(Some(profile), 1),
            identity: Additions::of(profile.child("PublicIdentity"), 3),
            subscription: Additions::of(Some(&root), 0),
        })
    }
}

/// What all subscriptions share.
#[derive(Default)]
pub struct Catalog {
    profiles: BTreeMap<String, Profile>,
    empty: Profile,
    /// Every wildcarded identity, the most specific first.
    pub wildcards: Vec<Wildcard>,
}

impl Catalog {
    pub fn insert(&mut self, name: &str, profile: Profile) -> Result<(), String> {
        let is_number =
            |id: &str| id.parse::<i32>().is_ok_and(|number| number >= 0 && number.to_string() == id);
        if !(1..=255).contains(&name.len()) || name.contains(char::is_control) {
            return Err(format!("{name:?} is not a usable name for a profile"));
        } else if name.strip_prefix(SHARED).is_some_and(|id| !is_number(id) || !profile.shared.is_empty()) {
            return Err(format!("{name:?}: a shared set is named like {SHARED}1, and refers to no other"));
        }
        self.profiles.insert(name.into(), profile);
        Ok(())
    }

    /// Whether every shared set that is named is there, and no two of a user's criteria have one priority.
    pub fn check(&self) -> Result<(), String> {
        for (name, profile) in &self.profiles {
            if let Some(id) = profile.shared.iter().find(|id| !self.has(&format!("{SHARED}{id}"))) {
                return Err(format!(
                    "profile {name:?} names shared set {id}: import that first, as {SHARED}{id}"
                ));
            }
            if let Some(pair) =
                self.criteria_of(profile).windows(2).find(|pair| pair[0].priority == pair[1].priority)
            {
                return Err(format!(
                    "with its shared sets, profile {name:?} has priority {} twice",
                    pair[0].priority
                ));
            }
        }
        Ok(())
    }

    pub fn has(&self, name: &str) -> bool {
        self.profiles.contains_key(name)
    }

    fn name_of(public: &Public) -> &str {
        public.profile.as_deref().unwrap_or(DEFAULT)
    }

    fn profile(&self, public: &Public) -> &Profile {
        self.profiles.get(Self::name_of(public)).unwrap_or(&self.empty)
    }

    /// Whether what an S-CSCF has for the identity changes with the profile `name`. One that has shared sets
    /// keeps its own copy of them.
    pub(super) fn depends_on(&self, public: &Public, name: &str, shares: bool) -> bool {
        let id = name.strip_prefix(SHARED).and_then(|id| id.parse().ok()).filter(|_| !shares);
        Self::name_of(public) == name || id.is_some_and(|id| self.profile(public).shared.contains(&id))
    }

    fn criteria_of<'a>(&'a self, profile: &'a Profile) -> Vec<&'a Criterion> {
        let shared = profile.shared.iter().filter_map(|id| self.profiles.get(&format!("{SHARED}{id}")));
        let mut criteria: Vec<_> =
            [profile].into_iter().chain(shared).flat_map(|each| &each.criteria).collect();
        criteria.sort_by_key(|criterion| criterion.priority);
        criteria
    }

    /// Its own and its shared sets', in the order in which they are tried.
    pub fn criteria(&self, public: &Public) -> Vec<&Criterion> {
        self.criteria_of(self.profile(public))
    }

    /// Whether any criterion could apply to a call that comes while the user is not registered.
    pub(super) fn serves_unregistered(&self, public: &Public) -> bool {
        let (case, registration) = (SessionCase::TerminatingUnregistered, RegistrationType::Initial);
        let situation = Situation { case, registration, request: None };
        self.criteria(public).iter().any(|criterion| criterion.applies(situation) != Some(false))
    }
}
