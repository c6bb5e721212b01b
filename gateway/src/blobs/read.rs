//! Reading a range of a blob as a stream, a few stripes ahead of its consumer.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::Either;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use tokio_util::task::AbortOnDropHandle;
use tomos_chunkstore::BlobId;

use super::record::{self, BlobRecord};
use super::{BlobError, Blobs};

/// How far a download reads ahead.
struct ReadAhead {
    /// About what one request to the servers covers.
    window_bytes: u64,
    windows_at_once: usize,
}

/// For a download that got memory from the budget, and for one that did not.
const WIDE: ReadAhead = ReadAhead { window_bytes: 1 << 20, windows_at_once: 2 };
const NARROW: ReadAhead = ReadAhead { window_bytes: 128 << 10, windows_at_once: 1 };

impl Blobs {
    /// The bytes of a range, which must lie within the blob.
    pub(crate) fn read(&self, blob: BlobId, range: Range<u64>) -> BoxStream<'static, Result<Bytes, BlobError>> {
        let blobs = self.clone();
        let windows = async move {
            let record = Arc::new(blobs.record(blob).await?);
            if !record.location.has_chunks() {
                let whole = async move { blobs.read_small(blob, record, range).await };
                return Ok(Either::Left(stream::once(whole)));
            }
            let (len, room) = (range.end - range.start, WIDE.window_bytes * (WIDE.windows_at_once as u64 + 1));
            let memory = (len > NARROW.window_bytes).then(|| blobs.0.budget.try_to_read(room.min(len))).flatten();
            let ReadAhead { window_bytes, windows_at_once } = if memory.is_some() { WIDE } else { NARROW };
            let windows = windows(record.clone(), blob, range.clone(), window_bytes);
            let windows = match len > window_bytes {
                true => Either::Left(Prefetcher::new(&blobs, blob, record.clone(), range.end).pace(windows)),
                false => Either::Right(stream::iter(windows)),
            };
            let reads = windows.map(move |window| {
                // The closure owns the permit, which so lasts as long as the stream.
                let _memory = &memory;
                let (blobs, mut record) = (blobs.clone(), record.clone());
                async move { blobs.read_window(blob, &mut record, window).await }
            });
            Ok::<_, BlobError>(Either::Right(reads.buffered(windows_at_once)))
        };
        stream::once(windows).try_flatten().map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed()
    }

    pub(super) async fn record(&self, blob: BlobId) -> Result<BlobRecord, BlobError> {
        self.catalog().get(&record::key(blob)).await?.ok_or(BlobError::Gone)
    }

    /// Reads a range chunk by chunk. Each position is worked out from the record in use, since a rewrite may cut the
    /// blob into other chunks. It leaves in `record` the one that it ended with.
    pub(super) async fn read_window(
        &self,
        blob: BlobId,
        record: &mut Arc<BlobRecord>,
        mut range: Range<u64>,
    ) -> Result<Vec<Bytes>, BlobError> {
        // The record as the catalog last gave it. `record` differs while an encoding found on the drives is being tried.
        let (mut pieces, mut recorded) = (Vec::new(), record.clone());
        while !range.is_empty() {
            let index = range.start >> record.chunk_bits;
            let base = index << record.chunk_bits;
            let chunk = record.chunk(blob, index as u32).filter(|_| range.end <= record.len);
            let chunk = chunk.ok_or_else(|| BlobError::Lost(format!("blob {blob} is shorter than its object")))?;
            let end = range.end.min(base + u64::from(chunk.len));
            let unreadable =
                match self.cluster().read(chunk, (range.start - base) as usize..(end - base) as usize).await {
                    Ok(more) => {
                        pieces.extend(more);
                        range.start = end;
                        continue;
                    }
                    Err(unreadable) => unreadable,
                };
            // The blob may have been rewritten or packed since its record was read, or have moved to servers that only
            // a newer map knows.
            let (now, epoch) = (Arc::new(self.record(blob).await?), self.cluster().map().epoch);
            self.refresh_map().await?;
            if !now.location.has_chunks() {
                pieces.extend(self.read_small(blob, now, range).boxed().await?);
                break;
            } else if now.runs != recorded.runs || self.cluster().map().epoch != epoch {
                (*record, recorded) = (now.clone(), now);
            } else if now.is_dead() {
                return Err(BlobError::Gone);
            } else {
                // Nothing has changed in the catalog, but it may be a restored one, from before a rewrite or a packing.
                let later = if *record == recorded { Box::pin(self.later_encoding(blob, &now)).await } else { None };
                if let Some(later) = later.filter(|later| later.runs != record.runs) {
                    *record = Arc::new(later);
                    continue;
                }
                let rest = Box::pin(self.read_from_later_pack(blob, &now, range)).await;
                pieces.extend(rest.ok_or_else(|| BlobError::Lost(unreadable.to_string()))?);
                break;
            }
        }
        Ok(pieces)
    }
}

/// Has the servers read each chunk of a long read in one go, and one chunk ahead of it.
struct Prefetcher {
    blobs: Blobs,
    blob: BlobId,
    record: Arc<BlobRecord>,
    end: u64,
    /// How far the servers are ready, and the request for the chunk after that.
    ready_to: u64,
    next: Option<AbortOnDropHandle<u64>>,
}

impl Prefetcher {
    fn new(blobs: &Blobs, blob: BlobId, record: Arc<BlobRecord>, end: u64) -> Self {
        Prefetcher { blobs: blobs.clone(), blob, record, end, ready_to: 0, next: None }
    }

    /// Asks for what is wanted of one chunk from `start` on. The task gives the offset at which that ends.
    fn fetch(&self, start: u64) -> AbortOnDropHandle<u64> {
        let (bits, cluster) = (self.record.chunk_bits, self.blobs.cluster().clone());
        let (base, chunk) = (start >> bits << bits, self.record.chunk(self.blob, (start >> bits) as u32));
        let end = self.end.min(base + (1 << bits));
        AbortOnDropHandle::new(tokio::spawn(async move {
            if let Some(chunk) = chunk.filter(|chunk| end - base <= chunk.len.into()) {
                cluster.prefetch(chunk, (start - base) as usize..(end - base) as usize).await;
            }
            end
        }))
    }

    /// Gives each window once its chunk is ready.
    fn pace(self, windows: impl Iterator<Item = Range<u64>> + Send + 'static) -> BoxStream<'static, Range<u64>> {
        let step = |(mut this, mut windows): (Self, Box<dyn Iterator<Item = Range<u64>> + Send>)| async move {
            let window = windows.next()?;
            if window.start >= this.ready_to {
                let fetch = this.next.take().unwrap_or_else(|| this.fetch(window.start));
                this.ready_to = fetch.await.unwrap_or(this.end);
                this.next = (this.ready_to < this.end).then(|| this.fetch(this.ready_to));
            }
            Some((window, (this, windows)))
        };
        stream::unfold((self, Box::new(windows) as Box<_>), step).boxed()
    }
}

/// Cuts a range at the ends of chunks, and of runs of whole stripes of about `size` bytes.
fn windows(record: Arc<BlobRecord>, blob: BlobId, mut rest: Range<u64>, size: u64) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        let index = rest.start >> record.chunk_bits;
        let base = index << record.chunk_bits;
        let stripe = record.chunk(blob, index as u32).map_or(size, |chunk| chunk.whole_stripe_len() as u64);
        let step = (size / stripe).max(1) * stripe;
        let end = base + (((rest.start - base) / step + 1) * step).min(1 << record.chunk_bits);
        let window = rest.start..end.min(rest.end);
        rest.start = window.end;
        (!window.is_empty()).then_some(window)
    })
}
