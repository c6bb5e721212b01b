//! Packs: small blobs of one bucket, side by side in a blob of one chunk.
//!
//! A packed blob that fits in a row of a stripe usually lies in one, so one drive serves it, and it shares its parity
//! with the other rows. Repair, scrub and the health count see only the pack.
//!
//! - A blob's id never stands for other bytes, so any copy of it will do, and moving it needs no lock.
//! - A blob's record points at a pack only in a batch that also raises that pack's references. So the pack outlives
//!   every record that points at it, and dies like any blob when the last one leaves.
//! - A small blob waits in the `queue`, is written by `format` and pointed at its pack by `link`. `repack` moves the
//!   survivors out of packs that are mostly dead, and `relink` finds packs that an older catalog does not know.

mod format;
mod link;
pub(super) mod queue;
mod read;
mod relink;
pub(super) mod repack;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use tomos_chunkstore::{BlobId, ChunkId, Level};

use super::{BlobRecord, Blobs};
pub use format::{Member, members_of};
pub use queue::{Backlog, PackCursor};

/// The highest limit on the size of blobs that are packed.
pub const MAX_PACKED: u64 = 1 << 20;

/// What a process keeps about packs.
#[derive(Default)]
pub(super) struct State {
    below: AtomicU64,
    /// The records of packs that were read lately. One that is out of date only makes a read try again.
    records: RwLock<HashMap<BlobId, Arc<BlobRecord>>>,
    later_packs: tokio::sync::Mutex<Option<relink::Index>>,
}

/// What one step of packing did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Packed {
    /// The bytes that left the queue, as [`Backlog`] counts them.
    pub bytes: u64,
    /// The chunks that the blobs had before, which no read will use again.
    pub superseded: Vec<ChunkId>,
}

impl Blobs {
    /// Has new blobs that are smaller than this packed, once the format level allows. Some process must then keep
    /// calling [`Blobs::pack_next`]. It is 0 at first.
    pub fn set_pack_below(&self, bytes: u64) {
        self.0.packs.below.store(bytes.min(MAX_PACKED), Ordering::Relaxed);
    }

    pub(super) fn pack_below(&self) -> u64 {
        if self.level() == Level::FIRST { 0 } else { self.0.packs.below.load(Ordering::Relaxed) }
    }
}
