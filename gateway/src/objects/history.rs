//! Changing the versions of one key. A [`History`] builds one batch, and an [`Edit`] makes attempts until one commits.
//!
//! Every commit keeps these true:
//!
//! - The object table holds a key's latest version, unless that is a delete marker. So plain reads and listings never
//!   meet old versions.
//! - From a key's first write under versioning, the version table holds all its versions, the current one too. Until
//!   then it holds none, and the key's one object is at [`Place::UNVERSIONED`].
//! - A version in that table whose id is `null` or another store's has a pointer, which gives its place.
//! - Blobs' reference counts, usage counters and the outbox change in the same batch as the versions.
//!
//! Each read of the bucket or of a version becomes a condition of the batch, so what was decided from it still holds at
//! the commit. Reads see the catalog as it was before the batch, and not the batch's own changes.

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use tokio::sync::MutexGuard;
use tomos_chunkstore::{BlobId, random_bytes};

use super::acl::Acl;
use super::bucket::Bucket;
use super::imported::{ForeignIds, ImportSource, RANK_GAP};
use super::multipart::{Upload, part_list};
use super::outbox::{Cause, Outgoing};
use super::version::{Attributes, Content, Data, Origin, Part, Place, Ties, Version, VersionId};
use super::{ObjectError, Objects, Result, Versioning, keys};
use crate::Timestamp;
use crate::catalog::{Attempts, Batch, KeyRange, Record};
use crate::sealing::{KeyId, note_use};

/// The sequence number of a key's first write under versioning. 1 is kept for an object from before.
const FIRST_SEQUENCE: u64 = 2;
/// A commit that deletes many versions takes no further one once it lets go of this many blobs, or has so many
/// entries for the outbox.
const BLOBS_PER_COMMIT: usize = 10_000;
const ENTRIES_PER_COMMIT: usize = 1000;

/// The attempts at one change to a key.
pub(super) struct Edit<'a> {
    objects: &'a Objects,
    bucket: &'a Bucket,
    key: &'a str,
    cause: Option<&'a Cause>,
    attempts: Attempts,
    /// Held from the first conflict on, so that this gateway's writers of a key try one at a time.
    turn: Option<MutexGuard<'a, ()>>,
}

/// One attempt: what it has read of the key, and the batch that it is building.
pub(super) struct History<'a> {
    pub(super) objects: &'a Objects,
    pub(super) key: &'a str,
    /// As it is now, and must stay until the commit.
    pub(super) bucket: Bucket,
    /// The key's entry in the object table, as it was read. It is cleared if the batch moves that version elsewhere.
    pub(super) current: Option<Version>,
    pub(super) batch: Batch,
    /// The id that the next version must get.
    pub(super) reserved: Option<VersionId>,
    pub(super) outgoing: Outgoing<'a>,
    pub(super) import_source: Option<Arc<ImportSource>>,
    /// Whether no earlier attempt has conflicted.
    is_first_attempt: bool,
    /// The changes to blobs' reference counts.
    references: Vec<(BlobId, i64)>,
    /// By how many bytes the batch makes the bucket larger.
    growth: i64,
    /// The master keys of the versions that the batch writes.
    master_keys: BTreeSet<KeyId>,
}

impl<'a> Edit<'a> {
    /// A change that raises no events.
    pub(super) fn new(objects: &'a Objects, bucket: &'a Bucket, key: &'a str) -> Self {
        Edit { objects, bucket, key, cause: None, attempts: Attempts::default(), turn: None }
    }

    /// Says who makes the change and how, so that the bucket's webhooks get an event for it.
    pub(super) fn caused_by(self, cause: &'a Cause) -> Self {
        Edit { cause: Some(cause), ..self }
    }

