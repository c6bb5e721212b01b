//! Cutting a stream of bytes into chunks, which are flushed while the next one fills.

use std::collections::VecDeque;

use tokio::sync::OwnedSemaphorePermit;
use tokio_util::task::AbortOnDropHandle;
use tomos_chunkstore::{ChunkEncoder, ChunkId};
use tomos_codec::Layout;

use super::spool::Spool;
use super::write::{Flushed, Recipe, Written};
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

    async fn flush(self, blobs: &Blobs, recipe: Recipe) -> Result<Flushed, BlobError> {
        let (encoder, _memory) = match self {
            Filling::InMemory(encoder, memory) => (encoder, memory),
            Filling::OnDisk(spool, id, layout) => {
                let memory = blobs.0.budget.for_whole_chunk(spool.len() as u64, layout).await?;
                let encoder = ChunkEncoder::new(id, recipe.codec, layout, spool.len());
                (Box::pin(spool.pour_into(encoder)).await.inspect_err(|it| blobs.note_write(Some(it)))?, memory)
            }
        };
        recipe.flush(blobs, encoder.finish(), Vec::new()).await
    }
}

pub(super) struct Cutter {
    pub(super) blobs: Blobs,
    expected_len: u64,
    /// Never widens again, so that the blob has few runs.
    layout: Layout,
    filling: Option<Filling>,
    flushing: VecDeque<AbortOnDropHandle<Result<Flushed, BlobError>>>,
    written: Written,
}

impl Cutter {
    pub(super) async fn new(blobs: &Blobs, recipe: Recipe, expected_len: u64) -> Result<Self, BlobError> {
        // A layout is widened in the same commit as the rows, so rows that are too short may just be an old image.
        if blobs.cluster().map().groups[0].row.len() < recipe.layout.width() {
            blobs.refresh_map().await?;
        }
        let (written, flushing) = (Written { recipe, len: 0, chunks: Vec::new() }, VecDeque::new());
        Ok(Cutter { blobs: blobs.clone(), expected_len, layout: recipe.layout, filling: None, flushing, written })
    }

    pub(super) fn recipe(&self) -> Recipe {
        self.written.recipe
    }

    pub(super) async fn write(&mut self, mut bytes: &[u8]) -> Result<(), BlobError> {
        let recipe = self.written.recipe;
        while !bytes.is_empty() {
            let mut filling = match self.filling.take() {
                Some(filling) => filling,
                None => self.begin_chunk().await.inspect_err(|error| self.blobs.note_write(Some(error)))?,
            };
            let (now, later) = bytes.split_at(bytes.len().min((1 << recipe.chunk_bits) - filling.len()));
            match &mut filling {
                Filling::InMemory(encoder, _) => encoder.push(now),
                Filling::OnDisk(spool, ..) => {
                    spool.append(now).await.inspect_err(|it| self.blobs.note_write(Some(it)))?
                }
            }
            self.written.len += now.len() as u64;
            bytes = later;
            if filling.len() < 1 << recipe.chunk_bits {
                self.filling = Some(filling);
                continue;
            }
            if self.flushing.len() == MAX_FLUSHING {
                self.settle_oldest().await?;
            }
            let blobs = self.blobs.clone();
            let flush = tokio::spawn(async move { filling.flush(&blobs, recipe).await });
            self.flushing.push_back(AbortOnDropHandle::new(flush));
        }
        Ok(())
    }

    async fn begin_chunk(&mut self) -> Result<Filling, BlobError> {
        let recipe = self.written.recipe;
        let expected = self.expected_len.saturating_sub(self.written.len).min(1 << recipe.chunk_bits);
        // Its own earlier chunks give memory back soon, so an upload has at most one on disk.
        let mut memory = self.blobs.0.budget.try_to_stream(expected, self.layout);
        while memory.is_none() && self.settle_oldest().await? {
            memory = self.blobs.0.budget.try_to_stream(expected, self.layout);
        }
        let index = (self.written.len >> recipe.chunk_bits) as u32;
        self.layout = self.blobs.cluster().layout_for(recipe.chunk_id(index, self.layout), self.layout);
        let (id, budget) = (recipe.chunk_id(index, self.layout), &self.blobs.0.budget);
        let memory = match memory {
            Some(memory) => memory,
            None => match Box::pin(Spool::create(budget.spool_dir.clone(), expected)).await {
                Some(spool) => return Ok(Filling::OnDisk(Box::new(spool), id, self.layout)),
                None => budget.to_stream(expected, self.layout).await?,
            },
        };
        Ok(Filling::InMemory(ChunkEncoder::new(id, recipe.codec, self.layout, expected as usize), memory))
    }

    /// Waits for the oldest chunk that is being flushed, if there is one.
    async fn settle_oldest(&mut self) -> Result<bool, BlobError> {
        let Some(task) = self.flushing.pop_front() else { return Ok(false) };
        self.note(task.await.map_err(|error| BlobError::Unavailable(error.to_string()))??);
        Ok(true)
    }

    fn note(&mut self, flushed: Flushed) {
        if flushed.0.layout.k() < self.layout.k() {
            self.layout = flushed.0.layout;
        }
        self.written.chunks.push(flushed);
    }

    pub(super) async fn finish(mut self) -> Result<Written, BlobError> {
        let last = match self.filling.take() {
            Some(filling) => Some(filling.flush(&self.blobs, self.written.recipe).await?),
            None => None,
        };
        while self.settle_oldest().await? {}
        last.into_iter().for_each(|flushed| self.note(flushed));
        Ok(self.written)
    }
}
