//! One attempt at changing the versions of one key: every read becomes a condition of the batch.
//!
//! The object table holds a key's current version, unless that is a delete marker, so reads and listings never meet
//! old versions. From a key's first write under versioning, the version table holds all its versions, the current one
//! too, and the null-version table says which of them has the id `null`.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};
use tokio::sync::MutexGuard;
use tomos_chunkstore::{BlobId, random_bytes};

use super::bucket::Bucket;
use super::multipart::Upload;
use super::version::{Attributes, Content, Data, Part, Version, VersionId};
use super::{ObjectError, Objects, Result, Versioning, keys, part_list};
use crate::Timestamp;
use crate::catalog::{Attempts, Batch, KeyRange, Record};
use crate::sealing::{KeyId, note_use};

/// The sequence number of a key's first write under versioning. 1 is kept for an object from before.
const FIRST_SEQUENCE: u64 = 2;

#[derive(Serialize, Deserialize)]
pub(super) struct NullVersion {
    pub(super) sequence: u64,
}

impl Record for NullVersion {
    const NAME: &'static str = "null version";
}

/// The attempts at one change to a key.
pub(super) struct Edit<'a> {
    objects: &'a Objects,
    bucket: &'a Bucket,
    key: &'a str,
    attempts: Attempts,
    turn: Option<MutexGuard<'a, ()>>,
}

pub(super) struct History<'a> {
    objects: &'a Objects,
    key: &'a str,
    /// As it is now, and must stay until the commit.
    pub(super) bucket: Bucket,
    pub(super) current: Option<Version>,
    pub(super) batch: Batch,
    /// The id that the next version must get.
    pub(super) reserved: Option<VersionId>,
    /// Whether no earlier attempt has conflicted.
    is_first: bool,
    references: Vec<(BlobId, i64)>,
    /// By how many bytes the batch makes the bucket larger.
    growth: i64,
    /// The master keys of the versions that the batch writes.
    master_keys: BTreeSet<KeyId>,
}

impl<'a> Edit<'a> {
    pub(super) fn new(objects: &'a Objects, bucket: &'a Bucket, key: &'a str) -> Self {
        Edit { objects, bucket, key, attempts: Attempts::default(), turn: None }
    }

    pub(super) async fn begin(&self) -> Result<History<'a>> {
        let at = [keys::bucket(&self.bucket.name), keys::object(&self.bucket.name, self.key)];
        let stored = self.objects.catalog().get_raw(&[&at[0], &at[1]]).await?;
        let bucket = self.bucket.still(stored[0].as_deref().map(Bucket::decode).transpose()?)?;
        let current = stored[1].as_deref().map(Version::decode).transpose()?;
        let mut batch = Batch::default();
        at.into_iter().zip(stored).for_each(|(key, value)| batch.expect(key, value));
        let (reserved, references, growth, master_keys) = Default::default();
        let is_first = self.turn.is_none();
        Ok(History {
            objects: self.objects,
            key: self.key,
            bucket,
            current,
            batch,
            reserved,
            is_first,
            references,
            growth,
            master_keys,
        })
    }

    /// False means that something changed meanwhile: begin again.
    pub(super) async fn commit(&mut self, mut history: History<'_>) -> Result<bool> {
        self.objects.hold_to_quota(&mut history.batch, &history.bucket, history.growth).await?;
        self.objects.0.blobs.change_references(&mut history.batch, &history.references).await?;
        note_use(self.objects.catalog(), &mut history.batch, history.master_keys).await?;
        let committed = self.attempts.commit(self.objects.catalog(), history.batch).await?;
        // Of the writers that race for a key, only one can win each round, so this gateway's losers queue up.
        if !committed && self.turn.is_none() {
            let mut hasher = DefaultHasher::new();
            (&self.bucket.name, self.key).hash(&mut hasher);
            let queues = &self.objects.0.contention;
            self.turn = Some(queues[hasher.finish() as usize % queues.len()].lock().await);
        }
        Ok(committed)
    }
}

