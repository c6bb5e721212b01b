//! Buckets: their record, and creating, changing, listing and deleting them.

pub(crate) mod grants;
mod quota;
pub(crate) mod settings;

use serde::{Deserialize, Serialize};

use super::acl::{Acl, Ownership, PublicAccessBlock};
use super::encryption::DefaultEncryption;
use super::list::ListQuery;
use super::lock::LockSettings;
use super::{ObjectError, Objects, Result, keys};
use crate::Timestamp;
use crate::blobs::BucketId;
use crate::catalog::{Attempts, Batch, KeyRange, Record, Table};
use settings::{BucketTags, Revisions, SettingKind};

const SEARCH_PAGE: usize = 1000;

/// Whether a bucket keeps old versions. It never returns to `Off`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Versioning {
    Off,
    Enabled,
    Suspended,
}

/// Read by every request and a condition of every write, so large settings are kept apart.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Bucket {
    pub(crate) name: String,
    pub(crate) id: BucketId,
    pub(crate) created: Timestamp,
    pub(crate) acl: Acl,
    /// The region that its creator named, kept only to be shown.
    pub(crate) location: String,
    pub(crate) versioning: Versioning,
    pub(crate) lock: Option<LockSettings>,
    pub(crate) ownership: Option<Ownership>,
    pub(crate) public_access_block: Option<PublicAccessBlock>,
    pub(crate) encryption: Option<DefaultEncryption>,
    pub(super) settings: Revisions,
}

impl Record for Bucket {
    const NAME: &'static str = "bucket";
}

impl Bucket {
    pub(crate) fn new(name: &str, acl: Acl) -> Self {
        Bucket {
            name: name.to_owned(),
            id: BucketId::random(),
            created: Timestamp::now(),
            acl,
            location: String::new(),
            versioning: Versioning::Off,
            lock: None,
            ownership: None,
            public_access_block: None,
            encryption: None,
            settings: Revisions::default(),
        }
    }

    pub(crate) fn owner(&self) -> &str {
        &self.acl.owner
    }

    pub(crate) fn ignores_acls(&self) -> bool {
        self.ownership == Some(Ownership::BucketOwnerEnforced)
    }

    /// Who counts as the owner of an object with this list.
    pub(crate) fn owner_of<'a>(&'a self, object: &'a Acl) -> &'a str {
        if self.ignores_acls() { self.owner() } else { &object.owner }
    }

    /// Whether a version here has ever had an id that another store gave.
    pub(crate) fn has_foreign_ids(&self) -> bool {
        self.has_setting(SettingKind::ForeignIds)
    }

    pub(crate) fn blocks(&self) -> PublicAccessBlock {
        self.public_access_block.unwrap_or_default()
    }

    pub(crate) fn set_versioning(&mut self, versioning: Versioning) -> Result<()> {
        if self.lock.is_some() && versioning != Versioning::Enabled {
            return Err(ObjectError::BucketState("Versioning cannot be suspended on a bucket with object lock"));
        }
        if self.has_setting(SettingKind::Replication) && versioning != Versioning::Enabled {
            return Err(ObjectError::BucketState("Versioning cannot be suspended on a bucket with replication rules"));
        }
        self.versioning = versioning;
        Ok(())
    }

    pub(crate) fn set_lock(&mut self, lock: LockSettings) -> Result<()> {
        if self.versioning != Versioning::Enabled {
            return Err(ObjectError::BucketState("Versioning must be enabled before object lock"));
        }
        self.lock = Some(lock);
        Ok(())
    }

    /// Gives `fresh`, the record just read under this bucket's name. It fails if this bucket has been deleted meanwhile,
    /// even if another now has the name.
    pub(super) fn unless_deleted(&self, fresh: Option<Bucket>) -> Result<Bucket> {
        fresh.filter(|fresh| fresh.id == self.id).ok_or(ObjectError::NoSuchBucket)
    }
}

impl Objects {
    pub(crate) async fn bucket(&self, name: &str) -> Result<Bucket> {
        self.catalog().get(&keys::bucket(name)).await?.ok_or(ObjectError::NoSuchBucket)
    }

