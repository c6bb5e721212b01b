//! Giving space back: dead blobs, the leftovers of failed uploads and old encodings, then the segments they were in.
//!
//! **Invariants:**
//! - Each deletion rests on something that the catalog says, never on something that could not be found.
//! - A dead blob's shards are dropped before its record. Those that stay, on a server that is down, then have no record
//!   and become garbage once their lease is closed.
//! - In a store whose catalog was ever restored, a pack with no record is examined before it is dropped.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::join_all;
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{LeaseId, Report};
use tomos_gateway::blobs::{BlobError, Fate, Standing};
use tomos_gateway::catalog::CatalogError;

use crate::status::JobKind;
use crate::workers::health::scan::{GroupScan, Liveness};
use crate::workers::jobs::pack;
use crate::workers::runner::{Job, Outcome, Run};
use crate::workers::steps::drops::Drops;
use crate::workers::steps::plan::ChunkState;
use crate::workers::{Context, JobError};

const BLOBS_PER_BATCH: usize = 2048;
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// Leftovers of uploads that failed are looked for this often, if anything was written.
const SWEEP_INTERVAL: Duration = Duration::from_secs(6 * 3600);
/// Another gateway's lease is closed after this long without a renewal.
const LEASE_SILENCE: Duration = Duration::from_secs(180);
/// While a drive is full, space matters more than slow reads of deleted objects.
const GRACE_WHEN_FULL: Duration = Duration::from_secs(60);
/// The share of a segment that must be garbage for a routine run to compact it.
const ROUTINE_PERCENT: u8 = 30;
/// The same on request, or on a full drive.
const THOROUGH_PERCENT: u8 = 5;
/// On request, a drive that holds no more than this is compacted for any garbage at all.
const SMALL_DRIVE: u64 = 1 << 30;

pub(crate) struct Collect {
    checked: Instant,
    /// When the whole store was last swept, and the count of commits then.
    swept: (Instant, u64),
    /// Other gateways' open leases, each with its count of renewals and when that was first seen.
    leases: HashMap<LeaseId, (u64, Instant)>,
    /// The garbage that the last run left in segments not worth compacting.
    uncompacted_garbage: u64,
}

impl Default for Collect {
    fn default() -> Self {
        Collect { checked: Instant::now(), swept: (Instant::now(), 0), leases: HashMap::new(), uncompacted_garbage: 0 }
    }
}

fn reports(context: &Context) -> Vec<Arc<Report>> {
    let (map, cluster) = (context.store.map(), context.store.cluster());
    map.members.iter().filter_map(|it| cluster.condition(it.id).filter(|it| it.is_up())?.report).collect()
}

fn segment_garbage(context: &Context) -> u64 {
    reports(context).iter().map(|report| report.usage.bytes.saturating_sub(report.usage.live)).sum()
}

fn routine_grace(context: &Context) -> Duration {
    let full = reports(context).iter().any(|report| report.is_full());
    if full { context.settings.gc_grace.min(GRACE_WHEN_FULL) } else { context.settings.gc_grace }
}

impl Collect {
    /// Closes the leases of gateways that are gone.
    async fn close_dead_leases(&mut self, context: &Context) -> Result<(), JobError> {
        let (blobs, mut dead) = (&context.store.blobs, Vec::new());
        let before = std::mem::take(&mut self.leases);
        for (lease, renewals) in blobs.foreign_leases().await? {
            let since = before.get(&lease).filter(|seen| seen.0 == renewals).map_or_else(Instant::now, |seen| seen.1);
            self.leases.insert(lease, (renewals, since));
            // No other process can have the embedded catalog open.
            if context.store.embedded.is_some() || since.elapsed() > LEASE_SILENCE {
                dead.push(lease);
            }
        }
        Ok(blobs.close_leases(&dead).await?)
    }
}

