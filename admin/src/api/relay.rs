//! S3's operations for the dashboard, performed in process with the rights of the key that asks.
//!
//! Objects belong to users, and this is the dashboard's origin. So whatever S3 says of a body, it leaves here as an
//! attachment of no type, under the sandbox policy that every reply has, and no header can change that.

use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderName, HeaderValue, Method, header};
use percent_encoding::percent_decode_str;
use tomos_gateway::client::http::escaped;
use utoipa_axum::routes;

use super::Routes;
use super::audit::Action;
use super::caller::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Path, has_amz_parameter};

const REQUEST_HEADERS: [&str; 7] =
    ["content-length", "content-md5", "content-type", "if-match", "if-none-match", "range", "transfer-encoding"];
/// These belong to the signature of the request to this listener.
const SIGNATURE_HEADERS: [&str; 3] = ["x-amz-content-sha256", "x-amz-date", "x-amz-security-token"];
const REPLY_HEADERS: [&str; 4] = ["content-length", "content-range", "etag", "last-modified"];
/// The headers that are stored with an object, each with the alias under which it crosses this listener. Under its own
/// name a browser would act on it, and in a request it might be the browser's and not the caller's.
const CONTENT_HEADERS: [(&str, &str); 6] = [
    ("cache-control", "x-tomos-cache-control"),
    ("content-disposition", "x-tomos-content-disposition"),
    ("content-encoding", "x-tomos-content-encoding"),
    ("content-language", "x-tomos-content-language"),
    ("content-type", "x-tomos-content-type"),
    ("expires", "x-tomos-expires"),
];

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(s3_get, s3_put, s3_post, s3_delete))
}

/// Declares one method of the relayed route. OpenAPI wants each under a name of its own.
macro_rules! relayed {
    ($name:ident, $method:ident, $summary:literal) => {
        #[utoipa::path($method, path = "/api/v1/s3/{bucket}", tag = "S3", summary = $summary,
            description = "The request's other parameters, its `x-amz-` headers and its body are S3's, and so is the \
                           reply's body. An object's `Cache-Control`, `Expires` and `Content-` headers are sent and \
                           returned with `X-Tomos-` before their names. A failure has this API's shape.",
            params(("bucket" = String, Path), ("key" = Option<String>, Query, description = "The object, if any")),
            responses((status = "2XX", description = "An attachment; `X-Tomos-Content-Type` has its real type",
                       content_type = "application/octet-stream")))]
        async fn $name(caller: Caller, Path(bucket): Path<String>, request: Request) -> ApiResult<Response> {
            relay(caller, &bucket, request).await
        }
    };
}

relayed!(s3_get, get, "Perform an S3 GET or HEAD");
relayed!(s3_put, put, "Perform an S3 PUT");
relayed!(s3_post, post, "Perform an S3 POST");
relayed!(s3_delete, delete, "Perform an S3 DELETE");

fn passed_headers(headers: &HeaderMap, names: &[&str]) -> HeaderMap {
    let passes = |name: &str| names.contains(&name) || name.starts_with("x-amz-") && !SIGNATURE_HEADERS.contains(&name);
    headers
        .iter()
        .filter(|(name, _)| passes(name.as_str()))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The value of the header `from`, if there is one, under the name `to`.
fn renamed(headers: &HeaderMap, from: &str, to: &'static str) -> Option<(HeaderName, HeaderValue)> {
    headers.get(from).map(|value| (HeaderName::from_static(to), value.clone()))
}

/// The object's key, and the parameters that are S3's. The key is not in the path, where browsers resolve `..`.
fn split_query(query: &str) -> ApiResult<(Option<String>, Vec<&str>)> {
    let (keys, rest): (Vec<_>, Vec<_>) =
        query.split('&').filter(|pair| !pair.is_empty()).partition(|pair| *pair == "key" || pair.starts_with("key="));
    let key = match keys[..] {
        [] => return Ok((None, rest)),
        [pair] => pair.strip_prefix("key=").unwrap_or_default().replace('+', " "),
        _ => return Err(ApiError::invalid("give one key")),
    };
    // An empty key must not turn a request for an object into one for its bucket.
    let key = percent_decode_str(&key).decode_utf8().ok().filter(|key| !key.is_empty());
    Ok((Some(key.ok_or_else(|| ApiError::invalid("a key is UTF-8, and not empty"))?.into_owned()), rest))
}

async fn relay(caller: Caller, bucket: &str, request: Request) -> ApiResult<Response> {
    // S3 would read what follows a slash as a key.
    if bucket.contains('/') {
        return Err(ApiError::invalid("a bucket's name has no slash; name an object with `?key=`"));
    }
    // S3 would ignore them here, and the log would show an encryption key.
    if has_amz_parameter(request.uri()) {
        return Err(ApiError::invalid("send x-amz- settings as headers, not in the query"));
    }
    let (parts, body) = request.into_parts();
    let (key, parameters) = split_query(parts.uri.query().unwrap_or_default())?;
    let path = |name: fn(&str) -> String| match &key {
        Some(key) => format!("/{}/{}", name(bucket), name(key)),
        None => format!("/{}", name(bucket)),
    };
    let query = if parameters.is_empty() { String::new() } else { format!("?{}", parameters.join("&")) };
    let mut headers = passed_headers(&parts.headers, &REQUEST_HEADERS);
    for (name, value) in CONTENT_HEADERS.iter().filter_map(|(name, alias)| renamed(&parts.headers, alias, name)) {
        headers.insert(name, value);
    }
    let (reply, body) = caller.call(parts.method.clone(), &(path(escaped) + &query), headers, body).await?.into_parts();

    let mut headers = passed_headers(&reply.headers, &REPLY_HEADERS);
    headers.extend(CONTENT_HEADERS.iter().filter_map(|(name, alias)| renamed(&reply.headers, name, alias)));
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
    let file_name = key.as_deref().and_then(|key| key.rsplit('/').find(|part| !part.is_empty())).unwrap_or(bucket);
    let attachment = format!("attachment; filename*=UTF-8''{}", escaped(file_name));
    let is_logged = !parts.method.is_safe() || parts.method == Method::GET && key.is_some();
    let action = is_logged.then(|| Action::routine(format!("sent S3 {} {}{query}", parts.method, path(str::to_owned))));
    Ok((reply.status, headers, [(header::CONTENT_DISPOSITION, attachment)], action, body).into_response())
}
