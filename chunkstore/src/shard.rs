//! The shape of a chunk and of its shards.
//!
//! A chunk is cut into stripes of `k` rows. A shard's payload is one block per stripe, each followed by a checksum
//! that also covers whose block it is, so that misplaced bytes fail like corrupt ones.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use tomos_codec::{Code, Codec, Layout};

use crate::checksum::crc32c;
use crate::ids::ChunkId;

/// The most bytes in a chunk. A store of format level 1 has none over 4 MiB.
pub const MAX_CHUNK_LEN: usize = 16 << 20;
/// The bytes in a row of a whole stripe: the least that a ranged read fetches.
const ROW_LEN: usize = 32 << 10;
pub(crate) const CHECKSUM_LEN: usize = 4;

/// All that is needed to find and decode a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Chunk {
    pub id: ChunkId,
    pub codec: Codec,
    /// As first written. Parity may since have been added or dropped.
    pub layout: Layout,
    pub len: u32,
}

impl Chunk {
    pub(crate) fn code(&self) -> Code {
        Code::new(self.codec, self.layout)
    }

    /// The length of every stripe but the last.
    pub fn whole_stripe_len(&self) -> usize {
        self.layout.k() * ROW_LEN
    }

    pub(crate) fn stripes(&self) -> Range<usize> {
        0..(self.len as usize).div_ceil(self.whole_stripe_len())
    }

    pub(crate) fn stripe_len(&self, stripe: usize) -> usize {
        (self.len as usize - stripe * self.whole_stripe_len()).min(self.whole_stripe_len())
    }

    /// The shard with this number.
    pub fn shard(self, index: usize) -> Shard {
        Shard { chunk: self, index: index as u8 }
    }
}

/// What one server holds of a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub chunk: Chunk,
    pub index: u8,
}

impl Shard {
    pub(crate) const LEN: usize = ChunkId::LEN + 8;

    /// Whether such a shard can exist. Check this of any that comes from outside.
    pub(crate) fn is_valid(&self) -> bool {
        self.chunk.len as usize <= MAX_CHUNK_LEN && usize::from(self.index) < self.chunk.layout.k() + Layout::MAX_M
    }

    pub(crate) fn to_bytes(self) -> [u8; Self::LEN] {
        let Chunk { id, codec, layout, len } = self.chunk;
        let mut bytes = [0; Self::LEN];
        bytes[..20].copy_from_slice(&id.to_bytes());
        bytes[20..24].copy_from_slice(&[codec as u8, layout.k() as u8, layout.m() as u8, self.index]);
        bytes[24..].copy_from_slice(&len.to_le_bytes());
        bytes
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (id, rest) = bytes.split_first_chunk()?;
        let (&[codec, k, m, index], rest) = rest.split_first_chunk()?;
        let chunk = Chunk {
            id: ChunkId::from_bytes(id),
            codec: *Codec::ALL.get(usize::from(codec))?,
            layout: Layout::new(k.into(), m.into()).ok()?,
            len: u32::from_le_bytes(*rest.first_chunk()?),
        };
        Some(Shard { chunk, index }).filter(Shard::is_valid)
    }

    /// The length of a stripe's block, without its checksum.
    pub(crate) fn block_len(&self, stripe: usize) -> usize {
        self.chunk.code().shard_len(self.index.into(), self.chunk.stripe_len(stripe))
    }

    /// Where the blocks of some stripes lie in the payload, checksums included.
    pub(crate) fn span(&self, stripes: Range<usize>) -> Range<usize> {
        let Some(last) = stripes.clone().last() else { return 0..0 };
        let stride = self.block_len(0) + CHECKSUM_LEN;
        stripes.start * stride..last * stride + self.block_len(last) + CHECKSUM_LEN
    }

    /// The bytes that the shard takes, without its record's header.
    pub fn payload_len(&self) -> usize {
        self.span(self.chunk.stripes()).end
    }

    /// The checksum that follows a block. It leaves out `m`, and the length, which a writer learns only at the end.
    pub(crate) fn checksum(&self, stripe: usize, block: &[u8]) -> [u8; CHECKSUM_LEN] {
        let mut identity = [0; ChunkId::LEN + 7];
        identity[..20].copy_from_slice(&self.chunk.id.to_bytes());
        identity[20..23].copy_from_slice(&[self.chunk.codec as u8, self.chunk.layout.k() as u8, self.index]);
        identity[23..].copy_from_slice(&(stripe as u32).to_le_bytes());
        crc32c(&[&identity, block]).to_le_bytes()
    }

    /// The block at the front of `bytes`, if it is this stripe's and is intact.
    pub(crate) fn checked_block<'a>(&self, stripe: usize, bytes: &'a [u8]) -> Option<&'a [u8]> {
        let (block, rest) = bytes.split_at_checked(self.block_len(stripe))?;
        (*rest.first_chunk()? == self.checksum(stripe, block)).then_some(block)
    }

    /// Whether this is the shard's whole payload, with every block intact.
    pub(crate) fn is_intact(&self, payload: &[u8]) -> bool {
        payload.len() == self.payload_len()
            && self.chunk.stripes().all(|at| self.checked_block(at, &payload[self.span(at..at + 1)]).is_some())
    }

    /// One checksum for a whole payload: that of its blocks' checksums.
    pub(crate) fn digest(&self, payload: &[u8]) -> u32 {
        let checksum = |stripe: usize| payload[self.span(stripe..stripe + 1)].last_chunk::<CHECKSUM_LEN>();
        let checksums: Vec<u8> = self.chunk.stripes().flat_map(|at| checksum(at).copied()).flatten().collect();
        crc32c(&[&checksums])
    }
}

/// The digests of a chunk's shards, as far as they are known. Each shard keeps them, so that a rebuilt sibling can be
/// checked against what was first written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Digests(pub(crate) [Option<u32>; Layout::MAX_WIDTH]);

impl Digests {
    /// Fills in those that only `other` knows.
    pub(crate) fn learn(&mut self, other: &Digests) {
        self.0.iter_mut().zip(other.0).for_each(|(mine, theirs)| *mine = mine.or(theirs));
    }
}