#[async_trait]
impl Job for Collect {
    fn kind(&self) -> JobKind {
        JobKind::Gc
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        if self.checked.elapsed() < CHECK_INTERVAL.min(context.settings.gc_grace) || !context.may_delete() {
            return Ok(false);
        }
        self.checked = Instant::now();
        let (blobs, commits) = (&context.store.blobs, context.store.blobs.totals().await?.commits);
        self.close_dead_leases(context).await?;
        if self.swept.0.elapsed() > SWEEP_INTERVAL && self.swept.1 != commits {
            self.swept = (Instant::now(), commits);
            context.recount(true).await?;
        }
        let waiting = context.counts().garbage_bytes > 0
            || segment_garbage(context) > self.uncompacted_garbage
            || context.erasing_due.load(Ordering::Relaxed);
        Ok(waiting || !blobs.dead(routine_grace(context), &[], 1).await?.is_empty())
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let context = &*run.context;
        context.require_authority()?;
        run.set_remaining(3);
        if run.request.is_some() {
            context.store.blobs.tend_leases(true).await?;
            self.close_dead_leases(context).await?;
            context.store.probe_all().await;
        }
        let grace = run.request.and_then(|request| request.grace).unwrap_or_else(|| routine_grace(context));
        drop_dead(run, grace).await?;
        let mut all_packed = true;
        if run.request.is_some() {
            all_packed = repack(run, grace).await?;
            context.store.catalog().tidy().await.unwrap_or_else(|error| run.note_failure(&error));
        }
        run.advance(1, 0);
        context.recount(run.request.is_some()).await?;
        sweep_garbage(run).await?;
        let counts = context.recount(false).await?;
        run.advance(1, 0);
        context.erasing_due.store(false, Ordering::Relaxed);
        let (freed, all_compacted) = compact(run, run.request.is_some()).await;
        run.advance(1, freed);
        self.uncompacted_garbage = segment_garbage(context);
        let map = context.store.map();
        let silent = map.groups.iter().flat_map(|group| group.servers()).find(|&it| !context.store.cluster().is_up(it));
        let complete = silent.is_none() && all_packed && all_compacted && counts.garbage_bytes == 0;
        let freed = indicatif::HumanBytes(freed);
        let message = match silent {
            Some(server) => format!("gave back {freed}; server {server} is down, and keeps its garbage for now"),
            None if complete => format!("gave back {freed}"),
            None => format!("gave back {freed}, and some garbage is left{}", run.failure_suffix()),
        };
        Ok(Outcome { complete, message })
    }
}

/// Packs what waits, empties the packs that are due, and drops those. It says whether all of that could be done.
///
/// On full drives it goes in rounds: the space of the packs that were emptied is needed for emptying the next ones.
async fn repack(run: &Run, grace: Duration) -> Result<bool, JobError> {
    let context = &*run.context;
    loop {
        let packed = pack::finish(context, grace.is_zero()).await;
        context.store.blobs.tend_leases(true).await?;
        let made_room = drop_dead(run, grace).await? > 0;
        if !(made_room && matches!(packed, Err(JobError::Blobs(BlobError::Full)))) {
            return Ok(packed.inspect_err(|error| run.note_failure(error)).is_ok());
        }
        context.recount(true).await?;
        sweep_garbage(run).await?;
        run.advance(0, compact(run, true).await.0);
    }
}

/// Drops the shards of the blobs that have been dead for `grace`, then their records. Returns how many there were.
async fn drop_dead(run: &Run, grace: Duration) -> Result<usize, JobError> {
    let (context, mut after, mut buried) = (&*run.context, Vec::new(), 0);
    loop {
        let (dead, map) = (context.store.blobs.dead(grace, &after, BLOBS_PER_BATCH).await?, context.store.map());
        let Some(last) = dead.last() else { return Ok(buried) };
        let chunks = dead.iter().flat_map(|blob| blob.record.chunks(blob.id)).map(|chunk| chunk.id);
        Drops::of_chunks(context, &map, chunks).send(context, &map).await?;
        match context.store.blobs.bury(&dead).await {
            // One of them was packed meanwhile, or its pack has changed.
            Err(CatalogError::Conflict) => continue,
            outcome => outcome?,
        }
        buried += dead.len();
        // A short batch is the last, so that a run ends even while deletions keep coming.
        if dead.len() < BLOBS_PER_BATCH {
            return Ok(buried);
        }
        after.clone_from(&last.key);
    }
}

