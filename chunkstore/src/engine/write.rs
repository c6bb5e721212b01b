//! Changing a drive: appending shards under one flush, deleting them, and checkpointing the index.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::index::{self, Entry, Run, State};
use super::record::Header;
use super::{Engine, Manifest, Patience};
use crate::disk::{File, FileName, Register, register};
use crate::ids::ChunkId;
use crate::shard::{Digests, Shard};

/// A checkpoint follows this many changes or appended bytes, which bounds memory and the replay at start-up.
const CHECKPOINT_ENTRIES: usize = if cfg!(test) { 24 } else { 8192 };
/// A checkpoint takes four flushes, which on a hard disk is the time of 20 MiB.
const CHECKPOINT_BYTES: u64 = 512 << 20;
/// A drive that is not being written keeps fewer changes than this in memory.
const RESTING_ENTRIES: usize = if cfg!(test) { 4 } else { 256 };

/// Small appends go into zeros that were written ahead. A flush that grows a file must also commit the file system's
/// own journal, which costs half as much again.
static ZEROS: [u8; 256 << 10] = [0; _];

/// Below this size, a shard is not worth a call to take it out of the page cache.
const WORTH_RELEASING: usize = 256 << 10;
const LARGEST_PAGE: usize = 64 << 10;

/// Whether a shard is read only if another is lost. In the page cache it would push out data, and its pages are the
/// cheapest ones for the next write to take.
fn is_large_parity(shard: Shard) -> bool {
    let is_parity = shard.chunk.codec.is_systematic() && usize::from(shard.index) >= shard.chunk.layout.k();
    is_parity && shard.payload_len() >= WORTH_RELEASING
}

/// A whole shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub(crate) shard: Shard,
    pub(crate) digests: Digests,
    /// Travels beside the message that it is part of, so that it is not copied.
    #[serde(skip)]
    pub(crate) payload: Bytes,
}

impl Stored {
    /// Whether such a shard can exist and every block matches its checksum.
    pub(crate) fn is_intact(&self) -> bool {
        self.shard.is_valid() && self.shard.is_intact(&self.payload)
    }
}

/// The drive holds another shard of that chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Occupied;

/// The end of the log.
#[derive(Default)]
pub(super) struct Writer {
    /// The segment being filled, if any. It is never appended to after a restart or a failure, so whatever is torn
    /// stays at the end of its segment.
    pub(super) file: Option<Arc<dyn File>>,
    pub(super) segment: u32,
    pub(super) offset: u32,
    /// How long the file is, zeros included.
    size: u32,
    pub(super) unindexed_bytes: u64,
    pub(super) closed: bool,
}

impl Writer {
    /// Leaves the current segment for good.
    pub(super) fn seal(&mut self) {
        if let Some(file) = self.file.take().filter(|file| self.size > self.offset && !self.is_cut_short(&**file)) {
            // Zeros that stay are only garbage.
            let _ = file.truncate(self.offset.into());
        }
        (self.segment, self.offset, self.size) = (self.segment + 1, 0, 0);
    }

    /// Whether someone has truncated the segment. Writing on would hide the hole from the next audit.
    fn is_cut_short(&self, file: &dyn File) -> bool {
        file.size().is_ok_and(|size| size < self.offset.into())
    }

    pub(super) fn check_open(&self) -> io::Result<()> {
        if self.closed { Err(io::Error::other("the drive was closed")) } else { Ok(()) }
    }
}

impl Engine {
    /// Durably stores shards. One that is already here is written again, since only a flush that we saw succeed is
    /// evidence.
    pub(crate) fn append(&self, shards: &[&Stored]) -> io::Result<Vec<Result<(), Occupied>>> {
        let mut writer = self.writer.lock();
        let (mut accepted, mut outcomes, mut in_batch) = (Vec::new(), Vec::new(), HashMap::new());
        for &stored in shards {
            let (id, index) = (stored.shard.chunk.id, stored.shard.index);
            let old = self.get(id, Patience::Wait)?;
            let repeated = in_batch.get(&id).copied();
            if repeated.or(old.map(|old| old.shard.index)).is_some_and(|held| held != index) {
                outcomes.push(Err(Occupied));
                continue;
            }
            if in_batch.insert(id, index).is_none() {
                accepted.push((stored, State::Whole, old));
            }
            outcomes.push(Ok(()));
        }
        self.write_records(&mut writer, &accepted)?;
        Ok(outcomes)
    }

