//! The subscriptions that one transaction works on, and all that it leaves to be saved.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::subscription::Public;
use super::{Notice, Sought, State, Subscription};

pub type RecordId = i64;

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    /// The built-in pool that it is located in.
    pub pool: String,
    /// Shared with the copy that is kept while the state changes. Being `Eq`, the two compare by address.
    pub subscription: Arc<Subscription>,
    pub state: State,
}

#[derive(Default)]
pub struct Shelf {
    pub(super) records: BTreeMap<RecordId, Record>,
    /// By each identity's key.
    pub(super) owners: BTreeMap<String, RecordId>,
    /// The records that may have changed, each as it was before. `None` for a new one.
    pub touched: BTreeMap<RecordId, Option<Record>>,
    /// What S-CSCFs must be told.
    pub notices: Vec<Notice>,
    /// The last sequence numbers of private identities that are in no subscription now, by their SIM.
    pub retired: HashMap<String, u64>,
    /// What those that this import has taken out were in, by their key.
    pub(super) departed: HashMap<String, Record>,
    /// The highest that the store has given out.
    pub last_id: RecordId,
}

impl Shelf {
    /// Takes a record from the store. One that has been changed here stays as it is.
    pub fn put(&mut self, id: RecordId, record: Record) {
        if !self.records.contains_key(&id) && !self.touched.contains_key(&id) {
            self.insert(id, record);
        }
    }

    fn insert(&mut self, id: RecordId, record: Record) {
        self.owners.extend(record.subscription.identifiers().map(|identifier| (identifier.key().into(), id)));
        self.records.insert(id, record);
    }

    pub fn get(&self, id: RecordId) -> Option<&Record> {
        self.records.get(&id)
    }

    pub fn has(&self, key: &str) -> bool {
        self.owners.contains_key(key)
    }

    pub fn owner(&self, key: &str) -> Option<(RecordId, &Record)> {
        self.owners.get(key).map(|id| (*id, &self.records[id]))
    }

    /// The subscription with either kind of identity, and the key that it has it under.
    pub fn find<'a>(&self, sought: &'a Sought) -> Option<(RecordId, &'a str)> {
        sought.keys().find_map(|key| Some((*self.owners.get(key)?, key)))
    }

    /// The subscription, and the place in it.
    pub(super) fn private(&self, sought: &Sought) -> Option<(RecordId, usize)> {
        sought.keys().find_map(|key| {
            self.owner(key).and_then(|(id, owner)| Some((id, owner.subscription.private(key)?)))
        })
    }

    /// The subscription, the place of the set, and the identity.
    pub fn public(&self, sought: &Sought) -> Option<(RecordId, usize, &Public)> {
        sought.keys().find_map(|key| {
            let (id, owner) = self.owner(key)?;
            owner.subscription.public(key).map(|(set, public)| (id, set, public))
        })
    }

    /// For a change of state. `id` is on the shelf.
    pub(super) fn edit(&mut self, id: RecordId) -> (&mut Record, &mut Vec<Notice>) {
        let record = self.records.get_mut(&id).expect("the record was found here");
        self.touched.entry(id).or_insert_with(|| Some(record.clone()));
        (record, &mut self.notices)
    }

    /// Puts another record in the place of one, or none.
    pub(super) fn replace(&mut self, id: RecordId, record: Option<Record>) {
        let old = self.records.remove(&id);
        for identifier in old.iter().flat_map(|old| old.subscription.identifiers()) {
            self.owners.remove(identifier.key());
        }
        self.touched.entry(id).or_insert(old);
        record.into_iter().for_each(|record| self.insert(id, record));
    }
}
