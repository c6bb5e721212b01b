//! Carrying out the plan for the chunks of a group. The servers do the work among themselves; no shard comes here.
//!
//! **Invariants:**
//! - One batch runs at a time, under one map. A server with a later map refuses it, and the job starts again.
//! - A shard is dropped only after what replaces it has been written by this step or read back from its drive.
//! - A chunk takes no further step until its drop has been sent.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{Failure, ServerId};

use crate::workers::health::scan::{GroupScan, Liveness};
use crate::workers::runner::Run;
use crate::workers::steps::drops::Drops;
use crate::workers::steps::plan::{ChunkState, GroupView, Holder, MAX_STEPS, Step};
use crate::workers::{Context, JobError};

/// A batch takes a page from group after group until it has this many chunks, or one shard of each makes this many bytes.
const BATCH_CHUNKS: usize = 64 << 10;
const BATCH_BYTES: u64 = 8 << 30;
/// The first batch has this many, so that repair begins at once, and each later one has `GROWTH` times as many.
const FIRST_BATCH_CHUNKS: usize = 1 << 10;
const GROWTH: usize = 8;
/// Each drive's own budget is the real limit.
const CHUNKS_AT_ONCE: usize = 512;
/// Drops are gathered for this long, so that a server is told of many under one flush.
const DROPS_WAIT: Duration = Duration::from_secs(2);

/// A chunk that is being worked on.
struct Task {
    /// Which page of the batch it is from.
    page: usize,
    state: ChunkState,
    /// Servers that failed it, as a source or as a target.
    failed: Vec<ServerId>,
    /// How often a rebuilt shard did not match, after each of which other survivors are tried.
    mismatches: usize,
}

/// Which chunks a job works on.
pub(crate) type Selection<'a> = &'a (dyn Fn(&ChunkState, &[Step]) -> bool + Sync);

/// Takes every possible step for the selected chunks of some groups. With `skip_repair_delay`, no server is waited for.
pub(crate) async fn groups(
    run: &Run,
    groups: Vec<usize>,
    skip_repair_delay: bool,
    select: Selection<'_>,
) -> Result<(), JobError> {
    groups_until(run, groups, skip_repair_delay, select, &|| false).await.map(drop)
}

/// As [`groups`], but it stops between two batches if `stop` says so, and returns the groups that are unfinished.
pub(crate) async fn groups_until(
    run: &Run,
    groups: Vec<usize>,
    skip_repair_delay: bool,
    select: Selection<'_>,
    stop: &(dyn Fn() -> bool + Sync),
) -> Result<Vec<usize>, JobError> {
    // Each group, with the position that it has come to.
    let (context, mut queue) = (&*run.context, groups.into_iter().map(|group| (group, 0)).collect::<VecDeque<_>>());
    let mut most = FIRST_BATCH_CHUNKS;
    while !queue.is_empty() {
        run.yield_to_repair().await;
        let _moving = context.moving_shards.lock().await;
        let (map, mut pages, mut tasks, mut bytes) = (context.store.map(), Vec::new(), Vec::new(), 0);
        while tasks.len() < most
            && bytes < BATCH_BYTES
            && let Some((group, from)) = queue.pop_front()
        {
            let mut scan = GroupScan::of_pending_work(context, map.clone(), group);
            scan.next = scan.next.max(Some(from)).filter(|from| map.positions(group).contains(from));
            let (chunks, page) = (scan.page().await?.unwrap_or_default(), pages.len());
            let (writable, may_be_rebooting) =
                (|it| scan.is_writable(it), |it| !skip_repair_delay && context.may_be_rebooting(it));
            let view = GroupView {
                map: &map,
                group,
                writable: &writable,
                may_be_rebooting: &may_be_rebooting,
                may_delete: context.may_delete(),
            };
            for (state, _) in chunks
                .into_iter()
                .filter(|(it, liveness)| *liveness != Liveness::Garbage && select(it, &it.steps(view)))
            {
                bytes += state.chunk.shard(0).payload_len() as u64;
                tasks.push(Task { page, state, failed: Vec::new(), mismatches: 0 });
            }
            pages.push((scan, from));
        }
        let finished = run_batch(run, &map, &pages, tasks, skip_repair_delay).await;
        pages.iter().for_each(|(scan, _)| context.invalidate_count(scan.group));
        let finished = finished?;
        queue.extend(pages.iter().filter_map(|(it, from)| Some((it.group, if finished { it.next? } else { *from }))));
        most = BATCH_CHUNKS.min(most * GROWTH);
        if stop() {
            break;
        }
    }
    Ok(queue.into_iter().map(|(group, _)| group).collect())
}

