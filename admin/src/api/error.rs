//! The API's one shape of error, and the status that each lower layer's errors get.

use axum::response::{IntoResponse, Response};
use http::{HeaderValue, StatusCode, header};
use tomos_gateway::catalog::CatalogError;
use tomos_gateway::identity::IdentityError;
use tomos_gateway::objects::ObjectError;
use tomos_gateway::s3::S3Error;

use super::shapes::{Failure, Problem};
use crate::node::NodeError;

pub(super) type ApiResult<T> = Result<T, ApiError>;

/// A request that was not carried out.
#[derive(Debug)]
pub(super) struct ApiError {
    pub status: StatusCode,
    pub(super) message: String,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, message: impl ToString) -> Self {
        ApiError { status, message: message.to_string() }
    }

    pub(super) fn invalid(message: impl ToString) -> Self {
        ApiError::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn forbidden(message: impl ToString) -> Self {
        ApiError::new(StatusCode::FORBIDDEN, message)
    }

    pub(super) fn not_found(message: impl ToString) -> Self {
        ApiError::new(StatusCode::NOT_FOUND, message)
    }

    fn code(&self) -> &'static str {
        match self.status {
            StatusCode::UNAUTHORIZED => "unauthorized",
            StatusCode::FORBIDDEN => "forbidden",
            StatusCode::NOT_FOUND => "not_found",
            StatusCode::METHOD_NOT_ALLOWED => "method_not_allowed",
            StatusCode::CONFLICT => "conflict",
            StatusCode::PAYLOAD_TOO_LARGE => "too_large",
            StatusCode::TOO_MANY_REQUESTS => "too_many_attempts",
            StatusCode::SERVICE_UNAVAILABLE => "unavailable",
            StatusCode::INSUFFICIENT_STORAGE => "full",
            StatusCode::NOT_IMPLEMENTED => "not_implemented",
            status if status.is_server_error() => "internal",
            _ => "invalid",
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let error = Problem { code: self.code().to_owned(), message: self.message };
        let mut response = (self.status, axum::Json(Failure { error })).into_response();
        let (name, value) = match self.status {
            // Offering Basic would make a browser ask for the key, and then send it with other sites' requests.
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "AWS4-HMAC-SHA256"),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "5"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}

impl From<NodeError> for ApiError {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::Invalid(message) => ApiError::invalid(message),
            NodeError::NotFound(message) => ApiError::not_found(message),
            NodeError::Refused(message) => ApiError::new(StatusCode::CONFLICT, message),
            NodeError::Unavailable(message) => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message),
        }
    }
}

impl From<CatalogError> for ApiError {
    fn from(error: CatalogError) -> Self {
        match error {
            CatalogError::Unreadable(_) => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error),
            _ => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, error),
        }
    }
}

impl From<IdentityError> for ApiError {
    fn from(error: IdentityError) -> Self {
        match error {
            IdentityError::Invalid(message) => ApiError::invalid(message),
            IdentityError::NotFound(message) => ApiError::not_found(message),
            IdentityError::Exists(message) => ApiError::new(StatusCode::CONFLICT, message),
            IdentityError::Sealed(_) => ApiError::new(StatusCode::SERVICE_UNAVAILABLE, error),
            IdentityError::Catalog(error) => error.into(),
        }
    }
}

impl From<ObjectError> for ApiError {
    fn from(error: ObjectError) -> Self {
        let message = error.to_string();
        ApiError::new(S3Error::from(error).status(), message)
    }
}

impl From<S3Error> for ApiError {
    fn from(error: S3Error) -> Self {
        ApiError::new(error.status(), error)
    }
}
