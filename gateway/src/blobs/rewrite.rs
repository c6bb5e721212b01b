//! Writing a stored blob again under its bucket's present codec and layout, in chunks of the present size.
//!
//! A rewrite first raises the record's generation, so its shards get names that no others have had. It switches the
//! record to them only if that generation is still the latest, since collection may delete those of an earlier one.

use futures_util::TryStreamExt;
use tomos_chunkstore::{BlobId, Level};

use super::chunker::Chunker;
use super::record::{self, BlobRecord};
use super::write::{BlobSpec, Written};
use super::{BlobError, Blobs, fence};
use crate::catalog::{Attempts, Batch};

impl Blobs {
    /// Rewrites a blob and returns its new record. Reads go on meanwhile; the old shards are left for collection.
    pub async fn rewrite(&self, blob: BlobId) -> Result<BlobRecord, BlobError> {
        let begin = |record: &mut BlobRecord| {
            record.generation += 1;
            Ok(())
        };
        let old = self.update(blob, None, begin).await?;
        let (store, chosen) = self.protection(old.bucket).await?;
        let (codec, layout) = chosen.or(store);
        // A download through a gateway of the first release would get wrong bytes if the size of chunks changed.
        let chunk_bits = match self.level() {
            level if level == Level::FIRST || blob.is_pack() => old.chunk_bits,
            level => record::chunk_bits(layout, level),
        };
        let spec = BlobSpec { blob, generation: old.generation, codec, layout, chunk_bits };
        let mut chunker = Chunker::new(self, spec, old.len).await?;
        let mut pieces = self.read(blob, 0..old.len);
        while let Some(piece) = pieces.try_next().await? {
            chunker.write(&piece).await?;
        }
        let mut written = chunker.finish().await?;
        let switch = |record: &mut BlobRecord| {
            if record.generation != old.generation {
                return Err(BlobError::Unavailable("a later rewrite has begun".into()));
            }
            Ok(())
        };
        self.update(blob, Some(&mut written), switch).await
    }

    /// Changes the record of a blob that is neither dead nor packed, and points it at the chunks that were `written`, if any.
    async fn update(
        &self,
        blob: BlobId,
        mut written: Option<&mut Written>,
        change: impl Fn(&mut BlobRecord) -> Result<(), BlobError>,
    ) -> Result<BlobRecord, BlobError> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let record = self.catalog().watch::<BlobRecord>(&mut batch, &record::key(blob)).await?;
            let old =
                record.filter(|record| !record.is_dead() && record.location.has_chunks()).ok_or(BlobError::Gone)?;
            let mut record = old.clone();
            change(&mut record)?;
            if let Some(written) = &mut written {
                let fence = self.catalog().get_raw(&[&fence::key()]).await?.remove(0);
                self.pass_fence(fence.as_deref()).await?;
                written.restore_parity(self).await?;
                record.runs = written.runs();
                record.narrow = written.is_narrow();
                record.chunk_bits = written.spec.chunk_bits;
                batch.expect(fence::key(), fence);
            }
            self.put_record(&mut batch, blob, Some(&old), &record).await?;
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(record);
            }
        }
    }
}
