//! Carrying out the plan for the chunks of a group. The servers do the work among themselves; no shard comes here.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{ChunkId, Failure, ServerId};

use super::plan::{Ground, Holder, MAX_STEPS, Situation, Step};
use super::runner::Run;
use super::survey::{Survey, Verdict};
use super::{Context, JobError};

/// A batch is gathered from group after group until it has this many chunks, or this many bytes in a shard of each.
const BATCH_CHUNKS: usize = 64 << 10;
const BATCH_BYTES: u64 = 8 << 30;
/// Each drive's own budget is the real limit.
const CHUNKS_AT_ONCE: usize = 512;
/// Drops are gathered for this long, so that a server is told of many under one flush.
const DROPS_WAIT: Duration = Duration::from_secs(2);

/// A chunk that is being worked on.
struct Patient {
    /// Which page of the batch it is from.
    page: usize,
    situation: Situation,
    /// Servers that failed it, as a source or as a target.
    failed: Vec<ServerId>,
    /// How often a rebuilt shard did not match, after each of which other survivors are tried.
    mismatches: usize,
}

/// Which chunks a job works on.
pub(super) type Selection<'a> = &'a (dyn Fn(&Situation, &[Step]) -> bool + Sync);

/// Takes every possible step for the selected chunks of some groups. With `impatient`, no server is waited for.
pub(super) async fn groups(
    run: &Run,
    groups: Vec<usize>,
    impatient: bool,
    select: Selection<'_>,
) -> Result<(), JobError> {
    groups_until(run, groups, impatient, select, &|| false).await.map(drop)
}

/// As [`groups`], but it stops between two batches if `stop` says so, and returns the groups that are unfinished.
pub(super) async fn groups_until(
    run: &Run,
    groups: Vec<usize>,
    impatient: bool,
    select: Selection<'_>,
    stop: &(dyn Fn() -> bool + Sync),
) -> Result<Vec<usize>, JobError> {
    // Each group, with the position that it has come to.
    let (context, mut queue) = (&*run.context, groups.into_iter().map(|group| (group, 0)).collect::<VecDeque<_>>());
    while !queue.is_empty() {
        run.give_way().await;
        let _mending = context.mending.lock().await;
        let (map, mut pages, mut patients, mut bytes) = (context.store.map(), Vec::new(), Vec::new(), 0);
        while patients.len() < BATCH_CHUNKS
            && bytes < BATCH_BYTES
            && let Some((group, from)) = queue.pop_front()
        {
            let mut survey = Survey::new(context, map.clone(), group);
            survey.next = survey.next.max(Some(from)).filter(|from| map.positions(group).contains(from));
            let (chunks, page) = (survey.page().await?.unwrap_or_default(), pages.len());
            let (writable, awaited) = (|it| survey.is_writable(it), |it| !impatient && context.is_awaited(it));
            let ground =
                Ground { map: &map, group, writable: &writable, awaited: &awaited, may_delete: context.may_delete() };
            for (situation, _) in
                chunks.into_iter().filter(|(it, verdict)| *verdict != Verdict::Garbage && select(it, &it.steps(ground)))
            {
                bytes += situation.chunk.shard(0).payload_len() as u64;
                patients.push(Patient { page, situation, failed: Vec::new(), mismatches: 0 });
            }
            pages.push((survey, from));
        }
        let finished = mend_batch(run, &map, &pages, patients, impatient).await;
        pages.iter().for_each(|(survey, _)| context.touch(survey.group));
        let finished = finished?;
        queue.extend(pages.iter().filter_map(|(it, from)| Some((it.group, if finished { it.next? } else { *from }))));
        if stop() {
            break;
        }
    }
    Ok(queue.into_iter().map(|(group, _)| group).collect())
}

