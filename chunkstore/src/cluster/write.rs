//! Writing a chunk: each shard to its home in the group's row, or to a spare if the home cannot take it.

use futures_util::future::join_all;
use tomos_codec::Layout;

use super::{Cluster, EncodedChunk};
use crate::ids::{ChunkId, DriveId, ServerId};
use crate::map::Map;
use crate::message::{Failure, Request};

/// Each correction brings a newer map, so more than one is needed only while it keeps changing.
const MAX_CORRECTIONS: usize = 8;

/// Why a chunk was not written.
#[derive(Clone, Debug, thiserror::Error)]
pub enum WriteError {
    /// Enough servers are left for this narrower layout, which keeps the parity.
    #[error("only {} servers can take shards", .0.width())]
    Narrow(Layout),
    #[error("the drives are full")]
    Full,
    #[error("{0}")]
    Unavailable(String),
}

impl Cluster {
    /// `wanted`, or a layout with fewer data shards if too few of the chunk's servers take writes.
    pub fn layout_for(&self, id: ChunkId, wanted: Layout) -> Layout {
        let map = self.map.load();
        let row = &map.groups[map.group_of(id.position())].row;
        let writable = row.iter().filter(|&&server| self.is_writable(server)).count();
        Layout::new(writable.saturating_sub(wanted.m()).min(wanted.k()), wanted.m()).unwrap_or(wanted)
    }

    /// Flushes every shard, each on a server of its own, and returns the drives that have them. `narrow` tells the
    /// workers that the chunk is to be widened.
    pub async fn write(&self, encoded: &EncodedChunk, narrow: bool) -> Result<Vec<(ServerId, DriveId)>, WriteError> {
        let layout = encoded.chunk.layout;
        let mut placed: Vec<Option<(ServerId, DriveId)>> = vec![None; layout.width()];
        let (mut refusals, mut corrections) = (Vec::<(ServerId, Failure)>::new(), 0);
        while placed.contains(&None) {
            let map = self.map();
            let group = map.group_of(encoded.chunk.id.position());
            let (row, willing) =
                (&map.groups[group].row, |server| refusals.iter().all(|(refused, _)| *refused != server));
            // What is known of servers may be out of date, so before a write fails for good they are all tried.
            let plan = match assign(&map, group, &placed, &|server| willing(server) && self.is_writable(server)) {
                Err(usable) if usable <= layout.m() => {
                    assign(&map, group, &placed, &|it| willing(it) && self.is_up(it))
                }
                other => other,
            };
            let plan = plan.map_err(|usable| shortfall(layout, usable, &refusals))?;
            let puts = plan.iter().map(|&(shard, server)| {
                let notable = narrow || row.get(shard) != Some(&server);
                self.call(&map, server, Request::Put { stored: Box::new(encoded.shards[shard].clone()), notable })
            });
            let outcomes = join_all(puts).await;
            corrections += usize::from(outcomes.iter().any(|outcome| matches!(outcome, Err(Failure::Stale))));
            for ((shard, server), outcome) in plan.into_iter().zip(outcomes) {
                match outcome {
                    Ok(_) => placed[shard] = map.member(server).map(|member| (server, member.drive)),
                    Err(Failure::Stale) if corrections <= MAX_CORRECTIONS => {}
                    Err(failure) => refusals.push((server, failure)),
                }
            }
        }
        Ok(placed.into_iter().flatten().collect())
    }
}

/// A server for each shard that is not yet placed, or else the number of servers that the chunk could have.
fn assign(
    map: &Map,
    group: usize,
    placed: &[Option<(ServerId, DriveId)>],
    usable: &dyn Fn(ServerId) -> bool,
) -> Result<Vec<(usize, ServerId)>, usize> {
    let mut taken: Vec<ServerId> = placed.iter().flatten().map(|&(server, _)| server).collect();
    let (mut plan, mut homeless) = (Vec::with_capacity(placed.len()), Vec::new());
    for shard in (0..placed.len()).filter(|&shard| placed[shard].is_none()) {
        match map.groups[group].row.get(shard).filter(|&home| usable(*home) && !taken.contains(home)) {
            Some(&home) => {
                taken.push(home);
                plan.push((shard, home));
            }
            None => homeless.push(shard),
        }
    }
    for shard in homeless {
        let spare = map.spare(group, placed.len(), &taken, usable).ok_or(taken.len())?;
        taken.push(spare);
        plan.push((shard, spare));
    }
    Ok(plan)
}

fn shortfall(layout: Layout, usable: usize, refusals: &[(ServerId, Failure)]) -> WriteError {
    if let Ok(narrower) = Layout::new(usable.saturating_sub(layout.m()), layout.m()) {
        return WriteError::Narrow(narrower);
    }
    if refusals.iter().any(|(_, failure)| *failure == Failure::Full) {
        return WriteError::Full;
    }
    let cause = refusals.last().map(|(server, failure)| format!(" (server {server}: {failure})")).unwrap_or_default();
    WriteError::Unavailable(format!("a write needs {} servers and only {usable} can take it{cause}", layout.m() + 1))
}
