//! SQLite.

use std::path::Path;
use std::time::Duration;

use rusqlite::types::{self, ValueRef};
use rusqlite::{Connection, Params, params_from_iter};

use super::sql::{Dialect, Sql, Stage, Value};
use super::{Error, Result};

static DIALECT: Dialect = Dialect {
    text: "TEXT",
    clustered: "WITHOUT ROWID",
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
        Value::Null => types::Value::Null,
        Value::Integer(integer) => types::Value::Integer(integer),
        Value::Text(text) => types::Value::Text(text.to_owned()),
    }))
}

pub fn connect(path: &Path) -> Result<Connection> {
    let open = || {
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(60))?;
        // Readers never wait, and a commit is on the disk before it returns.
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864;
             PRAGMA cache_size = -32768; PRAGMA temp_store = FILE",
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

    fn query(
        &mut self,
        statement: &str,
        parameters: &[Value],
        visit: &mut dyn FnMut(&[Value]) -> Result<()>,
    ) -> Result<()> {
        let mut statement = self.prepare_cached(&statement.replace('$', "?"))?;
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

    fn stage(&mut self, produce: &mut dyn FnMut(Stage) -> Result<()>) -> Result<()> {
        let mut insert = self.prepare("INSERT INTO dgw_staged VALUES (?1, ?2, ?3, ?4)")?;
        produce(&mut |identity, pool, is_pattern, line| {
            Ok(insert.execute((identity, pool, is_pattern, line as i64)).map(drop)?)
        })
    }
}
