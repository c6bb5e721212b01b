//! Listing a bucket's objects, versions and uploads. Each common prefix costs one seek, however much lies under it.

mod scanner;

use super::bucket::Bucket;
use super::multipart::{Upload, UploadId};
use super::version::{Place, Version, VersionId};
use super::{Objects, Result, keys};
use crate::catalog::{KeyRange, Record, Table};
use scanner::Scanner;

/// The first fetch of a listing with a delimiter, which may have to skip most of it.
const FIRST_STEP_WITH_DELIMITER: usize = 32;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ListQuery<'a> {
    pub(crate) prefix: &'a str,
    /// Empty for none.
    pub(crate) delimiter: &'a str,
    /// Only what sorts after this key or common prefix; empty for the start.
    pub(crate) after: &'a str,
    /// Of entries and common prefixes together.
    pub(crate) limit: usize,
}

pub(crate) struct Listing<T> {
    pub(crate) entries: Vec<(String, T)>,
    pub(crate) prefixes: Vec<String>,
    pub(crate) truncated: bool,
}

pub(crate) struct ListedVersion {
    pub(crate) version: Version,
    pub(crate) is_latest: bool,
}

impl<T> Listing<T> {
    fn new() -> Self {
        Listing { entries: Vec::new(), prefixes: Vec::new(), truncated: false }
    }

    /// Call it only when another entry is waiting, since it marks a full page as truncated.
    fn is_full(&mut self, query: &ListQuery<'_>) -> bool {
        let full = self.entries.len() + self.prefixes.len() >= query.limit;
        self.truncated = full && query.limit > 0;
        full
    }

    /// Where the next page starts, if there is one: the last common prefix, or the last key with its entry.
    pub(crate) fn resume_after(&self) -> Option<(&str, Option<&T>)> {
        let entry = self.entries.last().map(|(key, entry)| (key.as_str(), Some(entry)));
        let prefix = self.prefixes.last().map(|prefix| (prefix.as_str(), None));
        entry.into_iter().chain(prefix).max_by_key(|(name, _)| *name).filter(|_| self.truncated)
    }
}

impl ListQuery<'_> {
    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let rest = key.strip_prefix(self.prefix).filter(|_| !self.delimiter.is_empty())?;
        Some(&key[..self.prefix.len() + rest.find(self.delimiter)? + self.delimiter.len()])
    }
}

/// The first catalog key after all whose object key has the prefix.
fn past(table: Table, bucket: &Bucket, prefix: &str) -> Vec<u8> {
    KeyRange::prefix(keys::within(table, &bucket.name, prefix)).end
}

