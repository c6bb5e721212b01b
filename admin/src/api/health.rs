//! Whether the data is safe and the gateway is serving.

use axum::extract::State;
use http::StatusCode;
use utoipa_axum::routes;

use super::error::{ApiError, ApiResult};
use super::extract::{Json, Query};
use super::paging::Paging;
use super::shapes::Page;
use super::{Routes, Shared};
use crate::status::{Event, ObjectAtRisk, Status};

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(status)).routes(routes!(list_events)).routes(routes!(list_at_risk))
}

/// The routes for load balancers, which need no key and give no detail.
pub(super) fn probes() -> Routes {
    Routes::default().routes(routes!(live)).routes(routes!(ready))
}

/// Report the state of the store
#[utoipa::path(get, path = "/api/v1/status", tag = "Health",
    responses((status = 200, description = "Health, sizes, servers and jobs", body = Status)))]
async fn status(State(api): Shared) -> Json<Status> {
    Json(api.node.status().await)
}

/// List what this gateway saw happen lately
#[utoipa::path(get, path = "/api/v1/events", tag = "Health", params(Paging),
    responses((status = 200, description = "Newest first", body = Page<Event>)))]
async fn list_events(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<Event>>> {
    paging.by_position(api.node.events()).map(Json)
}

/// List the objects that have lost protection or cannot be read
#[utoipa::path(get, path = "/api/v1/at-risk", tag = "Health", params(Paging),
    responses((status = 200, description = "Lost objects first; 1000 at most", body = Page<ObjectAtRisk>)))]
async fn list_at_risk(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<ObjectAtRisk>>> {
    paging.by_position(api.node.objects_at_risk().await?).map(Json)
}

/// Tell that the process is running
#[utoipa::path(get, path = "/health/live", tag = "Health", security(()),
    responses((status = 200, description = "It is", body = String)))]
async fn live() -> &'static str {
    "ok\n"
}

/// Tell whether S3 requests are being served
#[utoipa::path(get, path = "/health/ready", tag = "Health", security(()),
    responses((status = 200, description = "They are; otherwise the status is 503", body = String)))]
async fn ready(State(api): Shared) -> ApiResult<&'static str> {
    if api.node.ready().await { Ok("ok\n") } else { Err(ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "not ready")) }
}
