//! The profiles, the wildcards and the key: what the built-in HSS keeps in memory.

use std::path::Path;

use super::sql::{Sql, Value};
use super::{Error, Result, schema};
use crate::hss::Vault;
use crate::hss::profile::{Catalog, Profile};
use crate::locate::Wildcard;
use crate::trust;

const LEAST_KEY_LEN: usize = 32;

/// What all subscriptions share, kept from one transaction to the next.
#[derive(Default)]
pub struct Common {
    /// The store's, when `catalog` was read.
    stamp: Option<i64>,
    pub catalog: Catalog,
    skips_catalog: bool,
    /// Of the key that the store's secrets are under, once there is one.
    pub(super) fingerprint: Option<String>,
    pub vault: Option<Vault>,
}

impl Common {
    /// For work that needs no profile and no wildcard, which can take long to read.
    pub(super) fn without_catalog() -> Self {
        Self { skips_catalog: true, ..Self::default() }
    }

    pub(super) fn refresh(&mut self, sql: &mut (dyn Sql + 'static)) -> Result<()> {
        let read = |row: &[Value]| (row[0].integer(), row[1].integer(), row[2].text().map(String::from));
        let row = sql.rows("SELECT version, catalog, fingerprint FROM dgw_schema, dgw_hss", &[], read)?.pop();
        let (version, stamp, fingerprint) = row.unwrap_or_default();
        schema::known(version)?;
        if self.fingerprint != fingerprint {
            (self.fingerprint, self.vault) = (fingerprint, None);
        }
        if self.stamp != Some(stamp) && !self.skips_catalog {
            (self.catalog, self.stamp) = (read_catalog(sql)?, Some(stamp));
        }
        Ok(())
    }

    /// Reads the key, if the store has any secrets and that has not been done.
    pub fn unlock(&mut self, key_file: &Path) -> Result<()> {
        if let Some(fingerprint) = self.fingerprint.as_ref().filter(|_| self.vault.is_none()) {
            let vault = read_key(key_file)?;
            if vault.fingerprint() != *fingerprint {
                return Err(Error::Key(
                    key_file.into(),
                    "it is not the one that the store's keys are under".into(),
                ));
            }
            self.vault = Some(vault);
        }
        Ok(())
    }
}

pub(super) fn read_key(path: &Path) -> Result<Vault> {
    let secret =
        trust::secret(path, LEAST_KEY_LEN).map_err(|error| Error::Key(path.into(), error.to_string()))?;
    Ok(Vault::new(&secret))
}

pub(super) fn damaged(what: &str, cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("{what} is damaged: {cause}"))
}

fn read_catalog(sql: &mut (dyn Sql + 'static)) -> Result<Catalog> {
    let mut catalog = Catalog::default();
    sql.query("SELECT name, xml FROM dgw_profiles", &[], &mut |row| {
        let (name, profile) =
            (row[0].string(), Profile::parse(&row[1].string()).map_err(|problem| problem.to_string()));
        profile.and_then(|profile| catalog.insert(&name, profile)).map_err(|cause| damaged(&name, cause))
    })?;
    let wildcards = "SELECT identity FROM dgw_identities WHERE is_pattern = 1 ORDER BY identity";
    let wildcards = sql.rows(wildcards, &[], |row| Wildcard::parse(&row[0].string())?.ok())?;
    catalog.wildcards = wildcards.into_iter().flatten().collect();
    catalog.wildcards.sort_by_key(|wildcard| std::cmp::Reverse(wildcard.fixed_len()));
    Ok(catalog)
}
