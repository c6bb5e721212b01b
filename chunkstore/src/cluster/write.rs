//! Writing a chunk: each shard to its home in the group's row, or to a spare if the home cannot take it or is slow.
//!
//! - A write succeeds only when every shard is flushed, each on a different server. It never succeeds with less parity.
//! - Each round sends the shards that are not yet placed. A server that refuses is left out of the later rounds.
//! - A slow server is passed over (a *detour*) only if the chunk then survives the loss of as many zones.
//! - The rounds are bounded: by `MAX_STALE_ROUNDS` for newer maps, by `MAX_RETURNS` for waits for a server to come back,
//!   and by the layout's width for detours.
//! - A write that fails leaves its shards behind, for collection to find.

use std::time::Instant;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tomos_codec::Layout;

use super::lag::{LAG_CHECK, Queue};
use super::{Cluster, EncodedChunk, Holder, MAX_RETURNS};
use crate::ids::{ChunkId, DriveId, ServerId};
use crate::map::Map;
use crate::message::{Failure, Request};

/// A round that is refused as stale brings a newer map, so more than one is needed only while the map keeps changing.
const MAX_STALE_ROUNDS: usize = 8;

/// The numbers of the shards that a round sends, each with its server.
type Plan = Vec<(usize, ServerId)>;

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
        placed.resize(encoded.chunk.layout.width(), None);
        let mut write =
            ChunkWrite { cluster: self, encoded, narrow, placed, refusals: Vec::new(), stale_rounds: 0, detours: 0 };
        let (mut began, mut returns) = (Instant::now(), 0);
        while write.placed.contains(&None) {
            let map = self.map();
            let group = map.group_of(encoded.chunk.id.position());
            match write.plan_round(&map, group) {
                Ok(plan) => write.send_round(&map, group, plan).await,
                Err(WriteError::Unavailable(_))
                    if returns < MAX_RETURNS && Box::pin(self.await_return(began)).await =>
                {
                    (began, returns) = (Instant::now(), returns + 1);
                    write.refusals.clear();
                }
                Err(error) => return Err(error),
            }
        }
        Ok(write.placed.into_iter().flatten().collect())
    }
}

/// What one write carries from round to round.
struct ChunkWrite<'a> {
    cluster: &'a Cluster,
    encoded: &'a EncodedChunk,
    narrow: bool,
    /// For each shard, the server that has flushed it.
    placed: Vec<Option<Holder>>,
    refusals: Vec<(ServerId, Failure)>,
    stale_rounds: usize,
    detours: usize,
}

