//! Changing a drive: appending shards under one flush, deleting them, and marking them as damaged.
//!
//! Each change holds the writer's lock from its look-up of the old entry until the new one is in the index.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::index::{Entry, State};
use super::record::Header;
use super::{Engine, ReadMode};
use crate::disk::{File, FileName};
use crate::ids::ChunkId;
use crate::shard::{Digests, Shard};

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

/// A record that is about to be appended.
pub(super) struct NewRecord<'a> {
    pub(super) stored: &'a Stored,
    pub(super) state: State,
    /// What the index has for its chunk now.
    pub(super) replaces: Option<Entry>,
}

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
    /// What has been appended since the last checkpoint.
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
            let old = self.get(id, ReadMode::Wait)?;
            let repeated = in_batch.get(&id).copied();
            if repeated.or(old.map(|old| old.shard.index)).is_some_and(|held| held != index) {
                outcomes.push(Err(Occupied));
                continue;
            }
            if in_batch.insert(id, index).is_none() {
                accepted.push(NewRecord { stored, state: State::Whole, replaces: old });
            }
            outcomes.push(Ok(()));
        }
        self.write_records(&mut writer, &accepted)?;
        Ok(outcomes)
    }

    /// Appends and flushes records, then indexes them. After a failure none of them is indexed.
    pub(super) fn write_records(&self, writer: &mut Writer, records: &[NewRecord]) -> io::Result<()> {
        writer.check_open()?;
        if records.is_empty() {
            return Ok(());
        }
        // Before the write, so that a drive whose checkpoints fail cannot fill memory.
        self.checkpoint_if_due(writer)?;
        let file = self.current_segment(writer)?;
        let (mut offset, mut headers, mut entries) = (writer.offset, Vec::new(), Vec::new());
        for &NewRecord { stored, state, .. } in records {
            let header = Header { shard: stored.shard, digests: stored.digests };
            let site = self.site(writer.segment, offset);
            entries.push(Entry { state, ..Entry::of_record(site, &header) });
            let encoded = header.encode(site);
            offset += (encoded.len() + stored.payload.len()) as u32;
            headers.push(encoded);
        }
        let mut parts: Vec<&[u8]> =
            headers.iter().zip(records).flat_map(|(header, record)| [header, &record.stored.payload[..]]).collect();
        let ahead = ZEROS.len().min(self.segment_len as usize / 16);
        if offset > writer.size && ((offset - writer.offset) as usize) < ahead / 4 {
            parts.push(&ZEROS[..ahead]);
            writer.size = offset + ahead as u32;
        }
        if let Err(error) = file.write(writer.offset.into(), &parts).and_then(|()| file.sync()) {
            self.abandon_segment(writer, &*file, offset);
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
        records.iter().zip(entries).for_each(|(record, new)| tables.replace(record.replaces, new));
        Ok(())
    }

    /// Seals the segment after a write up to `end` has failed. What the device now has is unknown, and a second flush
    /// would succeed without telling.
    fn abandon_segment(&self, writer: &mut Writer, file: &dyn File, end: u32) {
        if file.truncate(writer.offset.into()).is_err() {
            // The bytes stay, so they are counted as garbage for compaction to find.
            let size = file.size().unwrap_or(end.into()).max(writer.offset.into());
            self.tables.write().segments.entry(writer.segment).or_default().bytes = size;
        }
        // The next checkpoint moves past these records, so that a replay cannot undo a later deletion of their chunks.
        writer.unindexed_bytes += u64::from(end - writer.offset);
        writer.seal();
    }

    /// The segment to append to. A new one's name is durable before any record goes into it.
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
            let old = self.get(id, ReadMode::Wait)?;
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
        let unchanged = self.get(checked.id(), ReadMode::Wait)? == Some(checked);
        if unchanged {
            self.tables.write().replace(Some(checked), Entry { state, ..checked });
        }
        Ok(unchanged)
    }

    /// Waits for changes under way, and refuses all later ones.
    pub(crate) fn close(&self) {
        let mut writer = self.writer.lock();
        writer.seal();
        writer.closed = true;
        drop(writer);
        drop((self.merging.lock(), self.compacting.lock()));
    }
}
