//! One immutable file of entries in order, in checksummed pages.
//!
//! Memory holds the first position of a bounded number of pages. These are the *fences*. Up to three million entries
//! every page has one, so a look-up reads one page; past that it bisects the few pages between two fences. A run also
//! has a filter, so that looking for a chunk that it lacks, as every append does, reads nothing.
//!
//! A page that fails its checksum, or cannot be read while the rest of its file can, is a *hole*. It counts as empty
//! until it is mended. An error that the whole drive gives says nothing of a page, and stays an error.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::entry::Entry;
use super::filter::Filter;
use crate::checksum::crc32c;
use crate::disk::{Disk, File, FileName};
use crate::engine::ReadMode;
use crate::ids::ChunkId;

const PAGE_LEN: usize = 4096;
const PER_PAGE: usize = (PAGE_LEN - 4) / Entry::LEN;
const MAX_FENCES: usize = if cfg!(test) { 4 } else { 32 << 10 };
/// A run up to this size gets its filter when it is opened. A larger one gets it in the background, once it has been
/// searched a quarter as often as it has pages, so that a start costs the same however full the drive is.
const FILTERED_AT_ONCE: u64 = if cfg!(test) { 200 } else { 8 << 10 };
/// A run up to this size gets its filter while it is written.
const FILTERED_AS_WRITTEN: u64 = if cfg!(test) { 200 } else { 256 << 10 };
/// Bounds the memory of a filter, at 48 MiB.
const MAX_FILTERED: u64 = 32 << 20;
/// A bad sector is as good a reason to give up on a page as a bad checksum, but a passing error is not.
const READ_ATTEMPTS: usize = 4;
const PAGES_PER_WRITE: usize = 64;

/// What the manifest records of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RunInfo {
    pub(crate) number: u32,
    pub(crate) entries: u64,
}

impl RunInfo {
    fn pages(self) -> usize {
        (self.entries as usize).div_ceil(PER_PAGE)
    }

    fn is_small(self) -> bool {
        self.entries <= FILTERED_AS_WRITTEN
    }

    /// The pages from one fence to the next.
    fn stride(self) -> usize {
        self.pages().div_ceil(MAX_FENCES).next_power_of_two()
    }

    /// The checksum of a page, or of the fences, which follow the last page.
    fn checksum(self, page: usize, bytes: &[u8]) -> [u8; 4] {
        crc32c(&[&self.number.to_le_bytes(), &(page as u64).to_le_bytes(), bytes]).to_le_bytes()
    }

    /// Reads a page or the fences, and takes the checksum off.
    fn read(self, file: &dyn File, page: usize, len: usize, mode: ReadMode) -> io::Result<Vec<u8>> {
        let mut bytes = match mode.read(file, (page * PAGE_LEN) as u64, len) {
            Ok(bytes) => bytes,
            Err(_) if mode == ReadMode::CachedOnly => return Err(ErrorKind::WouldBlock.into()),
            Err(_) => self.read_after_failure(file, page, len)?,
        };
        if bytes[len - 4..] != self.checksum(page, &bytes[..len - 4]) {
            return Err(damaged());
        }
        bytes.truncate(len - 4);
        Ok(bytes)
    }

    /// Tries a page again. It counts as damaged only if it keeps failing while the device reads another of the file.
    fn read_after_failure(self, file: &dyn File, page: usize, len: usize) -> io::Result<Vec<u8>> {
        let read = || file.read((page * PAGE_LEN) as u64, len);
        let retry = || (1..READ_ATTEMPTS).fold(read(), |so_far, _| so_far.or_else(|_| read()));
        match retry() {
            Ok(bytes) => Ok(bytes),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(damaged()),
            Err(_) => {
                let other_page = if page == 0 { (self.pages() * PAGE_LEN) as u64 } else { 0 };
                file.forget_cached(other_page, PAGE_LEN as u64);
                file.read(other_page, 1)?;
                retry().map_err(|_| damaged())
            }
        }
    }
}

fn damaged() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "the index is damaged")
}

/// An open run. Damage that is more than a hole shows as `InvalidData`.
pub(crate) struct Run {
    pub(crate) info: RunInfo,
    file: Arc<dyn File>,
    fences: Vec<u64>,
    filter: OnceLock<Filter>,
    holes: RwLock<BTreeSet<usize>>,
    /// How many look-ups have had to read a page.
    searches: AtomicUsize,
}

