//! Anonymous requests that were not meant for S3: MinIO's health checks, and a person looking for the dashboard.

use std::time::Duration;

use http::{Method, StatusCode};
use quick_xml::escape::escape;
use tokio::time::timeout;

use super::request::Request;
use super::response::{Response, SetHeader};
use crate::objects::Objects;

/// How long a health check waits for the catalog.
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

fn is_anonymous_read(request: &Request) -> bool {
    matches!(request.parts.method, Method::GET | Method::HEAD)
        && !request.virtual_host
        && request.header("authorization").is_none()
        && ["X-Amz-Signature", "Signature"].iter().all(|name| request.query.get(name).is_none())
}

pub(super) fn is_health_check(request: &Request) -> bool {
    request.bucket == "minio"
        && ["health/live", "health/ready", "health/cluster", "health/cluster/read"].contains(&request.key.as_str())
        && is_anonymous_read(request)
}

/// Answers a health check, unless `as_object` finds a public object of that name in a bucket called `minio`.
pub(super) async fn check_health(
    objects: &Objects,
    path: &str,
    as_object: impl Future<Output = super::Result<Response>>,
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

/// A page for a browser that asks for the service itself.
pub(super) fn dashboard_hint(request: &Request, dashboard_port: Option<u16>) -> Option<Response> {
    let wants_page = request.bucket.is_empty() && request.header("accept")?.contains("text/html");
    let port = dashboard_port.filter(|_| wants_page && is_anonymous_read(request))?;
    let host = request.header("host")?.parse::<http::uri::Authority>().ok()?;
    let url = format!("{}://{}:{port}/", if request.peer.tls { "https" } else { "http" }, host.host());
    let page = format!(
        "<!DOCTYPE html>\n<title>Tomos</title>\n<h1>Tomos</h1>\n<p>This address is for S3 clients. The dashboard is on \
         the admin listener, at <a href=\"{0}\">{0}</a> unless a proxy or a container maps it elsewhere.</p>\n",
        escape(url)
    );
    let mut response = Response::new(page.into());
    *response.status_mut() = StatusCode::FORBIDDEN;
    response.headers_mut().set("content-type", "text/html; charset=utf-8");
    Some(response)
}
