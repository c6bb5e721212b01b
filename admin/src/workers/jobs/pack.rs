//! Keeping small objects in packs: those that wait, those in packs that are mostly dead, and those from before an upgrade.
//!
//! This goes on all the time, beside the jobs, so that the catalog's journal holds little.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use tomos_chunkstore::{BlobId, Level};
use tomos_gateway::blobs::{BlobError, PackCursor};

use crate::status::Severity;
use crate::workers::steps::drops::Drops;
use crate::workers::{Context, JobError};

/// Packing begins when this many bytes wait.
const START_PACKING_AT: u64 = 16 << 20;
/// It then leaves waiting what would make a smaller pack than this.
const MIN_PACK_BYTES: u64 = 2 << 20;
/// Whatever has waited this long is packed, however little it is.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// How often packs that are due to be emptied or merged are looked for: after a commit or a deletion, and otherwise.
const REPACK_INTERVAL: Duration = Duration::from_secs(60);
const IDLE_REPACK_INTERVAL: Duration = Duration::from_secs(3600);
const BACKOFF: Duration = Duration::from_secs(5);
/// Blobs of format level 1 are counted and queued for this long at a time, between two ticks of packing.
const OLD_BLOBS_SLICE: Duration = Duration::from_millis(400);
const OLD_BLOBS_INTERVAL: Duration = Duration::from_secs(60);

/// The state of packing. Whoever packs must hold its lock.
pub(crate) struct Packer {
    /// Since when the queue has been neither seen empty nor packed whole.
    waiting_since: Instant,
    /// When packs to empty were last looked for, and the counts of commits and dead bytes then.
    last_repack: (Instant, (u64, u64)),
    /// How far the blobs of format level 1 have been taken in.
    old_blobs_cursor: Option<BlobId>,
    /// A gateway that had not yet heard of the upgrade may add more, so another pass follows at this time, if need be.
    next_old_blobs_pass: Instant,
}

impl Default for Packer {
    fn default() -> Self {
        Packer {
            waiting_since: Instant::now(),
            last_repack: (Instant::now(), (0, 0)),
            old_blobs_cursor: None,
            next_old_blobs_pass: Instant::now(),
        }
    }
}

/// Packs at every tick, until this future is dropped.
pub(crate) async fn keep_packing(context: Arc<Context>) {
    let (mut ticks, mut last_failure) = (context.ticks.subscribe(), None);
    while ticks.changed().await.is_ok() {
        let outcome = context.packer.lock().await.tick(&context).await;
        let failure = outcome.err().map(|error| error.to_string());
        if let Some(why) = &failure {
            if last_failure != failure {
                context.store.events.record(Severity::Warning, format!("Small objects were not packed: {why}"));
            }
            tokio::time::sleep(BACKOFF).await;
        }
        last_failure = failure;
    }
}

/// Packs all that waits now, and empties the packs that are due. With `thorough`, those are all that hold anything dead.
pub(crate) async fn finish(context: &Context, thorough: bool) -> Result<(), JobError> {
    let drained = drain(context).await;
    if may_pack(context) {
        context.packer.lock().await.repack(context, thorough).await?;
    }
    drained
}

/// Packs all that waits now.
pub(crate) async fn drain(context: &Context) -> Result<(), JobError> {
    if !may_pack(context) {
        return Ok(());
    }
    let mut packer = context.packer.lock().await;
    while packer.register_old_blobs(context).await? {
        pack_queue(context, MIN_PACK_BYTES).await?;
    }
    let mut left = context.store.blobs.backlog().await?.bytes();
    while left > 0 {
        left = match pack_queue(context, 0).await? {
            0 => 0,
            packed => left.saturating_sub(packed),
        };
    }
    Ok(())
}

/// While collection is suspended the catalog may be old, and its records are being pointed at the drives' packs.
fn may_pack(context: &Context) -> bool {
    context.store.blobs.level() > Level::FIRST && context.may_delete()
}

