//! Asking S3 on behalf of a request's key. S3 then decides as it would for the same client on its own listener.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::Response;
use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use serde::Deserialize;
use tomos_gateway::identity::AccessKey;
use tomos_gateway::s3::{Peer, TlsVersion};

use super::Api;
use super::error::{ApiError, ApiResult};

/// The most that is read of an error, a listing or a bucket's rules.
const MAX_DOCUMENT_BYTES: usize = 4 << 20;
/// The headers that describe a client, and that a policy's conditions can test.
const CLIENT_HEADERS: [HeaderName; 2] = [header::REFERER, header::USER_AGENT];

/// Who sent a request, with all that a policy may ask about the client.
pub(super) struct Caller {
    api: Arc<Api>,
    pub key: AccessKey,
    peer: Peer,
    tls: Option<TlsVersion>,
    client_headers: HeaderMap,
}

#[derive(Deserialize)]
struct S3Failure {
    #[serde(rename = "Message")]
    message: String,
}

impl FromRequestParts<Arc<Api>> for Caller {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> ApiResult<Self> {
        let known = parts.extensions.get::<AccessKey>().cloned().zip(parts.extensions.get::<Peer>().copied());
        let unknown = || ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, "the request has no caller");
        let (key, peer) = known.ok_or_else(unknown)?;
        let sent = |name| parts.headers.get(&name).cloned().map(|value| (name, value));
        let client_headers = CLIENT_HEADERS.into_iter().filter_map(sent).collect();
        Ok(Caller { api: api.clone(), key, peer, tls: parts.extensions.get().copied(), client_headers })
    }
}

impl Caller {
    /// The head of a request to S3 that describes this client.
    fn head(&self, method: Method, target: &str, mut headers: HeaderMap) -> ApiResult<Parts> {
        let request = http::Request::builder().method(method).uri(target).extension(self.peer).body(());
        let (mut head, ()) = request.map_err(ApiError::invalid)?.into_parts();
        if let Some(version) = self.tls {
            head.extensions.insert(version);
        }
        headers.extend(self.client_headers.clone());
        head.headers = headers;
        Ok(head)
    }

    /// Fails if the user's policy denies an action of IAM on the user itself.
    pub(super) async fn require_not_denied(&self, action: &str) -> ApiResult<()> {
        let head = self.head(Method::POST, "/", HeaderMap::new())?;
        if self.api.node.s3.denies_iam_action(&self.key.id, action, head, self.peer).await? {
            return Err(ApiError::forbidden(format!("the policy of {} denies {action}", self.key.user)));
        }
        Ok(())
    }

    /// Performs a path-style request. A refusal becomes an error in this API's shape.
    pub(super) async fn call(
        &self,
        method: Method,
        target: &str,
        headers: HeaderMap,
        body: Body,
    ) -> ApiResult<Response> {
        let request = http::Request::from_parts(self.head(method, target, headers)?, body);
        let reply = self.api.node.s3.call_as(&self.key.id, request).await.map(Body::new);
        let status = reply.status();
        if !status.is_client_error() && !status.is_server_error() {
            return Ok(reply);
        }
        let failure = quick_xml::de::from_reader::<_, S3Failure>(&*document(reply).await?);
        Err(ApiError::new(status, failure.map_or_else(|_| format!("S3 answered {status}"), |failure| failure.message)))
    }

    /// The body of a GET that gives a small document.
    pub(super) async fn read(&self, target: &str) -> ApiResult<Bytes> {
        document(self.call(Method::GET, target, HeaderMap::new(), Body::empty()).await?).await
    }
}

async fn document(reply: Response) -> ApiResult<Bytes> {
    let body = axum::body::to_bytes(reply.into_body(), MAX_DOCUMENT_BYTES).await;
    body.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}
