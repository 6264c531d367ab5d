//! SQLite.

use std::path::Path;
use std::time::Duration;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, Params, Statement, params_from_iter};

use super::sql::{Dialect, Sql, Stage, Value, Visit};
use super::{Error, Result};

static DIALECT: Dialect = Dialect {
    text: "TEXT",
    clustered: "WITHOUT ROWID",
    serial: "INTEGER",
    roomy: "",
    begin_serving: "BEGIN IMMEDIATE",
    lock_subscriptions: "",
    begin_reading: "BEGIN",
    begin_writing: "BEGIN IMMEDIATE",
    before_merging: "",
    has_schema: "SELECT count(*) FROM sqlite_master WHERE name = 'dgw_schema'",
    only_new: "WHERE true ON CONFLICT DO NOTHING",
};

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

fn bound(parameters: &[Value]) -> impl Params {
    params_from_iter(parameters.iter().map(|value| match *value {
        Value::Null => ValueRef::Null,
        Value::Integer(integer) => ValueRef::Integer(integer),
        Value::Text(text) => ValueRef::Text(text.as_bytes()),
    }))
}

fn run(statement: &mut Statement, parameters: &[Value], visit: Visit) -> Result<()> {
    let (columns, mut rows) = (statement.column_count(), statement.query(bound(parameters))?);
    while let Some(row) = rows.next()? {
        let value = |column| match row.get_ref(column) {
            Ok(ValueRef::Integer(integer)) => Value::Integer(integer),
            Ok(ValueRef::Text(text)) => str::from_utf8(text).map_or(Value::Null, Value::Text),
            _ => Value::Null,
        };
        visit(&(0..columns).map(value).collect::<Vec<_>>())?;
    }
    Ok(())
}

pub fn connect(path: &Path) -> Result<Connection> {
    let open = || {
        let connection = Connection::open(path)?;
        connection.set_prepared_statement_cache_capacity(64);
        connection.busy_timeout(Duration::from_secs(60))?;
        // Readers never wait, and a commit is on the disk before it returns. The log is copied back only as it
        // nears its 64 MB, so that a page that is written often is copied once.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;
             PRAGMA wal_autocheckpoint = 16000; PRAGMA cache_size = -32768; PRAGMA temp_store = FILE",
        )?;
        Ok(connection)
    };
    open().map_err(|error: rusqlite::Error| Error::Unavailable(format!("{}: {error}", path.display())))
}

impl Sql for Connection {
    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn is_alive(&mut self) -> bool {
        true
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        Ok(self.execute_batch(statements)?)
    }

    fn execute(&mut self, statement: &str, parameters: &[Value]) -> Result<u64> {
        Ok(self.prepare_cached(&statement.replace('$', "?"))?.execute(bound(parameters))? as u64)
    }

    fn query(&mut self, statement: &str, parameters: &[Value], visit: Visit) -> Result<()> {
        run(&mut *self.prepare_cached(&statement.replace('$', "?"))?, parameters, visit)
    }

    fn query_all(&mut self, statement: &str, width: usize, values: &[Value], visit: Visit) -> Result<()> {
        let statement = ["{FROM}", "{USING}", "{,}"]
            .iter()
            .fold(statement.replace('$', "?"), |text, mark| text.replace(mark, ""));
        let mut statement = self.prepare_cached(&statement)?;
        values.chunks(width).try_for_each(|parameters| run(&mut statement, parameters, visit))
    }

    fn stage(&mut self, produce: &mut dyn FnMut(Stage) -> Result<()>) -> Result<()> {
        let mut insert = self.prepare("INSERT INTO dgw_staged VALUES (?1, ?2, ?3, ?4)")?;
        produce(&mut |identity, pool, is_pattern, line| {
            Ok(insert.execute((identity, pool, is_pattern, line as i64)).map(drop)?)
        })
    }
}
