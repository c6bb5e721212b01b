//! Carrying out the plan for the chunks of a group. The servers do the work among themselves; no shard comes here.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tomos_chunkstore::{ChunkId, Failure, ServerId};

use super::plan::{Ground, Holder, MAX_STEPS, Situation, Step};
use super::runner::Run;
use super::survey::{Survey, Verdict};
use super::{Context, JobError};

const GROUPS_AT_ONCE: usize = 8;
const CHUNKS_AT_ONCE: usize = 32;

/// A chunk that is being worked on.
struct Patient {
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
    let each = groups.into_iter().map(|group| async move {
        run.give_way().await;
        let _group = run.context.lock_group(group).await;
        let outcome = mend_group(run, group, impatient, select).await;
        run.context.touch(group);
        outcome
    });
    let mut each = stream::iter(each.collect::<Vec<_>>()).buffer_unordered(GROUPS_AT_ONCE);
    while each.next().await.transpose()?.is_some() {}
    Ok(())
}

async fn mend_group(run: &Run, group: usize, impatient: bool, select: Selection<'_>) -> Result<(), JobError> {
    let context = &*run.context;
    let mut survey = Survey::new(context, context.store.map(), group);
    while let Some(page) = survey.page().await? {
        let (writable, awaited) =
            (|server| survey.is_writable(server), |server| !impatient && context.is_awaited(server));
        let may_delete = context.may_delete();
        let ground = Ground { map: &survey.map, group, writable: &writable, awaited: &awaited, may_delete };
        let chosen =
            page.into_iter().filter(|(it, verdict)| *verdict != Verdict::Garbage && select(it, &it.steps(ground)));
        let mut patients: Vec<_> =
            chosen.map(|(situation, _)| Patient { situation, failed: Vec::new(), mismatches: 0 }).collect();
        patients.sort_by_key(|patient| patient.situation.tolerance());
        // In rounds, so that each server is told of all its drops at once, under one flush.
        for _ in 0..MAX_STEPS {
            if patients.is_empty() {
                break;
            }
            let rounds: Vec<_> = patients.drain(..).map(|patient| treat(run, ground, patient)).collect();
            let (mut rounds, mut drops) = (stream::iter(rounds).buffer_unordered(CHUNKS_AT_ONCE), Drops::default());
            while let Some(treated) = rounds.next().await.transpose()? {
                if let Some((patient, dropped)) = treated {
                    drops.add(patient.situation.chunk.id, dropped);
                    patients.push(patient);
                }
            }
            drops.carry_out(context, &survey.map).await?;
        }
    }
    Ok(())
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
    let bytes = chunk.shard(0).payload_len() as u64;
    let totals = &context.totals;
    let work = async {
        let (shards, moved) = match step {
            Step::Rebuild { index, to } => {
                let mut survivors: Vec<_> =
                    situation.intact().iter().map(|holder| (holder.server, holder.index)).collect();
                survivors.rotate_left(patient.mismatches % situation.intact().len());
                survivors.truncate(chunk.layout.k());
                // The first of a chain takes nothing in, so each survivor gets its turn there.
                survivors.rotate_left(chunk.id.position().reverse_bits().rotate_right(32) as usize % chunk.layout.k());
                cluster.rebuild(ground.map, to, chunk.shard(index.into()), &survivors).await?;
                (&totals.shards_rebuilt, &totals.bytes_rebuilt)
            }
            Step::Move { from, to } => {
                cluster.copy(ground.map, chunk.id, from.server, to).await?;
                (&totals.shards_moved, &totals.bytes_moved)
            }
            Step::Drop(dropped) => return confirm_others(context, ground, situation, dropped).await,
        };
        shards.fetch_add(1, Ordering::Relaxed);
        moved.fetch_add(bytes, Ordering::Relaxed);
        run.advance(0, bytes);
        Ok(())
    };
    context.pace.admit(bytes, work).await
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
    pub(super) async fn carry_out(
        self,
        context: &Context,
        map: &std::sync::Arc<tomos_chunkstore::map::Map>,
    ) -> Result<(), JobError> {
        let each = self.0.iter().map(|(&server, shards)| context.delete(map, server, shards));
        join_all(each).await.into_iter().collect()
    }
}
