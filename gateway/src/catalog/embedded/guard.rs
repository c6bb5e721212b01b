//! The file under redb, with a check on every page that is read.
//!
//! redb verifies its checksums only when it opens a file, and a page that rots later could make it answer "absent" or
//! panic. Opening reads every page in use, so this remembers what each held then, or was given since.

use std::fmt;
use std::io::{self, ErrorKind};
use std::num::NonZeroU32;
use std::sync::Arc;

use crc_fast::CrcAlgorithm;
use parking_lot::{Mutex, RwLock};
use redb::{BackendError, StorageBackend};
use tomos_chunkstore::disk::File;

const PAGE: usize = 4096;

struct Inner {
    file: Arc<dyn File>,
    sums: Mutex<Vec<Option<NonZeroU32>>>,
    retired: RwLock<bool>,
}

#[derive(Clone)]
pub(super) struct Guard(Arc<Inner>);

fn sum_of(page: &[u8]) -> NonZeroU32 {
    NonZeroU32::new(crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, page) as u32).unwrap_or(NonZeroU32::MAX)
}

impl Guard {
    pub(super) fn new(file: Arc<dyn File>) -> Self {
        Guard(Arc::new(Inner { file, sums: Mutex::default(), retired: RwLock::new(false) }))
    }

    /// Refuses every change from now on, so that the file can be opened again while readers still hold this.
    pub(super) fn retire(&self) {
        *self.0.retired.write() = true;
    }

    fn change(&self, change: impl FnOnce(&dyn File) -> io::Result<()>) -> Result<(), BackendError> {
        let retired = self.0.retired.read();
        Ok(if *retired { Err(io::Error::other("the index is closed")) } else { change(&*self.0.file) }?)
    }

    fn with_sum<T>(&self, page: usize, visit: impl FnOnce(&mut Option<NonZeroU32>) -> T) -> T {
        let mut sums = self.0.sums.lock();
        if sums.len() <= page {
            sums.resize(page + 1, None);
        }
        visit(&mut sums[page])
    }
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
        for (page, bytes) in pages(offset, out) {
            let sum = sum_of(bytes);
            if self.with_sum(page, |known| *known.get_or_insert(sum) != sum) {
                return Err(io::Error::new(ErrorKind::InvalidData, format!("page {page} has changed on disk")).into());
            }
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.change(|file| file.write(offset, &[data]))?;
        for (page, bytes) in pages(offset, data) {
            let sum = sum_of(bytes);
            self.with_sum(page, |known| *known = Some(sum));
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.change(|file| file.truncate(len))?;
        self.0.sums.lock().truncate(len as usize / PAGE);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.change(|file| file.sync())
    }
}
