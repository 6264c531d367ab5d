//! Reads a table of locations as people and spreadsheets save it.

use std::borrow::Cow;
use std::io::{self, Read};
use std::path::Path;

use csv::{ByteRecord, ReaderBuilder, Terminator};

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

/// Calls `visit` with the line, the identity and the pool of each location in the file.
pub fn read(
    path: &Path,
    mut visit: impl FnMut(u64, &str, &str) -> Result<(), String>,
) -> Result<(), FileError> {
    let unreadable = |error: io::Error| FileError::new(path, None, error);
    let mut file = text::open(path).map_err(unreadable)?;
    let mut start = Vec::new();
    file.by_ref().take(START_LEN).read_to_end(&mut start).map_err(unreadable)?;
    let newline = if start.contains(&b'\r') && !start.contains(&b'\n') { b'\r' } else { b'\n' };
    let (delimiter, columns, skipped) = layout(&start, newline);
    // This is a comment of its own, unless an open quote swallows it.
    let trailer = [newline, b'#', b'\x04', newline];
    let mut reader = reader(start.chain(file).chain(&trailer[..]), delimiter, newline);
    let mut record = ByteRecord::new();
    for index in 0.. {
        if !reader.read_byte_record(&mut record).map_err(|error| unreadable(error.into()))? {
            break;
        }
        if index >= skipped {
            let breaks = record.as_slice().iter().filter(|&&byte| byte == b'\n').count() as u64;
            let line = if newline == b'\n' {
                reader.position().line().saturating_sub(1 + breaks)
            } else {
                index as u64 + 1
            };
            let outcome = match record.as_slice().ends_with(&trailer) {
                true => Err((line + 1, "a quote is never closed".into())),
                false => read_row(&record, &columns, |identity, pool| visit(line, identity, pool))
                    .map_err(|cause| (line, cause)),
            };
            outcome.map_err(|(line, cause)| FileError::new(path, line, cause))?;
        }
    }
    Ok(())
}

fn read_row(
    record: &ByteRecord,
    columns: &[Column],
    mut visit: impl FnMut(&str, &str) -> Result<(), String>,
) -> Result<(), String> {
    if record.as_slice().starts_with(b"#") {
        return Ok(());
    }
    let cells = || {
        let wanted = columns.iter().zip(record).filter(|&(&column, _)| column != Column::Other);
        wanted.map(|(&column, cell)| match str::from_utf8(cell) {
            Ok(cell) => Ok((column, tidy(cell))),
            Err(_) => {
                Err(format!("{:?} is not UTF-8: save the file as UTF-8", String::from_utf8_lossy(cell)))
            }
        })
    };
    let pool = cells().flatten().find(|&(column, _)| column == Column::Pool).map_or("", |(_, pool)| pool);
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
    for cell in cells() {
        let (column, cell) = cell?;
        if column.holds_identities() && !cell.is_empty() {
            if pool.is_empty() {
                return Err(format!("{cell:?} has no pool: the columns are identity and pool"));
            }
            has_identity = true;
            visit(&column.identity(cell)?, pool)?;
        }
    }
    if has_identity || pool.is_empty() { Ok(()) } else { Err("the identity is missing".into()) }
}
