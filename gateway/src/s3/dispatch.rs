//! The path of every request: parse, authenticate, route, authorise, handle, and account.
//!
//! The order matters. A request is routed only after its signature has been checked. What it would copy or set is read
//! before it is authorised, since a policy may ask about that. An object's content is read by its handler, after
//! authorisation, unless the signature cannot be checked without it.

use std::time::Instant;

use bytes::Bytes;
use http::Method;
use http_body::Body;
use tracing::Instrument;

use super::auth::{self, Caller, Principal};
use super::authorize::{Call, Context, Need};
use super::endpoints::{dashboard_hint, health, sts, website};
use super::error::Code;
use super::limits::MAX_RESTARTS;
use super::operations::{Handler, Operation};
use super::payload::Payload;
use super::protocol::hosts::Addressing;
use super::protocol::request::{Request, parse_version_id};
use super::protocol::response::{Response, SetHeader};
use super::server::access_log::Entry;
use super::server::early_response;
use super::server::metrics::UNMATCHED;
use super::server::slots::RequestSlot;
use super::{Peer, Result, S3, S3Error, handlers, routing};
use crate::objects::ObjectError;

impl S3 {
    /// `trusted_key` stands in for a signature.
    pub(super) async fn respond<B>(
        &self,
        mut request: http::Request<B>,
        peer: Peer,
        trusted_key: Option<&str>,
    ) -> Response
    where
        B: Body<Data = Bytes> + Send + 'static,
    {
        let id = hex::encode_upper(fastrand::u64(..).to_be_bytes());
        let may_be_answered_early = trusted_key.is_none() && request.headers().contains_key("x-amz-copy-source");
        let mut response = if may_be_answered_early {
            let (s3, id) = (self.clone(), id.clone());
            early_response::respond(move |early| {
                request.extensions_mut().insert(early);
                Box::pin(async move { s3.answer(request, peer, None, &id).await })
            })
            .await
        } else {
            self.answer(request, peer, trusted_key, &id).await
        };
        response.headers_mut().set("x-amz-request-id", &id);
        response
    }

    /// Parses and performs a request, turns an error into a response, and records the outcome.
    async fn answer<B>(&self, request: http::Request<B>, peer: Peer, trusted_key: Option<&str>, id: &str) -> Response
    where
        B: Body<Data = Bytes> + Send + 'static,
    {
        let started = Instant::now();
        let (mut parts, body) = request.into_parts();
        let (uri, front) = (parts.uri.clone(), &self.0.front);
        let log = front.access_log.as_ref().map(|log| Entry::begin(log, id, peer.address, &parts.method));
        if parts.headers.contains_key(http::header::ORIGIN) {
            parts.extensions.insert(front.cors_origins.clone());
        }
        // The query is left out, since it may hold a signature.
        let span =
            tracing::info_span!("s3", id, client = %peer.address, method = parts.method.as_str(), path = uri.path());
        let mut payload = Payload::new(body, self.0.budgets.clone(), self.0.metrics.bytes_in.clone());
        let (mut operation, mut slot) = (UNMATCHED, None);
        let addressing = match trusted_key {
            Some(_) => Addressing::Path,
            None => Addressing::of(&parts, &front.domains, &front.website_domains),
        };
        let answer = async {
            let is_website = matches!(addressing, Addressing::Website(_));
            let fail = |error, is_sts| {
                log_failure(&error);
                log.iter().for_each(|entry| entry.note_error(&error));
                match (is_website, is_sts) {
                    (true, _) => website::error_page(&error, id),
                    (_, true) => sts::error_response(&error, id),
                    _ => error.into_response(uri.path(), id),
                }
            };
            let mut request = match Request::parse(parts, peer, addressing) {
                Ok(request) => Request { id: id.to_owned(), log: log.clone(), ..request },
                Err(error) => return fail(error, false),
            };
            request.note_caller(&Caller::ANONYMOUS);
            let health_check = (trusted_key.is_none() && health::is_addressed(&request)).then(|| request.key.clone());
            let perform = self.perform(&mut request, &mut payload, trusted_key, &mut slot);
            let outcome = match health_check {
                Some(path) => Ok(Box::pin(health::answer(&self.0.objects, &path, perform)).await),
                None => perform.await,
            };
            let mut response = outcome.unwrap_or_else(|error| {
                let response = fail(error.with_request_details(&request), sts::is_addressed(&request));
                dashboard_hint::page(&request, front.dashboard_port).unwrap_or(response)
            });
            operation = request.operation;
            if request.parts.headers.contains_key(http::header::ORIGIN) && request.parts.method != Method::OPTIONS {
                Box::pin(handlers::cors::annotate(&self.0.objects, &request, response.headers_mut())).await;
            }
            tracing::debug!(operation, status = response.status().as_u16());
            response
        };
        let mut response = answer.instrument(span).await;
        // The rest of a refused body is not read, so its connection cannot carry another request.
        if !payload.is_finished() {
            response.headers_mut().set("connection", "close");
        }
        log.iter().for_each(|entry| entry.note_response(&response));
        response.body_mut().slot = slot;
        response.body_mut().sent = Some(self.0.metrics.bytes_out.clone());
        self.0.metrics.record(operation, response.status(), started.elapsed());
        response
    }

