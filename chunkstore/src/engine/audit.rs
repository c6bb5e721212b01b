//! Noticing files that were removed, cut short or swapped behind our back, and finding the shards that this cost.
//!
//! An audit reads no file that the file system says is unchanged, so it is cheap enough to run all the time.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use super::index::{Entry, State};
use super::record::{Header, MAX_HEADER_LEN};
use super::{Engine, ReadMode};
use crate::disk::{Facts, File, FileName};

impl Engine {
    /// Whether a file is not as we left it. If so, open the drive again with [`Engine::suspects`].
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
            let before = self.audited.lock().insert(name, facts);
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
        self.audited.lock().retain(|name, _| current.contains(name));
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

    /// Whether a record fits in a segment of `size` bytes, begins with its own header, and does not end in zeros.
    fn has_both_ends(&self, entry: &Entry, file: &dyn File, size: u64) -> bool {
        let end = u64::from(entry.offset) + entry.record_len() as u64;
        let is_its_own = |header: Option<Header>| header.is_some_and(|header| header.shard == entry.shard);
        end <= size
            && self.header_at(file, entry.segment, entry.offset, size).is_ok_and(is_its_own)
            && !file.read(end - 4, 4).is_ok_and(|checksum| checksum == [0; 4])
    }

    /// Looks for each shard that the index places in `segments`. One that lies wholly past the end of its file is
    /// dropped, and one that is there in part is marked as damaged. Says whether there were any of either.
    ///
    /// Only for a drive that is being opened, since it changes entries without the writer's lock.
    pub(super) fn mark_lost_shards(&self, segments: &BTreeSet<u32>) -> io::Result<bool> {
        if segments.is_empty() {
            return Ok(false);
        }
        let mut lost_any = false;
        for entry in self.entries_in_log_order(|entry| segments.contains(&entry.segment))? {
            let file = self.segment(entry.segment, ReadMode::Wait)?;
            let size = file.size()?;
            let state = if u64::from(entry.offset) >= size {
                State::Deleted
            } else if !self.has_both_ends(&entry, &*file, size) {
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
        let _ = self.save_index(&mut self.writer.lock(), |_| {});
        Ok(lost_any)
    }
}
