//! Reading a blob that has no chunks of its own.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tomos_chunkstore::BlobId;

use super::queue::{self, Waiting};
use crate::blobs::record::{BlobRecord, Location};
use crate::blobs::{BlobError, Blobs};

const MAX_CACHED_RECORDS: usize = 16 << 10;

impl Blobs {
    /// Reads a range from the journal or a pack, and follows the blob if it has moved since `record` was read.
    pub(in crate::blobs) fn read_small(
        &self,
        blob: BlobId,
        mut record: Arc<BlobRecord>,
        range: Range<u64>,
    ) -> BoxFuture<'_, Result<Vec<Bytes>, BlobError>> {
        let read = async move {
            if range.end > record.len {
                return Err(BlobError::Lost(format!("blob {blob} is shorter than its object")));
            }
            while !range.is_empty() {
                let outcome = match record.location {
                    Location::Packed { pack, offset } => {
                        self.read_pack(pack, range.start + u64::from(offset)..range.end + u64::from(offset)).await
                    }
                    _ => self.read_journal(blob, &record, range.clone()).await,
                };
                let Err(error @ (BlobError::Gone | BlobError::Lost(_))) = outcome else { return outcome };
                let now = Arc::new(self.record(blob).await?);
                if now.location != record.location {
                    record = now;
                } else if now.is_dead() {
                    return Err(BlobError::Gone);
                } else {
                    let later = Box::pin(self.read_from_later_pack(blob, &now, range)).await;
                    return later.ok_or_else(|| match error {
                        BlobError::Gone => BlobError::Lost(format!("the catalog has lost track of blob {blob}")),
                        lost => lost,
                    });
                }
            }
            Ok(Vec::new())
        };
        read.boxed()
    }

    /// Whether a small blob can be read now. It can be, although other parts of its pack cannot.
    pub async fn is_readable(&self, blob: BlobId, record: &BlobRecord) -> bool {
        !record.location.has_chunks() && self.read_small(blob, record.clone().into(), 0..record.len).await.is_ok()
    }

    async fn read_journal(
        &self,
        blob: BlobId,
        record: &BlobRecord,
        range: Range<u64>,
    ) -> Result<Vec<Bytes>, BlobError> {
        match self.catalog().get(&queue::key(record.bucket, blob)).await? {
            Some(Waiting::Bytes(bytes)) if bytes.len() as u64 == record.len => {
                Ok(vec![bytes.slice(range.start as usize..range.end as usize)])
            }
            _ => Err(BlobError::Gone),
        }
    }

    pub(super) async fn read_pack(&self, pack: BlobId, range: Range<u64>) -> Result<Vec<Bytes>, BlobError> {
        let cache = &self.0.packs.records;
        let cached = cache.read().get(&pack).cloned();
        let mut record = match &cached {
            Some(record) => record.clone(),
            None => Arc::new(self.record(pack).await?),
        };
        let pieces = self.read_window(pack, &mut record, range).await?;
        if !cached.is_some_and(|cached| Arc::ptr_eq(&cached, &record)) {
            let mut cache = cache.write();
            if cache.len() >= MAX_CACHED_RECORDS {
                cache.clear();
            }
            cache.insert(pack, record);
        }
        Ok(pieces)
    }
}
