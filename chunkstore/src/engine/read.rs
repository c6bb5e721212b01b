//! Finding and reading shards. Nothing here takes the writer's lock, so a read never waits for a flush.
//!
//! Compaction may move a shard and remove its segment at any moment. A look-up that meets this tries again, so a shard
//! that is only moving never seems absent. A handle that is already open on the old segment still reads it.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::index::{self, Entry, State};
use super::record::Header;
use super::{Engine, Stored, Usage};
use crate::disk::{File, FileName, Register};
use crate::ids::{BlobId, ChunkId, EncodingId, LeaseId};
use crate::shard::{Digests, Shard};

const MAX_OPEN_SEGMENTS: usize = 128;

/// Whether a read may wait for the device. One that may not fails with `WouldBlock`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReadMode {
    Wait,
    CachedOnly,
}

impl ReadMode {
    pub(super) fn read(self, file: &dyn File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        match self {
            ReadMode::Wait => file.read(offset, len),
            ReadMode::CachedOnly => file.read_cached(offset, len),
        }
    }
}

impl Engine {
    /// The entry of the shard that this drive holds of a chunk.
    pub(crate) fn get(&self, id: ChunkId, mode: ReadMode) -> io::Result<Option<Entry>> {
        loop {
            let runs = {
                let tables = self.tables.read();
                if let Some(entry) = tables.recent.get(&(id.position(), id)) {
                    return Ok(tables.holds(entry).then_some(*entry));
                }
                tables.runs.clone()
            };
            let found = runs.iter().rev().find_map(|run| run.get(id, mode).transpose()).transpose();
            let Some(entry) = self.noting_damage(found)? else { return Ok(None) };
            let tables = self.tables.read();
            if tables.holds(&entry) {
                return Ok(Some(entry));
            }
            // Compaction may have moved the shard and dropped its segment meanwhile, which changes the runs.
            if entry.state == State::Deleted || Arc::ptr_eq(&runs, &tables.runs) {
                return Ok(None);
            }
        }
    }

    /// Calls `each` on the entries at or after a position, in order, until it returns false.
    pub(crate) fn scan(&self, position: u64, mut each: impl FnMut(Entry) -> bool) -> io::Result<()> {
        self.scan_with_usage(position, &mut each).map(drop)
    }

