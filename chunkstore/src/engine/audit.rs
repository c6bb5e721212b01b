//! Noticing files that were removed, cut short or swapped behind our back, and finding the shards that this cost.
//!
//! An audit reads no file that the file system says is unchanged, so it is cheap enough to run all the time.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use super::index::{Entry, State};
use super::record::{Header, MAX_HEADER_LEN};
use super::{Engine, Patience};
use crate::disk::{Facts, File, FileName};

impl Engine {
    /// Whether a file is not as we left it. Opening the drive again, with [`Engine::suspects`], takes stock.
    pub(crate) fn was_tampered_with(&self) -> io::Result<bool> {
        let mut altered = Vec::new();
        let expected: Vec<_> = self.tables.read().files().collect();
        for &(name, len) in &expected {
            let facts = match self.disk.inspect(name) {
                Err(error) if error.kind() == ErrorKind::NotFound => {
                    altered.push(name);
                    continue;
                }
                other => other?,
            };
            let before = self.seen.lock().insert(name, facts);
            let replaced = before.is_some_and(|before| before.identity != facts.identity);
            match name {
                FileName::Segment(number) if !self.looks_whole(number, len, facts, before != Some(facts)) => {
                    self.suspects.lock().insert(number);
                    altered.push(name);
                }
                FileName::Segment(_) => altered.extend(replaced.then_some(name)),
                _ => altered.extend((facts.size < len || before.is_some_and(|it| it != facts)).then_some(name)),
            }
        }
        // A merge or a compaction may have removed some of them meanwhile.
        let current: BTreeSet<_> = self.tables.read().files().map(|(name, _)| name).collect();
        self.seen.lock().retain(|name, _| current.contains(name));
        Ok(altered.iter().any(|name| current.contains(name)))
    }

    /// The segments that an audit found cut short or swapped.
    pub(crate) fn suspects(&self) -> BTreeSet<u32> {
        self.suspects.lock().clone()
    }

    /// Whether a segment is long enough for `len` bytes of records. If it has `changed`, it must also begin with a
    /// header of its own, and must not have zeros where its last checksum belongs. A read error is left to scrub.
    pub(super) fn looks_whole(&self, number: u32, len: u64, facts: Facts, changed: bool) -> bool {
        let read_ends = || {
            let file = self.disk.open(FileName::Segment(number))?;
            io::Result::Ok(self.header_at(&*file, number, 0, len)?.is_some() && file.read(len - 4, 4)? != [0; 4])
        };
        facts.size >= len && (!changed || len < 4 || read_ends().unwrap_or(true))
    }

    fn header_at(&self, file: &dyn File, segment: u32, offset: u32, size: u64) -> io::Result<Option<Header>> {
        let bytes = file.read(offset.into(), (size - u64::from(offset)).min(MAX_HEADER_LEN as u64) as usize)?;
        Ok(Header::parse(&bytes, self.site(segment, offset)))
    }

    /// Marks the shards that are not in some segments any more, and says whether there were any.
    pub(super) fn take_stock(&self, segments: &BTreeSet<u32>) -> io::Result<bool> {
        let (mut entries, mut lost_any) = (Vec::new(), false);
        if segments.is_empty() {
            return Ok(false);
        }
        self.scan(0, |entry| {
            entries.extend(segments.contains(&entry.segment).then_some(entry));
            true
        })?;
        entries.sort_by_key(|entry| (entry.segment, entry.offset));
        for entry in entries {
            let file = self.segment(entry.segment, Patience::Wait)?;
            let (size, start) = (file.size()?, u64::from(entry.offset));
            let is_its_own = |header: Option<Header>| header.is_some_and(|header| header.shard == entry.shard);
            let state = if start >= size {
                State::Deleted
            } else if start + entry.record_len() as u64 > size
                || !self.header_at(&*file, entry.segment, entry.offset, size).is_ok_and(is_its_own)
                || file.read(start + entry.record_len() as u64 - 4, 4).is_ok_and(|checksum| checksum == [0; 4])
            {
                State::Damaged
            } else {
                continue;
            };
            lost_any = true;
            self.tables.write().replace(Some(entry), Entry { state, ..entry });
        }
        for &number in segments {
            if let Ok(facts) = self.disk.inspect(FileName::Segment(number)) {
                self.tables.write().segments.entry(number).and_modify(|usage| usage.bytes = facts.size);
            }
        }
        // A drive too full for a checkpoint still opens, to be read.
        let _ = self.publish(&mut self.writer.lock(), |_| {});
        Ok(lost_any)
    }
}
