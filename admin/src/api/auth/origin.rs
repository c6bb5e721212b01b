//! Guards against requests that another site makes a browser send.
//!
//! SameSite is not enough: the S3 listener serves users' pages from the same host, which makes them the same site.

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;
use http::request::Parts;
use http::{HeaderMap, StatusCode, header};

use crate::api::error::{ApiError, ApiResult};

/// Another origin cannot add a header without a CORS preflight, which this listener never grants.
const DASHBOARD_HEADER: &str = "x-tomos-dashboard";

fn is_from_elsewhere(headers: &HeaderMap) -> bool {
    // The browser's own verdict comes first, because a proxy may have rewritten Host.
    if let Some(site) = headers.get("sec-fetch-site") {
        return site != "same-origin" && site != "none";
    }
    headers.get(header::ORIGIN).is_some_and(|origin| {
        let authority = origin.to_str().ok().and_then(|origin| origin.split_once("://"));
        authority.is_none_or(|(_, authority)| headers.get(header::HOST).is_none_or(|host| host != authority))
    })
}

/// Refuses a request that a browser says came from another origin, whatever its credentials.
pub(in crate::api) async fn refuse_other_sites(request: Request, next: Next) -> ApiResult<Response> {
    if is_from_elsewhere(request.headers()) {
        return Err(ApiError::new(StatusCode::FORBIDDEN, "the admin API does not take requests from other sites"));
    }
    Ok(next.run(request).await)
}

/// Refuses a change that rests on the cookie alone, for browsers that do not say where a request came from.
pub(super) fn require_dashboard_header(parts: &Parts) -> ApiResult<()> {
    if parts.method.is_safe() || parts.headers.contains_key(DASHBOARD_HEADER) {
        return Ok(());
    }
    Err(ApiError::new(StatusCode::FORBIDDEN, "a change made with the cookie needs the header `X-Tomos-Dashboard: 1`"))
}
