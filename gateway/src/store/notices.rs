//! RTRs and PPRs that wait to be sent. Any gateway that reaches the S-CSCF may take one.

use super::desk::{Desk, decode, encode};
use super::sql::{Sql, Value};
use super::{Result, Store};
use crate::hss::Notice;
use crate::time;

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
        time::since_epoch().as_millis() as i64
    }
}

/// How many to take of each command. They queue apart, so that no RTR waits for a profile to reach everybody.
pub type Room = [(u32, usize); 2];

fn due(sql: &mut (dyn Sql + 'static), room: Room) -> Result<Vec<Posted>> {
    let statement = "SELECT id, due, attempts, notice FROM dgw_notices WHERE command = $1 AND due <= $2 ORDER BY due, id LIMIT $3";
    let read = |row: &[Value]| {
        let [id, due, attempts] = [0, 1, 2].map(|column| row[column].integer());
        Ok(Posted { id, due, attempts: attempts as u32, notice: decode("a notice", row[3])? })
    };
    let mut all = Vec::new();
    for (command, limit) in room {
        all.extend(sql.rows(
            statement,
            &[command.into(), Posted::now(), limit as i64].map(Value::Integer),
            read,
        )?);
    }
    all.into_iter().collect()
}

impl Store {
    /// A look without the lock.
    pub fn due_notices(&mut self, room: Room) -> Result<Vec<Posted>> {
        due(&mut *self.sql, room)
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
        let texts: Vec<_> = notices.iter().map(|notice| (notice.command(), encode(notice))).collect();
        let rows = (first..).zip(&texts).map(|(id, (command, text))| {
            [Value::Integer(id), Value::Integer((*command).into()), now, Value::Text(text)]
        });
        self.sql.execute_all("INSERT INTO dgw_notices SELECT $1, $2, $3, 0, $4 {FROM}", rows)
    }

    pub fn due_notices(&mut self, room: Room) -> Result<Vec<Posted>> {
        due(self.sql, room)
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
