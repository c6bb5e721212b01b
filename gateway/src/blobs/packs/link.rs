//! Pointing blob records at a pack whose shards are flushed, in small batches that clients' commits pass between.
//!
//! - Each batch is conditional on the pack's record and on those of the members that it moves, so none undoes a deletion.
//! - The pack gets its record in the batch that moves its first members. If it has none to move, it never gets one.
//! - If the pack dies between two batches, linking stops, since its shards may be gone.

use tomos_chunkstore::BlobId;

use super::format::Member;
use super::repack::{self, RepackCandidate};
use super::{Packed, queue};
use crate::blobs::changes::Changes;
use crate::blobs::record::{self, BlobRecord, Location};
use crate::blobs::{BlobError, Blobs, BucketId, Counter, NewBlob};
use crate::catalog::{Batch, CatalogError, Record};

const MEMBERS_PER_BATCH: usize = 512;
/// A member whose record changes under this many batches in a row stays where it is.
const MAX_CONFLICTS: usize = 24;

/// A pack that may have no record yet. It gets one with its first members.
#[derive(Clone, Copy)]
pub(super) enum Pack<'a> {
    New(&'a NewBlob),
    /// Found on the drives, with the record that its shards imply and the bytes of all its members.
    Found {
        id: BlobId,
        record: &'a BlobRecord,
        bytes: u64,
    },
}

/// One pack's linking.
struct Linking<'a> {
    blobs: &'a Blobs,
    pack: Pack<'a>,
    id: BlobId,
    bucket: BucketId,
    /// The bytes of all its members.
    bytes: u64,
    /// Whether it has had a record. If that is gone, its shards may be too.
    recorded: bool,
    done: Packed,
}

impl Blobs {
    /// Moves into a pack those of its members that have a record. The others' bytes count as unused.
    pub(super) async fn link(&self, pack: Pack<'_>, bucket: BucketId, members: &[Member]) -> Result<Packed, BlobError> {
        let (id, bytes) = match pack {
            Pack::New(blob) => (blob.id(), members.iter().map(|member| u64::from(member.len)).sum()),
            Pack::Found { id, bytes, .. } => (id, bytes),
        };
        let mut linking = Linking { blobs: self, pack, id, bucket, bytes, recorded: false, done: Packed::default() };
        let (mut rest, mut conflicts) = (members, 0);
        while !rest.is_empty() {
            // Each conflict halves the batch, so that one busy record does not hold up the others.
            let size = MEMBERS_PER_BATCH.checked_shr(conflicts as u32).unwrap_or(0).clamp(1, rest.len());
            match linking.commit(&rest[..size], size == rest.len()).await {
                Err(BlobError::Catalog(CatalogError::Conflict)) if conflicts < MAX_CONFLICTS => conflicts += 1,
                Ok(()) | Err(BlobError::Catalog(CatalogError::Conflict)) => {
                    (rest, conflicts) = (&rest[size..], conflicts / 2);
                }
                // All that it had were deleted meanwhile. The rest wait for another.
                Err(BlobError::Gone) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(linking.done)
    }
}

impl Linking<'_> {
    async fn commit(&mut self, members: &[Member], is_last: bool) -> Result<(), BlobError> {
        let (catalog, id) = (self.blobs.catalog(), self.id);
        let (mut batch, mut changes, mut done) = (Batch::default(), Changes::default(), Packed::default());
        let old_pack = catalog.watch::<BlobRecord>(&mut batch, &record::key(id)).await?;
        let old_entry = catalog.watch::<RepackCandidate>(&mut batch, &repack::key(self.bucket, id)).await?;
        let (mut pack, entry) = match (&old_pack, self.pack) {
            (Some(old), _) if !old.is_dead() => (old.clone(), old_entry.unwrap_or(RepackCandidate::whole(self.bytes))),
            (Some(_), _) => return Err(BlobError::Gone),
            (None, _) if self.recorded => return Err(BlobError::Gone),
            (None, Pack::New(blob)) => {
                (BlobRecord { references: 0, ..blob.record(&mut batch).await? }, RepackCandidate::unlinked(self.bytes))
            }
            (None, Pack::Found { record, .. }) => (record.clone(), RepackCandidate::unlinked(self.bytes)),
        };
        let keys: Vec<_> = members.iter().map(|member| record::key(member.blob)).collect();
        let (values, mut bytes) = (self.blobs.get_all(&keys).await?, 0);
        for ((member, key), value) in members.iter().zip(keys).zip(values) {
            let old = value.as_deref().map(BlobRecord::decode).transpose()?;
            let is_member = |old: &BlobRecord| (old.bucket, old.len) == (self.bucket, member.len.into());
            let Some(old) = old.filter(|old| is_member(old) && old.pack() != Some(id)) else { continue };
            let location = Location::Packed { pack: id, offset: member.offset };
            let new = BlobRecord::without_chunks(old.bucket, old.len, old.references, location);
            batch.expect(key, value);
            changes.replace(&mut batch, member.blob, Some(&old), Some(&new));
            (pack.references, bytes) = (pack.references + 1, bytes + old.len);
            done.bytes += queue::weight(old.len);
            done.superseded.extend(old.chunks(member.blob).map(|chunk| chunk.id));
        }
        // A new pack, to which none of these members could move.
        if pack.is_dead() {
            return Ok(());
        }
        changes.replace(&mut batch, id, old_pack.as_ref(), Some(&pack));
        changes.replace_candidate(
            &mut batch,
            repack::key(self.bucket, id),
            old_entry,
            entry.linked(bytes, pack.references, is_last),
        );
        // A catalog from before this commit names locations that may go, so the servers must be able to tell that it is old.
        changes.add(Counter::Commits.key(), 1);
        self.blobs.finish_changes(changes, &mut batch).await?;
        catalog.commit(batch).await?;
        self.recorded = true;
        self.done.bytes += done.bytes;
        self.done.superseded.append(&mut done.superseded);
        Ok(())
    }
}
