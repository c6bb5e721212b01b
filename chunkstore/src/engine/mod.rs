//! The shards of one drive: appended to large segment files, and found through an index that is kept on disk.
//!
//! Every call blocks and none starts a thread, so a seeded test can drive it step by step.

mod audit;
mod compact;
mod digests;
mod index;
mod mend;
pub(crate) mod record;
mod recover;
#[cfg(test)]
mod tests;
mod walk;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, Facts, File, FileName, Register};
use crate::ids::{BlobId, ChunkId, EncodingId, LeaseId};
use crate::shard::{Digests, Shard};
use digests::RangeDigests;
pub(crate) use index::{Entry, State};
use index::{Run, RunName};
use record::{Header, Site};
pub use walk::Place;
pub(crate) use write::{Occupied, Stored};

const MAX_OPEN_SEGMENTS: usize = 128;

/// Whether a read may wait for the device. One that may not fails with `WouldBlock`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    Wait,
    CachedOnly,
}

impl Patience {
    fn read(self, file: &dyn File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        match self {
            Patience::Wait => file.read(offset, len),
            Patience::CachedOnly => file.read_cached(offset, len),
        }
    }
}

/// What a segment, or a whole drive, holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    /// The part of `bytes` that is still needed.
    pub live: u64,
    pub shards: u64,
}

/// The state of the index as of a checkpoint.
#[derive(Default, Serialize, Deserialize)]
struct Manifest {
    /// Oldest first.
    runs: Vec<RunName>,
    segments: BTreeMap<u32, Usage>,
    /// The segment and offset from which records are not yet in the runs.
    replay_from: (u32, u32),
    /// Of the entries in the runs.
    #[serde(deserialize_with = "if_present")]
    digests: Option<RangeDigests>,
    #[serde(deserialize_with = "if_present")]
    to_erase: BTreeSet<u32>,
}

/// For the last fields of a manifest, which one of the first release lacks.
fn if_present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}

/// What readers see.
#[derive(Default)]
struct Tables {
    /// Changes since the last checkpoint, by position and id.
    recent: BTreeMap<(u64, ChunkId), Entry>,
    runs: Arc<[Arc<Run>]>,
    segments: BTreeMap<u32, Usage>,
    /// The segment last written to, and the zeros that were then ahead in it.
    zeros: (u32, u32),
    digests: RangeDigests,
    /// The segments in which a scrub has passed deleted small objects, and which the next compaction empties.
    to_erase: BTreeSet<u32>,
}

/// The shards of one drive.
pub(crate) struct Engine {
    disk: Arc<dyn Disk>,
    nonce: u64,
    segment_len: u64,
    tables: RwLock<Tables>,
    files: Mutex<HashMap<u32, Arc<dyn File>>>,
    /// Held by whoever changes the tables, across the I/O that the change needs.
    writer: Mutex<write::Writer>,
    /// Held through a merge, and through a compaction.
    merging: Mutex<()>,
    compacting: Mutex<()>,
    next_run: AtomicU32,
    index_damaged: AtomicBool,
    /// Compaction has found a damaged shard, of which the workers have not been told.
    pub(crate) damage_found: AtomicBool,
    /// The files as the last audit found them, and the segments that it found cut short or swapped.
    seen: Mutex<HashMap<FileName, Facts>>,
    suspects: Mutex<BTreeSet<u32>>,
    /// Segments were missing or altered, or the index had to be made again.
    pub(crate) opened_with_losses: bool,
}

