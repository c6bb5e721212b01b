//! Cutting a stream of bytes into chunks, which are flushed while the next one fills.

use std::collections::VecDeque;

use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;
use tomos_chunkstore::{ChunkEncoder, ChunkId};
use tomos_codec::Layout;

use super::spool::Spool;
use super::write::{BlobSpec, Flushed, Written};
use super::{BlobError, Blobs};

/// Chunks of one blob that are flushed while the next one fills.
const MAX_FLUSHING: usize = 3;

/// A chunk that is being filled.
enum Filling {
    InMemory(ChunkEncoder, OwnedSemaphorePermit),
    OnDisk(Box<Spool>, ChunkId, Layout),
}

impl Filling {
    fn len(&self) -> usize {
        match self {
            Filling::InMemory(encoder, _) => encoder.filled(),
            Filling::OnDisk(spool, ..) => spool.len(),
        }
    }

    async fn flush(self, blobs: &Blobs, spec: BlobSpec) -> Result<Flushed, BlobError> {
        let (encoder, _memory) = match self {
            Filling::InMemory(encoder, memory) => (encoder, memory),
            Filling::OnDisk(spool, id, layout) => {
                let memory = blobs.0.budget.for_whole_chunk(spool.len() as u64, layout).await?;
                let encoder = ChunkEncoder::new(id, spec.codec, layout, spool.len());
                (Box::pin(spool.read_into(encoder)).await.inspect_err(|it| blobs.note_write(Some(it)))?, memory)
            }
        };
        spec.flush(blobs, encoder.finish(), Vec::new()).await
    }
}

pub(super) struct Chunker {
    pub(super) blobs: Blobs,
    expected_len: u64,
    /// Never widens again, so that the blob has few runs.
    layout: Layout,
    filling: Option<Filling>,
    flushing: VecDeque<AbortOnDropHandle<Result<Flushed, BlobError>>>,
    written: Written,
}

impl Chunker {
    pub(super) async fn new(blobs: &Blobs, spec: BlobSpec, expected_len: u64) -> Result<Self, BlobError> {
        // A layout is widened in the same commit as the rows, so rows that are too short may just be an old image.
        if blobs.cluster().map().groups[0].row.len() < spec.layout.width() {
            blobs.refresh_map().await?;
        }
        let (written, flushing) = (Written { spec, len: 0, chunks: Vec::new() }, VecDeque::new());
        Ok(Chunker { blobs: blobs.clone(), expected_len, layout: spec.layout, filling: None, flushing, written })
    }

    pub(super) fn spec(&self) -> BlobSpec {
        self.written.spec
    }

    pub(super) async fn write(&mut self, mut bytes: &[u8]) -> Result<(), BlobError> {
        let spec = self.written.spec;
        while !bytes.is_empty() {
            let mut filling = match self.filling.take() {
                Some(filling) => filling,
                None => self.begin_chunk().await.inspect_err(|error| self.blobs.note_write(Some(error)))?,
            };
            let (now, later) = bytes.split_at(bytes.len().min((1 << spec.chunk_bits) - filling.len()));
            match &mut filling {
                Filling::InMemory(encoder, _) => encoder.push(now),
                Filling::OnDisk(spool, ..) => {
                    spool.append(now).await.inspect_err(|it| self.blobs.note_write(Some(it)))?
                }
            }
            self.written.len += now.len() as u64;
            bytes = later;
            if filling.len() < 1 << spec.chunk_bits {
                self.filling = Some(filling);
                continue;
            }
            if self.flushing.len() == MAX_FLUSHING {
                self.join_oldest_flush().await?;
            }
            let blobs = self.blobs.clone();
            let flush = tokio::spawn(async move { filling.flush(&blobs, spec).await });
            self.flushing.push_back(AbortOnDropHandle::new(flush));
        }
        Ok(())
    }

    async fn begin_chunk(&mut self) -> Result<Filling, BlobError> {
        let spec = self.written.spec;
        let expected = self.expected_len.saturating_sub(self.written.len).min(1 << spec.chunk_bits);
        // Its own earlier chunks give memory back soon, so an upload has at most one on disk.
        let mut memory = self.blobs.0.budget.try_to_stream(expected, self.layout);
        while memory.is_none() && self.join_oldest_flush().await? {
            memory = self.blobs.0.budget.try_to_stream(expected, self.layout);
        }
        let index = (self.written.len >> spec.chunk_bits) as u32;
        self.layout = self.blobs.cluster().layout_for(spec.chunk_id(index, self.layout), self.layout);
        let (id, budget) = (spec.chunk_id(index, self.layout), &self.blobs.0.budget);
        let memory = match memory {
            Some(memory) => memory,
            None => match Box::pin(Spool::create(budget.spool_dir.clone(), expected)).await {
                Some(spool) => return Ok(Filling::OnDisk(Box::new(spool), id, self.layout)),
                None => budget.to_stream(expected, self.layout).await?,
            },
        };
        Ok(Filling::InMemory(ChunkEncoder::new(id, spec.codec, self.layout, expected as usize), memory))
    }

    /// Waits for the oldest chunk that is being flushed, if there is one.
    async fn join_oldest_flush(&mut self) -> Result<bool, BlobError> {
        let Some(task) = self.flushing.pop_front() else { return Ok(false) };
        self.add_flushed(task.await.map_err(|error| BlobError::Unavailable(error.to_string()))??);
        Ok(true)
    }

    fn add_flushed(&mut self, flushed: Flushed) {
        if flushed.0.layout.k() < self.layout.k() {
            self.layout = flushed.0.layout;
        }
        self.written.chunks.push(flushed);
    }

    pub(super) async fn finish(mut self) -> Result<Written, BlobError> {
        let last = match self.filling.take() {
            Some(filling) => Some(filling.flush(&self.blobs, self.written.spec).await?),
            None => None,
        };
        while self.join_oldest_flush().await? {}
        last.into_iter().for_each(|flushed| self.add_flushed(flushed));
        Ok(self.written)
    }
}
