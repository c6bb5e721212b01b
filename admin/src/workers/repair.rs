//! Restoring missing shards by re-projection, the most endangered chunks first.

use async_trait::async_trait;

use super::plan::{Situation, Step};
use super::runner::{Job, Outcome, Run};
use super::tally::Tally;
use super::{Context, JobError, mend};
use crate::status::JobKind;

/// Groups between two counts, after each of which the order is decided anew.
const GROUPS_PER_ROUND: usize = 256;

pub(super) struct Repair;

#[async_trait]
impl Job for Repair {
    fn kind(&self) -> JobKind {
        JobKind::Repair
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        Ok(context.tally().repairable > 0)
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let tally = restore(run).await?;
        Ok(verdict(run, &tally))
    }
}

/// Rebuilds every shard that can be, and returns a fresh count. An operator's request waits for no server.
pub(super) async fn restore(run: &Run) -> Result<Tally, JobError> {
    let (context, impatient) = (&*run.context, run.request.is_some());
    let _repairing = context.repairing.write().await;
    let mut tally = if impatient { context.look_afresh().await? } else { context.recount(false).await? };
    let work = |tally: &Tally| if impatient { tally.degraded } else { tally.repairable };
    // Each group is tried once at each level of danger, so a chunk that cannot be helped does not hold up the rest.
    let mut tried = std::collections::HashSet::new();
    loop {
        let mut groups = context.groups_with(work);
        groups.retain(|candidate| !tried.contains(candidate));
        let Some(&(level, _)) = groups.first() else { break };
        groups.retain(|&(tolerance, _)| tolerance == level);
        groups.truncate(GROUPS_PER_ROUND);
        run.expect(work(&tally));
        let rebuilds = |steps: &[Step]| steps.iter().any(|step| matches!(step, Step::Rebuild { .. }));
        tried.extend(groups.iter().copied());
        let groups: Vec<_> = groups.into_iter().map(|(_, group)| group).collect();
        let worse_has_come = || context.groups_with(work).iter().any(|it| it.0 < level && !tried.contains(it));
        let select = |it: &Situation, steps: &[Step]| it.tolerance() <= level && rebuilds(steps);
        let put_off = mend::groups_until(run, groups.clone(), impatient, &select, &worse_has_come).await?;
        tally = context.recount(false).await?;
        if !put_off.is_empty() {
            put_off.into_iter().for_each(|group| _ = tried.remove(&(level, group)));
            continue;
        }
        // A group whose weakest chunks stayed as they were still has the others to see to.
        let stuck = context.groups_with(|tally| tally.repairable + u64::from(impatient) * tally.degraded);
        let stuck: Vec<_> = groups.into_iter().filter(|&group| stuck.contains(&(level, group))).collect();
        if !stuck.is_empty() {
            mend::groups(run, stuck, impatient, &|it, steps| it.tolerance() > level && rebuilds(steps)).await?;
            tally = context.recount(false).await?;
        }
    }
    if let Err(error) = context.store.maintain_journal(false).await {
        run.note_failure(&error);
    }
    Ok(tally)
}

/// Complete only if the count finds every shard, the journal's too.
pub(super) fn verdict(run: &Run, tally: &Tally) -> Outcome {
    let journal = run.context.store.embedded.as_ref().map(|embedded| embedded.protection());
    let journal_short = journal.is_some_and(|journal| journal.achieved < journal.intended);
    let (degraded, lost, cause) = (tally.degraded, tally.lost, run.cause());
    let message = match (lost, degraded) {
        (0, 0) if journal_short => {
            format!("the catalog's journal is short of shards; bring back or add a server{cause}")
        }
        (0, 0) => "no shard is missing".into(),
        (0, _) => format!("{degraded} chunks still miss shards; bring back, replace or add a server{cause}"),
        _ => {
            format!("{lost} chunks are lost and {degraded} more miss shards; `tomos at-risk` names the objects{cause}")
        }
    };
    Outcome { complete: lost + degraded == 0 && !journal_short, message }
}
