//! An open embedded catalog: keeping its index up to date, and replacing the index when it fails.
//!
//! - The index may lag the journal, but must not lead it. So it is not flushed while the journal is in doubt, that is,
//!   while a later recovery might not find the last entry.
//! - The contents are replaced only under `commit_lock`, and by others of the same position. The old ones are retired
//!   first, so two indexes never write to one file.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwap;
use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tomos_chunkstore::disk::Disk;
use tomos_chunkstore::journal::{Image, Journal, JournalError, Source};

use super::index::IndexError;
use super::load;
use super::tidy::Tidying;
use super::view::{Changes, Contents};
use crate::catalog::{CatalogError, dump};

/// The index takes the latest commits once they are this large without their bulky values, or this old.
const FLUSH_BYTES: usize = 8 << 20;
const FLUSH_AFTER: Duration = Duration::from_secs(1);
/// Small objects that are packed before the next flush never reach the index, which would write each several times
/// over. So while they come quickly the flush is put off, until they take this much or have waited this long.
const BULK_WORTH_WAITING: usize = 1 << 20;
const FLUSH_BULK_BYTES: usize = 32 << 20;
const FLUSH_BULK_AFTER: Duration = Duration::from_secs(4);
/// Commits wait for the index when it is this far behind.
pub(super) const MAX_UNFLUSHED: usize = 56 << 20;
/// The pause after a failure to write or replace the index.
const RETRY_AFTER: Duration = Duration::from_secs(5);

pub(super) struct Running {
    pub(super) disk: Arc<dyn Disk>,
    pub(super) journal: Journal,
    contents: ArcSwap<Contents>,
    /// Held to commit, or to replace the contents. While it is free, the contents have all that the journal has.
    /// It guards the last failure of [`Running::heal`], and when that was.
    pub(super) commit_lock: Mutex<Option<(Instant, CatalogError)>>,
    /// Whether the journal has this writer's lineage, which goes with its first commit.
    pub(super) lineage_stored: AtomicBool,
    pub(super) last_commit_failed: AtomicBool,
    /// Held while tidying.
    pub(super) tidying: Mutex<Tidying>,
    /// Wakes the flushing task after any commit.
    changed: Notify,
    /// Wakes it once the commits in memory are large enough to flush at once.
    grown: Notify,
    pub(super) closed: CancellationToken,
}

impl From<JournalError> for CatalogError {
    fn from(error: JournalError) -> Self {
        let advice = if matches!(error, JournalError::Superseded(_)) { "; restart `tomos serve`" } else { "" };
        CatalogError::Unavailable(format!("{error}{advice}"))
    }
}

impl Running {
    pub(super) fn new(disk: Arc<dyn Disk>, journal: Journal, contents: Arc<Contents>) -> Arc<Self> {
        let (commit_lock, lineage_stored, last_commit_failed, tidying, changed, grown, closed) = Default::default();
        let contents = ArcSwap::new(contents);
        Arc::new(Running {
            disk,
            journal,
            contents,
            commit_lock,
            lineage_stored,
            last_commit_failed,
            tidying,
            changed,
            grown,
            closed,
        })
    }

    /// Fails once the catalog is closed, or another process has taken it over.
    pub(super) fn contents(&self) -> Result<Arc<Contents>, CatalogError> {
        self.journal.check_still_writer()?;
        if self.closed.is_cancelled() {
            return Err(CatalogError::Unavailable("it is closed".into()));
        }
        Ok(self.contents.load_full())
    }

    /// Reads the contents. If the index fails, it reads again once that is replaced.
    pub(super) async fn read<T, F: Future<Output = Result<T, IndexError>>>(
        self: &Arc<Self>,
        read: impl Fn(Arc<Contents>) -> F,
    ) -> Result<T, CatalogError> {
        let contents = self.contents()?;
        match read(contents.clone()).await {
            Ok(value) => Ok(value),
            Err(error) => {
                self.heal(contents, error).await?;
                Ok(read(self.contents()?).await?)
            }
        }
    }

