//! What the background workers ask of servers. No shard's bytes come back from any of it.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::Cluster;
use crate::digest::{RangeId, SetDigest, ShardClass};
use crate::engine::Place;
use crate::ids::{ChunkId, ServerId};
use crate::level::Level;
use crate::map::Map;
use crate::message::{Authority, Failure, Held, Hop, MAX_BATCH, Reply, Request, Target};
use crate::shard::Shard;

fn target(map: &Map, server: ServerId) -> Result<Target, Failure> {
    map.member(server).map(Target::from).ok_or_else(|| Failure::Unreachable(format!("the map has no server {server}")))
}

fn hops(map: &Map, servers: &[(ServerId, u8)]) -> Result<Vec<Hop>, Failure> {
    servers.iter().map(|&(server, index)| Ok(Hop { target: target(map, server)?, index })).collect()
}

impl Cluster {
    /// Gives a server a map that the catalog has committed. It refuses writes under older ones from then on.
    pub async fn install(&self, map: &Arc<Map>, server: ServerId) -> Result<(), Failure> {
        self.call(map, server, Request::Install(map.clone())).await.map(drop)
    }

    /// Raises a drive's format level. Its server refuses older releases from then on.
    pub async fn upgrade(&self, server: ServerId, level: Level) -> Result<(), Failure> {
        self.call(&self.map(), server, Request::Upgrade(level)).await.map(drop)
    }

    /// Asks under exactly this map, which is installed first if need be.
    async fn call_installed(&self, map: &Arc<Map>, server: ServerId, request: Request) -> Result<Reply, Failure> {
        match self.call(map, server, request.clone()).await {
            Err(Failure::Behind) => {
                self.install(map, server).await?;
                self.call(map, server, request).await
            }
            other => other,
        }
    }

    /// A page of a server's shards in order, and the position from which to go on. No write under an older map can
    /// add to it later.
    pub async fn list(
        &self,
        map: &Arc<Map>,
        server: ServerId,
        positions: RangeInclusive<u64>,
    ) -> Result<(Vec<Held>, Option<u64>), Failure> {
        match self.call_installed(map, server, Request::List { positions }).await? {
            Reply::Listing { held, next } => Ok((held, next)),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// The digests of a server's shards in some ranges, if it can vouch for them. As with [`Cluster::list`], no write
    /// under an older map can add to them later.
    pub async fn digests(
        &self,
        map: &Arc<Map>,
        server: ServerId,
        ranges: RangeInclusive<RangeId>,
    ) -> Result<Option<Vec<(ShardClass, SetDigest)>>, Failure> {
        match self.call_installed(map, server, Request::Digests(ranges)).await? {
            Reply::Digests(digests) => Ok(digests),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// What a server has of each of at most [`MAX_BATCH`] chunks.
    pub async fn stat(&self, map: &Map, server: ServerId, chunks: Vec<ChunkId>) -> Result<Vec<Option<Held>>, Failure> {
        self.find(map, server, chunks.len(), Request::Stat(chunks)).await
    }

    /// As [`Cluster::stat`], after reading and checking every byte.
    pub async fn verify(
        &self,
        map: &Map,
        server: ServerId,
        chunks: Vec<ChunkId>,
    ) -> Result<Vec<Option<Held>>, Failure> {
        self.find(map, server, chunks.len(), Request::Verify(chunks)).await
    }

    async fn find(
        &self,
        map: &Map,
        server: ServerId,
        count: usize,
        request: Request,
    ) -> Result<Vec<Option<Held>>, Failure> {
        match self.call(map, server, request).await? {
            Reply::Found(found) if found.len() == count => Ok(found),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// Durably drops a server's shards of some chunks; where a shard's number is given, only if it is that one.
    pub async fn delete(
        &self,
        map: &Arc<Map>,
        server: ServerId,
        authority: Authority,
        shards: &[(ChunkId, Option<u8>)],
    ) -> Result<(), Failure> {
        for shards in shards.chunks(MAX_BATCH) {
            self.call_installed(map, server, Request::Delete { authority, shards: shards.to_vec() }).await?;
        }
        Ok(())
    }

    /// Compacts some of a server's segments that are at least `percent` garbage. Returns the bytes freed, which is 0
    /// once none is left.
    pub async fn compact(&self, map: &Map, server: ServerId, percent: u8) -> Result<u64, Failure> {
        match self.call(map, server, Request::Compact { percent }).await? {
            Reply::Freed(bytes) => Ok(bytes),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// Has `server` compute and flush a shard by re-projection from `k` survivors, given with their shards' numbers.
    pub async fn rebuild(
        &self,
        map: &Map,
        server: ServerId,
        shard: Shard,
        survivors: &[(ServerId, u8)],
    ) -> Result<(), Failure> {
        let chain = hops(map, survivors)?;
        self.call(map, server, Request::Rebuild { shard, chain }).await.map(drop)
    }

    /// Has `server` replace the bad blocks of its shard, from `siblings` in order of preference, no two with the same
    /// number. Returns the bytes that it replaced.
    pub async fn patch(
        &self,
        map: &Map,
        server: ServerId,
        chunk: ChunkId,
        siblings: &[(ServerId, u8)],
    ) -> Result<u64, Failure> {
        match self.call(map, server, Request::Patch { chunk, siblings: hops(map, siblings)? }).await? {
            Reply::Patched(bytes) => Ok(bytes),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// Has a server check its next few shards, in the order in which they lie on its drive. Returns them, and the
    /// place to go on from if there are more.
    pub async fn scrub(&self, server: ServerId, from: Place) -> Result<(Vec<Held>, Option<Place>), Failure> {
        match self.call(&self.map(), server, Request::Scrub(from)).await? {
            Reply::Scrubbed { held, next } => Ok((held, next)),
            _ => Err(Failure::unexpected_reply()),
        }
    }

    /// Has `to` fetch, check and flush the shard that `from` holds of a chunk.
    pub async fn copy(&self, map: &Map, chunk: ChunkId, from: ServerId, to: ServerId) -> Result<(), Failure> {
        self.call(map, to, Request::Fetch { chunk, from: target(map, from)? }).await.map(drop)
    }
}
