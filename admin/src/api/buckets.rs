//! Buckets: their usage, rules and protection, where an object's shards are, and share links.

use std::time::Duration;

use axum::Extension;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use tomos_gateway::Timestamp;
use tomos_gateway::client::http::escaped;
use tomos_gateway::identity::AccessKey;
use tomos_gateway::objects::{BucketSummary, Versioning};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::audit::Action;
use super::caller::Caller;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query, duration};
use super::jobs::accepted;
use super::paging::Paging;
use super::shapes::{Bucket, CreateBucket, Page, Protect, Protection, Ticket};
use super::{Routes, Shared, own_buckets};
use crate::status::{ChunkPicture, JobKind};
use crate::store::LayoutChoice;

const DEFAULT_LINK_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// SigV4's own limit.
const MAX_LINK_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

/// An object, or one version of it.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Target {
    key: String,
    /// The latest by default.
    version: Option<String>,
}

/// Some of an object's chunks, with the place and state of each shard.
#[derive(Serialize, ToSchema)]
struct Inspection {
    /// How many chunks the whole object has.
    total: u64,
    items: Vec<ChunkPicture>,
    /// Pass this as `after` to get the next page. It is null on the last page.
    next: Option<String>,
}

/// A bucket's rules, as S3 gives them. Each is null if the bucket has none.
#[derive(Serialize, ToSchema)]
struct BucketRules {
    /// JSON.
    policy: Option<String>,
    /// XML.
    lifecycle: Option<String>,
    /// XML.
    cors: Option<String>,
}

/// A link to make.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Share {
    key: String,
    version: Option<String>,
    /// From `1s` to `7d`; one day by default.
    lifetime: Option<String>,
    /// The S3 listener as the recipient reaches it, such as `https://s3.example.com`.
    endpoint: Option<String>,
}

/// A presigned URL. It stops working early if the key that made it is revoked.
#[derive(Serialize, ToSchema)]
struct Link {
    url: String,
    /// Seconds since 1970.
    expires: u64,
}

impl Bucket {
    pub(super) fn new(bucket: BucketSummary, quota: Option<u64>) -> Self {
        let versioning = match bucket.versioning {
            Versioning::Off => "off",
            Versioning::Enabled => "enabled",
            Versioning::Suspended => "suspended",
        };
        Bucket {
            name: bucket.name,
            owner: bucket.owner,
            created: bucket.created.0 / 1000,
            versioning: versioning.to_owned(),
            objects: bucket.usage.objects,
            bytes: bucket.usage.bytes,
            quota,
            usage_hidden: false,
        }
    }
}

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_buckets, create_bucket))
        .routes(routes!(get_bucket))
        .routes(routes!(get_rules))
        .routes(routes!(get_protection, protect_bucket))
        .routes(routes!(inspect_object))
        .routes(routes!(share_object))
}

/// List the buckets
///
/// An administrator gets every user's. Another key gets those that S3 lists for it.
#[utoipa::path(get, path = "/api/v1/buckets", tag = "Buckets", params(Paging),
    responses((status = 200, description = "In order of name", body = Page<Bucket>)))]
async fn list_buckets(
    State(api): Shared,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Page<Bucket>>> {
    if !caller.key.is_administrator() {
        return own_buckets::list(&api, &caller, &paging).await.map(Json);
    }
    let buckets = api.node.objects.bucket_summaries(paging.after(), paging.lookahead()).await?;
    let quotas = api.node.objects.quotas(paging.after(), paging.lookahead()).await?;
    let with_quota = |bucket: BucketSummary| {
        let quota = quotas.get(&bucket.name).copied();
        Bucket::new(bucket, quota)
    };
    Ok(Json(paging.by_name(buckets.into_iter().map(with_quota), |bucket| &bucket.name)))
}

/// Create a bucket
#[utoipa::path(post, path = "/api/v1/buckets", tag = "Buckets", request_body = CreateBucket,
    responses((status = 201, description = "It is private to its owner", body = Bucket)))]
async fn create_bucket(
    State(api): Shared,
    Extension(caller): Extension<AccessKey>,
    Json(CreateBucket { name, owner }): Json<CreateBucket>,
) -> ApiResult<impl IntoResponse> {
    let owner = owner.unwrap_or(caller.user);
    api.require_user(&owner).await?;
    if !api.node.s3.create_bucket(&name, &owner).await? {
        return Err(ApiError::new(StatusCode::CONFLICT, format!("there is already a bucket {name}")));
    }
    let bucket = Bucket::new(api.node.objects.bucket_summary(&name).await?, None);
    Ok((StatusCode::CREATED, Action::event(format!("created bucket {name} for {owner}")), Json(bucket)))
}

/// Report one bucket
#[utoipa::path(get, path = "/api/v1/buckets/{bucket}", tag = "Buckets", params(("bucket" = String, Path)),
    responses((status = 200, description = "Its owner and usage", body = Bucket)))]
async fn get_bucket(State(api): Shared, caller: Caller, Path(bucket): Path<String>) -> ApiResult<Json<Bucket>> {
    if !caller.key.is_administrator() {
        return own_buckets::get(&api, &caller, &bucket).await.map(Json);
    }
    Ok(Json(Bucket::new(api.node.objects.bucket_summary(&bucket).await?, api.node.objects.quota(&bucket).await?)))
}

async fn rules(caller: &Caller, bucket: &str, subresource: &str) -> ApiResult<Option<String>> {
    match caller.read(&format!("/{}?{subresource}", escaped(bucket))).await {
        Ok(document) => Ok(Some(String::from_utf8_lossy(&document).into_owned())),
        Err(error) if error.status == StatusCode::NOT_FOUND => Ok(None),
        Err(error) => Err(error),
    }
}

