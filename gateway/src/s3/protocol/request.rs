//! A request's head, parsed: which bucket and key it names, its query and its headers.

use std::str::FromStr;
use std::sync::Arc;

use http::request::Parts;
use http::{HeaderName, HeaderValue};

use super::encoding::{decode_base64, decode_pairs, decode_path, encode_path, parse_number};
use super::hosts::Addressing;
use crate::objects::bucket::Bucket;
use crate::objects::lock::Lock;
use crate::objects::settings::SettingKind;
use crate::objects::version::{Tags, VersionId};
use crate::s3::error::Code;
use crate::s3::limits::{MAX_HEAD_BYTES, MAX_KEY_BYTES, MAX_QUERY_PARAMETERS};
use crate::s3::server::access_log::Entry;
use crate::s3::server::metrics::UNMATCHED;
use crate::s3::{Peer, Result, S3Error};

/// Parameters that look like headers, but belong to a signature.
const SIGNATURE_PARAMETERS: [&str; 7] =
    ["algorithm", "credential", "date", "expires", "signedheaders", "signature", "content-sha256"];

#[derive(Clone)]
pub(in crate::s3) struct Request {
    /// As in `x-amz-request-id`.
    pub(in crate::s3) id: String,
    pub(in crate::s3) parts: Parts,
    pub(in crate::s3) query: Query,
    /// Empty for the service itself.
    pub(in crate::s3) bucket: String,
    /// Empty for a bucket.
    pub(in crate::s3) key: String,
    /// Whether the host, not the path, named the bucket.
    pub(in crate::s3) virtual_host: bool,
    /// Whether the host named the bucket's website.
    pub(in crate::s3) is_website: bool,
    pub(in crate::s3) peer: Peer,
    /// Its name, once the request has been routed.
    pub(in crate::s3) operation: &'static str,
    /// The version that it names, once it has been routed.
    pub(in crate::s3) version_id: Option<VersionId>,
    /// What a copy would read.
    pub(in crate::s3) copy_source: Option<CopySource>,
    /// What the request would set on an object, from its headers or its body. Policies may ask about these.
    pub(in crate::s3) new_tags: Tags,
    pub(in crate::s3) new_lock: Lock,
    /// Its line in the access log, if there is one.
    pub(in crate::s3) log: Option<Arc<Entry>>,
}

#[derive(Clone)]
pub(in crate::s3) struct CopySource {
    pub(in crate::s3) bucket: String,
    pub(in crate::s3) key: String,
    pub(in crate::s3) version: Option<VersionId>,
}

/// Decoded parameters, in the order sent.
#[derive(Clone)]
pub(in crate::s3) struct Query(pub(in crate::s3) Vec<(String, String)>);

fn invalid_uri() -> S3Error {
    Code::InvalidURI.because("Couldn't parse the specified URI.")
}

impl Query {
    pub(in crate::s3) fn parse(parts: &Parts) -> Result<Self> {
        let pairs = decode_pairs(parts.uri.query().unwrap_or_default());
        pairs.filter(|pairs| pairs.len() <= MAX_QUERY_PARAMETERS).map(Query).ok_or_else(invalid_uri)
    }

    pub(in crate::s3) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub(in crate::s3) fn number<N: FromStr>(&self, name: &str) -> Result<Option<N>> {
        read_number(name, self.get(name).filter(|value| !value.is_empty()))
    }
}

fn read_number<N: FromStr>(name: &str, text: Option<&str>) -> Result<Option<N>> {
    let invalid = || Code::InvalidArgument.because(format!("{name} is not a whole number in the allowed range"));
    text.map(|text| parse_number(text).ok_or_else(|| invalid().argument(name, text))).transpose()
}

pub(in crate::s3) fn header<'a>(parts: &'a Parts, name: &str) -> Option<&'a str> {
    std::str::from_utf8(parts.headers.get(name)?.as_bytes()).ok()
}

pub(in crate::s3) fn check_bucket_name(name: &str) -> Result<()> {
    let is_label = |label: &str| {
        let plain = label.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
        plain && !label.is_empty() && !label.starts_with('-') && !label.ends_with('-')
    };
    if (3..=63).contains(&name.len()) && name.split('.').all(is_label) && name.parse::<std::net::Ipv4Addr>().is_err() {
        return Ok(());
    }
    let rule =
        "A bucket's name has 3 to 63 lower-case letters, digits, dashes and dots, with a letter or digit at each end";
    Err(Code::InvalidBucketName.because(rule).with("BucketName", name))
}

pub(crate) fn check_key(key: &str) -> Result<()> {
    if key.len() > MAX_KEY_BYTES {
        let error = Code::KeyTooLongError.because(format!("A key may have at most {MAX_KEY_BYTES} bytes"));
        return Err(error.with("Size", key.len()).with("MaxSizeAllowed", MAX_KEY_BYTES));
    }
    if key.is_empty() || key.contains('\0') {
        return Err(Code::InvalidArgument.because("A key cannot be empty or hold a zero byte"));
    }
    Ok(())
}