    /// Starts an attempt, from a fresh read of the bucket and the key's current version.
    pub(super) async fn begin(&self) -> Result<History<'a>> {
        let at = [keys::bucket(&self.bucket.name), keys::object(&self.bucket.name, self.key)];
        let stored = self.objects.catalog().get_raw(&[&at[0], &at[1]]).await?;
        let bucket = self.bucket.unless_deleted(stored[0].as_deref().map(Bucket::decode).transpose()?)?;
        let current = stored[1].as_deref().map(Version::decode).transpose()?;
        let mut batch = Batch::default();
        at.into_iter().zip(stored).for_each(|(key, value)| batch.expect(key, value));
        let (reserved, references, growth, master_keys) = Default::default();
        Ok(History {
            objects: self.objects,
            key: self.key,
            outgoing: Outgoing::new(self.objects, &bucket, self.key, self.cause).await?,
            import_source: self.objects.setting(&bucket).await?,
            bucket,
            current,
            batch,
            reserved,
            is_first_attempt: self.turn.is_none(),
            references,
            growth,
            master_keys,
        })
    }

    /// False means that something changed meanwhile: begin again.
    pub(super) async fn commit(&mut self, mut history: History<'_>) -> Result<bool> {
        self.objects.enforce_quota(&mut history.batch, &history.bucket, history.growth).await?;
        self.objects.0.blobs.change_references(&mut history.batch, &history.references).await?;
        note_use(self.objects.catalog(), &mut history.batch, history.master_keys).await?;
        history.outgoing.enqueue(self.objects.catalog(), &mut history.batch).await?;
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
    fn version_key(&self, place: Place) -> Vec<u8> {
        keys::version(&self.bucket.name, self.key, place)
    }

    /// The first `limit` versions in the range, newest first. The batch conflicts if any of them changes, or if another
    /// appears among them.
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

    /// The newest entry of the version table that lies beneath a place.
    pub(super) async fn beneath(&mut self, place: Place) -> Result<Option<Version>> {
        let older = keys::versions(&self.bucket.name, self.key).after(&self.version_key(place));
        Ok(self.watch_first(older, 1).await?.pop())
    }

    /// The current version or the delete marker that stands in its place.
    pub(super) async fn latest(&mut self) -> Result<Option<Version>> {
        if self.current.is_some() || self.bucket.versioning == Versioning::Off {
            return Ok(self.current.clone());
        }
        Ok(self.newest(1).await?.pop())
    }

    /// The version with this id.
    pub(super) async fn find(&mut self, id: &VersionId) -> Result<Option<Version>> {
        if let Some(current) = self.current.as_ref().filter(|current| current.id() == *id) {
            return Ok(Some(current.clone()));
        }
        let (catalog, mut place) = (self.objects.catalog(), None);
        if *id == VersionId::Null || self.bucket.has_foreign_ids() {
            place = catalog.watch(&mut self.batch, &keys::pointer(&self.bucket.name, self.key, id)).await?;
        }
        let Some(place) = place.or(id.own_place()) else { return Ok(None) };
        let at = self.version_key(place);
        Ok(catalog.watch::<Version>(&mut self.batch, &at).await?.filter(|version| version.id() == *id))
    }

    /// The version that a replica was stored as, if it has been sent before.
    pub(super) async fn existing_replica(&mut self) -> Result<Option<Version>> {
        let Some(id) = self.outgoing.replica_id().filter(|_| self.bucket.versioning == Versioning::Enabled) else {
            return Ok(None);
        };
        match self.find(&id).await? {
            // A `null` version is sent under its lasting id, and may come back to the store that it came from.
            None if id.own_place().is_none() => {
                Ok(self.find(&VersionId::Null).await?.filter(|null| null.lasting_id() == id))
            }
            found => Ok(found),
        }
    }

    /// Adds the latest version, or a delete marker if there is no content. The caller accounts for the content's blobs.
    pub(super) async fn push(&mut self, content: Option<Content>, mut attributes: Attributes) -> Result<Version> {
        let modified = Timestamp::now();
        if content.is_some() && attributes.lock.retention.is_none() {
            attributes.lock.retention = self.bucket.lock.and_then(|lock| lock.retention_from(modified));
        }
        let is_versioned = self.bucket.versioning == Versioning::Enabled;
        let (sequence, nonce) = (self.next_sequence(content.is_some()).await?, is_versioned.then(random_bytes));
        let mut version = Version { sequence, nonce, modified, content, attributes, ties: Ties::default() };
        self.apply_reserved_id(&mut version)?;
        // If not, another reserved version came first. The two writes overlapped, so this one may count as the earlier.
        let is_latest = version.sequence >= sequence;
        if !is_latest {
            self.require_vacant(version.place()).await?;
        } else if is_versioned {
            self.begin_versioning();
        } else if (self.bucket.versioning == Versioning::Suspended || self.current.is_some())
            && let Some(replaced) = self.find(&VersionId::Null).await?
        {
            // The new version's id is `null`, which only one can have.
            self.erase(&replaced, modified, false).await?;
        }
        if self.outgoing.is_replica() {
            version.ties.origin = Origin::Replica;
            // It keeps the id that it has at its source, unless a version here has that already.
            if is_versioned && self.existing_replica().await?.is_none() {
                version.ties.foreign_id = self.outgoing.replica_id().map(|id| id.to_string());
            }
        }
        self.outgoing.created(&mut version, is_latest);
        self.add(&version, is_latest);
        Ok(version)
    }

    pub(super) async fn push_delete_marker(&mut self, owner: &str) -> Result<Version> {
        self.push(None, Attributes { acl: Acl::private(owner), ..Attributes::default() }).await
    }

    /// The sequence number that puts a new version above all others.
    async fn next_sequence(&mut self, has_content: bool) -> Result<u64> {
        Ok(match self.bucket.versioning {
            Versioning::Off => Place::UNVERSIONED.sequence,
            // A key with no current version is mostly new, so assuming that saves a read. If it has a delete marker,
            // the batch conflicts and the next attempt reads it.
            Versioning::Enabled if self.is_first_attempt && self.current.is_none() && has_content => {
                self.batch.expect_empty(keys::versions(&self.bucket.name, self.key));
                FIRST_SEQUENCE
            }
            _ => self.latest().await?.map_or(FIRST_SEQUENCE, |latest| FIRST_SEQUENCE.max(latest.sequence + 1)),
        })
    }

    /// Gives a new version the reserved id, if there is one. It fails if versioning has been switched since the id was
    /// reserved, so that it is of the wrong kind.
    fn apply_reserved_id(&self, version: &mut Version) -> Result<()> {
        match (&self.reserved, version.nonce) {
            (None, _) | (Some(VersionId::Null), None) => {}
            (Some(VersionId::Numbered { sequence, nonce }), Some(_)) => {
                (version.sequence, version.nonce) = (*sequence, Some(*nonce));
            }
            _ => return Err(ObjectError::Changed),
        }
        Ok(())
    }

    async fn require_vacant(&mut self, place: Place) -> Result<()> {
        let at = self.version_key(place);
        match self.objects.catalog().watch::<Version>(&mut self.batch, &at).await? {
            Some(_) => Err(ObjectError::Changed),
            None => Ok(()),
        }
    }

    /// Stores a new version at the place that it names.
    pub(super) fn add(&mut self, version: &Version, is_latest: bool) {
        self.count(version, 1);
        self.store(version);
        if is_latest {
            self.set_current(Some(version));
        }
    }

    /// Moves an object from before versioning into the version table, and gives it as it is there.
    pub(super) fn begin_versioning(&mut self) -> Option<Version> {
        let version = self.current.take_if(|current| current.place() == Place::UNVERSIONED)?;
        let version = match version.ties.origin {
            Origin::Imported(_) => version.at(Place::imported(RANK_GAP)),
            _ => version.at(Place::numbered(1)),
        };
        self.store(&version);
        Some(version)
    }

    /// Deletes a version for good, unless it is locked. The one before it becomes current if it was the latest.
    pub(super) async fn remove(&mut self, version: &Version, now: Timestamp, bypass_governance: bool) -> Result<()> {
        self.erase(version, now, bypass_governance).await?;
        self.outgoing.removed(version);
        self.update_current(&BTreeSet::from([version.place()])).await
    }

    /// Makes the newest version that is left current, after the batch has erased those at these places.
    pub(super) async fn update_current(&mut self, removed: &BTreeSet<Place>) -> Result<()> {
        if removed.contains(&Place::UNVERSIONED) {
            self.set_current(None);
        } else if !removed.is_empty() && self.latest().await?.is_some_and(|it| removed.contains(&it.place())) {
            let newest = self.newest(removed.len() + 1).await?;
            self.set_current(newest.iter().find(|version| !removed.contains(&version.place())));
        }
        Ok(())
    }

    /// Whether further deletions should wait for another commit.
    pub(super) fn is_large(&self) -> bool {
        self.references.len() >= BLOBS_PER_COMMIT || self.outgoing.entry_count() >= ENTRIES_PER_COMMIT
    }

    /// Stores new attributes of a version that exists.
    pub(super) fn rewrite(&mut self, version: &Version) {
        self.store(version);
        if self.current.as_ref().is_some_and(|current| current.place() == version.place()) {
            self.set_current(Some(version));
        }
    }

    pub(super) fn change_references<'p>(&mut self, parts: impl IntoIterator<Item = &'p Part>, change: i64) {
        self.references.extend(parts.into_iter().flat_map(|part| &part.piece).map(|piece| (piece.blob, change)));
    }

    /// Destroys a version, unless it is locked, and sees to it that no import brings it back. If it fails, the batch is
    /// as it was. It leaves the choice of the current version to the caller.
    pub(super) async fn erase(&mut self, version: &Version, now: Timestamp, bypass_governance: bool) -> Result<()> {
        self.erase_without_tombstone(version, now, bypass_governance).await?;
        self.put_tombstone(&version.id(), version.modified);
        Ok(())
    }

    /// Every path that destroys a version comes through here, so that none can miss its lock.
    pub(super) async fn erase_without_tombstone(
        &mut self,
        version: &Version,
        now: Timestamp,
        bypass_governance: bool,
    ) -> Result<()> {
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
        if version.place() != Place::UNVERSIONED {
            self.batch.delete(self.version_key(version.place()));
            if version.needs_pointer() {
                self.batch.delete(keys::pointer(&self.bucket.name, self.key, &version.id()));
            }
        }
        Ok(())
    }

    /// Writes a version's entry in the version table, and its pointer, if it is to have them.
    fn store(&mut self, version: &Version) {
        if version.ties.foreign_id.is_some() && !self.bucket.has_foreign_ids() {
            self.bucket.stage(&mut self.batch, Some(&ForeignIds));
            self.batch.put(keys::bucket(&self.bucket.name), &self.bucket);
        }
        self.master_keys.extend(version.master_key());
        if version.place() != Place::UNVERSIONED {
            self.batch.put(self.version_key(version.place()), version);
            if version.needs_pointer() {
                self.batch.put(keys::pointer(&self.bucket.name, self.key, &version.id()), &version.place());
            }
        }
    }

    /// Makes the object table show the key's latest version.
    pub(super) fn set_current(&mut self, latest: Option<&Version>) {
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