impl ChunkWrite<'_> {
    fn has_refused(&self, server: ServerId) -> bool {
        self.refusals.iter().any(|(refused, _)| *refused == server)
    }

    fn is_usable(&self, server: ServerId) -> bool {
        !self.has_refused(server) && self.cluster.is_writable(server)
    }

    fn is_fast(&self, server: ServerId) -> bool {
        self.is_usable(server) && !self.cluster.is_slow(server)
    }

    /// Picks a server for each shard that is not yet placed.
    fn plan_round(&self, map: &Map, group: usize) -> Result<Plan, WriteError> {
        let layout = self.encoded.chunk.layout;
        let plan = match assign(map, group, &self.placed, &|server| self.is_usable(server)) {
            // Too few are left even for one data shard. A server that was full or failing may be so no longer, so all
            // that are up are tried before the write fails for good.
            Err(usable) if usable <= layout.m() => {
                assign(map, group, &self.placed, &|server| !self.has_refused(server) && self.cluster.is_up(server))
            }
            other => other,
        };
        let plan = plan.map_err(|usable| too_few_servers(layout, usable, &self.refusals))?;
        Ok(detour(map, (group, layout), &self.placed, &plan, &|server| self.is_fast(server)).unwrap_or(plan))
    }

    /// Sends the shards, and waits until each is placed, refused, or given up for a detour.
    async fn send_round(&mut self, map: &Map, group: usize, plan: Plan) {
        let (cluster, encoded, narrow, row) = (self.cluster, self.encoded, self.narrow, &map.groups[group].row);
        let put = |(shard, server): (usize, ServerId)| async move {
            // Taken before the shard is sent, so that a restart at any later moment shows.
            let holder = cluster.holder(map, server);
            let notable = narrow || row.get(shard) != Some(&server);
            let request = Request::Put { stored: Box::new(encoded.shards[shard].clone()), notable };
            (shard, server, cluster.call(map, server, request).await.map(|_| holder))
        };
        let mut puts: FuturesUnordered<_> = plan.iter().copied().map(put).collect();
        let (mut awaited, sent, mut was_stale) = (plan, Instant::now(), false);
        while !awaited.is_empty() {
            let Ok(Some((shard, server, outcome))) = tokio::time::timeout(LAG_CHECK, puts.next()).await else {
                if self.should_detour(map, group, &awaited, sent) {
                    // A shard that is given up may still arrive. The workers then drop one of the two copies.
                    self.detours += 1;
                    for member in awaited.drain(..).filter_map(|(_, server)| map.member(server)) {
                        cluster.avoid_writing_to(member);
                    }
                }
                continue;
            };
            awaited.retain(|&(other, _)| other != shard);
            match outcome {
                Ok(holder) => self.placed[shard] = holder,
                Err(Failure::Stale) if self.stale_rounds < MAX_STALE_ROUNDS => was_stale = true,
                Err(failure) => self.refusals.push((server, failure)),
            }
        }
        self.stale_rounds += usize::from(was_stale);
    }

    /// Whether every server that is still `awaited` lags, and others can take all their shards.
    fn should_detour(&self, map: &Map, group: usize, awaited: &[(usize, ServerId)], sent: Instant) -> bool {
        let (layout, row) = (self.encoded.chunk.layout, &map.groups[group].row);
        let lags = |server| self.cluster.lags((server, Queue::Write, sent), row.iter().copied(), layout.width() - 1);
        let can_stand_in = |server| self.is_fast(server) && awaited.iter().all(|&(_, other)| other != server);
        self.detours < layout.width()
            && awaited.iter().all(|&(_, server)| lags(server))
            && detour(map, (group, layout), &self.placed, awaited, &can_stand_in).is_some()
    }
}

/// A server for each shard that is not yet placed, or else the number of servers that the chunk could have.
fn assign(
    map: &Map,
    group: usize,
    placed: &[Option<Holder>],
    usable: &dyn Fn(ServerId) -> bool,
) -> Result<Plan, usize> {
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

/// Another plan that uses fast servers alone, if this one does not and the chunk then survives the loss of as many zones.
fn detour(
    map: &Map,
    (group, layout): (usize, Layout),
    placed: &[Option<Holder>],
    plan: &[(usize, ServerId)],
    is_fast: &dyn Fn(ServerId) -> bool,
) -> Option<Plan> {
    let zones = |plan: &[(usize, ServerId)]| {
        let servers = placed.iter().flatten().map(|holder| holder.server).chain(plan.iter().map(|put| put.1));
        map.zones_tolerated(&servers.collect::<Vec<_>>(), layout.k())
    };
    plan.iter().find(|(_, server)| !is_fast(*server))?;
    assign(map, group, placed, is_fast).ok().filter(|other| zones(other) >= zones(plan))
}

/// The error for a chunk that can have only `usable` servers.
fn too_few_servers(layout: Layout, usable: usize, refusals: &[(ServerId, Failure)]) -> WriteError {
    if let Ok(narrower) = Layout::new(usable.saturating_sub(layout.m()), layout.m()) {
        return WriteError::Narrow(narrower);
    }
    if refusals.iter().any(|(_, failure)| *failure == Failure::Full) {
        return WriteError::Full;
    }
    let cause = refusals.last().map(|(server, failure)| format!(" (server {server}: {failure})")).unwrap_or_default();
    WriteError::Unavailable(format!("a write needs {} servers and only {usable} can take it{cause}", layout.m() + 1))
}
