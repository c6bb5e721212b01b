//! Counting who uses a blob, and what collection may conclude from the catalog.
//!
//! A blob dies in the very batch that drops its last reference, and every new reference is conditional on its record,
//! so nothing can come to refer to a dead blob.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::BlobId;

use super::changes::Changes;
use super::record::{self, BlobRecord};
use super::{BlobError, Blobs, lease};
use crate::catalog::{Batch, CatalogError, KeyRange, Record, Table};

/// Marks a blob in the queue of the dead, whose keys are the time of death and the blob's id.
#[derive(Serialize, Deserialize)]
pub(super) struct Death;

impl Record for Death {
    const NAME: &'static str = "dead blob";
}

fn millis(time: SystemTime) -> [u8; 8] {
    (time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64).to_be_bytes()
}

pub(super) fn death_key(time: SystemTime, blob: BlobId) -> Vec<u8> {
    Table::DeadBlob.key(&[&millis(time), &blob.to_bytes()])
}

/// A blob whose shards may go.
pub struct DeadBlob {
    pub id: BlobId,
    pub record: BlobRecord,
    /// Its place in the queue.
    pub key: Vec<u8>,
    stored: Bytes,
}

/// What the catalog says of a blob whose shards a server has.
#[derive(Clone, Debug)]
pub enum Fate {
    Recorded(BlobRecord),
    /// It has no record and never will.
    Abandoned,
    /// It has no record, and its lease is open.
    Uncommitted,
    /// The catalog has never heard of its lease.
    Unknown,
}

impl Blobs {
    /// Adds to a batch the conditions and changes that move reference counts. Call it at most once per batch.
    pub(crate) async fn change_references(
        &self,
        batch: &mut Batch,
        changes: &[(BlobId, i64)],
    ) -> Result<(), BlobError> {
        let mut sums = BTreeMap::<BlobId, i64>::new();
        changes.iter().for_each(|&(blob, change)| *sums.entry(blob).or_default() += change);
        let keys: Vec<_> = sums.keys().map(|&blob| record::key(blob)).collect();
        let values = self.get_all(&keys).await?;
        let mut records = Changes::default();
        for (((blob, change), key), value) in sums.into_iter().zip(keys).zip(values) {
            let record = value.as_deref().map(BlobRecord::decode).transpose()?.filter(|record| !record.is_dead());
            batch.expect(key, value);
            // The blob is dead. Whoever dropped its last reference also changed the object that the caller read, so a batch
            // that drops one too will conflict, and needs no error here.
            let Some(old) = record else { if change <= 0 { continue } else { return Err(BlobError::Gone) } };
            let new = BlobRecord { references: old.references.saturating_add_signed(change), ..old.clone() };
            records.replace(batch, blob, Some(&old), Some(&new));
        }
        Ok(self.finish_changes(records, batch).await?)
    }

    /// The blobs that have been dead for `grace`, oldest first, from after a place in the queue.
    pub async fn dead(&self, grace: Duration, after: &[u8], limit: usize) -> Result<Vec<DeadBlob>, CatalogError> {
        let mut range = KeyRange::prefix(Table::DeadBlob.key(&[])).after(after);
        // With no grace at all, a clock that was set back must not keep anything.
        if !grace.is_zero() {
            range.end = Table::DeadBlob.key(&[&millis(SystemTime::now().checked_sub(grace).unwrap_or(UNIX_EPOCH))]);
        }
        let queued = self.catalog().scan(&range, limit).await?.into_iter().map(|(key, _)| key);
        let queued: Vec<_> = queued.filter_map(|key| Some((BlobId::from_bytes(key.get(9..)?)?, key))).collect();
        let values = self.get_all(&queued.iter().map(|(id, _)| record::key(*id)).collect::<Vec<_>>()).await?;
        let mut dead = Vec::new();
        for ((id, key), stored) in queued.into_iter().zip(values) {
            let Some(stored) = stored else { continue };
            let record = BlobRecord::decode(&stored)?;
            dead.extend(record.is_dead().then_some(DeadBlob { id, record, key, stored }));
        }
        Ok(dead)
    }

    /// Removes the records of dead blobs. A shard that outlives its record is found as abandoned.
    pub async fn bury(&self, dead: &[DeadBlob]) -> Result<(), CatalogError> {
        let (mut batch, mut changes) = (Batch::default(), Changes::default());
        for blob in dead {
            batch.expect(record::key(blob.id), Some(blob.stored.clone()));
            batch.delete(blob.key.clone());
            changes.replace(&mut batch, blob.id, Some(&blob.record), None);
        }
        self.finish_changes(changes, &mut batch).await?;
        self.catalog().commit(batch).await
    }

    /// The fate of each of some blobs.
    pub async fn fates(&self, blobs: &[BlobId]) -> Result<HashMap<BlobId, Fate>, CatalogError> {
        let mut fates = HashMap::with_capacity(blobs.len());
        let values = self.get_all(&blobs.iter().map(|&blob| record::key(blob)).collect::<Vec<_>>()).await?;
        for (&blob, value) in blobs.iter().zip(values) {
            let fate = match value {
                Some(value) => Fate::Recorded(BlobRecord::decode(&value)?),
                None => self.fate_of_unrecorded(blob).await?,
            };
            fates.insert(blob, fate);
        }
        Ok(fates)
    }

    /// Reads the record again, at the same instant as the lease. Between two reads the blob could commit and its lease
    /// close, and it would then be taken for abandoned.
    async fn fate_of_unrecorded(&self, blob: BlobId) -> Result<Fate, CatalogError> {
        let keys = [record::key(blob), lease::closed_key(blob.lease), lease::open_key(blob.lease)];
        let values = self.catalog().get_raw(&keys.each_ref().map(Vec::as_slice)).await?;
        let (is_closed, is_open) = (values[1].is_some(), values[2].is_some());
        Ok(match &values[0] {
            Some(value) => Fate::Recorded(BlobRecord::decode(value)?),
            // A late renewal can leave a lease both closed and open. Commits look only at whether it is closed.
            None if is_closed => Fate::Abandoned,
            None if is_open => Fate::Uncommitted,
            None => Fate::Unknown,
        })
    }

    /// A page of all blobs, dead ones included, in the order of their ids.
    pub async fn page(&self, after: Option<BlobId>, limit: usize) -> Result<Vec<(BlobId, BlobRecord)>, CatalogError> {
        let range = KeyRange::prefix(Table::Blob.key(&[])).after(&after.map(record::key).unwrap_or_default());
        let entries = self.catalog().scan(&range, limit).await?;
        let named = entries.iter().filter_map(|(key, value)| Some((BlobId::from_bytes(&key[1..])?, value)));
        named.map(|(blob, value)| Ok((blob, BlobRecord::decode(value)?))).collect()
    }
}
