//! Opening a drive: replaying the records that the index does not cover, which is all of them if it is damaged.
//!
//! - Every shard can be found again from the segments alone, so a damaged index or manifest loses none.
//! - What is replayed is flushed first, so that nothing is served which a power cut could still take away.
//! - If shards that the index knew are gone, the drive says so through `opened_with_losses`.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use parking_lot::RwLock;

use super::checkpoint::Manifest;
use super::index::{Entry, Run, State};
use super::{Engine, ReadMode, Tables, record};
use crate::disk::{Disk, FileName, Register, register};

/// Payloads are verified in this much of the log's end, which holds all that a crash can tear. A rebuild of the
/// index would otherwise read the whole drive; what it lets through, scrub finds.
const CHECKED_TAIL: u64 = 3 << 30;

/// A segment is small enough to compact on a nearly full drive, and large enough that a big one has few.
fn segment_len(capacity: u64) -> u64 {
    (capacity / 32).min(64 << 20).max(capacity / 4096).clamp(4 << 10, 1 << 30)
}

/// Removes the runs that the manifest does not name, and gives the numbers of the drive's segments, in order.
fn list_segments_and_remove_stray_runs(disk: &dyn Disk, manifest: &Manifest) -> io::Result<Vec<u32>> {
    let mut segments = Vec::new();
    for name in disk.list()? {
        match name {
            FileName::Segment(number) => segments.push(number),
            FileName::Run(number) if manifest.runs.iter().all(|run| run.number != number) => disk.remove(name)?,
            _ => {}
        }
    }
    segments.sort_unstable();
    Ok(segments)
}

impl Engine {
    /// Opens the drive. With `rebuild`, or if the index proves damaged, the index is made again from the segments.
    /// That brings back deleted shards that were not yet compacted, which collection then finds again.
    /// The shards in the segments that are `suspects` are looked for one by one.
    pub(crate) fn open(disk: Arc<dyn Disk>, nonce: u64, rebuild: bool, suspects: BTreeSet<u32>) -> io::Result<Engine> {
        if !rebuild {
            let manifest = register::read(&*disk, Register::Manifest);
            let open =
                |manifest: Option<_>| Engine::open_from(disk.clone(), nonce, manifest.unwrap_or_default(), suspects);
            match manifest.and_then(open) {
                Err(error) if error.kind() == ErrorKind::InvalidData => tracing::warn!("{error}; rebuilding it"),
                opened => return opened,
            }
        }
        // The old manifest goes first: it names runs that are about to be removed.
        register::write(&*disk, Register::Manifest, &Manifest::default())?;
        Ok(Engine { opened_with_losses: true, ..Engine::open_from(disk, nonce, Manifest::default(), BTreeSet::new())? })
    }

    fn open_from(
        disk: Arc<dyn Disk>,
        nonce: u64,
        mut manifest: Manifest,
        mut suspects: BTreeSet<u32>,
    ) -> io::Result<Engine> {
        // A process that was killed may have left names, and below it bytes, that only the page cache has.
        disk.sync_names()?;
        let runs =
            manifest.runs.iter().map(|&info| Run::open(&*disk, info).map(Arc::new)).collect::<io::Result<_>>()?;
        let next_run = manifest.runs.iter().map(|run| run.number + 1).max().unwrap_or(0);
        let segments = list_segments_and_remove_stray_runs(&*disk, &manifest)?;
        // A missing segment that had no live shard is one that compaction removed after the last checkpoint.
        let lost = manifest.segments.extract_if(.., |number, _| segments.binary_search(number).is_err());
        let opened_with_losses = lost.map(|(_, usage)| usage.shards).sum::<u64>() > 0;
        let digests = manifest.digests.filter(|_| !opened_with_losses);
        let lacks_digests = digests.is_none();
        let tables = Tables {
            runs,
            segments: manifest.segments,
            digests: digests.unwrap_or_default(),
            to_erase: manifest.to_erase,
            ..Tables::default()
        };
        let mut engine = Engine {
            segment_len: segment_len(disk.space()?.total),
            disk,
            nonce,
            tables: RwLock::new(tables),
            files: Default::default(),
            writer: Default::default(),
            merging: Default::default(),
            compacting: Default::default(),
            next_run: AtomicU32::new(next_run),
            index_damaged: Default::default(),
            damage_found: Default::default(),
            audited: Default::default(),
            suspects: Default::default(),
            opened_with_losses,
        };
        if lacks_digests {
            engine.recompute_digests()?;
        }
        suspects.extend(engine.altered_segments()?);
        engine.replay_log(&segments, manifest.replay_from)?;
        engine.opened_with_losses |= engine.mark_lost_shards(&suspects)?;
        let files: Vec<_> = engine.tables.read().files().collect();
        let facts = files.into_iter().map(|(name, _)| Ok((name, engine.disk.inspect(name)?)));
        engine.audited = facts.collect::<io::Result<HashMap<_, _>>>()?.into();
        Ok(engine)
    }

