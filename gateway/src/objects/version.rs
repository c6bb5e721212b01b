//! The record of one version of an object.

use std::fmt;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::BlobId;

use super::Result;
use super::acl::Acl;
use super::checksum::{Checksum, StoredChecksum};
use super::encryption::{Cipher, Encryption};
use super::lock::Lock;
use super::multipart::part_list::ListId;
use super::outbox::replication::CopyState;
use crate::Timestamp;
use crate::catalog::{CatalogError, Record, decode_as, encode_as};
use crate::sealing::{KeyId, Sealed};

pub(crate) type Tags = Vec<(String, String)>;

/// Amazon's limit.
const MAX_ID_BYTES: usize = 1024;

/// An object's content and attributes at one point in its history, or a delete marker.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    /// See [`Place`].
    pub(super) sequence: u64,
    /// Makes the id unique even if a sequence number is used again. The null version has none, nor has an imported one.
    pub(super) nonce: Option<[u8; 8]>,
    pub(crate) modified: Timestamp,
    /// A delete marker has none.
    pub(crate) content: Option<Content>,
    pub(crate) attributes: Attributes,
    #[serde(skip)]
    pub(crate) ties: Ties,
}

/// What ties a version to other stores.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ties {
    pub(crate) origin: Origin,
    /// See [`Place`].
    pub(super) rank: u64,
    /// The id that another store gave it, which it keeps here. It tells nothing of its place, whatever it looks like.
    pub(super) foreign_id: Option<String>,
    /// How its replication to each destination stands.
    pub(crate) copies: Vec<CopyState>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Origin {
    #[default]
    Local,
    /// By the imports of the `ImportSource` with this id.
    Imported(u64),
    /// Another store's replication wrote it, so it is not replicated further.
    Replica,
}

/// Orders the versions of one key. Those written here have rising sequence numbers, and no rank. Imported ones have
/// ranks under the sequence number 0, so they lie beneath all others however late they come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(super) sequence: u64,
    pub(super) rank: u64,
}

impl Place {
    /// That of an object whose key has had no write under versioning. It is not in the version table.
    pub(super) const UNVERSIONED: Place = Place::numbered(0);

    pub(super) const fn numbered(sequence: u64) -> Place {
        Place { sequence, rank: 0 }
    }

    pub(super) const fn imported(rank: u64) -> Place {
        Place { sequence: 0, rank }
    }
}

/// Version 1, which the first release reads, is written wherever it will do.
impl Record for Place {
    const NAME: &'static str = "version pointer";
    const VERSION: u8 = 2;

    fn encode(&self) -> Vec<u8> {
        if self.rank == 0 { encode_as(1, &self.sequence) } else { encode_as(Self::VERSION, self) }
    }

    fn decode(bytes: &[u8]) -> Result<Self, CatalogError> {
        match bytes {
            [1, ..] => decode_as(Self::NAME, 1, bytes).map(Place::numbered),
            _ => decode_as(Self::NAME, Self::VERSION, bytes),
        }
    }
}

/// Version 2 adds the ties and the foreign entity tag. Version 1 is written if there are none.
impl Record for Version {
    const NAME: &'static str = "object version";
    const VERSION: u8 = 2;

    fn encode(&self) -> Vec<u8> {
        match self.content.as_ref().and_then(|content| content.foreign_etag.as_ref()) {
            None if self.ties == Ties::default() => encode_as(1, self),
            etag => encode_as(Self::VERSION, &(self, &self.ties, etag)),
        }
    }

    fn decode(bytes: &[u8]) -> Result<Self, CatalogError> {
        if let [1, ..] = bytes {
            return decode_as(Self::NAME, 1, bytes);
        }
        let (version, ties, foreign_etag): (Version, _, _) = decode_as(Self::NAME, Self::VERSION, bytes)?;
        Ok(Version { ties, content: version.content.map(|content| Content { foreign_etag, ..content }), ..version })
    }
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
    /// The entity tag that it had in another store, if that is not the one which `digest` gives.
    #[serde(skip)]
    pub(super) foreign_etag: Option<String>,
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

/// Two are equal exactly if their texts are.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum VersionId {
    Null,
    /// The form of this store's own ids, which another store's may have too.
    Numbered {
        sequence: u64,
        nonce: [u8; 8],
    },
    Foreign(String),
}

impl Version {
    pub(super) fn master_key(&self) -> Option<KeyId> {
        self.content.as_ref()?.encryption.as_ref()?.master_key()
    }

    pub(crate) fn id(&self) -> VersionId {
        let own = || self.nonce.map(|nonce| VersionId::Numbered { sequence: self.sequence, nonce });
        self.ties.foreign_id.as_deref().and_then(VersionId::parse).or_else(own).unwrap_or(VersionId::Null)
    }

    /// Its id, or for the `null` version, whose id passes to the next such write, one made from its time.
    pub(crate) fn lasting_id(&self) -> VersionId {
        match self.id() {
            VersionId::Null => VersionId::Foreign(format!("null-{}", self.modified.0)),
            id => id,
        }
    }

    /// A delete marker has no size.
    pub(super) fn has_size(&self, size: u64) -> bool {
        self.content.as_ref().is_some_and(|content| content.size == size)
    }

    pub(crate) fn place(&self) -> Place {
        Place { sequence: self.sequence, rank: self.ties.rank }
    }

    pub(super) fn at(self, Place { sequence, rank }: Place) -> Version {
        Version { sequence, ties: Ties { rank, ..self.ties }, ..self }
    }

    /// Whether it is found by way of a pointer, since its id does not tell its place.
    pub(super) fn needs_pointer(&self) -> bool {
        self.nonce.is_none() || self.ties.foreign_id.is_some()
    }
}

impl Content {
    /// The entity tag, without quotes.
    pub(crate) fn etag(&self) -> String {
        match (&self.foreign_etag, self.part_count()) {
            (Some(etag), _) => etag.clone(),
            (None, None) => hex::encode(self.digest),
            (None, Some(count)) => format!("{}-{count}", hex::encode(self.digest)),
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
    /// Its MD5, unless the content's cipher keeps that secret.
    pub(crate) fn md5(&self, cipher: Option<&Cipher>) -> Option<[u8; 16]> {
        cipher.and_then(Cipher::key_for_digests).is_none().then_some(self.digest)
    }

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
    /// The place of its version, if this store gave the id.
    pub(super) fn own_place(&self) -> Option<Place> {
        if let VersionId::Numbered { sequence, .. } = self { Some(Place::numbered(*sequence)) } else { None }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        if text == "null" {
            return Some(VersionId::Null);
        }
        let mut bytes = [0; 16];
        if hex::decode_to_slice(text, &mut bytes).is_err() || text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            let is_valid = (1..=MAX_ID_BYTES).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
            return is_valid.then(|| VersionId::Foreign(text.to_owned()));
        }
        let (sequence, nonce) = bytes.split_first_chunk()?;
        Some(VersionId::Numbered { sequence: u64::from_be_bytes(*sequence), nonce: nonce.try_into().ok()? })
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            VersionId::Null => f.write_str("null"),
            VersionId::Foreign(text) => f.write_str(text),
            VersionId::Numbered { sequence, nonce } => write!(f, "{sequence:016x}{}", hex::encode(nonce)),
        }
    }
}
