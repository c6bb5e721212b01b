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
use crate::s3::limits::{BUFFER_BUDGET_BYTES, BUFFER_WAIT, IDLE_TIMEOUT, MAX_UNKNOWN_SENDERS, MIN_BYTES_PER_SECOND};

/// What all bodies share. A sender is unknown until it has been authenticated or authorised. Unknown senders have
/// budgets of their own, so that they cannot crowd out users.
pub(crate) struct Budgets {
    bytes: Arc<Semaphore>,
    unknown_senders: Arc<Semaphore>,
    unknown_bytes: Arc<Semaphore>,
}

impl Default for Budgets {
    fn default() -> Self {
        let [bytes, unknown_senders, unknown_bytes] = [BUFFER_BUDGET_BYTES, MAX_UNKNOWN_SENDERS, BUFFER_BUDGET_BYTES]
            .map(|permits| Arc::new(Semaphore::new(permits)));
        Budgets { bytes, unknown_senders, unknown_bytes }
    }
}

async fn take(budget: &Arc<Semaphore>, permits: usize) -> Result<OwnedSemaphorePermit> {
    match timeout(BUFFER_WAIT, budget.clone().acquire_many_owned(permits as u32)).await {
        Ok(Ok(permit)) => Ok(permit),
        _ => Err(Code::SlowDown.because("The server is holding too many request bodies")),
    }
}

pub(super) struct Source {
    budgets: Arc<Budgets>,
    is_unknown: bool,
    /// An unknown sender's slot, taken when its body is first read.
    slot: Option<OwnedSemaphorePermit>,
    /// `None` after the end.
    body: Option<UnsyncBoxBody<Bytes, ()>>,
    /// How much longer the client may keep us waiting. Each byte earns some back.
    time_left: Duration,
    received: Counter,
}

impl Source {
    pub(super) fn new(
        body: impl Body<Data = Bytes> + Send + 'static,
        budgets: Arc<Budgets>,
        received: Counter,
    ) -> Self {
        let body = (!body.is_end_stream()).then(|| body.map_err(drop).boxed_unsync());
        Source { budgets, is_unknown: true, slot: None, body, time_left: IDLE_TIMEOUT, received }
    }

    pub(super) fn mark_known(&mut self) {
        (self.is_unknown, self.slot) = (false, None);
    }

    pub(super) fn buffer(&self, stated_len: Option<u64>, limit: usize) -> Result<Buffer> {
        if stated_len.is_some_and(|len| len > limit as u64) {
            return Err(too_long(limit));
        }
        let budget = if self.is_unknown { &self.budgets.unknown_bytes } else { &self.budgets.bytes };
        Ok(Buffer { bytes: Vec::new(), limit, budget: budget.clone(), permits: None })
    }

    pub(super) fn is_finished(&self) -> bool {
        self.body.as_ref().is_none_or(Body::is_end_stream)
    }

    pub(super) async fn next(&mut self) -> Result<Option<Bytes>> {
        while let Some(body) = &mut self.body {
            if self.is_unknown && self.slot.is_none() {
                self.slot = Some(take(&self.budgets.unknown_senders, 1).await?);
            }
            let since = Instant::now();
            let frame = timeout(self.time_left, body.frame()).await;
            self.time_left = self.time_left.saturating_sub(since.elapsed());
            let frame = frame.map_err(|_| Code::RequestTimeout.because("The body came too slowly"))?;
            match frame.transpose().map_err(|()| incomplete())?.map(|frame| frame.into_data()) {
                Some(Ok(bytes)) => {
                    self.received.inc_by(bytes.len() as u64);
                    let earned = Duration::from_micros(bytes.len() as u64 * 1_000_000 / MIN_BYTES_PER_SECOND);
                    self.time_left = (self.time_left + earned).min(IDLE_TIMEOUT);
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
    permits: Option<OwnedSemaphorePermit>,
}

impl Buffer {
    pub(super) async fn append(&mut self, piece: &[u8]) -> Result<()> {
        if self.bytes.len() + piece.len() > self.limit {
            return Err(too_long(self.limit));
        }
        let permit = take(&self.budget, piece.len()).await?;
        match &mut self.permits {
            Some(permits) => permits.merge(permit),
            None => self.permits = Some(permit),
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
