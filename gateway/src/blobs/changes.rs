//! The one way in which blob records change, so that all that is derived from them changes in the same batch: the
//! counters, the digests, the queues of the dead and of the unpacked, and the references to packs.

use std::collections::BTreeMap;
use std::time::SystemTime;

use tomos_chunkstore::BlobId;

use super::packs::queue::{self, Waiting};
use super::packs::repack::{self, RepackCandidate};
use super::record::{self, BlobRecord, Location};
use super::references::{Death, death_key};
use super::{Blobs, BucketId, Counter, expected};
use crate::catalog::{Batch, CatalogError, Record};

/// The records that leave one pack.
#[derive(Default)]
struct Departures {
    count: u64,
    bytes: u64,
}

/// What the changes of one batch add up to. It must be given to [`Blobs::finish_changes`].
#[derive(Default)]
pub(super) struct Changes {
    counters: BTreeMap<Vec<u8>, i64>,
    departures: BTreeMap<(BlobId, BucketId), Departures>,
}

impl Changes {
    pub(super) fn add(&mut self, counter: Vec<u8>, amount: i64) {
        let sum = self.counters.entry(counter).or_default();
        *sum = sum.wrapping_add(amount);
    }

    /// Writes or removes a blob's record. The batch must be conditional on its being `old`.
    pub(super) fn replace(
        &mut self,
        batch: &mut Batch,
        blob: BlobId,
        old: Option<&BlobRecord>,
        new: Option<&BlobRecord>,
    ) {
        match new {
            Some(new) => batch.put(record::key(blob), new),
            None => batch.delete(record::key(blob)),
        }
        let counts_the_same = |(old, new): (&BlobRecord, &BlobRecord)| {
            (old.is_dead(), old.location, old.narrow, &old.runs) == (new.is_dead(), new.location, new.narrow, &new.runs)
        };
        // As when only the number of references changes, and the blob lives on.
        if old.zip(new).is_some_and(counts_the_same) {
            return;
        }
        old.into_iter().for_each(|old| self.count(blob, old, -1));
        new.into_iter().for_each(|new| self.count(blob, new, 1));
        if new.is_some_and(BlobRecord::is_dead) && !old.is_some_and(BlobRecord::is_dead) {
            batch.put(death_key(SystemTime::now(), blob), &Death);
        }
        if old.map(|old| old.location) == new.map(|new| new.location) {
            return;
        }
        // The blob has come, moved or gone, so the queue and its old pack must follow. A blob that enters the journal
        // has been queued by its writer, which has the bytes.
        if let Some(old) = old.filter(|old| old.location.is_waiting()) {
            batch.delete(queue::key(old.bucket, blob));
        }
        if let Some(new) = new.filter(|new| new.location == Location::Queued) {
            batch.put(queue::key(new.bucket, blob), &Waiting::in_shards(new));
        }
        if let Some((old, pack)) = old.and_then(|old| Some((old, old.pack()?))) {
            let departures = self.departures.entry((pack, old.bucket)).or_default();
            departures.count += 1;
            departures.bytes += old.len;
        }
    }

    fn count(&mut self, blob: BlobId, record: &BlobRecord, sign: i64) {
        match record.is_dead() {
            true => self.add(Counter::DeadBytes.key(), sign * record.stored_len(blob) as i64),
            false => self.add(Counter::Chunks.key(), sign * i64::from(record.chunk_count())),
        }
        match record.location {
            Location::Journal => self.add(Counter::JournalBytes.key(), sign * queue::weight(record.len) as i64),
            Location::Queued => self.add(Counter::QueuedBytes.key(), sign * queue::weight(record.len) as i64),
            _ => {}
        }
        if matches!(record.location, Location::Chunks | Location::Queued) {
            expected::terms(blob, record, |counter, amount| self.add(counter, sign.wrapping_mul(amount)));
        }
    }

    /// Writes or removes a pack's entry among the repack candidates. The batch must be conditional on the pack's record.
    pub(super) fn replace_candidate(
        &mut self,
        batch: &mut Batch,
        key: Vec<u8>,
        old: Option<RepackCandidate>,
        new: Option<RepackCandidate>,
    ) {
        let unused = |entry: Option<RepackCandidate>| entry.map_or(0, |entry| entry.unused as i64);
        self.add(Counter::DeadBytes.key(), unused(new) - unused(old));
        match new {
            Some(new) => batch.put(key, &new),
            None => batch.delete(key),
        }
    }
}

impl Blobs {
    /// Adds to the batch what follows from its changes. A pack dies with the last record that points at it.
    pub(super) async fn finish_changes(&self, mut changes: Changes, batch: &mut Batch) -> Result<(), CatalogError> {
        for ((pack, bucket), departures) in std::mem::take(&mut changes.departures) {
            let (key, candidate_key) = (record::key(pack), repack::key(bucket, pack));
            let values = self.catalog().get_raw(&[&key, &candidate_key]).await?;
            let old = values[0].as_deref().map(BlobRecord::decode).transpose()?;
            let candidate = values[1].as_deref().map(RepackCandidate::decode).transpose()?;
            batch.expect(key, values[0].clone());
            // If it is dead, the records have left it since they were read, and this batch will not commit.
            let Some(old) = old.filter(|old| !old.is_dead()) else { continue };
            let new = BlobRecord { references: old.references.saturating_sub(departures.count), ..old.clone() };
            let left = candidate.unwrap_or(RepackCandidate::whole(old.len)).without(departures.bytes);
            changes.replace_candidate(batch, candidate_key, candidate, (!new.is_dead()).then_some(left));
            changes.replace(batch, pack, Some(&old), Some(&new));
        }
        changes.counters.into_iter().for_each(|(counter, amount)| batch.add(counter, amount));
        Ok(())
    }

    /// Adds to a batch the change of one record, with all that follows from it.
    pub(super) async fn put_record(
        &self,
        batch: &mut Batch,
        blob: BlobId,
        old: Option<&BlobRecord>,
        new: &BlobRecord,
    ) -> Result<(), CatalogError> {
        let mut changes = Changes::default();
        changes.replace(batch, blob, old, Some(new));
        self.finish_changes(changes, batch).await
    }
}
