//! Reads a table of locations as people and spreadsheets save it.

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
const START_LEN: u64 = 1 << 16;

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Identity,
    Imsi,
    Msisdn,
    Pool,
    Other,
}

impl Column {
    fn named(name: &[u8]) -> Self {
        match tidy(&String::from_utf8_lossy(name)).to_ascii_lowercase().as_str() {
            "identity" | "impi" | "impu" => Self::Identity,
            "imsi" => Self::Imsi,
            "msisdn" => Self::Msisdn,
            "pool" => Self::Pool,
            _ => Self::Other,
        }
    }

    fn holds_identities(self) -> bool {
        matches!(self, Self::Identity | Self::Imsi | Self::Msisdn)
    }

    /// The cell as it would stand in an `identity` column.
    fn identity(self, cell: &str) -> Result<Cow<'_, str>, String> {
        match self {
            _ if cell.contains(':') => Ok(cell.into()),
            Self::Imsi if cell.len() < 15 && cell.bytes().all(|byte| byte.is_ascii_digit()) => Err(format!(
                "the IMSI {cell} may have lost its leading zeros: format the column as text, or write imsi:{cell} if it is right"
            )),
            Self::Imsi => Ok(format!("imsi:{cell}").into()),
            Self::Msisdn => Ok(format!("tel:{cell}").into()),
            _ => Ok(cell.into()),
        }
    }
}

/// Without spaces, invisible marks or the quotes that a space in front kept from being read as such.
fn tidy(cell: &str) -> &str {
    let cell = cell
        .trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}' | '\0'));
    cell.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).map_or(cell, str::trim)
}

fn header(record: &ByteRecord) -> Option<Vec<Column>> {
    let columns: Vec<_> = record.iter().map(Column::named).collect();
    (columns.contains(&Column::Pool) && columns.iter().any(|column| column.holds_identities()))
        .then_some(columns)
}

fn reader<R: Read>(bytes: R, delimiter: u8, newline: u8) -> csv::Reader<R> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).terminator(Terminator::Any(newline));
    builder.buffer_capacity(1 << 16).from_reader(bytes)
}

