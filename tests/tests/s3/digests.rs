//! The ETags and checksums that S3 should report, worked out here.

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm::{Crc32Iscsi, Crc32IsoHdlc, Crc64Nvme};
use md5::{Digest, Md5};
use sha1::Sha1;
use sha2::Sha256;

/// As they are spelt in `x-amz-checksum-*`.
pub(crate) const ALGORITHMS: [&str; 5] = ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"];

fn digest(algorithm: &str, bytes: &[u8]) -> Vec<u8> {
    match algorithm {
        "crc32" => crc_fast::checksum(Crc32IsoHdlc, bytes).to_be_bytes()[4..].to_vec(),
        "crc32c" => crc_fast::checksum(Crc32Iscsi, bytes).to_be_bytes()[4..].to_vec(),
        "crc64nvme" => crc_fast::checksum(Crc64Nvme, bytes).to_be_bytes().to_vec(),
        "md5" => Md5::digest(bytes).to_vec(),
        "sha1" => Sha1::digest(bytes).to_vec(),
        "sha256" => Sha256::digest(bytes).to_vec(),
        _ => panic!("no algorithm {algorithm}"),
    }
}

fn digest_of_digests(algorithm: &str, parts: &[impl AsRef<[u8]>]) -> Vec<u8> {
    digest(algorithm, &parts.iter().flat_map(|part| digest(algorithm, part.as_ref())).collect::<Vec<_>>())
}

/// In base64, as a header carries it. The algorithm may also be `md5`.
pub(crate) fn checksum(algorithm: &str, bytes: impl AsRef<[u8]>) -> String {
    BASE64_STANDARD.encode(digest(algorithm, bytes.as_ref()))
}

pub(crate) fn composite_checksum(algorithm: &str, parts: &[impl AsRef<[u8]>]) -> String {
    format!("{}-{}", BASE64_STANDARD.encode(digest_of_digests(algorithm, parts)), parts.len())
}

pub(crate) fn etag(bytes: impl AsRef<[u8]>) -> String {
    format!("\"{}\"", hex::encode(digest("md5", bytes.as_ref())))
}

pub(crate) fn multipart_etag(parts: &[impl AsRef<[u8]>]) -> String {
    format!("\"{}-{}\"", hex::encode(digest_of_digests("md5", parts)), parts.len())
}

/// A signature of version 2.
pub(crate) fn hmac_sha1(secret: &str, text: &str) -> String {
    use hmac::{Hmac, KeyInit, Mac};
    let mac = Hmac::<Sha1>::new_from_slice(secret.as_bytes()).unwrap();
    BASE64_STANDARD.encode(mac.chain_update(text).finalize().into_bytes())
}
