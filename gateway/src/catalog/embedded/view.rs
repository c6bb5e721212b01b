//! What readers see: the latest commits, in memory, over the index.
//!
//! The journal makes a commit durable, so the index can take commits late and many at a time.
//!
//! A row is looked for in three layers, and the first that has it decides: `recent`, which commits add to; `flushing`,
//! which is being written to the index; and one read transaction of the index. Rows move down a layer only under the
//! view's write lock, and leave `flushing` in the same step that brings in a transaction which has them. So a reader
//! that takes all three under the read lock sees exactly one position of the journal.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::{Mutex, RwLock};
use redb::ReadableTable;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::journal::Position;

use super::index::{Index, IndexError, Stamp, Tables, blocking};
use crate::catalog::dump::{BLOCK_BYTES, BLOCK_ROWS, Page, Rows, Space, counter_value};
use crate::catalog::{CatalogError, KeyRange, Record};

/// About what a row takes in memory beside its bytes.
const ROW_OVERHEAD: usize = 128;
/// Values of this size are nearly all small objects, which leave again once they are packed.
const BULKY_VALUE: usize = 1024;
/// A scan first allows for this many recent removals among the entries that it wants.
const FEW_REMOVALS: usize = 8;

#[cfg(test)]
thread_local! {
    /// The recent rows that this thread's scans have copied.
    pub(super) static ROWS_COPIED: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);

fn bounds_of(range: &KeyRange) -> Bounds<'_> {
    (Included(&range.start), Excluded(range.end.as_slice().max(&range.start)))
}

/// Rows that were set, or removed (`None`), by [`Space`]. One of these is a message of the journal.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Changes {
    rows: [BTreeMap<Bytes, Option<Bytes>>; 2],
    #[serde(skip)]
    bytes: usize,
    /// The part of `bytes` that is in values of [`BULKY_VALUE`] or more.
    #[serde(skip)]
    bulk: usize,
}

impl Record for Changes {
    const NAME: &'static str = "journal";
}

impl Changes {
    /// About the memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn get(&self, space: Space, key: &[u8]) -> Option<&Option<Bytes>> {
        self.rows[space as usize].get(key)
    }

    pub(super) fn set(&mut self, space: Space, key: Bytes, value: Option<Bytes>) {
        let size = |value: &Option<Bytes>| {
            let len = value.as_ref().map_or(0, Bytes::len);
            (len, if len >= BULKY_VALUE { len } else { 0 })
        };
        let (row, (len, bulk)) = (ROW_OVERHEAD + key.len(), size(&value));
        (self.bytes, self.bulk) = (self.bytes + row + len, self.bulk + bulk);
        if let Some((len, bulk)) = self.rows[space as usize].insert(key, value).as_ref().map(size) {
            (self.bytes, self.bulk) = (self.bytes.saturating_sub(row + len), self.bulk.saturating_sub(bulk));
        }
    }

    fn absorb(&mut self, later: Changes) {
        for (space, rows) in Space::BOTH.into_iter().zip(later.rows) {
            rows.into_iter().for_each(|(key, value)| self.set(space, key, value));
        }
    }
}

/// The part of a view that does not change in place.
struct Base {
    /// Rows on their way into the index.
    flushing: Changes,
    tables: Arc<Tables>,
    stamp: Stamp,
}

/// The catalog at one position.
#[derive(Clone)]
pub(super) struct View {
    recent: Changes,
    base: Arc<Base>,
    stamp: Stamp,
}

