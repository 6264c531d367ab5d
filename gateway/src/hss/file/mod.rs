//! Files for `dgw hss import`. Their content tells which form they have.

mod document;
mod rows;

use std::io::{ErrorKind, Read};
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use super::profile::Profile;
use super::{Defaults, Draft};
use crate::table::{self, Reading};
use crate::text::{self, FileError};

pub enum Item {
    Profile { name: String, xml: String, profile: Box<Profile> },
    Subscription(Box<Draft>),
}

pub struct Source<'a> {
    pub path: &'a Path,
    pub reading: Reading<'a>,
    /// Of the profile, if the file is XML.
    pub name: Option<&'a str>,
    /// Whether a profile may be given as the path of its XML. The API must not read the gateway's files.
    pub may_include: bool,
}

/// Gets each item with its line. A document's profiles come before its subscriptions.
type Visit<'a> = &'a mut dyn FnMut(u64, Item) -> Result<(), String>;

pub fn read(source: &Source, defaults: &Defaults, visit: Visit) -> Result<(), FileError> {
    read_any(source, defaults, visit).map_err(without_keys)
}

/// A key that has slipped into another column would be quoted with the fault.
pub fn without_keys(error: FileError) -> FileError {
    static KEY: LazyLock<Regex> =
        LazyLock::new(|| Regex::new("[0-9A-Fa-f]([ :-]?[0-9A-Fa-f]){23,}").expect("it is valid"));
    FileError { message: KEY.replace_all(&error.message, "(a key?)").into(), ..error }
}

fn read_any(source: &Source, defaults: &Defaults, visit: Visit) -> Result<(), FileError> {
    let Source { path, reading, .. } = *source;
    let at = |line: u64| move |cause| FileError::new(path, line, cause);
    let unreadable = |error| FileError::new(path, None, error);
    let mut file = text::open(path, reading.encoding, reading.progress).map_err(unreadable)?;
    let mut start = Vec::new();
    file.by_ref().take(table::START_LEN).read_to_end(&mut start).map_err(unreadable)?;
    let sample = String::from_utf8_lossy(&start).into_owned();
    let mut lines = sample.split(['\n', '\r']).map(table::tidy).filter(|line| !line.is_empty());
    let is_toml = |line: &str| {
        ["subscription", "profiles"].iter().any(|key| line.trim_start_matches(['[', ' ']).starts_with(key))
            && line.contains(['[', '='])
    };
    let (first, file) = (lines.clone().next().unwrap_or_default(), start.chain(file));
    if first.starts_with('<') {
        let stem = path.file_stem().and_then(|stem| stem.to_str()).filter(|_| source.may_include);
        let name =
            source.name.or(stem).ok_or_else(|| FileError::new(path, None, "give the profile a name"))?;
        visit(1, profile(name, whole(path, file)?, path)?).map_err(at(1))
    } else if lines.any(is_toml) {
        document::read_toml(&whole(path, file)?, source, defaults, visit)
    } else if document::is_one_line(first) {
        document::read_json_lines(file, source, defaults, visit)
    } else if first.starts_with(['{', '[']) {
        document::read_json(&whole(path, file)?, 1, source, defaults, visit)
    } else {
        table::read_from(path, file, |line, cells| {
            rows::draft(|column: rows::Column| cells.get(column), defaults)?
                .map_or(Ok(()), |draft| visit(line, Item::Subscription(draft.into())))
        })
    }
}

/// Tables and JSON Lines are read as they come. The other forms need this.
fn whole(path: &Path, file: impl Read) -> Result<String, FileError> {
    let bytes = text::read_whole(file).map_err(|error| {
        let cure =
            if error.kind() == ErrorKind::FileTooLarge { ": divide it, or use JSON Lines" } else { "" };
        FileError::new(path, None, format!("{error}{cure}"))
    })?;
    let text = text::decode_file(path, &bytes).ok_or_else(|| FileError::new(path, None, table::NOT_UTF_8))?;
    Ok(text.trim_end_matches(['\0', '\u{1a}']).replace("\r\n", "\n").replace('\r', "\n"))
}

fn profile(name: &str, xml: String, path: &Path) -> Result<Item, FileError> {
    let profile =
        Profile::parse(&xml).map_err(|problem| FileError::new(path, problem.line, problem.cause))?;
    Ok(Item::Profile { name: name.into(), xml, profile: profile.into() })
}
