//! Writing a blob chunk by chunk, and committing it once every shard is flushed.
//!
//! The batch that records a blob's shards is conditional on three things:
//!
//! - The writer's lease is not closed, so collection has not taken the shards for abandoned.
//! - The `fence` has not moved, so no drive was replaced after the servers were last seen to hold the shards.
//! - The protection is as it was just read, so a blob that was begun under another is counted as outdated.
//!
//! A small blob may instead carry its bytes in that batch. It has no shards, and needs none of these.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tomos_chunkstore::{BlobId, Chunk, ChunkEncoder, ChunkId, EncodedChunk, Holder, Level, WriteError};
use tomos_codec::{Codec, Layout};

use super::chunker::Chunker;
use super::lease::{self, Lease};
use super::packs::queue::{self, Waiting};
use super::record::{self, BlobRecord, Location, Run};
use super::{BlobError, Blobs, BucketId, BucketProtection, Counter, StoreProtection, fence, protection};
use crate::catalog::Batch;

/// How often the shards of a finished blob are put elsewhere, while one server after another goes down.
const MAX_RESTORES: usize = 8;

/// A flushed chunk and the servers that have its shards.
pub(super) type Flushed = (Chunk, Vec<Holder>);

/// What a blob is to be written as.
#[derive(Clone, Copy)]
pub(super) struct BlobSpec {
    pub(super) blob: BlobId,
    pub(super) generation: u32,
    pub(super) codec: Codec,
    pub(super) layout: Layout,
    pub(super) chunk_bits: u8,
}

impl BlobSpec {
    pub(super) fn chunk_id(&self, index: u32, layout: Layout) -> ChunkId {
        ChunkId { blob: self.blob, index, encoding: record::encoding(self.generation, layout) }
    }

    /// Flushes the shards of a chunk that are not `placed`, or all of it under a narrower layout if too few servers
    /// turn out to take them.
    pub(super) async fn flush(
        self,
        blobs: &Blobs,
        mut encoded: EncodedChunk,
        mut placed: Vec<Option<Holder>>,
    ) -> Result<Flushed, BlobError> {
        let outcome = loop {
            let chunk = encoded.chunk();
            match blobs.cluster().complete(&encoded, chunk.layout != self.layout, std::mem::take(&mut placed)).await {
                Ok(holders) => break Ok((chunk, holders)),
                Err(WriteError::Narrow(layout)) => {
                    let corrupt = || BlobError::Unavailable("a chunk was corrupted in memory".into());
                    encoded = encoded.recode(self.chunk_id(chunk.id.index, layout), layout).ok_or_else(corrupt)?;
                }
                Err(WriteError::Full) => break Err(BlobError::Full),
                Err(WriteError::Unavailable(why)) => break Err(BlobError::Unavailable(why)),
            }
        };
        blobs.note_write(outcome.as_ref().err());
        outcome
    }
}

/// The shards of a blob, all flushed.
pub(super) struct Written {
    pub(super) spec: BlobSpec,
    pub(super) len: u64,
    pub(super) chunks: Vec<Flushed>,
}

impl Written {
    pub(super) fn runs(&self) -> Vec<Run> {
        record::runs_of(self.chunks.iter().map(|(chunk, _)| *chunk))
    }

    pub(super) fn is_narrow(&self) -> bool {
        self.chunks.iter().any(|(chunk, _)| chunk.layout != self.spec.layout)
    }

    /// Sees to it that every shard is on a server that is up now. No worker repairs a blob before it is committed,
    /// and a long upload can outlive any number of servers.
    pub(super) async fn restore_parity(&mut self, blobs: &Blobs) -> Result<(), BlobError> {
        let cluster = blobs.cluster();
        for _ in 0..MAX_RESTORES {
            let mut all_held = true;
            for flushed in &mut self.chunks {
                if !flushed.1.iter().all(|&holder| cluster.still_holds(holder)) {
                    all_held = false;
                    *flushed = Box::pin(restore(blobs, self.spec, flushed.0)).await?;
                }
            }
            if all_held {
                return Ok(());
            }
        }
        Err(BlobError::Unavailable("servers keep going down during the upload".into()))
    }
}

/// Reads a chunk back, and writes again those of its shards that no server has now.
async fn restore(blobs: &Blobs, spec: BlobSpec, chunk: Chunk) -> Result<Flushed, BlobError> {
    let placed = blobs.cluster().holders(chunk).await;
    if let Some(holders) = placed.iter().copied().collect() {
        return Ok((chunk, holders));
    }
    let _memory = blobs.0.budget.for_whole_chunk(chunk.len.into(), chunk.layout).await?;
    let pieces = blobs.cluster().read(chunk, 0..chunk.len as usize).await;
    let pieces = pieces.map_err(|why| BlobError::Unavailable(format!("servers went down during the upload: {why}")))?;
    let mut encoder = ChunkEncoder::new(chunk.id, chunk.codec, chunk.layout, chunk.len as usize);
    pieces.into_iter().for_each(|piece| encoder.push(&piece));
    spec.flush(blobs, encoder.finish(), placed).await
}

/// A small blob's bytes, which may go into the catalog, and the memory that they are allowed.
struct Buffered<B>(B, OwnedSemaphorePermit);

/// A new blob that is being written. Dropping it abandons the blob, and collection finds what it left.
pub(crate) struct BlobWriter {
    chunker: Chunker,
    /// What has come so far, as long as the blob may be small enough for the journal. The chunker then has nothing.
    buffered: Option<Buffered<Vec<u8>>>,
    bucket: BucketId,
    lease: Arc<Lease>,
}

enum Content {
    Shards(tokio::sync::Mutex<Written>),
    Inline(Buffered<Bytes>),
}

