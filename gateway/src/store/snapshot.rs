//! A local copy of a remote store, to start from while that is down.
//!
//! It is lines of text: a header with the format's version and a guess of the rows; `identity TAB pool`
//! for a row, with no pool for a deletion; and `TAB version stamp time` after each batch. Batches are
//! appended. Whatever follows the last of those marks was cut short, and does not count.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::read::Sink;
use super::{Cursor, Result};
use crate::locate::Change;
use crate::time;

const HEADER: &str = "dgw-snapshot 1 ";

pub struct Snapshot {
    path: PathBuf,
    file: BufWriter<File>,
    /// Rows that it started with, and that have been appended since.
    rows: u64,
    appended: u64,
}

fn draft_of(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

fn mark(line: &str) -> Option<(Cursor, SystemTime)> {
    let mut numbers =
        line.strip_prefix('\t')?.strip_suffix('\n')?.split(' ').map(|number| number.parse::<i64>().ok());
    let (version, stamp, at) = (numbers.next()??, numbers.next()??, numbers.next()??);
    Some((
        Cursor { version, stamp },
        SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(at.try_into().ok()?))?,
    ))
}

/// Gives `sink` the rows. Returns the moment that they are of, and when the store was last seen so.
pub fn read(path: &Path, sink: &mut dyn Sink) -> Result<(Cursor, SystemTime)> {
    let damaged = || io::Error::other("it is not a whole snapshot of a format that this dgw knows");
    let file = File::open(path)?;
    let (mut lines, mut line) = (BufReader::new(&file), Vec::new());
    let (mut offset, mut last) = (0, None);
    while lines.read_until(b'\n', &mut line)? != 0 {
        offset += line.len() as u64;
        last = str::from_utf8(&line).ok().and_then(mark).map(|mark| (offset, mark)).or(last);
        line.clear();
    }
    let (end, mark) = last.ok_or_else(damaged)?;
    io::Seek::rewind(&mut lines)?;
    let mut lines = lines.take(end).lines();
    let rows = lines
        .next()
        .and_then(|header| header.ok()?.strip_prefix(HEADER)?.parse::<u64>().ok())
        .ok_or_else(damaged)?;
    sink.expect(rows.min(end))?;
    for line in lines {
        match line?.split_once('\t').ok_or_else(damaged)? {
            ("", _) => {}
            (identity, pool) => sink.take(identity, Some(pool).filter(|pool| !pool.is_empty()))?,
        }
    }
    Ok(mark)
}

impl Snapshot {
    /// Starts a new one. The old one stays until `install`.
    pub fn draft(path: &Path, rows: u64) -> io::Result<Self> {
        let mut file = BufWriter::new(File::create(draft_of(path))?);
        writeln!(file, "{HEADER}{rows}")?;
        Ok(Self { path: path.into(), file, rows, appended: 0 })
    }

    /// Whether `draft` would work.
    pub fn probe(path: &Path) -> io::Result<()> {
        File::create(draft_of(path)).and_then(|_| fs::remove_file(draft_of(path)))
    }

    pub fn write(&mut self, identity: &str, pool: Option<&str>) -> io::Result<()> {
        writeln!(self.file, "{identity}\t{}", pool.unwrap_or_default())
    }

    fn mark(&mut self, cursor: Cursor) -> io::Result<()> {
        let now = time::since_epoch().as_secs();
        writeln!(self.file, "\t{} {} {now}", cursor.version, cursor.stamp)?;
        self.file.flush()
    }

    pub fn install(mut self, cursor: Cursor) -> io::Result<Self> {
        self.mark(cursor)?;
        self.file.get_ref().sync_all()?;
        fs::rename(draft_of(&self.path), &self.path).map(|()| self)
    }

    pub fn append(&mut self, changes: &[Change], cursor: Cursor) -> io::Result<()> {
        self.appended += changes.len() as u64 + 1;
        changes.iter().try_for_each(|change| self.write(&change.identity, change.pool.as_deref()))?;
        self.mark(cursor)
    }

    /// Whether so much has been appended that a new one would be much shorter.
    pub fn is_overgrown(&self) -> bool {
        self.appended > self.rows.max(1_000_000)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sink for Vec<String> {
        fn expect(&mut self, _: u64) -> Result<()> {
            Ok(())
        }

        fn take(&mut self, identity: &str, pool: Option<&str>) -> Result<()> {
            self.push(format!("{identity} {pool:?}"));
            Ok(())
        }
    }

    #[test]
    fn a_snapshot_that_is_cut_anywhere_gives_whole_batches_or_nothing() {
        let stored = "dgw-snapshot 1 1\nsip:é@x\teast\n\t1 77 1700000000\nsip:é@x\t\n\t2 78 1700000001\n";
        let (file, first_end) = (tempfile::NamedTempFile::new().unwrap(), stored.find("0\n").unwrap() + 2);
        for len in 0..=stored.len() {
            fs::write(&file, &stored.as_bytes()[..len]).unwrap();
            let mut rows = Vec::new();
            let version = read(file.path(), &mut rows).map_or(0, |(cursor, _)| cursor.version as usize);
            assert_eq!(version, usize::from(len >= first_end) + usize::from(len == stored.len()));
            assert_eq!(rows, ["sip:é@x Some(\"east\")", "sip:é@x None"][..version]);
        }
    }
}
