//! A log line for each admin action, with who did it.

use std::convert::Infallible;
use std::net::SocketAddr;

use axum::Extension;
use axum::extract::{ConnectInfo, MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, IntoResponseParts, Response, ResponseParts};
use http::StatusCode;
use tomos_gateway::identity::AccessKey;

use super::Shared;
use super::error::ApiError;
use crate::status::Severity;

/// What a handler did, in words that follow a user's name, such as `started repair`. It never holds a secret.
#[derive(Clone)]
pub(super) struct Action {
    words: String,
    is_event: bool,
}

impl Action {
    /// For the log and the list of events.
    pub(super) fn event(words: String) -> Self {
        Action { words, is_event: true }
    }

    /// For the log alone, because there can be thousands.
    pub(super) fn routine(words: String) -> Self {
        Action { words, is_event: false }
    }
}

impl IntoResponseParts for Action {
    type Error = Infallible;

    fn into_response_parts(self, mut parts: ResponseParts) -> Result<ResponseParts, Infallible> {
        parts.extensions_mut().insert(self);
        Ok(parts)
    }
}

/// Writes the line. Fields are quoted and escaped, so users' words cannot forge another.
pub(super) fn log(key: &AccessKey, peer: SocketAddr, action: &str, status: StatusCode) {
    let (user, access_key) = (key.user.as_str(), key.id.as_str());
    tracing::info!(target: "tomos::audit", user, access_key, %peer, action, status = status.as_u16(), "admin action");
}

/// Logs every change that is asked of a handler, done or refused, and every read that names an [`Action`].
pub(super) async fn record(
    State(api): Shared,
    Extension(key): Extension<AccessKey>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Response {
    let method = request.method().clone();
    let is_read = method.is_safe();
    let work = async move {
        let response = next.run(request).await;
        match response.extensions().get::<Action>() {
            Some(Action { words, is_event }) => {
                log(&key, peer, words, response.status());
                // The list of events is short, and other users must not push the store's own news out of it.
                if *is_event && key.is_administrator() {
                    api.node.record(Severity::Info, format!("User {} {words}", key.user));
                }
            }
            // The route's pattern, since a refused path may hold a secret that was pasted in the wrong place.
            None if !is_read => log(&key, peer, &format!("tried {method} {}", route.as_str()), response.status()),
            None => {}
        }
        response
    };
    if is_read {
        return work.await;
    }
    // In a task of its own, a change is finished and logged even if the caller hangs up.
    tokio::spawn(work)
        .await
        .unwrap_or_else(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error).into_response())
}