impl Run {
    fn new(info: RunInfo, file: Arc<dyn File>) -> Run {
        Run { info, file, fences: Vec::new(), filter: OnceLock::new(), holes: RwLock::default(), searches: 0.into() }
    }

    /// Writes entries, which are in order, and flushes them.
    pub(crate) fn write(
        disk: &dyn Disk,
        number: u32,
        entries: impl Iterator<Item = io::Result<Entry>>,
    ) -> io::Result<Run> {
        let file = disk.create(FileName::Run(number))?;
        let mut run = Run::new(RunInfo { number, entries: 0 }, file);
        let (mut entries, mut buffer, mut written, mut positions) = (entries.peekable(), Vec::new(), 0, Vec::new());
        while entries.peek().is_some() {
            let (page, start, stride) = (run.info.pages(), buffer.len(), run.info.stride());
            for entry in entries.by_ref().take(PER_PAGE) {
                let entry = entry?;
                entry.encode(&mut buffer);
                run.info.entries += 1;
                positions.extend(run.info.is_small().then(|| entry.id().position()));
            }
            if run.info.stride() > stride {
                run.fences = run.fences.iter().copied().step_by(2).collect();
            }
            if page % run.info.stride() == 0 {
                run.fences.push(Entry::parse_id(&buffer[start..].as_chunks().0[0]).position());
            }
            buffer.resize(start + PAGE_LEN - 4, 0);
            buffer.extend(run.info.checksum(page, &buffer[start..]));
            if buffer.len() == PAGES_PER_WRITE * PAGE_LEN {
                run.file.write(written, &[&buffer])?;
                written += buffer.len() as u64;
                buffer.clear();
            }
        }
        let fences: Vec<u8> = run.fences.iter().flat_map(|fence| fence.to_le_bytes()).collect();
        run.file.write(written, &[&buffer, &fences, &run.info.checksum(run.info.pages(), &fences)])?;
        run.file.sync()?;
        if run.info.is_small() {
            run.filter = Filter::of(positions.len(), positions).into();
        }
        Ok(run)
    }

    pub(crate) fn open(disk: &dyn Disk, info: RunInfo) -> io::Result<Run> {
        let file = match disk.open(FileName::Run(info.number)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(damaged()),
            other => other?,
        };
        let mut run = Run::new(info, file);
        run.fences = run.read_fences()?;
        if info.entries <= FILTERED_AT_ONCE {
            run.make_filter()?;
        }
        Ok(run)
    }

    /// Reads the fences from the end of the file. If they are damaged there, the pages themselves give them.
    fn read_fences(&self) -> io::Result<Vec<u64>> {
        let (pages, stride) = (self.info.pages(), self.info.stride());
        let first_position = |page| Ok(self.first_of(page, ReadMode::Wait)?.ok_or_else(damaged)?.position());
        match self.info.read(&*self.file, pages, pages.div_ceil(stride) * 8 + 4, ReadMode::Wait) {
            Ok(bytes) => Ok(bytes.as_chunks().0.iter().map(|fence| u64::from_le_bytes(*fence)).collect()),
            Err(error) if error.kind() != ErrorKind::InvalidData => Err(error),
            // Too short for even one fence and its checksum, so the file was truncated.
            Err(_) if self.file.size()? < (pages * PAGE_LEN + 8 + 4) as u64 => Err(damaged()),
            Err(_) => (0..pages).step_by(stride).map(first_position).collect(),
        }
    }

    /// Whether the run has no filter, and has been searched often enough to be worth one.
    pub(crate) fn lacks_filter(&self) -> bool {
        let is_worth_it = self.searches.load(Ordering::Relaxed) * 4 >= self.info.pages();
        self.filter.get().is_none() && self.info.entries <= MAX_FILTERED && is_worth_it
    }

    /// Reads the whole run to make its filter. Must not run alongside [`Run::retry_holes`].
    ///
    /// A run with holes gets none. A hole may prove readable after all, and the filter would then deny its entries.
    pub(crate) fn make_filter(&self) -> io::Result<()> {
        let mut failure = None;
        let entries = self.entries_from(0)?.map_while(|entry| entry.map_err(|error| failure = Some(error)).ok());
        let filter = Filter::of(self.info.entries as usize, entries.map(|entry| entry.id().position()));
        failure.map_or(Ok(()), Err)?;
        if self.holes.read().is_empty() {
            self.filter.get_or_init(|| filter);
        }
        Ok(())
    }

