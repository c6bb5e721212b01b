//! The dashboard's files, which are built into the binary.

use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{Method, StatusCode, header};

use super::error::{ApiError, ApiResult};

/// Nothing inline, nothing from another host, and no form that could post a secret.
///
/// `data:` images are for previews of SVG. `blob:` stays out, because such a URL has the dashboard's origin.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
                      media-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'";

#[derive(rust_embed::Embed)]
#[folder = "dashboard"]
struct Files;

fn content_type(name: &str) -> Option<&'static str> {
    match name.rsplit_once('.')?.1 {
        "html" => Some("text/html; charset=utf-8"),
        "css" => Some("text/css; charset=utf-8"),
        "js" => Some("text/javascript; charset=utf-8"),
        "svg" => Some("image/svg+xml"),
        _ => None,
    }
}

/// The file that a request names.
pub(super) fn file(Parts { method, uri, headers, .. }: &Parts) -> ApiResult<Response> {
    let name = if uri.path() == "/" { "index.html" } else { uri.path().trim_start_matches('/') };
    let found = Files::get(name).zip(content_type(name)).filter(|_| matches!(*method, Method::GET | Method::HEAD));
    let (file, content_type) =
        found.ok_or_else(|| ApiError::not_found("there is no such route; /api/v1/openapi.json describes the API"))?;
    let etag = format!("\"{}\"", hex::encode(file.metadata.sha256_hash()));
    let unchanged = headers.get(header::IF_NONE_MATCH).is_some_and(|known| *known == etag);
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, &etag),
    ];
    Ok(if unchanged {
        (StatusCode::NOT_MODIFIED, headers).into_response()
    } else {
        (headers, file.data).into_response()
    })
}