    /// The segments that were cut short or swapped while the drive was closed. Only those that have changed since the
    /// manifest was written are read.
    fn altered_segments(&self) -> io::Result<Vec<u32>> {
        let saved_at = self.disk.inspect(FileName::Register(Register::Manifest)).map_or(0, |facts| facts.changed);
        let mut altered = Vec::new();
        for (&number, usage) in &self.tables.read().segments {
            let facts = self.disk.inspect(FileName::Segment(number))?;
            if !self.looks_whole(number, usage.bytes, facts, facts.changed >= saved_at) {
                altered.push(number);
            }
        }
        Ok(altered)
    }

    /// Indexes the log from a segment and an offset on. `segments` are all that the drive has, in order.
    fn replay_log(&self, segments: &[u32], (first, offset): (u32, u32)) -> io::Result<()> {
        self.writer.lock().segment = first;
        let size = |segment| self.disk.open(FileName::Segment(segment))?.size();
        let mut left = segments.iter().filter(|&&at| at >= first).map(|&at| size(at)).sum::<io::Result<u64>>()?;
        for &segment in segments {
            if segment >= first {
                let check_all = left <= CHECKED_TAIL;
                self.replay(segment, if segment == first { offset } else { 0 }, check_all)?;
                left = left.saturating_sub(size(segment)?);
            } else if !self.tables.read().segments.contains_key(&segment) {
                // Compaction emptied it and could not remove it. The next one will.
                let bytes = size(segment)?;
                self.tables.write().segments.entry(segment).or_default().bytes = bytes;
            }
        }
        self.writer.lock().seal();
        Ok(())
    }

    /// Indexes a segment's records from an offset on, stepping over damage. Without `check_all`, a payload is
    /// verified only if it would replace another record.
    fn replay(&self, segment: u32, mut next: u32, check_all: bool) -> io::Result<()> {
        let file = self.disk.open(FileName::Segment(segment))?;
        file.sync()?;
        let size = file.size()?;
        // After a failed flush, memory can hold a whole record that the device does not.
        file.forget_cached(next.into(), size.saturating_sub(next.into()));
        self.tables.write().segments.entry(segment).or_default().bytes = size;
        self.writer.lock().segment = segment;
        while let Some((site, header)) = record::find(&*file, size, self.site(segment, next), &|| self.check_reading())?
        {
            let mut entry = Entry::of_record(site, &header);
            let Some(end) = entry.offset.checked_add(entry.record_len() as u32).filter(|&end| u64::from(end) <= size)
            else {
                break;
            };
            next = end;
            let old = self.get(entry.id(), ReadMode::Wait)?;
            if (check_all || old.is_some()) && !self.has_intact_payload(&entry, &*file) {
                // Torn, or rotten: there is no telling which. It must not take the place of an earlier copy.
                if old.is_some() {
                    continue;
                }
                entry.state = State::Damaged;
            }
            self.tables.write().replace(old, entry);
            let mut writer = self.writer.lock();
            (writer.offset, writer.unindexed_bytes) = (next, writer.unindexed_bytes + entry.record_len() as u64);
            // A drive too full for a checkpoint still opens, to be read.
            let _ = self.checkpoint_if_due(&mut writer);
            drop(writer);
            if self.merge_due() {
                let _ = self.merge();
            }
        }
        Ok(())
    }
}
