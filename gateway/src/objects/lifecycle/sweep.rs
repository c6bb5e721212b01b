//! Applying lifecycle rules, a bounded step at a time. The sweep only nominates: each deletion checks again, in its
//! own commit, that the version and the rules are as the sweep saw them.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::Lifecycle;
use crate::Timestamp;
use crate::catalog::{KeyRange, Record, Table};
use crate::objects::acl::Acl;
use crate::objects::bucket::Bucket;
use crate::objects::history::Edit;
use crate::objects::multipart::{Upload, UploadId};
use crate::objects::outbox::Cause;
use crate::objects::version::{Attributes, Version};
use crate::objects::{ObjectError, Objects, Result, Versioning, keys};

const ENTRIES_PER_STEP: usize = 256;
const DELETIONS_AT_ONCE: usize = 16;
const TABLES: [Table; 3] = [Table::Object, Table::Version, Table::Upload];

/// How far a pass over all buckets has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LifecycleCursor {
    /// The last bucket that is done.
    done: String,
    /// Within the next one: the table, and the last catalog key seen there or the end of the last prefix.
    table: u8,
    after: Vec<u8>,
    /// When the version under `after` was written.
    modified: Timestamp,
}

/// What one step did.
#[derive(Clone, Copy, Debug, Default)]
pub struct LifecycleStep {
    pub examined: u64,
    pub expired: u64,
    /// The pass is over, and the cursor is back at the start.
    pub finished: bool,
}

enum Nominee {
    Current(Version),
    LoneMarker(Version),
    Noncurrent { version: Version, keep: u8 },
    Upload(UploadId),
}

/// A place after every catalog key that has the prefix, and before all later ones. No object's key holds this byte.
fn end_of(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[u8::MAX]].concat()
}

impl LifecycleCursor {
    /// Moves past one entry, and says what should become of it.
    fn pass(&mut self, rules: &Lifecycle, at: &[u8], bytes: &[u8], now: Timestamp) -> Result<Option<Nominee>> {
        let names = keys::split(at);
        let is_latest = keys::split(&self.after) != names || self.after.first() != at.first();
        self.after = at.to_vec();
        let is_due = |expiry: Option<(Timestamp, &str)>| expiry.is_some_and(|(when, _)| when <= now);
        let table = TABLES[usize::from(self.table)];
        if table == Table::Upload {
            let upload = Upload::decode(bytes)?;
            return Ok(is_due(rules.upload_expiry(names.1, upload.initiated)).then_some(Nominee::Upload(upload.id)));
        }
        let version = Version::decode(bytes)?;
        let replaced = std::mem::replace(&mut self.modified, version.modified);
        Ok(if !is_latest {
            rules.noncurrent_expired(names.1, &version, replaced, now).map(|keep| Nominee::Noncurrent { version, keep })
        } else if !is_due(rules.expiry(names.1, &version)) {
            None
        } else if table == Table::Object {
            Some(Nominee::Current(version))
        } else {
            version.content.is_none().then_some(Nominee::LoneMarker(version))
        })
    }
}

impl Objects {
    /// Examines the next few hundred entries, and deletes what has expired by `now`.
    pub async fn lifecycle_step(&self, cursor: &mut LifecycleCursor, now: Timestamp) -> Result<LifecycleStep> {
        let Some(bucket) = self.buckets("", &cursor.done, 1, |_| true).await?.pop() else {
            *cursor = LifecycleCursor::default();
            return Ok(LifecycleStep { finished: true, ..LifecycleStep::default() });
        };
        let next_bucket = LifecycleCursor { done: bucket.name.clone(), ..LifecycleCursor::default() };
        let rules = self.setting::<Lifecycle>(&bucket).await?.filter(|rules| rules.enabled().next().is_some());
        let (Some(rules), Some(&table)) = (rules, TABLES.get(usize::from(cursor.table))) else {
            *cursor = next_bucket;
            return Ok(LifecycleStep::default());
        };
        let mut prefixes = rules.prefixes(table).into_iter().map(|prefix| keys::within(table, &bucket.name, prefix));
        let Some(prefix) = prefixes.find(|prefix| cursor.after < end_of(prefix)) else {
            let done = std::mem::take(&mut cursor.done);
            *cursor = LifecycleCursor { done, table: cursor.table + 1, ..LifecycleCursor::default() };
            return Ok(LifecycleStep::default());
        };
        let range = KeyRange::prefix(prefix.clone()).after(&cursor.after);
        let page = self.catalog().scan(&range, ENTRIES_PER_STEP).await?;
        let (mut moved, mut deletions) = (cursor.clone(), Vec::new());
        for (at, bytes) in &page {
            if let Some(nominee) = moved.pass(&rules, at, bytes, now)? {
                deletions.push(self.expire(&bucket, keys::split(at).1, nominee, now));
            }
        }
        let outcomes: Vec<bool> = stream::iter(deletions).buffer_unordered(DELETIONS_AT_ONCE).try_collect().await?;
        if page.len() < ENTRIES_PER_STEP {
            moved.after = end_of(&prefix);
        }
        *cursor = moved;
        let expired = outcomes.into_iter().map(u64::from).sum();
        Ok(LifecycleStep { examined: page.len() as u64, expired, finished: false })
    }

    /// Says whether the nominee was still expired, and so has gone.
    async fn expire(&self, bucket: &Bucket, key: &str, nominee: Nominee, now: Timestamp) -> Result<bool> {
        match self.try_expire(bucket, key, &nominee, now).await {
            Err(ObjectError::Locked | ObjectError::NoSuchBucket) => Ok(false),
            outcome => outcome,
        }
    }

    async fn try_expire(&self, bucket: &Bucket, key: &str, nominee: &Nominee, now: Timestamp) -> Result<bool> {
        let cause = Cause::expiry();
        let mut edit = Edit::new(self, bucket, key).because(&cause);
        loop {
            let mut history = edit.begin().await?;
            if history.bucket.settings != bucket.settings {
                return Ok(false);
            }
            let (version, still_expired) = match nominee {
                Nominee::Upload(id) => {
                    drop(edit);
                    return self.abort_upload_if_present(bucket, key, *id).await;
                }
                Nominee::Current(version) => (version, history.current.as_ref() == Some(version)),
                Nominee::LoneMarker(version) => (version, history.newest(2).await? == std::slice::from_ref(version)),
                Nominee::Noncurrent { version, keep } => {
                    let staying = usize::from(*keep) + 1;
                    let newer = history.newest(staying).await?;
                    let old_enough = newer.get(staying - 1).is_some_and(|last| last.place() > version.place());
                    (version, old_enough && history.find(&version.id()).await?.as_ref() == Some(version))
                }
            };
            // As on Amazon, a version waits for its replication.
            if !still_expired || history.outgoing.is_pending(version) {
                return Ok(false);
            } else if matches!(nominee, Nominee::LoneMarker(_)) {
                history.keep_key_from_import(version.modified);
            }
            if matches!(nominee, Nominee::Current(_)) && history.bucket.versioning != Versioning::Off {
                history.push(None, Attributes { acl: Acl::private(bucket.owner()), ..Attributes::default() }).await?;
            } else {
                history.remove(version, now, false).await?;
            }
            if edit.commit(history).await? {
                return Ok(true);
            }
        }
    }
}