    /// Authenticates, routes, authorises and handles a request. It leaves the request's slot in `slot`, for the
    /// response's body to hold.
    async fn perform(
        &self,
        request: &mut Request,
        payload: &mut Payload,
        trusted_key: Option<&str>,
        slot: &mut Option<RequestSlot>,
    ) -> Result<Response> {
        let catalog = self.0.objects.catalog();
        catalog.check_current().await.map_err(ObjectError::from)?;
        if request.is_website && request.parts.method != Method::OPTIONS {
            *slot = Some(self.0.slots.take(None)?);
            return Box::pin(website::serve(&self.0.objects, &self.0.identity, request)).await;
        }
        let (caller, chunk_signer) = match trusted_key {
            Some(key) => (Caller::trusted(Principal::find(&self.0.identity, key, None).await?), None),
            None => auth::authenticate(&self.0.identity, request, payload).await?,
        };
        *slot = Some(self.0.slots.take(caller.user())?);
        if caller.key().is_some() {
            payload.mark_known();
        }
        request.note_caller(&caller);
        if sts::is_addressed(request) {
            let fields = Box::pin(sts::read(request, &caller, payload)).await?;
            request.note_caller(&caller);
            let call = Call { objects: &self.0.objects, identity: &self.0.identity, request, caller: &caller };
            return sts::answer(&call, &fields);
        }
        let operation = routing::route(request, caller.key().is_some())?;
        request.operation = operation.name;
        request.note_caller(&caller);
        request.screen_headers()?;
        if matches!(operation.handler, Handler::Guarded(..)) {
            request.version_id = parse_version_id(request.query.get("versionId"))?;
        }
        if operation.writes() {
            if catalog.is_read_only() {
                return Err(Code::AccessDenied.because("The store was started with --read-only"));
            }
            payload.prepare(request, chunk_signer)?;
            handlers::read_intent(&self.0.objects, request, payload).await?;
            request.note_caller(&caller);
        }
        let call = Call { objects: &self.0.objects, identity: &self.0.identity, request, caller: &caller };
        run_with_restarts(call, operation, payload).await
    }
}

/// `OperationAborted` means that something which the request had read has been replaced since. The request starts again
/// from authorisation, if its body can be read again and no response has begun.
async fn run_with_restarts(call: Call<'_>, operation: &'static Operation, payload: &mut Payload) -> Result<Response> {
    for _ in 0..MAX_RESTARTS {
        let outcome = run(call, operation, payload).await;
        let has_changed = outcome.as_ref().is_err_and(|error| error.code == Code::OperationAborted);
        if !has_changed || !payload.can_restart() || early_response::is_answered(call.request) {
            return outcome;
        }
    }
    Err(Code::SlowDown.because("The object keeps changing during the request"))
}

async fn run(call: Call<'_>, operation: &'static Operation, payload: &mut Payload) -> Result<Response> {
    match &operation.handler {
        Handler::Open(handler) => {
            call.check_key_limits(&call.request.bucket, operation.writes())?;
            handler(&call, payload).await
        }
        Handler::Guarded(permission, handler) => {
            let context = Context::authorize(call, permission, operation.writes()).await?;
            // A batch delete has not been authorised yet: its keys are in the body.
            if permission.need != Need::PerKey {
                payload.mark_known();
            }
            handler(&context, payload).await
        }
    }
}

fn log_failure(error: &S3Error) {
    match error.code {
        Code::InternalError | Code::ServiceUnavailable | Code::InsufficientStorage => {
            tracing::warn!(%error, "a request failed")
        }
        code => tracing::debug!(%code, error = ?error.to_string(), "a request was refused"),
    }
}