/// Drops the shards that the last count found to be garbage, after asking the catalog again.
pub(crate) async fn sweep_garbage(run: &Run) -> Result<(), JobError> {
    let context = &*run.context;
    for (_, group) in context.groups_with(|counts| counts.garbage_bytes) {
        let mut scan = GroupScan::of_pending_work(context, context.store.map(), group);
        while let Some(page) = scan.page().await? {
            let mut drops = Drops::default();
            for (state, _) in page.iter().filter(|(_, liveness)| *liveness == Liveness::Garbage) {
                let may_be_restored = context.store.right_to_delete().is_none_or(|authority| authority.incarnation > 0);
                if may_be_restored && state.chunk.id.blob.is_pack() {
                    drop_pack_if_unneeded(context, &scan.map, state).await?;
                } else {
                    drops.add_all(state);
                }
            }
            drops.send(context, &scan.map).await?;
        }
        context.invalidate_count(group);
    }
    Ok(())
}

/// To a restored catalog, a later pack looks like garbage, and may hold the only copy of blobs that the catalog names.
/// The packer is held until the shards are gone, so that no packing changes the answer meanwhile.
async fn drop_pack_if_unneeded(context: &Context, map: &Arc<Map>, state: &ChunkState) -> Result<(), JobError> {
    let (blobs, pack) = (&context.store.blobs, state.chunk.id.blob);
    let _packing = context.packer.lock().await;
    let is_garbage = match &blobs.fates(&[pack]).await?[&pack] {
        Fate::Recorded(record) => record.standing(state.chunk.id) == Standing::Superseded,
        _ => blobs.release_pack(pack).await?,
    };
    let mut drops = Drops::default();
    if is_garbage {
        drops.add_all(state);
    }
    drops.send(context, map).await
}

/// Compacts every server that is up. Returns the bytes freed, and whether none of them failed.
pub(crate) async fn compact(run: &Run, thorough: bool) -> (u64, bool) {
    let (store, map) = (&run.context.store, run.context.store.map());
    // Drives that share a file system share the room that is kept for this, so they take turns.
    let mut turns = HashMap::<_, Arc<tokio::sync::Mutex<()>>>::new();
    let each = map.members.iter().filter_map(|member| {
        let report = store.cluster().condition(member.id).filter(|it| it.is_up())?.report?;
        let percent = match (thorough, report.is_full()) {
            (true, _) if report.usage.bytes <= SMALL_DRIVE => 0,
            (false, false) => ROUTINE_PERCENT,
            _ => THOROUGH_PERCENT,
        };
        let (map, turn) = (&map, turns.entry(report.space.file_system).or_default().clone());
        Some(async move {
            let _turn = turn.lock().await;
            let mut freed = 0;
            // Bounded by what was there at the start, so that a run ends even while deletions keep coming.
            while freed <= report.usage.bytes {
                match store.cluster().compact(map, member.id, percent).await {
                    Ok(0) => break,
                    Ok(bytes) => freed += bytes,
                    Err(failure) => {
                        run.note_failure(&format!("server {}: {failure}", member.id));
                        return (freed, false);
                    }
                }
            }
            (freed, true)
        })
    });
    let outcomes = join_all(each.collect::<Vec<_>>()).await;
    store.probe_all().await;
    (outcomes.iter().map(|it| it.0).sum(), outcomes.iter().all(|it| it.1))
}
