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
    /// An integer key that is the row's address, where the database has such. It stands for `{serial}`.
    pub serial: &'static str,
    /// Ends a table whose rows are often updated. It stands for `{roomy}`.
    pub roomy: &'static str,
    /// Starts the only transaction that changes subscriptions, and adds that right to a write.
    pub begin_serving: &'static str,
    pub lock_subscriptions: &'static str,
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

impl Dialect {
    /// A step of the schema, as this database takes it.
    pub fn complete(&self, step: &str) -> String {
        let marks = [
            ("{text}", self.text),
            ("{clustered}", self.clustered),
            ("{serial}", self.serial),
            ("{roomy}", self.roomy),
        ];
        marks.iter().fold(step.into(), |step: String, (mark, words)| step.replace(mark, words))
    }
}

pub type Visit<'a> = &'a mut dyn FnMut(&[Value]) -> Result<()>;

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
    fn query(&mut self, statement: &str, parameters: &[Value], visit: Visit) -> Result<()>;

    /// Runs a statement for each `width` of `values`, in as few exchanges as there can be. Where it would
    /// name one more table, it has `{FROM}`, `{USING}` or `{,}`. The first row has no null integer.
    fn query_all(&mut self, statement: &str, width: usize, values: &[Value], visit: Visit) -> Result<()>;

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

    pub fn for_all<const N: usize>(
        &mut self,
        statement: &str,
        rows: &[[Value; N]],
        visit: Visit,
    ) -> Result<()> {
        if rows.is_empty() { Ok(()) } else { self.query_all(statement, N, rows.as_flattened(), visit) }
    }

    pub fn execute_all<'a, const N: usize>(
        &mut self,
        statement: &str,
        rows: impl IntoIterator<Item = [Value<'a>; N]>,
    ) -> Result<()> {
        self.for_all(statement, &Vec::from_iter(rows), &mut |_| Ok(()))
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
