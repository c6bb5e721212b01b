//! What a simulated disk's work would cost on a 7,200 rpm hard disk behind a page cache.

use std::collections::HashSet;
use std::ops::Range;

const PAGE: u64 = 4096;
const SEEK_SECONDS: f64 = 0.008;
const FLUSH_SECONDS: f64 = 0.004;
const BYTES_PER_SECOND: f64 = 200e6;
/// Flushing a file that has grown also commits the file system's own journal, which lies elsewhere.
const JOURNAL_SEEKS: u64 = 1;

/// The work that has reached the device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    pub seeks: u64,
    pub flushes: u64,
    pub bytes: u64,
}

impl Work {
    /// Its time, over that of one sequential pass of `bytes`. The limit is 1.
    pub fn cost(&self, bytes: u64) -> f64 {
        let seconds = self.seeks as f64 * SEEK_SECONDS + self.flushes as f64 * FLUSH_SECONDS;
        (seconds * BYTES_PER_SECOND + self.bytes as f64) / bytes as f64
    }
}

impl std::iter::Sum for Work {
    fn sum<I: Iterator<Item = Work>>(each: I) -> Work {
        each.fold(Work::default(), |sum, one| Work {
            seeks: sum.seeks + one.seeks,
            flushes: sum.flushes + one.flushes,
            bytes: sum.bytes + one.bytes,
        })
    }
}

/// Files are told apart by any number that is unique to each.
#[derive(Default)]
pub(super) struct Meter {
    pub(super) work: Work,
    cached: HashSet<(usize, u64)>,
    /// The file and page under the head.
    head: (usize, u64),
}

fn pages(offset: u64, len: u64) -> Range<u64> {
    offset / PAGE..(offset + len).div_ceil(PAGE)
}

impl Meter {
    fn transfer(&mut self, file: usize, page: u64) {
        self.work.seeks += u64::from(self.head != (file, page));
        (self.head, self.work.bytes) = ((file, page + 1), self.work.bytes + PAGE);
    }

    pub(super) fn is_cached(&self, file: usize, offset: u64, len: usize) -> bool {
        pages(offset, len as u64).all(|page| self.cached.contains(&(file, page)))
    }

    pub(super) fn read(&mut self, file: usize, offset: u64, len: usize) {
        for page in pages(offset, len as u64) {
            if self.cached.insert((file, page)) {
                self.transfer(file, page);
            }
        }
    }

    pub(super) fn forget(&mut self, file: usize, offset: u64, len: u64) {
        pages(offset, len).for_each(|page| _ = self.cached.remove(&(file, page)));
    }

    /// Writes the dirty ranges of a file, each a start and an end.
    pub(super) fn flush(&mut self, file: usize, dirty: &[(usize, usize)], has_grown: bool) {
        for page in dirty.iter().flat_map(|&(start, end)| pages(start as u64, (end - start) as u64)) {
            self.cached.insert((file, page));
            if self.head != (file, page + 1) {
                self.transfer(file, page);
            }
        }
        self.work.flushes += 1;
        if has_grown {
            (self.work.seeks, self.work.flushes, self.head) =
                (self.work.seeks + JOURNAL_SEEKS, self.work.flushes + 1, (0, 0));
        }
    }
}
