//! The answer to an S3 client that was given the admin listener's address.

use axum::response::{IntoResponse, Response};
use http::request::Parts;
use http::{StatusCode, header};
use quick_xml::escape::escape;

use super::extract::has_amz_parameter;

/// Whether a request that matches no route is signed as S3's are. The admin API's own clients sign too.
pub(super) fn is_for_s3(request: &Parts) -> bool {
    let is_signed = request.headers.get(header::AUTHORIZATION).is_some_and(|it| it.as_bytes().starts_with(b"AWS"));
    (is_signed || has_amz_parameter(&request.uri)) && !request.uri.path().contains("/api/v1/")
}

/// An error in S3's form, which clients show and do not retry.
pub(super) fn refusal(s3_url: &str) -> Response {
    let message = escape(format!("This is the admin port of Tomos. Send S3 requests to {s3_url}"));
    let document = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error><Code>InvalidRequest</Code><Message>{message}</Message></Error>"
    );
    (StatusCode::BAD_REQUEST, [(header::CONTENT_TYPE, "application/xml")], document).into_response()
}
