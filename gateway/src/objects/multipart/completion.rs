//! Completing a multipart upload, which moves its parts' blobs to the object in a single commit.

use md5::{Digest, Md5};
use tomos_chunkstore::Secret;

use super::part_list::{self, MIN_PART_BYTES};
use super::{Upload, UploadId};
use crate::objects::bucket::Bucket;
use crate::objects::checksum::{Algorithm, Checksum, Coverage, StoredChecksum};
use crate::objects::encryption::{Cipher, check_customer_key};
use crate::objects::history::Edit;
use crate::objects::outbox::Cause;
use crate::objects::version::{Content, Data, Part, Version, open_checksums};
use crate::objects::write::WriteCondition;
use crate::objects::{ObjectError, Objects, Result, keys};

/// A part, as the client that completes the upload knows it.
pub(crate) struct ChosenPart {
    pub(crate) number: u16,
    pub(crate) etag: String,
    pub(crate) checksum: Option<String>,
}

/// What the client says when it completes an upload.
pub(crate) struct Completion {
    pub(crate) upload: UploadId,
    pub(crate) parts: Vec<ChosenPart>,
    pub(crate) checksum: Option<(Algorithm, String)>,
    pub(crate) size: Option<u64>,
    pub(crate) condition: WriteCondition,
    pub(crate) customer_key: Option<Secret>,
    pub(crate) cause: Cause,
}

/// The version that an upload became, with its checksum if the client may see that.
type Completed = (Version, Option<Checksum>);

impl ChosenPart {
    fn is(&self, part: &Part, cipher: Option<&Cipher>) -> Result<bool> {
        let same_checksum = match &self.checksum {
            None => true,
            // One that stays sealed was verified when its part came, and the entity tag tells that part from others.
            Some(text) => part.open_checksum(cipher)?.map_or(part.checksum.kind().is_some(), |own| own.matches(text)),
        };
        Ok(part.number == self.number && part.etag() == self.etag && same_checksum)
    }
}

impl Completion {
    /// Splits the uploaded parts, which are in order, into the chosen ones and the rest.
    fn choose(&self, uploaded: Vec<Part>, cipher: Option<&Cipher>) -> Result<(Vec<Part>, Vec<Part>)> {
        if !self.parts.is_sorted_by(|a, b| a.number < b.number) {
            return Err(ObjectError::InvalidPartOrder);
        }
        let is_chosen = |part: &Part| self.parts.binary_search_by_key(&part.number, |chosen| chosen.number).is_ok();
        let (parts, unused): (Vec<_>, Vec<_>) = uploaded.into_iter().partition(is_chosen);
        for (index, chosen) in self.parts.iter().enumerate() {
            if !parts.get(index).map_or(Ok(false), |part| chosen.is(part, cipher))? {
                return Err(ObjectError::InvalidPart(chosen.number));
            }
        }
        match parts.iter().rev().skip(1).find(|part| part.size < MIN_PART_BYTES) {
            Some(small) => Err(ObjectError::PartTooSmall(small.number)),
            None => Ok((parts, unused)),
        }
    }

    fn size(&self, parts: &[Part]) -> Result<u64> {
        let size = parts.iter().map(|part| part.size).sum();
        match self.size.filter(|claimed| *claimed != size) {
            Some(claimed) => Err(ObjectError::Invalid(format!("The parts add up to {size} bytes, not {claimed}"))),
            None => Ok(size),
        }
    }