impl View {
    /// Merges `top`, this view's layers and the index, until it has `limit` rows or `budget` bytes.
    fn scan(
        &self,
        top: &Changes,
        space: Space,
        bounds: Bounds,
        limit: usize,
        budget: usize,
    ) -> Result<Rows, IndexError> {
        let layers = [top, &self.recent, &self.base.flushing];
        let mut layers = layers.map(|layer| layer.rows[space as usize].range::<[u8], _>(bounds).peekable());
        let mut stored = self.base.tables.of(space).range(bounds)?;
        let (mut next_stored, mut rows, mut bytes) = (stored.next().transpose()?, Rows::new(), 0);
        while rows.len() < limit && bytes < budget {
            let overlaid = layers.iter_mut().filter_map(|layer| layer.peek().map(|(key, _)| &key[..]));
            let Some(key) = overlaid.chain(next_stored.as_ref().map(|(key, _)| key.value())).min() else { break };
            let (key, mut found) = (key.to_vec(), None);
            for layer in &mut layers {
                found = found.or(layer.next_if(|(other, _)| **other == key).map(|(_, value)| value.clone()));
            }
            if let Some((_, value)) = next_stored.take_if(|(other, _)| other.value() == key) {
                found = found.or_else(|| Some(Some(Bytes::copy_from_slice(value.value()))));
                next_stored = stored.next().transpose()?;
            }
            if let Some(value) = found.flatten() {
                bytes += key.len() + value.len();
                rows.push((key, value));
            }
        }
        Ok(rows)
    }

    /// Every row, read off the async threads a page at a time.
    pub(super) fn dump(self) -> BoxStream<'static, Result<Page, IndexError>> {
        let view = Arc::new(self);
        let pages = Space::BOTH.map(|space| {
            stream::try_unfold((view.clone(), None), move |(view, after): (Arc<View>, Option<Vec<u8>>)| {
                blocking(move || {
                    let bounds = (after.as_deref().map_or(Unbounded, Excluded), Unbounded);
                    let rows = view.scan(&Changes::default(), space, bounds, BLOCK_ROWS, BLOCK_BYTES)?;
                    let last = rows.last().map(|(key, _)| key.clone());
                    Ok(last.map(|last| (Page { space, rows }, (view, Some(last)))))
                })
            })
        });
        stream::iter(pages).flatten().boxed()
    }
}

/// The current view. Only one task at a time may apply commits; any number may read or flush.
pub(super) struct Contents {
    view: RwLock<View>,
    flushing: Mutex<()>,
}

impl Contents {
    pub(super) fn new(index: &Arc<Index>, stamp: Stamp) -> Result<Arc<Self>, IndexError> {
        let base = Arc::new(Base { flushing: Changes::default(), tables: index.tables()?, stamp });
        let view = RwLock::new(View { recent: Changes::default(), base, stamp });
        Ok(Arc::new(Contents { view, flushing: Mutex::new(()) }))
    }

    pub(super) fn stamp(&self) -> Stamp {
        self.view.read().stamp
    }

    /// The bytes that wait for the index, or `None` if it is up to date.
    pub(super) fn unflushed(&self) -> Option<usize> {
        let view = self.view.read();
        (view.stamp != view.base.stamp).then(|| view.recent.bytes + view.base.flushing.bytes)
    }

    /// The bytes of the latest commits that are in bulky values, and in all else.
    pub(super) fn recent_bulk_and_rest(&self) -> (usize, usize) {
        let recent = &self.view.read().recent;
        (recent.bulk, recent.bytes.saturating_sub(recent.bulk))
    }

