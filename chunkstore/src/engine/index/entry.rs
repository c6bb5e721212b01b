//! What the index knows of one chunk. A server holds at most one shard of each.

use std::ops::Range;

use crate::engine::record::{Header, Site};
use crate::ids::ChunkId;
use crate::shard::Shard;

/// What became of the shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum State {
    Whole = 0,
    /// It failed a check. It is kept until replaced, since its other stripes may yet be needed.
    Damaged = 1,
    /// A tombstone. It hides the chunk's entries in older runs.
    Deleted = 2,
}

/// A shard and where its record lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub(crate) shard: Shard,
    pub(crate) segment: u32,
    pub(crate) offset: u32,
    pub(crate) header_len: u8,
    pub(crate) state: State,
}

impl Entry {
    pub(super) const LEN: usize = Shard::LEN + 10;

    /// The entry of a record that was found in a segment. It counts as whole until a check says otherwise.
    pub(crate) fn of_record(site: Site, header: &Header) -> Self {
        let Site { segment, offset, .. } = site;
        Entry { shard: header.shard, segment, offset, header_len: header.len() as u8, state: State::Whole }
    }

    /// The segment and offset of the record. Of two records, the greater was written later.
    pub(crate) fn location(&self) -> (u32, u32) {
        (self.segment, self.offset)
    }

    pub(crate) fn id(&self) -> ChunkId {
        self.shard.chunk.id
    }

    pub(crate) fn record_len(&self) -> usize {
        usize::from(self.header_len) + self.shard.payload_len()
    }

    /// The offset and length in the segment of some stripes' blocks. Stripes past the shard's end are left out.
    pub(crate) fn extent(&self, stripes: Range<usize>) -> (u64, usize) {
        let span = self.shard.span(stripes.start..stripes.end.min(self.shard.chunk.stripes().end));
        (u64::from(self.offset) + u64::from(self.header_len) + span.start as u64, span.len())
    }

    pub(super) fn encode(&self, into: &mut Vec<u8>) {
        into.extend(self.shard.to_bytes());
        into.extend(self.segment.to_le_bytes());
        into.extend(self.offset.to_le_bytes());
        into.extend([self.header_len, self.state as u8]);
    }

    /// The id alone, which is all that a search needs.
    pub(super) fn parse_id(bytes: &[u8; Self::LEN]) -> ChunkId {
        ChunkId::from_bytes(bytes.first_chunk().expect("an entry starts with an id"))
    }

    pub(super) fn parse(bytes: &[u8; Self::LEN]) -> Option<Self> {
        let (shard, rest) = bytes.split_at(Shard::LEN);
        let (segment, rest) = rest.split_first_chunk()?;
        let (offset, rest) = rest.split_first_chunk()?;
        Some(Entry {
            shard: Shard::from_bytes(shard)?,
            segment: u32::from_le_bytes(*segment),
            offset: u32::from_le_bytes(*offset),
            header_len: rest[0],
            state: *[State::Whole, State::Damaged, State::Deleted].get(usize::from(rest[1]))?,
        })
    }
}
