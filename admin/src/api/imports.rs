//! Starting imports, following them, and listing what they could not bring.

use axum::Extension;
use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use tomos_gateway::identity::AccessKey;
use tomos_gateway::import::Selection;
use tomos_gateway::objects::TargetKind;
use utoipa_axum::routes;

use super::audit::Action;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query};
use super::paging::Paging;
use super::shapes::{ImportProblem, Page, StartImport};
use super::{Api, Routes, Shared};
use crate::status::ImportStatus;

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(get_import, start_import, forget_import))
        .routes(routes!(cancel_import))
        .routes(routes!(list_problems))
}

fn no_import(remote: &str) -> ApiError {
    ApiError::not_found(format!("there has been no import from {remote:?}"))
}

impl Api {
    async fn import_from(&self, remote: &str) -> ApiResult<Json<ImportStatus>> {
        let found = self.node.workers.imports.report().await?.into_iter().find(|report| report.remote == remote);
        Ok(Json(found.ok_or_else(|| no_import(remote))?.into()))
    }
}

/// Report the latest import from a remote
#[utoipa::path(get, path = "/api/v1/remotes/{name}/import", tag = "Remotes", params(("name" = String, Path)),
    responses((status = 200, description = "Its progress, or how it ended", body = ImportStatus)))]
async fn get_import(State(api): Shared, Path(remote): Path<String>) -> ApiResult<Json<ImportStatus>> {
    api.import_from(&remote).await
}

/// Import buckets from a remote
///
/// Once it is no longer `running`, a whole pass has followed this request.
#[utoipa::path(post, path = "/api/v1/remotes/{name}/import", tag = "Remotes", params(("name" = String, Path)),
    request_body = Option<StartImport>, responses((status = 202, description = "It runs in the background", body = ImportStatus)))]
async fn start_import(
    State(api): Shared,
    Extension(caller): Extension<AccessKey>,
    Path(remote): Path<String>,
    Json(StartImport { buckets, owner }): Json<StartImport>,
) -> ApiResult<impl IntoResponse> {
    api.require_target(TargetKind::Remote, &remote).await?;
    let owner = owner.unwrap_or(caller.user);
    api.require_user(&owner).await?;
    let names = buckets.iter().map(|text| text.split_once(':').unwrap_or((text, text)));
    let mut buckets: Vec<_> = names.map(|(there, here)| (there.to_owned(), here.to_owned())).collect();
    buckets.sort();
    buckets.dedup();
    if !api.node.workers.imports.start(&remote, Selection { buckets, owner }).await? {
        let advice =
            format!("another import from {remote} is under way; let it end, or run `tomos import {remote} --cancel`");
        return Err(ApiError::new(StatusCode::CONFLICT, advice));
    }
    Ok((
        StatusCode::ACCEPTED,
        Action::event(format!("started an import from {remote}")),
        api.import_from(&remote).await?,
    ))
}

/// Stop an import
#[utoipa::path(post, path = "/api/v1/remotes/{name}/import/cancel", tag = "Remotes", params(("name" = String, Path)),
    responses((status = 200, description = "What it has brought stays", body = ImportStatus)))]
async fn cancel_import(State(api): Shared, Path(remote): Path<String>) -> ApiResult<impl IntoResponse> {
    if !api.node.workers.imports.cancel(&remote).await? {
        return Err(ApiError::new(StatusCode::CONFLICT, format!("no import from {remote:?} is under way")));
    }
    Ok((Action::event(format!("cancelled the import from {remote}")), api.import_from(&remote).await?))
}

/// Forget an import
///
/// Its buckets no longer record what is deleted in them, so a later import brings that back. No object is changed.
#[utoipa::path(delete, path = "/api/v1/remotes/{name}/import", tag = "Remotes", params(("name" = String, Path)),
    responses((status = 204, description = "It is stopped and forgotten")))]
async fn forget_import(State(api): Shared, Path(remote): Path<String>) -> ApiResult<impl IntoResponse> {
    match api.node.workers.imports.forget(&remote).await? {
        true => Ok((StatusCode::NO_CONTENT, Action::event(format!("had the import from {remote} forgotten")), ())),
        false => Err(no_import(&remote)),
    }
}

/// List what the latest import could not bring
#[utoipa::path(get, path = "/api/v1/remotes/{name}/import/problems", tag = "Remotes", params(("name" = String, Path), Paging),
    responses((status = 200, description = "The first 10,000. The log has all", body = Page<ImportProblem>)))]
async fn list_problems(
    State(api): Shared,
    Path(remote): Path<String>,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Page<ImportProblem>>> {
    api.import_from(&remote).await?;
    let skip = paging.offset()?;
    let problems = api.node.workers.imports.problems(&remote, skip, paging.lookahead()).await?;
    let next = (problems.len() > paging.limit()).then(|| (skip + paging.limit()).to_string());
    let problems = problems.into_iter().take(paging.limit());
    let items =
        problems.map(|it| ImportProblem { bucket: it.bucket, key: it.key, version: it.version, reason: it.reason });
    Ok(Json(Page { items: items.collect(), next }))
}
