//! An atomic set of conditions and changes.

use bytes::Bytes;

use super::{CatalogError, KeyRange, Record};

/// The longest key. PostgreSQL cannot index much longer ones.
pub(super) const MAX_KEY: usize = 2600;
/// The most bytes of keys and values that one batch may change.
pub(super) const MAX_BATCH: usize = 16 << 20;

/// Something that must hold for a batch to commit.
#[derive(Clone, Debug)]
pub(crate) enum Condition {
    /// The key has exactly this value, or is absent.
    Holds(Vec<u8>, Option<Bytes>),
    /// No key lies in the range.
    Empty(KeyRange),
    /// The counters add up to no more than this.
    AtMost([Vec<u8>; 2], i64),
}

/// One change. Counters have a key space of their own, and one that was never added to is 0.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    Put(Vec<u8>, Bytes),
    Delete(Vec<u8>),
    Add(Vec<u8>, i64),
}

/// Conditions, all checked against the state before the batch, and changes, applied in order.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    pub(crate) conditions: Vec<Condition>,
    pub(crate) changes: Vec<Change>,
}

impl Batch {
    /// Requires that the key has exactly this value, or is absent.
    pub fn expect(&mut self, key: Vec<u8>, value: Option<Bytes>) {
        self.conditions.push(Condition::Holds(key, value));
    }

    /// Requires that no key lies in the range.
    pub fn expect_empty(&mut self, range: KeyRange) {
        self.conditions.push(Condition::Empty(range));
    }

    /// Requires that two counters add up to at most `bound`. It holds against the batches that raise them only if
    /// those have such a condition too. PostgreSQL checks it from format level 2 on.
    pub(crate) fn expect_at_most(&mut self, counters: [Vec<u8>; 2], bound: i64) {
        self.conditions.push(Condition::AtMost(counters, bound));
    }

    /// Stores a record.
    pub fn put(&mut self, key: Vec<u8>, record: &impl Record) {
        self.changes.push(Change::Put(key, record.encode().into()));
    }

    /// Removes a key, if it is there.
    pub fn delete(&mut self, key: Vec<u8>) {
        self.changes.push(Change::Delete(key));
    }

    /// Adds to a counter.
    pub fn add(&mut self, counter: Vec<u8>, amount: i64) {
        if amount != 0 {
            self.changes.push(Change::Add(counter, amount));
        }
    }

    pub(super) fn check_limits(&self) -> Result<(), CatalogError> {
        let (longest, total) = self.changes.iter().fold((0, 0), |(longest, total), change| match change {
            Change::Put(key, value) => (key.len().max(longest), total + key.len() + value.len()),
            Change::Delete(key) | Change::Add(key, _) => (key.len().max(longest), total + key.len()),
        });
        if longest <= MAX_KEY && total <= MAX_BATCH {
            return Ok(());
        }
        Err(CatalogError::Unreadable(format!(
            "a batch of {total} bytes with a key of {longest}; the limits are {MAX_BATCH} and {MAX_KEY}"
        )))
    }
}
