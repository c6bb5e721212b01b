//! A chunk's bytes in a file with no name, while there is no memory to encode them.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crc_fast::{CrcAlgorithm, Digest};
use tokio::sync::Semaphore;
use tomos_chunkstore::ChunkEncoder;
use tomos_chunkstore::disk::{Directory, Disk};

use super::BlobError;

/// Spools leave this much free, which the catalog's index in the same directory may need.
const LEFT_FREE: u64 = 1 << 30;
const PIECE: usize = 128 << 10;
/// Bounds the threads that spooling takes.
static THREADS: Semaphore = Semaphore::const_new(8);

/// The bytes that this process's spools have reserved and have not written yet.
static RESERVED: AtomicU64 = AtomicU64::new(0);

struct Reservation(u64);

impl Reservation {
    /// A reservation, and the bytes of all that there now are.
    fn new(bytes: u64) -> (Reservation, u64) {
        (Reservation(bytes), RESERVED.fetch_add(bytes, Ordering::Relaxed) + bytes)
    }

    fn release(&mut self, bytes: u64) {
        let bytes = bytes.min(self.0);
        self.0 -= bytes;
        RESERVED.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.release(self.0);
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Result<T, BlobError> {
    let _thread = THREADS.acquire().await;
    let outcome = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    outcome.map_err(|error| BlobError::Unavailable(format!("an upload could not wait in the state directory: {error}")))
}

pub(super) struct Spool {
    file: Arc<File>,
    len: usize,
    reservation: Reservation,
    /// The bytes were hashed before they came here, and get their blocks' checksums only afterwards.
    checksum: Digest,
}

impl Spool {
    /// An empty one, if the directory has room for it to grow to `expected` bytes.
    pub(super) async fn create(directory: PathBuf, expected: u64) -> Option<Spool> {
        let (reservation, reserved) = Reservation::new(expected);
        let create = move || match Directory::new(&directory).space()?.available.saturating_sub(reserved) {
            LEFT_FREE.. => tempfile::tempfile_in(directory),
            _ => Err(io::ErrorKind::StorageFull.into()),
        };
        let file = Arc::new(blocking(create).await.ok()?);
        Some(Spool { file, len: 0, reservation, checksum: Digest::new(CrcAlgorithm::Crc32Iscsi) })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) async fn append(&mut self, bytes: &[u8]) -> Result<(), BlobError> {
        for piece in bytes.chunks(PIECE) {
            self.checksum.update(piece);
            let (file, offset, piece) = (self.file.clone(), self.len as u64, piece.to_vec());
            self.len += piece.len();
            blocking(move || file.write_all_at(&piece, offset)).await?;
        }
        self.reservation.release(bytes.len() as u64);
        Ok(())
    }

    /// Gives all the bytes to an encoder.
    pub(super) async fn read_into(self, mut encoder: ChunkEncoder) -> Result<ChunkEncoder, BlobError> {
        let read = move || {
            let (mut buffer, mut checksum) = (vec![0; PIECE.min(self.len)], Digest::new(CrcAlgorithm::Crc32Iscsi));
            for offset in (0..self.len).step_by(PIECE) {
                let piece = &mut buffer[..PIECE.min(self.len - offset)];
                self.file.read_exact_at(piece, offset as u64)?;
                checksum.update(piece);
                encoder.push(piece);
            }
            let is_intact = checksum.finalize() == self.checksum.finalize();
            is_intact.then_some(encoder).ok_or_else(|| io::Error::other("its bytes changed there"))
        };
        blocking(read).await
    }
}
