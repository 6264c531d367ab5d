//! PostgreSQL.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use postgres::fallible_iterator::FallibleIterator;
use postgres::types::{ToSql, Type};
use postgres::{Client, Config};
use rustls::{ClientConfig, RootCertStore};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::sql::{Dialect, Sql, Stage, Value, Visit};
use super::{Error, Result};
use crate::config::Secret;
use crate::trust;

/// Starts a write that holds one lock. A server may have been told not to wait for its disk.
macro_rules! begin_with {
    ($lock:literal) => {
        concat!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '60s';
            SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off';
            SELECT pg_advisory_xact_lock(", $lock, ")"
        )
    };
}

static DIALECT: Dialect = Dialect {
    text: "TEXT COLLATE \"C\"",
    clustered: "",
    serial: "BIGINT",
    roomy: "WITH (fillfactor = 80)",
    begin_reading: "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    // The locks' numbers are "dgw" and "hss" in ASCII.
    begin_writing: begin_with!(6580087),
    // A gateway that freezes with this lock must not stop the others' registrations.
    begin_serving: concat!(begin_with!(6845299), "; SET LOCAL idle_in_transaction_session_timeout = '5s'"),
    lock_subscriptions: "SELECT pg_advisory_xact_lock(6845299)",
    before_merging: "ANALYZE dgw_merged",
    has_schema: "SELECT count(to_regclass('dgw_schema'))",
    only_new: "WHERE NOT EXISTS (SELECT 1 FROM dgw_locations l WHERE l.identity = m.identity)",
};

/// A server that says nothing for this long is probed, and after a few times as long taken to be gone.
const PATIENCE: Duration = Duration::from_secs(3);

impl From<postgres::Error> for Error {
    fn from(error: postgres::Error) -> Self {
        let cause = std::error::Error::source(&error).map(|cause| format!(": {cause}")).unwrap_or_default();
        Self::Unavailable(format!("{error}{cause}"))
    }
}

/// As with libpq, the server's certificate is checked if `sslmode` says so or `sslrootcert` is given.
pub fn settings(url: &Secret, folder: &Path) -> Result<(Config, ClientConfig)> {
    let (base, query) = url.reveal().split_once('?').unwrap_or((url.reveal(), ""));
    let (mut authorities, mut verifies, mut others) = (None, false, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslrootcert", path)) => {
                authorities = Some(percent_encoding::percent_decode_str(path).decode_utf8_lossy())
            }
            Some(("sslmode", "verify-ca" | "verify-full")) => verifies = true,
            _ => others.push(pair),
        }
    }
    verifies |= authorities.is_some() && !others.contains(&"sslmode=disable");
    others.extend(verifies.then_some("sslmode=require"));
    let mut config: Config =
        format!("{base}?{}", others.join("&")).parse().map_err(|error| match Error::from(error) {
            Error::Unavailable(cause) => Error::Invalid(format!("the store's url is not usable: {cause}")),
            other => other,
        })?;
    config
        .application_name("dgw")
        .connect_timeout(PATIENCE)
        .keepalives_idle(PATIENCE)
        .keepalives_interval(PATIENCE)
        .keepalives_retries(3)
        .tcp_user_timeout(PATIENCE * 5);

    let roots = match authorities.filter(|path| path != "system") {
        _ if !verifies => return Ok((config, trust::pinned(None))),
        Some(path) => trust::authorities(&folder.join(&*path))?,
        None => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            roots
        }
    };
    Ok((config, trust::client().with_root_certificates(roots).with_no_client_auth()))
}

pub fn connect(url: &Secret, folder: &Path) -> Result<Client> {
    let (config, tls) = settings(url, folder)?;
    let mut client = config.connect(MakeRustlsConnect::new(tls))?;
    // The server probes too, so that a gateway whose host has vanished does not keep its locks.
    client.batch_execute(
        "SET work_mem = '64MB'; SET client_min_messages = error; SET jit = off; SET enable_hashagg = off;
         SET random_page_cost = 1.1; SET tcp_keepalives_idle = 3; SET tcp_keepalives_interval = 3;
         SET tcp_keepalives_count = 3",
    )?;
    Ok(client)
}