impl Objects {
    /// A scanner that starts after the query's key, or from `resume`, a catalog key among that key's entries.
    fn scanner(&self, table: Table, bucket: &Bucket, query: &ListQuery<'_>, resume: Option<Vec<u8>>) -> Scanner<'_> {
        let mut range = KeyRange::prefix(keys::within(table, &bucket.name, query.prefix));
        let start = match (query.common_prefix(query.after), resume) {
            (Some(prefix), _) => past(table, bucket, prefix),
            (None, Some(resume)) => resume,
            (None, None) => [keys::within(table, &bucket.name, query.after), vec![1]].concat(),
        };
        range.start = range.start.max(start);
        let step =
            if query.delimiter.is_empty() { query.limit + 1 } else { FIRST_STEP_WITH_DELIMITER.min(query.limit + 1) };
        Scanner::new(self.catalog(), range, step)
    }

    async fn list_table<R: Record>(
        &self,
        table: Table,
        bucket: &Bucket,
        query: &ListQuery<'_>,
        resume: Option<Vec<u8>>,
    ) -> Result<Listing<R>> {
        let (mut scanner, mut listing) = (self.scanner(table, bucket, query, resume), Listing::new());
        loop {
            scanner.fill().await?;
            let Some(next) = scanner.peek().filter(|_| !listing.is_full(query)) else { return Ok(listing) };
            let key = keys::split(next).1.to_owned();
            if let Some(prefix) = query.common_prefix(&key) {
                scanner.skip_to(past(table, bucket, prefix));
                listing.prefixes.push(prefix.to_owned());
            } else if let Some(bytes) = scanner.take() {
                listing.entries.push((key, R::decode(&bytes)?));
            }
        }
    }

    pub(crate) async fn list_objects(&self, bucket: &Bucket, query: &ListQuery<'_>) -> Result<Listing<Version>> {
        self.list_table(Table::Object, bucket, query, None).await
    }

    /// With `after_upload`, the listing starts among the uploads of the query's key.
    pub(crate) async fn list_uploads(
        &self,
        bucket: &Bucket,
        query: &ListQuery<'_>,
        after_upload: Option<UploadId>,
    ) -> Result<Listing<Upload>> {
        let resume = after_upload.map(|id| [keys::upload(&bucket.name, query.after, id), vec![0]].concat());
        self.list_table(Table::Upload, bucket, query, resume).await
    }

    /// With `after_version`, the listing starts among the versions of the query's key.
    pub(crate) async fn list_versions(
        &self,
        bucket: &Bucket,
        query: &ListQuery<'_>,
        after_version: Option<VersionId>,
    ) -> Result<Listing<ListedVersion>> {
        let mut resume = None;
        // The key whose latest version the listing has already passed.
        let mut begun = String::new();
        if let Some(id) = after_version {
            let start = self.position_after(bucket, query.after, &id).await?;
            let newer = KeyRange { end: start.clone(), ..keys::versions(&bucket.name, query.after) };
            if !self.catalog().scan(&newer, 1).await?.is_empty() {
                begun = query.after.to_owned();
            }
            resume = Some(start);
        }
        let mut objects = self.scanner(Table::Object, bucket, query, None);
        let mut versions = self.scanner(Table::Version, bucket, query, resume);
        let mut listing = Listing::new();
        loop {
            // An object from before versioning may enter the version table at any time, and never leaves it. Reading
            // that table second means that it is seen in one of the two.
            if objects.fill().await? {
                versions.refresh();
            }
            versions.fill().await?;
            let (object_key, version_key) =
                (objects.peek().map(|at| keys::split(at).1), versions.peek().map(|at| keys::split(at).1));
            let Some(key) = object_key.into_iter().chain(version_key).min().map(str::to_owned) else {
                return Ok(listing);
            };
            let (in_objects, in_versions) = (object_key == Some(&key), version_key == Some(&key));
            if listing.is_full(query) {
                return Ok(listing);
            }
            if let Some(prefix) = query.common_prefix(&key) {
                objects.skip_to(past(Table::Object, bucket, prefix));
                versions.skip_to(past(Table::Version, bucket, prefix));
                listing.prefixes.push(prefix.to_owned());
                continue;
            }
            let current = if in_objects { objects.take() } else { None };
            if let Some(bytes) = if in_versions { versions.take() } else { current } {
                let is_latest = std::mem::replace(&mut begun, key.clone()) != key;
                if !in_versions {
                    versions.skip_to(keys::versions(&bucket.name, &key).end);
                }
                listing.entries.push((key, ListedVersion { version: Version::decode(&bytes)?, is_latest }));
            }
        }
    }

    /// The catalog key that follows a version, which need not exist any more. One with a pointer leaves no trace of its
    /// place when it goes, so its key starts again: that may repeat entries, but skips none.
    async fn position_after(&self, bucket: &Bucket, key: &str, id: &VersionId) -> Result<Vec<u8>> {
        let place: Option<Place> = match id.own_place() {
            Some(place) if !bucket.has_foreign_ids() => Some(place),
            Some(_) => self.lookup(&bucket.name, key, Some(id)).await?.1.map(|version| version.place()),
            None => self.catalog().get(&keys::pointer(&bucket.name, key, id)).await?,
        };
        let all = keys::versions(&bucket.name, key);
        Ok(match place {
            Some(place) => all.after(&keys::version(&bucket.name, key, place)).start,
            None => all.start,
        })
    }
}
