//! Compiling the conditions and edits that name AVPs.

use regex::bytes::Regex;

use super::{AvpCondition, Change, Edit, Test, file};
use crate::wire::dictionary::{self, Definition, Kind};
use crate::wire::{MAX_DEPTH, avp_flag, id};

/// The operator's own AVPs. They come before the built-in ones, so that a new built-in name breaks no file.
#[derive(Default)]
pub struct Dictionary(Vec<(String, Definition)>);

type Checked<T> = Result<T, String>;

impl Dictionary {
    pub fn define(&mut self, avp: &file::Avp) -> Checked<()> {
        let name = avp.name.get_ref();
        if dictionary::by_name(&self.0, name).is_some() {
            return Err(format!("the AVP {name} is defined twice"));
        }
        let flags = if avp.mandatory { avp_flag::MANDATORY } else { 0 };
        self.0.push((name.clone(), Definition { id: id::id(avp.vendor, avp.code), kind: avp.r#type, flags }));
        Ok(())
    }

    fn find(&self, name: &str) -> Option<Definition> {
        dictionary::by_name(&self.0, name).or_else(|| dictionary::by_name(dictionary::AVPS, name))
    }

    /// `Outer/Inner`, and the type of the last.
    fn path(&self, text: &str) -> Checked<(Vec<Definition>, Kind)> {
        let (mut path, mut kind) = (Vec::new(), Kind::Grouped);
        for name in text.split('/').map(str::trim) {
            if kind != Kind::Grouped || path.len() == MAX_DEPTH {
                return Err(format!("{text}: only grouped AVPs hold others, and only {MAX_DEPTH} deep"));
            }
            let definition =
                self.find(name).ok_or_else(|| format!("unknown AVP {name:?}: define it in an [[avp]]"))?;
            kind = definition.kind;
            path.push(definition);
        }
        Ok((path, kind))
    }

    pub fn condition(&self, written: &file::AvpCondition) -> Checked<AvpCondition> {
        let (path, kind) = self.path(&written.name)?;
        let test = match (&written.equals, &written.prefix, &written.regex) {
            (None, None, None) => Test::Prefix(Vec::new()),
            (Some(value), None, None) => Test::Equals(encode(kind, &value.0)?),
            (None, Some(prefix), None) => Test::Prefix(encode(textual(kind)?, &prefix.0)?),
            (None, None, Some(regex)) => Test::Regex(compile_regex(kind, regex)?),
            _ => return Err("give only one of equals, prefix and regex".into()),
        };
        Ok(AvpCondition { path, test })
    }

    pub fn edit(&self, edit: &file::Edit) -> Checked<Edit> {
        let mut names = [&edit.add, &edit.set, &edit.remove, &edit.rewrite].into_iter().flatten();
        let (Some(name), None) = (names.next(), names.next()) else {
            return Err("give exactly one of add, set, remove and rewrite".into());
        };
        let (path, kind) = self.path(name)?;
        let change =
            match (&edit.value, &edit.regex) {
                (Some(value), None) if edit.add.is_some() => Change::Add(encode(kind, &value.0)?),
                (Some(value), None) if edit.set.is_some() => Change::Set(encode(kind, &value.0)?),
                (None, None) if edit.remove.is_some() => Change::Remove,
                (Some(value), Some(regex)) if edit.rewrite.is_some() => {
                    Change::Rewrite(compile_regex(kind, regex)?, value.0.clone().into())
                }
                _ => return Err(
                    "add and set take a value, rewrite takes a regex and a value, and remove takes neither"
                        .into(),
                ),
            };
        Ok(Edit { path, change })
    }
}

fn encode(kind: Kind, value: &str) -> Checked<Vec<u8>> {
    kind.encode(value).ok_or_else(|| format!("{value:?} is not a value of the AVP's type, {kind:?}"))
}

fn textual(kind: Kind) -> Checked<Kind> {
    match kind {
        Kind::Text | Kind::Octets => Ok(kind),
        _ => Err(format!("prefix and regex need an AVP of text or octets, not {kind:?}")),
    }
}

fn compile_regex(kind: Kind, regex: &str) -> Checked<Regex> {
    textual(kind)?;
    Regex::new(regex).map_err(|error| error.to_string())
}