    /// Appends and flushes records, then indexes each in place of the entry given with it.
    pub(super) fn write_records(
        &self,
        writer: &mut Writer,
        shards: &[(&Stored, State, Option<Entry>)],
    ) -> io::Result<()> {
        writer.check_open()?;
        if shards.is_empty() {
            return Ok(());
        }
        // Before the write, so that a drive whose checkpoints fail cannot fill memory.
        self.checkpoint_if_due(writer)?;
        let file = self.current_segment(writer)?;
        let (mut offset, mut headers, mut entries) = (writer.offset, Vec::new(), Vec::new());
        for &(stored, state, _) in shards {
            let header =
                Header { shard: stored.shard, digests: stored.digests }.encode(self.site(writer.segment, offset));
            let header_len = header.len() as u8;
            entries.push(Entry { shard: stored.shard, segment: writer.segment, offset, header_len, state });
            offset += (header.len() + stored.payload.len()) as u32;
            headers.push(header);
        }
        let mut parts: Vec<&[u8]> =
            headers.iter().zip(shards).flat_map(|(head, new)| [head, &new.0.payload[..]]).collect();
        let ahead = ZEROS.len().min(self.segment_len as usize / 16);
        if offset > writer.size && ((offset - writer.offset) as usize) < ahead / 4 {
            parts.push(&ZEROS[..ahead]);
            writer.size = offset + ahead as u32;
        }
        if let Err(error) = file.write(writer.offset.into(), &parts).and_then(|()| file.sync()) {
            // What the device now has is unknown, and a second flush would succeed without telling.
            if file.truncate(writer.offset.into()).is_err() {
                let size = file.size().unwrap_or(offset.into()).max(writer.offset.into());
                self.tables.write().segments.entry(writer.segment).or_default().bytes = size;
            }
            // The next checkpoint moves past these records, so that a deletion covers them too.
            writer.unindexed_bytes += u64::from(offset - writer.offset);
            writer.seal();
            return Err(error);
        }
        for entry in entries.iter().filter(|entry| is_large_parity(entry.shard)) {
            // The next append begins in the last page, and would have to read it back.
            file.release_cached(entry.offset.into(), (entry.record_len() - LARGEST_PAGE) as u64);
        }
        writer.unindexed_bytes += u64::from(offset - writer.offset);
        writer.offset = offset;
        let mut tables = self.tables.write();
        tables.zeros = (writer.segment, writer.size.saturating_sub(offset));
        shards.iter().zip(entries).for_each(|(&(_, _, old), new)| tables.replace(old, new));
        Ok(())
    }

    fn current_segment(&self, writer: &mut Writer) -> io::Result<Arc<dyn File>> {
        if u64::from(writer.offset) >= self.segment_len
            || writer.file.as_deref().is_some_and(|it| writer.is_cut_short(it))
        {
            writer.seal();
        }
        if let Some(file) = &writer.file {
            return Ok(file.clone());
        }
        let file = self.disk.create(FileName::Segment(writer.segment))?;
        self.disk.sync_names()?;
        self.tables.write().segments.entry(writer.segment).or_default();
        Ok(writer.file.insert(file).clone())
    }

    /// Durably drops the drive's shards of some chunks; where a shard's number is given, only if it is that one.
    pub(crate) fn delete(&self, shards: &[(ChunkId, Option<u8>)]) -> io::Result<()> {
        let mut writer = self.writer.lock();
        for &(id, index) in shards {
            let old = self.get(id, Patience::Wait)?;
            if let Some(old) = old.filter(|old| index.is_none_or(|index| index == old.shard.index)) {
                self.tables.write().replace(Some(old), Entry { state: State::Deleted, ..old });
            }
        }
        self.checkpoint(&mut writer)
    }

    /// Records what a check found; the next checkpoint makes it durable. Returns false if the shard was replaced or
    /// moved meanwhile, and then it must be checked again: compaction copies damage as it is.
    pub(crate) fn mark(&self, checked: Entry, state: State) -> io::Result<bool> {
        let _writer = self.writer.lock();
        let unchanged = self.get(checked.id(), Patience::Wait)? == Some(checked);
        if unchanged {
            self.tables.write().replace(Some(checked), Entry { state, ..checked });
        }
        Ok(unchanged)
    }

    /// Makes every change so far durable in the index.
    pub(crate) fn flush_index(&self) -> io::Result<()> {
        self.checkpoint(&mut self.writer.lock())
    }

