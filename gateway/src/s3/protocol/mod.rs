//! How S3 is spelt in HTTP: the parts of requests and responses, and their encodings.

pub(crate) mod checksums;
pub(crate) mod encoding;
pub(super) mod headers;
pub(super) mod hosts;
pub(super) mod range;
pub(super) mod request;
pub(super) mod response;