/// Says whether it came to the end, and did not stop for repair.
async fn mend_batch(
    run: &Run,
    map: &Arc<Map>,
    pages: &[(Survey<'_>, u64)],
    mut patients: Vec<Patient>,
    impatient: bool,
) -> Result<bool, JobError> {
    let (context, mut finished) = (&*run.context, true);
    // Ids follow the order in which chunks were written, and so that in which the drives hold their shards.
    patients.sort_by_key(|Patient { situation: it, .. }| (it.tolerance(), it.chunk.id.blob, it.chunk.id.index));
    let work = |patient: Patient| async move {
        let survey = &pages[patient.page].0;
        let (writable, awaited) = (|it| survey.is_writable(it), |it| !impatient && context.is_awaited(it));
        let ground = Ground {
            map,
            group: survey.group,
            writable: &writable,
            awaited: &awaited,
            may_delete: context.may_delete(),
        };
        treat(run, ground, patient).await
    };
    // In rounds, since a chunk's next step must wait for its drop.
    for _ in 0..MAX_STEPS {
        let round = std::mem::take(&mut patients).into_iter().take_while(|_| {
            finished &= !run.is_in_the_way();
            finished
        });
        let mut round = stream::iter(round).map(work).buffer_unordered(CHUNKS_AT_ONCE).boxed();
        let (mut drops, mut dropped_at) = (Drops::default(), Instant::now());
        while let Some(treated) = round.next().await.transpose()? {
            if let Some((patient, dropped)) = treated {
                drops.add(patient.situation.chunk.id, dropped);
                patients.push(patient);
            }
            if dropped_at.elapsed() > DROPS_WAIT {
                std::mem::take(&mut drops).carry_out(context, map).await?;
                dropped_at = Instant::now();
            }
        }
        drops.carry_out(context, map).await?;
    }
    Ok(finished)
}

/// Takes steps until one needs a shard dropped, which is returned with the chunk.
async fn treat(run: &Run, ground: Ground<'_>, mut patient: Patient) -> Result<Option<(Patient, Holder)>, JobError> {
    for _ in 0..MAX_STEPS {
        let writable = |server| (ground.writable)(server) && !patient.failed.contains(&server);
        let Some(step) = patient.situation.next_step(Ground { writable: &writable, ..ground }) else { break };
        let (target, failure) = match (step, take(run, ground, &patient, step).await) {
            (Step::Rebuild { .. }, Ok(())) => {
                patient.situation.apply(step);
                continue;
            }
            (Step::Drop(dropped) | Step::Move { from: dropped, .. }, Ok(())) => {
                patient.situation.apply(step);
                return Ok(Some((patient, dropped)));
            }
            (Step::Drop(Holder { server: to, .. }) | Step::Move { to, .. } | Step::Rebuild { to, .. }, Err(why)) => {
                (to, why)
            }
        };
        tracing::debug!(chunk = %patient.situation.chunk.id, ?step, %failure, "a step failed");
        match failure {
            Failure::Stale => return Err(JobError::MapChanged),
            Failure::Mismatch if patient.mismatches < patient.situation.intact().len() => patient.mismatches += 1,
            Failure::Mismatch => break,
            Failure::Survivor(server, _) => {
                patient.situation.holders.retain(|holder| holder.server != server);
                patient.failed.push(server);
            }
            _ => patient.failed.push(target),
        }
        run.note_failure(&failure);
    }
    run.advance(1, 0);
    Ok(None)
}

/// Does all of a step but its dropping.
async fn take(run: &Run, ground: Ground<'_>, patient: &Patient, step: Step) -> Result<(), Failure> {
    let (context, situation) = (&*run.context, &patient.situation);
    let (cluster, chunk) = (context.store.cluster(), situation.chunk);
    let (bytes, local) = (chunk.shard(0).payload_len() as u32, cluster.network().attached());
    let written = match step {
        Step::Rebuild { index, to } => {
            let mut survivors: Vec<_> = situation.intact().iter().map(|holder| (holder.server, holder.index)).collect();
            survivors.rotate_left(patient.mismatches % situation.intact().len());
            survivors.sort_by_key(|&(server, _)| cluster.is_slow(server));
            survivors.truncate(chunk.layout.k());
            // The first of a chain takes nothing in, so each survivor gets its turn there.
            survivors.rotate_left(chunk.id.position().reverse_bits().rotate_right(32) as usize % chunk.layout.k());
            let rebuild = async {
                if situation.holders.iter().any(|holder| holder.server == to)
                    && let Ok(replaced) = cluster.patch(ground.map, to, chunk.id, &situation.siblings(index)).await
                {
                    return Ok(replaced);
                }
                cluster.rebuild(ground.map, to, chunk.shard(index.into()), &survivors).await.map(|()| bytes.into())
            };
            let servers = survivors.iter().map(|survivor| survivor.0).chain([to]).collect();
            context.pace.admit((servers, &local), bytes, rebuild).await.inspect(|&it| context.totals.add_rebuilt(it))?
        }
        Step::Move { from, to } => {
            let copy = cluster.copy(ground.map, chunk.id, from.server, to);
            context.pace.admit(([from.server, to].into(), &local), bytes, copy).await?;
            context.totals.shards_moved.fetch_add(1, Ordering::Relaxed);
            context.totals.bytes_moved.fetch_add(bytes.into(), Ordering::Relaxed);
            bytes.into()
        }
        Step::Drop(dropped) => {
            let servers = situation.holders.iter().map(|holder| holder.server).collect();
            return context
                .pace
                .admit((servers, &local), bytes, confirm_others(context, ground, situation, dropped))
                .await;
        }
    };
    run.advance(0, written);
    Ok(())
}

/// Reads back what a drop relies on: the other copy of that shard, or else all the rest.
async fn confirm_others(
    context: &Context,
    ground: Ground<'_>,
    situation: &Situation,
    dropped: Holder,
) -> Result<(), Failure> {
    let others = || situation.holders.iter().filter(|it| it.server != dropped.server && !it.damaged);
    let has_twin = others().any(|it| it.index == dropped.index);
    for other in others().filter(|it| !has_twin || it.index == dropped.index) {
        let failure = match context.store.cluster().verify(ground.map, other.server, vec![situation.chunk.id]).await {
            Ok(found) if found[0].is_some_and(|held| !held.damaged && held.shard.index == other.index) => continue,
            Ok(_) => Failure::Damaged,
            Err(Failure::Stale) => return Err(Failure::Stale),
            Err(failure) => failure,
        };
        return Err(Failure::Survivor(other.server, failure.to_string()));
    }
    Ok(())
}

/// Shards to drop, by server.
#[derive(Default)]
pub(super) struct Drops(BTreeMap<ServerId, Vec<(ChunkId, Option<u8>)>>);

impl Drops {
    pub(super) fn add(&mut self, chunk: ChunkId, holder: Holder) {
        self.0.entry(holder.server).or_default().push((chunk, Some(holder.index)));
    }

    /// Whichever shard of the chunk the server has.
    pub(super) fn add_any(&mut self, chunk: ChunkId, server: ServerId) {
        self.0.entry(server).or_default().push((chunk, None));
    }

    /// A server that fails keeps its shards, and the next count finds them.
    pub(super) async fn carry_out(self, context: &Context, map: &Arc<Map>) -> Result<(), JobError> {
        let each = self.0.iter().map(|(&server, shards)| context.delete(map, server, shards));
        join_all(each).await.into_iter().collect()
    }
}
