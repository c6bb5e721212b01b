//! The `x-amz-checksum-*` family: its names, and what a request claims with it.

use http::HeaderMap;

use super::encoding::Names;
use super::request::Request;
use super::response::SetHeader;
use crate::objects::checksum::Algorithm::{
    self, Crc32, Crc32c, Crc64Nvme, Md5, Sha1, Sha256, Sha512, XxHash3, XxHash64, XxHash128,
};
use crate::objects::checksum::{Checksum, Coverage, Hasher};
use crate::s3::error::Code;
use crate::s3::xml::Writer;
use crate::s3::{Result, S3Error};

pub(in crate::s3) const ALGORITHMS: Names<Algorithm> = Names(&[
    ("CRC32", Crc32),
    ("CRC32C", Crc32c),
    ("CRC64NVME", Crc64Nvme),
    ("MD5", Md5),
    ("SHA1", Sha1),
    ("SHA256", Sha256),
    ("SHA512", Sha512),
    ("XXHASH3", XxHash3),
    ("XXHASH64", XxHash64),
    ("XXHASH128", XxHash128),
]);
pub(crate) const HEADERS: Names<Algorithm> = Names(&[
    ("x-amz-checksum-crc32", Crc32),
    ("x-amz-checksum-crc32c", Crc32c),
    ("x-amz-checksum-crc64nvme", Crc64Nvme),
    ("x-amz-checksum-md5", Md5),
    ("x-amz-checksum-sha1", Sha1),
    ("x-amz-checksum-sha256", Sha256),
    ("x-amz-checksum-sha512", Sha512),
    ("x-amz-checksum-xxhash3", XxHash3),
    ("x-amz-checksum-xxhash64", XxHash64),
    ("x-amz-checksum-xxhash128", XxHash128),
]);
pub(in crate::s3) const COVERAGES: Names<Coverage> =
    Names(&[("FULL_OBJECT", Coverage::FullObject), ("COMPOSITE", Coverage::Composite)]);

/// A checksum of the body that the client sends in a header or promises in a trailer.
pub(in crate::s3) struct Claimed {
    pub(in crate::s3) algorithm: Algorithm,
    in_header: Option<String>,
    hasher: Hasher,
}

fn by_header(name: &str) -> Result<Algorithm> {
    HEADERS.value(name).ok_or_else(|| S3Error::not_implemented(format_args!("the checksum {name}")))
}

/// The checksum in a request's headers.
pub(in crate::s3) fn sent(request: &Request) -> Result<Option<(Algorithm, String)>> {
    let is_value = |name: &&str| {
        name.strip_prefix("x-amz-checksum-").is_some_and(|rest| !["algorithm", "mode", "type"].contains(&rest))
    };
    let mut names = request.parts.headers.keys().map(|name| name.as_str()).filter(is_value);
    match (names.next(), names.next()) {
        (None, _) => Ok(None),
        (Some(name), None) => Ok(Some((by_header(name)?, request.header(name).unwrap_or_default().to_owned()))),
        _ => Err(Code::InvalidRequest.because("A request may carry only one x-amz-checksum- header")),
    }
}

/// The algorithm that a request asks the server to use.
pub(in crate::s3) fn requested(request: &Request) -> Result<Option<Algorithm>> {
    let name = request.header("x-amz-checksum-algorithm").or(request.header("x-amz-sdk-checksum-algorithm"));
    let by_name = |name: &str| by_header(&format!("x-amz-checksum-{}", name.to_ascii_lowercase()));
    name.map(by_name).transpose()
}

impl Claimed {
    pub(in crate::s3) fn read(request: &Request) -> Result<Option<Self>> {
        let (algorithm, in_header) = match (sent(request)?, request.header("x-amz-trailer")) {
            (None, None) => return Ok(None),
            (Some((algorithm, value)), None) => (algorithm, Some(value)),
            (None, Some(name)) => (by_header(&name.trim().to_ascii_lowercase())?, None),
            _ => return Err(Code::InvalidRequest.because("A checksum may be in a header or a trailer, but not both")),
        };
        Ok(Some(Claimed { algorithm, in_header, hasher: Hasher::new(algorithm) }))
    }

    pub(in crate::s3) fn update(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
    }

    pub(in crate::s3) fn verify(self, trailers: &[(String, String)]) -> Result<Checksum> {
        let name = HEADERS.name(self.algorithm);
        let claimed = match (&self.in_header, trailers) {
            (Some(value), []) => value,
            (None, [(trailer, value)]) if trailer == name => value,
            _ => return Err(Code::MalformedTrailerError.because("The trailer is not the one that x-amz-trailer names")),
        };
        Some(self.hasher.finish())
            .filter(|actual| actual.matches(claimed))
            .ok_or_else(|| Code::BadDigest.because(format!("The body does not match {name}")))
    }
}

pub(in crate::s3) fn set_headers(headers: &mut HeaderMap, checksum: Option<&Checksum>, coverage: Option<Coverage>) {
    let Some(checksum) = checksum else { return };
    headers.set(HEADERS.name(checksum.algorithm), checksum.to_string());
    if let Some(coverage) = coverage {
        headers.set("x-amz-checksum-type", COVERAGES.name(coverage));
    }
}

impl Writer {
    pub(in crate::s3) fn part_checksum(&mut self, checksum: Option<&Checksum>) -> &mut Self {
        checksum
            .into_iter()
            .fold(self, |xml, sum| xml.leaf(&format!("Checksum{}", ALGORITHMS.name(sum.algorithm)), sum))
    }

    pub(in crate::s3) fn object_checksum(&mut self, checksum: Option<&Checksum>) -> &mut Self {
        self.part_checksum(checksum).leaves("ChecksumType", checksum.map(|sum| COVERAGES.name(sum.coverage())))
    }

    /// Which checksum an object or upload has, without its value.
    pub(in crate::s3) fn checksum_kind(&mut self, kind: Option<(Algorithm, Coverage)>) -> &mut Self {
        self.leaves("ChecksumAlgorithm", kind.map(|(algorithm, _)| ALGORITHMS.name(algorithm)))
            .leaves("ChecksumType", kind.map(|(_, coverage)| COVERAGES.name(coverage)))
    }
}
