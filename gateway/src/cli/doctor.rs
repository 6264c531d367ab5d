//! `dgw doctor`

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::client;
use crate::config::Config;
use crate::doctor::{self, Finding, Level};

#[derive(Args)]
pub struct Options {
    /// [default: those of --config, or all that are up]
    #[arg(value_name = "INTERFACE")]
    interfaces: Vec<String>,
    /// Check this configuration too, and its gateway if that is running
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    let config = options.config.as_deref().map(Config::load).transpose()?;
    let settings = config.as_ref().map(|config| config.fast_path.clone()).unwrap_or_default();
    let names = if options.interfaces.is_empty() { &settings.interfaces } else { &options.interfaces };
    let mut findings = doctor::machine();
    findings.extend(doctor::interfaces(names, settings.mode));
    findings.extend(config.iter().flat_map(doctor::configuration));
    let admin = config.and_then(|config| config.admin).filter(|_| !settings.interfaces.is_empty());
    match admin.map(|admin| client::status(&admin)) {
        Some(Ok(status)) => findings.extend(doctor::gateway(&status)),
        Some(Err(error)) => findings
            .push(Level::Warning.about("gateway", format!("its connections are not checked: {error:#}"))),
        None => {}
    }

    let count = |level| findings.iter().filter(|finding| finding.level == level).count();
    if options.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&findings)?)?;
        return Ok(super::yes_if(count(Level::Fault) == 0));
    }
    let width = findings.iter().map(|finding| finding.subject.len()).max().unwrap_or(0);
    for Finding { level, subject, text } in &findings {
        let level = match level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Fault => "FAULT",
        };
        writeln!(out, "{level:<9}{subject:<width$}  {text}")?;
    }
    let verdict = match [Level::Fault, Level::Warning].map(count) {
        [0, 0] => "Nothing keeps the fast path from working.",
        [0, _] => "The fast path can work, within those warnings.",
        _ => "Each FAULT keeps the fast path from working. Userspace serves everything meanwhile.",
    };
    writeln!(out, "\n{verdict}")?;
    Ok(super::yes_if(count(Level::Fault) == 0))
}
