//! Which operations act on a header, and what becomes of the headers that none does.
//!
//! A header that sets a condition or asks for protection is acted on or refused. Others may be passed over, since
//! clients send one set of headers with every step of an upload. A policy sees a header only where it is acted on.

use http::HeaderName;

use super::encoding::decode_base64;
use super::request::Request;
use crate::s3::{Result, S3Error};

const CONTEXT: &str = "x-amz-server-side-encryption-context";

/// Conditions on the object that a request names, and the operations that apply each.
const CONDITIONS: [(&str, &str); 6] = [
    ("if-match", "GetObject HeadObject PutObject CopyObject CompleteMultipartUpload DeleteObject"),
    ("if-none-match", "GetObject HeadObject PutObject CopyObject CompleteMultipartUpload"),
    ("if-unmodified-since", "GetObject HeadObject"),
    ("x-amz-if-match-initiated-time", "AbortMultipartUpload"),
    ("x-amz-if-match-last-modified-time", "DeleteObject"),
    ("x-amz-if-match-size", "DeleteObject"),
];
/// These change no object, so a condition that was meant for the completion can be passed over.
const STEPS_OF_AN_UPLOAD: &str = "CreateMultipartUpload UploadPart UploadPartCopy AbortMultipartUpload";

const OBJECT_CREATORS: &str = "PutObject CopyObject CreateMultipartUpload PostObject";
const ACL_SETTERS: &str =
    "PutObject CopyObject CreateMultipartUpload PostObject CreateBucket PutBucketAcl PutObjectAcl";
/// Headers that describe what is being made. Policies know them as `s3:` and the name.
pub(in crate::s3) const CREATION_HEADERS: [(&str, &str); 13] = [
    ("x-amz-acl", ACL_SETTERS),
    ("x-amz-grant-full-control", ACL_SETTERS),
    ("x-amz-grant-read", ACL_SETTERS),
    ("x-amz-grant-read-acp", ACL_SETTERS),
    ("x-amz-grant-write", ACL_SETTERS),
    ("x-amz-grant-write-acp", ACL_SETTERS),
    ("x-amz-metadata-directive", "CopyObject"),
    ("x-amz-object-ownership", "CreateBucket"),
    ("x-amz-server-side-encryption", OBJECT_CREATORS),
    ("x-amz-server-side-encryption-aws-kms-key-id", OBJECT_CREATORS),
    ("x-amz-server-side-encryption-customer-algorithm", OBJECT_CREATORS),
    ("x-amz-storage-class", OBJECT_CREATORS),
    ("x-amz-website-redirect-location", OBJECT_CREATORS),
];

/// A header with one of these in its name sets a condition or asks for protection, so an unknown one is refused.
const PROTECTIVE_WORDS: [&str; 9] = ["if-", "acl", "encrypt", "expected", "grant", "hold", "lock", "mfa", "retention"];
const OTHER_KNOWN: [&str; 22] = [
    "if-modified-since",
    "if-range",
    "x-amz-bucket-object-lock-enabled",
    "x-amz-bucket-object-lock-token",
    "x-amz-bypass-governance-retention",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
    "x-amz-expected-bucket-owner",
    "x-amz-mfa",
    "x-amz-object-lock-legal-hold",
    "x-amz-object-lock-mode",
    "x-amz-object-lock-retain-until-date",
    "x-amz-server-side-encryption-bucket-key-enabled",
    CONTEXT,
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
    "x-amz-source-expected-bucket-owner",
];
/// On a write, these ask for something that is not built.
const NOT_BUILT: [&str; 4] = ["x-amz-mfa", "x-amz-rename-source", CONTEXT, "x-amz-write-offset-bytes"];

fn lists(operations: &str, operation: &str) -> bool {
    operations.split(' ').any(|name| name == operation)
}

fn is_amz_header(name: &str) -> bool {
    name.starts_with("x-amz-") && !name.starts_with("x-amz-meta-")
}

impl Request {
    /// A condition or one of the [`CREATION_HEADERS`], if this request's operation acts on it.
    pub(in crate::s3) fn applied(&self, name: &str) -> Option<&str> {
        let value = self.header(name)?;
        let (_, operations) = CONDITIONS.iter().chain(&CREATION_HEADERS).find(|(own, _)| *own == name)?;
        lists(operations, self.operation).then_some(value)
    }

    fn is_refused(&self, name: &str) -> bool {
        let writes = !self.parts.method.is_safe();
        if CONDITIONS.iter().any(|(own, _)| *own == name) {
            // A batch refuses it key by key, after each has been authorised.
            let is_refused_later = name == "if-match" && self.operation == "DeleteObjects";
            // Making a bucket never changes one that exists.
            let always_holds = name == "if-none-match" && self.operation == "CreateBucket";
            let may_be_ignored = !writes || always_holds || lists(STEPS_OF_AN_UPLOAD, self.operation);
            return self.applied(name).is_none() && !may_be_ignored && !is_refused_later;
        }
        let is_known = OTHER_KNOWN.contains(&name) || CREATION_HEADERS.iter().any(|(own, _)| *own == name);
        (writes && NOT_BUILT.contains(&name)) || (!is_known && PROTECTIVE_WORDS.iter().any(|word| name.contains(word)))
    }

    /// Removes the optional headers that are empty, and refuses those that can be neither acted on nor passed over.
    pub(in crate::s3) fn screen_headers(&mut self) -> Result<()> {
        let is_empty = |name: &str, value: &[u8]| match name {
            CONTEXT => {
                let context = str::from_utf8(value).ok().and_then(decode_base64);
                context.is_some_and(|json| matches!(json.trim_ascii(), b"" | b"{}" | b"null"))
            }
            // Without these the request would do more than was asked.
            _ if name.contains("if-") || name == "x-amz-copy-source-range" => false,
            _ => value.is_empty() && is_amz_header(name),
        };
        let headers = &mut self.parts.headers;
        let is_absent =
            |name: &&HeaderName| headers.get_all(*name).iter().all(|it| is_empty(name.as_str(), it.as_bytes()));
        let absent: Vec<_> =
            headers.keys().filter(|name| is_amz_header(name.as_str())).filter(is_absent).cloned().collect();
        absent.iter().for_each(|name| drop(headers.remove(name)));
        let mut names = self.parts.headers.keys().map(HeaderName::as_str);
        match names.find(|name| (is_amz_header(name) || name.starts_with("if-")) && self.is_refused(name)) {
            Some(name) => {
                Err(S3Error::not_implemented(format_args!("{name} on {}", self.operation)).with("Header", name))
            }
            None => Ok(()),
        }
    }
}
