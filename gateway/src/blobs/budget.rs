//! The memory that uploads and downloads may hold between them.
//!
//! An upload that finds room encodes its chunk in memory as the bytes arrive, for as long as its client takes. One that
//! finds none gathers the chunk on disk, and only then takes memory, from a second share that is never held while
//! waiting for a client. So slow senders stop nobody, and the size of a chunk never depends on the load.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tomos_codec::Layout;

use super::BlobError;

/// Percentages of the budget. The rest is for repair, connections and the catalog.
const FOR_STREAMING: u64 = 30;
const FOR_SMALL_UPLOADS: u64 = 5;
const FOR_WHOLE_CHUNKS: u64 = 20;
const FOR_READS: u64 = 10;
/// Uploads up to this size have a share of their own, so that large ones cannot crowd them out.
const SMALL_UPLOAD: u64 = 64 << 10;
/// How long an upload waits for memory if there is no room on disk either.
const WAIT_LIMIT: Duration = Duration::from_secs(30);

struct Share {
    free: Arc<Semaphore>,
    size: usize,
}

impl Share {
    /// The shards of `len` bytes, and the stripe that is being gathered. A chunk larger than the share gets all of it.
    fn cost(&self, len: u64, layout: Layout) -> u32 {
        (len as usize * layout.width() / layout.k() + (len as usize).min(layout.k() << 15)).min(self.size) as u32
    }

    async fn take(&self, len: u64, layout: Layout) -> Result<OwnedSemaphorePermit, BlobError> {
        self.free.clone().acquire_many_owned(self.cost(len, layout)).await.map_err(|_| BlobError::Busy)
    }
}

pub(super) struct Budget {
    streaming: Share,
    small: Share,
    whole: Share,
    reads: Share,
    /// Where chunks wait that have no memory.
    pub(super) spool_dir: PathBuf,
}

impl Budget {
    pub(super) fn new(bytes: u64, spool_dir: PathBuf) -> Self {
        let [streaming, small, whole, reads] =
            [FOR_STREAMING, FOR_SMALL_UPLOADS, FOR_WHOLE_CHUNKS, FOR_READS].map(|percent| {
                let size = (bytes / 100 * percent).clamp(1, Semaphore::MAX_PERMITS as u64) as usize;
                Share { free: Arc::new(Semaphore::new(size)), size }
            });
        Budget { streaming, small, whole, reads, spool_dir }
    }

    fn streaming(&self, len: u64) -> &Share {
        if len <= SMALL_UPLOAD { &self.small } else { &self.streaming }
    }

    /// Room for a chunk of `len` bytes that are still to come, if there is any now.
    pub(super) fn try_to_stream(&self, len: u64, layout: Layout) -> Option<OwnedSemaphorePermit> {
        let share = self.streaming(len);
        share.free.clone().try_acquire_many_owned(share.cost(len, layout)).ok()
    }

    pub(super) async fn to_stream(&self, len: u64, layout: Layout) -> Result<OwnedSemaphorePermit, BlobError> {
        tokio::time::timeout(WAIT_LIMIT, self.streaming(len).take(len, layout)).await.map_err(|_| BlobError::Busy)?
    }

    /// Room for a chunk whose bytes are all at hand. It comes soon, since those who hold it wait only for drives.
    pub(super) async fn for_whole_chunk(&self, len: u64, layout: Layout) -> Result<OwnedSemaphorePermit, BlobError> {
        self.whole.take(len, layout).await
    }

    /// Room for a download to read `bytes` ahead, if there is any now.
    pub(super) fn try_to_read(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        self.reads.free.clone().try_acquire_many_owned(bytes as u32).ok()
    }
}
