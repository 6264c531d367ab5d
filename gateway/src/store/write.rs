//! Changing locations. Each write is one transaction and one version, with its rows logged for the
//! gateways that follow.

use std::collections::HashMap;

use gateway_ebpf::table::{Layer, Shape};
use serde::Serialize;

use super::sql::{Sql, Value};
use super::{Error, Result, Store, read, schema};
use crate::config::Config;
use crate::locate::{Clash, Patterns, Row, shape_for};
use crate::time;

/// A write of more rows than this is not logged row by row. Followers then read everything again.
pub(super) const MAX_LOGGED: u64 = 100_000;
/// How many versions the history keeps, and how many keep their rows once a large write has come.
const HISTORY: i64 = 10_000;
const HISTORY_OF_LARGE: i64 = 10;
const LARGE: u64 = 1000;

#[derive(Debug, Serialize)]
pub struct Written {
    /// The store's version with this write in it.
    pub version: i64,
    /// How many rows it changed.
    pub rows: u64,
}

pub(super) struct Transaction<'a> {
    pub sql: &'a mut (dyn Sql + 'static),
    version: i64,
    logged: u64,
    pub rows: u64,
}

impl Transaction<'_> {
    /// Logs the changes that `select` gives as identity and pool, before they are made. Returns whether
    /// there are any.
    pub fn log(&mut self, select: &str, parameters: &[Value]) -> Result<bool> {
        let (version, limit) = (self.version, MAX_LOGGED + 1);
        let statement = format!(
            "INSERT INTO dgw_changes SELECT {version}, changed.* FROM ({select} LIMIT {limit}) changed"
        );
        let logged = self.sql.execute(&statement, parameters)?;
        self.logged += logged;
        Ok(logged != 0)
    }

    /// Logs where subscriptions' identities are now. A row of its own for one of them still wins.
    pub fn log_unless_placed(&mut self, moves: &HashMap<String, Option<String>>) -> Result<()> {
        self.logged += moves.len() as u64;
        let statement = "INSERT INTO dgw_changes SELECT $1, $2, $3 {FROM}
            WHERE NOT EXISTS (SELECT 1 FROM dgw_locations WHERE identity = $2)";
        let (version, is_worth_it) = (Value::Integer(self.version), self.logged <= MAX_LOGGED);
        let rows = moves.iter().map(|(identity, pool)| {
            [version, Value::Text(identity), pool.as_deref().map_or(Value::Null, Value::Text)]
        });
        self.sql.execute_all(statement, rows.take_while(|_| is_worth_it))
    }

    /// Puts the rows that meet `condition` in the pool `$1`.
    fn reassign(&mut self, condition: &str, parameters: &[Value]) -> Result<()> {
        if self.log(
            &format!("SELECT identity, $1 AS pool FROM dgw_locations WHERE pool <> $1 AND {condition}"),
            parameters,
        )? {
            self.rows += self.sql.execute(
                &format!("UPDATE dgw_locations SET pool = $1 WHERE pool <> $1 AND {condition}"),
                parameters,
            )?;
        }
        Ok(())
    }

    fn put(&mut self, identity: &str, row: &Row, pool: &str) -> Result<()> {
        let parameters = [Value::Text(identity), Value::Text(pool), Value::Integer(row.is_pattern().into())];
        let unless_there = "SELECT $1 AS identity, $2 AS pool WHERE NOT EXISTS (SELECT 1 FROM dgw_locations WHERE identity = $1 AND pool = $2)";
        if self.log(unless_there, &parameters[..2])? {
            let upsert = "INSERT INTO dgw_locations VALUES ($1, $2, $3) ON CONFLICT (identity) DO UPDATE SET pool = $2";
            self.rows += self.sql.execute(upsert, &parameters)?;
        }
        Ok(())
    }

    /// Fails unless the store's prefixes, ranges and wildcards can stand together.
    pub fn check_patterns(
        &mut self,
        shape: &Shape,
        describe: impl FnOnce(&mut Self, Clash) -> Error,
    ) -> Result<()> {
        let (mut patterns, mut pools) = (Patterns::default(), HashMap::new());
        for location in read::patterns(self.sql)? {
            let next = (pools.len() % gateway_ebpf::table::MAX_POOLS) as u16;
            let (row, pool) = (
                Row::parse(&location.identity, shape).map_err(Error::Invalid)?,
                *pools.entry(location.pool).or_insert(next),
            );
            patterns.set(&location.identity, row, Layer::Store, Some(pool));
        }
        patterns.clash().map_or(Ok(()), |clash| Err(describe(self, clash)))
    }

    fn finish(&mut self, source: &str, summary: &str) -> Result<()> {
        let now = time::since_epoch().as_secs() as i64;
        let [version, stamp, at] = [self.version, fastrand::i64(1..), now].map(Value::Integer);
        let event = [version, stamp, at, Value::Text(source), Value::Text(summary)];
        self.sql.execute("INSERT INTO dgw_history VALUES ($1, $2, $3, $4, $5, 1)", &event)?;
        let kept = match self.logged {
            ..=LARGE => HISTORY,
            logged if logged <= MAX_LOGGED => HISTORY_OF_LARGE,
            _ => 0,
        };
        let (dropped, forgotten) = (self.version - kept, self.version - HISTORY);
        self.sql.script(&format!(
            "DELETE FROM dgw_changes WHERE version <= {dropped};
             UPDATE dgw_history SET has_changes = 0 WHERE version <= {dropped} AND has_changes = 1;
             DELETE FROM dgw_history WHERE version <= {forgotten}"
        ))
    }
}

