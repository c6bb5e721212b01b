//! A bucket's large settings, such as its policy, which are stored apart from its record.
//!
//! The record names each one's revision, a random number that is fresh for every change. A parsed setting is cached
//! under its revision, so the cache can never be stale.

use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::random_bytes;

use super::Bucket;
use crate::catalog::{Batch, Record};
use crate::objects::version::Tags;
use crate::objects::{ObjectError, Objects, Result, keys};

/// The cache is emptied when its settings' stored sizes add up to this.
const CACHE_BYTES: usize = 2 << 20;

/// Every kind of setting. The discriminants are stored.
#[derive(Clone, Copy)]
pub(crate) enum SettingKind {
    Policy = 0,
    Cors = 1,
    Lifecycle = 2,
    Tags = 3,
    Website = 4,
    TransitionSize = 5,
    BlockedEncryption = 6,
    Grants = 7,
    Quota = 8,
    Notification = 9,
    Replication = 10,
    ForeignIds = 11,
    ImportSource = 12,
}

pub(crate) trait Setting: Record + Send + Sync + 'static {
    const KIND: SettingKind;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct BucketTags(pub(crate) Tags);

impl Record for BucketTags {
    const NAME: &'static str = "bucket tags";
}

impl Setting for BucketTags {
    const KIND: SettingKind = SettingKind::Tags;
}

type Revision = [u8; 12];

/// The revision of each setting that a bucket has, by kind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::objects) struct Revisions(BTreeMap<u8, Revision>);

impl Revisions {
    pub(in crate::objects) fn kinds(&self) -> impl Iterator<Item = u8> {
        self.0.keys().copied()
    }
}

#[derive(Default)]
pub(in crate::objects) struct Cache(Mutex<Cached>);

#[derive(Default)]
struct Cached {
    settings: HashMap<Revision, Arc<dyn Any + Send + Sync>>,
    bytes: usize,
}

impl Cache {
    fn get<S: Setting>(&self, revision: &Revision) -> Option<Arc<S>> {
        self.0.lock().settings.get(revision)?.clone().downcast().ok()
    }

    fn insert<S: Setting>(&self, revision: Revision, setting: Arc<S>, bytes: usize) {
        let mut cached = self.0.lock();
        if cached.bytes > CACHE_BYTES {
            *cached = Cached::default();
        }
        cached.bytes += bytes;
        cached.settings.insert(revision, setting);
    }
}

impl Objects {
    /// The setting as it was when `bucket` was read, or later.
    pub(crate) async fn setting<S: Setting>(&self, bucket: &Bucket) -> Result<Option<Arc<S>>> {
        let kind = S::KIND as u8;
        let Some(revision) = bucket.settings.0.get(&kind) else { return Ok(None) };
        if let Some(setting) = self.0.settings.get(revision) {
            return Ok(Some(setting));
        }
        let stored = self.catalog().get_raw(&[&keys::bucket(&bucket.name), &keys::setting(&bucket.name, kind)]).await?;
        let fresh = bucket.unless_deleted(stored[0].as_deref().map(Bucket::decode).transpose()?)?;
        let (Some(revision), Some(bytes)) = (fresh.settings.0.get(&kind), &stored[1]) else { return Ok(None) };
        let setting = Arc::new(S::decode(bytes)?);
        self.0.settings.insert(*revision, setting.clone(), bytes.len());
        Ok(Some(setting))
    }

    /// Replaces or removes a setting.
    pub(crate) async fn set_setting<S: Setting>(&self, bucket: &Bucket, setting: Option<&S>) -> Result<()> {
        self.change_settings(bucket, |bucket, batch| bucket.stage(batch, setting)).await
    }

    /// Changes a bucket and any of its settings, with [`Bucket::stage`], in one commit.
    pub(crate) async fn change_settings(
        &self,
        bucket: &Bucket,
        change: impl Fn(&mut Bucket, &mut Batch),
    ) -> Result<()> {
        self.update_bucket_with::<ObjectError>(bucket, |bucket, batch| {
            change(bucket, batch);
            Ok(())
        })
        .await
    }
}

impl Bucket {
    pub(crate) fn has_setting(&self, kind: SettingKind) -> bool {
        self.settings.0.contains_key(&(kind as u8))
    }

    /// Replaces or removes a setting, in a batch that will also store this record.
    pub(crate) fn stage<S: Setting>(&mut self, batch: &mut Batch, setting: Option<&S>) {
        let (kind, key) = (S::KIND as u8, keys::setting(&self.name, S::KIND as u8));
        if let Some(setting) = setting {
            self.settings.0.insert(kind, random_bytes());
            batch.put(key, setting);
        } else {
            self.settings.0.remove(&kind);
            batch.delete(key);
        }
    }
}
