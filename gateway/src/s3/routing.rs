//! Matching a request to its operation.

use http::Method;

use super::error::Code;
use super::handlers::unset;
use super::operations::{Level, OPERATIONS, Operation};
use super::request::Request;
use super::{CorsOrigins, Result, S3Error};

/// Subresources of S3 that are not built. They must not fall through to the plain operation.
const NOT_BUILT: [&str; 9] = [
    "annotation",
    "metadataAnnotationTable",
    "metadataInventoryTable",
    "metadataJournalTable",
    "renameObject",
    "restore",
    "select",
    "session",
    "torrent",
];

/// The parameters that clients send empty. Any other with no value is a newer subresource, or a typing mistake.
const MAY_BE_EMPTY: &str = "bucket-region content-type continuation-token delimiter encoding-type fetch-owner id \
    key-marker marker max-buckets max-keys max-parts max-uploads part-number-marker partNumber prefix start-after \
    upload-id-marker version-id-marker versionId";

fn is_built(name: &str) -> bool {
    !name.is_empty() && OPERATIONS.iter().any(|operation| operation.subresource == name)
}

/// Whether a query parameter selects an operation.
pub(super) fn is_subresource(name: &str) -> bool {
    is_built(name) || NOT_BUILT.contains(&name)
}

pub(super) fn route(request: &Request, is_signed: bool) -> Result<&'static Operation> {
    let method = &request.parts.method;
    let (level, subresource) = match *method {
        // A preflight carries the URL of the request that it asks about.
        Method::OPTIONS
            if !request.bucket.is_empty()
                || request.parts.extensions.get::<CorsOrigins>().is_some_and(CorsOrigins::has_any) =>
        {
            (Level::Bucket, "")
        }
        _ => (level(request), subresource(request, is_signed)?),
    };
    let matches = |op: &&Operation| op.level == level && op.subresource == subresource && op.method == method.as_str();
    OPERATIONS.iter().find(matches).ok_or_else(|| match level {
        Level::Object if subresource == "encryption" => S3Error::not_implemented("changing an object's encryption"),
        Level::Bucket if unset::SUBRESOURCES.contains(&subresource) => {
            S3Error::not_implemented(format_args!("?{subresource}"))
        }
        _ => Code::MethodNotAllowed.because("The specified method is not allowed against this resource"),
    })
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

fn subresource(request: &Request, is_signed: bool) -> Result<&str> {
    let is_safe = request.parts.method.is_safe();
    let mut found = None;
    for (name, value) in request.query.0.iter().filter(|(name, _)| !name.starts_with("X-") && !name.starts_with("x-")) {
        let is_bare = value.is_empty()
            && match is_safe {
                // Pages add such names to the URLs of public objects, to get past caches.
                true if !is_signed || !name.starts_with(|it: char| it.is_ascii_alphabetic()) => false,
                true => !MAY_BE_EMPTY.split(' ').any(|own| own == name) && !name.starts_with("response-"),
                false => !["versionId", "content-type"].contains(&name.as_str()),
            };
        let is_for_another_service =
            request.bucket.is_empty() && ["Action", "max-directory-buckets"].contains(&&**name);
        if is_built(name) {
            if found.replace(name.as_str()).is_some_and(|other| other != name) {
                return Err(Code::InvalidArgument.because("The query names more than one subresource"));
            }
        } else if is_bare
            || (name == "part" && (is_signed || value.is_empty()))
            || NOT_BUILT.contains(&name.as_str())
            || is_for_another_service
        {
            return Err(S3Error::not_implemented(format_args!("?{name}")));
        }
    }
    if !is_safe {
        let is_part = found == Some("uploadId") && request.parts.method == Method::PUT;
        if !is_part && request.query.get("partNumber").is_some() {
            return Err(Code::InvalidArgument.because("partNumber belongs to the PUT of a part, with uploadId"));
        }
    }
    Ok(found.unwrap_or_default())
}
