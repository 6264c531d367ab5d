//! Writing subscriptions. Each write is one transaction and one version, like a write of locations.

use std::collections::HashMap;

use super::write::{MAX_LOGGED, Transaction, refuse};
use super::{Common, Desk, Error, Result, Store, Written};
use crate::config::Config;
use crate::hss::{Reason, Shelf, Sought};
use crate::locate::shape_for;

const MAX_REASON_TEXT: usize = 255;

/// A write that is under way.
pub(super) struct Clerk<'a> {
    pub desk: Desk<'a>,
    /// What has become of each identity, until there are too many to log.
    moves: HashMap<String, Option<String>>,
    pub notices: u64,
}

impl Clerk<'_> {
    pub(super) fn save(&mut self) -> Result<()> {
        self.notices += self.desk.shelf.notices.len() as u64;
        let changes = self.desk.save()?;
        if self.moves.len() as u64 <= MAX_LOGGED {
            self.moves.extend(changes.into_iter().map(|change| (change.identity, change.pool)));
        }
        Ok(())
    }
}

/// Does `work` with the HSS's lock too, and logs the identities that it moves.
pub(super) fn with_clerk<T>(
    transaction: &mut Transaction,
    config: &Config,
    mut common: Common,
    work: impl FnOnce(&mut Clerk) -> Result<T>,
) -> Result<T> {
    transaction.sql.script(transaction.sql.dialect().lock_subscriptions)?;
    let mut clerk =
        Clerk { desk: Desk::new(transaction.sql, &mut common)?, moves: HashMap::new(), notices: 0 };
    let outcome = work(&mut clerk)?;
    clerk.save()?;
    let moves = clerk.moves;
    transaction.log_unless_placed(&moves)?;
    if moves.len() as u64 > MAX_LOGGED || moves.keys().any(|key| key.contains('!')) {
        transaction.check_patterns(&shape_for(config), refuse)?;
    }
    Ok(outcome)
}

impl Store {
    /// Does `change` to the subscription with this identity. `rows` is zero if there is none.
    fn change_subscription(
        &mut self,
        config: &Config,
        identity: &str,
        source: &str,
        change: impl FnOnce(&mut Shelf, i64, &str) -> String,
    ) -> Result<Written> {
        let sought = Sought::either(identity, &shape_for(config));
        self.write(source, true, |transaction| {
            let summary =
                with_clerk(transaction, config, Common::without_catalog(), |Clerk { desk, .. }| {
                    // No wildcard is matched: a slip must not take all of its other users along.
                    desk.fetch(sought.keys())?;
                    Ok(desk.shelf.find(&sought).map(|(id, key)| change(&mut desk.shelf, id, key)))
                })?;
            transaction.rows = summary.is_some().into();
            Ok(summary.unwrap_or_default())
        })
    }

    pub fn delete_subscription(&mut self, config: &Config, identity: &str, source: &str) -> Result<Written> {
        self.change_subscription(config, identity, source, |shelf, id, key| {
            shelf.delete(id);
            format!("deleted the subscription of {key}")
        })
    }

    /// Returns how many RTRs that takes, or `None` for an unknown identity.
    pub fn deregister(
        &mut self,
        config: &Config,
        identity: &str,
        (reason, text): (Reason, Option<&str>),
        source: &str,
    ) -> Result<Option<usize>> {
        if text.is_some_and(|text| text.len() > MAX_REASON_TEXT) {
            return Err(Error::Invalid(format!("the text is longer than {MAX_REASON_TEXT} bytes")));
        }
        let mut notices = None;
        self.change_subscription(config, identity, source, |shelf, id, key| {
            notices = Some(shelf.deregister(id, key, reason, text.filter(|text| !text.is_empty())));
            format!("de-registered {key}")
        })?;
        Ok(notices)
    }
}
