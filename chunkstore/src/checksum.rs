//! The checksum of everything that is stored: CRC-32C.

use crc_fast::{CrcAlgorithm, Digest};

/// The CRC-32C of the parts, one after another.
pub(crate) fn crc32c(parts: &[&[u8]]) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    for part in parts {
        digest.update(part);
    }
    digest.finalize() as u32
}
