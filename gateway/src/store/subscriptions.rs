//! Importing subscriptions and profiles.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::path::Path;

use serde::Serialize;
use siphasher::sip128::{Hasher128, SipHasher13};

use super::clerk::{Clerk, with_clerk};
use super::common::{self, Common};
use super::desk::{self, Desk, RECORD};
use super::sql::Value;
use super::{Error, Result, Store};
use crate::config::Config;
use crate::hss::file::{self, Item, Source};
use crate::hss::{Defaults, Draft, Effect, Identifier, Vault};
use crate::locate::{Quota, shape_for};
use crate::text::FileError;
use crate::trust;

/// So many subscriptions are fetched and saved together.
const CHUNK: usize = 1000;

#[derive(Default)]
pub struct Provisioning<'a> {
    pub sources: &'a [Source<'a>],
    /// For the subscriptions that name none. Without it they stay where they are, and new ones go to the first.
    pub pool: Option<&'a str>,
    pub domain: Option<&'a str>,
    pub dry_run: bool,
}

#[derive(Debug, Default, Serialize)]
pub struct Provisioned {
    /// Rows and subscriptions in the files.
    pub rows: u64,
    pub added: u64,
    pub changed: u64,
    pub unchanged: u64,
    /// Those that are new or changed.
    pub profiles: u64,
    /// RTRs and PPRs that the changes call for.
    pub notices: u64,
    pub version: i64,
    pub dry_run: bool,
}

fn builtin_pool<'a>(config: &'a Config, name: Option<&str>) -> std::result::Result<&'a str, String> {
    let mut pools =
        config.pools.iter().filter(|pool| pool.builtin && name.is_none_or(|name| pool.name == name));
    pools.next().map(|pool| pool.name.as_str()).ok_or_else(|| {
        format!(
            "the configuration has no [[pool]]{} with builtin = true",
            name.map(|name| format!(" {name:?}")).unwrap_or_default()
        )
    })
}

fn digest(value: impl Hash) -> u128 {
    let mut hasher = SipHasher13::new();
    value.hash(&mut hasher);
    hasher.finish128().into()
}

/// The import's own part of a write.
struct Importer<'a, 'c> {
    clerk: &'a mut Clerk<'c>,
    config: &'a Config,
    pool: Option<&'a str>,
    totals: &'a mut Provisioned,
    waiting: Vec<(&'a Path, u64, Draft)>,
    /// By the digest of each private identity so far: its line, and a digest of what that said.
    seen: HashMap<[u8; 16], (u64, u64)>,
    profiles: Vec<String>,
    wildcards: Quota,
}

impl<'a> Importer<'a, '_> {
    fn take(&mut self, path: &'a Path, line: u64, item: Item) -> Result<()> {
        let here = |cause: String| Error::from(FileError::new(path, line, cause));
        let desk = &mut self.clerk.desk;
        let mut draft = match item {
            Item::Subscription(draft) => *draft,
            Item::Profile { name, xml, profile } => {
                desk.common.catalog.insert(&name, *profile).map_err(here)?;
                let upsert = "INSERT INTO dgw_profiles VALUES ($1, $2)
                    ON CONFLICT (name) DO UPDATE SET xml = $2 WHERE dgw_profiles.xml <> $2";
                if desk.sql.execute(upsert, &[Value::Text(&name), Value::Text(&xml)])? != 0 {
                    self.profiles.push(name);
                }
                return Ok(());
            }
        };
        let mut profiles =
            draft.subscription.sets.iter().flat_map(|set| &set.publics).flat_map(|public| &public.profile);
        if let Some(name) = profiles.find(|name| !desk.common.catalog.has(name)) {
            return Err(here(format!("there is no profile {name:?}: import its XML first")));
        }
        for wildcard in draft.subscription.identifiers().filter(|identifier| identifier.is_wildcard()) {
            self.wildcards.admit(wildcard.key()).map_err(here)?;
        }
        draft.pool = draft.pool.or(self.pool.map(Into::into));
        builtin_pool(self.config, draft.pool.as_deref()).map_err(here)?;
        let content = digest((desk::encode(&draft.subscription), &draft.pool)) as u64;
        for impi in draft.subscription.privates.iter().map(|private| &private.impi) {
            match self.seen.entry(digest(impi.key()).to_ne_bytes()) {
                Entry::Occupied(first) if first.get().1 != content => {
                    return Err(here(format!(
                        "{impi} is on line {} too, and differs there: remove one",
                        first.get().0
                    )));
                }
                entry => _ = entry.or_insert((line, content)),
            }
        }
        self.waiting.push((path, line, draft));
        if self.waiting.len() == CHUNK { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let (desk, drafts) =
            (&mut self.clerk.desk, || self.waiting.iter().map(|(.., draft)| &draft.subscription));
        desk.fetch(drafts().flat_map(|draft| draft.identifiers()).map(Identifier::key))?;
        let privates = drafts().flat_map(|draft| &draft.privates).map(|private| &private.impi);
        desk.fetch_sims(privates.clone())?;
        let new: Vec<_> = privates
            .filter(|impi| !desk.shelf.has(impi.key()))
            .map(|impi| [Value::Text(impi.sim())])
            .collect();
        desk.sql.for_all(
            "SELECT identity, sqn FROM dgw_retired {,} WHERE identity = $1",
            &new,
            &mut |row| {
                desk.shelf.retired.insert(row[0].string(), row[1].integer() as u64);
                Ok(())
            },
        )?;
        let pool = builtin_pool(self.config, None).map_err(Error::Invalid)?;
        for (path, line, draft) in self.waiting.drain(..) {
            *match desk.shelf.provision(draft, pool).map_err(|cause| FileError::new(path, line, cause))? {
                Effect::Added => &mut self.totals.added,
                Effect::Changed => &mut self.totals.changed,
                Effect::Unchanged => &mut self.totals.unchanged,
            } += 1;
            self.totals.rows += 1;
        }
        self.clerk.save()
    }

    /// Tells the S-CSCFs of all who use a profile that has changed.
    fn push_profiles(&mut self) -> Result<()> {
        self.clerk.desk.common.catalog.check().map_err(Error::Invalid)?;
        self.clerk.desk.outdate_catalog()?;
        let statement = format!(
            "SELECT {RECORD} FROM dgw_subscriptions s WHERE id > $1 AND state LIKE '%\"server\"%' ORDER BY id LIMIT {CHUNK}"
        );
        let mut after = Some(0);
        while let Some(id) = after.take() {
            let Desk { sql, common, shelf } = &mut self.clerk.desk;
            sql.query(&statement, &[Value::Integer(id)], &mut |row| {
                after = Some(row[0].integer());
                shelf.notices.extend(desk::record(row)?.updates_for(&self.profiles, &common.catalog));
                Ok(())
            })?;
            self.clerk.save()?;
        }
        Ok(())
    }
}

impl Desk<'_> {
    /// Fetches the subscriptions that have these IMSIs, in whatever domain.
    fn fetch_sims<'k>(&mut self, privates: impl Iterator<Item = &'k Identifier>) -> Result<()> {
        let (ranges, mut keys) = (privates.flat_map(Identifier::keys_of_sim).collect::<Vec<_>>(), Vec::new());
        let ranges: Vec<_> =
            ranges.iter().map(|keys| [Value::Text(keys.start()), Value::Text(keys.end())]).collect();
        // In one statement with the subscriptions, PostgreSQL would expect many rows, and read them all.
        let statement = "SELECT identity FROM dgw_identities {,} WHERE identity BETWEEN $1 AND $2";
        self.sql.for_all(statement, &ranges, &mut |row| {
            keys.push(row[0].string());
            Ok(())
        })?;
        self.fetch(keys.iter().map(String::as_str))
    }

    /// The store's key. The first import makes one, unless the file is there.
    fn take_vault(&mut self, key_file: &Path, dry_run: bool) -> Result<Vault> {
        self.common.unlock(key_file)?;
        if let Some(vault) = self.common.vault.take() {
            return Ok(vault);
        } else if dry_run && !key_file.exists() {
            return Ok(Vault::new(""));
        }
        trust::make_secret(key_file).map_err(|error| Error::Key(key_file.into(), error.to_string()))?;
        let vault = common::read_key(key_file)?;
        self.sql.execute("UPDATE dgw_hss SET fingerprint = $1", &[Value::Text(&vault.fingerprint())])?;
        Ok(vault)
    }
}