pub(super) fn refuse(_: &mut Transaction, clash: Clash) -> Error {
    Error::Invalid(clash.to_string())
}

fn known<'a>(config: &Config, pool: &'a str) -> Result<&'a str> {
    config.pool_id(pool).map(|_| pool).ok_or_else(|| Error::Invalid(config.no_such_pool(pool)))
}

impl Store {
    /// Does `work`, which returns its summary. A write that changes nothing makes no version.
    pub(super) fn write(
        &mut self,
        source: &str,
        commits: bool,
        work: impl FnOnce(&mut Transaction) -> Result<String>,
    ) -> Result<Written> {
        self.sql.transaction(self.sql.dialect().begin_writing, |sql| {
            schema::require_current(sql)?;
            let before = read::cursor(sql)?.version;
            let mut transaction = Transaction { sql, version: before + 1, logged: 0, rows: 0 };
            let summary = work(&mut transaction)?;
            let commits = commits && transaction.rows != 0;
            if commits {
                transaction.finish(source, &summary)?;
            }
            Ok((Written { version: before + i64::from(commits), rows: transaction.rows }, commits))
        })
    }

    /// `source` says who asks, for the history.
    pub fn put(&mut self, config: &Config, identity: &str, pool: &str, source: &str) -> Result<Written> {
        let (shape, pool) = (shape_for(config), known(config, pool)?);
        let (row, identity) = Row::canonical(identity, &shape).map_err(Error::Invalid)?;
        self.write(source, true, |transaction| {
            transaction.put(&identity, &row, pool)?;
            if row.is_pattern() {
                transaction.check_patterns(&shape, refuse)?;
            }
            Ok(format!("put {identity} in {pool}"))
        })
    }

    pub fn delete(&mut self, config: &Config, identity: &str, source: &str) -> Result<Written> {
        let (_, identity) = Row::canonical(identity, &shape_for(config)).map_err(Error::Invalid)?;
        self.write(source, true, |transaction| {
            let parameters = [Value::Text(&identity)];
            transaction.log(
                "SELECT identity, (SELECT pool FROM dgw_identities WHERE identity = $1) AS pool
                 FROM dgw_locations WHERE identity = $1",
                &parameters,
            )?;
            transaction.rows =
                transaction.sql.execute("DELETE FROM dgw_locations WHERE identity = $1", &parameters)?;
            Ok(format!("deleted {identity}"))
        })
    }

    /// `from` need not be configured any more.
    pub fn move_pool(&mut self, config: &Config, from: &str, to: &str, source: &str) -> Result<Written> {
        let to = known(config, to)?;
        self.write(source, true, |transaction| {
            transaction.reassign("pool = $2", &[Value::Text(to), Value::Text(from)])?;
            Ok(format!("moved {} rows from {from} to {to}", transaction.rows))
        })
    }

    /// Puts a prefix or range in a pool, with every row of numbers that lies inside it.
    pub fn move_range(&mut self, config: &Config, range: &str, to: &str, source: &str) -> Result<Written> {
        let (shape, to) = (shape_for(config), known(config, to)?);
        let (row, range) = Row::canonical(range, &shape).map_err(Error::Invalid)?;
        let Row::Ranges(outer) = &row else {
            return Err(Error::Invalid(format!("{range} is not a prefix or a range")));
        };
        self.write(source, true, |transaction| {
            for numbers in outer {
                let (first, last) = (numbers.start().to_string(), numbers.end().to_string());
                let inside =
                    "is_pattern = 0 AND identity BETWEEN $2 AND $3 AND length(identity) = length($2)";
                transaction.reassign(inside, &[to, &first, &last].map(Value::Text))?;
            }
            for location in read::patterns(transaction.sql)? {
                if let Ok(Row::Ranges(inner)) = Row::parse(&location.identity, &shape)
                    && inner.iter().all(|inner| {
                        outer.iter().any(|outer| outer.contains(inner.start()) && outer.contains(inner.end()))
                    })
                {
                    transaction.reassign("identity = $2", &[to, &location.identity].map(Value::Text))?;
                }
            }
            transaction.put(&range, &row, to)?;
            transaction.check_patterns(&shape, refuse)?;
            Ok(format!("moved {range} to {to}, in {} rows", transaction.rows))
        })
    }
}
