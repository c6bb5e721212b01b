//! Access keys. An administrator manages everyone's, and any other user its own.
//!
//! Only keys with no limits get here. A policy belongs to the user, so it binds each new key as it binds the caller.
//! It can also deny making and revoking keys, though not to an administrator, who could simply remove the policy.

use axum::Extension;
use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use serde::Deserialize;
use tomos_chunkstore::Secret;
use tomos_gateway::identity::{AccessKey, NewKey};
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::audit::Action;
use super::caller::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query};
use super::paging::Paging;
use super::shapes::{CreateKey, CreatedKey, Key, Page};
use super::{Api, Routes, Shared};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Owner {
    /// Only this user's keys. A caller who is not an administrator always gets its own.
    user: Option<String>,
}

impl From<AccessKey> for Key {
    fn from(key: AccessKey) -> Self {
        let (monitor, AccessKey { id, user, buckets, read_only, created, .. }) = (key.is_monitor(), key);
        Key { access_key: id, user, buckets, read_only, monitor, created: created.0 / 1000 }
    }
}

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(list_keys, create_key)).routes(routes!(revoke_key))
}

fn require_own(caller: &AccessKey, user: &str) -> ApiResult<()> {
    if user == caller.user {
        Ok(())
    } else {
        Err(ApiError::forbidden("only an administrator may manage another user's keys"))
    }
}

/// Fails unless a caller who is not an administrator may have this key.
fn check_own_key(caller: &AccessKey, new: &CreateKey) -> ApiResult<()> {
    require_own(caller, &new.user)?;
    // A key for monitoring is stored as one that is limited to a name which no bucket can have.
    if new.monitor || new.buckets.iter().any(|name| name.starts_with(':')) {
        return Err(ApiError::forbidden("only an administrator may create a key for monitoring"));
    }
    // The refusal of an id that is in use would reveal another user's key.
    if new.access_key.is_some() || new.secret_key.is_some() {
        return Err(ApiError::forbidden("only an administrator may choose a key's id and secret"));
    }
    Ok(())
}

/// List the access keys
#[utoipa::path(get, path = "/api/v1/keys", tag = "Access", params(Owner, Paging),
    responses((status = 200, description = "In order, without their secrets or the root key", body = Page<Key>)))]
async fn list_keys(
    State(api): Shared,
    Extension(caller): Extension<AccessKey>,
    Query(owner): Query<Owner>,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Page<Key>>> {
    let mut user = owner.user.as_deref();
    if !caller.is_administrator() {
        require_own(&caller, user.get_or_insert(&caller.user))?;
    }
    let keys = api.node.identity.keys(user, paging.after(), paging.lookahead()).await?;
    Ok(Json(paging.by_name(keys.into_iter().map(Key::from), |key| &key.access_key)))
}

/// Create an access key
#[utoipa::path(post, path = "/api/v1/keys", tag = "Access", request_body = CreateKey,
    responses((status = 201, description = "The key, and its secret for the only time", body = CreatedKey)))]
async fn create_key(State(api): Shared, caller: Caller, Json(new): Json<CreateKey>) -> ApiResult<impl IntoResponse> {
    if !caller.key.is_administrator() {
        caller.require_not_denied("iam:CreateAccessKey").await?;
        check_own_key(&caller.key, &new)?;
    }
    let CreateKey { user, access_key, secret_key, buckets, read_only, monitor } = new;
    if monitor && !buckets.is_empty() {
        return Err(ApiError::invalid("a key for monitoring reaches no bucket"));
    }
    if access_key.is_some() != secret_key.is_some() {
        return Err(ApiError::invalid("give both access_key and secret_key, or neither"));
    }
    let pair = access_key.zip(secret_key.map(Secret::new));
    let new = NewKey { user, pair, buckets, read_only };
    let credential = api.node.identity.create_key(if monitor { new.for_monitoring() } else { new }).await?;
    let warning = warning_about(&api, &caller.key, &credential.key).await;
    let action = Action::event(format!("created key {} for {}", credential.key.id, credential.key.user));
    let secret_key = String::from_utf8_lossy(credential.secret.expose()).into_owned();
    Ok((StatusCode::CREATED, action, Json(CreatedKey { key: credential.key.into(), secret_key, warning })))
}

/// Says so if a key can reach no bucket. The key exists by now, so a failure to find out must not lose its secret.
async fn warning_about(api: &Api, caller: &AccessKey, key: &AccessKey) -> Option<String> {
    if key.is_monitor() || key.is_administrator() || api.node.s3.reaches_a_bucket(key).await.unwrap_or(true) {
        return None;
    }
    if !caller.is_administrator() {
        return Some("This key can reach no bucket yet. Create one, or ask an administrator for a grant.".to_owned());
    }
    let (user, bucket) = (&key.user, key.buckets.first().map_or("BUCKET", String::as_str));
    let exists = api.node.objects.bucket_id(bucket).await.is_ok();
    let grant = format!("`tomos bucket grant {bucket} {user} --{}`", if key.read_only { "read" } else { "write" });
    Some(match exists {
        true => format!("This key can reach nothing yet, since {user} has no right in {bucket}. {grant} gives one."),
        false => {
            format!("This key can reach no bucket yet. Run `tomos bucket create {bucket} --owner {user}`, or {grant}.")
        }
    })
}

/// Revoke an access key
#[utoipa::path(delete, path = "/api/v1/keys/{access_key}", tag = "Access", params(("access_key" = String, Path)),
    responses((status = 204, description = "No gateway accepts it, its sessions or its links any more")))]
async fn revoke_key(
    State(api): Shared,
    caller: Caller,
    Path(access_key): Path<String>,
) -> ApiResult<impl IntoResponse> {
    if !caller.key.is_administrator() {
        caller.require_not_denied("iam:DeleteAccessKey").await?;
        let is_own =
            api.node.identity.user(&caller.key.user).await?.is_some_and(|user| user.keys.contains(&access_key));
        // Another user's key gets the same answer as one that does not exist.
        if !is_own {
            return Err(ApiError::not_found("you have no such key"));
        }
    }
    api.node.identity.revoke_key(&access_key).await?;
    Ok((StatusCode::NO_CONTENT, Action::event(format!("revoked key {access_key}")), ()))
}
