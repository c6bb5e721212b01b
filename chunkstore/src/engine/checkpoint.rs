//! Saving the index: writing its recent changes as a run, merging runs, and naming the result in the manifest.
//!
//! - Writing the manifest is the one step that takes effect. A run and its name are flushed before a manifest names
//!   it, and it is removed only after a manifest without it is durable. The next start removes any other run.
//! - The manifest is written under the writer's lock, so its runs cover exactly the log before `replay_from`.
//! - Checkpoints only add runs at the end, and only the holder of `merging` removes any. So the runs that a merge read
//!   are still at the same places when it replaces them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};

use super::digests::RangeDigests;
use super::index::{self, Entry, Run, RunInfo};
use super::write::Writer;
use super::{Engine, Usage};
use crate::disk::{FileName, Register, register};

/// A checkpoint follows this many changes or appended bytes, which bounds memory and the replay at start-up.
const CHECKPOINT_ENTRIES: usize = if cfg!(test) { 24 } else { 8192 };
/// A checkpoint takes four flushes, which on a hard disk is the time of 20 MiB.
const CHECKPOINT_BYTES: u64 = 512 << 20;
/// A drive that is not being written keeps fewer changes than this in memory.
const IDLE_ENTRIES: usize = if cfg!(test) { 4 } else { 256 };

/// The state of the index as of a checkpoint.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    /// Oldest first.
    pub(super) runs: Vec<RunInfo>,
    pub(super) segments: BTreeMap<u32, Usage>,
    /// The segment and offset from which records are not yet in the runs.
    pub(super) replay_from: (u32, u32),
    /// Of the entries in the runs.
    #[serde(deserialize_with = "if_present")]
    pub(super) digests: Option<RangeDigests>,
    #[serde(deserialize_with = "if_present")]
    pub(super) to_erase: BTreeSet<u32>,
}

/// For the last fields of a manifest, which one of the first release lacks.
fn if_present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de> + Default>(from: D) -> Result<T, D::Error> {
    Ok(T::deserialize(from).unwrap_or_default())
}

impl Engine {
    /// Makes every change so far durable in the index.
    pub(crate) fn flush_index(&self) -> io::Result<()> {
        self.checkpoint(&mut self.writer.lock())
    }

    /// Whether nothing is being written, and enough changes are in memory for freeing it to be worth a checkpoint.
    pub(crate) fn idle_checkpoint_due(&self) -> bool {
        !self.writer.is_locked() && self.tables.read().recent.len() >= IDLE_ENTRIES
    }

    pub(super) fn checkpoint_if_due(&self, writer: &mut Writer) -> io::Result<()> {
        let due = writer.unindexed_bytes >= CHECKPOINT_BYTES || self.tables.read().recent.len() >= CHECKPOINT_ENTRIES;
        if due { self.checkpoint(writer) } else { Ok(()) }
    }

    /// Saves the index, unless nothing has changed.
    pub(super) fn checkpoint(&self, writer: &mut Writer) -> io::Result<()> {
        if writer.unindexed_bytes == 0 && self.tables.read().recent.is_empty() {
            return Ok(());
        }
        self.save_index(writer, |_| {})
    }

    /// Writes the recent changes as a run, lets `edit` change the runs before it, and commits them in the manifest.
    pub(super) fn save_index(&self, writer: &mut Writer, edit: impl FnOnce(&mut Vec<Arc<Run>>)) -> io::Result<()> {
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
        let names = runs.iter().map(|run| run.info).collect();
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

    /// Durably writes a run that no manifest names yet.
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
        let merged = self.write_run(entries.filter(|entry| first > 0 || !index::is_tombstone(entry)))?;
        // The merged run lacks whatever a hole hid, and would not show it. Mending replaces the runs instead.
        if !self.holes().is_empty() {
            return self.disk.remove(FileName::Run(merged.info.number));
        }
        self.save_index(&mut self.writer.lock(), |now| drop(now.splice(first..runs.len(), [merged])))?;
        runs[first..].iter().try_for_each(|run| self.disk.remove(FileName::Run(run.info.number)))
    }
}
