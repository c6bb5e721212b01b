//! What the catalog keeps of a blob. It names no servers and does not grow with the blob, so moving or repairing a
//! shard never touches it.

use serde::{Deserialize, Serialize};
use tomos_chunkstore::{BlobId, Chunk, ChunkId, EncodingId, Level, MAX_CHUNK_LEN};
use tomos_codec::{Codec, Layout};

use super::BucketId;
use crate::catalog::{CatalogError, Record, Table};

/// Chunks that share an encoding, from `first` up to the next run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) first: u32,
    pub(super) encoding: EncodingId,
    pub(super) codec: Codec,
    pub(super) layout: Layout,
}

/// Where a blob's bytes are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Location {
    /// In its chunks, which no digest counts yet. Format level 1 has no other.
    #[default]
    Uncounted,
    Chunks,
    /// In its chunks, until it is packed.
    Queued,
    /// In the catalog, until it is packed.
    Journal,
    /// In a pack. It never has chunks again.
    Packed {
        pack: BlobId,
        offset: u32,
    },
}

impl Location {
    pub(super) fn is_waiting(self) -> bool {
        matches!(self, Location::Queued | Location::Journal)
    }

    pub(super) fn has_chunks(self) -> bool {
        matches!(self, Location::Uncounted | Location::Chunks | Location::Queued)
    }
}

/// A blob's chunks, and how many objects and parts use them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlobRecord {
    pub bucket: BucketId,
    pub(super) len: u64,
    /// Every chunk but the last has two to this power bytes.
    pub(super) chunk_bits: u8,
    /// At 0 the blob is dead, for good. A pack has one for each record that points at it, even that of a dead blob.
    pub(super) references: u64,
    /// The latest rewrite that was begun. Only that one can commit.
    pub(super) generation: u32,
    /// Some chunks have fewer data shards than was wanted, because servers were away.
    pub narrow: bool,
    pub(super) runs: Vec<Run>,
    /// Stored after the other fields, and only from version 2 on: see [`WithLocation`].
    #[serde(skip)]
    pub(super) location: Location,
}

/// A record of version 2 is one of version 1 followed by its location.
#[derive(Serialize, Deserialize)]
struct WithLocation(BlobRecord, Location);

impl Record for WithLocation {
    const NAME: &'static str = BlobRecord::NAME;
    const VERSION: u8 = BlobRecord::VERSION;
}

impl Record for BlobRecord {
    const NAME: &'static str = "blob";
    const VERSION: u8 = 2;

    fn encode(&self) -> Vec<u8> {
        let encoded = match self.location {
            Location::Uncounted => postcard::to_extend(self, vec![1]),
            location => postcard::to_extend(&(self, location), vec![Self::VERSION]),
        };
        encoded.expect("records have no part that can fail to serialise")
    }

    fn decode(bytes: &[u8]) -> Result<Self, CatalogError> {
        match bytes {
            [1, body @ ..] => {
                postcard::from_bytes(body).map_err(|error| CatalogError::Unreadable(format!("a blob record: {error}")))
            }
            _ => WithLocation::decode(bytes).map(|WithLocation(record, location)| BlobRecord { location, ..record }),
        }
    }
}

pub(super) fn key(blob: BlobId) -> Vec<u8> {
    Table::Blob.key(&[&blob.to_bytes()])
}

/// The size of the first release's largest chunks, as a power of two.
const FIRST_CHUNK_BITS: u8 = 22;

/// The size of the largest chunks, as a power of two. A pack is always one chunk, so it has this under any layout.
pub(super) const LARGEST_CHUNK_BITS: u8 = MAX_CHUNK_LEN.ilog2() as u8;

/// The size of new chunks, as a power of two. Where it can, it gives shards of 4 MiB, which a hard disk reads in 1.4
/// times the time of their transfer.
pub(super) fn chunk_bits(layout: Layout, level: Level) -> u8 {
    let largest = if level == Level::FIRST { FIRST_CHUNK_BITS } else { LARGEST_CHUNK_BITS };
    (FIRST_CHUNK_BITS + layout.k().ilog2() as u8).min(largest)
}

/// Within a generation the codec is fixed and a second attempt at a chunk has a smaller `k`, so shards with one id
/// always have the same bytes.
pub(super) fn encoding(generation: u32, layout: Layout) -> EncodingId {
    EncodingId(generation << 8 | layout.k() as u32)
}

