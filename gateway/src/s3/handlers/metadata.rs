//! The headers that are stored with an object and returned with it.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_METADATA_BYTES, MAX_USER_METADATA_BYTES};
use crate::s3::request::Request;

pub(super) type Metadata = Vec<(String, Vec<u8>)>;

const USER_PREFIX: &str = "x-amz-meta-";
pub(super) const CONTENT_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];

/// `aws-chunked` describes how a body was sent, not what it is.
fn without_aws_chunked(codings: Vec<u8>) -> Option<Vec<u8>> {
    let kept =
        codings.split(|byte| *byte == b',').filter(|coding| !coding.trim_ascii().eq_ignore_ascii_case(b"aws-chunked"));
    Some(kept.collect::<Vec<_>>().join(&b',').trim_ascii().to_vec()).filter(|codings| !codings.is_empty())
}

pub(super) fn from_request(request: &Request) -> Result<Metadata> {
    let headers = &request.parts.headers;
    let mut metadata = Metadata::new();
    for name in headers
        .keys()
        .map(HeaderName::as_str)
        .filter(|name| name.starts_with(USER_PREFIX) || CONTENT_HEADERS.contains(name))
    {
        let value = headers.get_all(name).iter().map(HeaderValue::as_bytes).collect::<Vec<_>>().join(&b',');
        let value = match name {
            "content-encoding" => without_aws_chunked(value),
            "content-type" if value.is_empty() => None,
            _ => Some(value),
        };
        metadata.extend(value.map(|value| (name.to_owned(), value)));
    }
    let size = |prefix| -> usize {
        metadata.iter().filter_map(|(name, value)| Some(name.strip_prefix(prefix)?.len() + value.len())).sum()
    };
    if size(USER_PREFIX) > MAX_USER_METADATA_BYTES || size("") > MAX_METADATA_BYTES {
        let limits = format!("{MAX_USER_METADATA_BYTES} bytes, or {MAX_METADATA_BYTES} with the content headers");
        return Err(Code::MetadataTooLarge.because(format!("Metadata may have at most {limits}")));
    }
    Ok(metadata)
}

pub(super) fn set_headers(headers: &mut HeaderMap, metadata: &Metadata) {
    headers.insert(http::header::CONTENT_TYPE, HeaderValue::from_static("binary/octet-stream"));
    for (name, value) in metadata {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_bytes(value)) {
            headers.insert(name, value);
        }
    }
}

/// Applies the `response-*` parameters of a read.
pub(super) fn override_headers(headers: &mut HeaderMap, request: &Request, is_signed: bool) -> Result<()> {
    for (parameter, value) in &request.query.0 {
        let Some(name) = CONTENT_HEADERS.iter().find(|name| parameter.strip_prefix("response-") == Some(name)) else {
            continue;
        };
        if !is_signed {
            return Err(Code::InvalidRequest.because("An anonymous request cannot override response headers"));
        }
        let invalid = |_| Code::InvalidArgument.because(format!("{parameter} is not a valid header value"));
        headers.insert(*name, HeaderValue::from_bytes(value.as_bytes()).map_err(invalid)?);
    }
    Ok(())
}
