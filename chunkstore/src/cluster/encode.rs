//! Turning bytes into the shards of one chunk, a stripe at a time while it is in the cache.

use tomos_codec::{Codec, Encoder, Layout};

use super::assemble::Assembler;
use crate::engine::Stored;
use crate::ids::ChunkId;
use crate::shard::{Chunk, Digests, MAX_CHUNK_LEN};

/// A chunk that is being filled.
pub struct ChunkEncoder {
    /// Its length is that of the stripes encoded so far.
    chunk: Chunk,
    encoder: Encoder,
    stripe: Vec<u8>,
    payloads: Vec<Vec<u8>>,
}

/// All the shards of a chunk.
pub struct EncodedChunk {
    pub(super) chunk: Chunk,
    pub(crate) shards: Vec<Stored>,
}

impl ChunkEncoder {
    /// An empty chunk, with room for `expected` bytes.
    pub fn new(id: ChunkId, codec: Codec, layout: Layout, expected: usize) -> Self {
        let full = Chunk { id, codec, layout, len: expected.min(MAX_CHUNK_LEN) as u32 };
        ChunkEncoder {
            chunk: Chunk { len: 0, ..full },
            encoder: Encoder::new(codec, layout),
            stripe: Vec::new(),
            payloads: (0..layout.width()).map(|at| Vec::with_capacity(full.shard(at).payload_len())).collect(),
        }
    }

    /// The bytes added so far.
    pub fn filled(&self) -> usize {
        self.chunk.len as usize + self.stripe.len()
    }

    /// Adds bytes. A chunk takes at most [`MAX_CHUNK_LEN`] in all.
    pub fn push(&mut self, mut bytes: &[u8]) {
        assert!(self.filled() + bytes.len() <= MAX_CHUNK_LEN, "the caller cuts blobs into chunks");
        let whole = self.chunk.whole_stripe_len();
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(whole - self.stripe.len()));
            bytes = later;
            if now.len() == whole {
                self.encode(now, whole);
                continue;
            }
            self.stripe.extend_from_slice(now);
            if self.stripe.len() == whole {
                self.encode_buffered();
            }
        }
    }

    fn encode_buffered(&mut self) {
        let mut stripe = std::mem::take(&mut self.stripe);
        let len = stripe.len();
        stripe.resize(self.chunk.layout.k() * self.chunk.code().row_len(len), 0);
        self.encode(&stripe, len);
        stripe.clear();
        self.stripe = stripe;
    }

    /// Appends a block to each shard, from a stripe of `len` bytes that is padded to whole rows.
    fn encode(&mut self, padded: &[u8], len: usize) {
        let (stripe, k) = (self.chunk.stripes().end, self.chunk.layout.k());
        self.chunk.len += len as u32;
        let chunk = self.chunk;
        let (plain, computed) = self.payloads.split_at_mut(if chunk.codec.is_systematic() { k } else { 0 });
        for (payload, row) in plain.iter_mut().zip(padded.chunks(padded.len() / k)) {
            payload.extend_from_slice(row);
        }
        let blocks = computed.iter_mut().enumerate().map(|(at, payload)| {
            let start = payload.len();
            payload.resize(start + chunk.shard(plain.len() + at).block_len(stripe), 0);
            &mut payload[start..]
        });
        self.encoder.encode(padded, &mut blocks.collect::<Vec<_>>());
        for (at, payload) in self.payloads.iter_mut().enumerate() {
            let shard = chunk.shard(at);
            payload.extend(shard.checksum(stripe, &payload[payload.len() - shard.block_len(stripe)..]));
        }
    }

    /// Encodes the last stripe.
    pub fn finish(mut self) -> EncodedChunk {
        if !self.stripe.is_empty() {
            self.encode_buffered();
        }
        let (chunk, mut digests) = (self.chunk, Digests::default());
        for (at, payload) in self.payloads.iter().enumerate() {
            digests.0[at] = Some(chunk.shard(at).digest(payload));
        }
        let stored =
            |(at, payload): (usize, Vec<u8>)| Stored { shard: chunk.shard(at), digests, payload: payload.into() };
        EncodedChunk { chunk, shards: self.payloads.into_iter().enumerate().map(stored).collect() }
    }
}

impl EncodedChunk {
    /// What the shards are of.
    pub fn chunk(&self) -> Chunk {
        self.chunk
    }

    /// The same bytes under another id and layout; `None` if memory has corrupted them meanwhile.
    pub fn recode(self, id: ChunkId, layout: Layout) -> Option<EncodedChunk> {
        let mut assembler = Assembler::new(self.chunk, 0..self.chunk.len as usize);
        for stored in self.shards.into_iter().take(self.chunk.layout.k()) {
            assembler.add(stored.shard, self.chunk.stripes(), stored.payload);
        }
        let mut encoder = ChunkEncoder::new(id, self.chunk.codec, layout, self.chunk.len as usize);
        assembler.assemble()?.iter().for_each(|piece| encoder.push(piece));
        Some(encoder.finish())
    }
}
