//! A client's connection, with two things that hyper lacks: a bound on how long a write may stall, and a
//! `100 Continue` for an empty body, without which botocore misreads the next response on the connection.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Sleep, sleep};

use crate::s3::limits::IDLE_TIMEOUT;

const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

pub(super) struct Socket<S> {
    stream: S,
    interim: Arc<Interim>,
    stalled: Option<Pin<Box<Sleep>>>,
}

/// Lets the connection's service put a `100 Continue` before its response.
#[derive(Default)]
pub(super) struct Interim {
    unsent: AtomicUsize,
    /// Whether an earlier response has been begun but not flushed.
    writing: AtomicBool,
}

impl Interim {
    pub(super) fn send_continue(&self) {
        // A client that sends a request before it has the previous response is not waiting for anything.
        if !self.writing.load(Relaxed) {
            self.unsent.store(CONTINUE.len(), Relaxed);
        }
    }
}

impl<S: AsyncWrite + Unpin> Socket<S> {
    pub(super) fn new(stream: S) -> Self {
        Socket { stream, interim: Arc::default(), stalled: None }
    }

    pub(super) fn interim(&self) -> Arc<Interim> {
        self.interim.clone()
    }

    fn bounded<T>(
        &mut self,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let Poll::Ready(outcome) = attempt(Pin::new(&mut self.stream), cx) {
            self.stalled = None;
            return Poll::Ready(outcome);
        }
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(IDLE_TIMEOUT))).as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Socket<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Socket<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.interim.writing.store(true, Relaxed);
        while let unsent @ 1.. = self.interim.unsent.load(Relaxed) {
            match ready!(self.bounded(cx, |stream, cx| stream.poll_write(cx, &CONTINUE[CONTINUE.len() - unsent..])))? {
                0 => return Poll::Ready(Ok(0)),
                written => self.interim.unsent.store(unsent - written, Relaxed),
            }
        }
        self.bounded(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.interim.writing.store(false, Relaxed);
        self.bounded(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.bounded(cx, AsyncWrite::poll_shutdown)
    }
}