/// A blob that the catalog does not know yet, whose shards are flushed unless its bytes are to go with its commit.
/// Keep it until that has returned.
pub(crate) struct NewBlob {
    blobs: Blobs,
    spec: BlobSpec,
    bucket: BucketId,
    content: Content,
    _lease: Arc<Lease>,
}

impl Blobs {
    /// Begins a blob with the bucket's protection. `expected_len` only sizes buffers.
    pub(crate) async fn writer(&self, bucket: BucketId, expected_len: Option<u64>) -> Result<BlobWriter, BlobError> {
        let (store, chosen) = self.protection(bucket).await?;
        let ((codec, layout), (blob, lease)) = (chosen.or(store), self.new_id().await?);
        let spec =
            BlobSpec { blob, generation: 0, codec, layout, chunk_bits: record::chunk_bits(layout, self.level()) };
        let mut writer = BlobWriter::new(self, spec, bucket, lease, expected_len.unwrap_or(u64::MAX)).await?;
        if expected_len.unwrap_or(0) < self.pack_below() && self.catalog().parity().is_some() {
            let memory = self.0.budget.try_to_stream(expected_len.unwrap_or(self.pack_below()), layout);
            writer.buffered =
                memory.map(|memory| Buffered(Vec::with_capacity(expected_len.unwrap_or(0) as usize), memory));
        }
        Ok(writer)
    }

    /// The location of a blob that is stored in chunks now.
    pub(super) fn location_of_chunks(&self, blob: BlobId, len: u64) -> Location {
        match self.level() {
            Level::FIRST => Location::Uncounted,
            _ if len < self.pack_below() && !blob.is_pack() => Location::Queued,
            _ => Location::Chunks,
        }
    }
}

impl BlobWriter {
    pub(super) async fn new(
        blobs: &Blobs,
        spec: BlobSpec,
        bucket: BucketId,
        lease: Arc<Lease>,
        expected_len: u64,
    ) -> Result<Self, BlobError> {
        Ok(BlobWriter { chunker: Chunker::new(blobs, spec, expected_len).await?, buffered: None, bucket, lease })
    }

    /// Appends bytes. After an error the blob can only be dropped.
    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), BlobError> {
        match &mut self.buffered {
            Some(Buffered(so_far, _)) if ((so_far.len() + bytes.len()) as u64) < self.chunker.blobs.pack_below() => {
                so_far.extend_from_slice(bytes);
                Ok(())
            }
            _ => {
                self.stop_buffering().await?;
                self.chunker.write(bytes).await
            }
        }
    }

    async fn stop_buffering(&mut self) -> Result<(), BlobError> {
        let Some(Buffered(bytes, memory)) = self.buffered.take() else { return Ok(()) };
        drop(memory);
        self.chunker.write(&bytes).await
    }

    /// Returns once every shard is flushed.
    pub(crate) async fn finish(mut self) -> Result<NewBlob, BlobError> {
        let (blobs, spec) = (self.chunker.blobs.clone(), self.chunker.spec());
        let fits = self.buffered.is_some() && blobs.journal_has_room(spec.layout).await?;
        let content = match self.buffered.take_if(|_| fits) {
            Some(Buffered(bytes, memory)) => {
                blobs.note_write(None);
                Content::Inline(Buffered(bytes.into(), memory))
            }
            None => {
                self.stop_buffering().await?;
                Content::Shards(self.chunker.finish().await?.into())
            }
        };
        Ok(NewBlob { blobs, spec, bucket: self.bucket, content, _lease: self.lease })
    }
}

impl NewBlob {
    pub(crate) fn id(&self) -> BlobId {
        self.spec.blob
    }

    /// Adds to a batch the blob's record, with one reference, and the conditions under which it may be committed.
    pub(crate) async fn link(&self, batch: &mut Batch) -> Result<(), BlobError> {
        let record = self.record(batch).await?;
        batch.add(Counter::Commits.key(), 1);
        Ok(self.blobs.put_record(batch, self.id(), None, &record).await?)
    }

    /// The blob's record, with one reference. The batch gets all else that it needs to commit that.
    pub(super) async fn record(&self, batch: &mut Batch) -> Result<BlobRecord, BlobError> {
        let written = match &self.content {
            Content::Shards(written) => written,
            // Collection has nothing of it to take for abandoned, so it needs no lease.
            Content::Inline(Buffered(bytes, _)) => {
                batch.put(queue::key(self.bucket, self.id()), &Waiting::Bytes(bytes.clone()));
                return Ok(BlobRecord::without_chunks(self.bucket, bytes.len() as u64, 1, Location::Journal));
            }
        };
        let lease = self.id().lease;
        let keys = [lease::closed_key(lease), fence::key(), StoreProtection::key(), BucketProtection::key(self.bucket)];
        let values = self.blobs.catalog().get_raw(&keys.each_ref().map(Vec::as_slice)).await?;
        if values[0].is_some() {
            self.blobs.lease_was_closed(lease).await;
            return Err(BlobError::Unavailable("the gateway was taken for dead during the upload".into()));
        }
        self.blobs.pass_fence(values[1].as_deref()).await?;
        let mut written = written.lock().await;
        written.restore_parity(&self.blobs).await?;
        let (store, chosen) = protection::decode(&values[2..])?;
        let is_outdated = chosen.or(store) != (self.spec.codec, self.spec.layout);
        batch.add(Counter::Outdated.key(), is_outdated.into());
        keys.into_iter().zip(values).for_each(|(key, value)| batch.expect(key, value));
        Ok(BlobRecord {
            bucket: self.bucket,
            len: written.len,
            chunk_bits: self.spec.chunk_bits,
            references: 1,
            generation: 0,
            narrow: written.is_narrow(),
            runs: written.runs(),
            location: self.blobs.location_of_chunks(self.id(), written.len),
        })
    }
}
