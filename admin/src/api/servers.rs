//! Listing, adding, draining and removing chunk servers.

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use utoipa_axum::routes;

use super::audit::Action;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query};
use super::jobs::accepted;
use super::paging::Paging;
use super::shapes::{AddServer, Page, Ticket};
use super::{Routes, Shared};
use crate::status::{JobKind, ServerStatus};

pub(super) fn routes() -> Routes {
    Routes::default()
        .routes(routes!(list_servers, add_server))
        .routes(routes!(get_server, remove_server))
        .routes(routes!(drain_server))
}

/// List the servers
#[utoipa::path(get, path = "/api/v1/servers", tag = "Servers", params(Paging),
    responses((status = 200, description = "Each server's state and fill", body = Page<ServerStatus>)))]
async fn list_servers(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<ServerStatus>>> {
    paging.by_position(api.node.status().await.servers).map(Json)
}

/// Add a server
///
/// The rebalance job then moves its share of the shards to it.
#[utoipa::path(post, path = "/api/v1/servers", tag = "Servers", request_body = AddServer,
    responses((status = 201, description = "It has joined", body = ServerStatus)))]
async fn add_server(State(api): Shared, Json(new): Json<AddServer>) -> ApiResult<impl IntoResponse> {
    let server = api.node.add_server(&new.address, new.zone).await?;
    let action = Action::event(format!("added server {} at {}", server.id, server.address));
    Ok((StatusCode::CREATED, action, Json(server)))
}

/// Report one server
#[utoipa::path(get, path = "/api/v1/servers/{id}", tag = "Servers", params(("id" = String, Path)),
    responses((status = 200, description = "Its state and fill", body = ServerStatus)))]
async fn get_server(State(api): Shared, Path(id): Path<String>) -> ApiResult<Json<ServerStatus>> {
    let server = api.node.status().await.servers.into_iter().find(|server| server.id == id || server.address == id);
    let unknown = || ApiError::not_found(format!("there is no server {id:?}; `tomos server list` shows the ids"));
    server.map(Json).ok_or_else(unknown)
}

/// Move every shard off a server
#[utoipa::path(post, path = "/api/v1/servers/{id}/drain", tag = "Servers", params(("id" = String, Path)),
    responses((status = 202, description = "The rebalance job will empty it", body = Ticket)))]
async fn drain_server(State(api): Shared, Path(id): Path<String>) -> ApiResult<Response> {
    let ticket = api.node.drain_server(&id).await?;
    Ok(accepted(format!("began to drain server {id}"), Ticket { job: JobKind::Rebalance, ticket }))
}

/// Remove a drained or dead server for good
#[utoipa::path(delete, path = "/api/v1/servers/{id}", tag = "Servers", params(("id" = String, Path)),
    responses((status = 204, description = "It has left the store")))]
async fn remove_server(State(api): Shared, Path(id): Path<String>) -> ApiResult<impl IntoResponse> {
    api.node.remove_server(&id).await?;
    Ok((StatusCode::NO_CONTENT, Action::event(format!("removed server {id}")), ()))
}
