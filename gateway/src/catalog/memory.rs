//! A catalog in memory: the model that the real ones are tested against, and a quick one for other tests.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::RwLock;

use super::batch::{Change, Condition};
use super::dump::{Page, Space, counter_bytes};
use super::{Backend, Batch, Catalog, CatalogError, KeyRange};

#[derive(Default)]
struct Contents {
    entries: BTreeMap<Vec<u8>, Bytes>,
    counters: BTreeMap<Vec<u8>, i64>,
}

impl Contents {
    fn range<'a>(&'a self, range: &'a KeyRange) -> impl Iterator<Item = (&'a Vec<u8>, &'a Bytes)> {
        self.entries.range(range.start.clone()..).take_while(|(key, _)| **key < range.end)
    }
}

#[derive(Default)]
struct Memory(RwLock<Contents>);

impl Catalog {
    /// An empty catalog that keeps nothing.
    pub fn in_memory() -> Self {
        Catalog(Arc::new(Memory::default()))
    }
}

#[async_trait]
impl Backend for Memory {
    async fn get(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        let contents = self.0.read();
        Ok(keys.iter().map(|key| contents.entries.get(*key).cloned()).collect())
    }

    async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        Ok(self.0.read().range(range).take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError> {
        let contents = self.0.read();
        Ok(keys.iter().map(|key| contents.counters.get(*key).copied().unwrap_or(0)).collect())
    }

    async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError> {
        let contents = self.0.read();
        let within = contents.counters.range(range.start.clone()..).take_while(|(key, _)| **key < range.end);
        Ok(within.filter(|(_, count)| **count != 0).map(|(key, count)| (key.clone(), *count)).collect())
    }

    async fn commit(&self, batch: Batch) -> Result<(), CatalogError> {
        // A real commit waits, and tests of races need other tasks to run meanwhile.
        tokio::task::yield_now().await;
        let mut contents = self.0.write();
        let holds = |condition: &Condition| match condition {
            Condition::Holds(key, value) => contents.entries.get(key) == value.as_ref(),
            Condition::Empty(range) => contents.range(range).next().is_none(),
            Condition::AtMost(keys, bound) => {
                keys.iter().filter_map(|key| contents.counters.get(key)).sum::<i64>() <= *bound
            }
        };
        if !batch.conditions.iter().all(holds) {
            return Err(CatalogError::Conflict);
        }
        for change in batch.changes {
            match change {
                Change::Put(key, value) => drop(contents.entries.insert(key, value)),
                Change::Delete(key) => drop(contents.entries.remove(&key)),
                Change::Add(key, amount) => {
                    let counter = contents.counters.entry(key).or_default();
                    *counter = counter.wrapping_add(amount);
                }
            }
        }
        Ok(())
    }

    fn dump(&self) -> BoxStream<'static, Result<Page, CatalogError>> {
        let contents = self.0.read();
        let entries = contents.entries.clone().into_iter().collect();
        let counters = contents.counters.iter().filter_map(|(key, count)| Some((key.clone(), counter_bytes(*count)?)));
        let pages =
            [Page { space: Space::Entries, rows: entries }, Page { space: Space::Counters, rows: counters.collect() }];
        stream::iter(pages.map(Ok)).boxed()
    }
}
