//! Applying lifecycle rules, a bounded step at a time. The sweep only finds candidates: each deletion checks again, in
//! its own commit, that the version and the rules are as the sweep saw them.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::Lifecycle;
use crate::Timestamp;
use crate::catalog::{KeyRange, Record, Table};
use crate::objects::bucket::Bucket;
use crate::objects::history::{Edit, History};
use crate::objects::multipart::{Upload, UploadId};
use crate::objects::outbox::Cause;
use crate::objects::version::Version;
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

enum Candidate {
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
    /// Moves past one entry, and gives it as a candidate if a rule has expired it. A key's versions come newest first,
    /// so the entry before a noncurrent version is the one that replaced it.
    fn advance(&mut self, rules: &Lifecycle, at: &[u8], bytes: &[u8], now: Timestamp) -> Result<Option<Candidate>> {
        let names = keys::split(at);
        let is_latest = keys::split(&self.after) != names || self.after.first() != at.first();
        self.after = at.to_vec();
        let is_due = |expiry: Option<(Timestamp, &str)>| expiry.is_some_and(|(when, _)| when <= now);
        let table = TABLES[usize::from(self.table)];
        if table == Table::Upload {
            let upload = Upload::decode(bytes)?;
            return Ok(is_due(rules.upload_expiry(names.1, upload.initiated)).then_some(Candidate::Upload(upload.id)));
        }
        let version = Version::decode(bytes)?;
        // An imported version can lie beneath an older local one. It was not noncurrent before it was written.
        let replaced = std::mem::replace(&mut self.modified, version.modified).max(version.modified);
        Ok(if !is_latest {
            rules
                .noncurrent_expired(names.1, &version, replaced, now)
                .map(|keep| Candidate::Noncurrent { version, keep })
        } else if !is_due(rules.expiry(names.1, &version)) {
            None
        } else if table == Table::Object {
            Some(Candidate::Current(version))
        } else {
            version.content.is_none().then_some(Candidate::LoneMarker(version))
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
            if let Some(candidate) = moved.advance(&rules, at, bytes, now)? {
                deletions.push(self.expire(&bucket, keys::split(at).1, candidate, now));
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

    /// Says whether the candidate was still expired, and so has gone.
    async fn expire(&self, bucket: &Bucket, key: &str, candidate: Candidate, now: Timestamp) -> Result<bool> {
        match self.try_expire(bucket, key, &candidate, now).await {
            Err(ObjectError::Locked | ObjectError::NoSuchBucket) => Ok(false),
            outcome => outcome,
        }
    }

    async fn try_expire(&self, bucket: &Bucket, key: &str, candidate: &Candidate, now: Timestamp) -> Result<bool> {
        let cause = Cause::expiry();
        let mut edit = Edit::new(self, bucket, key).caused_by(&cause);
        loop {
            let mut history = edit.begin().await?;
            if history.bucket.settings != bucket.settings || !history.expire(candidate, now).await? {
                return Ok(false);
            } else if edit.commit(history).await? {
                return Ok(true);
            }
        }
    }
}

impl History<'_> {
    /// Adds a candidate's expiry to the batch, or says that it must stay.
    async fn expire(&mut self, candidate: &Candidate, now: Timestamp) -> Result<bool> {
        let (version, is_unchanged) = match candidate {
            Candidate::Upload(id) => return self.abort_upload(*id).await,
            Candidate::Current(version) => (version, self.current.as_ref() == Some(version)),
            Candidate::LoneMarker(version) => (version, self.newest(2).await? == std::slice::from_ref(version)),
            Candidate::Noncurrent { version, keep } => {
                // The latest version stays, and `keep` noncurrent ones.
                let staying = usize::from(*keep) + 1;
                let newest = self.newest(staying).await?;
                let is_beneath_them = newest.get(staying - 1).is_some_and(|last| last.place() > version.place());
                (version, is_beneath_them && self.find(&version.id()).await?.as_ref() == Some(version))
            }
        };
        // As on Amazon, a version waits for its replication.
        if !is_unchanged || self.outgoing.is_pending(version) {
            return Ok(false);
        }
        match candidate {
            Candidate::Current(_) if self.bucket.versioning != Versioning::Off => {
                let owner = self.bucket.owner().to_owned();
                self.push_delete_marker(&owner).await?;
            }
            Candidate::LoneMarker(_) => {
                // Without the marker, an older version that an import brought would become current.
                self.put_key_tombstone(version.modified);
                self.remove(version, now, false).await?;
            }
            _ => self.remove(version, now, false).await?,
        }
        Ok(true)
    }
}
