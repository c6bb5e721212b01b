//! The memory that uploads may hold between them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tomos_codec::Layout;

use super::BlobError;

/// For the chunk that each upload is filling. Small uploads have their own share, so large ones cannot hold them up.
const FILLING: usize = 80 << 20;
const FILLING_SMALL: usize = 16 << 20;
const SMALL_UPLOAD: u64 = 64 << 10;
/// For full chunks that are being flushed while the next one fills.
const FLUSHING: usize = 24 << 20;
/// Sizes of chunks, as powers of two, each with what must be left of [`FILLING`] after it. A crowd of uploads gets
/// small chunks rather than a queue.
const CHUNK_SIZES: [(u8, usize); 2] = [(22, 60 << 20), (21, 36 << 20)];
const SMALLEST_CHUNK: u8 = 18;
const WAIT_LIMIT: Duration = Duration::from_secs(30);

pub(super) struct Budget {
    filling: Arc<Semaphore>,
    filling_small: Arc<Semaphore>,
    flushing: Arc<Semaphore>,
}

impl Default for Budget {
    fn default() -> Self {
        let pool = |bytes| Arc::new(Semaphore::new(bytes));
        Budget { filling: pool(FILLING), filling_small: pool(FILLING_SMALL), flushing: pool(FLUSHING) }
    }
}

/// The shards of `len` bytes, and the stripe that is being gathered.
fn cost(len: u64, layout: Layout) -> usize {
    len as usize * layout.width() / layout.k() + (len as usize).min(layout.k() << 15)
}

impl Budget {
    /// The largest size of chunk, as a power of two, that there is room for now.
    pub(super) fn chunk_bits(&self, layout: Layout) -> u8 {
        let fits = |(bits, left): &(u8, usize)| self.filling.available_permits() >= cost(1 << bits, layout) + left;
        CHUNK_SIZES.into_iter().find(fits).map_or(SMALLEST_CHUNK, |(bits, _)| bits)
    }

    /// Room to fill chunks of `len` bytes.
    pub(super) async fn to_fill(&self, len: u64, layout: Layout) -> Result<OwnedSemaphorePermit, BlobError> {
        let pool = if len <= SMALL_UPLOAD { &self.filling_small } else { &self.filling };
        let granted = tokio::time::timeout(WAIT_LIMIT, pool.clone().acquire_many_owned(cost(len, layout) as u32)).await;
        granted.ok().and_then(Result::ok).ok_or(BlobError::Busy)
    }

    /// Room to flush a chunk in the background, if there is any now.
    pub(super) fn to_flush(&self, len: u64, layout: Layout) -> Option<OwnedSemaphorePermit> {
        self.flushing.clone().try_acquire_many_owned(cost(len, layout) as u32).ok()
    }
}
