//! `dgw locate`

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::ConfigPath;
use crate::agent::Loaded;
use crate::config::Config;
use crate::locate::{Located, Locations, Origin, spellings_of};

#[derive(Args)]
pub struct Options {
    /// A SIP or tel URI, a private identity, a number, or imsi:DIGITS
    identity: String,
    #[command(flatten)]
    path: ConfigPath,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, out: &mut impl Write) -> Result<ExitCode> {
    ensure!(!options.identity.trim().is_empty(), "the identity is empty");
    let Loaded { config, locations, .. } = super::load_all(&options.path.config, Some(&options.identity))?;
    let located = locations.describe(&options.identity, &config);
    match &located {
        _ if options.json => writeln!(
            out,
            "{:#}",
            located.as_ref().map_or(json!({ "pool": null, "matched": null }), |located| json!(located))
        )?,
        None => writeln!(
            out,
            "unknown\nno row matches {:?}",
            spellings_of(&options.identity, &locations.table().shape)
        )?,
        Some(Located { pool, matched }) => {
            let by_default = || "no row matches, and this is the default pool".into();
            writeln!(
                out,
                "{pool}\n{}",
                matched.as_ref().map_or_else(by_default, |origin| why(&config, &locations, origin))
            )?;
            for member in
                config.pools.iter().filter(|known| known.name == *pool).flat_map(|pool| &pool.members)
            {
                writeln!(
                    out,
                    "member {} (priority {}, weight {})",
                    member.peer, member.priority, member.weight
                )?;
            }
        }
    }
    Ok(super::yes_if(located.is_some()))
}

pub fn why(config: &Config, locations: &Locations, origin: &Origin) -> String {
    let kind = match origin.kind {
        "exact" => "the exact row",
        "range" => "the narrowest prefix or range",
        _ => "the wildcarded row",
    };
    let place = origin
        .place(config, &locations.table().shape)
        .map_or_else(|| format!("in the {}", origin.source), |place| format!("at {place}"));
    format!("{kind} {} {place}", origin.row)
}
