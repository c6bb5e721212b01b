//! Who may use a bucket besides its owner, and how much it may hold.

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use tomos_gateway::objects;
use utoipa_axum::routes;

use super::audit::Action;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query};
use super::paging::Paging;
use super::shapes::{Access, Grant, Page, Quota, SetGrant};
use super::{Routes, Shared};

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(list_grants)).routes(routes!(grant, revoke)).routes(routes!(get_quota, set_quota))
}

/// List the users to whom a bucket is granted
#[utoipa::path(get, path = "/api/v1/buckets/{bucket}/grants", tag = "Buckets", params(("bucket" = String, Path), Paging),
    responses((status = 200, description = "In order of name", body = Page<Grant>)))]
async fn list_grants(
    State(api): Shared,
    Path(bucket): Path<String>,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Page<Grant>>> {
    let grants =
        api.node.objects.grants(&bucket).await?.into_iter().filter(|(user, _)| Some(user.as_str()) > paging.after());
    let grants = grants.map(|(user, access)| Grant {
        user,
        access: if access == objects::Access::Write { Access::Write } else { Access::Read },
    });
    Ok(Json(paging.by_name(grants.take(paging.lookahead()), |grant| &grant.user)))
}

/// Let a user read or write a bucket
#[utoipa::path(put, path = "/api/v1/buckets/{bucket}/grants/{user}", tag = "Buckets",
    params(("bucket" = String, Path), ("user" = String, Path)), request_body = SetGrant,
    responses((status = 200, description = "It replaces any earlier grant to that user", body = Grant)))]
async fn grant(
    State(api): Shared,
    Path((bucket, user)): Path<(String, String)>,
    Json(SetGrant { access }): Json<SetGrant>,
) -> ApiResult<impl IntoResponse> {
    let is_admin = api.require_user(&user).await?.admin;
    let owner = api.node.objects.bucket_summary(&bucket).await?.owner;
    let (granted, verb) = match access {
        Access::Read => (objects::Access::Read, "read"),
        Access::Write => (objects::Access::Write, "write"),
    };
    crate::grants::check(&bucket, &owner, &user, is_admin, granted)
        .map_err(|advice| ApiError::new(StatusCode::CONFLICT, advice))?;
    api.node.objects.grant(&bucket, &user, Some(granted)).await?;
    Ok((Action::event(format!("let {user} {verb} bucket {bucket}")), Json(Grant { user, access })))
}

/// Take a grant away
#[utoipa::path(delete, path = "/api/v1/buckets/{bucket}/grants/{user}", tag = "Buckets",
    params(("bucket" = String, Path), ("user" = String, Path)),
    responses((status = 204, description = "It is gone. Policies and ACLs are unchanged")))]
async fn revoke(State(api): Shared, Path((bucket, user)): Path<(String, String)>) -> ApiResult<impl IntoResponse> {
    let missing = || {
        ApiError::not_found(format!(
            "{bucket} is not granted to {user:?}; `tomos bucket grants {bucket}` shows who has it"
        ))
    };
    api.node.objects.grant(&bucket, &user, None).await?.ok_or_else(missing)?;
    Ok((StatusCode::NO_CONTENT, Action::event(format!("revoked the grant of bucket {bucket} to {user}")), ()))
}

/// Report a bucket's quota
#[utoipa::path(get, path = "/api/v1/buckets/{bucket}/quota", tag = "Buckets", params(("bucket" = String, Path)),
    responses((status = 200, description = "Its quota, or null", body = Quota)))]
async fn get_quota(State(api): Shared, Path(bucket): Path<String>) -> ApiResult<Json<Quota>> {
    Ok(Json(Quota { bytes: api.node.objects.quota(&bucket).await? }))
}

/// Set or remove a bucket's quota
#[utoipa::path(put, path = "/api/v1/buckets/{bucket}/quota", tag = "Buckets", params(("bucket" = String, Path)),
    request_body = Quota, responses((status = 200, description = "What the bucket holds already stays", body = Quota)))]
async fn set_quota(
    State(api): Shared,
    Path(bucket): Path<String>,
    Json(quota): Json<Quota>,
) -> ApiResult<impl IntoResponse> {
    api.node.objects.set_quota(&bucket, quota.bytes).await?;
    let limit = quota.bytes.map_or("none".to_owned(), |bytes| format!("{bytes} bytes"));
    Ok((Action::event(format!("set the quota of bucket {bucket} to {limit}")), Json(quota)))
}
