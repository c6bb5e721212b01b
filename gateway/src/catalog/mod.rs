//! The catalog: an ordered map of bytes with atomic conditional batches. It knows nothing of S3.

mod batch;
mod dump;
mod embedded;
mod key;
#[cfg(any(test, feature = "simulation"))]
mod memory;
mod postgres;
mod read_only;
mod record;
mod retry;
#[cfg(test)]
mod tests;
mod transfer;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;

pub use batch::Batch;
pub use embedded::{Embedded, Start, Unproven};
pub use key::{KeyRange, Table};
pub use record::Record;
pub(crate) use record::{decode_as, encode_as, map_key};
pub use retry::Attempts;
pub use tomos_chunkstore::journal::Protection;
pub use transfer::{Summary, Target, TransferError, import, verify_export};

/// Why the catalog did not do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CatalogError {
    /// A condition did not hold, and nothing changed. Read again and retry.
    #[error("the catalog changed meanwhile")]
    Conflict,
    /// After a commit, this leaves the outcome unknown.
    #[error("the catalog is unavailable: {0}")]
    Unavailable(String),
    #[error("the catalog cannot read {0}")]
    Unreadable(String),
}

/// Why a catalog could not be opened. The message names the cause, and the fix where there is one.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct OpenError(String);

/// A place to keep the catalog. Every call is linearizable, and sees no commit that is not yet durable.
#[async_trait]
pub(crate) trait Backend: Send + Sync + 'static {
    /// Succeeds if no other process has taken this one's place, so that what it reads from now on is not stale.
    async fn check_current(&self) -> Result<(), CatalogError> {
        Ok(())
    }

    /// Succeeds if a commit would. It changes nothing.
    async fn check_writable(&self) -> Result<(), CatalogError> {
        self.commit(Batch::default()).await
    }

    fn is_read_only(&self) -> bool {
        false
    }

    /// How many drives a commit survives the loss of, if that is known.
    fn parity(&self) -> Option<usize> {
        None
    }

    /// The values of the keys, from one instant.
    async fn get(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError>;
    /// The first `limit` entries of the range, in order; fewer only if the range has no more.
    async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError>;
    async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError>;
    /// The counters in a range that are not 0, in order, from one instant.
    async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError>;

    /// Applies the batch at most once, even if the caller stops waiting.
    async fn commit(&self, batch: Batch) -> Result<(), CatalogError>;
    /// Commits, and in the same step shuts out the gateways of older releases that share this catalog.
    async fn commit_and_fence(&self, batch: Batch) -> Result<(), CatalogError> {
        self.commit(batch).await
    }

    /// Gives back the space of what was deleted or replaced, if there is enough of it to be worth the work.
    async fn tidy(&self) -> Result<(), CatalogError> {
        Ok(())
    }

    /// Every entry and then every counter, in order, from one instant.
    fn dump(&self) -> BoxStream<'static, Result<dump::Page, CatalogError>>;
}

/// A handle on the catalog.
#[derive(Clone)]
pub struct Catalog(Arc<dyn Backend>);

impl Catalog {
    /// Succeeds if a commit would now. It changes nothing.
    pub async fn check_writable(&self) -> Result<(), CatalogError> {
        self.0.check_writable().await
    }

    /// Succeeds if reads from now on see every commit so far, through whichever process. Ask before each request.
    pub async fn check_current(&self) -> Result<(), CatalogError> {
        self.0.check_current().await
    }

    /// The stored bytes of several keys, from one instant.
    pub async fn get_raw(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        self.0.get(keys).await
    }

    /// The record under a key.
    pub async fn get<R: Record>(&self, key: &[u8]) -> Result<Option<R>, CatalogError> {
        self.0.get(&[key]).await?.pop().flatten().map(|bytes| R::decode(&bytes)).transpose()
    }

    /// The record under a key, with a condition in `batch` that it stays so.
    pub async fn watch<R: Record>(&self, batch: &mut Batch, key: &[u8]) -> Result<Option<R>, CatalogError> {
        let bytes = self.0.get(&[key]).await?.pop().flatten();
        let record = bytes.as_deref().map(R::decode).transpose()?;
        batch.expect(key.to_vec(), bytes);
        Ok(record)
    }

    /// The first `limit` keys of the range with their stored bytes; fewer only if the range has no more.
    pub async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        if range.start >= range.end || limit == 0 { Ok(Vec::new()) } else { self.0.scan(range, limit).await }
    }

    /// The values of counters.
    pub async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError> {
        self.0.counters(keys).await
    }

    /// The counters that are not 0 in a range that is known to be short, in order.
    pub(crate) async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError> {
        self.0.scan_counters(range).await
    }

    /// How many drives a commit survives the loss of. Of PostgreSQL that is not known.
    pub(crate) fn parity(&self) -> Option<usize> {
        self.0.parity()
    }

    /// Applies all of the batch durably, or none of it.
    pub async fn commit(&self, batch: Batch) -> Result<(), CatalogError> {
        batch.check_limits()?;
        self.0.commit(batch).await
    }

    /// Gives back the space of what was deleted or replaced, if there is enough of it to be worth the work. The
    /// embedded catalog then writes a snapshot, and compacts its index. PostgreSQL sees to its own space.
    pub async fn tidy(&self) -> Result<(), CatalogError> {
        self.0.tidy().await
    }

    /// Commits, and in the same step shuts out the gateways of older releases that share this catalog.
    pub(crate) async fn commit_and_fence(&self, batch: Batch) -> Result<(), CatalogError> {
        batch.check_limits()?;
        self.0.commit_and_fence(batch).await
    }
}
