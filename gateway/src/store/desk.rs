//! One transaction of the built-in HSS: fetching subscriptions onto a shelf, and saving what has changed.
//!
//! Each statement is run once for all of the transaction's subscribers, so a busy HSS pays for few round
//! trips and one commit.

use std::collections::BTreeSet;
use std::sync::Arc;

use gateway_ebpf::table::Shape;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::common::{Common, damaged};
use super::sql::{Sql, Value};
use super::{Result, Store};
use crate::hss::{Identifier, Record, Shelf, Sought};
use crate::locate::Change;

/// States are padded to a multiple of this, so that a row is nearly always rewritten where it is.
const STATE_ROOM: usize = 256;

pub(super) fn encode(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("it has only texts as keys")
}

pub(super) fn decode<T: DeserializeOwned>(what: &str, value: Value) -> Result<T> {
    serde_json::from_str(value.text().unwrap_or_default().trim_ascii_end())
        .map_err(|error| damaged(what, error))
}

pub(super) const RECORD: &str = "s.id, s.pool, s.subscription, s.state";

/// `row` has the columns of [`RECORD`].
pub(super) fn record(row: &[Value]) -> Result<Record> {
    let what = "a subscription";
    let subscription = Arc::new(decode(what, row[2])?);
    let record = Record { pool: row[1].string(), subscription, state: decode(what, row[3])? };
    if record.state.fits(&record.subscription) {
        Ok(record)
    } else {
        Err(damaged(what, "its state is another's"))
    }
}

fn state_of(record: &Record) -> String {
    let mut state = encode(&record.state);
    state.extend(std::iter::repeat_n(' ', state.len().wrapping_neg() % STATE_ROOM));
    state
}

pub struct Desk<'a> {
    pub(super) sql: &'a mut (dyn Sql + 'static),
    pub common: &'a mut Common,
    pub shelf: Shelf,
}

impl Store {
    /// Does `work`, and commits what it has left on the shelf. Only one transaction `writes` at a time, among
    /// all gateways.
    pub fn at_desk<T>(
        &mut self,
        common: &mut Common,
        writes: bool,
        work: impl FnOnce(&mut Desk) -> Result<T>,
    ) -> Result<T> {
        let dialect = self.sql.dialect();
        self.sql.transaction(if writes { dialect.begin_serving } else { dialect.begin_reading }, |sql| {
            let mut desk = Desk::new(sql, common)?;
            let outcome = work(&mut desk)?;
            desk.save().map(|_| (outcome, true))
        })
    }

    /// The subscription with this identity, which may fall under a wildcard, and the key that it was found by.
    pub fn subscription(
        &mut self,
        identity: &str,
        shape: &Shape,
        common: &mut Common,
    ) -> Result<Option<(Record, String)>> {
        self.at_desk(common, false, |desk| {
            let mut sought = Sought::either(identity, shape);
            desk.resolve(&mut [vec![&mut sought]])?;
            Ok(desk.shelf.find(&sought).and_then(|(id, key)| Some((desk.shelf.get(id)?.clone(), key.into()))))
        })
    }
}

