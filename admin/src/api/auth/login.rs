//! Signing in to the dashboard, and out of it.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, State};
use axum::response::IntoResponse;
use http::{HeaderMap, HeaderName, StatusCode, header};
use serde::{Deserialize, Serialize};
use tomos_chunkstore::Secret;
use tomos_gateway::identity::AccessKey;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::sessions::{COOKIE, LIFETIME};
use super::{hide_cause, rights};
use crate::api::error::ApiResult;
use crate::api::extract::Json;
use crate::api::{Api, Routes, Shared, audit};

/// An access key. Temporary credentials and keys for monitoring cannot sign in.
#[derive(Deserialize, ToSchema)]
struct Login {
    access_key: String,
    secret_key: String,
}

/// Whether the caller is signed in.
#[derive(Serialize, ToSchema)]
struct LoginState {
    session: Option<Session>,
}

/// Who is signed in.
#[derive(Serialize, ToSchema)]
struct Session {
    user: String,
    access_key: String,
    /// Whether the key may use the whole API. If not, it reaches only its own buckets.
    administrator: bool,
    /// Whether the key may list, create and revoke its user's keys.
    manages_keys: bool,
    /// The only buckets that the key may reach. Empty means no limit.
    buckets: Vec<String>,
    read_only: bool,
    /// Where this gateway serves S3.
    s3_url: String,
}

pub(in crate::api) fn routes() -> Routes {
    Routes::default().routes(routes!(current_session, login)).routes(routes!(logout))
}

fn state(api: &Api, headers: &HeaderMap, key: Option<AccessKey>) -> Json<LoginState> {
    let session = key.map(|key| Session {
        administrator: key.is_administrator(),
        manages_keys: rights::manages_keys(&key),
        user: key.user,
        access_key: key.id,
        buckets: key.buckets,
        read_only: key.read_only,
        s3_url: api.s3_url(headers),
    });
    Json(LoginState { session })
}

fn set_cookie(api: &Api, headers: &HeaderMap, value: &str, seconds: u64) -> [(HeaderName, String); 1] {
    // A proxy in front may be the one that speaks TLS.
    let https = headers.get(header::ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https://"));
    let secure = if api.node.reach.tls || https { "; Secure" } else { "" };
    [(header::SET_COOKIE, format!("{COOKIE}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}"))]
}

/// Tell whether the cookie is still good
#[utoipa::path(get, path = "/api/v1/login", tag = "Sessions", security(()),
    responses((status = 200, description = "The session, or null", body = LoginState)))]
async fn current_session(State(api): Shared, headers: HeaderMap) -> ApiResult<Json<LoginState>> {
    let key = api.authenticator.sessions.resolve(&headers).await.map_err(hide_cause)?.map(|(_, key)| key);
    Ok(state(&api, &headers, key))
}

/// Sign in
///
/// Sets a cookie that lasts 12 hours. A change made with it must carry the header `X-Tomos-Dashboard: 1`.
#[utoipa::path(post, path = "/api/v1/login", tag = "Sessions", security(()), request_body = Login,
    responses((status = 200, description = "The new session", body = LoginState)))]
async fn login(
    State(api): Shared,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
    Json(login): Json<Login>,
) -> ApiResult<impl IntoResponse> {
    let credential = api.authenticator.check_secret(peer, &login.access_key, Secret::new(login.secret_key)).await;
    let credential = credential.map_err(hide_cause)?;
    rights::refuse_monitor(&credential.key)?;
    let token = api.authenticator.sessions.open(&credential).await?;
    audit::log(&credential.key, peer, "signed in", StatusCode::OK);
    let cookie = set_cookie(&api, &headers, &token.cookie_value(), LIFETIME.as_secs());
    Ok((cookie, state(&api, &headers, Some(credential.key))))
}

/// Sign out
#[utoipa::path(post, path = "/api/v1/logout", tag = "Sessions", security(()),
    responses((status = 204, description = "The session has ended and the cookie is cleared")))]
async fn logout(
    State(api): Shared,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    headers: HeaderMap,
) -> ApiResult<impl IntoResponse> {
    if let Some((token, key)) = api.authenticator.sessions.resolve(&headers).await.map_err(hide_cause)? {
        api.authenticator.sessions.close(&token, &key).await?;
        audit::log(&key, peer, "signed out", StatusCode::NO_CONTENT);
    }
    Ok((StatusCode::NO_CONTENT, set_cookie(&api, &headers, "", 0)))
}
