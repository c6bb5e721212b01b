//! The file under redb, with a check on every page that is read.
//!
//! redb verifies its checksums only when it opens a file, and a page that rots later could make it answer "absent" or
//! panic. So this compares each page with its sum. The sums come from what was written, from redb's check of the whole
//! file, or from an earlier process that saved them.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};
use tomos_chunkstore::disk::{Disk, File, FileName};

use super::sums::{Header, Sums, sum_of};

const PAGE: usize = 4096;

struct Inner {
    file: Arc<dyn File>,
    sums: Mutex<Sums>,
    /// Where the sums are saved, if they are.
    sums_file: Mutex<Option<Arc<dyn File>>>,
    /// Whether redb is checking all that it reads, so that a page with no sum may be given one.
    learning: AtomicBool,
    /// Each change holds this for reading, so none is still under way once it has been set.
    retired: RwLock<bool>,
}

/// redb's storage backend.
#[derive(Clone)]
pub(super) struct Guard(Arc<Inner>);

impl Guard {
    fn new(file: Arc<dyn File>, sums: Sums, sums_file: Option<Arc<dyn File>>) -> Self {
        let learning = sums_file.is_none().into();
        Guard(Arc::new(Inner { file, sums: sums.into(), sums_file: sums_file.into(), learning, retired: false.into() }))
    }

    /// A guard that knows no page yet. redb must check the whole file when it opens this.
    pub(super) fn learning(file: Arc<dyn File>) -> Self {
        Guard::new(file, Sums::default(), None)
    }

    /// A guard with the saved sums, if they are those of the file as it is now.
    pub(super) fn with_saved_sums(disk: &dyn Disk, file: Arc<dyn File>) -> Option<Self> {
        let sums_file = disk.open(FileName::CatalogSums).ok()?;
        let sums = Sums::load(&*sums_file, &*file)?;
        Some(Guard::new(file, sums, Some(sums_file)))
    }

    /// From now on a page that has no sum is refused.
    pub(super) fn stop_learning(&self) {
        self.0.learning.store(false, SeqCst);
    }

    pub(super) fn is_learning(&self) -> bool {
        self.0.learning.load(SeqCst)
    }

    /// Begins to save the sums of a guard that has learnt them, in place of those of any other index.
    pub(super) fn start_saving(&self, disk: &dyn Disk) {
        match disk.create(FileName::CatalogSums).and_then(|file| disk.sync_names().map(|()| file)) {
            Ok(file) => *self.0.sums_file.lock() = Some(file),
            Err(error) => warn_of_unsaved(&error),
        }
        self.save_sums();
    }

    /// A failure costs only the speed of the next start, so the index goes on without.
    fn save_sums(&self) {
        let mut sums_file = self.0.sums_file.lock();
        let Some(file) = &*sums_file else { return };
        let unsaved = self.0.sums.lock().take_unsaved();
        if let Err(error) = unsaved.save(file) {
            warn_of_unsaved(&error);
            *sums_file = None;
        }
    }

    /// Refuses every change from now on, so that the file can be opened again while readers still hold this.
    pub(super) fn retire(&self) {
        *self.0.retired.write() = true;
    }

    fn change(&self, change: impl FnOnce(&dyn File) -> io::Result<()>) -> Result<(), BackendError> {
        let retired = self.0.retired.read();
        Ok(if *retired { Err(io::Error::other("the index is closed")) } else { change(&*self.0.file) }?)
    }

    fn check(&self, page: usize, bytes: &[u8]) -> io::Result<()> {
        let (sum, mut sums) = (sum_of(bytes), self.0.sums.lock());
        match sums.get(page) {
            Some(known) if known == sum => {}
            None if self.is_learning() => sums.set(page, sum),
            _ => return Err(io::Error::new(ErrorKind::InvalidData, format!("page {page} has changed on disk"))),
        }
        Ok(())
    }
}

fn warn_of_unsaved(error: &io::Error) {
    tracing::warn!("cannot write catalog.sums, so the next start will check the whole index: {error}");
}

/// The numbers and bytes of the pages in an access. Only redb's header, which is read at opening alone, is no page.
fn pages(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let is_paged = offset > 0 && offset.is_multiple_of(PAGE as u64);
    (offset as usize / PAGE..).zip(bytes.chunks_exact(PAGE)).filter(move |_| is_paged)
}

impl fmt::Debug for Guard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Guard")
    }
}

impl StorageBackend for Guard {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.file.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.file.read_into(offset, out)?;
        Ok(pages(offset, out).try_for_each(|(page, bytes)| self.check(page, bytes))?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|file| {
            // A commit takes effect with a header that is written after all its pages.
            if offset == 0 {
                self.0.sums.lock().advance(Header::of(data));
                self.save_sums();
            }
            file.write(offset, &[data])
        })?;
        for (page, bytes) in pages(offset, data) {
            let sum = sum_of(bytes);
            self.0.sums.lock().set(page, sum);
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|file| file.truncate(len))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|file| file.sync())
    }
}
