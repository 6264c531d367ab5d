//! Reading locations, and what has changed.

use serde::{Deserialize, Serialize};

use super::sql::{Sql, Value};
use super::{Result, Store, schema};
use crate::locate::Change;

/// To follow more changes than this, reading everything again is as good.
const MAX_CHANGES: i64 = 500_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub identity: String,
    pub pool: String,
}

/// A moment in the store's history. The stamp is random, so a database that was restored or replaced is
/// not taken for the one that was being followed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub version: i64,
    pub stamp: i64,
}

/// One write.
pub struct Event {
    pub version: i64,
    pub source: String,
    pub summary: String,
}

/// What has happened since a cursor.
pub struct News {
    pub cursor: Cursor,
    pub events: Vec<Event>,
    /// `None` if they are not all known, so that everything must be read again.
    pub changes: Option<Vec<Change>>,
}

/// Takes all of the store.
pub trait Sink {
    /// Comes first, with the number of rows.
    fn expect(&mut self, rows: u64) -> Result<()>;
    fn take(&mut self, identity: &str, pool: Option<&str>) -> Result<()>;
}

pub(super) fn cursor(sql: &mut (dyn Sql + 'static)) -> Result<Cursor> {
    let read = |row: &[Value]| Cursor { version: row[0].integer(), stamp: row[1].integer() };
    Ok(sql
        .rows("SELECT version, stamp FROM dgw_history ORDER BY version DESC LIMIT 1", &[], read)?
        .pop()
        .unwrap_or_default())
}

fn location(row: &[Value]) -> Location {
    Location { identity: row[0].string(), pool: row[1].string() }
}

pub(super) fn patterns(sql: &mut (dyn Sql + 'static)) -> Result<Vec<Location>> {
    sql.rows("SELECT identity, pool FROM dgw_located WHERE is_pattern = 1", &[], location)
}

impl Store {
    fn reading<T>(&mut self, work: impl FnOnce(&mut (dyn Sql + 'static)) -> Result<T>) -> Result<T> {
        self.sql.transaction(self.sql.dialect().begin_reading, |sql| {
            schema::require_current(sql)?;
            Ok((work(sql)?, true))
        })
    }

    /// `identity` is in its canonical spelling.
    pub fn get(&mut self, identity: &str) -> Result<Option<Location>> {
        Ok(self
            .sql
            .rows(
                "SELECT identity, pool FROM dgw_locations WHERE identity = $1",
                &[Value::Text(identity)],
                location,
            )?
            .pop())
    }

    /// Like `get`, or else the pool of the subscription that has the identity.
    pub(super) fn located(&mut self, identity: &str) -> Result<Option<Location>> {
        let statement = "SELECT identity, pool FROM dgw_located WHERE identity = $1";
        Ok(self.sql.rows(statement, &[Value::Text(identity)], location)?.pop())
    }

    pub fn patterns(&mut self) -> Result<Vec<Location>> {
        patterns(&mut *self.sql)
    }

    /// The rows that sort after `after`, of one pool or of all.
    pub fn page(&mut self, after: &str, pool: Option<&str>, limit: u32) -> Result<Vec<Location>> {
        let statement = "SELECT identity, pool FROM dgw_locations
            WHERE identity > $1 AND ($2 IS NULL OR pool = $2) ORDER BY identity LIMIT $3";
        self.sql.rows(
            statement,
            &[Value::Text(after), pool.map_or(Value::Null, Value::Text), Value::Integer(limit.into())],
            location,
        )
    }

    /// Shows `visit` each identity and its pool, in order, as they were at one moment.
    pub fn export(
        &mut self,
        pool: Option<&str>,
        mut visit: impl FnMut(&str, &str) -> std::io::Result<()>,
    ) -> Result<()> {
        let statement =
            "SELECT identity, pool FROM dgw_locations WHERE $1 IS NULL OR pool = $1 ORDER BY identity";
        let mut visit =
            |row: &[Value]| Ok(visit(row[0].text().unwrap_or_default(), row[1].text().unwrap_or_default())?);
        self.sql.query(statement, &[pool.map_or(Value::Null, Value::Text)], &mut visit)
    }

    /// Gives `sink` every row, patterns first, and returns the moment that they are of.
    pub(super) fn dump(&mut self, sink: &mut dyn Sink) -> Result<Cursor> {
        self.reading(|sql| {
            let count = "SELECT (SELECT count(*) FROM dgw_locations) + (SELECT count(*) FROM dgw_identities)";
            sink.expect(sql.integer(count, &[])? as u64)?;
            for kind in [1, 0] {
                let statement = format!("SELECT identity, pool FROM dgw_located WHERE is_pattern = {kind}");
                sql.query(&statement, &[], &mut |row| {
                    sink.take(row[0].text().unwrap_or_default(), row[1].text())
                })?;
            }
            cursor(sql)
        })
    }

    /// `None` if nothing has happened.
    pub(super) fn news(&mut self, since: Cursor) -> Result<Option<News>> {
        self.reading(|sql| {
            let (cursor, version) = (cursor(sql)?, [Value::Integer(since.version)]);
            if cursor == since {
                return Ok(None);
            }
            let history = "SELECT version, source, summary, stamp, has_changes FROM dgw_history WHERE version >= $1 ORDER BY version";
            let history = sql.rows(history, &version, |row| {
                let event = Event { version: row[0].integer(), source: row[1].string(), summary: row[2].string() };
                (event, row[3].integer(), row[4].integer() != 0)
            })?;
            let continues = history.first().is_some_and(|(event, stamp, _)| (event.version, *stamp) == (since.version, since.stamp));
            let is_whole = continues
                && history[1..].iter().all(|&(.., has_changes)| has_changes)
                && sql.integer("SELECT count(*) FROM dgw_changes WHERE version > $1", &version)? <= MAX_CHANGES;
            let change = |row: &[Value]| Change { identity: row[0].string(), pool: row[1].text().map(Into::into) };
            let changes = "SELECT identity, pool FROM dgw_changes WHERE version > $1 ORDER BY version";
            let changes = is_whole.then(|| sql.rows(changes, &version, change)).transpose()?;
            let events = history.into_iter().map(|(event, ..)| event).filter(|event| continues && event.version > since.version);
            Ok(Some(News { cursor, events: events.collect(), changes }))
        })
    }
}
