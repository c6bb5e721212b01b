//! Reading a stored version with no request behind it, for saving what is left of a store.

use std::ops::Range;

use bytes::Bytes;
use futures_util::stream::BoxStream;

use super::encryption::Cipher;
use super::version::{Content, VersionId};
use super::{BlobHolder, ObjectError, Objects, Result};
use crate::Timestamp;

/// One version of an object, ready to be read.
pub struct StoredVersion {
    pub size: u64,
    pub modified: Timestamp,
    /// Whether a plain GET of its key would give it.
    pub is_current: bool,
    objects: Objects,
    content: Content,
    cipher: Option<Cipher>,
}

impl Objects {
    /// The version that [`Objects::walk`] found, or `None` for an unfinished upload. It fails if its key is not at hand.
    pub async fn open_version(&self, holder: &BlobHolder) -> Result<Option<StoredVersion>> {
        let Some(id) = VersionId::parse(&holder.version) else { return Ok(None) };
        let current = self.lookup(&holder.bucket, &holder.key, None).await?.1.filter(|version| version.id() == id);
        let is_current = current.is_some();
        let version = match current {
            Some(version) => version,
            None => self.lookup(&holder.bucket, &holder.key, Some(&id)).await?.1.ok_or(ObjectError::NoSuchVersion)?,
        };
        let content = version.content.ok_or(ObjectError::NoSuchVersion)?;
        let cipher = self.open_cipher(content.encryption.as_ref(), None).await?;
        let (size, modified, objects) = (content.size, version.modified, self.clone());
        Ok(Some(StoredVersion { size, modified, is_current, objects, content, cipher }))
    }
}

impl StoredVersion {
    /// The bytes of a range that lies within it.
    pub async fn read(&self, range: Range<u64>) -> Result<BoxStream<'static, Result<Bytes>>> {
        self.objects.read(&self.content, self.cipher.clone(), range).await
    }
}
