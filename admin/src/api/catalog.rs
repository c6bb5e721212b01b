//! Exporting and copying the catalog, vouching for one that was imported or restored, and raising its format level.

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use futures_util::TryStreamExt;
use http::{StatusCode, header};
use utoipa_axum::routes;

use super::audit::Action;
use super::error::ApiResult;
use super::extract::{Json, Query};
use super::paging::Paging;
use super::shapes::Page;
use super::{Routes, Shared};
use crate::status::{CatalogCopy, Format};

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(export_catalog))
        .routes(routes!(confirm_catalog))
        .routes(routes!(list_copies, copy_catalog))
        .routes(routes!(get_format))
        .routes(routes!(upgrade))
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

/// List the copies of the catalog on the drives
#[utoipa::path(get, path = "/api/v1/catalog/copies", tag = "Catalog", params(Paging),
    responses((status = 200, description = "Newest first", body = Page<CatalogCopy>)))]
async fn list_copies(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<CatalogCopy>>> {
    paging.by_position(api.node.catalog_copies().await).map(Json)
}

/// Write a copy of the catalog to the drives now
#[utoipa::path(post, path = "/api/v1/catalog/copies", tag = "Catalog",
    responses((status = 201, description = "The copy is flushed", body = CatalogCopy)))]
async fn copy_catalog(State(api): Shared) -> ApiResult<impl IntoResponse> {
    let copy = api.node.copy_catalog().await?;
    Ok((StatusCode::CREATED, Action::event("copied the catalog to the drives".to_owned()), Json(copy)))
}

/// Report the store's format level
#[utoipa::path(get, path = "/api/v1/format", tag = "Catalog",
    responses((status = 200, description = "The level, and the highest that this gateway knows", body = Format)))]
async fn get_format(State(api): Shared) -> Json<Format> {
    Json(api.node.format())
}

/// Raise the store's format level
///
/// It is refused while a server is down or runs an older release. Afterwards older releases cannot use the store.
#[utoipa::path(post, path = "/api/v1/format/upgrade", tag = "Catalog",
    responses((status = 200, description = "The store is at the highest level", body = Format)))]
async fn upgrade(State(api): Shared) -> ApiResult<impl IntoResponse> {
    let format = api.node.upgrade().await?;
    Ok((Action::event(format!("raised the store to format level {}", format.level)), Json(format)))
}
