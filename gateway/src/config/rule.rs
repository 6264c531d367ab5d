//! Routes and mediations.

use gateway_ebpf::table::PoolId;
use regex::bytes::Regex;

use super::{Name, Pattern};
use crate::wire::dictionary::Definition;
use crate::wire::{Avps, Header, Message};

/// Which requests a rule is for. Each list that is not empty must have a match; all AVP conditions must
/// hold.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub applications: Vec<u32>,
    pub commands: Vec<u32>,
    pub realms: Vec<Pattern>,
    pub from: Vec<Pattern>,
    pub avps: Vec<AvpCondition>,
}

impl Conditions {
    pub fn covers_application(&self, application: u32) -> bool {
        self.applications.is_empty() || self.applications.contains(&application)
    }

    pub fn matches(&self, request: &Message, realm: &[u8], from: &Name) -> bool {
        let Header { application, command, .. } = request.header;
        self.covers_application(application)
            && (self.commands.is_empty() || self.commands.contains(&command))
            && Pattern::admit(&self.realms, realm)
            && Pattern::admit(&self.from, from.as_bytes())
            && self.avps.iter().all(|condition| condition.holds_in(request.avps(), &condition.path))
    }
}

/// Holds if any AVP at the end of the path passes the test.
#[derive(Clone, Debug)]
pub struct AvpCondition {
    /// From the top level down. Never empty.
    pub path: Vec<Definition>,
    pub test: Test,
}

#[derive(Clone, Debug)]
pub enum Test {
    Equals(Vec<u8>),
    /// An empty prefix tests for presence.
    Prefix(Vec<u8>),
    Regex(Regex),
}

impl AvpCondition {
    fn holds_in(&self, avps: Avps, path: &[Definition]) -> bool {
        avps.with(path[0].id).any(|avp| match (&path[1..], &self.test) {
            ([], Test::Equals(value)) => avp.data == value,
            ([], Test::Prefix(prefix)) => avp.data.starts_with(prefix),
            ([], Test::Regex(regex)) => regex.is_match(avp.data),
            (deeper, _) => self.holds_in(avp.avps(), deeper),
        })
    }
}

#[derive(Clone, Debug)]
pub struct Route {
    /// How messages refer to it.
    pub label: String,
    pub when: Conditions,
    pub action: Action,
    /// Whether Cx requests must keep to their grammar.
    pub check: bool,
    /// `None` for the subscriber's.
    pub pool: Option<PoolId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Proxy,
    Redirect,
    /// With this Result-Code.
    Reject(u32),
}

#[derive(Clone, Debug)]
pub struct Mediation {
    pub label: String,
    pub when: Conditions,
    pub request: Vec<Edit>,
    pub answer: Vec<Edit>,
}

#[derive(Clone, Debug)]
pub struct Edit {
    /// From the top level down. Never empty.
    pub path: Vec<Definition>,
    pub change: Change,
}

#[derive(Clone, Debug)]
pub enum Change {
    Add(Vec<u8>),
    /// Replaces every such AVP's value, or adds one.
    Set(Vec<u8>),
    Remove,
    /// Replaces the first match in each value. `$1` is a group.
    Rewrite(Regex, Vec<u8>),
}
