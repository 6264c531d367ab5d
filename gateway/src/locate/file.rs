//! A table of locations.

use std::borrow::Cow;
use std::path::Path;

use crate::table::{self, Cells, Column as _, Reading};
use crate::text::FileError;

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Identity,
    Imsi,
    Msisdn,
    Pool,
}

impl table::Column for Column {
    const WITHOUT_HEADER: &[Self] = &[Self::Identity, Self::Pool];

    fn named(name: &str) -> Option<Self> {
        match name {
            "identity" | "impi" | "impu" => Some(Self::Identity),
            "imsi" => Some(Self::Imsi),
            "msisdn" => Some(Self::Msisdn),
            "pool" => Some(Self::Pool),
            _ => None,
        }
    }

    fn holds_identities(self) -> bool {
        self != Self::Pool
    }

    fn completes_header(self) -> bool {
        self == Self::Pool
    }
}

/// A cell of an `imsi` column, as it would stand in an `identity` column.
pub fn imsi_row(cell: &str) -> Result<Cow<'_, str>, String> {
    match cell {
        _ if cell.contains(':') => Ok(cell.into()),
        _ if cell.len() < 15 && cell.bytes().all(|byte| byte.is_ascii_digit()) => Err(format!(
            "the IMSI {cell} may have lost its leading zeros: format the column as text, or write imsi:{cell} if it is right"
        )),
        _ => Ok(format!("imsi:{cell}").into()),
    }
}

/// Calls `visit` with the line, the identity and the pool of each location in a CSV, TSV or JSON Lines file.
pub fn read(
    path: &Path,
    reading: Reading,
    mut visit: impl FnMut(u64, &str, &str) -> Result<(), String>,
) -> Result<(), FileError> {
    table::read(path, reading, |line, cells: &Cells<Column>| {
        let (pool, mut has_identity) = (cells.get(Column::Pool), false);
        for (column, cell) in cells.iter().filter(|(column, _)| column.holds_identities()) {
            let pool =
                pool.ok_or_else(|| format!("{cell:?} has no pool: the columns are identity and pool"))?;
            let identity = match column {
                Column::Imsi => imsi_row(cell)?,
                Column::Msisdn if !cell.contains(':') => format!("tel:{cell}").into(),
                _ => cell.into(),
            };
            has_identity = true;
            visit(line, &identity, pool)?;
        }
        if has_identity || pool.is_none() { Ok(()) } else { Err("the identity is missing".into()) }
    })
}
