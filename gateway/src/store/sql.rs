//! The little that the store needs of a database. Statements are written once, with `$1` for a parameter.

use super::Result;

#[derive(Clone, Copy, Debug)]
pub enum Value<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
}

impl<'a> Value<'a> {
    pub fn integer(self) -> i64 {
        if let Self::Integer(integer) = self { integer } else { 0 }
    }

    pub fn text(self) -> Option<&'a str> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub fn string(self) -> String {
        self.text().unwrap_or_default().into()
    }
}

/// What the two say differently.
pub struct Dialect {
    /// Text that sorts by its bytes. It stands for `{text}` in the schema.
    pub text: &'static str,
    /// Ends a table that is mostly its key. It stands for `{clustered}`.
    pub clustered: &'static str,
    /// Starts a transaction that sees one moment throughout.
    pub begin_reading: &'static str,
    /// Starts the only transaction that writes, so that versions are committed in their order.
    pub begin_writing: &'static str,
    /// Tells the planner what it needs to know of `dgw_merged`.
    pub before_merging: &'static str,
    pub has_schema: &'static str,
    /// Ends an `INSERT ... SELECT ... FROM dgw_merged m` that must pass over rows that are there already.
    pub only_new: &'static str,
}

/// A row for the table `dgw_staged`: identity, pool, whether it is a pattern, and line.
pub type Stage<'a> = &'a mut dyn FnMut(&str, &str, bool, u64) -> Result<()>;

pub trait Sql: Send {
    fn dialect(&self) -> &'static Dialect;

    fn is_alive(&mut self) -> bool;

    /// Any number of statements.
    fn script(&mut self, statements: &str) -> Result<()>;

    /// Returns how many rows it changed.
    fn execute(&mut self, statement: &str, parameters: &[Value]) -> Result<u64>;

    /// Shows `visit` each row as it comes.
    fn query(
        &mut self,
        statement: &str,
        parameters: &[Value],
        visit: &mut dyn FnMut(&[Value]) -> Result<()>,
    ) -> Result<()>;

    /// Adds the rows that `produce` gives to `dgw_staged`, in the fastest way that there is.
    fn stage(&mut self, produce: &mut dyn FnMut(Stage) -> Result<()>) -> Result<()>;
}

impl dyn Sql {
    pub fn rows<T>(
        &mut self,
        statement: &str,
        parameters: &[Value],
        read: impl Fn(&[Value]) -> T,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.query(statement, parameters, &mut |row| {
            rows.push(read(row));
            Ok(())
        })?;
        Ok(rows)
    }

    /// The first value of the first row, or zero.
    pub fn integer(&mut self, statement: &str, parameters: &[Value]) -> Result<i64> {
        Ok(self.rows(statement, parameters, |row| row[0].integer())?.first().copied().unwrap_or(0))
    }

    /// Commits if `work` succeeds and says to.
    pub fn transaction<T>(
        &mut self,
        begin: &str,
        work: impl FnOnce(&mut Self) -> Result<(T, bool)>,
    ) -> Result<T> {
        let outcome = self.script(begin).and_then(|()| work(self));
        let outcome = outcome.and_then(|(value, commits)| {
            self.script(if commits { "COMMIT" } else { "ROLLBACK" }).map(|()| value)
        });
        // The database may have ended the transaction itself, or be gone.
        outcome.inspect_err(|_| _ = self.script("ROLLBACK"))
    }
}
