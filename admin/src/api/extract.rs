//! Reading a request's path, query and body, within bounds and with refusals in the API's shape.

use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::request::Parts;
use http::{StatusCode, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use percent_encoding::percent_decode_str;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{ApiError, ApiResult};

const MAX_BODY_BYTES: usize = 64 << 10;
const BODY_WAIT: Duration = Duration::from_secs(30);

/// The whole of a small body.
pub(super) async fn buffered(body: Body) -> ApiResult<Bytes> {
    match tokio::time::timeout(BODY_WAIT, Limited::new(body, MAX_BODY_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(ApiError::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body may have {MAX_BODY_BYTES} bytes at most"),
        )),
        Ok(Err(error)) => Err(ApiError::invalid(format!("the body cannot be read: {error}"))),
        Err(_) => Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
    }
}

/// A JSON body. It may come under any content type, as `curl -d` sends it, and an empty one means `{}`.
pub(super) struct Json<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Json<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, _: &S) -> ApiResult<Self> {
        let body = buffered(request.into_body()).await?;
        serde_json::from_slice(if body.is_empty() { b"{}" } else { &body })
            .map(Json)
            .map_err(|error| ApiError::invalid(format!("the body is not the JSON that this route takes: {error}")))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        axum::Json(self.0).into_response()
    }
}

/// The variable parts of the path.
pub(super) struct Path<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned + Send> FromRequestParts<S> for Path<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let path = axum::extract::Path::from_request_parts(parts, state).await;
        path.map(|path| Path(path.0)).map_err(|refusal| ApiError::invalid(refusal.body_text()))
    }
}

/// The query's parameters.
pub(super) struct Query<T>(pub T);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Query(query.0)).map_err(|refusal| ApiError::invalid(refusal.body_text()))
    }
}

/// Whether the query has one of the `x-amz-` parameters of a presigned URL.
pub(super) fn has_amz_parameter(uri: &Uri) -> bool {
    let mut pairs = uri.query().unwrap_or_default().split('&');
    pairs.any(|pair| percent_decode_str(pair).decode_utf8_lossy().to_ascii_lowercase().starts_with("x-amz-"))
}

/// A length of time in a request's field, such as `90s` or `2h`.
pub(super) fn duration(field: &str, text: &str) -> ApiResult<Duration> {
    humantime::parse_duration(text)
        .map_err(|error| ApiError::invalid(format!("{field} must be a time such as 90s, 2h or 7d: {error}")))
}
