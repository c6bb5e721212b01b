//! The checksums that clients may attach to objects and parts.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use crc_fast::CrcAlgorithm;
use serde::{Deserialize, Serialize};
use sha2::Digest;
use xxhash_rust::xxh3::Xxh3;
use xxhash_rust::xxh64::Xxh64;

use super::encryption::Cipher;
use super::{ObjectError, Result};
use crate::hashing::{Absorb, Sha256};
use crate::sealing::Sealed;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
    Sha512,
    Md5,
    XxHash64,
    XxHash3,
    XxHash128,
}

/// What a multipart object's checksum is taken over.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Coverage {
    FullObject,
    /// The checksums of its parts.
    Composite,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Checksum {
    pub(crate) algorithm: Algorithm,
    digest: Vec<u8>,
    /// The number of parts if it is composite, else 0.
    parts: u16,
}

/// A checksum as a record keeps it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum StoredChecksum {
    None,
    Plain(Checksum),
    /// Listings show the algorithm and the type, so only the digest is sealed.
    Sealed {
        algorithm: Algorithm,
        digest: Sealed,
        parts: u16,
    },
}

impl Algorithm {
    /// The CRC and its width in bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Algorithm::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            _ => None,
        }
    }

    /// Whether the first release cannot read a record that names it.
    pub(crate) fn needs_upgrade(self) -> bool {
        self.crc().is_none() && !matches!(self, Algorithm::Sha1 | Algorithm::Sha256)
    }

    pub(crate) fn supports(self, coverage: Coverage) -> bool {
        match coverage {
            Coverage::FullObject => self.crc().is_some(),
            Coverage::Composite => self != Algorithm::Crc64Nvme,
        }
    }
}

impl Coverage {
    fn of(parts: u16) -> Self {
        if parts == 0 { Coverage::FullObject } else { Coverage::Composite }
    }
}

impl Checksum {
    pub(crate) fn coverage(&self) -> Coverage {
        Coverage::of(self.parts)
    }

    /// Whether `text` is this checksum in base64. A composite one may come without its count of parts.
    pub(crate) fn matches(&self, text: &str) -> bool {
        text == STANDARD.encode(&self.digest) || text == self.to_string()
    }

    /// The checksum of an object, from its parts' checksums and sizes.
    pub(super) fn of_parts(algorithm: Algorithm, coverage: Coverage, parts: &[(&Checksum, u64)]) -> Checksum {
        if let (Coverage::FullObject, Some((crc, width))) = (coverage, algorithm.crc()) {
            let value = |part: &Checksum| part.digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
            let filled = parts.iter().filter(|(_, size)| *size > 0);
            let whole =
                filled.fold(0, |whole, (part, size)| crc_fast::checksum_combine(crc, whole, value(part), *size));
            return Checksum { algorithm, digest: whole.to_be_bytes()[8 - width..].to_vec(), parts: 0 };
        }
        let mut hasher = Hasher::new(algorithm);
        parts.iter().for_each(|(part, _)| hasher.update(&part.digest));
        Checksum { parts: parts.len() as u16, ..hasher.finish() }
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(&self.digest))?;
        if self.parts == 0 { Ok(()) } else { write!(f, "-{}", self.parts) }
    }
}

fn sealing_context(etag: &[u8; 16]) -> Vec<u8> {
    [&b"checksum"[..], etag].concat()
}

impl StoredChecksum {
    /// For content with this cipher and entity tag.
    pub(super) fn new(checksum: Option<Checksum>, cipher: Option<&Cipher>, etag: &[u8; 16]) -> Self {
        match (checksum, cipher.and_then(Cipher::key_for_digests)) {
            (None, _) => StoredChecksum::None,
            (Some(checksum), None) => StoredChecksum::Plain(checksum),
            (Some(Checksum { algorithm, digest, parts }), Some(key)) => {
                StoredChecksum::Sealed { algorithm, digest: key.seal(&digest, &sealing_context(etag)), parts }
            }
        }
    }