    /// Reads the holes again. Those that are whole after all are holes no more.
    pub(crate) fn retry_holes(&self) {
        let is_whole = |&page: &usize| {
            self.file.forget_cached((page * PAGE_LEN) as u64, PAGE_LEN as u64);
            self.info.read(&*self.file, page, PAGE_LEN, ReadMode::Wait).is_ok()
        };
        let whole: Vec<_> = self.holes.read().clone().into_iter().filter(is_whole).collect();
        self.holes.write().retain(|page| !whole.contains(page));
    }

    /// For each hole, the positions that it may have held.
    pub(crate) fn holes(&self) -> Vec<RangeInclusive<u64>> {
        let between = |fence: usize| self.fences[fence]..=self.fences.get(fence + 1).copied().unwrap_or(u64::MAX);
        self.holes.read().iter().map(|page| between(page / self.info.stride())).collect()
    }

    pub(crate) fn size(&self) -> u64 {
        (self.info.pages() * PAGE_LEN + self.fences.len() * 8 + 4) as u64
    }

    /// The encoded entries of a page. A hole has none.
    fn page(&self, page: usize, mode: ReadMode) -> io::Result<Vec<u8>> {
        if self.holes.read().contains(&page) {
            return Ok(Vec::new());
        }
        let mut bytes = match self.info.read(&*self.file, page, PAGE_LEN, mode) {
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                self.holes.write().insert(page);
                return Ok(Vec::new());
            }
            other => other?,
        };
        bytes.truncate((self.info.entries as usize - page * PER_PAGE).min(PER_PAGE) * Entry::LEN);
        Ok(bytes)
    }

    /// The first chunk of a page, unless that is a hole.
    fn first_of(&self, page: usize, mode: ReadMode) -> io::Result<Option<ChunkId>> {
        Ok(self.page(page, mode)?.as_chunks().0.first().map(Entry::parse_id))
    }

    /// The last page whose first entry is `before` what is sought at `position`, or else the first page.
    fn seek(&self, position: u64, before: impl Fn(ChunkId) -> bool, mode: ReadMode) -> io::Result<usize> {
        let stride = self.info.stride();
        let mut low = self.fences.partition_point(|&fence| fence < position).saturating_sub(1) * stride;
        let mut high = (self.fences.partition_point(|&fence| fence <= position) * stride).min(self.info.pages());
        while high > low + 1 {
            let middle = low.midpoint(high);
            let mut firsts = (middle..high).map(|page| Ok(self.first_of(page, mode)?.map(|first| (page, first))));
            match firsts.find_map(io::Result::transpose).transpose()? {
                Some((page, first)) if before(first) => low = page,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    pub(crate) fn get(&self, id: ChunkId, mode: ReadMode) -> io::Result<Option<Entry>> {
        if self.info.entries == 0 || self.filter.get().is_some_and(|filter| !filter.may_hold(id.position())) {
            return Ok(None);
        }
        if self.filter.get().is_none() {
            self.searches.fetch_add(1, Ordering::Relaxed);
        }
        let page = self.page(self.seek(id.position(), |first| first <= id, mode)?, mode)?;
        let entries = page.as_chunks().0;
        let found = entries.binary_search_by_key(&id, Entry::parse_id).ok();
        found.map(|at| Entry::parse(&entries[at]).ok_or_else(damaged)).transpose()
    }

    /// The entries at or after a position, in order.
    pub(crate) fn entries_from(&self, position: u64) -> io::Result<impl Iterator<Item = io::Result<Entry>>> {
        let first = self.seek(position, |first| first.position() < position, ReadMode::Wait)?;
        let parse = |page: Vec<u8>| page.as_chunks().0.iter().map(|at| Entry::parse(at).ok_or_else(damaged)).collect();
        Ok((first..self.info.pages())
            .flat_map(move |page| self.page(page, ReadMode::Wait).map_or_else(|error| vec![Err(error)], parse))
            .skip_while(move |entry| entry.as_ref().is_ok_and(|entry| entry.id().position() < position)))
    }
}
