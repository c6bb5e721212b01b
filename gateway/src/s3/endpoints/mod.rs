//! What the S3 listener answers besides the operations of S3.

pub(super) mod dashboard_hint;
pub(super) mod health;
pub(super) mod sts;
pub(super) mod website;

use http::Method;

use super::protocol::request::Request;

fn is_anonymous_read(request: &Request) -> bool {
    matches!(request.parts.method, Method::GET | Method::HEAD)
        && !request.virtual_host
        && request.header("authorization").is_none()
        && ["X-Amz-Signature", "Signature"].iter().all(|name| request.query.get(name).is_none())
}
