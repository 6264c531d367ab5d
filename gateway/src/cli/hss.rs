//! `dgw hss`. It uses the store itself, so no gateway need be running.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::transfer::{self, Import};
use super::{ConfigPath, ifc};
use crate::config::Config;
use crate::hss::file::Source;
use crate::hss::{Reason, Record};
use crate::locate::shape_for;
use crate::store::{Common, Provisioned, Provisioning, Store};
use crate::table::Reading;

#[derive(Subcommand)]
pub enum Command {
    /// Put subscriptions (CSV, a SIM batch, JSON or TOML) or a service profile (XML) in the store: all, or none
    #[group(skip)]
    Import {
        #[command(flatten)]
        file: Import,
        /// The built-in pool [default: a subscription's own, or the first]
        #[arg(long)]
        pool: Option<String>,
        /// Of the identities that are made for a SIM batch [default: derived from each IMSI]
        #[arg(long)]
        domain: Option<String>,
        /// Of an XML profile: `default`, `shared:NUMBER` or any other [default: the file's]
        #[arg(long)]
        name: Option<String>,
    },
    /// Print a subscription and its state, without its keys
    Show(Subscriber),
    /// End a user's registration, and tell its S-CSCF
    Deregister {
        #[command(flatten)]
        subscriber: Subscriber,
        #[arg(long, value_enum, default_value_t)]
        reason: Reason,
        /// For the user to read
        #[arg(long)]
        text: Option<String>,
    },
    /// Delete the whole subscription that has an identity, and tell its S-CSCF
    Delete(Subscriber),
    /// Print the application servers that a SIP request would visit, and why
    Ifc(ifc::Options),
}

#[derive(Args)]
pub struct Subscriber {
    /// A public or a private identity
    identity: String,
    #[command(flatten)]
    path: ConfigPath,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
}

impl Subscriber {
    /// Does `work`, whose `None` means that there is no such subscriber.
    fn with_store<T>(
        &self,
        work: impl FnOnce(&mut Store, &Config) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let config = Config::load(&self.path.config)?;
        let store = Store::open_subscriptions(transfer::store_of(&config)?)?;
        let outcome = store.map(|mut store| work(&mut store, &config)).transpose()?.flatten();
        if outcome.is_none() {
            eprintln!("no subscription has the identity {:?}", self.identity);
        }
        Ok(outcome)
    }

    /// With the key that it was found by.
    pub fn find(&self, common: &mut Common) -> Result<Option<(Record, String)>> {
        self.with_store(|store, config| Ok(store.subscription(&self.identity, &shape_for(config), common)?))
    }

    pub fn print(&self, result: Option<(Value, String)>, out: &mut impl Write) -> Result<ExitCode> {
        match &result {
            Some((value, _)) if self.json => writeln!(out, "{value:#}")?,
            Some((_, text)) => writeln!(out, "{}", text.trim_end())?,
            None => {}
        }
        Ok(super::yes_if(result.is_some()))
    }
}

pub fn run(command: &Command, out: &mut impl Write) -> Result<ExitCode> {
    match command {
        Command::Import { file, pool, domain, name } => {
            let work = |store: &mut Store, config: &Config, path: &Path, reading: Reading, source: &str| {
                let sources = &[Source { path, reading, name: name.as_deref(), may_include: true }];
                let (pool, domain) = (pool.as_deref(), domain.as_deref());
                store.provision(
                    config,
                    &Provisioning { sources, pool, domain, dry_run: file.dry_run },
                    source,
                )
            };
            file.run("dgw hss import", work, summary, out)
        }
        Command::Show(subscriber) => {
            let shown = subscriber.find(&mut Common::default())?.map(|(record, _)| record.show());
            subscriber.print(shown.map(|shown| (shown.clone(), describe(&shown))), out)
        }
        Command::Deregister { subscriber, reason, text } => {
            let source = transfer::by_user("dgw hss deregister");
            let notices = subscriber.with_store(|store, config| {
                Ok(store.deregister(config, &subscriber.identity, (*reason, text.as_deref()), &source)?)
            })?;
            let text = |notices| {
                if notices == 0 {
                    "It was not registered."
                } else {
                    "De-registered. A gateway will tell the S-CSCF."
                }
            };
            subscriber
                .print(notices.map(|notices| (json!({ "notices": notices }), text(notices).into())), out)
        }
        Command::Delete(subscriber) => {
            let written = subscriber.with_store(|store, config| {
                let written = store.delete_subscription(
                    config,
                    &subscriber.identity,
                    &transfer::by_user("dgw hss delete"),
                )?;
                Ok(Some(written).filter(|written| written.rows != 0))
            })?;
            subscriber.print(written.map(|written| (json!(written), "Deleted.".into())), out)
        }
        Command::Ifc(options) => ifc::run(options, out),
    }
}

fn summary(totals: &Provisioned) -> String {
    let Provisioned { rows, added, changed, unchanged, profiles, notices, .. } = totals;
    let be = if totals.dry_run { "would be " } else { "" };
    let mut text =
        format!("{rows} subscriptions: {added} {be}added, {changed} changed, {unchanged} unchanged");
    for (count, what) in [(profiles, "profiles new or changed"), (notices, "updates for S-CSCFs")] {
        text += &if *count == 0 { String::new() } else { format!("; {count} {what}") };
    }
    text
}

/// What `Record::show` gives, with a line for each thing that is set.
fn describe(value: &Value) -> String {
    fn is_set(value: &Value) -> bool {
        match value {
            Value::Array(items) => !items.is_empty(),
            Value::Object(fields) => fields.values().any(is_set),
            other => !other.is_null() && *other != false && *other != 0,
        }
    }
    fn inline(value: &Value, but: &[&str]) -> String {
        let field = |(name, value): (&String, &Value)| {
            if *value == true { name.clone() } else { format!("{name} {}", inline(value, &[])) }
        };
        match value {
            Value::String(text) => text.clone(),
            Value::Array(items) => items.iter().map(|item| inline(item, &[])).collect::<Vec<_>>().join(" "),
            Value::Object(fields) => {
                let shown =
                    fields.iter().filter(|(name, value)| is_set(value) && !but.contains(&name.as_str()));
                shown.map(field).collect::<Vec<_>>().join(", ")
            }
            other => other.to_string(),
        }
    }
    let line = |label: &str, value: &Value, lead: &str, also: &str| {
        let parts =
            [value.get(lead).map(|lead| inline(lead, &[])).unwrap_or_default(), inline(value, &[lead, also])];
        format!("{label:<14}{}\n", parts.join("  ").trim())
    };
    let all = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let settings =
        ["pool", "scscf", "disabled", "roaming", "capabilities", "charging", "loose_route"].into_iter();
    let settings = settings.filter(|name| is_set(&value[name]) || value[name].is_array());
    let mut text: String = settings.map(|name| line(name, &value[name], "name", "")).collect();
    text.extend(all(&value["privates"]).iter().map(|private| line("impi", private, "impi", "")));
    for set in all(&value["sets"]) {
        text += &line("set", &set, "state", "impu");
        text.extend(all(&set["impu"]).iter().map(|public| line("  impu", public, "identity", "")));
    }
    text
}
