//! The full form: JSON, JSON Lines and TOML.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};

use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use toml::Spanned;

use super::{Item, Source, Visit, rows};
use crate::hss::Defaults;
use crate::hss::written::WrittenSubscription;
use crate::table::{self, Column};
use crate::text::{self, FileError};

/// The text of each profile is XML, or else the path of a file of it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document<P, S> {
    #[serde(default = "BTreeMap::new")]
    profiles: BTreeMap<String, P>,
    #[serde(default = "Vec::new", alias = "subscription")]
    subscriptions: Vec<S>,
}

/// Lines of a text, for offsets that mostly grow.
struct Lines<'a> {
    text: &'a str,
    offset: usize,
    line: u64,
}

impl Lines<'_> {
    fn at(&mut self, offset: usize) -> u64 {
        let between = &self.text.as_bytes()[offset.min(self.offset)..offset.max(self.offset)];
        let breaks = between.iter().filter(|&&byte| byte == b'\n').count() as u64;
        self.line = if offset < self.offset { self.line - breaks } else { self.line + breaks };
        self.offset = offset;
        self.line
    }

    fn of(&mut self, part: &RawValue) -> u64 {
        self.at(part.get().as_ptr().addr() - self.text.as_ptr().addr())
    }
}

fn profile(name: &str, value: String, line: u64, source: &Source, visit: Visit) -> Result<(), FileError> {
    let here = |cause: String| FileError::new(source.path, line, cause);
    let item = if value.trim_start().starts_with('<') {
        let inner = |error: FileError| {
            format!("profile {name:?}, line {}: {}", error.line.unwrap_or(1), error.message)
        };
        super::profile(name, value, source.path).map_err(|error| here(inner(error)))?
    } else if source.may_include {
        let path = source.path.with_file_name(value);
        let file = text::open(&path, source.reading.encoding, None)
            .map_err(|error| here(format!("{}: {error}", path.display())))?;
        super::profile(name, super::whole(&path, file)?, &path)?
    } else {
        return Err(here(format!("profile {name:?} is not XML, and the API reads no files")));
    };
    visit(line, item).map_err(here)
}

pub fn read_toml(text: &str, source: &Source, defaults: &Defaults, visit: Visit) -> Result<(), FileError> {
    let text = &text.split_inclusive('\n').map(text::without_hard_spaces).collect::<String>();
    let mut lines = Lines { text, offset: 0, line: 1 };
    // Only the message: the error's own display would show the line, with any key on it.
    let document: Document<Spanned<String>, Spanned<WrittenSubscription>> =
        toml::from_str(text).map_err(|error| {
            FileError::new(source.path, error.span().map(|span| lines.at(span.start)), error.message())
        })?;
    for (name, value) in document.profiles {
        let line = lines.at(value.span().start);
        profile(&name, value.into_inner(), line, source, visit)?;
    }
    document.subscriptions.into_iter().try_for_each(|written| {
        let line = lines.at(written.span().start);
        let draft = written.into_inner().check(defaults);
        draft
            .and_then(|draft| visit(line, Item::Subscription(draft.into())))
            .map_err(|cause| FileError::new(source.path, line, cause))
    })
}

/// Whether a file that starts with this line has a value on each.
pub fn is_one_line(line: &str) -> bool {
    line.starts_with('{') && serde_json::from_str::<&RawValue>(line).is_ok()
}

pub fn read_json_lines(
    file: impl Read,
    source: &Source,
    defaults: &Defaults,
    visit: Visit,
) -> Result<(), FileError> {
    let (mut file, mut bytes) = (BufReader::new(file), Vec::new());
    for line in 1.. {
        bytes.clear();
        let len = file.by_ref().take(text::MAX_WHOLE + 1).read_until(b'\n', &mut bytes);
        if len.map_err(|error| FileError::new(source.path, line, error))? == 0 {
            break;
        }
        let text =
            super::whole(source.path, &bytes[..]).map_err(|error| FileError { line: Some(line), ..error })?;
        read_json(table::tidy(&text), line, source, defaults, visit)?;
    }
    Ok(())
}

/// Any number of documents, subscriptions, rows as objects, and arrays of those. `text` starts on `line`.
pub fn read_json(
    text: &str,
    line: u64,
    source: &Source,
    defaults: &Defaults,
    visit: Visit,
) -> Result<(), FileError> {
    let mut reader = Json { lines: Lines { text, offset: 0, line }, source, defaults, visit };
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| reader.fault(line, &error))?;
        match value.get().starts_with('[') {
            true => {
                reader.parse::<Vec<&RawValue>>(value)?.into_iter().try_for_each(|each| reader.object(each))?
            }
            false => reader.object(value)?,
        }
    }
    Ok(())
}

struct Json<'a, 'v> {
    lines: Lines<'a>,
    source: &'a Source<'a>,
    defaults: &'a Defaults<'a>,
    visit: Visit<'v>,
}

impl<'a> Json<'a, '_> {
    /// `error` is about a text that starts on `line`.
    fn fault(&self, line: u64, error: &serde_json::Error) -> FileError {
        let cause = error.to_string();
        let cause = cause.rsplit_once(" at line ").map_or(cause.as_str(), |(cause, _)| cause);
        FileError::new(self.source.path, line + error.line().saturating_sub(1) as u64, cause)
    }

    fn parse<T: Deserialize<'a>>(&mut self, value: &'a RawValue) -> Result<T, FileError> {
        let line = self.lines.of(value);
        serde_json::from_str(value.get()).map_err(|error| self.fault(line, &error))
    }

    fn object(&mut self, value: &'a RawValue) -> Result<(), FileError> {
        let keys: BTreeMap<String, &RawValue> = self.parse(value)?;
        if !["profiles", "subscriptions", "subscription"].iter().any(|key| keys.contains_key(*key)) {
            return self.subscription(value);
        }
        let document: Document<&RawValue, &RawValue> = self.parse(value)?;
        for (name, value) in document.profiles {
            profile(&name, self.parse(value)?, self.lines.of(value), self.source, self.visit)?;
        }
        document.subscriptions.into_iter().try_for_each(|value| self.subscription(value))
    }

    fn subscription(&mut self, value: &'a RawValue) -> Result<(), FileError> {
        let (line, object): (_, Map<_, _>) = (self.lines.of(value), self.parse(value)?);
        let column = |key: &str| rows::Column::named(&key.to_lowercase());
        let draft = if object.keys().any(|key| column(key).is_some_and(Column::holds_identities)) {
            let text = |value: &Value| {
                value.as_array().map_or_else(
                    || table::cell_of(value),
                    |list| list.iter().map(table::cell_of).collect::<Vec<_>>().join(" "),
                )
            };
            let cells: Vec<_> =
                object.iter().filter_map(|(key, value)| Some((column(key)?, text(value)))).collect();
            let cell = |wanted| {
                cells
                    .iter()
                    .find(|(column, cell)| *column == wanted && !cell.trim().is_empty())
                    .map(|(_, cell)| cell.trim())
            };
            rows::draft(cell, self.defaults)
        } else {
            self.parse::<WrittenSubscription>(value)?.check(self.defaults).map(Some)
        };
        let visited = draft.and_then(|draft| {
            draft.map_or(Ok(()), |draft| (self.visit)(line, Item::Subscription(draft.into())))
        });
        visited.map_err(|cause| FileError::new(self.source.path, line, cause))
    }
}
