//! RTRs and PPRs that wait to be sent. Any gateway that reaches the S-CSCF may take one.

use std::time::SystemTime;

use super::desk::{Desk, decode, encode};
use super::sql::{Sql, Value};
use super::{Result, Store};
use crate::hss::Notice;

pub struct Posted {
    pub id: i64,
    /// In milliseconds since 1970.
    pub due: i64,
    /// How often it has been sent.
    pub attempts: u32,
    pub notice: Notice,
}

impl Posted {
    pub fn now() -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
    }
}

fn due(sql: &mut (dyn Sql + 'static), limit: usize) -> Result<Vec<Posted>> {
    let statement =
        "SELECT id, due, attempts, notice FROM dgw_notices WHERE due <= $1 ORDER BY due, id LIMIT $2";
    let read = |row: &[Value]| {
        let [id, due, attempts] = [0, 1, 2].map(|column| row[column].integer());
        Ok(Posted { id, due, attempts: attempts as u32, notice: decode("a notice", row[3])? })
    };
    sql.rows(statement, &[Posted::now(), limit as i64].map(Value::Integer), read)?.into_iter().collect()
}

impl Store {
    /// A look without the lock.
    pub fn due_notices(&mut self, limit: usize) -> Result<Vec<Posted>> {
        due(&mut *self.sql, limit)
    }
}

impl Desk<'_> {
    pub(super) fn post(&mut self, notices: &[Notice]) -> Result<()> {
        if notices.is_empty() {
            return Ok(());
        }
        let (count, now) = (notices.len() as i64, Value::Integer(Posted::now()));
        let numbering = "UPDATE dgw_hss SET last_notice = last_notice + $1 RETURNING last_notice";
        let first = self.sql.integer(numbering, &[Value::Integer(count)])? - count + 1;
        let texts: Vec<_> = notices.iter().map(encode).collect();
        let rows = (first..).zip(&texts).map(|(id, text)| [Value::Integer(id), now, Value::Text(text)]);
        self.sql.execute_all("INSERT INTO dgw_notices SELECT $1, $2, 0, $3 {FROM}", rows)
    }

    pub fn due_notices(&mut self, limit: usize) -> Result<Vec<Posted>> {
        due(self.sql, limit)
    }

    /// Stores their times and attempts.
    pub fn postpone<'p>(&mut self, posted: impl IntoIterator<Item = &'p Posted>) -> Result<()> {
        let rows =
            posted.into_iter().map(|each| [each.id, each.due, each.attempts.into()].map(Value::Integer));
        self.sql.execute_all("UPDATE dgw_notices SET due = $2, attempts = $3 {FROM} WHERE id = $1", rows)
    }

    pub fn forget(&mut self, ids: impl IntoIterator<Item = i64>) -> Result<()> {
        let rows = ids.into_iter().map(|id| [Value::Integer(id)]);
        self.sql.execute_all("DELETE FROM dgw_notices {USING} WHERE id = $1", rows)
    }
}