impl Engine {
    /// The entry of the shard that this drive holds of a chunk.
    pub(crate) fn get(&self, id: ChunkId, patience: Patience) -> io::Result<Option<Entry>> {
        loop {
            let runs = {
                let tables = self.tables.read();
                if let Some(entry) = tables.recent.get(&(id.position(), id)) {
                    return Ok(tables.holds(entry).then_some(*entry));
                }
                tables.runs.clone()
            };
            let found = runs.iter().rev().find_map(|run| run.get(id, patience).transpose()).transpose();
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

    /// As [`Engine::scan`], and gives what the segments were counted to hold at the same instant.
    fn scan_with_usage(&self, position: u64, mut each: impl FnMut(Entry) -> bool) -> io::Result<BTreeMap<u32, Usage>> {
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
        patience: Patience,
    ) -> io::Result<Option<(Shard, Vec<u8>)>> {
        self.with_entry(id, patience, |entry, file| {
            let (offset, len) = entry.extent(stripes.clone());
            Ok((entry.shard, patience.read(file, offset, len)?))
        })
    }

    /// Whether reading some stripes of a chunk's shard would not have to wait for the device.
    pub(crate) fn is_cached(&self, id: ChunkId, stripes: Range<usize>) -> bool {
        let cached = self.with_entry(id, Patience::CachedOnly, |entry, file| {
            let (offset, len) = entry.extent(stripes.clone());
            Ok(file.is_cached(offset, len))
        });
        cached.is_ok_and(|cached| cached.unwrap_or(true))
    }

    /// Brings some stripes of a chunk's shard into the page cache.
    pub(crate) fn prefetch(&self, id: ChunkId, stripes: Range<usize>) -> io::Result<()> {
        let fetched = self.with_entry(id, Patience::Wait, |entry, file| {
            let (offset, len) = entry.extent(stripes.clone());
            file.prefetch(offset, len)
        });
        fetched.map(drop)
    }

    /// A chunk's shard, with the digests in its header if that is intact.
    pub(crate) fn header(&self, id: ChunkId) -> io::Result<Option<Header>> {
        self.with_entry(id, Patience::Wait, |entry, file| {
            let bytes = file.read(entry.offset.into(), entry.header_len.into()).unwrap_or_default();
            let header = Header::parse(&bytes, self.site(entry.segment, entry.offset));
            Ok(Header { shard: entry.shard, digests: header.map(|header| header.digests).unwrap_or_default() })
        })
    }

    /// The whole of a chunk's shard, and whether it passed every check. One that cannot be read does not.
    pub(crate) fn check(&self, id: ChunkId, from_device: bool) -> io::Result<Option<(Entry, Option<Stored>)>> {
        self.with_entry(id, Patience::Wait, |entry, file| {
            if from_device {
                file.forget_cached(entry.offset.into(), entry.record_len() as u64);
            }
            let intact =
                |(stored, header_intact): (Stored, bool)| (header_intact && stored.is_intact()).then_some(stored);
            Ok((entry, self.read_record(&entry, file).ok().and_then(intact)))
        })
    }

    /// A record as it lies, and whether its header is intact.
    fn read_record(&self, entry: &Entry, file: &dyn File) -> io::Result<(Stored, bool)> {
        let record = Bytes::from(file.read(entry.offset.into(), entry.record_len())?);
        let header = Header::parse(&record, self.site(entry.segment, entry.offset));
        let digests = header.map_or_else(Digests::default, |header| header.digests);
        let payload = record.slice(usize::from(entry.header_len)..);
        Ok((Stored { shard: entry.shard, digests, payload }, header.is_some()))
    }

    fn with_entry<T>(
        &self,
        id: ChunkId,
        patience: Patience,
        read: impl Fn(Entry, &dyn File) -> io::Result<T>,
    ) -> io::Result<Option<T>> {
        let mut missed = None;
        while let Some(entry) = self.get(id, patience)? {
            match self.segment(entry.segment, patience) {
                Ok(file) => return read(entry, &*file).map(Some),
                // Compaction moved it between the two steps.
                Err(error) if error.kind() == ErrorKind::NotFound && missed != Some(entry) => missed = Some(entry),
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    fn segment(&self, number: u32, patience: Patience) -> io::Result<Arc<dyn File>> {
        if let Some(file) = self.files.lock().get(&number) {
            return Ok(file.clone());
        }
        if patience == Patience::CachedOnly {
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

    fn site(&self, segment: u32, offset: u32) -> Site {
        Site { nonce: self.nonce, segment, offset }
    }

    /// Reads the label, or else the manifest, from the device. It tells a bad block from a drive that reads nothing now.
    fn check_reading(&self) -> io::Result<()> {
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

    fn noting_damage<T>(&self, result: io::Result<T>) -> io::Result<T> {
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::InvalidData) {
            self.index_damaged.store(true, Ordering::Relaxed);
        }
        result
    }

    /// Whether the index must be rebuilt, which [`Engine::open`] does on request.
    pub(crate) fn index_damaged(&self) -> bool {
        self.index_damaged.load(Ordering::Relaxed)
    }

    /// The sum over segments, with the index and the zeros ahead counted as live bytes.
    pub(crate) fn usage(&self) -> Usage {
        let tables = self.tables.read();
        let zeros = if tables.segments.contains_key(&tables.zeros.0) { tables.zeros.1 } else { 0 };
        let index = tables.runs.iter().map(|run| run.size()).sum::<u64>() + u64::from(zeros);
        tables.segments.values().fold(Usage { bytes: index, live: index, shards: 0 }, |sum, one| Usage {
            bytes: sum.bytes + one.bytes,
            live: sum.live + one.live,
            shards: sum.shards + one.shards,
        })
    }

    /// The space that new shards leave free, so that a full drive can still take deletions and be compacted.
    pub(crate) fn reserve(&self) -> u64 {
        4 * self.segment_len
    }
}

impl Tables {
    fn holds(&self, entry: &Entry) -> bool {
        entry.state != State::Deleted && self.segments.contains_key(&entry.segment)
    }

    /// Each file, with the least that it must hold.
    fn files(&self) -> impl Iterator<Item = (FileName, u64)> {
        let runs = self.runs.iter().map(|run| (FileName::Run(run.name.number), run.size()));
        runs.chain(self.segments.iter().map(|(&number, usage)| (FileName::Segment(number), usage.bytes)))
    }

    /// Records `new` in place of `old`, which is what the index held for its chunk.
    fn replace(&mut self, old: Option<Entry>, new: Entry) {
        if let Some(old) = old
            && let Some(usage) = self.segments.get_mut(&old.segment)
        {
            usage.live = usage.live.saturating_sub(old.record_len() as u64);
            usage.shards = usage.shards.saturating_sub(1);
            self.digests.remove(&old);
        }
        if new.state != State::Deleted {
            let usage = self.segments.entry(new.segment).or_default();
            usage.live += new.record_len() as u64;
            usage.shards += 1;
            self.digests.add(&new);
            usage.bytes = usage.bytes.max(u64::from(new.offset) + new.record_len() as u64);
        }
        self.recent.insert((new.id().position(), new.id()), new);
    }
}