    /// Checks the index of the contents that `failed`, and rebuilds it from the journal if it is damaged. It does
    /// nothing if they have been replaced already. Commits wait meanwhile.
    pub(super) async fn heal(self: &Arc<Self>, failed: Arc<Contents>, cause: IndexError) -> Result<(), CatalogError> {
        let running = self.clone();
        // A task of its own, so that no caller can stop it half way.
        let healing = tokio::spawn(async move {
            let mut last_failure = running.commit_lock.lock().await;
            if !Arc::ptr_eq(&running.contents()?, &failed) {
                return Ok(());
            }
            if let Some((_, error)) = last_failure.as_ref().filter(|(when, _)| when.elapsed() < RETRY_AFTER) {
                return Err(error.clone());
            }
            tracing::error!("the catalog's index failed ({cause}); restoring it from the drives");
            failed.retire();
            let contents =
                load::reload(&running.disk, failed.stamp().store, &running.journal).await.map_err(|error| {
                    let error = CatalogError::Unavailable(format!("its index failed ({cause}), and then {error}"));
                    last_failure.insert((Instant::now(), error)).1.clone()
                })?;
            running.replace(contents);
            Ok(())
        });
        healing.await.map_err(IndexError::from)?
    }

    /// Shows readers other contents of the same position. The caller holds `commit_lock`.
    pub(super) fn replace(&self, contents: Arc<Contents>) {
        self.contents.store(contents.clone());
        self.note_unflushed(&contents);
    }

    /// Writes the latest commits to the index, unless the last of them might not outlive another recovery.
    async fn flush_if_certain(&self, contents: &Arc<Contents>) -> Result<(), IndexError> {
        if self.journal.is_in_doubt() { Ok(()) } else { contents.flush().await }
    }

    pub(super) async fn flush(self: &Arc<Self>) -> Result<(), CatalogError> {
        self.read(|contents| async move { self.flush_if_certain(&contents).await }).await
    }

    pub(super) fn note_unflushed(&self, contents: &Contents) {
        self.changed.notify_one();
        if has_grown(contents) {
            self.grown.notify_one();
        }
    }

    /// Flushes soon after each change. It sleeps while there is none.
    pub(super) async fn keep_flushing(self: Arc<Self>) {
        loop {
            while self.contents.load().unflushed().is_none() {
                self.changed.notified().await;
            }
            let grown = async || {
                while !has_grown(&self.contents.load()) || self.journal.is_in_doubt() {
                    self.grown.notified().await;
                }
            };
            if timeout(FLUSH_AFTER, grown()).await.is_err()
                && self.contents.load().recent_bulk_and_rest().0 >= BULK_WORTH_WAITING
            {
                drop(timeout(FLUSH_BULK_AFTER - FLUSH_AFTER, grown()).await);
            }
            if let Err(error) = self.flush().await {
                tracing::warn!("{error}");
                sleep(RETRY_AFTER).await;
            }
        }
    }

    /// Lets the commit under way finish, and leaves the index up to date.
    pub(super) async fn close(&self) {
        self.closed.cancel();
        let _commit_lock = self.commit_lock.lock().await;
        let contents = self.contents.load_full();
        if let Err(error) = self.flush_if_certain(&contents).await {
            tracing::warn!("the catalog's index is behind, and will catch up at the next start: {error}");
        }
        contents.retire();
    }
}

fn has_grown(contents: &Contents) -> bool {
    let (bulk, rest) = contents.recent_bulk_and_rest();
    bulk >= FLUSH_BULK_BYTES || rest >= FLUSH_BYTES
}

/// The contents as a dump, for a snapshot.
pub(super) fn image_of(contents: &Contents) -> Image {
    let bytes = dump::encode(contents.whole().dump().map_err(CatalogError::from).boxed());
    Image { position: contents.stamp().position, bytes: bytes.map_err(|error| error.to_string()).boxed() }
}

/// What the journal takes its snapshots of.
pub(super) struct Snapshots<'a>(pub(super) &'a Arc<Running>);

#[async_trait]
impl Source for Snapshots<'_> {
    async fn image(&self, journal: &Journal) -> Result<Image, String> {
        let commit_lock = self.0.commit_lock.lock().await;
        let contents = self.0.contents().map_err(|error| error.to_string())?;
        // Entries that change nothing may have moved the journal on.
        contents.apply(Changes::default(), journal.position());
        let image = image_of(&contents);
        drop(commit_lock);
        // An index that was behind the snapshot would have to be rebuilt whole at the next start.
        self.0.flush().await.map_err(|error| error.to_string())?;
        Ok(image)
    }
}
