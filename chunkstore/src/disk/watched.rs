//! Keeping count of a drive's errors, and of how long it takes to read and to flush.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Disk, Facts, File, FileName, Space, is_out_of_space};

/// A latency is the median of the last few samples, and of none that is older than this.
const SAMPLES: usize = 9;
const SAMPLE_LIFE: Duration = Duration::from_secs(60);
/// A quicker read came from the page cache, and says nothing of the device.
const CACHE_HIT: Duration = Duration::from_micros(50);

/// How a drive has behaved since its server started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Vitals {
    pub read_errors: u64,
    pub write_errors: u64,
    /// Shards that failed a check.
    pub damaged_shards: u64,
    /// What a read has taken in the last minute. A large one counts as one more for each MiB.
    pub read_latency: Option<Duration>,
    /// The same for a flush.
    pub flush_latency: Option<Duration>,
}

#[derive(Default)]
struct Samples(Mutex<VecDeque<(Instant, Duration)>>);

impl Samples {
    fn add(&self, took: Duration, bytes: u64) {
        let mut samples = self.0.lock();
        samples.truncate(SAMPLES - 1);
        samples.push_front((Instant::now(), took / (1 + (bytes >> 20) as u32)));
    }

    fn median(&self) -> Option<Duration> {
        let mut fresh: Vec<_> = self.0.lock().iter().filter(|it| it.0.elapsed() < SAMPLE_LIFE).map(|it| it.1).collect();
        fresh.sort_unstable();
        // Of an even number the lower, so that one slow call among two is not a slow drive.
        fresh.get(fresh.len().checked_sub(1)? / 2).copied()
    }
}

#[derive(Default)]
pub(crate) struct Watch {
    read_errors: AtomicU64,
    write_errors: AtomicU64,
    damaged_shards: AtomicU64,
    reads: Samples,
    flushes: Samples,
}

/// Counts an error that is the device's, and not a missing file or a lack of space.
fn count<T>(errors: &AtomicU64, outcome: io::Result<T>) -> io::Result<T> {
    let is_missing = |error: &io::Error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof);
    let is_fault = |error: &io::Error| !is_missing(error) && !is_out_of_space(error);
    outcome.inspect_err(|error| _ = errors.fetch_add(is_fault(error).into(), Relaxed))
}

impl Watch {
    pub(crate) fn note_damage(&self) {
        self.damaged_shards.fetch_add(1, Relaxed);
    }

    pub(crate) fn vitals(&self) -> Vitals {
        Vitals {
            read_errors: self.read_errors.load(Relaxed),
            write_errors: self.write_errors.load(Relaxed),
            damaged_shards: self.damaged_shards.load(Relaxed),
            read_latency: self.reads.median(),
            flush_latency: self.flushes.median(),
        }
    }

    fn read<T>(&self, len: usize, read: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let began = Instant::now();
        let outcome = read();
        Some(began.elapsed()).filter(|took| *took > CACHE_HIT).inspect(|took| self.reads.add(*took, len as u64));
        count(&self.read_errors, outcome)
    }
}

/// A drive whose calls are counted and timed.
pub(crate) struct Watched(pub(crate) Arc<dyn Disk>, pub(crate) Arc<Watch>);

impl Watched {
    fn watch(&self, file: Arc<dyn File>) -> Arc<dyn File> {
        Arc::new(WatchedFile { file, watch: self.1.clone(), unflushed: 0.into() })
    }
}

impl Disk for Watched {
    fn lock(&self) -> io::Result<()> {
        self.0.lock()
    }

    fn create(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        count(&self.1.write_errors, self.0.create(name)).map(|file| self.watch(file))
    }

    fn open(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        self.0.open(name).map(|file| self.watch(file))
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        count(&self.1.write_errors, self.0.rename(from, to))
    }

    fn remove(&self, name: FileName) -> io::Result<()> {
        count(&self.1.write_errors, self.0.remove(name))
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        self.0.list()
    }

    fn sync_names(&self) -> io::Result<()> {
        count(&self.1.write_errors, self.0.sync_names())
    }

    fn space(&self) -> io::Result<Space> {
        self.0.space()
    }

    fn is_mount_point(&self) -> io::Result<bool> {
        self.0.is_mount_point()
    }

    fn inspect(&self, name: FileName) -> io::Result<Facts> {
        self.0.inspect(name)
    }

    fn is_read_only(&self) -> bool {
        self.0.is_read_only()
    }

    fn set_aside(&self, names: &[FileName], tag: u64) -> io::Result<()> {
        self.0.set_aside(names, tag)
    }
}

struct WatchedFile {
    file: Arc<dyn File>,
    watch: Arc<Watch>,
    unflushed: AtomicU64,
}

impl File for WatchedFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.watch.read(len, || self.file.read(offset, len))
    }

    fn read_into(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.watch.read(out.len(), || self.file.read_into(offset, out))
    }

    fn read_cached(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.file.read_cached(offset, len)
    }

    fn is_cached(&self, offset: u64, len: usize) -> bool {
        self.file.is_cached(offset, len)
    }

    fn prefetch(&self, offset: u64, len: usize) -> io::Result<()> {
        self.watch.read(len, || self.file.prefetch(offset, len))
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.unflushed.fetch_add(parts.iter().map(|part| part.len() as u64).sum(), Relaxed);
        count(&self.watch.write_errors, self.file.write(offset, parts))
    }

    fn sync(&self) -> io::Result<()> {
        let (began, bytes) = (Instant::now(), self.unflushed.swap(0, Relaxed));
        let outcome = self.file.sync();
        self.watch.flushes.add(began.elapsed(), bytes);
        count(&self.watch.write_errors, outcome)
    }

    fn forget_cached(&self, offset: u64, len: u64) {
        self.file.forget_cached(offset, len);
    }

    fn release_cached(&self, offset: u64, len: u64) {
        self.file.release_cached(offset, len);
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        count(&self.watch.write_errors, self.file.truncate(size))
    }
}
