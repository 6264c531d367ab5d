//! Importing a file, all or none. The database does the sorting and comparing, so memory stays flat.

use std::path::Path;

use serde::Serialize;

use super::sql::{Sql, Value};
use super::write::Transaction;
use super::{Error, Result, Store};
use crate::config::Config;
use crate::locate::{Clash, Quota, Row, file, shape_for};
use crate::table::Reading;
use crate::text::FileError;

const CLEAN_UP: &str = "DROP TABLE IF EXISTS dgw_staged; DROP TABLE IF EXISTS dgw_merged";

#[derive(Debug, Default, Serialize)]
pub struct Imported {
    /// Different identities in the file.
    pub rows: u64,
    pub added: u64,
    pub moved: u64,
    pub unchanged: u64,
    /// The store's version afterwards.
    pub version: i64,
    pub dry_run: bool,
}

impl Store {
    /// With `dry_run` it does all the work, and then takes it back.
    pub fn import(
        &mut self,
        config: &Config,
        path: &Path,
        reading: Reading,
        dry_run: bool,
        source: &str,
    ) -> Result<Imported> {
        let outcome = self
            .sql
            .transaction("BEGIN", |sql| Ok((prepare(sql, config, path, reading)?, true)))
            .and_then(|(rows, has_patterns)| {
                let mut imported = Imported { rows, dry_run, ..Imported::default() };
                let written = self.write(source, !dry_run, |transaction| {
                    merge(transaction, &mut imported)?;
                    if has_patterns {
                        transaction.check_patterns(&shape_for(config), |transaction, clash| {
                            clash_in(transaction, path, clash)
                        })?;
                    }
                    Ok(format!("imported {rows} rows: {} added, {} moved", imported.added, imported.moved))
                })?;
                Ok(Imported { version: written.version, unchanged: rows - written.rows, ..imported })
            });
        // They also go with the connection.
        let _ = self.sql.script(CLEAN_UP);
        outcome
    }
}

/// Reads the file into `dgw_merged`, with one row for each identity. Nobody else waits meanwhile. Returns
/// how many rows there are, and whether any is a pattern.
fn prepare(
    sql: &mut (dyn Sql + 'static),
    config: &Config,
    path: &Path,
    reading: Reading,
) -> Result<(u64, bool)> {
    let (shape, text) = (shape_for(config), sql.dialect().text);
    sql.script(&format!("{CLEAN_UP}; CREATE TEMP TABLE dgw_staged (identity {text}, pool {text}, is_pattern BIGINT, line BIGINT)"))?;
    let (mut has_patterns, mut quota) = (false, Quota::default());
    sql.stage(&mut |stage| {
        let mut failure = None;
        let outcome = file::read(path, reading, |line, identity, pool| {
            let (row, identity) = Row::canonical(identity, &shape)?;
            config.pool_id(pool).ok_or_else(|| config.no_such_pool(pool))?;
            if let Row::Wildcard(_) = row {
                quota.admit(&identity)?;
            }
            has_patterns |= row.is_pattern();
            stage(&identity, pool, row.is_pattern(), line).map_err(|error| failure.insert(error).to_string())
        });
        failure.map_or(outcome.map_err(Error::File), Err)
    })?;
    sql.script(
        "CREATE TEMP TABLE dgw_merged AS
         SELECT identity, min(pool) AS pool, nullif(max(pool), min(pool)) AS rival, max(is_pattern) AS is_pattern
         FROM dgw_staged GROUP BY identity ORDER BY identity",
    )?;
    let totals = sql.rows(
        "SELECT count(*), min(CASE WHEN rival IS NOT NULL THEN identity END) FROM dgw_merged",
        &[],
        |row| (row[0].integer() as u64, row[1].text().map(str::to_owned)),
    )?;
    let (rows, conflict) = totals.into_iter().next().unwrap_or_default();
    let Some(identity) = conflict else { return Ok((rows, has_patterns)) };
    let lines = "SELECT min(line), pool FROM dgw_staged WHERE identity = $1 GROUP BY pool ORDER BY 1 LIMIT 2";
    let lines =
        sql.rows(lines, &[Value::Text(&identity)], |row| (row[0].integer() as u64, row[1].string()))?;
    let ((first, one), (second, other)) = (&lines[0], &lines[1]);
    let cause = format!("this row puts {identity} in {other}, and line {first} puts it in {one}: remove one");
    Err(FileError::new(path, *second, cause).into())
}

fn merge(transaction: &mut Transaction, imported: &mut Imported) -> Result<()> {
    transaction.sql.script(transaction.sql.dialect().before_merging)?;
    let differing =
        "SELECT m.identity, m.pool FROM dgw_merged m LEFT JOIN dgw_locations l ON l.identity = m.identity
        WHERE l.pool IS NULL OR l.pool <> m.pool";
    if !transaction.log(differing, &[])? {
        return Ok(());
    }
    let sql = &mut *transaction.sql;
    if sql.integer("SELECT count(*) FROM (SELECT 1 FROM dgw_locations LIMIT 1) first", &[])? != 0 {
        let update = "UPDATE dgw_locations SET pool = m.pool FROM dgw_merged m
            WHERE dgw_locations.identity = m.identity AND dgw_locations.pool <> m.pool";
        imported.moved = sql.execute(update, &[])?;
    }
    let insert = format!(
        "INSERT INTO dgw_locations SELECT identity, pool, is_pattern FROM dgw_merged m {}",
        sql.dialect().only_new
    );
    imported.added = sql.execute(&insert, &[])?;
    transaction.rows = imported.added + imported.moved;
    Ok(())
}

fn clash_in(transaction: &mut Transaction, path: &Path, clash: Clash) -> Error {
    let line = match clash {
        Clash::Tie(rows) => transaction
            .sql
            .integer("SELECT max(line) FROM dgw_staged WHERE identity IN ($1, $2)", &rows.map(Value::Text))
            .ok(),
        Clash::TooMany => None,
    };
    FileError::new(path, line.filter(|&line| line != 0).map(|line| line as u64), clash).into()
}
