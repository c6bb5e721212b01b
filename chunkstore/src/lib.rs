//! Chunk servers, their protocol, the map that places shards on them, and reading and writing chunks.

mod checksum;
pub mod disk;
mod ids;
pub mod journal;
pub mod map;
mod secret;

pub use ids::{BlobId, ChunkId, DriveId, EncodingId, Epoch, LeaseId, ServerId, StoreId, random_bytes};
pub use secret::Secret;