/// Works on the chunks of a batch. It returns `false` if it stopped early, to let repair run or because a server went down.
async fn run_batch(
    run: &Run,
    map: &Arc<Map>,
    pages: &[(GroupScan<'_>, u64)],
    mut tasks: Vec<Task>,
    skip_repair_delay: bool,
) -> Result<bool, JobError> {
    let (context, mut finished) = (&*run.context, true);
    // Ids follow the order in which chunks were written, and so that in which the drives hold their shards.
    tasks.sort_by_key(|Task { state: it, .. }| (it.tolerance(), it.chunk.id.blob, it.chunk.id.index));
    let work = |task: Task| async move {
        let scan = &pages[task.page].0;
        let (writable, may_be_rebooting) =
            (|it| scan.is_writable(it), |it| !skip_repair_delay && context.may_be_rebooting(it));
        let view = GroupView {
            map,
            group: scan.group,
            writable: &writable,
            may_be_rebooting: &may_be_rebooting,
            may_delete: context.may_delete(),
        };
        work_on(run, view, task).await
    };
    let up: Vec<_> = map.members.iter().map(|it| it.id).filter(|&it| context.store.cluster().is_up(it)).collect();
    // In rounds, since a chunk's next step must wait for its drop.
    for _ in 0..MAX_STEPS {
        let round = std::mem::take(&mut tasks).into_iter().take_while(|_| {
            finished &= !run.blocks_repair() && up.iter().all(|&server| context.store.cluster().is_up(server));
            finished
        });
        let mut round = stream::iter(round).map(work).buffer_unordered(CHUNKS_AT_ONCE).boxed();
        let (mut drops, mut dropped_at) = (Drops::default(), Instant::now());
        while let Some(outcome) = round.next().await.transpose()? {
            if let Some((task, dropped)) = outcome {
                drops.add(task.state.chunk.id, dropped);
                tasks.push(task);
            }
            if dropped_at.elapsed() > DROPS_WAIT {
                std::mem::take(&mut drops).send(context, map).await?;
                dropped_at = Instant::now();
            }
        }
        drops.send(context, map).await?;
    }
    Ok(finished)
}

/// Takes steps until one needs a shard dropped, which is returned with the chunk.
async fn work_on(run: &Run, view: GroupView<'_>, mut task: Task) -> Result<Option<(Task, Holder)>, JobError> {
    for _ in 0..MAX_STEPS {
        task.state.holders.retain(|holder| run.context.store.cluster().is_up(holder.server));
        let writable = |server| (view.writable)(server) && !task.failed.contains(&server);
        let Some(step) = task.state.next_step(GroupView { writable: &writable, ..view }) else { break };
        let (target, failure) = match (step, take(run, view, &task, step).await) {
            (Step::Rebuild { .. }, Ok(())) => {
                task.state.apply(step);
                continue;
            }
            (Step::Drop(dropped) | Step::Move { from: dropped, .. }, Ok(())) => {
                task.state.apply(step);
                return Ok(Some((task, dropped)));
            }
            (Step::Drop(Holder { server: to, .. }) | Step::Move { to, .. } | Step::Rebuild { to, .. }, Err(why)) => {
                (to, why)
            }
        };
        tracing::debug!(chunk = %task.state.chunk.id, ?step, %failure, "a step failed");
        match failure {
            Failure::Stale => return Err(JobError::MapChanged),
            Failure::Mismatch if task.mismatches < task.state.intact().len() => task.mismatches += 1,
            Failure::Mismatch => break,
            Failure::Survivor(server, _) => {
                task.state.holders.retain(|holder| holder.server != server);
                task.failed.push(server);
            }
            _ => task.failed.push(target),
        }
        run.note_failure(&failure);
    }
    run.advance(1, 0);
    Ok(None)
}

/// Does all of a step but its dropping.
async fn take(run: &Run, view: GroupView<'_>, task: &Task, step: Step) -> Result<(), Failure> {
    let (context, state) = (&*run.context, &task.state);
    let (cluster, chunk) = (context.store.cluster(), state.chunk);
    let (bytes, local) = (chunk.shard(0).payload_len() as u32, cluster.network().attached());
    let written = match step {
        Step::Rebuild { index, to } => {
            let mut survivors: Vec<_> = state.intact().iter().map(|holder| (holder.server, holder.index)).collect();
            survivors.rotate_left(task.mismatches % state.intact().len());
            survivors.sort_by_key(|&(server, _)| cluster.is_slow(server));
            survivors.truncate(chunk.layout.k());
            // The first of a chain receives nothing, so that place goes round the survivors, by the chunk's hash.
            survivors.rotate_left(chunk.id.position().reverse_bits().rotate_right(32) as usize % chunk.layout.k());
            let rebuild = async {
                if state.holders.iter().any(|holder| holder.server == to)
                    && let Ok(replaced) = cluster.patch(view.map, to, chunk.id, &state.siblings(index)).await
                {
                    return Ok(replaced);
                }
                cluster.rebuild(view.map, to, chunk.shard(index.into()), &survivors).await.map(|()| bytes.into())
            };
            let servers = survivors.iter().map(|survivor| survivor.0).chain([to]).collect();
            context
                .budget
                .admit((servers, &local), bytes, rebuild)
                .await
                .inspect(|&it| context.totals.add_rebuilt(it))?
        }
        Step::Move { from, to } => {
            let copy = cluster.copy(view.map, chunk.id, from.server, to);
            context.budget.admit(([from.server, to].into(), &local), bytes, copy).await?;
            context.totals.shards_moved.fetch_add(1, Ordering::Relaxed);
            context.totals.bytes_moved.fetch_add(bytes.into(), Ordering::Relaxed);
            bytes.into()
        }
        Step::Drop(dropped) => {
            let servers = state.holders.iter().map(|holder| holder.server).collect();
            return context.budget.admit((servers, &local), bytes, confirm_others(context, view, state, dropped)).await;
        }
    };
    run.advance(0, written);
    Ok(())
}

/// Reads back what a drop relies on: the other copy of that shard, or else all the rest.
async fn confirm_others(
    context: &Context,
    view: GroupView<'_>,
    state: &ChunkState,
    dropped: Holder,
) -> Result<(), Failure> {
    let others = || state.holders.iter().filter(|it| it.server != dropped.server && !it.damaged);
    let has_twin = others().any(|it| it.index == dropped.index);
    for other in others().filter(|it| !has_twin || it.index == dropped.index) {
        let failure = match context.store.cluster().verify(view.map, other.server, vec![state.chunk.id]).await {
            Ok(found) if found[0].is_some_and(|held| !held.damaged && held.shard.index == other.index) => continue,
            Ok(_) => Failure::Damaged,
            Err(Failure::Stale) => return Err(Failure::Stale),
            Err(failure) => failure,
        };
        return Err(Failure::Survivor(other.server, failure.to_string()));
    }
    Ok(())
}
