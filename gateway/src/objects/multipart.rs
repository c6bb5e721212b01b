//! Multipart uploads. Completing one moves its parts' blobs to the object in a single commit.

use std::fmt;

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use tomos_chunkstore::random_bytes;

use super::bucket::Bucket;
use super::checksum::{Algorithm, Checksum, Coverage};
use super::encryption::Encryption;
use super::history::{Edit, History};
use super::part_list::{self, MIN_PART_BYTES};
use super::version::{Attributes, Content, Data, Part, Version};
use super::write::WriteCondition;
use super::writer::Written;
use super::{ObjectError, Objects, Result, keys};
use crate::Timestamp;
use crate::catalog::{Attempts, Batch, KeyRange, Record};

pub(crate) const MAX_PARTS: u16 = 10_000;
const MAX_OBJECT_BYTES: u64 = 5 << 40;

/// The time of initiation, by which S3 lists a key's uploads, and then random bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct UploadId(pub(super) [u8; 16]);

/// An upload under way. The record never changes, so parts do not conflict with each other.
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

/// A part, as the client that completes the upload knows it.
pub(crate) struct ChosenPart {
    pub(crate) number: u16,
    pub(crate) etag: String,
    pub(crate) checksum: Option<String>,
}

/// What the client says when it completes an upload.
pub(crate) struct Completion {
    pub(crate) parts: Vec<ChosenPart>,
    pub(crate) checksum: Option<(Algorithm, String)>,
    pub(crate) size: Option<u64>,
    pub(crate) condition: WriteCondition,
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

impl Completion {
    /// Splits the uploaded parts, which are in order, into the chosen ones and the rest.
    fn choose(&self, uploaded: Vec<Part>) -> Result<(Vec<Part>, Vec<Part>)> {
        if !self.parts.is_sorted_by(|a, b| a.number < b.number) {
            return Err(ObjectError::InvalidPartOrder);
        }
        let is_chosen = |part: &Part| self.parts.binary_search_by_key(&part.number, |chosen| chosen.number).is_ok();
        let (parts, unused): (Vec<_>, Vec<_>) = uploaded.into_iter().partition(is_chosen);
        for (index, chosen) in self.parts.iter().enumerate() {
            let agrees = |part: &Part| {
                let has = |text: &String| part.checksum.as_ref().is_some_and(|own| own.matches(text));
                part.number == chosen.number && part.etag() == chosen.etag && chosen.checksum.as_ref().is_none_or(has)
            };
            if !parts.get(index).is_some_and(agrees) {
                return Err(ObjectError::InvalidPart(chosen.number));
            }
        }
        match parts.iter().rev().skip(1).find(|part| part.size < MIN_PART_BYTES) {
            Some(small) => Err(ObjectError::PartTooSmall(small.number)),
            None => Ok((parts, unused)),
        }
    }

