//! MinIO's health checks, which load balancers and containers are often set up to call.

use std::time::Duration;

use http::StatusCode;
use tokio::time::timeout;

use super::is_anonymous_read;
use crate::objects::Objects;
use crate::s3::Result;
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::Response;

/// How long a health check waits for the catalog.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

pub(in crate::s3) fn is_addressed(request: &Request) -> bool {
    request.bucket == "minio"
        && ["health/live", "health/ready", "health/cluster", "health/cluster/read"].contains(&request.key.as_str())
        && is_anonymous_read(request)
}

/// Answers a health check, unless `as_object` finds a public object of that name in a bucket called `minio`.
pub(in crate::s3) async fn answer(
    objects: &Objects,
    path: &str,
    as_object: impl Future<Output = Result<Response>>,
) -> Response {
    if let Ok(Ok(object)) = timeout(CHECK_TIMEOUT, as_object).await {
        return object;
    }
    let blobs = objects.blobs();
    let is_healthy = path == "health/live"
        || (timeout(CHECK_TIMEOUT, blobs.is_ready()).await == Ok(true)
            && (path != "health/cluster" || blobs.write_failure().is_none()));
    let mut response = Response::default();
    *response.status_mut() = if is_healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    response
}
