//! The record of one version of an object.

use std::fmt;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::BlobId;

use super::Result;
use super::acl::Acl;
use super::checksum::{Checksum, StoredChecksum};
use super::encryption::{Cipher, Encryption};
use super::lock::Lock;
use super::part_list::ListId;
use crate::Timestamp;
use crate::catalog::Record;
use crate::sealing::{KeyId, Sealed};

pub(crate) type Tags = Vec<(String, String)>;

/// An object's content and attributes at one point in its history, or a delete marker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    /// Orders the versions of one key. It is 0 for an object whose key has had no write under versioning.
    pub(super) sequence: u64,
    /// Makes the id unique even if a sequence number is used again. The null version has none.
    pub(super) nonce: Option<[u8; 8]>,
    pub(crate) modified: Timestamp,
    /// A delete marker has none.
    pub(crate) content: Option<Content>,
    pub(crate) attributes: Attributes,
}

impl Record for Version {
    const NAME: &'static str = "object version";
}

/// What the writer of an object says about it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Attributes {
    pub(crate) acl: Acl,
    /// The content's type and the like, and the user's own metadata, under lower-case names.
    pub(crate) metadata: Vec<(String, Vec<u8>)>,
    pub(crate) tags: Tags,
    pub(crate) lock: Lock,
}

/// An object's bytes: what they are and where.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Content {
    pub(crate) size: u64,
    pub(super) digest: [u8; 16],
    pub(crate) checksum: StoredChecksum,
    pub(crate) encryption: Option<Encryption>,
    pub(super) data: Data,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Data {
    /// Empty content has no blob.
    Whole(Option<Piece>),
    Parts {
        list: ListId,
        count: u16,
    },
}

/// A blob, with its data key if it is encrypted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Piece {
    pub(super) blob: BlobId,
    pub(super) key: Option<Sealed>,
}

/// One part of an upload, or of the object that it became.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub(crate) number: u16,
    pub(crate) size: u64,
    pub(crate) modified: Timestamp,
    pub(super) digest: [u8; 16],
    pub(crate) checksum: StoredChecksum,
    pub(super) piece: Option<Piece>,
}

impl Record for Part {
    const NAME: &'static str = "part";
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum VersionId {
    Null,
    Numbered { sequence: u64, nonce: [u8; 8] },
}

impl Version {
    pub(super) fn master_key(&self) -> Option<KeyId> {
        self.content.as_ref()?.encryption.as_ref()?.master_key()
    }

    pub(crate) fn id(&self) -> VersionId {
        self.nonce.map_or(VersionId::Null, |nonce| VersionId::Numbered { sequence: self.sequence, nonce })
    }
}

impl Content {
    /// The entity tag, without quotes.
    pub(crate) fn etag(&self) -> String {
        match self.part_count() {
            None => hex::encode(self.digest),
            Some(count) => format!("{}-{count}", hex::encode(self.digest)),
        }
    }

    /// A sealed checksum is given only with the content's cipher.
    pub(crate) fn open_checksum(&self, cipher: Option<&Cipher>) -> Result<Option<Checksum>> {
        self.checksum.open(cipher, &self.digest)
    }

    /// `None` unless it was uploaded in parts.
    pub(crate) fn part_count(&self) -> Option<u16> {
        match self.data {
            Data::Whole(_) => None,
            Data::Parts { count, .. } => Some(count),
        }
    }

    /// Whether a list of entity tags, quoted or not, names this content. `*` names any.
    pub(crate) fn is_among(&self, etags: &str) -> bool {
        let own = self.etag();
        etags
            .split(',')
            .map(|etag| etag.trim().trim_start_matches("W/").trim_matches('"'))
            .any(|etag| etag == "*" || etag == own)
    }
}

impl Part {
    /// The entity tag, without quotes.
    pub(crate) fn etag(&self) -> String {
        hex::encode(self.digest)
    }

    /// A sealed checksum is given only with the cipher of the part's upload or object.
    pub(crate) fn open_checksum(&self, cipher: Option<&Cipher>) -> Result<Option<Checksum>> {
        self.checksum.open(cipher, &self.digest)
    }
}

/// [`Part::open_checksum`] for each part.
pub(crate) fn open_checksums(parts: &[Part], cipher: Option<&Cipher>) -> Result<Vec<Option<Checksum>>> {
    parts.iter().map(|part| part.open_checksum(cipher)).collect()
}

impl VersionId {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        if text == "null" {
            return Some(VersionId::Null);
        }
        let mut bytes = [0; 16];
        hex::decode_to_slice(text, &mut bytes).ok()?;
        let (sequence, nonce) = bytes.split_first_chunk()?;
        Some(VersionId::Numbered { sequence: u64::from_be_bytes(*sequence), nonce: nonce.try_into().ok()? })
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            VersionId::Null => f.write_str("null"),
            VersionId::Numbered { sequence, nonce } => write!(f, "{sequence:016x}{}", hex::encode(nonce)),
        }
    }
}