    /// Whether nothing is being written, and enough changes are in memory for freeing it to be worth a checkpoint.
    pub(crate) fn rest_due(&self) -> bool {
        !self.writer.is_locked() && self.tables.read().recent.len() >= RESTING_ENTRIES
    }

    /// Waits for changes under way, and refuses all later ones.
    pub(crate) fn close(&self) {
        let mut writer = self.writer.lock();
        writer.seal();
        writer.closed = true;
        drop(writer);
        drop((self.merging.lock(), self.compacting.lock()));
    }

    pub(super) fn checkpoint_if_due(&self, writer: &mut Writer) -> io::Result<()> {
        let due = writer.unindexed_bytes >= CHECKPOINT_BYTES || self.tables.read().recent.len() >= CHECKPOINT_ENTRIES;
        if due { self.checkpoint(writer) } else { Ok(()) }
    }

    pub(super) fn checkpoint(&self, writer: &mut Writer) -> io::Result<()> {
        if writer.unindexed_bytes == 0 && self.tables.read().recent.is_empty() {
            return Ok(());
        }
        self.publish(writer, |_| {})
    }

    /// Writes the recent changes as a run, lets `edit` change the runs before it, and commits them in the manifest.
    pub(super) fn publish(&self, writer: &mut Writer, edit: impl FnOnce(&mut Vec<Arc<Run>>)) -> io::Result<()> {
        writer.check_open()?;
        let (recent, mut runs, segments, digests) = {
            let tables = self.tables.read();
            let recent: Vec<_> = tables.recent.values().copied().collect();
            (recent, tables.runs.to_vec(), tables.segments.clone(), Some(tables.digests.clone()))
        };
        edit(&mut runs);
        if !recent.is_empty() {
            runs.push(self.write_run(recent.into_iter().map(Ok))?);
        }
        let names = runs.iter().map(|run| run.name).collect();
        let to_erase = self.tables.read().to_erase.iter().copied().filter(|it| segments.contains_key(it)).collect();
        let manifest =
            Manifest { to_erase, runs: names, segments, replay_from: (writer.segment, writer.offset), digests };
        // If this fails the manifest may be the old one or the new, so the files of both stay until the next start.
        register::write(&*self.disk, Register::Manifest, &manifest)?;
        let mut tables = self.tables.write();
        tables.runs = runs.into();
        tables.recent.clear();
        writer.unindexed_bytes = 0;
        Ok(())
    }

    pub(super) fn write_run(&self, entries: impl Iterator<Item = io::Result<Entry>>) -> io::Result<Arc<Run>> {
        let number = self.next_run.fetch_add(1, Ordering::Relaxed);
        let written = Run::write(&*self.disk, number, entries).and_then(|run| self.disk.sync_names().map(|()| run));
        if written.is_err() {
            let _ = self.disk.remove(FileName::Run(number));
        }
        self.noting_damage(written).map(Arc::new)
    }

    /// Whether [`Engine::merge`] has work.
    pub(crate) fn merge_due(&self) -> bool {
        let runs = self.tables.read().runs.clone();
        let has_work = index::due_for_merge(&runs).is_some() || runs.iter().any(|run| run.lacks_filter());
        !self.merging.is_locked() && has_work && self.holes().is_empty()
    }

    /// Merges the newest runs if that is due, and makes the filters that are missing. Reads and writes go on meanwhile.
    pub(crate) fn merge(&self) -> io::Result<()> {
        let Some(_merging) = self.merging.try_lock() else { return Ok(()) };
        self.writer.lock().check_open()?;
        self.merge_newest()?;
        let runs = self.tables.read().runs.clone();
        runs.iter().filter(|run| run.lacks_filter()).try_for_each(|run| self.noting_damage(run.make_filter()))
    }

    fn merge_newest(&self) -> io::Result<()> {
        let runs = self.tables.read().runs.clone();
        let Some(first) = index::due_for_merge(&runs) else { return Ok(()) };
        let entries = index::merged(self.noting_damage(index::sources(&runs[first..], 0))?);
        let needed =
            |entry: &io::Result<Entry>| first > 0 || !entry.as_ref().is_ok_and(|it| it.state == State::Deleted);
        let merged = self.write_run(entries.filter(needed))?;
        if !self.holes().is_empty() {
            return self.disk.remove(FileName::Run(merged.name.number));
        }
        self.publish(&mut self.writer.lock(), |now| drop(now.splice(first..runs.len(), [merged])))?;
        runs[first..].iter().try_for_each(|run| self.disk.remove(FileName::Run(run.name.number)))
    }
}
