//! Who is calling the admin listener, as told by SigV4, HTTP Basic or the dashboard's cookie, and whether they may.
//!
//! - Every route but signing in and out and the health probes passes through [`admit`].
//! - The key is looked up for each request, so revoking it also ends its sessions.
//! - Every check of a secret or a signature goes through the throttle. A cookie cannot be guessed, and does not.
//! - The cause of an internal failure is shown only to administrators and to keys for monitoring.

mod login;
mod origin;
mod rights;
mod sessions;
mod throttle;
mod user_sessions;

use std::net::SocketAddr;

use axum::body::Body;
use axum::extract::{ConnectInfo, MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::request::Parts;
use http::{StatusCode, header};
use tomos_chunkstore::Secret;
use tomos_gateway::identity::{AccessKey, Credential, Identity};
use tomos_gateway::s3::verify_signature;

use super::Shared;
use super::error::{ApiError, ApiResult};
use super::extract::{buffered, has_amz_parameter};
use crate::node::Node;
use sessions::Sessions;
use throttle::Throttle;

pub(super) use login::routes;
pub(super) use origin::refuse_other_sites;

/// Checks credentials.
pub(super) struct Authenticator {
    identity: Identity,
    sessions: Sessions,
    throttle: Throttle,
}

fn unauthorized(message: impl ToString) -> ApiError {
    ApiError::new(StatusCode::UNAUTHORIZED, message)
}

/// Keeps the cause of a failure, which may name the catalog's address, from a caller who is not yet known.
fn hide_cause(error: ApiError) -> ApiError {
    if !error.status.is_server_error() {
        return error;
    }
    tracing::warn!(cause = error.message, "could not check a key");
    ApiError::new(error.status, "the catalog cannot check this key now; the root key needs no catalog")
}

impl Authenticator {
    pub(super) fn new(node: &Node) -> Self {
        let sessions = Sessions::new(node.catalog.clone(), node.identity.clone());
        Authenticator { identity: node.identity.clone(), sessions, throttle: Throttle::default() }
    }

    async fn check_secret(&self, peer: SocketAddr, access_key: &str, secret: Secret) -> ApiResult<Credential> {
        let check = async {
            let credential = self.identity.lookup(access_key).await?.filter(|credential| credential.secret == secret);
            credential.ok_or_else(|| unauthorized("the access key or the secret key is wrong"))
        };
        self.throttle.attempt(peer.ip(), check).await
    }

    async fn check_basic(&self, peer: SocketAddr, encoded: &str) -> ApiResult<AccessKey> {
        let pair = STANDARD.decode(encoded.trim()).ok().and_then(|pair| String::from_utf8(pair).ok());
        let pair = pair.as_deref().and_then(|pair| pair.split_once(':'));
        let (access_key, secret) = pair.ok_or_else(|| unauthorized("Basic credentials are KEY:SECRET, in base64"))?;
        Ok(self.check_secret(peer, access_key, Secret::new(secret)).await?.key)
    }

    async fn check_signature(&self, peer: SocketAddr, parts: &Parts, body: &[u8]) -> ApiResult<AccessKey> {
        // A share link to a bucket named `api` signs a path that is also one of ours.
        if has_amz_parameter(&parts.uri) {
            return Err(unauthorized("the admin API does not take presigned requests"));
        }
        let check = async {
            let verdict = verify_signature(&self.identity, parts, body).await;
            verdict.map_err(|error| if error.status().is_server_error() { error.into() } else { unauthorized(error) })
        };
        self.throttle.attempt(peer.ip(), check).await
    }

    async fn check_cookie(&self, parts: &Parts) -> ApiResult<AccessKey> {
        let how = "give an access key: use `curl -u KEY:SECRET`, sign with SigV4, or sign in to the dashboard";
        let (_, key) = self.sessions.resolve(&parts.headers).await?.ok_or_else(|| unauthorized(how))?;
        origin::require_dashboard_header(parts)?;
        Ok(key)
    }
}

/// Lets a request through if its key may use the route. It leaves the [`AccessKey`] in the request's extensions.
pub(super) async fn admit(
    State(api): Shared,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> ApiResult<Response> {
    let (mut parts, mut body) = request.into_parts();
    let authorization = parts.headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let authorization = authorization.and_then(|value| value.split_once(' '));
    let is_signed = matches!(authorization, Some(("AWS4-HMAC-SHA256", _)));
    // The body is read before the key is checked. Otherwise a caller could hold it back, and have the request carried
    // out after the key was revoked. Only the relay's bodies are streamed, since objects are too large to buffer, and
    // only if no signature has to cover them.
    let mut bytes = Bytes::new();
    if is_signed || route.as_str() != rights::RELAY {
        bytes = buffered(body).await?;
        body = Body::from(bytes.clone());
    }
    let key = match authorization {
        Some((scheme, encoded)) if scheme.eq_ignore_ascii_case("basic") => {
            api.authenticator.check_basic(peer, encoded).await
        }
        _ if is_signed => api.authenticator.check_signature(peer, &parts, &bytes).await,
        _ => api.authenticator.check_cookie(&parts).await,
    };
    let key = key.map_err(hide_cause)?;
    rights::check_route(&key, &parts.method, route.as_str())?;
    let may_know_cluster = key.is_administrator() || key.is_monitor();
    parts.extensions.insert(key);
    let response = next.run(Request::from_parts(parts, body)).await;
    match response.status() {
        // The cause may name a server or the catalog's address.
        status @ (StatusCode::INTERNAL_SERVER_ERROR | StatusCode::SERVICE_UNAVAILABLE) if !may_know_cluster => {
            Err(ApiError::new(status, "the store cannot do this now; try again, or tell its administrator"))
        }
        _ => Ok(response),
    }
}
