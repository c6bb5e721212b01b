//! Answering a slow copy before it has ended, as Amazon does, so that its client does not time out and send it again.
//!
//! The status is 200, spaces keep the connection alive, and the result or the error comes last. The response's body
//! owns the work, so the copy stops when its client leaves.

use std::future::pending;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use http::HeaderMap;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::s3::Result;
use crate::s3::limits::COPY_SILENCE;
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{Response, ResponseBody, SetHeader};
use crate::s3::xml::DECLARATION;

/// An extension of a request that may be answered early.
#[derive(Clone)]
pub(in crate::s3) struct EarlyAnswer(mpsc::Sender<HeaderMap>);

/// The response of the work that `begin` starts, or one that waits for it if the work gives its headers early.
pub(in crate::s3) async fn respond(begin: impl FnOnce(EarlyAnswer) -> BoxFuture<'static, Response>) -> Response {
    let (sender, mut early) = mpsc::channel(1);
    let mut work = begin(EarlyAnswer(sender));
    let headers = tokio::select! {
        biased;
        Some(headers) = early.recv() => headers,
        response = &mut work => return response,
    };
    let rest = stream::unfold(Some(work), |work| async {
        let mut work = work?;
        Some(match timeout(COPY_SILENCE, &mut work).await {
            // The result of a copy and its errors are XML documents, whose declaration has been sent already.
            Ok(response) => (response.into_body().into_document().split_off(DECLARATION.len()), None),
            Err(_) => (Bytes::from_static(b" "), Some(work)),
        })
    });
    let body = stream::iter([Bytes::from_static(DECLARATION.as_bytes())]).chain(rest);
    let mut response = Response::new(ResponseBody::open_ended(body.boxed()));
    *response.headers_mut() = headers;
    response.headers_mut().set("content-type", "application/xml");
    response
}

/// Does `work`, and if that takes long, answers meanwhile with the headers from `head`.
pub(in crate::s3) async fn answer_if_slow<T>(
    request: &Request,
    work: impl Future<Output = Result<T>>,
    head: impl Future<Output = Result<HeaderMap>>,
) -> Result<T> {
    let answer = async {
        if let Some(EarlyAnswer(sender)) = request.parts.extensions.get() {
            sleep(COPY_SILENCE).await;
            // This fails only if the client has left.
            let _ = sender.try_send(head.await?);
        }
        pending().await
    };
    tokio::select! {
        biased;
        outcome = work => outcome,
        failure = answer => failure,
    }
}

/// Whether headers have gone out. The copy must not start again then, since they might no longer be true of it.
pub(in crate::s3) fn is_answered(request: &Request) -> bool {
    request.parts.extensions.get().is_some_and(|EarlyAnswer(sender)| sender.is_closed())
}