    /// The rows under the keys, from one instant. The lock is not held while the index is read.
    pub(super) fn get(&self, space: Space, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, IndexError> {
        let view = self.view.read();
        let (recent, base): (Vec<_>, _) =
            (keys.iter().map(|key| view.recent.get(space, key).cloned()).collect(), view.base.clone());
        drop(view);
        let complete =
            |(found, key): (Option<_>, &&[u8])| match found.or_else(|| base.flushing.get(space, key).cloned()) {
                Some(value) => Ok(value),
                None => base.tables.get(space, key),
            };
        recent.into_iter().zip(keys).map(complete).collect()
    }

    /// The counters in a short range.
    pub(super) fn counters_in(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, IndexError> {
        let rows =
            self.view.read().scan(&Changes::default(), Space::Counters, bounds_of(range), usize::MAX, usize::MAX)?;
        Ok(rows.into_iter().map(|(key, row)| (key, counter_value(Some(&row)))).collect())
    }

    /// Whether the range would hold no entry after the changes in `staged`.
    pub(super) fn is_empty(&self, staged: &Changes, range: &KeyRange) -> Result<bool, IndexError> {
        Ok(self.view.read().scan(staged, Space::Entries, bounds_of(range), 1, usize::MAX)?.is_empty())
    }

    /// The first `limit` entries of the range, from one instant.
    ///
    /// The lock must not be held while the index is read, so recent rows are copied out first. How many of them lie
    /// before the last entry is known only afterwards, so it starts with few, and tries again with more.
    pub(super) fn entries(&self, range: &KeyRange, limit: usize) -> Result<Rows, IndexError> {
        let (mut most, (start, end)) = (limit.saturating_add(FEW_REMOVALS), bounds_of(range));
        loop {
            let (view, left_out) = self.partial_view(range, most);
            let bounds = (start, left_out.as_deref().map_or(end, Excluded));
            let rows = view.scan(&Changes::default(), Space::Entries, bounds, limit, usize::MAX)?;
            if rows.len() == limit || left_out.is_none() {
                return Ok(rows);
            }
            most = most.saturating_mul(4);
        }
    }

    /// A view with the first `most` recent rows of the range. It is right up to the key of the next, if there is one.
    fn partial_view(&self, range: &KeyRange, most: usize) -> (View, Option<Bytes>) {
        let (view, mut recent) = (self.view.read(), Changes::default());
        let mut rows = view.recent.rows[Space::Entries as usize].range::<[u8], _>(bounds_of(range));
        rows.by_ref().take(most).for_each(|(key, value)| recent.set(Space::Entries, key.clone(), value.clone()));
        #[cfg(test)]
        ROWS_COPIED.set(ROWS_COPIED.get() + recent.rows[Space::Entries as usize].len());
        (View { recent, base: view.base.clone(), stamp: view.stamp }, rows.next().map(|(key, _)| key.clone()))
    }

    /// The size of the rows that the index has.
    pub(super) fn indexed_bytes(&self) -> u64 {
        self.view.read().base.tables.index.bytes()
    }

    /// A copy of the view, which later commits do not change.
    pub(super) fn whole(&self) -> View {
        self.view.read().clone()
    }

    /// Shows readers changes that are durable.
    pub(super) fn apply(&self, changes: Changes, position: Position) {
        let mut view = self.view.write();
        view.recent.absorb(changes);
        view.stamp.position = position;
    }

    /// Notes that an imported catalog has reached the journal.
    pub(super) fn clear_imported(&self) {
        self.view.write().stamp.imported = false;
    }

    /// Brings the index up to date, while commits go on.
    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), IndexError> {
        let contents = self.clone();
        blocking(move || contents.flush_now()).await
    }

    fn flush_now(&self) -> Result<(), IndexError> {
        let _one_at_a_time = self.flushing.lock();
        let mut view = self.view.write();
        if view.stamp == view.base.stamp {
            return Ok(());
        }
        let mut flushing = std::mem::take(&mut view.recent);
        // A flush that failed has left its rows here. They are written again, beneath the newer ones.
        if view.base.flushing.bytes > 0 {
            let later = std::mem::replace(&mut flushing, view.base.flushing.clone());
            flushing.absorb(later);
        }
        view.base = Arc::new(Base { flushing, tables: view.base.tables.clone(), stamp: view.base.stamp });
        let (base, stamp) = (view.base.clone(), view.stamp);
        drop(view);

        let index = &base.tables.index;
        index.write(base.flushing.rows.each_ref(), stamp)?;
        let flushed = Arc::new(Base { flushing: Changes::default(), tables: index.tables()?, stamp });
        self.view.write().base = flushed;
        Ok(())
    }

    /// Stops all writing to the index. Reading goes on, for as long as the file does not change.
    pub(super) fn retire(&self) {
        let index = self.view.read().base.tables.index.clone();
        index.retire();
    }
}

impl From<IndexError> for CatalogError {
    fn from(error: IndexError) -> Self {
        CatalogError::Unavailable(format!("its index in the state directory failed: {error}"))
    }
}
