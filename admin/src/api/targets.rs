//! The remotes and webhooks that the store may call, and which buckets' owners may use them.

use std::time::Duration;

use axum::extract::State;
use axum::response::IntoResponse;
use http::StatusCode;
use tomos_chunkstore::Secret;
use tomos_gateway::objects::{self, Protocol, TargetKind};
use tomos_gateway::s3::S3;
use utoipa_axum::routes;

use super::audit::Action;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query};
use super::paging::Paging;
use super::shapes::{AddRemote, AddWebhook, Allowance, Page, Target};
use super::{Api, Routes, Shared};

/// How long a new remote has to list its buckets.
const TRIAL_WAIT: Duration = Duration::from_secs(10);

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_remotes, add_remote))
        .routes(routes!(remove_remote))
        .routes(routes!(allow_remote, disallow_remote))
        .routes(routes!(resync))
        .routes(routes!(list_webhooks, add_webhook))
        .routes(routes!(remove_webhook))
        .routes(routes!(allow_webhook, disallow_webhook))
}

impl From<objects::Target> for Target {
    fn from(objects::Target { name, url, protocol, allowed }: objects::Target) -> Self {
        let (region, minio_envelope) = match protocol {
            Protocol::S3 { region, .. } => (Some(region), None),
            Protocol::Webhook { minio_envelope } => (None, Some(minio_envelope)),
        };
        let allowed = allowed.into_iter().map(|it| Allowance { bucket: it.bucket, destination: it.destination });
        Target { name, url, region, minio_envelope, allowed: allowed.collect(), warning: None }
    }
}

impl Api {
    pub(super) async fn require_target(&self, kind: TargetKind, name: &str) -> ApiResult<Target> {
        Ok(self.node.objects.target(kind, name).await?.ok_or_else(|| ApiError::not_found(kind.missing(name)))?.into())
    }

    async fn targets(&self, kind: TargetKind, paging: Paging) -> ApiResult<Json<Page<Target>>> {
        let all =
            self.node.objects.targets(kind).await?.into_iter().filter(|it| Some(it.name.as_str()) > paging.after());
        Ok(Json(paging.by_name(all.map(Target::from), |target| &target.name)))
    }

    /// The log and the events leave out the URL, which may be a secret itself.
    async fn add_target(
        &self,
        target: objects::Target,
        secret: Option<String>,
        replace: bool,
    ) -> ApiResult<(Action, Target)> {
        let (kind, name) = (target.kind(), target.name.clone());
        if !self.node.objects.add_target(target, secret.map(Secret::new), replace).await? {
            let advice =
                format!("there is already a {} {name}; `--replace` gives it another URL or secret", kind.word());
            return Err(ApiError::new(StatusCode::CONFLICT, advice));
        }
        Ok((Action::event(format!("added {} {name}", kind.word())), self.require_target(kind, &name).await?))
    }

    async fn remove_target(&self, kind: TargetKind, name: &str) -> ApiResult<(StatusCode, Action, ())> {
        match self.node.objects.remove_target(kind, name).await? {
            true => Ok((StatusCode::NO_CONTENT, Action::event(format!("removed {} {name}", kind.word())), ())),
            false => Err(ApiError::not_found(kind.missing(name))),
        }
    }

    async fn allow(
        &self,
        name: &str,
        bucket: &str,
        destination: Option<&str>,
        allow: bool,
    ) -> ApiResult<(StatusCode, Action, ())> {
        let kind = if destination.is_some() { TargetKind::Remote } else { TargetKind::Webhook };
        self.require_target(kind, name).await?;
        destination.map(S3::check_bucket_name).transpose()?;
        let place =
            format!("{} {name}{}", kind.word(), destination.map(|it| format!(", bucket {it}")).unwrap_or_default());
        if !self.node.objects.allow_target(name, bucket, destination, allow).await? {
            return Err(ApiError::not_found(format!("{bucket:?} is not allowed to use {place}")));
        }
        let verb = if allow { "allowed" } else { "no longer allows" };
        Ok((StatusCode::NO_CONTENT, Action::event(format!("{verb} bucket {bucket} to use {place}")), ()))
    }
}

/// List the remotes
#[utoipa::path(get, path = "/api/v1/remotes", tag = "Remotes", params(Paging),
    responses((status = 200, description = "In order of name, without their keys", body = Page<Target>)))]
async fn list_remotes(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<Target>>> {
    api.targets(TargetKind::Remote, paging).await
}

/// Add another S3 store, to import from or replicate to
#[utoipa::path(post, path = "/api/v1/remotes", tag = "Remotes", request_body = AddRemote,
    responses((status = 201, description = "It is added even if it does not answer now", body = Target)))]
async fn add_remote(State(api): Shared, Json(new): Json<AddRemote>) -> ApiResult<impl IntoResponse> {
    let AddRemote { name, url, access_key, secret_key, region, virtual_hosted, replace } = new;
    let protocol = Protocol::S3 { region: region.unwrap_or_else(|| "us-east-1".into()), access_key, virtual_hosted };
    let remote = objects::Target { name, url, protocol, allowed: Vec::new() };
    let (action, mut remote) = api.add_target(remote, Some(secret_key).filter(|it| !it.is_empty()), replace).await?;
    let trial = tokio::time::timeout(TRIAL_WAIT, api.node.workers.deliveries.try_remote(&remote.name)).await;
    remote.warning =
        trial.unwrap_or_else(|_| Err("no reply".into())).err().map(|why| format!("It did not list its buckets: {why}"));
    Ok((StatusCode::CREATED, action, Json(remote)))
}