/// The runs of a blob's chunks, which are given in order.
pub(super) fn runs_of(chunks: impl Iterator<Item = Chunk>) -> Vec<Run> {
    let run = |Chunk { id, codec, layout, .. }| Run { first: id.index, encoding: id.encoding, codec, layout };
    let mut runs: Vec<_> = chunks.map(run).collect();
    runs.dedup_by_key(|run| (run.encoding, run.codec, run.layout));
    runs
}

/// What a chunk that a server holds is to its blob.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// Reads use it.
    Current(Chunk),
    /// The blob is dead, and its shards go when its grace period ends.
    Dead,
    /// Part of a rewrite that may yet commit.
    Pending,
    /// Of an attempt or an encoding that no read will ever use again.
    Superseded,
}

impl BlobRecord {
    /// The record of a blob that has no chunks of its own.
    pub(super) fn without_chunks(bucket: BucketId, len: u64, references: u64, location: Location) -> Self {
        let (chunk_bits, runs) = (LARGEST_CHUNK_BITS, Vec::new());
        BlobRecord { bucket, len, chunk_bits, references, generation: 0, narrow: false, runs, location }
    }

    /// The pack that holds the blob, if one does.
    pub fn pack(&self) -> Option<BlobId> {
        if let Location::Packed { pack, .. } = self.location { Some(pack) } else { None }
    }

    /// Whether the blob's bytes are in the catalog's journal, until they are packed.
    pub fn is_in_journal(&self) -> bool {
        self.location == Location::Journal
    }

    /// Whether nothing refers to the blob any more.
    pub fn is_dead(&self) -> bool {
        self.references == 0
    }

    /// How many bytes the blob has.
    pub fn byte_count(&self) -> u64 {
        self.len
    }

    /// How many chunks of its own the blob has.
    pub fn chunk_count(&self) -> u32 {
        if self.location.has_chunks() { self.len.div_ceil(1 << self.chunk_bits) as u32 } else { 0 }
    }

    /// Whether a store of that level would cut the blob into fewer chunks under this layout.
    pub fn is_cut_finer_than(&self, layout: Layout, level: Level) -> bool {
        self.chunk_count() > 1 && self.chunk_bits < chunk_bits(layout, level)
    }

    /// The chunk with this index.
    pub fn chunk(&self, blob: BlobId, index: u32) -> Option<Chunk> {
        let run = self.runs.iter().rfind(|run| run.first <= index).filter(|_| index < self.chunk_count())?;
        let len = (self.len - (u64::from(index) << self.chunk_bits)).min(1 << self.chunk_bits) as u32;
        Some(Chunk { id: ChunkId { blob, index, encoding: run.encoding }, codec: run.codec, layout: run.layout, len })
    }

    /// The blob's chunks, in order.
    pub fn chunks(&self, blob: BlobId) -> impl Iterator<Item = Chunk> + '_ {
        (0..self.chunk_count()).filter_map(move |index| self.chunk(blob, index))
    }

    /// The most parity that any of its chunks was written with.
    pub(super) fn parity(&self) -> usize {
        self.runs.iter().map(|run| run.layout.m()).max().unwrap_or(0)
    }

    /// The generation of the chunks that reads use.
    pub(super) fn committed_generation(&self) -> u32 {
        self.runs.first().map_or(0, |run| run.encoding.generation())
    }

    /// What a chunk of this blob's id is to it.
    pub fn standing(&self, id: ChunkId) -> Standing {
        // Only the latest rewrite can commit, and it has done so if it is the committed one.
        let first_pending = self.generation.max(self.committed_generation() + 1);
        match self.chunk(id.blob, id.index).filter(|chunk| chunk.id == id) {
            Some(_) if self.is_dead() => Standing::Dead,
            Some(chunk) => Standing::Current(chunk),
            None if !self.location.has_chunks() => Standing::Superseded,
            None if id.encoding.generation() < first_pending => Standing::Superseded,
            None => Standing::Pending,
        }
    }

    /// The bytes of its shards as they were written, or its own if it has none.
    pub(super) fn stored_len(&self, blob: BlobId) -> u64 {
        if !self.location.has_chunks() {
            return self.len;
        }
        let shards = self.chunks(blob).flat_map(|chunk| (0..chunk.layout.width()).map(move |at| chunk.shard(at)));
        shards.map(|shard| shard.payload_len() as u64).sum()
    }
}
