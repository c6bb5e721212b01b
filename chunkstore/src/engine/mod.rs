//! The shards of one drive: appended to large segment files, and found through an index that is kept on disk.
//!
//! The segments, in order of their numbers, form one log. These hold at all times:
//!
//! - An appended record is indexed and acknowledged only after it has been flushed. Its bytes never change.
//! - The index has at most one live entry for a chunk. Each record describes itself, so the index can be made again.
//! - The manifest names the index's runs and a place in the log. A start replays the records after that place.
//! - A deletion is only a tombstone in the index, so it is acknowledged after a checkpoint. If the index is lost or
//!   damaged, deleted shards may come back.
//! - A segment is removed only when it has no live shard, and the index that says so is durable.
//!
//! Locks are taken in this order: `merging`, `compacting`, `writer`, `files`, `tables`.
//!
//! Every call blocks and none starts a thread, so a seeded test can drive it step by step.

mod audit;
mod checkpoint;
mod compact;
mod digests;
mod index;
mod mend;
mod read;
pub(crate) mod record;
mod recover;
#[cfg(test)]
mod tests;
mod walk;
mod write;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, Facts, File, FileName};
use crate::ids::ChunkId;
use digests::RangeDigests;
use index::Run;
pub(crate) use index::{Entry, State};
pub(crate) use read::ReadMode;
use record::Site;
pub use walk::Place;
pub(crate) use write::{Occupied, Stored};

/// What a segment, or a whole drive, holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub bytes: u64,
    /// The part of `bytes` that is still needed.
    pub live: u64,
    pub shards: u64,
}

/// What readers see.
#[derive(Default)]
struct Tables {
    /// Changes since the last checkpoint, by position and id.
    recent: BTreeMap<(u64, ChunkId), Entry>,
    /// Oldest first. A newer entry of a chunk hides the older ones.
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
    /// See [`Site::nonce`].
    nonce: u64,
    /// A segment takes no further batch once it is this long.
    segment_len: u64,
    tables: RwLock<Tables>,
    /// The segments that are open.
    files: Mutex<HashMap<u32, Arc<dyn File>>>,
    /// Held by whoever changes the tables, across the I/O that the change needs.
    writer: Mutex<write::Writer>,
    /// Held through a merge, and while holes are mended.
    merging: Mutex<()>,
    /// Held through a compaction, and while holes are mended.
    compacting: Mutex<()>,
    next_run: AtomicU32,
    index_damaged: AtomicBool,
    /// Compaction has found a damaged shard, of which the workers have not been told.
    pub(crate) damage_found: AtomicBool,
    /// The files as the last audit found them.
    audited: Mutex<HashMap<FileName, Facts>>,
    /// The segments that an audit found cut short or swapped.
    suspects: Mutex<BTreeSet<u32>>,
    /// Segments were missing or altered, or the index had to be made again.
    pub(crate) opened_with_losses: bool,
}

impl Engine {
    fn site(&self, segment: u32, offset: u32) -> Site {
        Site { nonce: self.nonce, segment, offset }
    }

    /// Passes a result on, and remembers if it shows that the index must be rebuilt.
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
    /// Whether an entry stands for a shard. That of a segment which was lost does not.
    fn holds(&self, entry: &Entry) -> bool {
        entry.state != State::Deleted && self.segments.contains_key(&entry.segment)
    }

    /// Each file, with the least that it must hold.
    fn files(&self) -> impl Iterator<Item = (FileName, u64)> {
        let runs = self.runs.iter().map(|run| (FileName::Run(run.info.number), run.size()));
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
