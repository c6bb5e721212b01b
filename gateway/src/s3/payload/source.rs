//! A body's bytes as they come from the client, within limits of time and memory.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body::Body;
use http_body_util::BodyExt;
use http_body_util::combinators::UnsyncBoxBody;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};

use super::{incomplete, too_long};
use crate::s3::Result;
use crate::s3::error::Code;
use crate::s3::limits::{BUFFER_WAIT, IDLE_TIMEOUT, MIN_BYTES_PER_SECOND};

pub(super) struct Source {
    /// `None` after the end.
    body: Option<UnsyncBoxBody<Bytes, ()>>,
    /// How much longer the client may keep us waiting. Each byte earns some back.
    patience: Duration,
    received: Counter,
}

impl Source {
    pub(super) fn new(body: impl Body<Data = Bytes> + Send + 'static, received: Counter) -> Self {
        let body = (!body.is_end_stream()).then(|| body.map_err(drop).boxed_unsync());
        Source { body, patience: IDLE_TIMEOUT, received }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(body) = &mut self.body {
            let since = Instant::now();
            let frame = timeout(self.patience, body.frame()).await;
            self.patience = self.patience.saturating_sub(since.elapsed());
            let frame = frame.map_err(|_| Code::RequestTimeout.because("The body came too slowly"))?;
            match frame.transpose().map_err(|()| incomplete())?.map(|frame| frame.into_data()) {
                Some(Ok(bytes)) => {
                    self.received.inc_by(bytes.len() as u64);
                    let earned = Duration::from_micros(bytes.len() as u64 * 1_000_000 / MIN_BYTES_PER_SECOND);
                    self.patience = (self.patience + earned).min(IDLE_TIMEOUT);
                    return Ok(Some(bytes));
                }
                Some(Err(_http_trailers)) => {}
                None => self.body = None,
            }
        }
        Ok(None)
    }
}

/// A whole body in memory, paid for from the shared budget as it arrives and until it is dropped.
pub(super) struct Buffer {
    bytes: Vec<u8>,
    limit: usize,
    budget: Arc<Semaphore>,
    paid: Option<OwnedSemaphorePermit>,
}

impl Buffer {
    pub(super) fn new(budget: Arc<Semaphore>, stated_len: Option<u64>, limit: usize) -> Result<Self> {
        if stated_len.is_some_and(|len| len > limit as u64) {
            return Err(too_long(limit));
        }
        Ok(Buffer { bytes: Vec::new(), limit, budget, paid: None })
    }

    pub(super) async fn append(&mut self, piece: &[u8]) -> Result<()> {
        if self.bytes.len() + piece.len() > self.limit {
            return Err(too_long(self.limit));
        }
        let Ok(Ok(permit)) = timeout(BUFFER_WAIT, self.budget.clone().acquire_many_owned(piece.len() as u32)).await
        else {
            return Err(Code::SlowDown.because("The server is holding too many request bodies"));
        };
        match &mut self.paid {
            Some(paid) => paid.merge(permit),
            None => self.paid = Some(permit),
        }
        self.bytes.extend_from_slice(piece);
        Ok(())
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}
