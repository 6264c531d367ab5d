//! `dgw locate`

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Args;

use super::ConfigPath;
use crate::agent::Loaded;
use crate::config::Config;
use crate::locate::{self, Found, Identity, Match, Spelling, Table};

#[derive(Args)]
pub struct Options {
    /// A SIP or tel URI, a private identity, a number, or imsi:DIGITS
    identity: String,
    #[command(flatten)]
    path: ConfigPath,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let Loaded { config, table, .. } = Loaded::read(&options.path.config)?;
    let text = options.identity.trim().as_bytes();
    let spellings = match text.split_at_checked(5) {
        Some((scheme, digits)) if scheme.eq_ignore_ascii_case(b"imsi:") => vec![Spelling::Private(digits)],
        _ => vec![Spelling::Wildcarded(text), Spelling::Private(text)],
    };
    let identities = spellings.into_iter().map(|spelling| Identity::new(spelling, &table.shape));
    let identities = identities.collect::<Option<Vec<_>>>().context("the identity is empty")?;
    let found = identities.iter().find_map(|identity| table.find(identity));
    let Some(pool) = found.map(|found| found.pool).or(config.locator.default_pool) else {
        let mut numbers: Vec<_> =
            identities.iter().filter_map(|identity| Some(format!(", nor {}", identity.number?))).collect();
        numbers.dedup();
        writeln!(out, "unknown\nno row matches {:?}{}", options.identity, numbers.concat())?;
        return Ok(ExitCode::FAILURE);
    };
    let pool = &config.pools[usize::from(pool)];
    writeln!(out, "{}", pool.name)?;
    writeln!(
        out,
        "{}",
        found.map_or("no row matches, and this is the default pool".into(), |found| why(
            &config, &table, found
        ))
    )?;
    for member in &pool.members {
        writeln!(out, "member {} (priority {}, weight {})", member.peer, member.priority, member.weight)?;
    }
    Ok(ExitCode::SUCCESS)
}

pub fn why(config: &Config, table: &Table, found: Found) -> String {
    let kind = match found.by {
        Match::Exact(_) => "the exact row".into(),
        Match::Range(number) => format!("as {number}, the narrowest prefix or range"),
        Match::Wildcard(_) => "the wildcarded row".into(),
    };
    let source = locate::source_of(config, table, found.by).unwrap_or_default();
    format!("{kind} {} at {}", source.identity, source.place)
}
