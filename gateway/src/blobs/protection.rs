//! Which codec and layout a bucket's blobs should have.

use serde::{Deserialize, Serialize};
use tomos_codec::{Codec, Layout};

use super::{Blobs, BucketId};
use crate::catalog::{Batch, CatalogError, KeyRange, Record, Table};

/// The store's own choice, for buckets that have made none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreProtection {
    pub codec: Codec,
    pub layout: Layout,
    /// Whether `layout` follows the number of servers.
    pub automatic: bool,
    pub parity_step: u32,
}

impl Record for StoreProtection {
    const NAME: &'static str = "store protection";
}

impl StoreProtection {
    /// Where the catalog keeps it.
    pub fn key() -> Vec<u8> {
        Table::Store.key(&[b"protection"])
    }
}

/// What an operator chose for one bucket. Unlike the store's, it applies to stored blobs too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketProtection {
    pub codec: Option<Codec>,
    pub layout: Option<Layout>,
}

impl Record for BucketProtection {
    const NAME: &'static str = "bucket protection";
}

impl BucketProtection {
    /// Where the catalog keeps a bucket's.
    pub fn key(bucket: BucketId) -> Vec<u8> {
        Table::Protection.key(&[&bucket.to_bytes()])
    }

    /// What new blobs get.
    pub fn or(self, store: StoreProtection) -> (Codec, Layout) {
        (self.codec.unwrap_or(store.codec), self.layout.unwrap_or(store.layout))
    }
}

/// The store's choice and a bucket's, from the values of their keys.
pub(super) fn decode(values: &[Option<bytes::Bytes>]) -> Result<(StoreProtection, BucketProtection), CatalogError> {
    let store = StoreProtection::decode(values[0].as_deref().unwrap_or_default())?;
    Ok((store, values[1].as_deref().map(BucketProtection::decode).transpose()?.unwrap_or_default()))
}

impl Blobs {
    /// The choices that bear on a bucket.
    pub async fn protection(&self, bucket: BucketId) -> Result<(StoreProtection, BucketProtection), CatalogError> {
        let values = self.catalog().get_raw(&[&StoreProtection::key(), &BucketProtection::key(bucket)]).await?;
        decode(&values)
    }

    /// Every bucket that has made a choice.
    pub async fn protected_buckets(&self) -> Result<Vec<(BucketId, BucketProtection)>, CatalogError> {
        let entries = self.scan_all(KeyRange::prefix(Table::Protection.key(&[]))).await?;
        let bucket = |key: &[u8]| BucketId(key.last_chunk().copied().map_or(0, u64::from_be_bytes));
        entries.iter().map(|(key, value)| Ok((bucket(key), BucketProtection::decode(value)?))).collect()
    }

    /// Adds to the batch that deletes a bucket the removal of its choice.
    pub(crate) fn forget_bucket(&self, batch: &mut Batch, bucket: BucketId) {
        batch.delete(BucketProtection::key(bucket));
    }
}
