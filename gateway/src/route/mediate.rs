//! The operator's edits to requests and answers.

use std::borrow::Cow;

use crate::config::{Change, Config, Edit, Mediation, Name};
use crate::wire::dictionary::Definition;
use crate::wire::{Avps, Builder, Message, id};

/// The mediations for a request. All are chosen by the request as it came, before any has edited it.
pub fn mediations_of<'a>(
    config: &'a Config,
    request: &Message,
    from: &Name,
) -> impl Iterator<Item = &'a Mediation> {
    let realm = request.find(id::DESTINATION_REALM).map_or(&[][..], |avp| avp.data);
    config.mediations.iter().filter(move |mediation| mediation.when.matches(request, realm, from))
}

/// The request after all its mediations, if there are any.
pub fn edit_request(config: &Config, request: &Message, from: &Name) -> Option<Vec<u8>> {
    apply(request, mediations_of(config, request, from).flat_map(|mediation| &mediation.request))
}

pub fn edit_answer(config: &Config, request: &Message, from: &Name, answer: &Message) -> Option<Vec<u8>> {
    apply(answer, mediations_of(config, request, from).flat_map(|mediation| &mediation.answer))
}

/// An edit that would take a message past this is left out, so that its length always fits its field.
const MAX_LEN: usize = 8 << 20;

fn apply<'a>(message: &Message, edits: impl Iterator<Item = &'a Edit>) -> Option<Vec<u8>> {
    edits.fold(None, |edited: Option<Vec<u8>>, edit| {
        let before = edited.as_deref().map_or(*message, Message::known);
        let after =
            Builder::message(before.header, |out| edit_level(out, before.avps(), &edit.path, &edit.change));
        if after.len() <= MAX_LEN { Some(after) } else { edited }
    })
}

/// Copies `avps`, with `change` made at `path` below them.
fn edit_level(out: &mut Builder, avps: Avps, path: &[Definition], change: &Change) {
    let (here, deeper) = (path[0], &path[1..]);
    let mut is_present = false;
    for avp in avps.flatten() {
        is_present |= avp.id == here.id;
        match change {
            _ if avp.id != here.id => out.raw(avp.raw),
            _ if !deeper.is_empty() && avp.avps().check().is_err() => out.raw(avp.raw),
            _ if !deeper.is_empty() => {
                out.flagged_group(avp.id, avp.flags(), |group| edit_level(group, avp.avps(), deeper, change))
            }
            Change::Add(_) => out.raw(avp.raw),
            Change::Set(value) => out.flagged(avp.id, avp.flags(), value),
            Change::Remove => out,
            Change::Rewrite(regex, replacement) => match regex.replace(avp.data, &replacement[..]) {
                Cow::Owned(value) => out.flagged(avp.id, avp.flags(), &value),
                Cow::Borrowed(_) => out.raw(avp.raw),
            },
        };
    }
    match change {
        Change::Add(value) if deeper.is_empty() => out.flagged(here.id, here.flags, value),
        Change::Set(value) if deeper.is_empty() && !is_present => out.flagged(here.id, here.flags, value),
        Change::Add(_) | Change::Set(_) if !is_present => out
            .flagged_group(here.id, here.flags, |group| edit_level(group, Avps::new(&[], 0), deeper, change)),
        _ => out,
    };
}