fn invalid_version_id(text: &str) -> S3Error {
    Code::InvalidArgument.because("Invalid version id specified").argument("versionId", text)
}

pub(in crate::s3) fn parse_version_id(text: Option<&str>) -> Result<Option<VersionId>> {
    text.map(|text| VersionId::parse(text).ok_or_else(|| invalid_version_id(text))).transpose()
}

/// Refuses an id that Tomos could not have made, unless the bucket has imported versions or is being imported into.
pub(in crate::s3) fn check_version_id(bucket: &Bucket, id: Option<&VersionId>) -> Result<()> {
    match id {
        Some(VersionId::Foreign(text))
            if !bucket.has_foreign_ids() && !bucket.has_setting(SettingKind::ImportSource) =>
        {
            Err(invalid_version_id(text))
        }
        _ => Ok(()),
    }
}

fn check_head(parts: &Parts) -> Result<()> {
    let mut bytes = parts.uri.path_and_query().map_or(0, |target| target.as_str().len());
    for (name, value) in &parts.headers {
        let name = name.as_str();
        bytes += name.len() + value.len();
        let is_instruction = name.starts_with("if-") || name.starts_with("x-amz-") && !name.starts_with("x-amz-meta-");
        if is_instruction && std::str::from_utf8(value.as_bytes()).is_err() {
            return Err(Code::InvalidArgument.because(format!("The header {name} is not UTF-8")));
        }
    }
    if bytes > MAX_HEAD_BYTES {
        return Err(Code::RequestHeaderSectionTooLarge.because(format!("The headers exceed {MAX_HEAD_BYTES} bytes")));
    }
    Ok(())
}

impl Request {
    /// The path is not normalised: `a//b` and `a/../b` are keys like any other.
    pub(in crate::s3) fn parse(parts: Parts, peer: Peer, addressing: Addressing) -> Result<Self> {
        check_head(&parts)?;
        let is_website = matches!(addressing, Addressing::Website(_));
        // A page's query is for its scripts.
        let query = if is_website { Query(Vec::new()) } else { Query::parse(&parts)? };
        let path = parts.uri.path().strip_prefix('/').and_then(decode_path).ok_or_else(invalid_uri)?;
        let in_host = match addressing {
            Addressing::Path => None,
            Addressing::Host(bucket) | Addressing::Website(bucket) => Some(bucket),
        };
        let (bucket, key) = match &in_host {
            Some(bucket) => (bucket.as_str(), &*path),
            None => path.split_once('/').unwrap_or((&path, "")),
        };
        if !path.is_empty() || in_host.is_some() {
            check_bucket_name(bucket)?;
        }
        if !key.is_empty() {
            check_key(key)?;
        }
        let (bucket, key, virtual_host) = (bucket.to_owned(), key.to_owned(), in_host.is_some());
        Ok(Request {
            id: String::new(),
            parts,
            query,
            bucket,
            key,
            virtual_host,
            is_website,
            peer,
            version_id: None,
            operation: UNMATCHED,
            copy_source: None,
            new_tags: Tags::new(),
            new_lock: Lock::default(),
            log: None,
        })
    }

    pub(in crate::s3) fn header(&self, name: &str) -> Option<&str> {
        header(&self.parts, name)
    }

    pub(in crate::s3) fn header_number<N: FromStr>(&self, name: &str) -> Result<Option<N>> {
        read_number(name, self.header(name))
    }

    pub(in crate::s3) fn header_is(&self, name: &str, value: &str) -> bool {
        self.header(name).is_some_and(|own| own.eq_ignore_ascii_case(value))
    }

    /// Presigners move `x-amz-*` headers into the query. This moves them back.
    pub(in crate::s3) fn adopt_query_headers(&mut self) -> Result<()> {
        for (name, value) in &self.query.0 {
            let Some((prefix, rest)) = name.split_at_checked("x-amz-".len()) else { continue };
            if !prefix.eq_ignore_ascii_case("x-amz-")
                || SIGNATURE_PARAMETERS.iter().any(|own| own.eq_ignore_ascii_case(rest))
            {
                continue;
            }
            // SDKs presign a PUT with the CRC of the body that they have then, which is none.
            if rest.starts_with("checksum-crc")
                && decode_base64(value).is_some_and(|crc| crc.iter().all(|byte| *byte == 0))
            {
                continue;
            }
            let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value.as_bytes())) else {
                return Err(Code::InvalidArgument.because("An x-amz- parameter is not a valid header"));
            };
            self.parts.headers.insert(name, value);
        }
        Ok(())
    }

    /// The URL of this request's object, as the client would address it.
    pub(in crate::s3) fn object_url(&self) -> String {
        let scheme = if self.peer.tls { "https" } else { "http" };
        let host = self.header("host").unwrap_or_default();
        let bucket = if self.virtual_host { String::new() } else { format!("/{}", self.bucket) };
        format!("{scheme}://{host}{bucket}/{}", encode_path(&self.key))
    }
}
