//! Restoring missing shards by re-projection, the most endangered chunks first.

use async_trait::async_trait;

use crate::status::JobKind;
use crate::workers::health::counts::Counts;
use crate::workers::runner::{Job, Outcome, Run};
use crate::workers::steps::execute;
use crate::workers::steps::plan::{ChunkState, Step};
use crate::workers::{Context, JobError};

/// Groups between two counts, after each of which the order is decided anew.
const GROUPS_PER_ROUND: usize = 256;

pub(crate) struct Repair;

#[async_trait]
impl Job for Repair {
    fn kind(&self) -> JobKind {
        JobKind::Repair
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        Ok(context.counts().repairable > 0)
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let counts = restore(run).await?;
        Ok(outcome(run, &counts))
    }
}

/// Rebuilds every shard that can be, and returns a fresh count. An operator's request waits for no server.
///
/// Each round takes the groups whose weakest chunk has the lowest tolerance, its `level`, and rebuilds the chunks at
/// that level. It is cut short if a group turns up that is worse off.
pub(crate) async fn restore(run: &Run) -> Result<Counts, JobError> {
    let (context, skip_repair_delay) = (&*run.context, run.request.is_some());
    let _repairing = context.repairing.write().await;
    let mut counts =
        if skip_repair_delay { context.probe_and_recount().await? } else { context.recount(false).await? };
    let work = |counts: &Counts| if skip_repair_delay { counts.degraded } else { counts.repairable };
    // Each group is tried once at each level of danger, so a chunk that cannot be helped does not hold up the rest.
    let mut tried = std::collections::HashSet::new();
    loop {
        let mut groups = context.groups_with(work);
        groups.retain(|candidate| !tried.contains(candidate));
        let Some(&(level, _)) = groups.first() else { break };
        groups.retain(|&(tolerance, _)| tolerance == level);
        groups.truncate(GROUPS_PER_ROUND);
        run.set_remaining(work(&counts));
        let rebuilds = |steps: &[Step]| steps.iter().any(|step| matches!(step, Step::Rebuild { .. }));
        tried.extend(groups.iter().copied());
        let groups: Vec<_> = groups.into_iter().map(|(_, group)| group).collect();
        let worse_has_come = || context.groups_with(work).iter().any(|it| it.0 < level && !tried.contains(it));
        let select = |it: &ChunkState, steps: &[Step]| it.tolerance() <= level && rebuilds(steps);
        let put_off = execute::groups_until(run, groups.clone(), skip_repair_delay, &select, &worse_has_come).await?;
        counts = context.recount(false).await?;
        if !put_off.is_empty() {
            put_off.into_iter().for_each(|group| _ = tried.remove(&(level, group)));
            continue;
        }
        // A group whose weakest chunks stayed as they were still has the others to see to.
        let stuck = context.groups_with(|counts| counts.repairable + u64::from(skip_repair_delay) * counts.degraded);
        let stuck: Vec<_> = groups.into_iter().filter(|&group| stuck.contains(&(level, group))).collect();
        if !stuck.is_empty() {
            execute::groups(run, stuck, skip_repair_delay, &|it, steps| it.tolerance() > level && rebuilds(steps))
                .await?;
            counts = context.recount(false).await?;
        }
    }
    if let Err(error) = run.maintain_journal().await {
        run.note_failure(&error);
    }
    Ok(counts)
}

/// Complete only if the count finds every shard, the journal's too.
pub(crate) fn outcome(run: &Run, counts: &Counts) -> Outcome {
    let journal = run.context.store.embedded.as_ref().map(|embedded| embedded.protection());
    let journal_short = journal.is_some_and(|journal| journal.achieved < journal.intended);
    let (degraded, lost, cause) = (counts.degraded, counts.lost, run.failure_suffix());
    let message = match (lost, degraded) {
        (0, 0) if journal_short => {
            format!("the catalog's journal is short of shards; bring back or add a server{cause}")
        }
        (0, 0) => "no shard is missing".into(),
        (0, 1) => format!("1 chunk still misses shards; bring back, replace or add a server{cause}"),
        (0, _) => format!("{degraded} chunks still miss shards; bring back, replace or add a server{cause}"),
        (1, _) => format!("1 chunk is lost and {degraded} more miss shards; `tomos at-risk` names the objects{cause}"),
        _ => {
            format!("{lost} chunks are lost and {degraded} more miss shards; `tomos at-risk` names the objects{cause}")
        }
    };
    Outcome { complete: lost + degraded == 0 && !journal_short, message }
}
