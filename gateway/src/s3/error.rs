//! S3's error codes, and the one place that maps the lower layers' errors to them.

use std::borrow::Cow;
use std::fmt;

use http::{HeaderMap, StatusCode};

use super::protocol::request::Request;
use super::protocol::response::{Response, SetHeader};
use super::xml::Writer;
use crate::blobs::BlobError;
use crate::catalog::CatalogError;
use crate::identity::IdentityError;
use crate::objects::{MIN_PART_BYTES, ObjectError};

macro_rules! codes {
    ($($status:literal: $($code:ident),+;)+) => {
        /// The variants' names go on the wire.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub(super) enum Code {
            $($($code,)+)+
        }

        impl Code {
            fn status(self) -> u16 {
                match self {
                    $($(Code::$code)|+ => $status,)+
                }
            }
        }
    };
}

codes! {
    400: AccessControlListNotSupported, AuthorizationHeaderMalformed, AuthorizationQueryParametersError, BadDigest,
        BadRequest, EntityTooLarge, EntityTooSmall, ExpiredToken, IncompleteBody, InvalidArgument,
        InvalidBucketAclWithObjectOwnership, InvalidBucketName, InvalidDigest, InvalidEncryptionAlgorithmError,
        InvalidLocationConstraint, InvalidPart, InvalidPartOrder, InvalidPolicyDocument, InvalidRequest,
        InvalidRetentionPeriod, InvalidStorageClass, InvalidTag, InvalidToken, InvalidURI, KeyTooLongError, KmsNotFound,
        MalformedACLError, MalformedPOSTRequest, MalformedPolicy, MalformedPolicyDocument, MalformedTrailerError, MalformedXML,
        MaxMessageLengthExceeded, MaxPostPreDataLengthExceededError, MetadataTooLarge, RequestHeaderSectionTooLarge,
        PackedPolicyTooLarge, RequestTimeout, UnresolvableGrantByEmailAddress, ValidationError, XAmzContentSHA256Mismatch;
    403: AccessDenied, AccessForbidden, InvalidAccessKeyId, QuotaExceeded, RequestTimeTooSkewed, SignatureDoesNotMatch;
    404: MetadataConfigurationNotFound, MetadataTableConfigurationNotFound, NoSuchBucket, NoSuchBucketPolicy,
        NoSuchCORSConfiguration, NoSuchConfiguration, NoSuchKey, NoSuchLifecycleConfiguration,
        NoSuchObjectLockConfiguration, NoSuchPublicAccessBlockConfiguration, NoSuchTagSet, NoSuchUpload, NoSuchVersion,
        NoSuchWebsiteConfiguration, ObjectLockConfigurationNotFoundError, OwnershipControlsNotFoundError,
        ReplicationConfigurationNotFoundError, ServerSideEncryptionConfigurationNotFoundError;
    405: MethodNotAllowed;
    409: BucketAlreadyExists, BucketAlreadyOwnedByYou, BucketNotEmpty, InvalidBucketState, OperationAborted;
    411: MissingContentLength;
    412: PreconditionFailed;
    416: InvalidRange;
    500: InternalError;
    501: NotImplemented;
    503: ServiceUnavailable, SlowDown;
    507: InsufficientStorage;
}

/// A refusal or failure, as S3 reports it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct S3Error {
    pub(super) code: Code,
    message: Cow<'static, str>,
    extras: Option<Box<Extras>>,
}

/// What clients read of an error besides its code.
#[derive(Clone, Debug, Default)]
struct Extras {
    headers: HeaderMap,
    elements: Vec<(&'static str, String)>,
}

impl Code {
    pub(super) fn because(self, message: impl Into<Cow<'static, str>>) -> S3Error {
        S3Error { code: self, message: message.into(), extras: None }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Code::KmsNotFound => f.write_str("KMS.NotFoundException"),
            code => fmt::Debug::fmt(code, f),
        }
    }
}

impl S3Error {
    /// The response's status. Below 500, the request was at fault.
    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.code.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub(super) fn access_denied() -> Self {
        Code::AccessDenied.because("Access Denied")
    }

    pub(super) fn not_implemented(what: impl fmt::Display) -> Self {
        Code::NotImplemented.because(format!("Tomos does not implement {what}"))
    }

    pub(super) fn with_header(mut self, name: &'static str, value: impl AsRef<[u8]>) -> Self {
        self.extras.get_or_insert_default().headers.set(name, value);
        self
    }

    /// Adds an element to the error's document, unless it has one of that name.
    pub(super) fn with(mut self, name: &'static str, value: impl fmt::Display) -> Self {
        let elements = &mut self.extras.get_or_insert_default().elements;
        if elements.iter().all(|(own, _)| *own != name) {
            elements.push((name, value.to_string()));
        }
        self
    }

    /// Names the header, parameter or element that is at fault.
    pub(super) fn argument(self, name: &str, value: impl fmt::Display) -> Self {
        self.with("ArgumentName", name).with("ArgumentValue", value)
    }

    /// Names the bucket, key or version that the code speaks of.
    pub(super) fn with_resource(self, bucket: &str, key: &str, version: Option<impl fmt::Display>) -> Self {
        use Code::*;
        match (self.code, version) {
            (NoSuchVersion, Some(id)) => self.with("Key", key).with("VersionId", id),
            (NoSuchKey, _) => self.with("Key", key),
            (
                BucketAlreadyExists
                | BucketAlreadyOwnedByYou
                | BucketNotEmpty
                | NoSuchBucket
                | NoSuchBucketPolicy
                | NoSuchCORSConfiguration
                | NoSuchLifecycleConfiguration
                | NoSuchPublicAccessBlockConfiguration
                | NoSuchTagSet
                | NoSuchWebsiteConfiguration
                | ObjectLockConfigurationNotFoundError
                | OwnershipControlsNotFoundError
                | ReplicationConfigurationNotFoundError
                | ServerSideEncryptionConfigurationNotFoundError,
                _,
            ) => self.with("BucketName", bucket),
            _ => self,
        }
    }

