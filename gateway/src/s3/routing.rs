//! Matching a request to its operation.

use http::Method;

use super::error::Code;
use super::operations::{Level, OPERATIONS, Operation};
use super::request::Request;
use super::{Result, S3Error};

/// Subresources of S3 that are not built. They must not fall through to the plain operation.
const NOT_BUILT: [&str; 21] = [
    "abac",
    "accelerate",
    "analytics",
    "annotation",
    "intelligent-tiering",
    "inventory",
    "logging",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "metadataTable",
    "metrics",
    "notification",
    "renameObject",
    "replication",
    "requestPayment",
    "restore",
    "select",
    "session",
    "torrent",
    "website",
];

/// Headers that ask for something that is not built.
const HEADERS_NOT_BUILT: [&str; 5] = [
    "x-amz-mfa",
    "x-amz-rename-source",
    "x-amz-server-side-encryption-context",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
];

fn is_built(name: &str) -> bool {
    !name.is_empty() && OPERATIONS.iter().any(|operation| operation.subresource == name)
}

/// Whether a query parameter selects an operation.
pub(super) fn is_subresource(name: &str) -> bool {
    is_built(name) || NOT_BUILT.contains(&name)
}

pub(super) fn route(request: &Request) -> Result<&'static Operation> {
    let method = &request.parts.method;
    let (level, subresource) = match *method {
        // A preflight carries the URL of the request that it asks about.
        Method::OPTIONS if !request.bucket.is_empty() => (Level::Bucket, ""),
        _ => (level(request), subresource(request)?),
    };
    let matches = |op: &&Operation| op.level == level && op.subresource == subresource && op.method == method.as_str();
    OPERATIONS.iter().find(matches).ok_or_else(|| match level {
        Level::Service if method == Method::POST => S3Error::not_implemented("STS or IAM"),
        _ => Code::MethodNotAllowed.because("The specified method is not allowed against this resource"),
    })
}

pub(super) fn refuse_headers_not_built(request: &Request) -> Result<()> {
    HEADERS_NOT_BUILT
        .iter()
        .find(|name| request.header(name).is_some())
        .map_or(Ok(()), |name| Err(S3Error::not_implemented(name)))
}

fn level(request: &Request) -> Level {
    if request.bucket.is_empty() {
        Level::Service
    } else if request.key.is_empty() {
        Level::Bucket
    } else if request.parts.method == Method::PUT && request.header("x-amz-copy-source").is_some() {
        Level::Copy
    } else {
        Level::Object
    }
}

fn subresource(request: &Request) -> Result<&str> {
    let is_safe = request.parts.method.is_safe();
    let mut found = None;
    for (name, value) in request.query.0.iter().filter(|(name, _)| !name.starts_with("X-") && !name.starts_with("x-")) {
        // A bare name on a write is a subresource newer than these lists, or a typing mistake.
        let is_bare = !is_safe && value.is_empty() && !["versionId", "content-type"].contains(&name.as_str());
        if is_built(name) {
            if found.replace(name.as_str()).is_some_and(|other| other != name) {
                return Err(Code::InvalidArgument.because("The query names more than one subresource"));
            }
        } else if is_bare || NOT_BUILT.contains(&name.as_str()) || name == "Action" && request.bucket.is_empty() {
            return Err(S3Error::not_implemented(format_args!("?{name}")));
        }
    }
    if !is_safe {
        refuse_headers_not_built(request)?;
        let is_part = found == Some("uploadId") && request.parts.method == Method::PUT;
        if !is_part && request.query.get("partNumber").is_some() {
            return Err(Code::InvalidArgument.because("partNumber belongs to the PUT of a part, with uploadId"));
        }
    }
    Ok(found.unwrap_or_default())
}
