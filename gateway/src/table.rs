//! Reads a table as people and spreadsheets save it: CSV, TSV or JSON Lines.

use std::borrow::Cow;
use std::io::{self, BufRead, Read};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use csv::{ByteRecord, ReaderBuilder, Terminator};
use encoding_rs::Encoding;
use serde_json::{Map, Value};
use tracing::warn;

use crate::text::{self, FileError};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The header is looked for in this much of the file.
pub const START_LEN: u64 = 1 << 16;

const MAX_ROW: u64 = 1 << 20;
const ROW_IS_TOO_LONG: &str = "the row is longer than 1 MiB: is a quote or a line's end missing?";

/// The columns that one kind of table has. Any others are ignored.
pub trait Column: Copy + PartialEq + 'static {
    const WITHOUT_HEADER: &[Self];

    /// `name` is in lower case.
    fn named(name: &str) -> Option<Self>;

    /// A header has one column that holds identities, and one that completes it.
    fn holds_identities(self) -> bool;
    fn completes_header(self) -> bool;
}

fn column<C: Column>(name: &[u8]) -> Option<C> {
    /// No name is longer, even with spaces round it, and most cells are.
    const LONGEST: usize = 24;
    (name.trim_ascii().len() <= LONGEST)
        .then(|| C::named(&tidy(&String::from_utf8_lossy(name)).to_ascii_lowercase()))?
}

/// One row.
pub struct Cells<'a, C> {
    record: &'a ByteRecord,
    columns: &'a [Option<C>],
}

impl<'a, C: Column> Cells<'a, C> {
    /// Those that are not empty.
    pub fn iter(&self) -> impl Iterator<Item = (C, &'a str)> + use<'a, C> {
        let known =
            self.columns.iter().zip(self.record).filter_map(|(column, cell)| Some(((*column)?, cell)));
        let cells =
            known.map(|(column, cell)| (column, unguard(tidy(str::from_utf8(cell).unwrap_or_default()))));
        cells.filter(|(_, cell)| !cell.is_empty())
    }

    pub fn get(&self, wanted: C) -> Option<&'a str> {
        self.iter().find(|&(column, _)| column == wanted).map(|(_, cell)| cell)
    }
}

/// Without spaces, invisible marks or the quotes that a space in front kept from being read as such.
pub fn tidy(cell: &str) -> &str {
    let cell = cell
        .trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}' | '\0'));
    cell.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).map_or(cell, str::trim)
}

fn header<C: Column>(record: &ByteRecord) -> Option<Vec<Option<C>>> {
    let columns: Vec<Option<C>> = record.iter().map(column).collect();
    let has = |kind: fn(C) -> bool| columns.iter().flatten().copied().any(kind);
    (has(C::holds_identities) && has(C::completes_header)).then_some(columns)
}

fn reader<R: Read>(bytes: R, delimiter: u8, newline: u8) -> csv::Reader<R> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).terminator(Terminator::Any(newline));
    builder.buffer_capacity(1 << 16).from_reader(bytes)
}

/// The delimiter, the columns, and how many records come before the data.
type Layout<C> = (u8, Vec<Option<C>>, usize);

fn layout<C: Column>(start: &[u8], newline: u8) -> Layout<C> {
    let with_header = DELIMITERS.into_iter().find_map(|delimiter| {
        let mut records = reader(start, delimiter, newline).into_byte_records().take(50).enumerate();
        records.find_map(|(index, record)| Some((delimiter, header(&record.ok()?)?, index + 1)))
    });
    with_header.unwrap_or_else(|| {
        let delimiter = DELIMITERS.into_iter().find(|delimiter| start.contains(delimiter)).unwrap_or(b',');
        (delimiter, C::WITHOUT_HEADER.iter().copied().map(Some).collect(), 0)
    })
}

/// What to tell [`read`] besides the path.
#[derive(Clone, Copy, Default)]
pub struct Reading<'a> {
    /// Of text that is not UTF-8. Without it, what looks Western is taken as Windows-1252, with a warning.
    pub encoding: Option<&'static Encoding>,
    /// Follows how many bytes have been read.
    pub progress: Option<&'a AtomicU64>,
}

/// Calls `visit` with each row and its line.
pub fn read<C: Column>(
    path: &Path,
    reading: Reading,
    visit: impl FnMut(u64, &Cells<C>) -> Result<(), String>,
) -> Result<(), FileError> {
    let file = text::open(path, reading.encoding, reading.progress);
    read_from(path, file.map_err(|error| FileError::new(path, None, error))?, visit)
}

/// `file` is what [`text::open`] has made of `path`.
pub fn read_from<C: Column>(
    path: &Path,
    mut file: impl Read,
    mut visit: impl FnMut(u64, &Cells<C>) -> Result<(), String>,
) -> Result<(), FileError> {
    let unreadable = |error: io::Error| FileError::new(path, None, error);
    let mut start = Vec::new();
    file.by_ref().take(START_LEN).read_to_end(&mut start).map_err(unreadable)?;
    let newline = if start.contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' };
    let mut has_warned = false;
    let mut on_row = |line, record: &ByteRecord, columns: &[Option<C>]| {
        let decoded = decode(record, columns)?;
        if decoded.is_some() && !std::mem::replace(&mut has_warned, true) {
            warn!("{}:{line}: {}", path.display(), text::READ_AS_WESTERN);
        }
        let cells = Cells { record: decoded.as_ref().unwrap_or(record), columns };
        if is_data(&cells)? { visit(line, &cells) } else { Ok(()) }
    };
    let outcome = if start.trim_ascii_start().starts_with(b"{") {
        read_json(start.chain(file), newline, &mut on_row)
    } else {
        read_table(start.chain(file), layout(&start, newline), newline, &mut on_row)
    };
    outcome.map_err(|(line, cause)| FileError::new(path, line, cause))
}

