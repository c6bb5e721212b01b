//! Buckets as a key sees them that is not an administrator's. S3 decides which, so its rules are not repeated here.

use axum::body::Body;
use http::{HeaderMap, Method, StatusCode};
use serde::Deserialize;
use tomos_gateway::client::http::escaped;

use tomos_gateway::objects::ObjectError;

use super::Api;
use super::caller::Caller;
use super::error::{ApiError, ApiResult};
use super::paging::Paging;
use super::shapes::{Bucket, Page};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listing {
    buckets: Buckets,
}

#[derive(Deserialize)]
struct Buckets {
    #[serde(rename = "Bucket", default)]
    all: Vec<Named>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Named {
    name: String,
}

/// The names that S3's ListBuckets gives the caller.
async fn listed(caller: &Caller, query: &str) -> ApiResult<Vec<String>> {
    let listing = quick_xml::de::from_reader::<_, Listing>(&*caller.read(&format!("/?{query}")).await?);
    let listing = listing.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(listing.buckets.all.into_iter().map(|bucket| bucket.name).collect())
}

async fn require_listing(caller: &Caller, name: &str) -> ApiResult<()> {
    caller.read(&format!("/{}?list-type=2&max-keys=0", escaped(name))).await.map(drop)
}

/// The bucket, without what it would tell of other users.
async fn describe(api: &Api, caller: &Caller, name: &str) -> Result<Bucket, ObjectError> {
    let (objects, key) = (&api.node.objects, &caller.key);
    let bucket = Bucket::new(objects.bucket_summary(name).await?, objects.quota(name).await?);
    if bucket.owner == key.user {
        return Ok(bucket);
    }
    let bucket = Bucket { owner: String::new(), ..bucket };
    // A policy may open only a part of a bucket, and the rest is then other users'.
    let reaches_all_of_it = key.admin || objects.grants(name).await?.contains_key(&key.user);
    Ok(if reaches_all_of_it && require_listing(caller, name).await.is_ok() {
        bucket
    } else {
        Bucket { objects: 0, bytes: 0, quota: None, usage_hidden: true, ..bucket }
    })
}

pub(super) async fn list(api: &Api, caller: &Caller, paging: &Paging) -> ApiResult<Page<Bucket>> {
    let after = paging.after().map(|name| format!("&continuation-token={}", escaped(name))).unwrap_or_default();
    let names = listed(caller, &format!("max-buckets={}{after}", paging.lookahead())).await?;
    let Page { items: names, next } = paging.by_name(names, |name| name);
    let mut items = Vec::new();
    for name in names {
        match describe(api, caller, &name).await {
            // It was deleted since the listing.
            Err(ObjectError::NoSuchBucket) => {}
            bucket => items.push(bucket?),
        }
    }
    Ok(Page { items, next })
}

/// A bucket that is in the caller's list, or whose objects the caller may list.
pub(super) async fn get(api: &Api, caller: &Caller, name: &str) -> ApiResult<Bucket> {
    let first = listed(caller, &format!("max-buckets=1&prefix={}", escaped(name))).await;
    if !first.is_ok_and(|first| first == [name]) {
        require_listing(caller, name).await?;
    }
    Ok(describe(api, caller, name).await?)
}

/// Fails unless the caller may read the object, and tells no more than S3 would of whether it exists.
pub(super) async fn require_reading(caller: &Caller, bucket: &str, key: &str, version: Option<&str>) -> ApiResult<()> {
    let version = version.map(|id| format!("?versionId={}", escaped(id))).unwrap_or_default();
    let target = format!("/{}/{}{version}", escaped(bucket), escaped(key));
    // The reply to a HEAD has no message.
    match caller.call(Method::HEAD, &target, HeaderMap::new(), Body::empty()).await {
        Err(error) if error.status == StatusCode::FORBIDDEN => {
            Err(ApiError::forbidden("this key may not read that object"))
        }
        Err(error) if error.status == StatusCode::NOT_FOUND => Err(ApiError::not_found("there is no such object")),
        outcome => outcome.map(drop),
    }
}
