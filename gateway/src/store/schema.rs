//! The tables, and the steps from each version of them to the next.

use super::sql::{Sql, Value};
use super::{Error, Result};

/// Step `n` makes version `n + 1`. A step that has been released never changes.
pub const STEPS: &[&str] = &["
    CREATE TABLE dgw_schema (version BIGINT NOT NULL);
    INSERT INTO dgw_schema VALUES (0);

    CREATE TABLE dgw_locations (identity {text} PRIMARY KEY, pool TEXT NOT NULL, is_pattern BIGINT NOT NULL) {clustered};
    CREATE INDEX dgw_patterns ON dgw_locations (identity) WHERE is_pattern = 1;

    CREATE TABLE dgw_history (
        version BIGINT PRIMARY KEY, stamp BIGINT NOT NULL, at BIGINT NOT NULL,
        source TEXT NOT NULL, summary TEXT NOT NULL, has_changes BIGINT NOT NULL
    );
    INSERT INTO dgw_history VALUES (0, 0, 0, '', '', 0);

    CREATE TABLE dgw_changes (version BIGINT NOT NULL, identity {text} NOT NULL, pool TEXT);
    CREATE INDEX dgw_changes_by_version ON dgw_changes (version);
", "
    CREATE TABLE dgw_hss (catalog BIGINT NOT NULL, fingerprint TEXT, last_notice BIGINT NOT NULL);
    INSERT INTO dgw_hss VALUES (0, NULL, 0);
    CREATE TABLE dgw_subscriptions (
        id {serial} PRIMARY KEY, pool TEXT NOT NULL, subscription TEXT NOT NULL, state TEXT NOT NULL
    ) {roomy};
    CREATE TABLE dgw_identities (
        identity {text} PRIMARY KEY, pool TEXT NOT NULL, is_pattern BIGINT NOT NULL, subscription BIGINT NOT NULL
    ) {clustered};
    CREATE INDEX dgw_wildcards ON dgw_identities (identity) WHERE is_pattern = 1;
    CREATE TABLE dgw_profiles (name {text} PRIMARY KEY, xml TEXT NOT NULL);
    CREATE TABLE dgw_retired (identity {text} PRIMARY KEY, sqn BIGINT NOT NULL) {clustered};
    CREATE TABLE dgw_notices (id {serial} PRIMARY KEY, command BIGINT NOT NULL, due BIGINT NOT NULL, attempts BIGINT NOT NULL, notice TEXT NOT NULL);
    CREATE INDEX dgw_notices_by_due ON dgw_notices (command, due, id);
    CREATE VIEW dgw_located AS
        SELECT identity, pool, is_pattern FROM dgw_locations UNION ALL
        SELECT identity, pool, is_pattern FROM dgw_identities i
        WHERE NOT EXISTS (SELECT 1 FROM dgw_locations l WHERE l.identity = i.identity);
"];

/// Lets one connection read the locations of version 1 as it reads today's.
pub const AS_IF_UPGRADED: &str = "
    CREATE TEMP VIEW dgw_located AS SELECT identity, pool, is_pattern FROM dgw_locations;
    CREATE TEMP VIEW dgw_identities AS SELECT identity FROM dgw_locations WHERE false";

pub const VERSION: usize = STEPS.len();

/// Zero if there is no schema yet.
pub fn version(sql: &mut (dyn Sql + 'static)) -> Result<i64> {
    if sql.integer(sql.dialect().has_schema, &[])? == 0 {
        Ok(0)
    } else {
        sql.integer("SELECT version FROM dgw_schema", &[])
    }
}

/// A newer gateway may upgrade the schema while this one runs.
pub fn require_current(sql: &mut (dyn Sql + 'static)) -> Result<()> {
    known(sql.integer("SELECT version FROM dgw_schema", &[])?).map(drop)
}

pub fn known(version: i64) -> Result<i64> {
    if version > VERSION as i64 { Err(Error::Newer(version)) } else { Ok(version) }
}

/// Takes all the steps that are due, or none.
pub fn migrate(sql: &mut (dyn Sql + 'static), steps: &[&str]) -> Result<()> {
    let due = |sql: &mut (dyn Sql + 'static)| {
        version(sql).and_then(|version| steps.get(version as usize..).ok_or(Error::Newer(version)))
    };
    if due(sql)?.is_empty() {
        return Ok(());
    }
    let dialect = sql.dialect();
    sql.transaction(dialect.begin_writing, |sql| {
        // Another gateway may have been quicker.
        for step in due(sql)? {
            sql.script(&dialect.complete(step))?;
        }
        sql.execute("UPDATE dgw_schema SET version = $1", &[Value::Integer(steps.len() as i64)])?;
        Ok(((), true))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steps_are_taken_once_and_all_or_none() {
        let sql: &mut (dyn Sql + 'static) = &mut rusqlite::Connection::open_in_memory().unwrap();
        migrate(sql, STEPS).unwrap();
        let later = [STEPS, &["CREATE TABLE later (a {text})", "nonsense"]].concat();
        assert!(migrate(sql, &later).is_err());
        assert_eq!(version(sql).unwrap(), VERSION as i64);
        for _ in 0..2 {
            migrate(sql, &later[..=VERSION]).unwrap();
        }
        assert!(matches!(migrate(sql, STEPS), Err(Error::Newer(_))));
    }
}