    /// The entries of the whole index that `wanted` picks, in the order in which they lie on the drive.
    pub(super) fn entries_in_log_order(&self, wanted: impl Fn(&Entry) -> bool) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.scan(0, |entry| {
            entries.extend(Some(entry).filter(&wanted));
            true
        })?;
        entries.sort_by_key(Entry::location);
        Ok(entries)
    }

    /// As [`Engine::scan`], and gives what the segments were counted to hold at the same instant.
    pub(super) fn scan_with_usage(
        &self,
        position: u64,
        mut each: impl FnMut(Entry) -> bool,
    ) -> io::Result<BTreeMap<u32, Usage>> {
        let least = ChunkId { blob: BlobId { lease: LeaseId(0), serial: 0 }, index: 0, encoding: EncodingId(0) };
        let (recent, runs, segments) = {
            let tables = self.tables.read();
            // No position is less than that of `least`, which is 0.
            let recent: Vec<_> = tables.recent.range((position, least)..).map(|(_, entry)| *entry).collect();
            (recent, tables.runs.clone(), tables.segments.clone())
        };
        let mut sources = self.noting_damage(index::sources(&runs, position))?;
        sources.push(Box::new(recent.into_iter().map(Ok)));
        for entry in index::merged(sources) {
            let entry = self.noting_damage(entry)?;
            if entry.state != State::Deleted && segments.contains_key(&entry.segment) && !each(entry) {
                break;
            }
        }
        Ok(segments)
    }

    /// The unchecked blocks of some stripes of a chunk's shard. Stripes past its end are left out.
    pub(crate) fn read(
        &self,
        id: ChunkId,
        stripes: Range<usize>,
        mode: ReadMode,
    ) -> io::Result<Option<(Shard, Vec<u8>)>> {
        self.with_entry(id, mode, |entry, file| {
            let (offset, len) = entry.extent(stripes.clone());
            Ok((entry.shard, mode.read(file, offset, len)?))
        })
    }

    /// Whether reading some stripes of a chunk's shard would not have to wait for the device.
    pub(crate) fn is_cached(&self, id: ChunkId, stripes: Range<usize>) -> bool {
        let cached = self.with_entry(id, ReadMode::CachedOnly, |entry, file| {
            let (offset, len) = entry.extent(stripes.clone());
            Ok(file.is_cached(offset, len))
        });
        cached.is_ok_and(|cached| cached.unwrap_or(true))
    }

    /// Brings some stripes of a chunk's shard into the page cache.
    pub(crate) fn prefetch(&self, id: ChunkId, stripes: Range<usize>) -> io::Result<()> {
        let fetched = self.with_entry(id, ReadMode::Wait, |entry, file| {
            let (offset, len) = entry.extent(stripes.clone());
            file.prefetch(offset, len)
        });
        fetched.map(drop)
    }

    /// A chunk's shard, with the digests in its header if that is intact.
    pub(crate) fn header(&self, id: ChunkId) -> io::Result<Option<Header>> {
        self.with_entry(id, ReadMode::Wait, |entry, file| {
            let bytes = file.read(entry.offset.into(), entry.header_len.into()).unwrap_or_default();
            let header = Header::parse(&bytes, self.site(entry.segment, entry.offset));
            Ok(Header { shard: entry.shard, digests: header.map(|header| header.digests).unwrap_or_default() })
        })
    }

    /// The entry of a chunk's shard, and the whole shard if it could be read and passed every check.
    pub(crate) fn check(&self, id: ChunkId, from_device: bool) -> io::Result<Option<(Entry, Option<Stored>)>> {
        self.with_entry(id, ReadMode::Wait, |entry, file| {
            if from_device {
                file.forget_cached(entry.offset.into(), entry.record_len() as u64);
            }
            let intact =
                |(stored, header_intact): (Stored, bool)| (header_intact && stored.is_intact()).then_some(stored);
            Ok((entry, self.read_record(&entry, file).ok().and_then(intact)))
        })
    }

    /// A record as it lies, and whether its header is intact.
    pub(super) fn read_record(&self, entry: &Entry, file: &dyn File) -> io::Result<(Stored, bool)> {
        let record = Bytes::from(file.read(entry.offset.into(), entry.record_len())?);
        let header = Header::parse(&record, self.site(entry.segment, entry.offset));
        let digests = header.map_or_else(Digests::default, |header| header.digests);
        let payload = record.slice(usize::from(entry.header_len)..);
        Ok((Stored { shard: entry.shard, digests, payload }, header.is_some()))
    }

    /// Whether a record can be read, and every block of it matches its checksum.
    pub(super) fn has_intact_payload(&self, entry: &Entry, file: &dyn File) -> bool {
        self.read_record(entry, file).is_ok_and(|(stored, _)| stored.is_intact())
    }

    /// Calls `read` on a chunk's entry and the segment that it points into.
    fn with_entry<T>(
        &self,
        id: ChunkId,
        mode: ReadMode,
        read: impl Fn(Entry, &dyn File) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        let mut missed = None;
        while let Some(entry) = self.get(id, mode)? {
            match self.segment(entry.segment, mode) {
                Ok(file) => return read(entry, &*file).map(Some),
                // Compaction moved it between the two steps.
                Err(error) if error.kind() == ErrorKind::NotFound && missed != Some(entry) => missed = Some(entry),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// A handle on a segment, which is kept for the next call.
    pub(super) fn segment(&self, number: u32, mode: ReadMode) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.files.lock().get(&number) {
            return Ok(file.clone());
        }
        if mode == ReadMode::CachedOnly {
            return Err(ErrorKind::WouldBlock.into());
        }
        let file = self.disk.open(FileName::Segment(number))?;
        let mut files = self.files.lock();
        if files.len() >= MAX_OPEN_SEGMENTS
            && let Some(&any) = files.keys().next()
        {
            files.remove(&any);
        }
        // A handle kept on a segment that compaction has just removed would keep its space too.
        if self.tables.read().segments.contains_key(&number) {
            files.insert(number, file.clone());
        }
        Ok(file)
    }

    /// Reads the label, or else the manifest, from the device. It tells a bad block from a drive that reads nothing now.
    pub(super) fn check_reading(&self) -> io::Result<()> {
        let open = |register| self.disk.open(FileName::Register(register));
        match open(Register::Label).or_else(|_| open(Register::Manifest)) {
            Ok(file) => {
                file.forget_cached(0, 4096);
                file.read(0, 1).map(drop)
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            Err(error) => Err(error),
        }
    }
}
