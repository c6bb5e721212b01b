//! Going through a segment in the order in which it lies on the drive, without reading the whole index.

use std::io;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::index::Entry;
use super::record::{self, Header};
use super::{Engine, ReadMode};
use crate::shard::Chunk;

/// A blob up to this size may be packed, after which its own shards are a copy that must not outlive the object.
const LARGEST_PACKED: u32 = 1 << 20;

/// A place in a drive's segments, from which a scrub goes on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    segment: u32,
    offset: u32,
    /// The newest segment when the scrub began. It goes no further, so that it ends however fast the drive fills.
    last: Option<u32>,
}

/// The live shards of a segment, in order.
///
/// Records lie one after another, so as long as each header is where the last record ended, no entry of the index can
/// point between them. From the first header that is not, the walk asks the whole index instead.
pub(super) struct Walk<'a> {
    engine: &'a Engine,
    segment: u32,
    rest: Range<u32>,
    /// The entries that are left according to the index, the last first.
    listed: Option<Vec<Entry>>,
    /// Whether it has passed a deleted shard of a pack or a small blob.
    passed_small_objects: bool,
}

impl<'a> Walk<'a> {
    pub(super) fn new(engine: &'a Engine, segment: u32, offset: u32) -> Self {
        let end = engine.tables.read().segments.get(&segment).map_or(0, |usage| usage.bytes);
        Walk {
            engine,
            segment,
            rest: offset..end.min(u32::MAX.into()) as u32,
            listed: None,
            passed_small_objects: false,
        }
    }

    /// Where the next record begins.
    pub(super) fn offset(&self) -> u32 {
        self.rest.start
    }

    pub(super) fn is_over(&self) -> bool {
        self.listed.as_ref().map_or(self.rest.is_empty(), Vec::is_empty)
    }

    fn header(&self) -> Option<Header> {
        let file = self.engine.segment(self.segment, ReadMode::Wait).ok()?;
        let bytes = file.read(self.rest.start.into(), self.rest.len().min(record::MAX_HEADER_LEN)).ok()?;
        Header::parse(&bytes, self.engine.site(self.segment, self.rest.start))
    }

    /// Goes past one record, and gives its entry if it is live.
    pub(super) fn step(&mut self) -> io::Result<Option<Entry>> {
        if self.listed.is_none() {
            let here = (self.segment, self.rest.start);
            if let Some(header) = self.header() {
                self.rest.start = here.1.saturating_add((header.len() + header.shard.payload_len()) as u32);
                let Chunk { id, len, .. } = header.shard.chunk;
                let entry = self.engine.get(id, ReadMode::Wait)?.filter(|entry| entry.location() == here);
                let is_small = id.blob.is_pack() || (id.index == 0 && len <= LARGEST_PACKED);
                self.passed_small_objects |= entry.is_none() && is_small;
                return Ok(entry);
            }
            let is_left = |entry: &Entry| entry.segment == self.segment && entry.location() >= here;
            let mut entries = self.engine.entries_in_log_order(is_left)?;
            entries.reverse();
            self.listed = Some(entries);
        }
        let entry = self.listed.as_mut().and_then(Vec::pop);
        self.rest.start =
            entry.map_or(self.rest.end, |it| it.offset.saturating_add(it.record_len() as u32)).max(self.rest.start);
        Ok(entry)
    }
}

impl Engine {
    /// Calls `each` on the live shards from a place on, within one segment and until `go_on` says to stop, given the
    /// bytes passed. What `each` reads comes from the device. Gives the place to go on from, unless this was the end.
    pub(crate) fn walk_live_shards<E: From<io::Error>>(
        &self,
        from: Place,
        go_on: impl Fn(u32) -> bool,
        mut each: impl FnMut(Entry) -> Result<(), E>,
    ) -> Result<Option<Place>, E> {
        let last = from.last.or_else(|| self.tables.read().segments.keys().next_back().copied());
        let next_used = |from| {
            let used = self.tables.read().segments.range(from..).find(|it| it.1.shards > 0).map(|it| *it.0);
            used.filter(|_| used <= last)
        };
        let Some(segment) = next_used(from.segment) else { return Ok(None) };
        let mut walk = Walk::new(self, segment, if segment == from.segment { from.offset } else { 0 });
        let (start, file) = (walk.rest.start, self.segment(segment, ReadMode::Wait));
        file.iter().for_each(|file| file.forget_cached(start.into(), walk.rest.len() as u64));
        while !walk.is_over() {
            walk.step()?.map(&mut each).transpose()?;
            if !go_on(walk.rest.start - start) {
                break;
            }
        }
        if walk.passed_small_objects && self.tables.write().to_erase.insert(segment) {
            // If this fails, the next checkpoint saves the mark.
            let _ = self.save_index(&mut self.writer.lock(), |_| {});
        }
        // What nobody will read again must not push out what clients do.
        file.iter().for_each(|file| file.forget_cached(start.into(), (walk.rest.start - start).into()));
        Ok(match walk.is_over() {
            true => segment.checked_add(1).and_then(next_used).map(|segment| Place { segment, offset: 0, last }),
            false => Some(Place { segment, offset: walk.rest.start, last }),
        })
    }

    /// Every record of a segment that has a header, live or not, as an entry for a whole shard.
    pub(super) fn records(&self, segment: u32, mut each: impl FnMut(Entry) -> io::Result<()>) -> io::Result<()> {
        let file = self.segment(segment, ReadMode::Wait)?;
        let (size, mut next) =
            (self.tables.read().segments.get(&segment).map_or(0, |it| it.bytes).min(file.size()?), 0);
        while let Some((site, header)) = record::find(&*file, size, self.site(segment, next), &|| self.check_reading())?
        {
            let entry = Entry::of_record(site, &header);
            next = entry.offset.saturating_add(entry.record_len() as u32);
            each(entry)?;
        }
        Ok(())
    }
}
