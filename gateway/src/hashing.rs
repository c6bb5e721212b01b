//! Hashing is the slowest step of an upload, so each hash of a large one runs on a thread of its own, beside the encoder.
//!
//! There is one such lane per core. Hashes beyond that run in line: the cores are busy anyway, and their queues would
//! only take memory.

use std::sync::LazyLock;

use bytes::Bytes;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinHandle;

/// Bodies up to this size are not worth a thread.
const IN_LINE_BYTES: u64 = 256 * 1024;
const QUEUED_PIECES: usize = 32;
const MAX_PIECE_BYTES: usize = 128 * 1024;

static LANES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

/// The state of a hash function.
pub(crate) trait Absorb: Default + Send + 'static {
    fn absorb(&mut self, bytes: &[u8]);
}

impl Absorb for md5::Md5 {
    fn absorb(&mut self, bytes: &[u8]) {
        md5::Digest::update(self, bytes);
    }
}

/// SHA-256 for bodies. On a processor without SHA instructions, `ring` is over twice as fast as `sha2`.
pub(crate) struct Sha256(ring::digest::Context);

impl Default for Sha256 {
    fn default() -> Self {
        Sha256(ring::digest::Context::new(&ring::digest::SHA256))
    }
}

impl Sha256 {
    pub(crate) fn finish(self) -> ring::digest::Digest {
        self.0.finish()
    }
}

impl Absorb for Sha256 {
    fn absorb(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }
}

/// A hash that moves to a lane once it has grown large, if one is free.
#[derive(Default)]
pub(crate) struct HashLane<H> {
    bytes: u64,
    in_line: H,
    beside: Option<(mpsc::Sender<Bytes>, JoinHandle<H>)>,
}

impl<H: Absorb> HashLane<H> {
    pub(crate) async fn update(&mut self, piece: &Bytes) {
        self.bytes += piece.len() as u64;
        if self.beside.is_none()
            && self.bytes > IN_LINE_BYTES
            && let Ok(lane) = LANES.try_acquire()
        {
            let (sender, mut receiver) = mpsc::channel::<Bytes>(QUEUED_PIECES);
            let mut hash = std::mem::take(&mut self.in_line);
            let thread = tokio::task::spawn_blocking(move || {
                while let Some(piece) = receiver.blocking_recv() {
                    hash.absorb(&piece);
                }
                drop(lane);
                hash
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
            None => self.in_line.absorb(piece),
        }
    }

    /// The state after the last piece, unless the server is stopping.
    pub(crate) async fn finish(self) -> Option<H> {
        let Some((sender, thread)) = self.beside else { return Some(self.in_line) };
        drop(sender);
        thread.await.ok()
    }
}
