//! Moving one record from one master key to another. No blob, entity tag or checksum changes.

use super::{Encryption, kms};
use crate::catalog::{Attempts, Batch, CatalogError, KeyRange, Record, Table};
use crate::objects::history::Edit;
use crate::objects::multipart::{MAX_PARTS, Upload, part_list};
use crate::objects::targets::StoredTarget;
use crate::objects::version::{Data, Part, Piece, Version};
use crate::objects::{ObjectError, Objects, Result, keys};
use crate::sealing::{KeyId, note_use};

impl Objects {
    /// The master key that a record of a KMS key, a target, an upload or a version is sealed under.
    pub(crate) fn master_key_of(table: Table, value: &[u8]) -> Result<Option<KeyId>, CatalogError> {
        Ok(match table {
            Table::KmsKey => Some(kms::StoredKey::decode(value)?.material.key_id()),
            Table::Target => StoredTarget::decode(value)?.master_key(),
            Table::Upload => Upload::decode(value)?.encryption.and_then(|it| it.master_key()),
            _ => Version::decode(value)?.master_key(),
        })
    }

    /// Reseals the record at a key of the catalog, with its parts, if it is still there.
    pub(crate) async fn reseal(&self, at: &[u8], to: KeyId) -> Result<()> {
        let is_in = |table: Table| at.starts_with(&[table as u8]);
        if is_in(Table::Object) || is_in(Table::Version) {
            return match self.reseal_version(at, to).await {
                Err(ObjectError::NoSuchBucket) => Ok(()),
                outcome => outcome,
            };
        }
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            if is_in(Table::Upload) {
                self.reseal_upload(&mut batch, at, to).await?;
            } else if is_in(Table::Target) {
                self.reseal_target(&mut batch, at, to).await?;
            } else if let Some(mut key) = self.catalog().watch::<kms::StoredKey>(&mut batch, at).await? {
                self.master_keys().reseal(&mut key.material, at, to).map_err(ObjectError::Undecryptable)?;
                batch.put(at.to_vec(), &key);
            }
            note_use(self.catalog(), &mut batch, [to]).await?;
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(());
            }
        }
    }

    pub(in crate::objects) fn reseal_piece(&self, piece: &mut Option<Piece>, to: KeyId) -> Result<()> {
        let Some(Piece { blob, key: Some(sealed) }) = piece else { return Ok(()) };
        self.master_keys().reseal(sealed, &blob.to_bytes(), to).map_err(ObjectError::Undecryptable)
    }

    async fn reseal_upload(&self, batch: &mut Batch, at: &[u8], to: KeyId) -> Result<()> {
        let Some(upload) = self.catalog().watch::<Upload>(batch, at).await? else { return Ok(()) };
        let mut rest = keys::parts(upload.id);
        for (at, bytes) in self.catalog().scan(&rest, MAX_PARTS.into()).await? {
            let mut part = Part::decode(&bytes)?;
            self.reseal_piece(&mut part.piece, to)?;
            batch.expect_empty(KeyRange { start: rest.start.clone(), end: at.clone() });
            rest = rest.after(&at);
            batch.expect(at.clone(), Some(bytes));
            batch.put(at, &part);
        }
        batch.expect_empty(rest);
        batch.put(at.to_vec(), &Upload { encryption: Some(Encryption::Managed(to)), ..upload });
        Ok(())
    }

    async fn reseal_version(&self, at: &[u8], to: KeyId) -> Result<()> {
        let (bucket, key) = keys::split(at);
        let Some(seen) = self.catalog().get::<Version>(at).await? else { return Ok(()) };
        let bucket = self.bucket(bucket).await?;
        let mut edit = Edit::new(self, &bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let found = history.find(&seen.id()).await?.filter(|it| it.master_key().is_some_and(|id| id != to));
            let Some(mut version) = found else { return Ok(()) };
            let Some(content) = &mut version.content else { return Ok(()) };
            content.encryption = Some(Encryption::Managed(to));
            match &mut content.data {
                Data::Whole(piece) => self.reseal_piece(piece, to)?,
                &mut Data::Parts { list, .. } => {
                    let mut parts = match self.parts_of(content).await {
                        Err(ObjectError::Changed) => return Ok(()),
                        parts => parts?,
                    };
                    parts.iter_mut().try_for_each(|part| self.reseal_piece(&mut part.piece, to))?;
                    part_list::store(&mut history.batch, list, &parts);
                }
            }
            history.rewrite(&version);
            if edit.commit(history).await? {
                return Ok(());
            }
        }
    }
}