fn typed<'a>(parameters: &'a [Value]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    let typed = |value: &'a Value| -> (&(dyn ToSql + Sync), _) {
        match value {
            Value::Null => (&None::<&str>, Type::TEXT),
            Value::Integer(integer) => (integer, Type::INT8),
            Value::Text(text) => (text, Type::TEXT),
        }
    };
    parameters.iter().map(typed).collect()
}

fn run(
    client: &mut Client,
    statement: &str,
    parameters: Vec<(&(dyn ToSql + Sync), Type)>,
    visit: Visit,
) -> Result<()> {
    let mut rows = client.query_typed_raw(statement, parameters)?;
    while let Some(row) = rows.next()? {
        let value = |column: usize| match *row.columns()[column].type_() {
            Type::INT8 => row.try_get(column).map_or(Value::Null, Value::Integer),
            _ => row.try_get(column).map_or(Value::Null, Value::Text),
        };
        visit(&(0..row.len()).map(value).collect::<Vec<_>>())?;
    }
    Ok(())
}

impl Sql for Client {
    fn dialect(&self) -> &'static Dialect {
        &DIALECT
    }

    fn is_alive(&mut self) -> bool {
        self.is_valid(PATIENCE).is_ok()
    }

    fn script(&mut self, statements: &str) -> Result<()> {
        Ok(self.batch_execute(statements)?)
    }

    fn execute(&mut self, statement: &str, parameters: &[Value]) -> Result<u64> {
        let mut rows = self.query_typed_raw(statement, typed(parameters))?;
        while rows.next()?.is_some() {}
        Ok(rows.rows_affected().unwrap_or(0))
    }

    fn query(&mut self, statement: &str, parameters: &[Value], visit: Visit) -> Result<()> {
        run(self, statement, typed(parameters), visit)
    }

    /// Each parameter becomes an array, and the arrays one more table.
    fn query_all(&mut self, statement: &str, width: usize, values: &[Value], visit: Visit) -> Result<()> {
        let array = |column: usize| -> (Box<dyn ToSql + Sync>, _) {
            let values = values[column..].iter().step_by(width);
            match values.clone().next() {
                Some(Value::Integer(_)) => {
                    (Box::new(Vec::from_iter(values.map(|value| value.integer()))), Type::INT8_ARRAY)
                }
                _ => (Box::new(Vec::from_iter(values.map(|value| value.text()))), Type::TEXT_ARRAY),
            }
        };
        let arrays: Vec<_> = (0..width).map(array).collect();
        let list =
            |start: &str| (1..=width).map(|number| format!("{start}{number}")).collect::<Vec<_>>().join(", ");
        let table = format!("unnest({}) given({})", list("$"), list("p"));
        let with_table =
            |text: String, word: &&str| text.replace(&format!("{{{word}}}"), &format!("{word} {table}"));
        let statement = ["FROM", "USING", ","].iter().fold(statement.replace('$', "given.p"), with_table);
        run(self, &statement, arrays.iter().map(|(array, kind)| (&**array, kind.clone())).collect(), visit)
    }

    fn stage(&mut self, produce: &mut dyn FnMut(Stage) -> Result<()>) -> Result<()> {
        let mut copy =
            std::io::BufWriter::with_capacity(1 << 18, self.copy_in("COPY dgw_staged FROM STDIN")?);
        let broken = |error: std::io::Error| Error::Unavailable(error.to_string());
        // Neither text has a control character, so only backslashes need care.
        produce(&mut |identity, pool, is_pattern, line| {
            let [identity, pool] = [identity, pool].map(|text| text.replace('\\', "\\\\"));
            writeln!(copy, "{identity}\t{pool}\t{}\t{line}", u8::from(is_pattern)).map_err(broken)
        })?;
        copy.into_inner().map_err(|error| broken(error.into_error()))?.finish()?;
        Ok(())
    }
}
