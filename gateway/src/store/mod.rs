//! Locations and subscriptions in SQLite or PostgreSQL. Routing never waits for any of this: a [`Follower`] keeps the table
//! in memory up with the database. `docs/provisioning.md` describes the schema.
//!
//! All calls block, and none may be made from an async task.

mod clerk;
mod common;
mod configured;
mod desk;
mod follower;
mod import;
mod load;
mod notices;
mod postgres;
mod read;
mod replica;
mod schema;
mod snapshot;
mod sql;
mod sqlite;
mod subscriptions;
mod write;

use std::io;
use std::path::PathBuf;

pub use common::Common;
pub use configured::{check_files, prepare_hss};
pub use desk::Desk;
pub use follower::{Follower, Nudge};
pub use import::Imported;
pub use load::read_into;
pub use notices::{Posted, Room};
pub use read::{Cursor, Location};
pub use replica::Replica;
pub use subscriptions::{Provisioned, Provisioning};
pub use write::Written;

use self::sql::Sql;
use crate::config;
use crate::text::FileError;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// What was asked for makes no sense.
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    File(#[from] FileError),
    #[error("the store cannot be used: {0}")]
    Unavailable(String),
    #[error("the store has schema version {0}, and this dgw knows only up to {known}: upgrade dgw", known = schema::VERSION)]
    Newer(i64),
    #[error("the key file {} cannot be used: {}", .0.display(), .1)]
    Key(PathBuf, String),
    #[error(transparent)]
    Local(#[from] io::Error),
}

type Result<T> = std::result::Result<T, Error>;

/// The last failure, so that one is logged when it starts and when it ends.
#[derive(Default)]
pub struct Trouble(Option<String>);

impl Trouble {
    /// How things stand, if that has changed.
    pub fn news(&mut self, error: Option<&Error>) -> Option<std::result::Result<(), &str>> {
        let before = std::mem::replace(&mut self.0, error.map(ToString::to_string));
        (before != self.0).then(|| self.0.as_deref().map_or(Ok(()), Err))
    }
}

/// One connection.
pub struct Store {
    sql: Box<dyn Sql>,
}

impl Store {
    /// Connects, and makes or upgrades the schema.
    pub fn open(settings: &config::Store) -> Result<Self> {
        let mut store = Self::connect(settings)?;
        schema::migrate(&mut *store.sql, schema::STEPS)?;
        Ok(store)
    }

    /// For reading locations. It makes and upgrades nothing, since older gateways may be using the store.
    /// `None` if that has never been used.
    pub fn open_existing(settings: &config::Store) -> Result<Option<Self>> {
        if matches!(settings, config::Store::Sqlite(path) if !path.exists()) {
            return Ok(None);
        }
        let mut store = Self::connect(settings)?;
        match schema::known(schema::version(&mut *store.sql)?)? {
            0 => return Ok(None),
            1 => store.sql.script(schema::AS_IF_UPGRADED)?,
            _ => {}
        }
        Ok(Some(store))
    }

    /// Like `open_existing`, for the built-in HSS. `None` too if the schema is from before it.
    pub fn open_subscriptions(settings: &config::Store) -> Result<Option<Self>> {
        let Some(mut store) = Self::open_existing(settings)? else { return Ok(None) };
        Ok((schema::version(&mut *store.sql)? > 1).then_some(store))
    }

    fn connect(settings: &config::Store) -> Result<Self> {
        let sql: Box<dyn Sql> = match settings {
            config::Store::Sqlite(path) => Box::new(sqlite::connect(path)?),
            config::Store::Postgres { url, folder, .. } => Box::new(postgres::connect(url, folder)?),
        };
        Ok(Self { sql })
    }

    /// The connection in `kept` if it still works, or else a new one.
    pub fn reuse<'a>(kept: &'a mut Option<Self>, settings: &config::Store) -> Result<&'a mut Self> {
        let working = kept.take().and_then(|mut store| store.sql.is_alive().then_some(store));
        Ok(kept.insert(working.map_or_else(|| Self::open(settings), Ok)?))
    }
}

/// What is wrong with the store's settings, or with an SQLite file. It contacts no server.
pub fn check(settings: &config::Store) -> Result<()> {
    match settings {
        config::Store::Sqlite(_) => Store::open_existing(settings).map(drop),
        config::Store::Postgres { url, folder, .. } => postgres::settings(url, folder).map(drop),
    }
}
