//! A message against its grammar. The order of AVPs and their M bits are not checked, because real peers
//! get them wrong and nothing depends on them.

use super::grammar::{self, Rule};
use crate::wire::dictionary::{self, Kind};
use crate::wire::{Avp, Avps, Fault, MAX_DEPTH, Message, application, id, result};

/// No grammar has more rules.
const MAX_RULES: usize = 24;

/// The first fault of a request or an answer, with the Result-Code and Failed-AVP of RFC 6733 7.
pub fn check(message: &Message) -> Result<(), Fault> {
    message.check_header()?;
    if message.header.application != application::CX {
        return Err(Fault::new(result::APPLICATION_UNSUPPORTED, "this is not Cx"));
    }
    let rules = grammar::of_message(message.header)
        .ok_or_else(|| Fault::new(result::COMMAND_UNSUPPORTED, "Cx has no such command"))?;
    check_all(message.avps(), &rules, 0)?;
    match message.header.is_request() || message.outcome().is_some() {
        true => Ok(()),
        false => Err(Fault::missing(id::RESULT_CODE)),
    }
}

fn check_all(avps: Avps, rules: &[&[Rule]], depth: usize) -> Result<(), Fault> {
    let (rules, mut seen) = (|| rules.iter().copied().flatten(), [false; MAX_RULES]);
    for avp in avps {
        let avp = avp?;
        for (rule, seen) in rules().zip(&mut seen) {
            match *rule {
                Rule::One(id) | Rule::AtMostOne(id) if id == avp.id && *seen => {
                    return Err(Fault::about(&avp, result::AVP_OCCURS_TOO_MANY_TIMES, "an AVP is repeated"));
                }
                Rule::One(id) | Rule::AtMostOne(id) | Rule::AtLeastOne(id) => *seen |= id == avp.id,
            }
        }
        check_value(&avp, depth)?;
    }
    rules().zip(seen).try_for_each(|(rule, seen)| match *rule {
        Rule::One(id) | Rule::AtLeastOne(id) if !seen => Err(Fault::missing(id)),
        _ => Ok(()),
    })
}

fn check_value(avp: &Avp, depth: usize) -> Result<(), Fault> {
    let invalid = |reason| Err(Fault::about(avp, result::INVALID_AVP_VALUE, reason));
    let Some(definition) = dictionary::by_id(avp.id) else {
        return match avp.is_mandatory() {
            true => Err(Fault::about(avp, result::AVP_UNSUPPORTED, "an unknown AVP has the M bit")),
            false => Ok(()),
        };
    };
    let values = dictionary::values_of(avp.id).len();
    match (definition.kind, avp.data) {
        (Kind::U32, &[a, b, c, d]) if values != 0 && u32::from_be_bytes([a, b, c, d]) as usize >= values => {
            invalid("an enumerated AVP has no such value")
        }
        (Kind::U32, [_, _, _, _]) | (Kind::Address, [_, _, _, ..]) | (Kind::Octets, _) => Ok(()),
        (Kind::U64, data) if data.len() == 8 => Ok(()),
        (Kind::U32 | Kind::U64 | Kind::Address, _) => Err(Fault::bad_length(avp.raw)),
        (Kind::Text, []) if names_something(avp.id) => invalid("a name is empty"),
        (Kind::Text, _) => avp.text().map_or_else(|| invalid("a text is not UTF-8"), |_| Ok(())),
        // It holds what was wrong with another message.
        (Kind::Grouped, _) if avp.id == id::FAILED_AVP => Ok(()),
        (Kind::Grouped, _) if depth == MAX_DEPTH => invalid("groups are nested too deeply"),
        (Kind::Grouped, _) => {
            check_all(avp.avps(), &[grammar::of_group(avp.id)], depth + 1).map_err(|fault| fault.within(avp))
        }
    }
}

fn names_something(id: id::Id) -> bool {
    matches!(
        id,
        id::SESSION_ID
            | id::ORIGIN_HOST
            | id::ORIGIN_REALM
            | id::DESTINATION_REALM
            | id::USER_NAME
            | id::PUBLIC_IDENTITY
            | id::WILDCARDED_PUBLIC_IDENTITY
            | id::SERVER_NAME
    )
}