impl Packer {
    async fn tick(&mut self, context: &Context) -> Result<(), JobError> {
        if !may_pack(context) {
            return Ok(());
        }
        if self.next_old_blobs_pass <= Instant::now() {
            self.register_old_blobs(context).await?;
        }
        // On full drives, repacking is what makes room for the rest.
        let packed = self.pack_if_due(context).await;
        let (totals, since_repack) = (context.store.blobs.totals().await?, self.last_repack.0.elapsed());
        let is_idle = self.last_repack.1 == (totals.commits, totals.dead_bytes);
        let interval = if is_idle { IDLE_REPACK_INTERVAL } else { REPACK_INTERVAL };
        if since_repack > interval {
            self.repack(context, false).await?;
        }
        packed
    }

    async fn pack_if_due(&mut self, context: &Context) -> Result<(), JobError> {
        loop {
            let (backlog, began) = (context.store.blobs.backlog().await?, Instant::now());
            if backlog.bytes() == 0 || backlog.is_pressing() || self.waiting_since.elapsed() > LONGEST_WAIT {
                self.waiting_since = began;
                return if backlog.bytes() == 0 { Ok(()) } else { pack_queue(context, 0).await.map(drop) };
            }
            if backlog.bytes() < START_PACKING_AT || pack_queue(context, MIN_PACK_BYTES).await? == 0 {
                return Ok(());
            }
        }
    }

    /// Takes in some blobs of format level 1, and says whether there may be more.
    async fn register_old_blobs(&mut self, context: &Context) -> Result<bool, JobError> {
        let (blobs, began) = (&context.store.blobs, Instant::now());
        if blobs.layouts_in_use().await?.is_some() {
            return Ok(false);
        }
        loop {
            self.old_blobs_cursor = blobs.count_old_blobs(self.old_blobs_cursor).await?;
            if self.old_blobs_cursor.is_none() {
                self.next_old_blobs_pass = Instant::now() + OLD_BLOBS_INTERVAL;
                return Ok(false);
            } else if began.elapsed() > OLD_BLOBS_SLICE {
                return Ok(true);
            }
        }
    }

    async fn repack(&mut self, context: &Context, thorough: bool) -> Result<(), JobError> {
        let (blobs, totals, mut outcome) = (&context.store.blobs, context.store.blobs.totals().await?, Ok(()));
        self.last_repack = (Instant::now(), (totals.commits, totals.dead_bytes));
        for packs in blobs.packs_due(SystemTime::now(), thorough).await? {
            context.require_authority()?;
            let mut repacked = blobs.repack(&packs, thorough).await;
            if matches!(repacked, Err(BlobError::Full)) {
                // What is left of one pack may still fit, and then frees room for the next.
                for &pack in &packs {
                    blobs.repack(&[pack], thorough).await?;
                }
                repacked = Ok(());
            }
            match repacked {
                // It must not keep the packs after it from their turn.
                Err(lost @ BlobError::Lost(_)) => outcome = Err(lost.into()),
                other => other?,
            }
            outcome = outcome.and(self.pack_if_due(context).await);
        }
        outcome
    }
}

/// Goes through the queue once, making no pack of less than `least` bytes, and returns the bytes that left it.
async fn pack_queue(context: &Context, least: u64) -> Result<u64, JobError> {
    let (store, mut cursor, mut bytes, mut failure) = (&context.store, PackCursor::default(), 0, None);
    loop {
        context.require_authority()?;
        let packed = match store.blobs.pack_next(&mut cursor, least).await {
            Ok(Some(packed)) => packed,
            Ok(None) => return failure.map_or(Ok(bytes), Err),
            Err(BlobError::Catalog(error)) => return Err(error.into()),
            // Another bucket may have a layout that can be written.
            Err(error) => {
                failure = Some(error.into());
                continue;
            }
        };
        bytes += packed.bytes;
        match Drops::of_chunks(context, &store.map(), packed.superseded).send(context, &store.map()).await {
            // The count under the new map finds what is left.
            Err(JobError::MapChanged) => {}
            outcome => outcome?,
        }
    }
}
