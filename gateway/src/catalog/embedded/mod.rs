//! The embedded catalog, for one `tomos serve`. The journal on the drives is the truth, and the redb file in the state
//! directory is an index of it.

mod commit;
mod compact;
mod frozen;
mod gather;
mod guard;
mod index;
mod load;
mod running;
mod start;
mod sums;
#[cfg(test)]
pub(super) mod tests;
mod tidy;
mod view;

use std::future::ready;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tokio::io::AsyncRead;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::DropGuard;
use tomos_chunkstore::disk::{Disk, FileName};
use tomos_chunkstore::journal::{Journal, JournalError, Members, Protection};
use tomos_chunkstore::{DriveId, Network, StoreId, Target};
use tomos_codec::Layout;

use super::dump::{Page, Parser, Space, counter_value};
use super::{Backend, Batch, Catalog, CatalogError, KeyRange, OpenError, Table, TransferError};
pub use frozen::Unproven;
use index::{IndexError, blocking};
use running::{Running, Snapshots};
pub use start::Start;
pub(super) use start::import;
#[cfg(test)]
pub(super) use start::lineage_key;

/// A longer scan leaves the async threads.
const MAX_INLINE_SCAN: usize = 128;

struct Handle {
    running: Arc<Running>,
    queue: mpsc::Sender<commit::Waiting>,
    _stop_on_drop: DropGuard,
}

/// The owner's handle on an embedded catalog.
#[derive(Clone)]
pub struct Embedded(Arc<Handle>);

impl Embedded {
    /// Becomes the journal's writer, and brings the index on `disk`, the state directory, up to date or rebuilds it.
    ///
    /// If enough drives are up to be sure of the catalog but too few to write it, commits fail until there are.
    pub async fn open_on(
        disk: Arc<dyn Disk>,
        store: StoreId,
        members: Arc<dyn Members>,
        start: Start,
    ) -> Result<Self, OpenError> {
        let opened = start::open(&disk, store, members, start).await?;
        Ok(Embedded::run(disk, opened))
    }

    /// Begins a new journal from an export, with the changes of `extra`, in place of any that the drives hold. If it
    /// fails, a later start still prefers their journal.
    pub async fn restore(
        disk: Arc<dyn Disk>,
        members: Arc<dyn Members>,
        export: impl AsyncRead + Unpin,
        extra: Batch,
    ) -> Result<Self, TransferError> {
        let opened = start::restore(&disk, members, &mut Parser::new(export).await?, &extra).await?;
        Ok(Embedded::run(disk, opened))
    }

    fn run(disk: Arc<dyn Disk>, (journal, contents): (Journal, Arc<view::Contents>)) -> Self {
        // A process that was killed may have left one.
        drop(disk.remove(FileName::CatalogCompacted));
        let running = Running::new(disk, journal, contents);
        let (queue, waiting) = mpsc::channel(commit::QUEUE);
        tokio::spawn(commit::run(running.clone(), waiting));
        tokio::spawn(running.closed.clone().run_until_cancelled_owned(running.clone().keep_flushing()));
        tokio::spawn(running.closed.clone().run_until_cancelled_owned(running.clone().keep_tidy()));
        let _stop_on_drop = running.closed.clone().drop_guard();
        Embedded(Arc::new(Handle { running, queue, _stop_on_drop }))
    }

    /// How many whole zones the catalog can lose. It asks no drive.
    pub fn zones_tolerated(&self) -> usize {
        self.0.running.journal.zones_tolerated()
    }

    /// Whether a drive that is not in the map knows of commits that this catalog does not have.
    pub async fn is_behind(&self, network: Arc<Network>, drive: Target) -> Result<bool, CatalogError> {
        self.0.running.journal.is_behind(network, drive).await.map_err(CatalogError::Unavailable)
    }

    /// The handle for reading and committing.
    pub fn catalog(&self) -> Catalog {
        Catalog(self.0.clone())
    }

    /// How many drives the catalog can lose. It asks no drive.
    pub fn protection(&self) -> Protection {
        self.0.running.journal.protection()
    }