    pub(crate) fn kind(&self) -> Option<(Algorithm, Coverage)> {
        match *self {
            StoredChecksum::None => None,
            StoredChecksum::Plain(Checksum { algorithm, parts, .. })
            | StoredChecksum::Sealed { algorithm, parts, .. } => Some((algorithm, Coverage::of(parts))),
        }
    }

    pub(crate) fn algorithm(&self) -> Option<Algorithm> {
        self.kind().map(|(algorithm, _)| algorithm)
    }

    /// The checksum, unless there is none, or it is sealed and there is no cipher.
    pub(super) fn open(&self, cipher: Option<&Cipher>, etag: &[u8; 16]) -> Result<Option<Checksum>> {
        match (self, cipher) {
            (StoredChecksum::None, _) | (StoredChecksum::Sealed { .. }, None) => Ok(None),
            (StoredChecksum::Plain(checksum), _) => Ok(Some(checksum.clone())),
            (StoredChecksum::Sealed { algorithm, digest, parts }, Some(cipher)) => {
                let digest = cipher.key.open(digest, &sealing_context(etag));
                let digest = digest.ok_or_else(|| ObjectError::Undecryptable("its checksum does not open".into()))?;
                Ok(Some(Checksum { algorithm: *algorithm, digest: digest.expose().to_vec(), parts: *parts }))
            }
        }
    }
}

/// Computes one checksum over a stream.
pub(crate) struct Hasher(Algorithm, State);

enum State {
    Crc(Box<crc_fast::Digest>, usize),
    Sha1(sha1::Sha1),
    Sha256(Box<Sha256>),
    Sha512(Box<sha2::Sha512>),
    Md5(md5::Md5),
    XxHash64(Xxh64),
    /// Of 64 bits or of 128.
    XxHash3(Box<Xxh3>),
}

impl Hasher {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        let state = match (algorithm.crc(), algorithm) {
            (Some((crc, width)), _) => State::Crc(Box::new(crc_fast::Digest::new(crc)), width),
            (_, Algorithm::Sha1) => State::Sha1(sha1::Sha1::new()),
            (_, Algorithm::Sha256) => State::Sha256(Box::default()),
            (_, Algorithm::Sha512) => State::Sha512(Box::default()),
            (_, Algorithm::Md5) => State::Md5(md5::Md5::new()),
            (_, Algorithm::XxHash64) => State::XxHash64(Xxh64::new(0)),
            _ => State::XxHash3(Box::default()),
        };
        Hasher(algorithm, state)
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match &mut self.1 {
            State::Crc(crc, _) => crc_fast::Digest::update(crc, bytes),
            State::Sha1(sha) => sha.update(bytes),
            State::Sha256(sha) => sha.absorb(bytes),
            State::Sha512(sha) => sha.update(bytes),
            State::Md5(md5) => md5.update(bytes),
            State::XxHash64(hash) => hash.update(bytes),
            State::XxHash3(hash) => hash.update(bytes),
        }
    }

    pub(crate) fn finish(self) -> Checksum {
        let digest = match self.1 {
            State::Crc(crc, width) => crc_fast::Digest::finalize(&crc).to_be_bytes()[8 - width..].to_vec(),
            State::Sha1(sha) => sha.finalize().to_vec(),
            State::Sha256(sha) => sha.finish().as_ref().to_vec(),
            State::Sha512(sha) => sha.finalize().to_vec(),
            State::Md5(md5) => md5.finalize().to_vec(),
            State::XxHash64(hash) => hash.digest().to_be_bytes().to_vec(),
            State::XxHash3(hash) if self.0 == Algorithm::XxHash128 => hash.digest128().to_be_bytes().to_vec(),
            State::XxHash3(hash) => hash.digest().to_be_bytes().to_vec(),
        };
        Checksum { algorithm: self.0, digest, parts: 0 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crcs_of_parts_combine_into_that_of_the_whole() {
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            let of = |bytes: &[u8]| {
                let mut hasher = Hasher::new(algorithm);
                hasher.update(bytes);
                hasher.finish()
            };
            let parts = [(&of(b"1234"), 4), (&of(b"56789"), 5), (&of(b""), 0)];
            assert_eq!(Checksum::of_parts(algorithm, Coverage::FullObject, &parts), of(b"123456789"));
        }
    }
}