    /// The object's checksum. An upload that named no algorithm still gets one if its parts agree on theirs.
    fn checksum(&self, upload: &Upload, parts: &[Part], cipher: Option<&Cipher>) -> Result<Option<Checksum>> {
        let claims_composite = self.checksum.as_ref().is_some_and(|(_, text)| text.contains('-'));
        let inferred = parts.first().and_then(|first| first.checksum.algorithm()).map(|algorithm| {
            let whole = algorithm.supports(Coverage::FullObject) && !claims_composite;
            (algorithm, if whole { Coverage::FullObject } else { Coverage::Composite })
        });
        let sums = open_checksums(parts, cipher)?;
        let checksum = upload.checksum.or(inferred).and_then(|(algorithm, coverage)| {
            let own = sums
                .iter()
                .zip(parts)
                .map(|(sum, part)| Some((sum.as_ref().filter(|sum| sum.algorithm == algorithm)?, part.size)));
            Some(Checksum::of_parts(algorithm, coverage, &own.collect::<Option<Vec<_>>>()?))
        });
        match (&self.checksum, &checksum) {
            (None, _) => Ok(checksum),
            (Some((algorithm, text)), Some(own)) if own.algorithm == *algorithm && own.matches(text) => Ok(checksum),
            _ => Err(ObjectError::BadChecksum),
        }
    }
}

pub(in crate::objects) fn digest_of(parts: &[Part]) -> [u8; 16] {
    parts.iter().fold(Md5::new(), |md5, part| md5.chain_update(part.digest)).finalize().into()
}

impl Objects {
    /// Turns an upload into the key's current version. Repeating it succeeds while that version is current.
    pub(crate) async fn complete(&self, bucket: &Bucket, key: &str, completion: &Completion) -> Result<Completed> {
        let (id, customer_key) = (completion.upload, completion.customer_key.as_ref());
        let mut edit = Edit::new(self, bucket, key).caused_by(&completion.cause);
        loop {
            let mut history = edit.begin().await?;
            let Some((upload, uploaded)) = history.close_upload(id).await? else {
                return self.completed_earlier(bucket, key, completion).await;
            };
            // As on Amazon, a customer's key is needed here only if the object is to have a checksum.
            if upload.checksum.is_some() || completion.checksum.is_some() {
                check_customer_key(upload.encryption.as_ref(), customer_key)?;
            }
            let cipher = self.cipher_for_checksums(upload.encryption.as_ref(), customer_key).await?;
            let (parts, unused) = completion.choose(uploaded, cipher.as_ref())?;
            let (size, digest) = (completion.size(&parts)?, digest_of(&parts));
            let checksum = completion.checksum(&upload, &parts, cipher.as_ref())?;
            completion.condition.check(history.current.as_ref())?;
            // A replica that is sent twice is stored once, so this upload's parts are dropped.
            if let Some(earlier) = history.existing_replica().await?.filter(|it| it.has_size(size)) {
                history.change_references(parts.iter().chain(&unused), -1);
                match edit.commit(history).await? {
                    true => return Ok((earlier, None)),
                    false => continue,
                }
            }
            let content = Content {
                size,
                digest,
                checksum: StoredChecksum::new(checksum.clone(), cipher.as_ref(), &digest),
                encryption: upload.encryption,
                data: part_list::store(&mut history.batch, id.0, &parts),
                foreign_etag: None,
            };
            // The chosen parts' references pass from the upload to the object.
            history.change_references(&unused, -1);
            let version = history.push(Some(content), upload.attributes).await?;
            if edit.commit(history).await? {
                return Ok((version, checksum));
            }
        }
    }

    /// For an upload that is gone: the current version, if this same completion made it.
    async fn completed_earlier(&self, bucket: &Bucket, key: &str, completion: &Completion) -> Result<Completed> {
        let current: Option<Version> = self.catalog().get(&keys::object(&bucket.name, key)).await?;
        if let Some(version) = current
            && let Some(content @ Content { data: Data::Parts { list, .. }, .. }) = &version.content
            && *list == completion.upload.0
        {
            let cipher =
                self.cipher_for_checksums(content.encryption.as_ref(), completion.customer_key.as_ref()).await?;
            let chosen = completion.choose(self.parts_of(content).await?, cipher.as_ref());
            if chosen.is_ok_and(|(_, unused)| unused.is_empty()) {
                let checksum = content.open_checksum(cipher.as_ref())?;
                // The first attempt may have failed because a standby of the catalog lacked it.
                self.catalog().check_writable().await?;
                return Ok((version, checksum));
            }
        }
        Err(ObjectError::NoSuchUpload)
    }
}
