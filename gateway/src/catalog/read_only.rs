//! A catalog that refuses every commit.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;

use super::{Backend, Batch, Catalog, CatalogError, KeyRange, dump};

struct ReadOnly(Arc<dyn Backend>);

pub(super) fn refusal() -> CatalogError {
    CatalogError::Unavailable("the store was started with --read-only".into())
}

impl Catalog {
    /// The same catalog, through a handle that changes nothing.
    pub fn read_only(&self) -> Catalog {
        Catalog(Arc::new(ReadOnly(self.0.clone())))
    }

    /// Whether every commit is refused.
    pub fn is_read_only(&self) -> bool {
        self.0.is_read_only()
    }
}

#[async_trait]
impl Backend for ReadOnly {
    fn is_read_only(&self) -> bool {
        true
    }

    async fn check_current(&self) -> Result<(), CatalogError> {
        self.0.check_current().await
    }

    async fn get(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        self.0.get(keys).await
    }

    async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        self.0.scan(range, limit).await
    }

    async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError> {
        self.0.counters(keys).await
    }

    async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError> {
        self.0.scan_counters(range).await
    }

    async fn commit(&self, _: Batch) -> Result<(), CatalogError> {
        Err(refusal())
    }

    fn dump(&self) -> BoxStream<'static, Result<dump::Page, CatalogError>> {
        self.0.dump()
    }
}