impl History<'_> {
    fn version_key(&self, sequence: u64) -> Vec<u8> {
        keys::version(&self.bucket.name, self.key, sequence)
    }

    /// The first `limit` versions in the range, newest first.
    async fn watch_first(&mut self, mut range: KeyRange, limit: usize) -> Result<Vec<Version>> {
        let mut versions = Vec::new();
        for (key, bytes) in self.objects.catalog().scan(&range, limit).await? {
            versions.push(Version::decode(&bytes)?);
            self.batch.expect_empty(KeyRange { start: range.start.clone(), end: key.clone() });
            range = range.after(&key);
            self.batch.expect(key, Some(bytes));
        }
        if versions.len() < limit {
            self.batch.expect_empty(range);
        }
        Ok(versions)
    }

    /// The `limit` newest entries of the version table.
    pub(super) async fn newest(&mut self, limit: usize) -> Result<Vec<Version>> {
        self.watch_first(keys::versions(&self.bucket.name, self.key), limit).await
    }

    /// The current version or the delete marker that stands in its place.
    pub(super) async fn latest(&mut self) -> Result<Option<Version>> {
        if self.current.is_some() || self.bucket.versioning == Versioning::Off {
            return Ok(self.current.clone());
        }
        Ok(self.newest(1).await?.pop())
    }

    pub(super) async fn find(&mut self, id: VersionId) -> Result<Option<Version>> {
        if let Some(current) = self.current.as_ref().filter(|current| current.id() == id) {
            return Ok(Some(current.clone()));
        }
        let catalog = self.objects.catalog();
        let sequence = match id {
            VersionId::Numbered { sequence, .. } => sequence,
            VersionId::Null => {
                match catalog.watch(&mut self.batch, &keys::null_version(&self.bucket.name, self.key)).await? {
                    Some(NullVersion { sequence }) => sequence,
                    None => return Ok(None),
                }
            }
        };
        let at = self.version_key(sequence);
        Ok(catalog.watch::<Version>(&mut self.batch, &at).await?.filter(|version| version.id() == id))
    }

    /// Adds the latest version, or a delete marker if there is no content. The caller accounts for the content's blobs.
    pub(super) async fn push(&mut self, content: Option<Content>, mut attributes: Attributes) -> Result<Version> {
        let modified = Timestamp::now();
        if content.is_some() && attributes.lock.retention.is_none() {
            attributes.lock.retention = self.bucket.lock.and_then(|lock| lock.retention_from(modified));
        }
        let nonce = (self.bucket.versioning == Versioning::Enabled).then(random_bytes);
        let sequence = match self.bucket.versioning {
            Versioning::Off => 0,
            // A key with no current version is mostly new, so this saves a read. A delete marker makes it conflict.
            Versioning::Enabled if self.is_first && self.current.is_none() && content.is_some() => {
                self.batch.expect_empty(keys::versions(&self.bucket.name, self.key));
                FIRST_SEQUENCE
            }
            _ => self.latest().await?.map_or(FIRST_SEQUENCE, |latest| FIRST_SEQUENCE.max(latest.sequence + 1)),
        };
        let (sequence, nonce) = match (self.reserved, nonce) {
            (None, _) | (Some(VersionId::Null), None) => (sequence, nonce),
            (Some(VersionId::Numbered { sequence: ahead, nonce }), Some(_)) if ahead >= sequence => {
                (ahead, Some(nonce))
            }
            // Another reserved version came first. The two writes overlapped, so this one may count as the earlier.
            (Some(VersionId::Numbered { sequence, nonce }), Some(_)) => {
                let at = self.version_key(sequence);
                if self.objects.catalog().watch::<Version>(&mut self.batch, &at).await?.is_some() {
                    return Err(ObjectError::Changed);
                }
                let version = Version { sequence, nonce: Some(nonce), modified, content, attributes };
                self.count(&version, 1);
                self.enter(&version);
                return Ok(version);
            }
            _ => return Err(ObjectError::Changed),
        };
        if nonce.is_some() {
            if let Some(unversioned) = self.current.take_if(|current| current.sequence == 0) {
                self.enter(&Version { sequence: 1, ..unversioned });
            }
        } else if (sequence > 0 || self.current.is_some())
            && let Some(replaced) = self.find(VersionId::Null).await?
        {
            self.erase(&replaced, modified, false).await?;
        }
        let version = Version { sequence, nonce, modified, content, attributes };
        self.count(&version, 1);
        self.enter(&version);
        self.set_current(Some(&version));
        Ok(version)
    }

    /// Deletes a version for good, unless it is locked. The one before it becomes current if it was the latest.
    pub(super) async fn remove(&mut self, version: &Version, now: Timestamp, bypass_governance: bool) -> Result<()> {
        self.erase(version, now, bypass_governance).await?;
        if version.sequence == 0 {
            self.set_current(None);
        } else if self.latest().await?.is_some_and(|latest| latest.sequence == version.sequence) {
            let older = keys::versions(&self.bucket.name, self.key).after(&self.version_key(version.sequence));
            let previous = self.watch_first(older, 1).await?;
            self.set_current(previous.first());
        }
        Ok(())
    }

    /// Makes the newest version that is left current, once those with these sequence numbers have been removed.
    pub(super) async fn uncover(&mut self, removed: &BTreeSet<u64>) -> Result<()> {
        if removed.contains(&0) {
            self.set_current(None);
        } else if !removed.is_empty() && self.latest().await?.is_some_and(|it| removed.contains(&it.sequence)) {
            let newest = self.newest(removed.len() + 1).await?;
            self.set_current(newest.iter().find(|version| !removed.contains(&version.sequence)));
        }
        Ok(())
    }

    /// How many references to blobs the batch will change.
    pub(super) fn reference_count(&self) -> usize {
        self.references.len()
    }

    /// Stores new attributes of a version that exists.
    pub(super) fn rewrite(&mut self, version: &Version) {
        self.enter(version);
        if self.current.as_ref().is_some_and(|current| current.sequence == version.sequence) {
            self.set_current(Some(version));
        }
    }

    pub(super) fn change_references<'p>(&mut self, parts: impl IntoIterator<Item = &'p Part>, change: i64) {
        self.references.extend(parts.into_iter().flat_map(|part| &part.piece).map(|piece| (piece.blob, change)));
    }

    /// Every path that destroys a version comes through here, so that none can miss its lock. If it fails, the batch
    /// is as it was. It leaves the choice of the current version to the caller.
    pub(super) async fn erase(&mut self, version: &Version, now: Timestamp, bypass_governance: bool) -> Result<()> {
        version.attributes.lock.check_deletable(now, bypass_governance)?;
        if let Some(content) = &version.content {
            let parts = match self.objects.parts_of(content).await {
                // The version went after it was read, so the batch will conflict.
                Err(ObjectError::Changed) => Vec::new(),
                parts => parts?,
            };
            self.change_references(&parts, -1);
            if let Data::Parts { list, .. } = content.data {
                part_list::delete(&mut self.batch, list, &parts);
            }
        }
        self.count(version, -1);
        if version.sequence > 0 {
            self.batch.delete(self.version_key(version.sequence));
            if version.nonce.is_none() {
                self.batch.delete(keys::null_version(&self.bucket.name, self.key));
            }
        }
        Ok(())
    }

    fn enter(&mut self, version: &Version) {
        self.master_keys.extend(version.master_key());
        if version.sequence > 0 {
            self.batch.put(self.version_key(version.sequence), version);
            if version.nonce.is_none() {
                self.batch
                    .put(keys::null_version(&self.bucket.name, self.key), &NullVersion { sequence: version.sequence });
            }
        }
    }

    fn set_current(&mut self, latest: Option<&Version>) {
        self.master_keys.extend(latest.and_then(Version::master_key));
        let at = keys::object(&self.bucket.name, self.key);
        match latest.filter(|version| version.content.is_some()) {
            Some(version) => self.batch.put(at, version),
            None => self.batch.delete(at),
        }
    }

    /// Counts parts that come or go in an upload.
    pub(super) fn count_parts<'p>(&mut self, upload: &Upload, parts: impl IntoIterator<Item = &'p Part>, sign: i64) {
        if upload.is_counted() {
            let bytes = sign * parts.into_iter().map(|part| part.size as i64).sum::<i64>();
            self.batch.add(keys::unfinished_bytes(self.bucket.id), bytes);
            self.growth += bytes;
        }
    }

    fn count(&mut self, version: &Version, sign: i64) {
        let Some(content) = &version.content else { return };
        self.growth += sign * content.size as i64;
        for [objects, bytes] in [keys::usage(Some(self.bucket.id)), keys::usage(None)] {
            self.batch.add(objects, sign);
            self.batch.add(bytes, sign * content.size as i64);
        }
    }
}
