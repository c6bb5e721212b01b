//! Exporting the catalog, and vouching for one that was imported or restored.

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use futures_util::TryStreamExt;
use http::{StatusCode, header};
use utoipa_axum::routes;

use super::audit::Action;
use super::error::ApiResult;
use super::{Routes, Shared};

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(export_catalog)).routes(routes!(confirm_catalog))
}

/// Download the catalog as it is at one instant
///
/// The file holds users' secret keys, which are sealed only if the store has a master key.
#[utoipa::path(get, path = "/api/v1/catalog/export", tag = "Catalog",
    responses((status = 200, description = "A file to import", content_type = "application/octet-stream")))]
async fn export_catalog(State(api): Shared) -> impl IntoResponse {
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment; filename=catalog.tomos"),
    ];
    let export =
        api.node.catalog.export().inspect_err(|error| tracing::error!(%error, "the catalog's export broke off"));
    (Action::event("asked for an export of the catalog".to_owned()), headers, Body::from_stream(export))
}

/// Resume collection after an import or a restore
///
/// Collection then deletes the shards of whatever this catalog does not know.
#[utoipa::path(post, path = "/api/v1/catalog/confirm", tag = "Catalog",
    responses((status = 204, description = "Collection is no longer suspended")))]
async fn confirm_catalog(State(api): Shared) -> ApiResult<impl IntoResponse> {
    api.node.resume_collection().await?;
    Ok((StatusCode::NO_CONTENT, Action::event("confirmed the catalog, so collection resumes".to_owned()), ()))
}
