//! The names of stores, servers, blobs and chunks.

use std::fmt;

use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

/// Bytes from the operating system's secure generator.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has a random number generator");
    bytes
}

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub struct $name(#[serde(with = "postcard::fixint::le")] pub u64);

        impl $name {
            /// A fresh id.
            pub fn random() -> Self {
                Self(u64::from_le_bytes(random_bytes()))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:016x}", self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }
    };
}

random_id! {
    /// One store: its catalog and all its drives.
    StoreId
}
random_id! {
    /// One incarnation of a server's drive. A blank replacement gets a new one.
    DriveId
}
random_id! {
    /// A writer's lease. It is random so that a catalog restored from a backup cannot issue one twice.
    LeaseId
}

/// A chunk server's number in its store, never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ServerId(pub u32);

impl fmt::Display for ServerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The version of the map. Every change raises it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// The immutable bytes of one PUT or one uploaded part.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlobId {
    pub lease: LeaseId,
    pub serial: u32,
}

impl BlobId {
    /// The serials from this one up are those of packs. So a shard's name tells a pack, and no upload can pass for one.
    pub const FIRST_PACK: u32 = 1 << 31;

    /// Whether the blob holds other, small blobs.
    pub fn is_pack(self) -> bool {
        self.serial >= Self::FIRST_PACK
    }

    /// The id as bytes that sort as ids do.
    pub fn to_bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&self.lease.0.to_be_bytes());
        bytes[8..].copy_from_slice(&self.serial.to_be_bytes());
        bytes
    }

    /// The inverse of [`BlobId::to_bytes`].
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (lease, serial) = bytes.split_first_chunk()?;
        Some(BlobId { lease: LeaseId(u64::from_be_bytes(*lease)), serial: u32::from_be_bytes(serial.try_into().ok()?) })
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:x}", self.lease, self.serial)
    }
}

/// Tells apart the attempts at encoding one piece of a blob.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct EncodingId(pub u32);

impl EncodingId {
    /// 0 for an upload, and higher with each rewrite.
    pub fn generation(self) -> u32 {
        self.0 >> 8
    }
}

/// A few MiB of a blob under one encoding: the unit of placement and repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChunkId {
    pub blob: BlobId,
    pub index: u32,
    pub encoding: EncodingId,
}

impl ChunkId {
    pub(crate) const LEN: usize = 20;

    /// The chunk's hash with its bits reversed, so that every group is one range of positions.
    pub fn position(self) -> u64 {
        // The finaliser of SplitMix64, twice. Stored shards are placed by this value, so it can never change.
        fn mix(mut x: u64) -> u64 {
            x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
            x ^ (x >> 31)
        }
        let within_lease = u64::from(self.blob.serial) << 32 | u64::from(self.index);
        mix(self.blob.lease.0 ^ mix(within_lease)).reverse_bits()
    }

    /// The id as stored in record headers and the index.
    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [0; Self::LEN];
        bytes[..12].copy_from_slice(&self.blob.to_bytes());
        bytes[12..16].copy_from_slice(&self.index.to_be_bytes());
        bytes[16..].copy_from_slice(&self.encoding.0.to_be_bytes());
        bytes
    }

    /// The inverse of [`ChunkId::to_bytes`].
    pub fn from_bytes(bytes: &[u8; Self::LEN]) -> Self {
        let word = |at: usize| u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        let lease = LeaseId(u64::from(word(0)) << 32 | u64::from(word(4)));
        ChunkId { blob: BlobId { lease, serial: word(8) }, index: word(12), encoding: EncodingId(word(16)) }
    }
}

/// Chunks sort by position, which is the order of every server's index.
impl Ord for ChunkId {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let key = |id: &Self| (id.position(), id.blob, id.index, id.encoding);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for ChunkId {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for ChunkId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{:x}", self.blob, self.index, self.encoding.0)
    }
}
