//! Telling a person why an identity is in its pool.

use gateway_ebpf::table::{Layer, Shape};
use serde::Serialize;

use super::locations::place_of;
use super::{Found, Identity, Locations, Match, Row, Spelling};
use crate::config::Config;

/// The row behind a match.
#[derive(Debug, Serialize)]
pub struct Origin {
    /// `exact`, `range` or `wildcard`.
    pub kind: &'static str,
    pub row: String,
    /// `store` or `file`.
    pub source: &'static str,
}

#[derive(Debug, Serialize)]
pub struct Located {
    pub pool: String,
    /// `None` for the default pool.
    pub matched: Option<Origin>,
}

impl Origin {
    /// The file and line of a row from the files, found by reading them again.
    pub fn place(&self, config: &Config, shape: &Shape) -> Option<String> {
        let (path, line) = (self.source == "file").then(|| place_of(config, shape, &self.row))??;
        Some(format!("{}:{line}", path.display()))
    }
}

/// What a person's text may stand for, in the order in which it is tried.
pub fn readings<'a>(text: &'a str, shape: &Shape) -> Vec<Identity<'a>> {
    let text = text.trim().as_bytes();
    let spellings = match text.split_at_checked(5) {
        Some((scheme, digits)) if scheme.eq_ignore_ascii_case(b"imsi:") => vec![Spelling::Private(digits)],
        _ => vec![Spelling::Wildcarded(text), Spelling::Private(text)],
    };
    spellings.into_iter().filter_map(|spelling| Identity::new(spelling, shape)).collect()
}

/// The exact rows that `text` could match, in their canonical spelling.
pub fn spellings_of(text: &str, shape: &Shape) -> Vec<String> {
    let mut spellings: Vec<_> = readings(text, shape).iter().flat_map(Identity::spellings).collect();
    spellings.sort();
    spellings.dedup();
    spellings
}

impl Locations {
    /// Looks up an identity as a person writes it. `None` for an unknown user.
    pub fn describe(&self, text: &str, config: &Config) -> Option<Located> {
        let found =
            readings(text, &self.table().shape).iter().find_map(|identity| self.table().find(identity));
        let pool =
            config.pools.get(usize::from(found.map(|found| found.pool).or(config.locator.default_pool)?))?;
        Some(Located { pool: pool.name.clone(), matched: found.map(|found| self.origin(found, text)) })
    }

    /// `identity` is what was found.
    pub fn origin(&self, found: Found, identity: &str) -> Origin {
        let table = self.table();
        let (kind, row) = match found.by {
            Match::Exact(entry) => {
                let layer = if entry.pool_in(Layer::Store).is_some() { Layer::Store } else { Layer::File };
                let name = || {
                    Identity::new(Spelling::Public(identity.trim().as_bytes()), &table.shape)
                        .map(|name| name.spelling())
                };
                (
                    "exact",
                    entry.number().map(|number| number.to_string()).or_else(name).map(|row| (row, layer)),
                )
            }
            Match::Range(number) => {
                let widths = self.patterns.each().filter_map(|(spelling, row, layer, pool)| {
                    let Row::Ranges(ranges) = row else { return None };
                    let range = ranges.iter().find(|range| range.contains(&number))?;
                    Some((range.end().0 - range.start().0, layer, pool, spelling))
                });
                ("range", widths.min().map(|(_, layer, _, spelling)| (spelling.into(), layer)))
            }
            Match::Wildcard(index) => {
                let wanted = table.wildcards[index].0.to_string();
                (
                    "wildcard",
                    self.patterns
                        .each()
                        .find(|(spelling, ..)| *spelling == wanted)
                        .map(|(_, _, layer, _)| (wanted.clone(), layer)),
                )
            }
        };
        let (row, layer) = row.unwrap_or((String::new(), Layer::File));
        Origin { kind, row, source: if layer == Layer::Store { "store" } else { "file" } }
    }
}
