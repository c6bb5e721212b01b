//! Tests that every kind of catalog must pass, and what the tests of each kind share.

pub(super) mod model;

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use super::batch::Change;
use super::{Batch, Catalog, KeyRange};

/// The counters that [`State::of`] reads.
const COUNTERS: [&[u8]; 2] = [b"commits", b"puts"];

/// `TOMOS_SEEDS` seeds, or `default`, from `TOMOS_FIRST_SEED` on.
pub(super) fn seeds(default: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let first = number("TOMOS_FIRST_SEED").unwrap_or(0);
    first..first + number("TOMOS_SEEDS").unwrap_or(default)
}

impl Batch {
    pub(super) fn put_bytes(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.changes.push(Change::Put(key, value.into()));
    }
}

/// What a catalog holds.
#[derive(Clone, Default, PartialEq)]
pub(super) struct State {
    entries: BTreeMap<Vec<u8>, Bytes>,
    counters: [i64; 2],
}

impl State {
    pub(super) async fn of(catalog: &Catalog) -> State {
        let mut entries = catalog.scan(&KeyRange { start: vec![], end: vec![0xff; 9] }, 1 << 20).await.unwrap();
        entries.retain(|(key, _)| *key != super::embedded::lineage_key());
        let counters = catalog.counters(&COUNTERS).await.unwrap().try_into().unwrap();
        State { entries: entries.into_iter().collect(), counters }
    }

    pub(super) fn after(&self, batch: &Batch) -> State {
        let mut state = self.clone();
        for change in batch.changes.iter().cloned() {
            match change {
                Change::Put(key, value) => drop(state.entries.insert(key, value)),
                Change::Delete(key) => drop(state.entries.remove(&key)),
                Change::Add(key, amount) => {
                    state.counters[COUNTERS.iter().position(|it| *it == key).unwrap()] += amount
                }
            }
        }
        state
    }
}

impl fmt::Debug for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lengths: Vec<_> = self.entries.values().map(Bytes::len).collect();
        write!(f, "counters {:?} and values of {lengths:?} bytes", self.counters)
    }
}
