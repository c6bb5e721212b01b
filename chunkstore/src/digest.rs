//! Digests of sets of chunks, by which a server's shards are compared with the catalog without listing either.
//!
//! Positions are cut into ranges. A server keeps a digest of its shards in each, and the catalog one of the chunks that
//! should be there. Only where the two differ need anything be listed. A digest never justifies a deletion.

use std::ops::{Add, AddAssign, Neg, RangeInclusive};

use serde::{Deserialize, Serialize};
use tomos_codec::Layout;

use crate::checksum::crc32c;
use crate::shard::Chunk;

const RANGE_BITS: u32 = 12;
/// The low bits of a digest, which count its chunks.
const COUNT_BITS: u32 = 24;
/// The bits of each chunk's hash, which is summed above the count. The hashes are signed and mostly cancel, so their sum
/// stays far within the remaining bits.
const HASH_BITS: u32 = 26;

/// One of the 4,096 equal ranges of positions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RangeId(pub u16);

impl RangeId {
    /// How many ranges there are.
    pub const COUNT: usize = 1 << RANGE_BITS;

    /// The range that a position lies in.
    pub fn of(position: u64) -> Self {
        RangeId((position >> (u64::BITS - RANGE_BITS)) as u16)
    }

    /// The positions in the range.
    pub fn positions(self) -> RangeInclusive<u64> {
        let first = u64::from(self.0) << (u64::BITS - RANGE_BITS);
        first..=first | (u64::MAX >> RANGE_BITS)
    }
}

/// How many chunks a set has, and the sum of their hashes, in one number that a counter can keep.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SetDigest(pub i64);

impl SetDigest {
    /// The digest of one chunk. It is stored, so it can never change.
    pub fn of(chunk: &Chunk) -> Self {
        // A CRC is linear, and so would let related ids cancel out. The position is not.
        let hash = crc32c(&[&chunk.id.position().to_le_bytes(), &chunk.shard(0).to_bytes()]);
        SetDigest(1 + (i64::from(hash as i32 >> (u32::BITS - HASH_BITS)) << COUNT_BITS))
    }

    /// How many chunks the set has.
    pub fn count(self) -> u64 {
        self.0 as u64 & ((1 << COUNT_BITS) - 1)
    }
}

impl Add for SetDigest {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        SetDigest(self.0.wrapping_add(other.0))
    }
}

impl AddAssign for SetDigest {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Neg for SetDigest {
    type Output = Self;

    fn neg(self) -> Self {
        SetDigest(self.0.wrapping_neg())
    }
}

/// The shards that a server sums up together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardClass {
    pub range: RangeId,
    k: u8,
    m: u8,
    /// The shards' number; `None` for those that are damaged.
    pub index: Option<u8>,
}

impl ShardClass {
    pub(crate) fn new(range: RangeId, layout: Layout, index: Option<u8>) -> Self {
        ShardClass { range, k: layout.k() as u8, m: layout.m() as u8, index }
    }

    /// The class that sorts before all others of a range.
    pub(crate) fn first_in(range: RangeId) -> Self {
        ShardClass { range, k: 0, m: 0, index: None }
    }

    /// Whether its chunks were written with this layout.
    pub fn has_layout(&self, layout: Layout) -> bool {
        (usize::from(self.k), usize::from(self.m)) == (layout.k(), layout.m())
    }
}