impl<'a> Desk<'a> {
    pub(super) fn new(sql: &'a mut (dyn Sql + 'static), common: &'a mut Common) -> Result<Self> {
        common.refresh(sql)?;
        Ok(Self { sql, common, shelf: Shelf::default() })
    }

    /// Puts the subscriptions that have these identities on the shelf.
    pub fn fetch<'k>(&mut self, keys: impl IntoIterator<Item = &'k str>) -> Result<()> {
        let shelf = &mut self.shelf;
        let wanted: Vec<_> =
            keys.into_iter().filter(|key| !shelf.has(key)).map(|key| [Value::Text(key)]).collect();
        let statement = format!(
            "SELECT {RECORD} FROM dgw_identities i, dgw_subscriptions s {{,}} WHERE i.identity = $1 AND s.id = i.subscription"
        );
        self.sql.for_all(&statement, &wanted, &mut |row| {
            if shelf.get(row[0].integer()).is_none() {
                shelf.put(row[0].integer(), record(row)?);
            }
            Ok(())
        })
    }

    /// Fetches what these requests' identities need. For nearly all, that is one look-up each.
    pub fn resolve(&mut self, requests: &mut [Vec<&mut Sought>]) -> Result<()> {
        self.fetch(requests.iter().filter_map(|identities| identities.first()?.keys().next()))?;
        let is_open =
            |sought: &Sought, shelf: &Shelf| sought.keys().next().is_some_and(|key| !shelf.has(key));
        let mut open: Vec<_> =
            requests.iter_mut().flatten().filter(|sought| is_open(sought, &self.shelf)).collect();
        self.fetch(open.iter().flat_map(|sought| sought.keys()))?;
        open.retain(|sought| self.shelf.find(sought).is_none() && !self.common.catalog.wildcards.is_empty());
        open.iter_mut().for_each(|sought| sought.widen(&self.common.catalog.wildcards));
        self.fetch(open.iter().filter_map(|sought| sought.keys().last()))
    }

    /// Writes what has changed, and empties the shelf. Returns what has become of each identity, in order.
    pub(super) fn save(&mut self) -> Result<Vec<Change>> {
        let shelf = std::mem::take(&mut self.shelf);
        self.shelf.last_id = shelf.last_id;
        let (mut states, mut wholes, mut deleted) = (Vec::new(), Vec::new(), Vec::new());
        let (mut left, mut joined) = (Vec::new(), Vec::new());
        for (&id, before) in &shelf.touched {
            let (before, now) = (before.as_ref(), shelf.get(id));
            match (before, now) {
                (Some(before), Some(now))
                    if (&before.pool, &before.subscription) == (&now.pool, &now.subscription) =>
                {
                    states.extend((before.state != now.state).then(|| (id, state_of(now))));
                    continue;
                }
                (_, Some(now)) => wholes.push((id, &now.pool, encode(&*now.subscription), state_of(now))),
                (_, None) => deleted.push([Value::Integer(id)]),
            }
            let [had, has] = [before, now].map(placements);
            left.extend(had.difference(&has).copied());
            joined.extend(has.difference(&had).map(|&placement| (placement, id)));
        }
        let (sql, text, integer) = (&mut *self.sql, Value::Text, Value::Integer);
        let states = states.iter().map(|(id, state)| [integer(*id), text(state)]);
        sql.execute_all("UPDATE dgw_subscriptions SET state = $2 {FROM} WHERE id = $1", states)?;
        sql.execute_all("DELETE FROM dgw_subscriptions {USING} WHERE id = $1", deleted)?;
        sql.execute_all(
            "INSERT INTO dgw_subscriptions SELECT $1, $2, $3, $4 {FROM} WHERE true ON CONFLICT (id)
             DO UPDATE SET pool = excluded.pool, subscription = excluded.subscription, state = excluded.state",
            wholes.iter().map(|(id, pool, subscription, state)| [integer(*id), text(pool), text(subscription), text(state)]),
        )?;
        sql.execute_all(
            "DELETE FROM dgw_identities {USING} WHERE identity = $1",
            left.iter().map(|(key, ..)| [text(key)]),
        )?;
        sql.execute_all(
            "INSERT INTO dgw_identities SELECT $1, $2, $3, $4 {FROM}",
            joined.iter().map(|&((key, pool, is_wildcard), id)| {
                [text(key), text(pool), integer(is_wildcard.into()), integer(id)]
            }),
        )?;
        sql.execute_all(
            "INSERT INTO dgw_retired SELECT $1, $2 {FROM} WHERE true ON CONFLICT (identity) DO UPDATE
             SET sqn = excluded.sqn WHERE dgw_retired.sqn < excluded.sqn",
            shelf.retired.iter().map(|(key, &sqn)| [text(key), integer(sqn as i64)]),
        )?;
        if left
            .iter()
            .chain(joined.iter().map(|(placement, _)| placement))
            .any(|&(.., is_wildcard)| is_wildcard)
        {
            self.outdate_catalog()?;
        }
        self.post(&shelf.notices)?;
        let gone = left.iter().map(|&(key, ..)| (key, None));
        let all = gone.chain(joined.iter().map(|&((key, pool, _), _)| (key, Some(pool))));
        Ok(all.map(|(key, pool)| Change { identity: key.into(), pool: pool.map(Into::into) }).collect())
    }

    /// Has every gateway read the profiles and the wildcards again.
    pub(super) fn outdate_catalog(&mut self) -> Result<()> {
        self.sql.execute("UPDATE dgw_hss SET catalog = $1", &[Value::Integer(fastrand::i64(1..))]).map(drop)
    }
}

/// Each identity's key and pool, and whether it is a wildcard.
fn placements(record: Option<&Record>) -> BTreeSet<(&str, &str, bool)> {
    let Some(Record { pool, subscription, .. }) = record else { return BTreeSet::new() };
    subscription
        .identifiers()
        .map(|each| (Identifier::key(each), pool.as_str(), each.is_wildcard()))
        .collect()
}
