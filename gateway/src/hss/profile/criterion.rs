//! Initial filter criteria, and whether a request meets them (TS 23.218 5.2, TS 29.228 annexes B and C).

use std::collections::BTreeSet;
use std::fmt;

use regex::RegexBuilder;

use super::sip::SipRequest;
use super::xml::{Element, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum SessionCase {
    Originating,
    #[value(alias = "terminating-registered")]
    Terminating,
    TerminatingUnregistered,
    OriginatingUnregistered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum RegistrationType {
    Initial,
    Renewal,
    Removal,
}

#[derive(Clone, Debug)]
pub struct Criterion {
    pub priority: u32,
    pub server: String,
    /// Whether the session ends if the server cannot be reached.
    pub is_essential: bool,
    /// Whether it is only for unregistered users, or only for registered ones. `None` for both.
    pub is_for_unregistered: Option<bool>,
    /// Whether groups are ORs that must all hold, and not ANDs of which one must.
    pub is_conjunctive: bool,
    /// Without any it always applies.
    pub triggers: Vec<Trigger>,
    pub(super) xml: String,
}

#[derive(Clone, Debug)]
pub struct Trigger {
    pub groups: Vec<u32>,
    is_negated: bool,
    test: Test,
}

#[derive(Clone, Debug)]
enum Test {
    RequestUri(String),
    /// With the kinds of REGISTER that count, if not all do.
    Method(String, Vec<RegistrationType>),
    Header(String, Option<String>),
    Case(SessionCase),
    Sdp(String, Option<String>),
}

/// What a trigger is tested against.
#[derive(Clone, Copy)]
pub struct Situation<'a> {
    pub case: SessionCase,
    pub registration: RegistrationType,
    /// `None` for any request but a REGISTER.
    pub request: Option<&'a SipRequest>,
}

fn number(element: &Element) -> u32 {
    element.text().parse().unwrap_or(0)
}

impl Criterion {
    /// `element` conforms to the schema.
    pub(super) fn new(element: &Element) -> Result<Self, Problem> {
        let (point, server) = (element.child("TriggerPoint"), element.child("ApplicationServer"));
        let is_set = |parent: Option<&Element>, name| {
            parent.and_then(|parent| parent.child(name)).map(number) == Some(1)
        };
        Ok(Self {
            priority: element.child("Priority").map_or(0, number),
            server: server
                .and_then(|server| server.child("ServerName"))
                .map(Element::text)
                .unwrap_or_default(),
            is_essential: is_set(server, "DefaultHandling"),
            is_for_unregistered: element.child("ProfilePartIndicator").map(|part| number(part) == 1),
            is_conjunctive: is_set(point, "ConditionTypeCNF"),
            triggers: point
                .iter()
                .flat_map(|point| point.all("SPT"))
                .map(Trigger::new)
                .collect::<Result<_, _>>()?,
            xml: Element::render([element]),
        })
    }

    pub fn is_for(&self, case: SessionCase) -> bool {
        let is_unregistered =
            matches!(case, SessionCase::TerminatingUnregistered | SessionCase::OriginatingUnregistered);
        self.is_for_unregistered.is_none_or(|wanted| wanted == is_unregistered)
    }

    pub fn groups(&self) -> BTreeSet<u32> {
        self.triggers.iter().flat_map(|trigger| trigger.groups.iter().copied()).collect()
    }

    /// `None` if that depends on what is not known.
    pub fn applies(&self, situation: Situation) -> Option<bool> {
        let group = |group| {
            let members = self.triggers.iter().filter(|trigger| trigger.groups.contains(&group));
            combine(!self.is_conjunctive, members.map(|trigger| trigger.holds(situation, true)))
        };
        match self.is_for(situation.case) {
            true if !self.triggers.is_empty() => {
                combine(self.is_conjunctive, self.groups().into_iter().map(group))
            }
            is_for => Some(is_for),
        }
    }
}

/// AND or OR, in a logic where `None` is unknown.
fn combine(needs_all: bool, values: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    let values: Vec<_> = values.collect();
    match values.contains(&Some(!needs_all)) {
        true => Some(!needs_all),
        false => values.iter().all(Option::is_some).then_some(needs_all),
    }
}

impl Trigger {
    fn new(element: &Element) -> Result<Self, Problem> {
        use RegistrationType::*;
        use SessionCase::*;
        let test = |child: &Element| {
            let text = |name| child.child(name).map(Element::text);
            let content = text("Content").filter(|content| !content.is_empty());
            let kinds = element.all("Extension").flat_map(|extension| extension.all("RegistrationType"));
            Some(match child.name.local_name.as_str() {
                _ if child.is_foreign() => return None,
                "RequestURI" => Test::RequestUri(child.text()),
                "Method" => Test::Method(
                    child.text(),
                    kinds.map(|kind| [Initial, Renewal, Removal][number(kind) as usize]).collect(),
                ),
                "SIPHeader" => Test::Header(text("Header")?, content),
                "SessionCase" => Test::Case(
                    [Originating, Terminating, TerminatingUnregistered, OriginatingUnregistered]
                        [number(child) as usize],
                ),
                "SessionDescription" => Test::Sdp(text("Line")?, content),
                _ => return None,
            })
        };
        let mut tests = element.children().filter_map(test);
        let (Some(test), None) = (tests.next(), tests.next()) else {
            return Err(element.problem(
                "needs just one of RequestURI, Method, SIPHeader, SessionCase and SessionDescription",
            ));
        };
        let is_negated = element.child("ConditionNegated").map(number) == Some(1);
        Ok(Self { groups: element.all("Group").map(number).collect(), is_negated, test })
    }

    /// `None` without the request, or if an expression is beyond the `regex` crate. An expression must match a
    /// whole value (B.2.3), but some S-CSCFs are content with a part.
    pub fn holds(&self, situation: Situation, is_whole: bool) -> Option<bool> {
        let matches = |expression: Option<&String>, values: Vec<&str>| {
            let Some(expression) = expression else { return Some(!values.is_empty()) };
            let pattern = if is_whole { format!("^(?:{expression})$") } else { expression.clone() };
            let regex = RegexBuilder::new(&pattern).size_limit(1 << 20).build().ok()?;
            Some(values.iter().any(|value| regex.is_match(value)))
        };
        let is_met = match (&self.test, situation.request) {
            (Test::Case(case), _) => *case == situation.case,
            (Test::Method(method, _), None) if method.eq_ignore_ascii_case("REGISTER") => false,
            (_, None) => return None,
            (Test::RequestUri(uri), Some(request)) => {
                *uri == request.uri || matches(Some(uri), vec![&request.uri])?
            }
            (Test::Method(method, kinds), Some(request)) => {
                method.split('|').any(|method| method.eq_ignore_ascii_case(&request.method))
                    && (request.method != "REGISTER"
                        || kinds.is_empty()
                        || kinds.contains(&situation.registration))
            }
            (Test::Header(name, content), Some(request)) => {
                matches(content.as_ref(), request.values(name).collect())?
            }
            (Test::Sdp(line, content), Some(request)) => {
                matches(content.as_ref(), request.sdp(line).collect())?
            }
        };
        Some(is_met != self.is_negated)
    }
}

impl fmt::Display for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(if self.is_negated { "not: " } else { "" })?;
        match &self.test {
            Test::RequestUri(uri) => write!(f, "the Request-URI matches {uri:?}"),
            Test::Method(method, kinds) if kinds.is_empty() => write!(f, "the method is {method:?}"),
            Test::Method(method, kinds) => write!(f, "the method is {method:?}, as one of {kinds:?}"),
            Test::Header(name, None) => write!(f, "there is a header {name:?}"),
            Test::Header(name, Some(content)) => write!(f, "a header {name:?} matches {content:?}"),
            Test::Case(case) => write!(f, "the session case is {case:?}"),
            Test::Sdp(line, None) => write!(f, "the SDP has a line {line:?}"),
            Test::Sdp(line, Some(content)) => write!(f, "an SDP line {line:?} matches {content:?}"),
        }
    }
}
