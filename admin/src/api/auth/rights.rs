//! Which key may use which route.
//!
//! A route is for administrators alone unless [`OPENED`] lists it. The handler of a route that is opened to users must
//! keep to what is the caller's own.

use http::Method;
use tomos_gateway::identity::AccessKey;

use crate::api::error::{ApiError, ApiResult};

/// Who may use a route, besides administrators.
#[derive(Clone, Copy)]
enum Audience {
    /// Keys for monitoring. Nothing that they read names an object or a user.
    Monitors,
    /// Every other key. The handler asks S3 what the key may do.
    Users,
    /// Keys with no limits. Such a key has all its user's rights, so no key that it makes can be wider.
    KeyManagers,
}

/// The route that performs S3's operations.
pub(super) const RELAY: &str = "/api/v1/s3/{bucket}";

const OPENED: [(&str, &str, Audience); 13] = [
    ("GET", "/metrics", Audience::Monitors),
    ("GET", "/api/v1/status", Audience::Monitors),
    ("GET", "/api/v1/servers", Audience::Monitors),
    ("GET", "/api/v1/buckets", Audience::Users),
    ("GET", "/api/v1/buckets/{bucket}", Audience::Users),
    ("POST", "/api/v1/buckets/{bucket}/links", Audience::Users),
    ("GET", RELAY, Audience::Users),
    ("PUT", RELAY, Audience::Users),
    ("POST", RELAY, Audience::Users),
    ("DELETE", RELAY, Audience::Users),
    ("GET", "/api/v1/keys", Audience::KeyManagers),
    ("POST", "/api/v1/keys", Audience::KeyManagers),
    ("DELETE", "/api/v1/keys/{access_key}", Audience::KeyManagers),
];

/// Whether the key may list, create and revoke its user's keys.
pub(super) fn manages_keys(key: &AccessKey) -> bool {
    key.buckets.is_empty() && !key.read_only
}

/// Fails unless the key may sign in to the dashboard.
pub(super) fn refuse_monitor(key: &AccessKey) -> ApiResult<()> {
    if key.is_monitor() { Err(ApiError::forbidden("this key is for status and metrics alone")) } else { Ok(()) }
}

/// Fails unless the key may use the route, which is given as its pattern.
pub(super) fn check_route(key: &AccessKey, method: &Method, route: &str) -> ApiResult<()> {
    let method = if method == Method::HEAD { "GET" } else { method.as_str() };
    let audience = OPENED.iter().find(|opened| (opened.0, opened.1) == (method, route)).map(|opened| opened.2);
    match audience {
        _ if key.is_administrator() => Ok(()),
        Some(Audience::Monitors) if key.is_monitor() => Ok(()),
        Some(Audience::Users) => refuse_monitor(key),
        Some(Audience::KeyManagers) if manages_keys(key) => Ok(()),
        Some(Audience::KeyManagers) => {
            Err(ApiError::forbidden("only a key with no limit to buckets or to reading may manage keys"))
        }
        _ => {
            Err(ApiError::forbidden("only an administrator's key, with no limit to buckets or to reading, may do this"))
        }
    }
}