    /// The object's checksum. An upload that named no algorithm still gets one if its parts agree on theirs.
    fn checksum(&self, upload: &Upload, parts: &[Part]) -> Result<Option<Checksum>> {
        let claims_composite = self.checksum.as_ref().is_some_and(|(_, text)| text.contains('-'));
        let inferred = parts.first().and_then(|part| part.checksum.as_ref()).map(|first| {
            let whole = first.algorithm.supports(Coverage::FullObject) && !claims_composite;
            (first.algorithm, if whole { Coverage::FullObject } else { Coverage::Composite })
        });
        let checksum = upload.checksum.or(inferred).and_then(|(algorithm, coverage)| {
            let own = parts
                .iter()
                .map(|part| Some((part.checksum.as_ref().filter(|c| c.algorithm == algorithm)?, part.size)));
            Some(Checksum::of_parts(algorithm, coverage, &own.collect::<Option<Vec<_>>>()?))
        });
        match (&self.checksum, &checksum) {
            (None, _) => Ok(checksum),
            (Some((algorithm, text)), Some(own)) if own.algorithm == *algorithm && own.matches(text) => Ok(checksum),
            _ => Err(ObjectError::BadChecksum),
        }
    }
}

fn digest_of(parts: &[Part]) -> [u8; 16] {
    parts.iter().fold(Md5::new(), |md5, part| md5.chain_update(part.digest)).finalize().into()
}

impl Objects {
    pub(crate) async fn create_upload(&self, bucket: &Bucket, key: &str, upload: &Upload) -> Result<()> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            self.watch_bucket(&mut batch, bucket).await?;
            batch.put(keys::upload(&bucket.name, key, upload.id), upload);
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
        self.place_part(bucket, key, id, written.to_part(number), Some(written)).await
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
        part: Part,
        written: Option<&Written>,
    ) -> Result<Part> {
        let number = part.number;
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let upload: Option<Upload> =
                self.catalog().watch(&mut history.batch, &keys::upload(&bucket.name, key, id)).await?;
            upload.ok_or(ObjectError::NoSuchUpload)?;
            let earlier: Option<Part> = self.catalog().watch(&mut history.batch, &keys::part(id, number)).await?;
            history.change_references(&earlier, -1);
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

    /// Deletes the records of an upload and its parts, on condition that no part comes or changes meanwhile.
    async fn close_upload(
        &self,
        history: &mut History<'_>,
        key: &str,
        id: UploadId,
    ) -> Result<Option<(Upload, Vec<Part>)>> {
        // Parts first: if the upload is still there afterwards, then they were all of it.
        let stored = self.catalog().scan(&keys::parts(id), MAX_PARTS.into()).await?;
        let (at, batch) = (keys::upload(&history.bucket.name, key, id), &mut history.batch);
        let Some(upload) = self.catalog().watch(batch, &at).await? else { return Ok(None) };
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
        Ok(Some((upload, parts)))
    }

    /// Says whether there was such an upload.
    pub(crate) async fn abort_upload_if_present(&self, bucket: &Bucket, key: &str, id: UploadId) -> Result<bool> {
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let Some((_, parts)) = self.close_upload(&mut history, key, id).await? else { return Ok(false) };
            history.change_references(&parts, -1);
            if edit.commit(history).await? {
                return Ok(true);
            }
        }
    }

    /// Turns an upload into the key's current version. Repeating it succeeds while that version is current.
    pub(crate) async fn complete_upload(
        &self,
        bucket: &Bucket,
        key: &str,
        id: UploadId,
        completion: &Completion,
    ) -> Result<Version> {
        let mut edit = Edit::new(self, bucket, key);
        loop {
            let mut history = edit.begin().await?;
            let Some((upload, uploaded)) = self.close_upload(&mut history, key, id).await? else {
                return self.completed_earlier(bucket, key, id, completion).await;
            };
            let (parts, unused) = completion.choose(uploaded)?;
            let size = parts.iter().map(|part| part.size).sum();
            if size > MAX_OBJECT_BYTES {
                return Err(ObjectError::TooLarge("An object may hold at most 5 TiB"));
            }
            if let Some(claimed) = completion.size.filter(|claimed| *claimed != size) {
                return Err(ObjectError::Invalid(format!("The parts add up to {size} bytes, not {claimed}")));
            }
            let checksum = completion.checksum(&upload, &parts)?;
            completion.condition.check(history.current.as_ref())?;
            let data = part_list::store(&mut history.batch, id.0, &parts);
            let content = Content { size, digest: digest_of(&parts), checksum, encryption: upload.encryption, data };
            history.change_references(&unused, -1);
            let version = history.push(Some(content), upload.attributes).await?;
            if edit.commit(history).await? {
                return Ok(version);
            }
        }
    }

    async fn completed_earlier(
        &self,
        bucket: &Bucket,
        key: &str,
        id: UploadId,
        completion: &Completion,
    ) -> Result<Version> {
        let current: Option<Version> = self.catalog().get(&keys::object(&bucket.name, key)).await?;
        if let Some(version) = current
            && let Some(content @ Content { data: Data::Parts { list, .. }, .. }) = &version.content
            && *list == id.0
            && completion.choose(self.parts_of(content).await?).is_ok_and(|(_, unused)| unused.is_empty())
        {
            return Ok(version);
        }
        Err(ObjectError::NoSuchUpload)
    }
}
