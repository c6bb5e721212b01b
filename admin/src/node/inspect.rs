//! Where the shards of an object are, as its servers say now.

use std::collections::HashMap;

use futures_util::future::join_all;
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{BlobId, Chunk, Held, ServerId};
use tomos_codec::{Codec, Layout};
use tomos_gateway::blobs::{BucketId, Fate};

use super::{Node, NodeError};
use crate::status::{ChunkPicture, ShardPicture, ShardState, StoredIn};

/// What a shard is in its code.
fn role(chunk: &Chunk, index: usize) -> String {
    let direction = |nth: usize| if nth % 2 == 1 { nth.div_ceil(2) as i64 } else { -(nth as i64 / 2) };
    match (chunk.codec, index.checked_sub(chunk.layout.k())) {
        (Codec::MojetteDispersed, _) => format!("projection {}", direction(index)),
        (_, None) => format!("row {index}"),
        (Codec::Mojette, Some(nth)) => format!("projection {}", direction(nth)),
        (Codec::Rs, Some(nth)) => format!("parity {nth}"),
    }
}

impl Node {
    /// How many chunks a version of an object has, and a page of them.
    pub(crate) async fn inspect(
        &self,
        bucket: &str,
        key: &str,
        version: Option<&str>,
        skip: u64,
        limit: usize,
    ) -> Result<(u64, Vec<ChunkPicture>), NodeError> {
        let blobs: Vec<_> =
            self.objects.blobs_of(bucket, key, version).await?.into_iter().map(|(blob, _)| blob).collect();
        let fates = self.store.blobs.fates(&blobs).await?;
        let recorded = |fates: &HashMap<BlobId, Fate>, blob| match fates.get(&blob) {
            Some(Fate::Recorded(record)) => Some(record.clone()),
            _ => None,
        };
        let own: Vec<_> = blobs.iter().filter_map(|&blob| Some((blob, recorded(&fates, blob)?))).collect();
        let packs = self.store.blobs.fates(&own.iter().filter_map(|(_, it)| it.pack()).collect::<Vec<_>>()).await?;
        // A packed blob is shown by its pack's one chunk.
        let shown = own.iter().filter_map(|(blob, record)| match record.pack() {
            Some(pack) => Some((pack, recorded(&packs, pack)?, record.byte_count())),
            None => Some((*blob, record.clone(), record.byte_count())),
        });
        let shown: Vec<_> = shown.collect();
        let total = shown.iter().map(|(_, record, _)| u64::from(record.chunk_count().max(1))).sum();
        let parts = shown.iter().flat_map(|part @ (blob, record, _)| {
            record.chunks(*blob).map(Some).chain(record.is_in_journal().then_some(None)).map(move |chunk| (part, chunk))
        });
        let parts: Vec<_> = parts.skip(skip as usize).take(limit).collect();
        self.store.blobs.refresh_map().await?;
        self.store.refresh_policy().await?;
        let (map, mut pictures) = (self.store.map(), Vec::new());
        for (&(blob, ref record, bytes), chunk) in parts {
            pictures.push(match chunk {
                Some(chunk) if blob.is_pack() => {
                    ChunkPicture { bytes, stored_in: StoredIn::Pack, ..self.picture(&map, record.bucket, chunk).await }
                }
                Some(chunk) => self.picture(&map, record.bucket, chunk).await,
                None => {
                    let (codec, layout) = self.store.policy().chosen(record.bucket).or(self.store.policy().store);
                    let (id, codec, layout) = (blob.to_string(), codec.to_string(), layout.to_string());
                    ChunkPicture { id, bytes, stored_in: StoredIn::Journal, codec, layout, shards: Vec::new() }
                }
            });
        }
        Ok((total, pictures))
    }

    async fn picture(&self, map: &Map, bucket: BucketId, chunk: Chunk) -> ChunkPicture {
        let (group, cluster) = (&map.groups[map.group_of(chunk.id.position())], self.store.cluster());
        let ask = |server| async move { Some((server, cluster.stat(map, server, vec![chunk.id]).await.ok()?[0])) };
        let answers = join_all(group.servers().filter(|&server| cluster.is_up(server)).map(ask)).await;
        let answers: Vec<(ServerId, Option<Held>)> = answers.into_iter().flatten().collect();
        let held = || answers.iter().filter_map(|&(server, held)| Some((server, held?)));
        let wanted = self.store.policy().wanted(bucket, &chunk, group.row.len()).width;
        let width = held().map(|(_, held)| usize::from(held.shard.index) + 1).fold(wanted, usize::max);
        let shard = |index: usize| {
            let home = group.row.get(index).copied();
            let copies = held().filter(|(_, held)| usize::from(held.shard.index) == index);
            let (server, state) = match copies.max_by_key(|&(server, held)| (!held.damaged, Some(server) == home)) {
                Some((server, held)) if held.damaged => (Some(server), ShardState::Damaged),
                Some((server, _)) if Some(server) == home => (home, ShardState::Ok),
                Some((server, _)) => (Some(server), ShardState::Misplaced),
                None if home.is_none_or(|home| answers.iter().any(|it| it.0 == home)) => (home, ShardState::Missing),
                None => (home, ShardState::Unreachable),
            };
            ShardPicture {
                index: index as u32,
                role: role(&chunk, index),
                server: server.map(|id| id.to_string()),
                state,
            }
        };
        let layout = Layout::new(chunk.layout.k(), width - chunk.layout.k()).unwrap_or(chunk.layout);
        ChunkPicture {
            id: chunk.id.to_string(),
            bytes: chunk.len.into(),
            stored_in: StoredIn::Chunk,
            codec: chunk.codec.to_string(),
            layout: layout.to_string(),
            shards: (0..width).map(shard).collect(),
        }
    }
}
