//! Responses and their bodies.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use http_body::{Body, Frame, SizeHint};
use prometheus_client::metrics::counter::Counter;

use crate::objects::ObjectError;
use crate::s3::error::Code;
use crate::s3::server::slots::RequestSlot;
use crate::s3::{Result, S3Error};

pub(in crate::s3) type Response = http::Response<ResponseBody>;

/// A response's body. Its length is known, except for a slow copy. If an object cannot be read to its end, the body
/// fails, which cuts the connection.
#[derive(Default)]
pub struct ResponseBody {
    first: Bytes,
    rest: Option<BoxStream<'static, Result<Bytes, ObjectError>>>,
    remaining: u64,
    /// In place of the three above, if the length is not known.
    open_ended: Option<BoxStream<'static, Bytes>>,
    /// The request counts as under way until its body has gone.
    pub(in crate::s3) slot: Option<RequestSlot>,
    pub(in crate::s3) sent: Option<Counter>,
}

fn empty(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

pub(in crate::s3) fn ok() -> Result<Response> {
    Ok(empty(StatusCode::OK))
}

pub(in crate::s3) fn no_content() -> Result<Response> {
    Ok(empty(StatusCode::NO_CONTENT))
}

pub(in crate::s3) trait SetHeader {
    /// Sets a header, unless the value holds characters that a header cannot.
    fn set(&mut self, name: &'static str, value: impl AsRef<[u8]>);
}

impl SetHeader for HeaderMap {
    fn set(&mut self, name: &'static str, value: impl AsRef<[u8]>) {
        if let Ok(value) = HeaderValue::from_bytes(value.as_ref()) {
            self.insert(HeaderName::from_static(name), value);
        }
    }
}

impl ResponseBody {
    /// Waits for the first piece, so that an object that cannot be read gets an error status.
    pub(in crate::s3) async fn stream(
        mut pieces: BoxStream<'static, Result<Bytes, ObjectError>>,
        len: u64,
    ) -> Result<Self> {
        let first = pieces.next().await.transpose()?.unwrap_or_default();
        let rest = (len > first.len() as u64).then_some(pieces);
        Ok(ResponseBody { first, rest, remaining: len, ..ResponseBody::default() })
    }

    pub(in crate::s3) fn open_ended(pieces: BoxStream<'static, Bytes>) -> Self {
        ResponseBody { open_ended: Some(pieces), ..ResponseBody::default() }
    }

    /// The whole of a body that was made from text.
    pub(in crate::s3) fn into_document(self) -> Bytes {
        self.first
    }
}

impl From<String> for ResponseBody {
    fn from(text: String) -> Self {
        ResponseBody { remaining: text.len() as u64, first: text.into(), ..ResponseBody::default() }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = S3Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        if let Some(pieces) = &mut self.open_ended {
            return pieces.poll_next_unpin(cx).map(|piece| piece.map(Frame::data).map(Ok));
        }
        if self.remaining == 0 {
            return Poll::Ready(None);
        }
        let this = &mut *self;
        let piece = match &mut this.rest {
            Some(rest) if this.first.is_empty() => match ready!(rest.poll_next_unpin(cx)) {
                Some(piece) => piece.inspect_err(|error| tracing::warn!(%error, "a read failed under way"))?,
                None => Err(Code::InternalError.because("The object ended early"))?,
            },
            _ => std::mem::take(&mut this.first),
        };
        this.remaining = this.remaining.saturating_sub(piece.len() as u64);
        if let Some(sent) = &this.sent {
            sent.inc_by(piece.len() as u64);
        }
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.remaining == 0 && self.open_ended.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.open_ended.is_some() { SizeHint::new() } else { SizeHint::with_exact(self.remaining) }
    }
}