/// Report a bucket's policy, lifecycle rules and CORS rules
#[utoipa::path(get, path = "/api/v1/buckets/{bucket}/rules", tag = "Buckets", params(("bucket" = String, Path)),
    responses((status = 200, description = "The three documents", body = BucketRules)))]
async fn get_rules(State(api): Shared, caller: Caller, Path(bucket): Path<String>) -> ApiResult<Json<BucketRules>> {
    // S3 answers 404 both for a missing bucket and for missing rules.
    api.node.objects.bucket_id(&bucket).await?;
    let [policy, lifecycle, cors] = ["policy", "lifecycle", "cors"].map(|name| rules(&caller, &bucket, name));
    let (policy, lifecycle, cors) = tokio::try_join!(policy, lifecycle, cors)?;
    Ok(Json(BucketRules { policy, lifecycle, cors }))
}

/// Report a bucket's codec and layout
#[utoipa::path(get, path = "/api/v1/buckets/{bucket}/protection", tag = "Buckets", params(("bucket" = String, Path)),
    responses((status = 200, description = "What new objects get", body = Protection)))]
async fn get_protection(State(api): Shared, Path(bucket): Path<String>) -> ApiResult<Json<Protection>> {
    let (codec, layout, inherited) = api.node.protection(&bucket).await?;
    Ok(Json(Protection { codec: codec.to_string(), layout: layout.to_string(), inherited }))
}

/// Set a bucket's codec and layout
#[utoipa::path(put, path = "/api/v1/buckets/{bucket}/protection", tag = "Buckets", params(("bucket" = String, Path)),
    request_body = Protect,
    responses((status = 202, description = "New objects have it; the job converts stored ones", body = Ticket)))]
async fn protect_bucket(
    State(api): Shared,
    Path(bucket): Path<String>,
    Json(change): Json<Protect>,
) -> ApiResult<Response> {
    let codec = change.codec.as_deref().map(str::parse).transpose().map_err(ApiError::invalid)?;
    let layout = change.layout.as_deref().map(str::parse).transpose().map_err(ApiError::invalid)?;
    let layout = layout.map(|LayoutChoice(layout)| layout);
    if codec.is_none() && layout.is_none() && !change.rechunk {
        return Err(ApiError::invalid("give a codec, a layout or both"));
    }
    let ticket = api.node.protect_bucket(&bucket, codec, layout, change.rechunk).await?;
    let chunks = change.rechunk.then(|| "in large chunks".to_owned());
    let wanted: Vec<String> = change.layout.into_iter().chain(change.codec).chain(chunks).collect();
    let action = format!("set the protection of bucket {bucket} to {}", wanted.join(" "));
    Ok(accepted(action, Ticket { job: JobKind::Protect, ticket }))
}

/// Show where an object's shards are
#[utoipa::path(get, path = "/api/v1/buckets/{bucket}/chunks", tag = "Buckets",
    params(("bucket" = String, Path), Target, Paging),
    responses((status = 200, description = "Its chunks, in order, as the servers have them now", body = Inspection)))]
async fn inspect_object(
    State(api): Shared,
    Path(bucket): Path<String>,
    Query(Target { key, version }): Query<Target>,
    Query(paging): Query<Paging>,
) -> ApiResult<Json<Inspection>> {
    let skip = paging.offset()? as u64;
    let (total, items) = api.node.inspect(&bucket, &key, version.as_deref(), skip, paging.limit()).await?;
    let end = skip.saturating_add(items.len() as u64);
    Ok(Json(Inspection { total, next: (end < total && end > skip).then(|| end.to_string()), items }))
}

/// Make a link that downloads an object with no key
#[utoipa::path(post, path = "/api/v1/buckets/{bucket}/links", tag = "Buckets", params(("bucket" = String, Path)),
    request_body = Share, responses((status = 200, description = "A link signed with the caller's key", body = Link)))]
async fn share_object(
    State(api): Shared,
    caller: Caller,
    Path(bucket): Path<String>,
    headers: HeaderMap,
    Json(Share { key, version, lifetime, endpoint }): Json<Share>,
) -> ApiResult<impl IntoResponse> {
    let lifetime = lifetime.map_or(Ok(DEFAULT_LINK_LIFETIME), |text| duration("lifetime", &text))?;
    if !(Duration::from_secs(1)..=MAX_LINK_LIFETIME).contains(&lifetime) {
        return Err(ApiError::invalid("a link's lifetime is from 1s to 7d"));
    }
    let endpoint = endpoint.unwrap_or_else(|| api.s3_url(&headers));
    if !crate::typed::places::is_origin(&endpoint) {
        return Err(ApiError::invalid("the endpoint must look like https://HOST or http://HOST:PORT"));
    }
    if !caller.key.is_administrator() {
        own_buckets::require_reading(&caller, &bucket, &key, version.as_deref()).await?;
    }
    // A link to nothing would fail only in the recipient's hands.
    api.node.objects.blobs_of(&bucket, &key, version.as_deref()).await?;
    let endpoint = endpoint.trim_end_matches('/');
    let url = api.node.s3.presign_get(&caller.key.id, endpoint, &bucket, &key, version.as_deref(), lifetime).await?;
    let action = Action::event(format!("shared {bucket}/{key} for {}", humantime::format_duration(lifetime)));
    Ok((action, Json(Link { url, expires: Timestamp::now().0 / 1000 + lifetime.as_secs() })))
}
