//! The ways in which an operation on buckets or objects fails.

use crate::blobs::BlobError;
use crate::catalog::CatalogError;

/// Why an operation changed or returned nothing.
#[derive(Debug, thiserror::Error)]
pub enum ObjectError {
    #[error("The specified bucket does not exist")]
    NoSuchBucket,
    #[error("The specified key does not exist")]
    NoSuchKey,
    #[error("The specified version does not exist")]
    NoSuchVersion,
    #[error("The specified upload does not exist; it may have been completed or aborted")]
    NoSuchUpload,
    #[error("The bucket is not empty; delete its objects, old versions and delete markers first")]
    BucketNotEmpty,
    #[error("{0}")]
    BucketState(&'static str),
    #[error("At least one of the preconditions you specified did not hold")]
    PreconditionFailed,
    #[error("The object is protected by object lock")]
    Locked,
    #[error("Part {0} was not uploaded, or does not have the given ETag or checksum")]
    InvalidPart(u16),
    #[error("The parts must be listed in ascending order of number")]
    InvalidPartOrder,
    #[error("Part {0} is smaller than 5 MiB, which only the last part may be")]
    PartTooSmall(u16),
    #[error("{0}")]
    TooLarge(&'static str),
    #[error("The checksum you specified does not match the object's")]
    BadChecksum,
    #[error("{0}")]
    Invalid(String),
    #[error("There is already a key named {0:?}")]
    KeyExists(String),
    #[error("There is no key named {0:?}; create it with `tomos kms create`")]
    NoSuchKmsKey(String),
    #[error("Server-side encryption needs TOMOS_MASTER_KEY, which is not set on the server")]
    NoMasterKey,
    #[error("The data cannot be decrypted: {0}")]
    Undecryptable(String),
    /// What the caller read earlier has since been replaced. It should start again.
    #[error("The object changed during the request; try again")]
    Changed,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Blob(BlobError),
    #[error("The bucket holds {used} bytes, with its old versions and unfinished uploads, and its quota is {quota}")]
    QuotaExceeded { quota: u64, used: u64 },
}

impl From<BlobError> for ObjectError {
    fn from(error: BlobError) -> Self {
        match error {
            BlobError::Catalog(error) => ObjectError::Catalog(error),
            BlobError::Gone => ObjectError::Changed,
            other => ObjectError::Blob(other),
        }
    }
}
