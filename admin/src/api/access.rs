//! Users, their policies, and the named keys for server-side encryption.

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use tomos_gateway::identity::{self, NewUser, ROOT_USER};
use utoipa_axum::routes;

use super::audit::Action;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query};
use super::paging::Paging;
use super::shapes::{AddUser, KmsKey, Page, User, UserPolicy};
use super::{Api, Routes, Shared};
use crate::status::RotationStatus;

impl From<identity::User> for User {
    fn from(user: identity::User) -> Self {
        User { name: user.name, email: user.email, admin: user.admin }
    }
}

impl Api {
    pub(super) async fn require_user(&self, name: &str) -> ApiResult<identity::User> {
        let missing = || ApiError::not_found(format!("there is no user {name:?}; `tomos user list` shows the users"));
        self.node.identity.user(name).await?.ok_or_else(missing)
    }
}

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_users, add_user))
        .routes(routes!(remove_user))
        .routes(routes!(get_policy, set_policy, remove_policy))
        .routes(routes!(list_kms_keys, create_kms_key))
        .routes(routes!(get_rotation, start_rotation))
}

/// List the users
#[utoipa::path(get, path = "/api/v1/users", tag = "Access", params(Paging),
    responses((status = 200, description = "In order of name, with root among them", body = Page<User>)))]
async fn list_users(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<User>>> {
    let mut users = api.node.identity.users(paging.after(), paging.lookahead()).await?;
    if paging.after() < Some(ROOT_USER) {
        users.extend(api.node.identity.user(ROOT_USER).await?);
        users.sort_by(|a, b| a.name.cmp(&b.name));
    }
    Ok(Json(paging.by_name(users.into_iter().map(User::from), |user| &user.name)))
}

/// Add a user
#[utoipa::path(post, path = "/api/v1/users", tag = "Access", request_body = AddUser,
    responses((status = 201, description = "The user, who has no key yet", body = User)))]
async fn add_user(State(api): Shared, Json(new): Json<AddUser>) -> ApiResult<impl IntoResponse> {
    let user = api
        .node
        .identity
        .add_user(&new.name, NewUser { email: new.email, admin: new.admin, inherit: new.inherit })
        .await?;
    let action = Action::event(format!("added {} {}", if user.admin { "administrator" } else { "user" }, user.name));
    Ok((StatusCode::CREATED, action, Json(User::from(user))))
}

/// Remove a user who owns no bucket
#[utoipa::path(delete, path = "/api/v1/users/{name}", tag = "Access", params(("name" = String, Path)),
    responses((status = 204, description = "The user and its keys are gone")))]
async fn remove_user(State(api): Shared, Path(name): Path<String>) -> ApiResult<impl IntoResponse> {
    // Its buckets would be left with no owner.
    if name != ROOT_USER && api.node.objects.owns_buckets(&name).await? {
        let advice = format!("user {name} still owns buckets; delete them first, or only revoke the user's keys");
        return Err(ApiError::new(StatusCode::CONFLICT, advice));
    }
    api.node.identity.remove_user(&name).await?;
    Ok((StatusCode::NO_CONTENT, Action::event(format!("removed user {name}")), ()))
}

/// Show a user's policy
#[utoipa::path(get, path = "/api/v1/users/{name}/policy", tag = "Access", params(("name" = String, Path)),
    responses((status = 200, description = "Its text, as it was given", body = UserPolicy)))]
async fn get_policy(State(api): Shared, Path(name): Path<String>) -> ApiResult<Json<UserPolicy>> {
    api.require_user(&name).await?;
    let policy = api.node.identity.policy(&name).await?;
    policy.map(|policy| Json(UserPolicy { policy })).ok_or_else(|| ApiError::not_found(format!("{name} has no policy")))
}

/// Set a user's policy
#[utoipa::path(put, path = "/api/v1/users/{name}/policy", tag = "Access", params(("name" = String, Path)),
    request_body = UserPolicy, responses((status = 204, description = "It binds the user's next request")))]
async fn set_policy(
    State(api): Shared,
    Path(name): Path<String>,
    Json(new): Json<UserPolicy>,
) -> ApiResult<impl IntoResponse> {
    api.require_user(&name).await?;
    api.node.s3.set_user_policy(&name, Some(&new.policy)).await?;
    Ok((StatusCode::NO_CONTENT, Action::event(format!("set the policy of {name}")), ()))
}

/// Remove a user's policy
#[utoipa::path(delete, path = "/api/v1/users/{name}/policy", tag = "Access", params(("name" = String, Path)),
    responses((status = 204, description = "The user has none")))]
async fn remove_policy(State(api): Shared, Path(name): Path<String>) -> ApiResult<impl IntoResponse> {
    api.require_user(&name).await?;
    api.node.s3.set_user_policy(&name, None).await?;
    Ok((StatusCode::NO_CONTENT, Action::event(format!("removed the policy of {name}")), ()))
}

/// List the keys for SSE-KMS
#[utoipa::path(get, path = "/api/v1/kms-keys", tag = "Access", params(Paging),
    responses((status = 200, description = "In order of name", body = Page<KmsKey>)))]
async fn list_kms_keys(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<KmsKey>>> {
    let keys = api.node.objects.kms_keys(paging.after(), paging.lookahead()).await?;
    Ok(Json(paging.by_name(keys.into_iter().map(|key| KmsKey { name: key.name }), |key| &key.name)))
}

/// Create a key for SSE-KMS
#[utoipa::path(post, path = "/api/v1/kms-keys", tag = "Access", request_body = KmsKey,
    responses((status = 201, description = "It is sealed under the master key", body = KmsKey)))]
async fn create_kms_key(State(api): Shared, Json(key): Json<KmsKey>) -> ApiResult<impl IntoResponse> {
    api.node.objects.create_kms_key(&key.name).await?;
    Ok((StatusCode::CREATED, Action::event(format!("created KMS key {}", key.name)), Json(key)))
}

/// Follow the rotation of the master key
#[utoipa::path(get, path = "/api/v1/master-key/rotation", tag = "Access",
    responses((status = 200, description = "This gateway's rotation", body = RotationStatus)))]
async fn get_rotation(State(api): Shared) -> Json<RotationStatus> {
    Json(api.node.master_keys.rotation_status())
}

/// Reseal under the master key all that the old one sealed
#[utoipa::path(post, path = "/api/v1/master-key/rotation", tag = "Access",
    responses((status = 202, description = "It runs in this gateway", body = RotationStatus)))]
async fn start_rotation(State(api): Shared) -> impl IntoResponse {
    api.node.master_keys.start_rotation();
    let action = Action::event("started a rotation of the master key".to_owned());
    (StatusCode::ACCEPTED, action, Json(api.node.master_keys.rotation_status()))
}
