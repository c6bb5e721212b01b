//! Multipart uploads under way: beginning one, placing its parts, and aborting it.

pub(crate) mod completion;
pub(super) mod part_list;

use std::fmt;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::random_bytes;

use super::bucket::Bucket;
use super::checksum::{Algorithm, Coverage};
use super::encryption::Encryption;
use super::history::{Edit, History};
use super::version::{Attributes, Content, Data, Part};
use super::writer::Written;
use super::{ObjectError, Objects, Result, keys};
use crate::Timestamp;
use crate::catalog::{Attempts, Batch, KeyRange, Record};
use crate::sealing::note_use;

pub(crate) const MAX_PARTS: u16 = 10_000;

/// The time of initiation, by which S3 lists a key's uploads, and then random bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct UploadId(pub(super) [u8; 16]);

/// An upload under way. Only a rotation of the master key changes the record, so parts do not conflict with each other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Upload {
    pub(crate) id: UploadId,
    pub(crate) initiated: Timestamp,
    pub(crate) initiator: String,
    pub(crate) attributes: Attributes,
    pub(crate) checksum: Option<(Algorithm, Coverage)>,
    pub(crate) encryption: Option<Encryption>,
    /// What its initiator asked for, as names and values, for the policy to judge each later step by.
    pub(crate) terms: Vec<(String, String)>,
}

impl Record for Upload {
    const NAME: &'static str = "upload";
}

/// Among an upload's terms, it says that its parts are in the bucket's counter. The first release keeps no such counter.
const COUNTED: &str = "counted";

impl Upload {
    pub(super) fn is_counted(&self) -> bool {
        self.terms.iter().any(|(name, _)| name == COUNTED)
    }
}

impl UploadId {
    pub(crate) fn new(initiated: Timestamp) -> Self {
        let mut bytes: [u8; 16] = random_bytes();
        bytes[..6].copy_from_slice(&initiated.0.to_be_bytes()[2..]);
        UploadId(bytes)
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).ok().map(|()| UploadId(bytes))
    }
}

impl fmt::Display for UploadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl Objects {
    pub(crate) async fn create_upload(&self, bucket: &Bucket, key: &str, upload: &Upload) -> Result<()> {
        let mut upload = upload.clone();
        if self.is_upgraded().await? {
            upload.terms.push((COUNTED.to_owned(), String::new()));
        }
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            self.watch_bucket(&mut batch, bucket).await?;
            batch.put(keys::upload(&bucket.name, key, upload.id), &upload);
            note_use(self.catalog(), &mut batch, upload.encryption.as_ref().and_then(Encryption::master_key)).await?;
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(());
            }
        }
    }

    pub(crate) async fn upload(&self, bucket: &Bucket, key: &str, id: UploadId) -> Result<Option<Upload>> {
        Ok(self.catalog().get(&keys::upload(&bucket.name, key, id)).await?)
    }

    /// Stores a part, in place of any earlier one with its number.
    pub(crate) async fn put_part(
        &self,
        bucket: &Bucket,
        key: &str,
        id: UploadId,
        number: u16,
        written: &Written,
    ) -> Result<Part> {
        self.place_part(bucket, key, id, written.to_part(id, number), Some(written)).await
    }

    /// Like [`Objects::put_part`], but shares the blob of `source`, which must be in the same bucket and in one piece.
    pub(crate) async fn put_shared_part(
        &self,
        bucket: &Bucket,
        key: &str,
        id: UploadId,
        number: u16,
        source: &Content,
    ) -> Result<Part> {
        let Data::Whole(piece) = source.data.clone() else {
            return Err(ObjectError::Invalid("A part cannot share an object that is itself in parts".into()));
        };
        let (size, digest, checksum) = (source.size, source.digest, source.checksum.clone());
        let part = Part { number, size, modified: Timestamp::now(), digest, checksum, piece };
        self.place_part(bucket, key, id, part, None).await
    }

    /// The part's blob is `written` if it is new.
    async fn place_part(
        &self,
        bucket: &Bucket,
        key: &str,
        id: UploadId,
        mut part: Part,
        written: Option<&Written>,
    ) -> Result<Part> {
        let number = part.number;
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let upload: Option<Upload> =
                self.catalog().watch(&mut history.batch, &keys::upload(&bucket.name, key, id)).await?;
            let upload = upload.ok_or(ObjectError::NoSuchUpload)?;
            // A rotation may have resealed the upload since this part began.
            if let Some(Encryption::Managed(master_key)) = upload.encryption {
                self.reseal_piece(&mut part.piece, master_key)?;
            }
            let earlier: Option<Part> = self.catalog().watch(&mut history.batch, &keys::part(id, number)).await?;
            history.change_references(&earlier, -1);
            history.count_parts(&upload, &earlier, -1);
            history.count_parts(&upload, [&part], 1);
            history.batch.put(keys::part(id, number), &part);
            match written {
                Some(written) => written.link(&mut history.batch).await?,
                None => history.change_references([&part], 1),
            }
            if edit.commit(history).await? {
                return Ok(part);
            }
        }
    }

    /// The first `limit` uploaded parts with numbers above `after`.
    pub(crate) async fn uploaded_parts(&self, id: UploadId, after: u16, limit: usize) -> Result<Vec<Part>> {
        let stored = self.catalog().scan(&keys::parts(id).after(&keys::part(id, after)), limit).await?;
        stored.iter().map(|(_, bytes)| Ok(Part::decode(bytes)?)).collect()
    }

    /// Says whether there was such an upload.
    pub(crate) async fn abort_upload_if_present(&self, bucket: &Bucket, key: &str, id: UploadId) -> Result<bool> {
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            if !history.abort_upload(id).await? {
                return Ok(false);
            } else if edit.commit(history).await? {
                return Ok(true);
            }
        }
    }
}

impl History<'_> {
    /// Deletes the records of an upload and its parts, on condition that no part comes or changes meanwhile. The caller
    /// accounts for the parts' blobs.
    async fn close_upload(&mut self, id: UploadId) -> Result<Option<(Upload, Vec<Part>)>> {
        let catalog = self.objects.catalog();
        // Parts first: if the upload is still there afterwards, then they were all of it.
        let stored = catalog.scan(&keys::parts(id), MAX_PARTS.into()).await?;
        let (at, batch) = (keys::upload(&self.bucket.name, self.key, id), &mut self.batch);
        let Some(upload) = catalog.watch(batch, &at).await? else { return Ok(None) };
        batch.delete(at);
        let (mut parts, mut next) = (Vec::new(), 1);
        for (at, bytes) in stored {
            let part = Part::decode(&bytes)?;
            if part.number > next {
                batch.expect_empty(KeyRange { start: keys::part(id, next), end: at.clone() });
            }
            batch.expect(at.clone(), Some(bytes));
            batch.delete(at);
            next = part.number + 1;
            parts.push(part);
        }
        batch.expect_empty(KeyRange { start: keys::part(id, next), ..keys::parts(id) });
        self.count_parts(&upload, &parts, -1);
        Ok(Some((upload, parts)))
    }

    /// Deletes an upload and releases its parts' blobs. Says whether there was such an upload.
    pub(super) async fn abort_upload(&mut self, id: UploadId) -> Result<bool> {
        let Some((_, parts)) = self.close_upload(id).await? else { return Ok(false) };
        self.change_references(&parts, -1);
        Ok(true)
    }
}
