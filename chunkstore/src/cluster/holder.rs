//! Telling whether the servers that took a chunk's shards still have them, before its blob is committed.

use futures_util::future::join_all;

use super::Cluster;
use crate::ids::{DriveId, ServerId};
use crate::map::Map;
use crate::shard::Chunk;

/// A server that flushed a shard, as it was then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Holder {
    pub(super) server: ServerId,
    pub(super) drive: DriveId,
    /// Which opening of the drive it was. A drive that is opened again may hold less than before.
    boot: Option<u64>,
}

impl Cluster {
    /// A server as it is now.
    pub(super) fn holder(&self, map: &Map, server: ServerId) -> Option<Holder> {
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
}
