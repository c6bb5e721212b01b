//! Blobs: immutable runs of bytes, erasure-coded on the chunk servers and counted in the catalog.
//!
//! A blob's life, with the modules that see to each step:
//!
//! 1. It gets an id under a writer's `lease`. The `chunker` cuts it into chunks and flushes their shards, within the
//!    memory `budget` or by way of a `spool` on disk.
//! 2. `write` adds its `record` to the batch that commits its object. Until then it cannot be read.
//! 3. `read` streams it. Its bytes never change, but `rewrite` may encode it again, and a small one moves into `packs`.
//! 4. It dies with the last of its `references`. Collection deletes its shards and its record later.
//!
//! Every change to a record goes through `changes`, which keeps all that is derived from records in step.

mod budget;
mod changes;
mod chunker;
mod encodings;
mod expected;
mod fence;
mod lease;
mod level;
mod packs;
mod protection;
mod read;
mod record;
mod references;
mod rewrite;
mod spool;
mod write;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::{Cluster, random_bytes};

use crate::catalog::{Batch, Catalog, CatalogError, KeyRange, Record, Table};
pub use expected::{Expected, Holding};
pub use fence::{put_map, watch_map};
pub use packs::{Backlog, MAX_PACKED, Member, PackCursor, Packed, members_of};
pub use protection::{BucketProtection, StoreProtection};
pub use record::{BlobRecord, Standing};
pub use references::{DeadBlob, Fate};
pub(crate) use write::{BlobWriter, NewBlob};

/// The keys asked of the catalog at a time.
const PAGE: usize = 1024;
const DEFAULT_MEMORY: u64 = 1 << 30;
/// A write that failed is reported this long, unless a later one succeeds.
const FAILURE_KEPT: Duration = Duration::from_secs(10);

/// A bucket, under a name that is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BucketId(#[serde(with = "postcard::fixint::le")] pub u64);

impl BucketId {
    pub(crate) fn random() -> Self {
        BucketId(u64::from_le_bytes(random_bytes()))
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.to_be_bytes()
    }
}

/// Why a blob was not read or written.
#[derive(Clone, Debug, thiserror::Error)]
pub enum BlobError {
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error("{0}")]
    Unavailable(String),
    #[error("too many uploads are under way")]
    Busy,
    #[error("the drives are full; delete objects or add a server")]
    Full,
    #[error("{0}")]
    Lost(String),
    #[error("the data was deleted meanwhile")]
    Gone,
}

#[derive(Clone, Copy)]
enum Counter {
    Chunks,
    DeadBytes,
    Commits,
    Outdated,
    /// What waits to be packed, in the catalog and in shards.
    JournalBytes,
    QueuedBytes,
}

impl Counter {
    fn key(self) -> Vec<u8> {
        Table::Blob.key(&[match self {
            Counter::Chunks => b"chunks",
            Counter::DeadBytes => b"dead",
            Counter::Commits => b"commits",
            Counter::Outdated => b"outdated",
            Counter::JournalBytes => b"journal",
            Counter::QueuedBytes => b"queued",
        }])
    }
}

/// Sums over all blobs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// The chunks of blobs that are not dead.
    pub chunks: u64,
    /// About what dead blobs take, and the parts of packs that nothing uses.
    pub dead_bytes: u64,
    /// How many commits have recorded a blob, or moved some into a pack.
    pub commits: u64,
    /// How many of those commits found that the bucket's codec or layout had changed since their blob was begun.
    pub outdated: u64,
}

/// Why nothing may be deleted from the drives until an operator says that this catalog is the right one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Suspension(pub String);

impl Record for Suspension {
    const NAME: &'static str = "suspension";
}

impl Suspension {
    /// Where the catalog keeps it.
    pub fn key() -> Vec<u8> {
        Table::Store.key(&[b"suspension"])
    }
}

/// What goes into a catalog along with an import, which may be older than the drives.
pub fn import_batch() -> Batch {
    let mut batch = Batch::default();
    batch.put(Suspension::key(), &Suspension("the catalog was imported".into()));
    batch
}