    /// Whether the catalog needs anything on the drive.
    pub fn uses(&self, drive: DriveId) -> bool {
        self.0.running.journal.uses(drive)
    }

    /// Reads the whole journal from the drives, and counts its damaged shards. The next maintenance mends them.
    pub async fn verify(&self) -> u64 {
        self.0.running.journal.verify().await
    }

    /// Moves the journal to the best drives for `layout`, restores its parity and keeps it short. With `verify`, it
    /// first reads all of it. With nothing to do, it does no I/O.
    pub async fn maintain(&self, layout: Layout, verify: bool) -> Result<(), CatalogError> {
        self.maintain_with(layout, verify, Duration::ZERO).await
    }

    /// As [`Embedded::maintain`], but a member that is down keeps its place for as long as `patience`. Replacing one
    /// takes a whole snapshot.
    pub async fn maintain_with(&self, layout: Layout, verify: bool, patience: Duration) -> Result<(), CatalogError> {
        let running = &self.0.running;
        let contents = running.contents()?;
        match running.journal.maintain_with(layout, verify, patience, &Snapshots(running)).await {
            Err(JournalError::Source(cause)) => {
                running.heal(contents, IndexError(cause)).await?;
                Ok(running.journal.maintain_with(layout, false, patience, &Snapshots(running)).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    /// Finishes the commit under way, refuses all later calls, and lets go of the state directory.
    pub async fn close(&self) {
        self.0.running.close().await;
    }
}

#[async_trait]
impl Backend for Handle {
    async fn check_current(&self) -> Result<(), CatalogError> {
        Ok(self.running.journal.check_current().await?)
    }

    async fn check_writable(&self) -> Result<(), CatalogError> {
        self.running.journal.check_current().await?;
        self.running.journal.check_writable()?;
        if !self.running.last_commit_failed.load(Relaxed) {
            return Ok(());
        }
        // Only a real entry shows that whatever failed has passed. This one removes a key that is never set.
        let mut batch = Batch::default();
        batch.delete(Table::Store.key(&[b"probe"]));
        self.commit(batch).await
    }
    async fn get(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        self.running.read(|contents| ready(contents.get(Space::Entries, keys))).await
    }

    async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        let scan = |contents: Arc<view::Contents>| async move {
            if limit <= MAX_INLINE_SCAN {
                return contents.entries(range, limit);
            }
            let range = range.clone();
            blocking(move || contents.entries(&range, limit)).await
        };
        self.running.read(scan).await
    }

    async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError> {
        let rows = self.running.read(|contents| ready(contents.get(Space::Counters, keys))).await?;
        Ok(rows.iter().map(|row| counter_value(row.as_deref())).collect())
    }

    async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError> {
        self.running.read(|contents| ready(contents.counters_in(range))).await
    }

    fn parity(&self) -> Option<usize> {
        Some(self.running.journal.protection().achieved)
    }

    async fn commit(&self, batch: Batch) -> Result<(), CatalogError> {
        let (caller, outcome) = oneshot::channel();
        // If the task that commits is gone, `caller` goes with the error.
        drop(self.queue.send((batch, caller)).await);
        outcome.await.unwrap_or_else(|_| Err(CatalogError::Unavailable("it has stopped".into())))
    }

    async fn tidy(&self) -> Result<(), CatalogError> {
        self.running.tidy().await
    }

    fn dump(&self) -> BoxStream<'static, Result<Page, CatalogError>> {
        let running = self.running.clone();
        let contents = match running.contents() {
            Ok(contents) => contents,
            Err(error) => return stream::iter([Err(error)]).boxed(),
        };
        let pages = contents.whole().dump();
        // This dump cannot go on after a failure of the index, but the next one should work.
        let heal = move |error: IndexError| {
            let (running, contents) = (running.clone(), contents.clone());
            async move { running.heal(contents, error.clone()).await.and(Err(error.into())) }
        };
        pages.or_else(heal).boxed()
    }
}
