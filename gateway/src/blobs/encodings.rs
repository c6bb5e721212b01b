//! Finding a blob's bytes when the catalog is older than the drives, and the blob has been rewritten since.
//!
//! Every encoding of a blob holds the same bytes, and a shard's name says all that is needed to read it. So any
//! encoding of which the drives hold enough will do, whether or not a catalog ever recorded it.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use tomos_chunkstore::{BlobId, Chunk, ChunkId, EncodingId};

use super::Blobs;
use super::record::{self, BlobRecord};
use crate::catalog::{Batch, CatalogError};

/// An encoding of a chunk, and its margin: how many more of its shards could be lost. Below 0, too few are intact.
type Found = (Chunk, i32);

impl Blobs {
    /// The encodings of one chunk that the servers which answer have shards of.
    pub(super) async fn encodings_of(&self, blob: BlobId, index: u32) -> Vec<Found> {
        let (cluster, position) = (self.cluster(), ChunkId { blob, index, encoding: EncodingId(0) }.position());
        let map = cluster.map();
        let servers = map.groups[map.group_of(position)].servers().filter(|&server| cluster.is_up(server));
        let lists = join_all(servers.map(|server| cluster.list(&map, server, position..=position))).await;
        let mut shards = BTreeMap::<EncodingId, (Chunk, BTreeSet<u8>)>::new();
        for held in lists.into_iter().flatten().flat_map(|(held, _)| held) {
            let chunk = held.shard.chunk;
            if (chunk.id.blob, chunk.id.index) == (blob, index) {
                let (_, intact) = shards.entry(chunk.id.encoding).or_insert((chunk, BTreeSet::new()));
                intact.extend((!held.damaged).then_some(held.shard.index));
            }
        }
        shards.into_values().map(|(chunk, intact)| (chunk, intact.len() as i32 - chunk.layout.k() as i32)).collect()
    }

    /// The record as it would be under the generation that `first` is of, with the margin of its weakest chunk.
    async fn record_under(&self, blob: BlobId, old: &BlobRecord, first: Chunk) -> Option<(i32, BlobRecord)> {
        let chunk_bits =
            if u64::from(first.len) < old.len { first.len.ilog2() } else { first.len.next_power_of_two().ilog2() };
        let chunk_bits = if blob.is_pack() { old.chunk_bits } else { chunk_bits as u8 };
        let mut record = BlobRecord { chunk_bits, ..old.clone() };
        let (mut chunks, mut weakest) = (Vec::new(), i32::MAX);
        for index in 0..record.chunk_count() {
            let is_sibling = |it: &Found| it.0.id.encoding.generation() == first.id.encoding.generation();
            let found = self.encodings_of(blob, index).await.into_iter().filter(is_sibling);
            let (chunk, margin) = found.max_by_key(|&(_, margin)| margin).filter(|&(_, margin)| margin >= 0)?;
            weakest = weakest.min(margin);
            chunks.push(chunk);
        }
        record.runs = record::runs_of(chunks.iter().copied());
        record.narrow = record.runs.len() > 1;
        record.chunks(blob).eq(chunks).then_some((weakest, record))
    }

    /// The record under the best protected of the encodings that the drives hold whole, if they show a later one.
    pub(super) async fn later_encoding(&self, blob: BlobId, old: &BlobRecord) -> Option<BlobRecord> {
        let generation = |it: &Found| it.0.id.encoding.generation();
        let mut firsts = self.encodings_of(blob, 0).await;
        firsts.retain(|first| generation(first) >= old.committed_generation());
        let latest = firsts.iter().map(generation).max().filter(|&latest| latest > old.committed_generation())?;
        let mut best = (-1, old.clone());
        for (first, _) in firsts {
            best = self.record_under(blob, old, first).await.filter(|(margin, _)| *margin >= best.0).unwrap_or(best);
        }
        // No later rewrite may give other bytes the names of shards that exist.
        Some(BlobRecord { generation: latest.max(old.generation), ..best.1 }).filter(|new| new != old)
    }

    /// Points a blob's record at what the drives hold of it now. No rewrite may be under way.
    pub async fn relink(&self, blob: BlobId) -> Result<(), CatalogError> {
        loop {
            let mut batch = Batch::default();
            let old = self.catalog().watch::<BlobRecord>(&mut batch, &record::key(blob)).await?;
            let Some(old) = old.filter(|old| !old.is_dead() && old.location.has_chunks()) else { return Ok(()) };
            let Some(new) = self.later_encoding(blob, &old).await else { return Ok(()) };
            self.put_record(&mut batch, blob, Some(&old), &new).await?;
            match self.catalog().commit(batch).await {
                Err(CatalogError::Conflict) => {}
                outcome => return outcome,
            }
        }
    }
}
