//! Filling the holes that damaged pages leave in the index, while the drive goes on serving.
//!
//! A hole is a page of a run that cannot be read. Until it is mended, the shards that it named cannot be read, and their
//! positions are not listed. No run is merged and no segment is removed meanwhile, so nothing is forgotten, and after a
//! restart the same holes are found again.

use std::collections::BTreeMap;
use std::io;
use std::ops::RangeInclusive;

use super::index::{self, Entry, State};
use super::{Engine, ReadMode, Usage};
use crate::disk::FileName;

impl Engine {
    /// For each hole that has been met so far, the positions that it may have held.
    pub(super) fn holes(&self) -> Vec<RangeInclusive<u64>> {
        self.tables.read().runs.iter().flat_map(|run| run.holes()).collect()
    }

    /// Whether a shard at one of these positions might seem to be absent although it is here.
    pub(crate) fn may_hide(&self, positions: RangeInclusive<u64>) -> bool {
        self.holes().iter().any(|hole| hole.start() <= positions.end() && positions.start() <= hole.end())
    }

    /// Whether [`Engine::mend`] has work.
    pub(crate) fn mend_due(&self) -> bool {
        !self.merging.is_locked() && !self.holes().is_empty()
    }

    /// Finds the records that the holes hide, and replaces the runs. As a rebuild of the whole index does, this may
    /// bring back deleted shards, which collection then finds again.
    pub(crate) fn mend(&self) -> io::Result<()> {
        let Some(_merging) = self.merging.try_lock() else { return Ok(()) };
        let _compacting = self.compacting.lock();
        if self.holes().is_empty() {
            return Ok(());
        }
        loop {
            let runs = self.tables.read().runs.clone();
            runs.iter().for_each(|run| run.retry_holes());
            let holes = self.holes();
            let is_hidden = |entry: &Entry| holes.iter().any(|hole| hole.contains(&entry.id().position()));
            // Only a segment that has more live shards than the rest of the index names can have a hidden one.
            let mut named = BTreeMap::<u32, u64>::new();
            let usage = self.scan_with_usage(0, |entry| {
                *named.entry(entry.segment).or_default() += u64::from(!is_hidden(&entry));
                true
            })?;
            for (&segment, counted) in &usage {
                if counted.shards > named.get(&segment).copied().unwrap_or(0) {
                    self.records(segment, |entry| if is_hidden(&entry) { self.reindex(entry) } else { Ok(()) })?;
                }
            }
            if self.replace_runs(holes.len())? {
                return Ok(());
            }
        }
    }

    /// Puts a record back in the index, unless that has it or a later one of its chunk. A damaged record never takes
    /// the place of an earlier one. The segments' counts are left for [`Engine::replace_runs`] to correct.
    fn reindex(&self, mut entry: Entry) -> io::Result<()> {
        let writer = self.writer.lock();
        writer.check_open()?;
        let old = self.get(entry.id(), ReadMode::Wait)?;
        if old.is_some_and(|old| old.location() >= entry.location()) {
            return Ok(());
        }
        let file = self.segment(entry.segment, ReadMode::Wait)?;
        if !self.has_intact_payload(&entry, &*file) {
            if old.is_some() {
                return Ok(());
            }
            entry.state = State::Damaged;
        }
        self.tables.write().recent.insert((entry.id().position(), entry.id()), entry);
        Ok(())
    }

    /// Merges all runs into one without holes, and counts the segments again. Returns false, and keeps the runs, if
    /// there are now other than the `holes` whose records have been reindexed.
    fn replace_runs(&self, holes: usize) -> io::Result<bool> {
        let runs = self.tables.read().runs.clone();
        let entries = index::merged(index::sources(&runs, 0)?);
        let merged = self.write_run(entries.filter(|entry| !index::is_tombstone(entry)))?;
        let (mut writer, mut live) = (self.writer.lock(), BTreeMap::<u32, Usage>::new());
        self.scan(0, |entry| {
            let usage = live.entry(entry.segment).or_default();
            (usage.live, usage.shards) = (usage.live + entry.record_len() as u64, usage.shards + 1);
            true
        })?;
        self.recompute_digests()?;
        if self.holes().len() != holes {
            return self.disk.remove(FileName::Run(merged.info.number)).map(|()| false);
        }
        for (number, usage) in &mut self.tables.write().segments {
            *usage = Usage { bytes: usage.bytes, ..live.get(number).copied().unwrap_or_default() };
        }
        self.save_index(&mut writer, |now| drop(now.splice(..runs.len(), [merged])))?;
        runs.iter().try_for_each(|run| self.disk.remove(FileName::Run(run.info.number))).map(|()| true)
    }
}
