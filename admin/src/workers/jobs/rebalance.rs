//! Moving shards to where the map wants them, and letting go of the servers that they have left.

use async_trait::async_trait;
use futures_util::future::join_all;
use tomos_chunkstore::ServerId;
use tomos_chunkstore::map::{Map, Role};

use crate::status::{JobKind, Severity};
use crate::workers::jobs::collect;
use crate::workers::jobs::repair;
use crate::workers::runner::{Job, Outcome, Run};
use crate::workers::steps::execute;
use crate::workers::{Context, JobError};

/// Uploads that land meanwhile can leave a little more to move, so a run goes round again, this often at most.
const MAX_PASSES: usize = 4;

pub(crate) struct Rebalance;

/// The servers that wait to be let go of, some of them more than once.
fn leaving_servers(map: &Map) -> impl Iterator<Item = ServerId> {
    let draining = map.members.iter().filter(|member| member.role == Role::Draining).map(|member| member.id);
    map.groups.iter().flat_map(|group| &group.former).copied().chain(draining)
}

fn a_leaving_server_is_up(context: &Context) -> bool {
    leaving_servers(&context.store.map()).any(|server| context.store.cluster().is_up(server))
}

#[async_trait]
impl Job for Rebalance {
    fn kind(&self) -> JobKind {
        JobKind::Rebalance
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        Ok(context.may_delete() && (context.counts().misplaced > 0 || a_leaving_server_is_up(context)))
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let context = &*run.context;
        context.require_authority()?;
        let mut counts =
            if run.request.is_some() { context.probe_and_recount().await? } else { context.recount(false).await? };
        for _ in 0..MAX_PASSES {
            run.set_remaining(counts.misplaced + counts.repairable);
            collect::sweep_garbage(run).await?;
            let groups =
                context.groups_with(|counts| counts.misplaced + counts.repairable).into_iter().map(|(_, group)| group);
            execute::groups(run, groups.collect(), false, &|_, steps| !steps.is_empty()).await?;
            release(run).await?;
            counts = context.recount(false).await?;
            if counts.misplaced == 0 && !a_leaving_server_is_up(context) {
                break;
            }
        }
        // What was moved away is garbage where it was.
        if run.progress().1 > 0 {
            collect::compact(run, false).await;
        }
        let leaving = leaving_servers(&context.store.map()).min();
        let short = run.request.is_some() && counts.degraded + counts.lost > 0;
        let message = match (counts.misplaced, leaving) {
            (0, None) if short => return Ok(repair::outcome(run, &counts)),
            (0, None) => "every shard is where it belongs".into(),
            (0, Some(server)) if !context.store.cluster().is_up(server) => {
                format!("server {server} is down, so what it holds cannot be checked; bring it back or remove it")
            }
            (0, Some(server)) => {
                format!("server {server} still holds shards that have nowhere to go{}", run.failure_suffix())
            }
            (left, _) => format!("{left} chunks still have shards to move{}", run.failure_suffix()),
        };
        Ok(Outcome { complete: counts.misplaced == 0 && leaving.is_none(), message })
    }
}

/// Takes out of each group the former servers that say, under this very map, that they hold nothing of it.
async fn release(run: &Run) -> Result<(), JobError> {
    let (store, map) = (&run.context.store, run.context.store.map());
    let mut empty = Vec::new();
    for (at, group) in map.groups.iter().enumerate() {
        let reachable: Vec<_> = group.former.iter().copied().filter(|&server| store.cluster().is_up(server)).collect();
        let lists =
            join_all(reachable.iter().map(|&server| store.cluster().list(&map, server, map.positions(at)))).await;
        let answers = reachable.into_iter().zip(lists);
        empty.extend(answers.filter(|(_, list)| list.as_ref().is_ok_and(|it| it.0.is_empty())).map(|it| (at, it.0)));
    }
    if let Err(error) = run.maintain_journal().await {
        run.note_failure(&error);
    }
    let edit = |now: &mut Map| {
        empty.iter().for_each(|&(at, server)| now.groups[at].former.retain(|&former| former != server));
        for member in now.members.iter_mut().filter(|member| member.role == Role::Draining) {
            let in_journal = store.embedded.as_ref().is_some_and(|embedded| embedded.uses(member.drive));
            if !in_journal && !now.groups.iter().any(|group| group.servers().any(|server| server == member.id)) {
                member.role = Role::Drained;
            }
        }
    };
    let changed = store.change(|now, _, _| {
        if now.epoch == map.epoch {
            edit(now);
        }
        Ok(())
    });
    changed.await?;
    let drained = |id| store.map().member(id).is_some_and(|now| now.role == Role::Drained);
    for member in map.members.iter().filter(|member| member.role == Role::Draining && drained(member.id)) {
        store.events.record(Severity::Info, format!("Server {} is drained, and can be removed", member.id));
    }
    Ok(())
}