struct Shared {
    catalog: Catalog,
    cluster: Arc<Cluster>,
    leases: lease::Leases,
    budget: budget::Budget,
    level: AtomicU8,
    packs: packs::State,
    /// When and why the latest write of a chunk failed, if it did.
    last_failure: Mutex<Option<(Instant, BlobError)>>,
}

/// A handle on a store's blobs.
#[derive(Clone)]
pub struct Blobs(Arc<Shared>);

impl Blobs {
    /// The catalog must hold a [`StoreProtection`].
    pub fn new(catalog: Catalog, cluster: Arc<Cluster>) -> Self {
        Blobs::with_memory(catalog, cluster, DEFAULT_MEMORY, std::env::temp_dir())
    }

    /// Like [`Blobs::new`], in a process with a budget of `bytes`. Uploads that find no memory wait in `spool_dir`.
    pub fn with_memory(catalog: Catalog, cluster: Arc<Cluster>, bytes: u64, spool_dir: PathBuf) -> Self {
        Blobs(Arc::new(Shared {
            catalog,
            cluster,
            leases: lease::Leases::default(),
            budget: budget::Budget::new(bytes, spool_dir),
            level: AtomicU8::default(),
            packs: packs::State::default(),
            last_failure: Mutex::default(),
        }))
    }

    fn note_write(&self, failure: Option<&BlobError>) {
        *self.0.last_failure.lock() = failure.map(|failure| (Instant::now(), failure.clone()));
    }

    /// Why this process's latest write to the drives failed, if it did just now.
    pub fn write_failure(&self) -> Option<BlobError> {
        self.0.last_failure.lock().clone().filter(|(at, _)| at.elapsed() < FAILURE_KEPT).map(|(_, failure)| failure)
    }

    /// The catalog that records them.
    pub fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    /// The servers that hold them.
    pub fn cluster(&self) -> &Arc<Cluster> {
        &self.0.cluster
    }

    /// The counters.
    pub async fn totals(&self) -> Result<Totals, CatalogError> {
        let keys = [Counter::Chunks, Counter::DeadBytes, Counter::Commits, Counter::Outdated].map(Counter::key);
        let values = self.catalog().counters(&keys.each_ref().map(Vec::as_slice)).await?;
        let [chunks, dead_bytes, commits, outdated] = [0, 1, 2, 3].map(|at| values[at].max(0) as u64);
        Ok(Totals { chunks, dead_bytes, commits, outdated })
    }

    /// Whether requests can be served: the catalog answers, and enough servers do for a read.
    pub async fn is_ready(&self) -> bool {
        let up = self.cluster().map().members.iter().filter(|member| self.cluster().is_up(member.id)).count();
        let suffices = |store: Option<StoreProtection>| store.is_some_and(|store| up >= store.layout.k());
        self.catalog().check_current().await.is_ok()
            && self.catalog().get(&StoreProtection::key()).await.is_ok_and(suffices)
    }

    async fn get_all(&self, keys: &[Vec<u8>]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        let mut values = Vec::with_capacity(keys.len());
        for page in keys.chunks(PAGE) {
            values.extend(self.catalog().get_raw(&page.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?);
        }
        Ok(values)
    }

    /// Every entry of a range that is known to be short.
    async fn scan_all(&self, mut range: KeyRange) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        let mut entries = Vec::new();
        loop {
            let page = self.catalog().scan(&range, PAGE).await?;
            let last = page.get(PAGE - 1).map(|(key, _)| key.clone());
            entries.extend(page);
            let Some(last) = last else { return Ok(entries) };
            range = range.after(&last);
        }
    }
}

#[cfg(test)]
impl Blobs {
    /// An empty store in memory, with six servers at 4+2.
    pub(crate) async fn in_memory() -> Self {
        let layout = tomos_codec::Layout::new(4, 2).unwrap();
        let (catalog, mut batch) = (Catalog::in_memory(), Batch::default());
        let protection = StoreProtection { codec: Default::default(), layout, automatic: false, parity_step: 16 };
        batch.put(StoreProtection::key(), &protection);
        catalog.commit(batch).await.unwrap();
        Blobs::new(catalog, Cluster::simulated(layout.width(), layout).await.0)
    }
}
