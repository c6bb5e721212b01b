//! Chunk servers, their protocol, the map that places shards on them, and reading and writing chunks.
//!
//! Each layer uses only those below it: `journal`, `cluster`, `net`, `server`, `message`, then `engine` and
//! `journal_files`, and `disk`.

mod checksum;
mod cluster;
mod digest;
pub mod disk;
mod engine;
#[cfg(fuzzing)]
pub mod fuzz;
mod ids;
pub mod journal;
mod journal_files;
mod level;
pub mod map;
mod message;
mod net;
mod secret;
mod server;
mod shard;

pub use cluster::{ChunkEncoder, Cluster, Condition, EncodedChunk, Holder, Unreadable, WriteError};
pub use digest::{RangeId, SetDigest, ShardClass};
pub use engine::{Place, Usage};
pub use ids::{BlobId, ChunkId, DriveId, EncodingId, Epoch, LeaseId, ServerId, StoreId, random_bytes};
pub use level::Level;
pub use message::{Authority, CatalogCopy, Details, Failure, Held, Label, MAX_BATCH, Report, Target};
pub use net::{Network, Security, accept_connections};
pub use secret::Secret;
pub use server::Server;
pub use shard::{Chunk, MAX_CHUNK_LEN, Shard};
