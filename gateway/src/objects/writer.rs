//! Streaming new content into a blob: hashing it, and encrypting it if asked.

use bytes::Bytes;
use md5::{Digest, Md5};
use tomos_chunkstore::random_bytes;

use super::bucket::Bucket;
use super::checksum::{Checksum, StoredChecksum};
use super::encryption::Cipher;
use super::encryption::segments::{DataKey, Encryptor, stored_len};
use super::multipart::UploadId;
use super::version::{Content, Data, Part, Piece};
use super::{ObjectError, Objects, Result};
use crate::Timestamp;
use crate::blobs::{BlobError, BlobWriter, BucketId, NewBlob};
use crate::catalog::Batch;
use crate::hashing::HashLane;

/// The most that one PUT, part or copy may hold.
pub(crate) const MAX_BLOB_BYTES: u64 = 5 << 30;

/// Dropping it abandons what was written.
pub(crate) struct ContentWriter {
    objects: Objects,
    bucket: BucketId,
    expected_len: Option<u64>,
    /// Opened with the first byte.
    blob: Option<BlobWriter>,
    encryption: Option<(Cipher, DataKey, Box<Encryptor>)>,
    md5: HashLane<Md5>,
    size: u64,
}

/// Content that is flushed, but that nothing refers to yet.
pub(crate) struct Written {
    pub(crate) size: u64,
    pub(crate) md5: [u8; 16],
    pub(crate) checksum: Option<Checksum>,
    cipher: Option<Box<Cipher>>,
    stored: Option<(NewBlob, Piece)>,
}

pub(super) fn check_size(size: u64) -> Result<()> {
    if size > MAX_BLOB_BYTES {
        return Err(ObjectError::TooLarge("One PUT, part or copy may hold at most 5 GiB; use a multipart upload"));
    }
    Ok(())
}

impl Objects {
    pub(crate) fn writer(
        &self,
        bucket: &Bucket,
        cipher: Option<Cipher>,
        expected_len: Option<u64>,
    ) -> Result<ContentWriter> {
        check_size(expected_len.unwrap_or(0))?;
        Ok(ContentWriter {
            objects: self.clone(),
            bucket: bucket.id,
            expected_len: if cipher.is_some() { expected_len.map(stored_len) } else { expected_len },
            blob: None,
            encryption: cipher.map(|cipher| {
                let key = random_bytes();
                (cipher, key, Box::new(Encryptor::new(&key)))
            }),
            md5: HashLane::default(),
            size: 0,
        })
    }
}

impl ContentWriter {
    pub(crate) async fn write(&mut self, bytes: &Bytes) -> Result<()> {
        self.size += bytes.len() as u64;
        check_size(self.size)?;
        let blob = match &mut self.blob {
            Some(blob) => blob,
            None if bytes.is_empty() => return Ok(()),
            unopened => unopened.insert(self.objects.0.blobs.writer(self.bucket, self.expected_len).await?),
        };
        self.md5.update(bytes).await;
        let Some((_, _, encryptor)) = &mut self.encryption else { return Ok(blob.write(bytes).await?) };
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            if let Some(segment) = encryptor.push(&mut rest) {
                blob.write(&segment).await?;
            }
        }
        Ok(())
    }

    pub(crate) async fn finish(mut self) -> Result<Written> {
        let mut stored = None;
        if let Some(mut blob) = self.blob {
            if let Some(segment) = self.encryption.as_mut().and_then(|(_, _, encryptor)| encryptor.flush()) {
                blob.write(&segment).await?;
            }
            let blob = blob.finish().await?;
            let key = self.encryption.as_ref().map(|(cipher, key, _)| cipher.key.seal(key, &blob.id().to_bytes()));
            let piece = Piece { blob: blob.id(), key };
            stored = Some((blob, piece));
        }
        let md5 = self.md5.finish().await.ok_or_else(|| BlobError::Unavailable("the server is stopping".to_owned()))?;
        let cipher = self.encryption.map(|(cipher, _, _)| Box::new(cipher));
        Ok(Written { size: self.size, md5: md5.finalize().into(), checksum: None, cipher, stored })
    }
}

impl Written {
    fn piece(&self) -> Option<Piece> {
        self.stored.as_ref().map(|(_, piece)| piece.clone())
    }

    /// The entity tag and the checksum to store. Under a chosen key the tag is salted as well as keyed, or whoever may
    /// write under that key could upload a guess at the content and compare tags.
    fn digests(&self, salt: impl FnOnce() -> [u8; 16], part: u16) -> ([u8; 16], StoredChecksum) {
        let cipher = self.cipher.as_deref();
        let digest = match cipher.and_then(Cipher::key_for_digests) {
            Some(key) => key.derive("etag", &[&salt()[..], &part.to_be_bytes(), &self.md5].concat()),
            None => self.md5,
        };
        (digest, StoredChecksum::new(self.checksum.clone(), cipher, &digest))
    }

    pub(super) fn to_content(&self) -> Content {
        let (digest, checksum) = self.digests(random_bytes, 0);
        let encryption = self.cipher.as_ref().map(|cipher| cipher.encryption.clone());
        Content { size: self.size, digest, checksum, encryption, data: Data::Whole(self.piece()), foreign_etag: None }
    }

    pub(super) fn to_part(&self, upload: UploadId, number: u16) -> Part {
        // A part that is sent twice keeps its tag, since the attempt that the client gave up on may finish last.
        let (digest, checksum) = self.digests(|| upload.0, number);
        Part { number, size: self.size, modified: Timestamp::now(), digest, checksum, piece: self.piece() }
    }

    pub(super) async fn link(&self, batch: &mut Batch) -> Result<()> {
        match &self.stored {
            Some((blob, _)) => Ok(blob.link(batch).await?),
            None => Ok(()),
        }
    }
}