    /// Reads the bucket again, and makes the batch conditional on that.
    pub(super) async fn watch_bucket(&self, batch: &mut Batch, bucket: &Bucket) -> Result<Bucket> {
        bucket.unless_deleted(self.catalog().watch(batch, &keys::bucket(&bucket.name)).await?)
    }

    /// Stores the bucket, unless its name is taken: then it returns the bucket that has the name.
    pub(crate) async fn create_bucket(&self, bucket: &Bucket, tags: Option<&BucketTags>) -> Result<Option<Bucket>> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            if let Some(existing) = self.catalog().watch(&mut batch, &keys::bucket(&bucket.name)).await? {
                return Ok(Some(existing));
            }
            let mut bucket = bucket.clone();
            if tags.is_some() {
                bucket.stage(&mut batch, tags);
            }
            batch.put(keys::bucket(&bucket.name), &bucket);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(None);
            }
        }
    }

    /// Applies `change` to the latest state of the bucket, atomically.
    pub(crate) async fn update_bucket<E: From<ObjectError>>(
        &self,
        bucket: &Bucket,
        change: impl Fn(&mut Bucket) -> Result<(), E>,
    ) -> Result<(), E> {
        self.update_bucket_with(bucket, |bucket, _| change(bucket)).await
    }

    /// The same for a change that cannot fail.
    pub(crate) async fn set_in_bucket(&self, bucket: &Bucket, change: impl Fn(&mut Bucket)) -> Result<()> {
        self.update_bucket(bucket, |bucket| {
            change(bucket);
            Ok(())
        })
        .await
    }

    pub(super) async fn update_bucket_with<E: From<ObjectError>>(
        &self,
        bucket: &Bucket,
        change: impl Fn(&mut Bucket, &mut Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let mut fresh = self.watch_bucket(&mut batch, bucket).await?;
            change(&mut fresh, &mut batch)?;
            batch.put(keys::bucket(&bucket.name), &fresh);
            if attempts.commit(self.catalog(), batch).await.map_err(ObjectError::from)? {
                return Ok(());
            }
        }
    }

    /// Deletes a bucket that holds no versions, and aborts its unfinished uploads.
    pub(crate) async fn delete_bucket(&self, bucket: &Bucket) -> Result<()> {
        let all = |table| KeyRange::prefix(keys::within(table, &bucket.name, ""));
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let fresh = self.watch_bucket(&mut batch, bucket).await?;
            for table in [Table::Object, Table::Version] {
                if !self.catalog().scan(&all(table), 1).await?.is_empty() {
                    return Err(ObjectError::BucketNotEmpty);
                }
                batch.expect_empty(all(table));
            }
            let query = ListQuery { limit: SEARCH_PAGE, ..ListQuery::default() };
            let uploads = self.list_uploads(bucket, &query, None).await?;
            for (key, upload) in &uploads.entries {
                self.abort_upload_if_present(bucket, key, upload.id).await?;
            }
            if uploads.truncated {
                continue;
            }
            batch.expect_empty(all(Table::Upload));
            fresh.settings.kinds().for_each(|kind| batch.delete(keys::setting(&bucket.name, kind)));
            batch.delete(keys::bucket(&bucket.name));
            self.0.blobs.forget_bucket(&mut batch, bucket.id);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(());
            }
        }
    }

    /// The first `limit` buckets after `after` that have the prefix and are `wanted`, in order of name.
    pub(crate) async fn buckets(
        &self,
        prefix: &str,
        after: &str,
        limit: usize,
        wanted: impl Fn(&Bucket) -> bool,
    ) -> Result<Vec<Bucket>> {
        let mut range = KeyRange::prefix(keys::bucket(prefix)).after(&keys::bucket(after));
        let (mut found, mut step) = (Vec::new(), limit.min(SEARCH_PAGE));
        while found.len() < limit {
            let page = self.catalog().scan(&range, step).await?;
            for (_, bytes) in &page {
                found.extend(Some(Bucket::decode(bytes)?).filter(&wanted));
            }
            let Some((last, _)) = page.get(step - 1) else { break };
            (range, step) = (range.after(last), SEARCH_PAGE);
        }
        found.truncate(limit);
        Ok(found)
    }
}
