//! The headers that are stored with an object and returned with it.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::objects::version::Attributes;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_METADATA_BYTES, MAX_USER_METADATA_BYTES};
use crate::s3::protocol::request::Request;
use crate::s3::{Result, S3Error};

pub(super) type Metadata = Vec<(String, Vec<u8>)>;

const USER_PREFIX: &str = "x-amz-meta-";
pub(super) const CONTENT_HEADERS: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];

pub(crate) const STORAGE_CLASS: &str = "x-amz-storage-class";
pub(crate) const REDIRECT: &str = "x-amz-website-redirect-location";
const MAX_REDIRECT_BYTES: usize = 2048;
/// Storage classes that need no restore before a read. They are only shown: every object has its bucket's protection.
pub(crate) const CLASSES: [&str; 5] =
    ["GLACIER_IR", "INTELLIGENT_TIERING", "ONEZONE_IA", "REDUCED_REDUNDANCY", "STANDARD_IA"];
const CLASSES_NOT_BUILT: [&str; 9] = [
    "AWS_BACKUP_LOW_COST_WARM",
    "AWS_BACKUP_WARM",
    "DEEP_ARCHIVE",
    "EXPRESS_ONEZONE",
    "FSX_ONTAP",
    "FSX_OPENZFS",
    "GLACIER",
    "OUTPOSTS",
    "SNOW",
];

/// Gives a new object the storage class and the redirect that its request names. A copy never inherits them.
pub(super) fn with_class_and_redirect(mut metadata: Metadata, request: &Request) -> Result<Metadata> {
    metadata.retain(|(name, _)| name != STORAGE_CLASS && name != REDIRECT);
    match request.header(STORAGE_CLASS) {
        None | Some("STANDARD") => {}
        Some(class) if CLASSES.contains(&class) => metadata.push((STORAGE_CLASS.into(), class.into())),
        Some(class) if CLASSES_NOT_BUILT.contains(&class) => {
            return Err(S3Error::not_implemented(format_args!("the storage class {class}")));
        }
        Some(class) => {
            let error = Code::InvalidStorageClass.because("The storage class you specified is not valid");
            return Err(error.with("StorageClassRequested", class));
        }
    }
    if let Some(location) = request.header(REDIRECT) {
        if location.len() > MAX_REDIRECT_BYTES
            || !["/", "http://", "https://"].iter().any(|it| location.starts_with(it))
        {
            let rule =
                format!("A redirect begins with /, http:// or https://, and has at most {MAX_REDIRECT_BYTES} bytes");
            return Err(Code::InvalidArgument.because(rule).argument(REDIRECT, location));
        }
        metadata.push((REDIRECT.into(), location.into()));
    }
    Ok(metadata)
}

pub(super) fn storage_class(attributes: &Attributes) -> &str {
    let stored = attributes.metadata.iter().find(|(name, _)| name == STORAGE_CLASS);
    stored.and_then(|(_, class)| str::from_utf8(class).ok()).unwrap_or("STANDARD")
}

/// `aws-chunked` describes how a body was sent, not what it is.
fn without_aws_chunked(codings: Vec<u8>) -> Option<Vec<u8>> {
    let kept =
        codings.split(|byte| *byte == b',').filter(|coding| !coding.trim_ascii().eq_ignore_ascii_case(b"aws-chunked"));
    Some(kept.collect::<Vec<_>>().join(&b',').trim_ascii().to_vec()).filter(|codings| !codings.is_empty())
}

/// The content's type and the like, and the user's own metadata.
pub(crate) fn stored_headers(headers: &HeaderMap) -> Vec<(String, Vec<u8>)> {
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
    metadata
}

pub(super) fn from_request(request: &Request) -> Result<Metadata> {
    let metadata = stored_headers(&request.parts.headers);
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
