//! Giving space back: the live shards of wasteful segments are copied to the end of the log, and the segments go.
//!
//! A crash at any step loses nothing:
//!
//! 1. The victim is sealed, so it can only lose live shards.
//! 2. Its live records are read without the writer's lock. Under the lock, each is copied only if the index still
//!    points at it, so a shard that was deleted or replaced meanwhile does not come back.
//! 3. The copies are flushed, and a checkpoint makes the index point at them for good.
//! 4. Only then is the file removed, and not while the index has a hole that could hide one of its shards.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::index::{Entry, State};
use super::walk::Walk;
use super::write::NewRecord;
use super::{Engine, ReadMode, Stored, Usage};
use crate::disk::FileName;

/// One call copies about this many bytes or shards, and removes at most so many segments.
const MAX_BYTES: u64 = 256 << 20;
const MAX_SHARDS: u64 = 64 << 10;
const MAX_SEGMENTS: usize = 32;
/// The bytes copied, or the records passed, in one turn at the drive and under one flush.
const BATCH_BYTES: usize = 8 << 20;
const BATCH_RECORDS: usize = 4096;
/// What passing a dead record counts as at most. It costs a seek, and there are 64 of those to a turn.
const SEEK_BYTES: usize = BATCH_BYTES / 64;
/// One call begins no segment after this long, so that its caller hears from it.
const TIME_LIMIT: Duration = Duration::from_secs(60);

impl Engine {
    /// Compacts some of the segments that are at least `percent` garbage, and returns the bytes that this freed.
    /// It holds what `take_turn` gives during each batch.
    pub(crate) fn compact<T>(&self, percent: u64, take_turn: impl Fn() -> T) -> io::Result<u64> {
        let busy = || io::Error::other("it is busy with another compaction, or with mending its index");
        let (_compacting, began) = (self.compacting.try_lock_for(TIME_LIMIT).ok_or_else(busy)?, Instant::now());
        let victims = self.choose_victims(percent);
        let (mut freed, mut failure) = (0, None);
        for (number, usage) in victims {
            if freed > 0 && began.elapsed() > TIME_LIMIT {
                break;
            }
            // Copies that cannot be finished would only eat the room that deletions need.
            if usage.live > 0 && self.disk.space()?.available < usage.live + self.segment_len {
                failure = Some(ErrorKind::StorageFull.into());
                continue;
            }
            match self.evacuate(number, &take_turn).and_then(|()| self.remove_segment(number)) {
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
        let tables = self.tables.read();
        let wasteful = |number: u32, usage: &Usage| {
            let garbage = usage.bytes.saturating_sub(usage.live);
            let abandoned = usage.bytes == 0 && number != writer.segment;
            abandoned || tables.to_erase.contains(&number) || (garbage > 0 && garbage * 100 >= usage.bytes * percent)
        };
        let mut victims: Vec<_> = tables.segments.iter().map(|(&number, &usage)| (number, usage)).collect();
        victims.retain(|(number, usage)| wasteful(*number, usage));
        victims.sort_by_key(|(_, usage)| usage.live);
        victims.truncate(MAX_SEGMENTS);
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

    /// The counts only choose the victims. What is live in one is the index's to say, record by record.
    fn evacuate<T>(&self, segment: u32, take_turn: impl Fn() -> T) -> io::Result<()> {
        let mut walk = Walk::new(self, segment, 0);
        while !walk.is_over() {
            let _turn = take_turn();
            let batch = self.read_batch(segment, &mut walk)?;
            self.copy_forward(&batch)?;
        }
        Ok(())
    }

    /// The live records of one turn's worth of the walk.
    fn read_batch(&self, segment: u32, walk: &mut Walk) -> io::Result<Vec<(Entry, Stored)>> {
        let (mut batch, mut cost) = (Vec::new(), 0);
        while cost < BATCH_BYTES && !walk.is_over() {
            let before = walk.offset();
            let entry = walk.step()?;
            let passed = ((walk.offset() - before) as usize).max(BATCH_BYTES / BATCH_RECORDS);
            cost += if entry.is_some() { passed } else { passed.min(SEEK_BYTES) };
            if let Some(entry) = entry {
                let (stored, _) = self.read_record(&entry, &*self.segment(segment, ReadMode::Wait)?)?;
                batch.push((entry, stored));
            }
        }
        Ok(batch)
    }

    /// Appends those of the records that are still live. A damaged one is copied too, for the sake of its good blocks.
    fn copy_forward(&self, batch: &[(Entry, Stored)]) -> io::Result<()> {
        let (mut writer, mut moving) = (self.writer.lock(), Vec::new());
        for (read, stored) in batch {
            let current = self.get(read.id(), ReadMode::Wait)?;
            let Some(current) = current.filter(|current| current.location() == read.location()) else { continue };
            // A shard may move past a scrub that is under way, so it is checked here.
            let newly_damaged = current.state == State::Whole && !stored.is_intact();
            self.damage_found.fetch_or(newly_damaged, Ordering::Relaxed);
            let state = if newly_damaged { State::Damaged } else { current.state };
            moving.push(NewRecord { stored, state, replaces: Some(current) });
        }
        self.write_records(&mut writer, &moving)
    }

    /// Removes a segment that has been evacuated. If the file cannot be removed, a later compaction tries again.
    fn remove_segment(&self, number: u32) -> io::Result<()> {
        let mut writer = self.writer.lock();
        writer.check_open()?;
        let mut is_named = false;
        if self.tables.read().segments.get(&number).is_some_and(|usage| usage.shards > 0) {
            // The count may be wrong, or the walk may have missed a shard.
            self.scan(0, |entry| {
                is_named |= entry.segment == number;
                !is_named
            })?;
        }
        if is_named {
            return Err(io::Error::other("a segment that was emptied still holds a live shard"));
        }
        if !self.holes().is_empty() {
            return Err(io::Error::other("the index is damaged, and may hide live shards until it is mended"));
        }
        self.checkpoint(&mut writer)?;
        let usage = self.tables.write().segments.remove(&number);
        drop(writer);
        self.files.lock().remove(&number);
        match self.disk.remove(FileName::Segment(number)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                self.tables.write().segments.extend(usage.map(|usage| (number, usage)));
                Err(error)
            }
            _ => {
                self.tables.write().to_erase.remove(&number);
                Ok(())
            }
        }
    }
}