type OnRow<'a, C> = &'a mut dyn FnMut(u64, &ByteRecord, &[Option<C>]) -> Result<(), String>;
type Outcome = Result<(), (Option<u64>, String)>;

fn read_table<C>(
    bytes: impl Read,
    (delimiter, columns, skipped): Layout<C>,
    newline: u8,
    on_row: OnRow<C>,
) -> Outcome {
    // This is a comment of its own, unless an open quote swallows it.
    let trailer = [newline, b'#', b'\x04', newline];
    let (mut reader, mut record) =
        (reader(bytes.chain(&trailer[..]).take(0), delimiter, newline), ByteRecord::new());
    for index in 0.. {
        let start = if newline == b'\n' { reader.position().line() } else { index as u64 + 1 };
        reader.get_mut().set_limit(MAX_ROW);
        let has_row = reader.read_byte_record(&mut record).map_err(|error| (None, error.to_string()))?;
        if reader.get_ref().limit() == 0 {
            return Err((Some(start), ROW_IS_TOO_LONG.into()));
        } else if !has_row {
            break;
        }
        let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
        let line = if newline == b'\n' { reader.position().line().saturating_sub(1 + breaks) } else { start };
        if record.as_slice().ends_with(&trailer) {
            return Err((Some(line + 1), "a quote is never closed".into()));
        }
        if index >= skipped && !record.as_slice().starts_with(b"#") {
            on_row(line, &record, &columns).map_err(|cause| (Some(line), cause))?;
        }
    }
    Ok(())
}

/// Each line is an object, whose keys are the columns.
fn read_json<C: Column>(bytes: impl Read, newline: u8, on_row: OnRow<C>) -> Outcome {
    let mut bytes = io::BufReader::new(bytes);
    let lines = std::iter::from_fn(|| bytes.by_ref().take(MAX_ROW).split(newline).next());
    for (line, text) in (1..).zip(lines) {
        let read = || {
            let text = text.map_err(|error| error.to_string())?;
            let text = Some(text).filter(|text| (text.len() as u64) < MAX_ROW).ok_or(ROW_IS_TOO_LONG)?;
            let text = text::decode(&text).ok_or(NOT_UTF_8)?;
            if tidy(&text).is_empty() {
                return Ok(());
            }
            let object: Map<_, _> = serde_json::from_str(tidy(&text)).map_err(|error| {
                format!("this is not a JSON object on one line: {}", error.to_string().replace(" line 1", ""))
            })?;
            let columns: Vec<Option<C>> = object.keys().map(|key| column(key.as_bytes())).collect();
            if !columns.iter().flatten().any(|column| column.holds_identities()) {
                return Err("the identity is missing".to_owned());
            }
            on_row(line, &object.values().map(cell_of).collect(), &columns)
        };
        read().map_err(|cause| (Some(line), cause))?;
    }
    Ok(())
}

pub fn cell_of(value: &Value) -> String {
    value.as_str().map_or_else(|| if value.is_null() { String::new() } else { value.to_string() }, Into::into)
}

pub const NOT_UTF_8: &str = "this is not UTF-8: save the file as UTF-8, or name its encoding";

/// The record in UTF-8, if the cells that matter are not.
fn decode<C: Column>(record: &ByteRecord, columns: &[Option<C>]) -> Result<Option<ByteRecord>, String> {
    let cells = || record.iter().zip(columns.iter().chain(std::iter::repeat(&None)));
    if cells().all(|(cell, &column)| column.is_none() || str::from_utf8(cell).is_ok()) {
        return Ok(None);
    }
    let decoded = |(cell, &column): (&[u8], _)| match column {
        None => Some(cell.to_vec()),
        _ => text::decode(cell).map(|text| text.as_bytes().to_vec()),
    };
    cells().map(decoded).collect::<Option<_>>().map(Some).ok_or(NOT_UTF_8.into())
}

/// Files that were joined repeat their header.
fn is_data<C: Column>(&Cells { record, columns }: &Cells<C>) -> Result<bool, String> {
    if record.iter().skip(columns.len()).any(|cell| !cell.trim_ascii().is_empty()) {
        return Err(format!(
            "the row has more than {} cells: put quotes round one that holds the delimiter",
            columns.len()
        ));
    }
    Ok(!columns.iter().zip(record).all(|(&known, cell)| known.is_none() || column(cell) == known))
}

/// A spreadsheet would take a cell that starts so for a formula or a number, or we for a comment.
fn needs_guard(cell: &str) -> bool {
    cell.starts_with(['=', '+', '-', '@', '#', '\''])
        || !cell.contains('@') && cell.starts_with(|first: char| first.is_ascii_digit())
}

/// A cell that is safe to open in a spreadsheet, and that [`read`] reads as `cell`.
pub fn guard(cell: &str) -> Cow<'_, str> {
    if needs_guard(cell) { format!("'{cell}").into() } else { cell.into() }
}

/// Also takes the `="…"` by which people keep leading zeros.
fn unguard(cell: &str) -> &str {
    let literal = cell.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
    literal.or(cell.strip_prefix('\'').filter(|rest| needs_guard(rest))).unwrap_or(cell)
}
