//! Deleting shards. Every job that deletes any does it through here.
//!
//! The caller must have shown that a shard is not needed. Each request then carries the workers' authority and the
//! map's epoch, and a server that has seen a later one of either refuses it. So neither a gateway that has lost the
//! lease, nor a catalog from a backup, nor a decision made under an old map deletes anything there.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::join_all;
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{ChunkId, Failure, ServerId};

use super::plan::{ChunkState, Holder};
use crate::workers::{Context, JobError};

/// Shards to drop, by server. `None` is whichever shard of the chunk the server has.
#[derive(Default)]
pub(crate) struct Drops(BTreeMap<ServerId, Vec<(ChunkId, Option<u8>)>>);

impl Drops {
    pub(crate) fn add(&mut self, chunk: ChunkId, holder: Holder) {
        self.0.entry(holder.server).or_default().push((chunk, Some(holder.index)));
    }

    /// Adds every shard of a chunk that was seen.
    pub(crate) fn add_all(&mut self, state: &ChunkState) {
        state.holders.iter().for_each(|&holder| self.add(state.chunk.id, holder));
    }

    /// Whichever shards of some chunks the servers that are up have.
    pub(crate) fn of_chunks(context: &Context, map: &Map, chunks: impl IntoIterator<Item = ChunkId>) -> Self {
        let mut drops = Drops::default();
        for chunk in chunks {
            let servers = map.groups[map.group_of(chunk.position())].servers();
            for server in servers.filter(|&server| context.store.cluster().is_up(server)) {
                drops.0.entry(server).or_default().push((chunk, None));
            }
        }
        drops
    }

    /// A server that fails keeps its shards, and the next count finds them.
    pub(crate) async fn send(self, context: &Context, map: &Arc<Map>) -> Result<(), JobError> {
        let each = self.0.iter().map(|(&server, shards)| delete(context, map, server, shards));
        join_all(each).await.into_iter().collect()
    }
}

/// Drops shards from a server. If it fails they stay, and a later count finds them.
async fn delete(
    context: &Context,
    map: &Arc<Map>,
    server: ServerId,
    shards: &[(ChunkId, Option<u8>)],
) -> Result<(), JobError> {
    loop {
        let authority = context.store.right_to_delete().ok_or(JobError::Suspended)?;
        match context.store.cluster().delete(map, server, authority, shards).await {
            Ok(()) => return Ok(()),
            // A probe of our own got there first, with a later count of commits.
            Err(Failure::Outranked) if context.store.right_to_delete() != Some(authority) => {}
            Err(Failure::Outranked) => return Err(JobError::Suspended),
            Err(Failure::Stale) => return Err(JobError::MapChanged),
            Err(failure) => {
                tracing::warn!(%server, %failure, "could not drop shards");
                shards.iter().for_each(|(chunk, _)| context.invalidate_count(map.group_of(chunk.position())));
                return Ok(());
            }
        }
    }
}
