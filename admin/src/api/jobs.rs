//! Starting the background jobs, and following them.

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use utoipa_axum::routes;

use super::audit::Action;
use super::error::{ApiError, ApiResult};
use super::extract::{Json, Path, Query, duration};
use super::paging::Paging;
use super::shapes::{Page, StartJob, Ticket, job_name};
use super::{Routes, Shared};
use crate::status::{JobKind, JobStatus};

pub(super) fn routes() -> Routes {
    Routes::default().routes(routes!(list_jobs)).routes(routes!(get_job, start_job))
}

/// The reply to a request whose work goes on in a job.
pub(super) fn accepted(action: String, ticket: Ticket) -> Response {
    let location = [(header::LOCATION, format!("/api/v1/jobs/{}", job_name(ticket.job)))];
    (StatusCode::ACCEPTED, Action::event(action), location, Json(ticket)).into_response()
}

/// List the background jobs
#[utoipa::path(get, path = "/api/v1/jobs", tag = "Jobs", params(Paging),
    responses((status = 200, description = "Each job's progress and last outcome", body = Page<JobStatus>)))]
async fn list_jobs(State(api): Shared, Query(paging): Query<Paging>) -> ApiResult<Json<Page<JobStatus>>> {
    paging.by_position(api.node.status().await.jobs).map(Json)
}

/// Report a job's progress
#[utoipa::path(get, path = "/api/v1/jobs/{kind}", tag = "Jobs", params(("kind" = JobKind, Path)),
    responses((status = 200, description = "Its progress and last outcome", body = JobStatus)))]
async fn get_job(State(api): Shared, Path(kind): Path<JobKind>) -> ApiResult<Json<JobStatus>> {
    Ok(Json(api.node.job(kind).await?))
}

/// Run a job now
///
/// The run has ended when the job's `finished_ticket` reaches the ticket. `last.complete` then tells whether a fresh
/// count found nothing left to do.
#[utoipa::path(post, path = "/api/v1/jobs/{kind}", tag = "Jobs", params(("kind" = JobKind, Path)),
    request_body = Option<StartJob>, responses((status = 202, description = "The run is queued", body = Ticket)))]
async fn start_job(State(api): Shared, Path(job): Path<JobKind>, Json(options): Json<StartJob>) -> ApiResult<Response> {
    let grace = options.grace.map(|text| duration("grace", &text)).transpose()?;
    let action = match grace {
        None => format!("started {}", job_name(job)),
        Some(grace) if job == JobKind::Gc => {
            format!("started gc with a grace of {}", humantime::format_duration(grace))
        }
        Some(_) => return Err(ApiError::invalid("only gc takes a grace period")),
    };
    Ok(accepted(action, Ticket { job, ticket: api.node.start_job(job, grace).await? }))
}
