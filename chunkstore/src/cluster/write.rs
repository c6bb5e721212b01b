//! Writing a chunk: each shard to its home in the group's row, or to a spare if the home cannot take it or is slow.
//!
//! - A write succeeds only when every shard is flushed, each on a different server. It never succeeds with less parity.
//! - Each round sends the shards that are not yet placed. A server that refuses is left out of the later rounds.
//! - The rounds are bounded: by `MAX_CORRECTIONS` for newer maps, by `MAX_RETURNS` for waits for a server to come back,
//!   and by the layout's width for detours around slow servers.

use std::time::Instant;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tomos_codec::Layout;

use super::lag::{LAG_CHECK, Queue};
use super::{Cluster, EncodedChunk, MAX_RETURNS};
use crate::ids::{ChunkId, DriveId, ServerId};
use crate::map::Map;
use crate::message::{Failure, Request};
use crate::shard::Chunk;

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

/// A server that flushed a shard, as it was then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    server: ServerId,
    drive: DriveId,
    boot: Option<u64>,
}

impl Cluster {
    fn holder(&self, map: &Map, server: ServerId) -> Option<Holder> {
        let boot = self.conditions.read().get(&server)?.boot();
        Some(Holder { server, drive: map.member(server)?.drive, boot })
    }

    /// Whether a server is up, and its drive has been neither replaced nor opened again since it took a shard.
    pub fn still_holds(&self, holder: Holder) -> bool {
        self.is_up(holder.server) && self.holder(&self.map.load(), holder.server) == Some(holder)
    }

    /// Asks the servers that are up which of them has each shard of a chunk.
    pub async fn holders(&self, chunk: Chunk) -> Vec<Option<Holder>> {
        let (map, mut holders) = (self.map(), vec![None; chunk.layout.width()]);
        let servers = map.groups[map.group_of(chunk.id.position())].servers().filter(|&server| self.is_up(server));
        let ask = async |server| {
            let holder = self.holder(&map, server)?;
            let held = self.stat(&map, server, vec![chunk.id]).await.ok()?[0].filter(|held| !held.damaged)?;
            Some((usize::from(held.shard.index), holder))
        };
        for (index, holder) in join_all(servers.map(ask)).await.into_iter().flatten() {
            holders.get_mut(index).into_iter().for_each(|place| *place = Some(holder));
        }
        holders
    }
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
        let holders = self.complete(encoded, narrow, Vec::new()).await?;
        Ok(holders.into_iter().map(|holder| (holder.server, holder.drive)).collect())
    }

    /// As [`Cluster::write`], for the shards that are not `placed` already.
    pub async fn complete(
        &self,
        encoded: &EncodedChunk,
        narrow: bool,
        mut placed: Vec<Option<Holder>>,
    ) -> Result<Vec<Holder>, WriteError> {
        let (layout, mut began, mut returns) = (encoded.chunk.layout, Instant::now(), 0);
        placed.resize(layout.width(), None);
        let (mut refusals, mut corrections, mut detours) = (Vec::<(ServerId, Failure)>::new(), 0, 0);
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
            let prompt = |server| willing(server) && self.is_writable(server) && !self.is_slow(server);
            let plan = plan.map(|plan| detour(&map, (group, layout), &placed, &plan, &prompt).unwrap_or(plan));
            let plan = match plan.map_err(|usable| shortfall(layout, usable, &refusals)) {
                Err(WriteError::Unavailable(_))
                    if returns < MAX_RETURNS && Box::pin(self.await_return(began)).await =>
                {
                    (began, returns) = (Instant::now(), returns + 1);
                    refusals.clear();
                    continue;
                }
                plan => plan?,
            };
            let put = async |(shard, server): (usize, ServerId)| {
                // Taken before the shard is sent, so that a restart at any later moment shows.
                let (holder, notable) = (self.holder(&map, server), narrow || row.get(shard) != Some(&server));
                let request = Request::Put { stored: Box::new(encoded.shards[shard].clone()), notable };
                (shard, server, self.call(&map, server, request).await.map(|_| holder))
            };
            let mut puts: FuturesUnordered<_> = plan.iter().copied().map(put).collect();
            let (mut awaited, sent, mut corrected, mut failed) = (plan, Instant::now(), false, Vec::new());
            while !awaited.is_empty() {
                let Ok(Some((shard, server, outcome))) = tokio::time::timeout(LAG_CHECK, puts.next()).await else {
                    let lags =
                        |server| self.lags((server, Queue::Write, sent), row.iter().copied(), layout.width() - 1);
                    let stand_in = |it| {
                        prompt(it)
                            && !failed.iter().any(|(server, _)| *server == it)
                            && awaited.iter().all(|put| put.1 != it)
                    };
                    // The shard may still arrive, and the workers then drop one of the two copies.
                    if detours < layout.width()
                        && awaited.iter().all(|&(_, server)| lags(server))
                        && detour(&map, (group, layout), &placed, &awaited, &stand_in).is_some()
                    {
                        detours += 1;
                        for member in awaited.drain(..).filter_map(|(_, server)| map.member(server)) {
                            self.avoid_writing_to(member);
                        }
                    }
                    continue;
                };
                awaited.retain(|put| put.0 != shard);
                match outcome {
                    Ok(holder) => placed[shard] = holder,
                    Err(Failure::Stale) if corrections < MAX_CORRECTIONS => corrected = true,
                    Err(failure) => failed.push((server, failure)),
                }
            }
            drop(puts);
            corrections += usize::from(corrected);
            refusals.append(&mut failed);
        }
        Ok(placed.into_iter().flatten().collect())
    }
}

/// A server for each shard that is not yet placed, or else the number of servers that the chunk could have.
fn assign(
    map: &Map,
    group: usize,
    placed: &[Option<Holder>],
    usable: &dyn Fn(ServerId) -> bool,
) -> Result<Vec<(usize, ServerId)>, usize> {
    let mut taken: Vec<ServerId> = placed.iter().flatten().map(|holder| holder.server).collect();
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

/// Another plan that uses `prompt` servers alone, if this one does not and the chunk then survives as many zones.
fn detour(
    map: &Map,
    (group, layout): (usize, Layout),
    placed: &[Option<Holder>],
    plan: &[(usize, ServerId)],
    prompt: &dyn Fn(ServerId) -> bool,
) -> Option<Vec<(usize, ServerId)>> {
    let zones = |plan: &[(usize, ServerId)]| {
        let servers = placed.iter().flatten().map(|holder| holder.server).chain(plan.iter().map(|put| put.1));
        map.zones_tolerated(&servers.collect::<Vec<_>>(), layout.k())
    };
    plan.iter().find(|(_, server)| !prompt(*server))?;
    assign(map, group, placed, prompt).ok().filter(|other| zones(other) >= zones(plan))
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