/// The delimiter, the columns, and how many records come before the data. A file without a header has
/// the columns `identity` and `pool`.
fn layout(start: &[u8], newline: u8) -> (u8, Vec<Column>, usize) {
    let with_header = DELIMITERS.into_iter().find_map(|delimiter| {
        let mut records = reader(start, delimiter, newline).into_byte_records().take(50).enumerate();
        records.find_map(|(index, record)| Some((delimiter, header(&record.ok()?)?, index + 1)))
    });
    with_header.unwrap_or_else(|| {
        let delimiter = DELIMITERS.into_iter().find(|delimiter| start.contains(delimiter)).unwrap_or(b',');
        (delimiter, vec![Column::Identity, Column::Pool], 0)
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

/// Calls `visit` with the line, the identity and the pool of each location in a CSV, TSV or JSON Lines file.
pub fn read(
    path: &Path,
    reading: Reading,
    mut visit: impl FnMut(u64, &str, &str) -> Result<(), String>,
) -> Result<(), FileError> {
    let unreadable = |error: io::Error| FileError::new(path, None, error);
    let mut file = text::open(path, reading.encoding, reading.progress).map_err(unreadable)?;
    let mut start = Vec::new();
    file.by_ref().take(START_LEN).read_to_end(&mut start).map_err(unreadable)?;
    let newline = if start.contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' };
    let mut has_warned = false;
    let mut on_row = |line, record: &ByteRecord, columns: &[Column]| {
        let decoded = decode(record, columns)?;
        if decoded.is_some() && !std::mem::replace(&mut has_warned, true) {
            warn!(
                "{}:{line}: this is not UTF-8, and is read as Windows-1252; set the encoding if that is wrong",
                path.display()
            );
        }
        read_row(decoded.as_ref().unwrap_or(record), columns, |identity, pool| visit(line, identity, pool))
    };
    let outcome = if start.trim_ascii_start().starts_with(b"{") {
        read_json(start.chain(file), newline, &mut on_row)
    } else {
        read_table(start.chain(file), layout(&start, newline), newline, &mut on_row)
    };
    outcome.map_err(|(line, cause)| FileError::new(path, line, cause))
}

type OnRow<'a> = &'a mut dyn FnMut(u64, &ByteRecord, &[Column]) -> Result<(), String>;
type Outcome = Result<(), (Option<u64>, String)>;

fn read_table(
    bytes: impl Read,
    (delimiter, columns, skipped): (u8, Vec<Column>, usize),
    newline: u8,
    on_row: OnRow,
) -> Outcome {
    // This is a comment of its own, unless an open quote swallows it.
    let trailer = [newline, b'#', b'\x04', newline];
    let (mut reader, mut record) = (reader(bytes.chain(&trailer[..]), delimiter, newline), ByteRecord::new());
    for index in 0.. {
        if !reader.read_byte_record(&mut record).map_err(|error| (None, error.to_string()))? {
            break;
        }
        let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
        let line = if newline == b'\n' {
            reader.position().line().saturating_sub(1 + breaks)
        } else {
            index as u64 + 1
        };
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
fn read_json(bytes: impl Read, newline: u8, on_row: OnRow) -> Outcome {
    for (line, text) in (1..).zip(io::BufReader::new(bytes).split(newline)) {
        let read = || {
            let text = text.map_err(|error| error.to_string())?;
            let text = text::decode(&text).ok_or(NOT_UTF_8)?;
            if tidy(&text).is_empty() {
                return Ok(());
            }
            let object: Map<_, _> = serde_json::from_str(tidy(&text)).map_err(|error| {
                format!("this is not a JSON object on one line: {}", error.to_string().replace(" line 1", ""))
            })?;
            let columns: Vec<_> = object.keys().map(|key| Column::named(key.as_bytes())).collect();
            if !columns.iter().any(|column| column.holds_identities()) {
                return Err("the identity is missing".to_owned());
            }
            let cell = |value: &Value| {
                value.as_str().map_or_else(
                    || if value.is_null() { String::new() } else { value.to_string() },
                    Into::into,
                )
            };
            on_row(line, &object.values().map(cell).collect(), &columns)
        };
        read().map_err(|cause| (Some(line), cause))?;
    }
    Ok(())
}

const NOT_UTF_8: &str = "this is not UTF-8: save the file as UTF-8, or name its encoding";

/// The record in UTF-8, if the cells that matter are not.
fn decode(record: &ByteRecord, columns: &[Column]) -> Result<Option<ByteRecord>, String> {
    let cells = || record.iter().zip(columns.iter().chain(std::iter::repeat(&Column::Other)));
    if cells().all(|(cell, &column)| column == Column::Other || str::from_utf8(cell).is_ok()) {
        return Ok(None);
    }
    let decoded = |(cell, &column): (&[u8], _)| match column {
        Column::Other => Some(cell.to_vec()),
        _ => text::decode(cell).map(|text| text.as_bytes().to_vec()),
    };
    cells().map(decoded).collect::<Option<_>>().map(Some).ok_or(NOT_UTF_8.into())
}

fn read_row(
    record: &ByteRecord,
    columns: &[Column],
    mut visit: impl FnMut(&str, &str) -> Result<(), String>,
) -> Result<(), String> {
    let cells = || {
        let wanted = columns.iter().zip(record).filter(|&(&column, _)| column != Column::Other);
        wanted.map(|(&column, cell)| (column, unguard(tidy(str::from_utf8(cell).unwrap_or_default()))))
    };
    let pool = cells().find(|&(column, _)| column == Column::Pool).map_or("", |(_, pool)| pool);
    // Files that were joined repeat their header.
    if pool.eq_ignore_ascii_case("pool") && header(record).is_some_and(|again| again == columns) {
        return Ok(());
    }
    if record.iter().skip(columns.len()).any(|cell| !cell.trim_ascii().is_empty()) {
        return Err(format!(
            "the row has more than {} cells: put quotes round one that holds the delimiter",
            columns.len()
        ));
    }
    let mut has_identity = false;
    for (column, cell) in cells().filter(|(column, cell)| column.holds_identities() && !cell.is_empty()) {
        if pool.is_empty() {
            return Err(format!("{cell:?} has no pool: the columns are identity and pool"));
        }
        has_identity = true;
        visit(&column.identity(cell)?, pool)?;
    }
    if has_identity || pool.is_empty() { Ok(()) } else { Err("the identity is missing".into()) }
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
