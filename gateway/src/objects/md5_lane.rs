//! MD5 is the slowest step of an upload, so a large one hashes on a thread of its own, beside the encoder.
//!
//! There is one lane per core. Uploads beyond that hash in line: the cores are busy anyway, and their queues would
//! only take memory.

use std::sync::Arc;

use bytes::Bytes;
use md5::{Digest, Md5};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;

/// Bodies up to this size are not worth a thread.
const IN_LINE_BYTES: u64 = 256 * 1024;
const QUEUED_PIECES: usize = 32;
const MAX_PIECE_BYTES: usize = 128 * 1024;

pub(super) struct Md5Lane {
    lanes: Arc<Semaphore>,
    bytes: u64,
    in_line: Md5,
    beside: Option<(mpsc::Sender<Bytes>, JoinHandle<Md5>)>,
}

impl Md5Lane {
    pub(super) fn new(lanes: Arc<Semaphore>) -> Self {
        Md5Lane { lanes, bytes: 0, in_line: Md5::new(), beside: None }
    }

    pub(super) async fn update(&mut self, piece: &Bytes) {
        self.bytes += piece.len() as u64;
        if self.beside.is_none()
            && self.bytes > IN_LINE_BYTES
            && let Ok(lane) = self.lanes.clone().try_acquire_owned()
        {
            let (sender, mut receiver) = mpsc::channel::<Bytes>(QUEUED_PIECES);
            let mut md5 = std::mem::take(&mut self.in_line);
            let thread = tokio::task::spawn_blocking(move || {
                while let Some(piece) = receiver.blocking_recv() {
                    md5.update(&piece);
                }
                drop(lane);
                md5
            });
            self.beside = Some((sender, thread));
        }
        match &self.beside {
            Some((sender, _)) => {
                for slice in piece.chunks(MAX_PIECE_BYTES) {
                    // The thread ends early only when the runtime does, and then `finish` gives nothing.
                    let _ = sender.send(piece.slice_ref(slice)).await;
                }
            }
            None => self.in_line.update(piece),
        }
    }

    /// The digest, unless the server is stopping.
    pub(super) async fn finish(self) -> Option<[u8; 16]> {
        let md5 = match self.beside {
            Some((sender, thread)) => {
                drop(sender);
                thread.await.ok()?
            }
            None => self.in_line,
        };
        Some(md5.finalize().into())
    }
}
