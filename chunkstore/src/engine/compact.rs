//! Giving space back: the live shards of wasteful segments are copied to the end of the log, and the segments go.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use super::index::Entry;
use super::{Engine, Patience, Usage};
use crate::disk::FileName;

/// One call copies about this much, and keeps about this many entries in memory.
const MAX_BYTES: u64 = 256 << 20;
const MAX_SHARDS: u64 = 64 << 10;
/// The bytes copied under one flush, while clients' writes wait.
const BATCH_BYTES: usize = 2 << 20;

impl Engine {
    /// Compacts some of the segments that are at least `percent` garbage, and returns the bytes that this freed.
    pub(crate) fn compact(&self, percent: u64) -> io::Result<u64> {
        let _compacting = self.compacting.lock();
        let victims = self.choose_victims(percent);
        if victims.is_empty() {
            return Ok(0);
        }
        // The counts only choose the victims. What is live in them is the index's to say.
        let mut live: BTreeMap<u32, Vec<Entry>> = victims.iter().map(|&(number, _)| (number, Vec::new())).collect();
        self.scan(0, |entry| {
            live.entry(entry.segment).and_modify(|entries| entries.push(entry));
            true
        })?;
        let (mut freed, mut failure) = (0, None);
        for (number, usage) in victims {
            // Copies that cannot be finished would only eat the room that deletions need.
            if usage.live > 0 && self.disk.space()?.available < usage.live + self.segment_len {
                failure = Some(ErrorKind::StorageFull.into());
                continue;
            }
            match self.evacuate(live.remove(&number).unwrap_or_default()).and_then(|()| self.remove_segment(number)) {
                Ok(()) => freed += usage.bytes.saturating_sub(usage.live),
                // A segment that cannot be read stays as it is, and does not hold up the others.
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| freed == 0).map_or(Ok(freed), Err)
    }

    /// The emptiest first, so that a nearly full drive gains room as it goes.
    fn choose_victims(&self, percent: u64) -> Vec<(u32, Usage)> {
        let mut writer = self.writer.lock();
        let wasteful = |number: u32, usage: &Usage| {
            let garbage = usage.bytes.saturating_sub(usage.live);
            let abandoned = usage.bytes == 0 && number != writer.segment;
            abandoned || (garbage > 0 && garbage * 100 >= usage.bytes * percent)
        };
        let tables = self.tables.read();
        let mut victims: Vec<_> = tables.segments.iter().map(|(&number, &usage)| (number, usage)).collect();
        victims.retain(|(number, usage)| wasteful(*number, usage));
        victims.sort_by_key(|(_, usage)| usage.live);
        let (mut bytes, mut shards) = (0, 0);
        victims.retain(|(_, usage)| {
            let room = bytes < MAX_BYTES && shards < MAX_SHARDS;
            (bytes, shards) = (bytes + usage.live, shards + usage.shards);
            room
        });
        if victims.iter().any(|&(number, _)| number == writer.segment) {
            writer.seal();
        }
        victims
    }

    fn evacuate(&self, mut entries: Vec<Entry>) -> io::Result<()> {
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.offset));
        while !entries.is_empty() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while bytes < BATCH_BYTES
                && let Some(entry) = entries.pop()
            {
                bytes += entry.record_len();
                batch.push((entry, self.read_record(&entry, &*self.segment(entry.segment, Patience::Wait)?)?.0));
            }
            let (mut writer, mut moving) = (self.writer.lock(), Vec::new());
            for (read, stored) in &batch {
                let now = self.get(read.id(), Patience::Wait)?;
                if let Some(now) = now.filter(|now| (now.segment, now.offset) == (read.segment, read.offset)) {
                    moving.push((stored, now.state, Some(now)));
                }
            }
            self.write_records(&mut writer, &moving)?;
        }
        Ok(())
    }

    fn remove_segment(&self, number: u32) -> io::Result<()> {
        let mut writer = self.writer.lock();
        writer.check_open()?;
        self.checkpoint(&mut writer)?;
        let usage = self.tables.write().segments.remove(&number);
        drop(writer);
        self.files.lock().remove(&number);
        match self.disk.remove(FileName::Segment(number)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                self.tables.write().segments.extend(usage.map(|usage| (number, usage)));
                Err(error)
            }
            _ => Ok(()),
        }
    }
}