    /// Adds the elements that Amazon takes from the request.
    pub(super) fn with_request_details(self, request: &Request) -> Self {
        let error = self.with_resource(&request.bucket, &request.key, request.query.get("versionId"));
        let resource_type = if request.key.is_empty() { "BUCKET" } else { "OBJECT" };
        let header = |name| request.header(name).unwrap_or_default();
        match error.code {
            Code::NoSuchUpload | Code::InvalidPart | Code::InvalidPartOrder => {
                request.query.get("uploadId").into_iter().fold(error, |error, id| error.with("UploadId", id))
            }
            Code::MethodNotAllowed => error.with("Method", &request.parts.method).with("ResourceType", resource_type),
            Code::AccessForbidden => {
                error.with("Method", header("access-control-request-method")).with("ResourceType", resource_type)
            }
            Code::InvalidDigest => error.with("Content-MD5", header("content-md5")),
            // `If-None-Match: *` fails on any object, and a missing one gives another error.
            Code::PreconditionFailed => match (request.header("if-none-match"), request.header("if-match")) {
                (Some("*"), _) | (Some(_), None) => error.with("Condition", "If-None-Match"),
                (_, Some(_)) => error.with("Condition", "If-Match"),
                (None, None) => error,
            },
            _ => error,
        }
    }

    pub(super) fn elements(&self) -> &[(&'static str, String)] {
        self.extras.as_ref().map_or(&[], |extras| &extras.elements)
    }

    pub(super) fn headers(&self) -> HeaderMap {
        self.extras.as_ref().map(|extras| extras.headers.clone()).unwrap_or_default()
    }

    pub(super) fn into_response(self, resource: &str, request_id: &str) -> Response {
        let mut xml = Writer::without_namespace("Error");
        xml.leaf("Code", self.code).leaf("Message", &self.message);
        self.elements().iter().fold(&mut xml, |xml, (name, value)| xml.leaf(name, value));
        let mut response = xml.leaf("Resource", resource).leaf("RequestId", request_id).response();
        *response.status_mut() = self.status();
        response.headers_mut().extend(self.headers());
        response
    }
}

impl From<CatalogError> for S3Error {
    fn from(error: CatalogError) -> Self {
        // The cause may name hosts or paths, so it goes to the log and not to the client.
        tracing::warn!(%error, "the catalog failed a request");
        match error {
            CatalogError::Conflict => Code::SlowDown.because("Too many requests are changing the same thing"),
            CatalogError::Unreadable(_) => Code::InternalError.because("A record in the catalog cannot be read"),
            _ => Code::ServiceUnavailable.because("The catalog is unavailable; the server's log says why"),
        }
    }
}

impl From<IdentityError> for S3Error {
    fn from(error: IdentityError) -> Self {
        match error {
            IdentityError::Catalog(error) => error.into(),
            other => Code::InternalError.because(other.to_string()),
        }
    }
}

impl From<ObjectError> for S3Error {
    fn from(error: ObjectError) -> Self {
        let code = match error {
            ObjectError::Catalog(error) => return error.into(),
            ObjectError::NoSuchBucket => Code::NoSuchBucket,
            ObjectError::NoSuchKey => Code::NoSuchKey,
            ObjectError::NoSuchVersion => Code::NoSuchVersion,
            ObjectError::NoSuchUpload => Code::NoSuchUpload,
            ObjectError::BucketNotEmpty => Code::BucketNotEmpty,
            ObjectError::BucketState(_) => Code::InvalidBucketState,
            ObjectError::PreconditionFailed => Code::PreconditionFailed,
            ObjectError::Locked => Code::AccessDenied,
            ObjectError::QuotaExceeded { .. } => Code::QuotaExceeded,
            ObjectError::InvalidPart(_) => Code::InvalidPart,
            ObjectError::InvalidPartOrder => Code::InvalidPartOrder,
            ObjectError::PartTooSmall(_) => Code::EntityTooSmall,
            ObjectError::TooLarge(_) => Code::EntityTooLarge,
            ObjectError::BadChecksum => Code::BadDigest,
            ObjectError::Invalid(_) | ObjectError::KeyExists(_) | ObjectError::NoMasterKey => Code::InvalidRequest,
            ObjectError::NoSuchKmsKey(_) => Code::KmsNotFound,
            ObjectError::Changed => Code::OperationAborted,
            ObjectError::Blob(BlobError::Busy) => Code::SlowDown,
            ObjectError::Blob(BlobError::Full) => Code::InsufficientStorage,
            ObjectError::Undecryptable(_) | ObjectError::Blob(BlobError::Lost(_)) => Code::InternalError,
            ObjectError::Blob(_) => Code::ServiceUnavailable,
        };
        let plain = code.because(error.to_string());
        match error {
            ObjectError::InvalidPart(number) => plain.with("PartNumber", number),
            ObjectError::PartTooSmall(number) => {
                plain.with("PartNumber", number).with("MinSizeAllowed", MIN_PART_BYTES)
            }
            _ => plain,
        }
    }
}
