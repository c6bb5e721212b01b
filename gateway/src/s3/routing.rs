//! Matching a request to its operation.

use http::Method;

use super::error::Code;
use super::handlers::unset;
use super::operations::{Level, OPERATIONS, Operation};
use super::protocol::request::Request;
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

/// Whether a parameter that selects no known operation seems meant to select one. It is then refused: to ignore it
/// would turn `DELETE /bucket?something` into the deletion of the bucket.
fn is_unknown_subresource(request: &Request, is_signed: bool, name: &str, value: &str) -> bool {
    let is_bare_name = value.is_empty()
        && match request.parts.method.is_safe() {
            // Pages add such names to the URLs of public objects, to get past caches.
            true if !is_signed || !name.starts_with(|it: char| it.is_ascii_alphabetic()) => false,
            true => !MAY_BE_EMPTY.split(' ').any(|own| own == name) && !name.starts_with("response-"),
            false => !["versionId", "content-type"].contains(&name),
        };
    let is_get_part = name == "part" && (is_signed || value.is_empty());
    let is_for_another_service = request.bucket.is_empty() && ["Action", "max-directory-buckets"].contains(&name);
    is_bare_name || is_get_part || is_for_another_service || NOT_BUILT.contains(&name)
}

/// The parameter that selects the operation, or nothing for a plain one.
fn subresource(request: &Request, is_signed: bool) -> Result<&str> {
    let mut found = None;
    for (name, value) in request.query.0.iter().filter(|(name, _)| !name.starts_with("X-") && !name.starts_with("x-")) {
        if is_built(name) {
            if found.replace(name.as_str()).is_some_and(|other| other != name) {
                return Err(Code::InvalidArgument.because("The query names more than one subresource"));
            }
        } else if is_unknown_subresource(request, is_signed, name, value) {
            return Err(S3Error::not_implemented(format_args!("?{name}")));
        }
    }
    // Otherwise a part that lacks its upload's id would replace the whole object.
    let is_part = found == Some("uploadId") && request.parts.method == Method::PUT;
    if !request.parts.method.is_safe() && !is_part && request.query.get("partNumber").is_some() {
        return Err(Code::InvalidArgument.because("partNumber belongs to the PUT of a part, with uploadId"));
    }
    Ok(found.unwrap_or_default())
}
