//! Giving space back, and getting deleted values off the drives. None of it is needed to keep the catalog safe.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use tomos_chunkstore::disk::{FileName, Register, register};
use tomos_chunkstore::journal::{JournalError, Position, Usage};

use super::index::{IndexError, blocking};
use super::running::{Running, Snapshots};
use crate::catalog::CatalogError;

const PERIOD: Duration = Duration::from_secs(5);
/// In seconds. A snapshot begins this long after the first change that the last one lacks, so as to end within a day.
const SNAPSHOT_AFTER: u64 = 23 * 3600;
/// The catalog is quiet once its log has grown by less than so many bytes in so many seconds.
const QUIET_BYTES: u64 = 256 << 10;
const QUIET_AFTER: u64 = 60;
/// In seconds: the pause after a failure.
const RETRY_AFTER: u64 = 600;
/// A fresh index takes up to four times its rows, since redb rounds up both large rows and its file to powers of two.
const INDEX_OVERHEAD: u64 = 5;
/// What the index may take beyond that. In a busy catalog, short-lived values would soon take it again.
const SLACK_WHEN_QUIET: u64 = 4 << 20;
const SLACK_WHEN_BUSY: u64 = 1 << 30;

/// The value of [`Register::Changed`]. It outlives a restart, so that restarts cannot put a snapshot off for ever.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Changed {
    snapshot: Position,
    /// When the log was first seen to go past it, in seconds since 1970.
    since: u64,
}

/// What tidying remembers from one round to the next.
#[derive(Default)]
pub(super) struct Tidying {
    changed: Option<Changed>,
    /// When the log last grew by much, and its size then.
    busy: Option<(u64, u64)>,
    /// The end of the pause after a failure.
    not_before: u64,
    /// The index's file over its rows after the last compaction. Unusual rows may need more than is allowed for.
    least_overhead: u64,
}

impl Tidying {
    /// A pause that ends further off than any lasts means that the clock was set back, and is ignored.
    fn is_pausing(&self, now: u64) -> bool {
        (1..=RETRY_AFTER).contains(&self.not_before.saturating_sub(now))
    }

    /// Whether the log has hardly grown for a while. Each call also notes its size.
    fn is_quiet(&mut self, usage: &Usage, now: u64) -> bool {
        self.busy.take_if(|(then, bytes)| *then > now || usage.log_bytes.abs_diff(*bytes) >= QUIET_BYTES);
        now - self.busy.get_or_insert((now, usage.log_bytes)).0 >= QUIET_AFTER
    }
}

impl Running {
    /// Writes a snapshot and compacts the index, each if that gives back enough.
    pub(super) async fn tidy(self: &Arc<Self>) -> Result<(), CatalogError> {
        self.reclaim_space(&mut *self.tidying.lock().await).await
    }

    pub(super) async fn keep_tidy(self: Arc<Self>) {
        loop {
            tokio::time::sleep(PERIOD).await;
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            if let Err(error) = self.tidy_if_due(now.as_secs()).await {
                tracing::warn!("cannot tidy the catalog: {error}");
            }
        }
    }

    /// One round, at a time in seconds since 1970.
    pub(super) async fn tidy_if_due(self: &Arc<Self>, now: u64) -> Result<(), CatalogError> {
        let tidying = &mut *self.tidying.lock().await;
        let usage = self.journal.usage();
        let (is_old, is_quiet) =
            (self.age_of_changes(tidying, now).await >= SNAPSHOT_AFTER, tidying.is_quiet(&usage, now));
        if tidying.is_pausing(now) {
            return Ok(());
        }
        let outcome = if is_old {
            self.snapshot().await
        } else if is_quiet {
            self.reclaim_space(tidying).await
        } else {
            self.compact_if_sparse(tidying, SLACK_WHEN_BUSY).await
        };
        outcome.inspect_err(|_| tidying.not_before = now + RETRY_AFTER)
    }

    /// For how many seconds the log has had entries that the snapshot lacks.
    async fn age_of_changes(&self, tidying: &mut Tidying, now: u64) -> u64 {
        let snapshot = self.journal.usage().snapshot_position;
        if self.journal.position() == snapshot {
            return 0;
        }
        let applies = move |changed: &Changed| changed.snapshot == snapshot && changed.since <= now;
        if !tidying.changed.as_ref().is_some_and(applies) {
            let (disk, first) = (self.disk.clone(), Changed { snapshot, since: now });
            let kept =
                blocking(move || match register::read(&*disk, Register::Changed).ok().flatten().filter(applies) {
                    Some(changed) => Ok(changed),
                    None => Ok(register::write(&*disk, Register::Changed, &first).map(|()| first)?),
                });
            // If it cannot be kept, a restart begins the count again.
            tidying.changed = Some(kept.await.unwrap_or(first));
        }
        tidying.changed.map_or(0, |changed| now - changed.since)
    }

    async fn reclaim_space(self: &Arc<Self>, tidying: &mut Tidying) -> Result<(), CatalogError> {
        self.flush().await?;
        if self.journal.usage().is_wasteful(self.contents()?.indexed_bytes()) {
            self.snapshot().await?;
        }
        self.compact_if_sparse(tidying, SLACK_WHEN_QUIET).await
    }

    /// Writes a snapshot, which lets the journal drop its log. If the index fails, it tries again once that is healed.
    async fn snapshot(self: &Arc<Self>) -> Result<(), CatalogError> {
        let contents = self.contents()?;
        match self.journal.shorten(&Snapshots(self)).await {
            Err(JournalError::Source(cause)) => {
                self.heal(contents, IndexError(cause)).await?;
                Ok(self.journal.shorten(&Snapshots(self)).await?)
            }
            outcome => Ok(outcome?),
        }
    }

    async fn compact_if_sparse(self: &Arc<Self>, tidying: &mut Tidying, slack: u64) -> Result<(), CatalogError> {
        let (file, rows) = self.index_sizes().await?;
        if file > rows.saturating_mul(INDEX_OVERHEAD.max(2 * tidying.least_overhead)).saturating_add(slack) {
            self.compact().await?;
            let (file, rows) = self.index_sizes().await?;
            tidying.least_overhead = file.saturating_sub(SLACK_WHEN_QUIET / 2) / rows.max(1);
        }
        Ok(())
    }

    /// The sizes of the index's file and of its rows. A file that was removed under us has none.
    async fn index_sizes(&self) -> Result<(u64, u64), CatalogError> {
        let disk = self.disk.clone();
        let file = blocking(move || Ok(disk.inspect(FileName::Catalog).map_or(0, |facts| facts.size))).await?;
        Ok((file, self.contents()?.indexed_bytes()))
    }
}