/// Remove a remote, and forget its import
#[utoipa::path(delete, path = "/api/v1/remotes/{name}", tag = "Remotes", params(("name" = String, Path)),
    responses((status = 204, description = "Rules that name it wait, until they are removed or it is added again")))]
async fn remove_remote(State(api): Shared, Path(name): Path<String>) -> ApiResult<impl IntoResponse> {
    api.node.workers.imports.forget(&name).await?;
    api.remove_target(TargetKind::Remote, &name).await
}

/// Let a bucket's owner replicate it to one bucket of a remote
#[utoipa::path(put, path = "/api/v1/remotes/{name}/allowed/{bucket}/{destination}", tag = "Remotes",
    params(("name" = String, Path), ("bucket" = String, Path), ("destination" = String, Path)),
    responses((status = 204, description = "The owner may make such a rule")))]
async fn allow_remote(
    State(api): Shared,
    Path((name, bucket, destination)): Path<(String, String, String)>,
) -> ApiResult<impl IntoResponse> {
    api.allow(&name, &bucket, Some(&destination), true).await
}

/// Stop a bucket's owner from replicating it to one bucket of a remote
#[utoipa::path(delete, path = "/api/v1/remotes/{name}/allowed/{bucket}/{destination}", tag = "Remotes",
    params(("name" = String, Path), ("bucket" = String, Path), ("destination" = String, Path)),
    responses((status = 204, description = "The owner's rules send nothing more")))]
async fn disallow_remote(
    State(api): Shared,
    Path((name, bucket, destination)): Path<(String, String, String)>,
) -> ApiResult<impl IntoResponse> {
    api.allow(&name, &bucket, Some(&destination), false).await
}

/// Compare a bucket with its replicas, and send what they lack
#[utoipa::path(post, path = "/api/v1/buckets/{bucket}/resync", tag = "Remotes", params(("bucket" = String, Path)),
    responses((status = 202, description = "Its rules in status are `catching_up` until that is done")))]
async fn resync(State(api): Shared, Path(bucket): Path<String>) -> ApiResult<impl IntoResponse> {
    match api.node.workers.deliveries.resync(&bucket).await? {
        0 => Err(ApiError::new(StatusCode::CONFLICT, format!("{bucket} has no replication rules"))),
        _ => Ok((StatusCode::ACCEPTED, Action::event(format!("started a resync of bucket {bucket}")), ())),
    }
}

/// List the webhooks
#[utoipa::path(get, path = "/api/v1/webhooks", tag = "Webhooks", params(Paging),
    responses((status = 200, description = "In order of name, without their tokens", body = Page<Target>)))]
async fn list_webhooks(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<Target>>> {
    api.targets(TargetKind::Webhook, paging).await
}

/// Add a webhook, for buckets' events
#[utoipa::path(post, path = "/api/v1/webhooks", tag = "Webhooks", request_body = AddWebhook,
    responses((status = 201, description = "Nothing is sent to it until a rule names it", body = Target)))]
async fn add_webhook(State(api): Shared, Json(new): Json<AddWebhook>) -> ApiResult<impl IntoResponse> {
    let AddWebhook { name, url, token, minio_envelope, replace } = new;
    let webhook = objects::Target { name, url, protocol: Protocol::Webhook { minio_envelope }, allowed: Vec::new() };
    let (action, webhook) = api.add_target(webhook, token, replace).await?;
    Ok((StatusCode::CREATED, action, Json(webhook)))
}

/// Remove a webhook
#[utoipa::path(delete, path = "/api/v1/webhooks/{name}", tag = "Webhooks", params(("name" = String, Path)),
    responses((status = 204, description = "Rules that name it wait, until they are removed or it is added again")))]
async fn remove_webhook(State(api): Shared, Path(name): Path<String>) -> ApiResult<impl IntoResponse> {
    api.remove_target(TargetKind::Webhook, &name).await
}

/// Let a bucket's owner send its events to a webhook
#[utoipa::path(put, path = "/api/v1/webhooks/{name}/allowed/{bucket}", tag = "Webhooks",
    params(("name" = String, Path), ("bucket" = String, Path)),
    responses((status = 204, description = "The owner may make such a rule")))]
async fn allow_webhook(
    State(api): Shared,
    Path((name, bucket)): Path<(String, String)>,
) -> ApiResult<impl IntoResponse> {
    api.allow(&name, &bucket, None, true).await
}

/// Stop a bucket's owner from sending its events to a webhook
#[utoipa::path(delete, path = "/api/v1/webhooks/{name}/allowed/{bucket}", tag = "Webhooks",
    params(("name" = String, Path), ("bucket" = String, Path)),
    responses((status = 204, description = "The owner's rules send nothing more")))]
async fn disallow_webhook(
    State(api): Shared,
    Path((name, bucket)): Path<(String, String)>,
) -> ApiResult<impl IntoResponse> {
    api.allow(&name, &bucket, None, false).await
}
