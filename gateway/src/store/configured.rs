//! The subscriptions that `[hss] files` names.

use tracing::warn;

use super::{Common, Error, Provisioning, Result, Store};
use crate::config::Config;
use crate::hss::file::{self, Source};
use crate::hss::{Defaults, Vault};
use crate::locate::shape_for;
use crate::table::Reading;
use crate::text::FileError;

fn configured_files(config: &Config) -> Vec<Source<'_>> {
    let reading = Reading { encoding: config.locator.encoding, progress: None };
    config.hss.files.iter().map(|path| Source { path, reading, name: None, may_include: true }).collect()
}

/// The first fault in `[hss] files` that shows without the store.
pub fn check_files(config: &Config) -> std::result::Result<(), FileError> {
    let defaults = Defaults {
        shape: &shape_for(config),
        vault: &Vault::new(""),
        realm: config.node.realm.as_str(),
        domain: None,
    };
    configured_files(config).iter().try_for_each(|source| file::read(source, &defaults, &mut |_, _| Ok(())))
}

/// For a start or a reload: checks the key, and imports `[hss] files`. A database that is down stops neither.
pub fn prepare_hss(config: &Config) -> Result<()> {
    let Some(settings) = config.store.as_ref().filter(|_| config.has_builtin()) else { return Ok(()) };
    let (sources, source) = (&configured_files(config), format!("[hss] files of {}", config.node.host));
    let outcome = Store::open(settings).and_then(|mut store| {
        store.at_desk(&mut Common::without_catalog(), false, |desk| {
            desk.common.unlock(&config.hss.key_file)
        })?;
        let order = Provisioning { sources, ..Provisioning::default() };
        if sources.is_empty() { Ok(()) } else { store.provision(config, &order, &source).map(drop) }
    });
    match outcome {
        Err(error @ Error::Unavailable(_)) => {
            warn!("{error}; the HSS's key is not checked, nor its files imported")
        }
        outcome => outcome?,
    }
    Ok(())
}
