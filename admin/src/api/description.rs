//! The OpenAPI document: what the handlers say of themselves, and what all of them share.

use axum::Extension;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use utoipa::openapi::security::{ApiKey, ApiKeyValue, Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder};

use super::shapes::Failure;

#[derive(utoipa::OpenApi)]
#[openapi(
    info(
        title = "Tomos admin API",
        description = "All that the `tomos` commands and the dashboard can do. A key that is not an administrator's \
                       reaches only its own buckets, their objects and its user's keys. \
                       Lists come in pages, times are seconds since 1970, and sizes are bytes."
    ),
    components(schemas(Failure)),
    security(("basic" = []), ("sigv4" = []), ("cookie" = []))
)]
struct Frame;

/// The document as JSON, which takes far less memory than its tree.
#[derive(Clone)]
pub(super) struct Document(Bytes);

/// The whole document, around the paths that the routes describe.
pub(super) fn complete(routes: OpenApi) -> Document {
    let mut document = <Frame as utoipa::OpenApi>::openapi().merge_from(routes);
    document.info.license = None;
    let signature = ApiKeyValue::with_description("Authorization", "AWS Signature Version 4, for the service `s3`.");
    document.components.get_or_insert_default().add_security_schemes_from_iter([
        ("basic", SecurityScheme::Http(Http::new(HttpAuthScheme::Basic))),
        ("sigv4", SecurityScheme::ApiKey(ApiKey::Header(signature))),
        ("cookie", SecurityScheme::ApiKey(ApiKey::Cookie(ApiKeyValue::new("tomos_session")))),
    ]);
    let failure = ResponseBuilder::new()
        .description("The request was not carried out")
        .content("application/json", Content::new(Some(Ref::from_schema_name("Failure"))))
        .build();
    for path in document.paths.paths.values_mut() {
        for operation in [&mut path.get, &mut path.put, &mut path.post, &mut path.delete].into_iter().flatten() {
            operation.responses.responses.insert("default".to_owned(), failure.clone().into());
        }
    }
    Document(serde_json::to_vec(&document).expect("the document has no part that can fail to serialise").into())
}

/// Describe the API
#[utoipa::path(get, path = "/api/v1/openapi.json", tag = "Monitoring",
    responses((status = 200, description = "This document", body = Object)))]
pub(super) async fn openapi(Extension(document): Extension<Document>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], document.0)
}
