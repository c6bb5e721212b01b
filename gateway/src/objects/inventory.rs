//! What operators ask about buckets and objects: usage, and which blobs belong to what.

use std::collections::BTreeMap;

use tomos_chunkstore::BlobId;

use super::bucket::Bucket;
use super::encryption::segments::stored_len;
use super::multipart::{MAX_PARTS, Upload};
use super::version::{Part, Place, Version, VersionId};
use super::{ObjectError, Objects, Result, Versioning, keys};
use crate::Timestamp;
use crate::blobs::BucketId;
use crate::catalog::{KeyRange, Record, Table};

/// Stored object versions and their bytes. Delete markers and unfinished uploads are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub objects: u64,
    pub bytes: u64,
}

/// A bucket and what it holds.
#[derive(Clone, Debug)]
pub struct BucketSummary {
    pub name: String,
    pub id: BucketId,
    pub owner: String,
    pub created: Timestamp,
    pub versioning: Versioning,
    pub usage: Usage,
}

/// An object version or an unfinished upload, with its blobs.
#[derive(Clone, Debug)]
pub struct BlobHolder {
    pub bucket: String,
    pub key: String,
    /// A version's id, or `upload ID`.
    pub version: String,
    pub blobs: Vec<BlobId>,
}

/// How far [`Objects::walk`] has come.
#[derive(Clone, Debug, Default)]
pub struct WalkCursor {
    table: usize,
    after: Vec<u8>,
}

fn blobs(parts: Vec<Part>) -> impl Iterator<Item = (BlobId, u64)> {
    parts.into_iter().filter_map(|part| {
        part.piece.map(|piece| (piece.blob, if piece.key.is_some() { stored_len(part.size) } else { part.size }))
    })
}

impl Objects {
    async fn usages(&self, of: impl Iterator<Item = Option<BucketId>>) -> Result<Vec<Usage>> {
        let counters: Vec<Vec<u8>> = of.flat_map(keys::usage).collect();
        let values = self.catalog().counters(&counters.iter().map(Vec::as_slice).collect::<Vec<_>>()).await?;
        Ok(values
            .chunks(2)
            .map(|pair| Usage { objects: pair[0].max(0) as u64, bytes: pair[1].max(0) as u64 })
            .collect())
    }

    /// The whole store's usage, from counters.
    pub async fn usage(&self) -> Result<Usage> {
        Ok(self.usages([None].into_iter()).await?.pop().unwrap_or_default())
    }

    /// The id under which a bucket's blobs are kept.
    pub async fn bucket_id(&self, name: &str) -> Result<BucketId> {
        Ok(self.bucket(name).await?.id)
    }

    /// Whether the user owns any bucket.
    pub async fn owns_buckets(&self, user: &str) -> Result<bool> {
        Ok(!self.buckets("", "", 1, |bucket| bucket.owner() == user).await?.is_empty())
    }

    /// Buckets in order of name.
    pub async fn bucket_summaries(&self, after: Option<&str>, limit: usize) -> Result<Vec<BucketSummary>> {
        self.summarise(self.buckets("", after.unwrap_or_default(), limit, |_| true).await?).await
    }

    /// The quotas of those of the first `limit` buckets after `after` that have one.
    pub async fn quotas(&self, after: Option<&str>, limit: usize) -> Result<BTreeMap<String, u64>> {
        let mut quotas = BTreeMap::new();
        for bucket in self.buckets("", after.unwrap_or_default(), limit, |_| true).await? {
            match self.quota_of(&bucket).await {
                Err(ObjectError::NoSuchBucket) => {}
                quota => quotas.extend(quota?.map(|quota| (bucket.name, quota))),
            }
        }
        Ok(quotas)
    }

    /// One bucket.
    pub async fn bucket_summary(&self, name: &str) -> Result<BucketSummary> {
        self.summarise(vec![self.bucket(name).await?]).await?.pop().ok_or(ObjectError::NoSuchBucket)
    }

    async fn summarise(&self, buckets: Vec<Bucket>) -> Result<Vec<BucketSummary>> {
        let ids: Vec<_> = buckets.iter().map(|bucket| Some(bucket.id)).collect();
        let usages = self.usages(ids.into_iter()).await?;
        let summaries = buckets.into_iter().zip(usages).map(|(bucket, usage)| BucketSummary {
            name: bucket.name,
            id: bucket.id,
            owner: bucket.acl.owner,
            created: bucket.created,
            versioning: bucket.versioning,
            usage,
        });
        Ok(summaries.collect())
    }

    /// The blobs of a version (by default the current one), in order, with their stored lengths.
    pub async fn blobs_of(&self, bucket: &str, key: &str, version: Option<&str>) -> Result<Vec<(BlobId, u64)>> {
        let id = version.map(|text| VersionId::parse(text).ok_or(ObjectError::NoSuchVersion)).transpose()?;
        let missing = if id.is_some() { ObjectError::NoSuchVersion } else { ObjectError::NoSuchKey };
        let content =
            self.lookup(bucket, key, id.as_ref()).await?.1.and_then(|version| version.content).ok_or(missing)?;
        Ok(blobs(self.parts_of(&content).await?).collect())
    }

    /// The next page, perhaps empty, of everything that holds blobs; `None` at the end.
    pub async fn walk(&self, cursor: &mut WalkCursor, limit: usize) -> Result<Option<Vec<BlobHolder>>> {
        // Blobs move only from an earlier of these tables to a later one, so the walk misses none.
        let Some(&table) = [Table::Upload, Table::Object, Table::Version].get(cursor.table) else { return Ok(None) };
        let page = self.catalog().scan(&KeyRange::prefix(table.key(&[])).after(&cursor.after), limit).await?;
        let mut holders = Vec::new();
        for (at, bytes) in &page {
            let (version, parts) = if table == Table::Upload {
                let id = Upload::decode(bytes)?.id;
                (format!("upload {id}"), self.uploaded_parts(id, 0, MAX_PARTS.into()).await?)
            } else {
                let version = Version::decode(bytes)?;
                let listed_later = table == Table::Object && version.place() != Place::UNVERSIONED;
                let Some(content) = version.content.as_ref().filter(|_| !listed_later) else { continue };
                match self.parts_of(content).await {
                    Err(ObjectError::Changed) => continue,
                    parts => (version.id().to_string(), parts?),
                }
            };
            let (bucket, key) = keys::split(at);
            let blobs = blobs(parts).map(|(blob, _)| blob).collect();
            holders.push(BlobHolder { bucket: bucket.to_owned(), key: key.to_owned(), version, blobs });
        }
        *cursor = match page.last() {
            Some((last, _)) if page.len() == limit => WalkCursor { table: cursor.table, after: last.clone() },
            _ => WalkCursor { table: cursor.table + 1, after: Vec::new() },
        };
        Ok(Some(holders))
    }
}