impl Store {
    /// Imports all of the files, or none. `source` says who asks, for the history.
    pub fn provision(&mut self, config: &Config, order: &Provisioning, source: &str) -> Result<Provisioned> {
        builtin_pool(config, order.pool).map_err(Error::Invalid)?;
        let mut totals = Provisioned { dry_run: order.dry_run, ..Provisioned::default() };
        let import = |clerk: &mut Clerk, totals: &mut Provisioned| {
            let (shape, vault) =
                (&shape_for(config), &clerk.desk.take_vault(&config.hss.key_file, order.dry_run)?);
            let defaults = Defaults { shape, vault, realm: config.node.realm.as_str(), domain: order.domain };
            clerk.desk.shelf.last_id =
                clerk.desk.sql.integer("SELECT max(id) FROM dgw_subscriptions", &[])?;
            let (waiting, seen, profiles) = Default::default();
            let mut importer = Importer {
                clerk,
                config,
                pool: order.pool,
                totals,
                waiting,
                seen,
                profiles,
                wildcards: Quota::default(),
            };
            for source in order.sources {
                let mut failure = None;
                let outcome = file::read(source, &defaults, &mut |line, item| {
                    importer.take(source.path, line, item).map_err(|error| failure.insert(error).to_string())
                });
                failure.map_or(outcome.map_err(Error::File), Err)?;
            }
            importer.flush()?;
            if !importer.profiles.is_empty() {
                importer.push_profiles()?;
            }
            (importer.totals.profiles, importer.totals.notices) =
                (importer.profiles.len() as u64, importer.clerk.notices);
            Ok(())
        };
        let written = self.write(source, !order.dry_run, |transaction| {
            with_clerk(transaction, config, Common::default(), |clerk| import(clerk, &mut totals))?;
            let Provisioned { rows, added, changed, profiles, .. } = totals;
            transaction.rows = added + changed + profiles;
            Ok(format!(
                "imported {rows} subscriptions: {added} added, {changed} changed; and {profiles} profiles"
            ))
        });
        match written {
            Err(Error::File(fault)) => Err(file::without_keys(fault).into()),
            written => Ok(Provisioned { version: written?.version, ..totals }),
        }
    }
}
