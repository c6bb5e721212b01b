//! Saying which shards the drive holds, from the index alone.
//!
//! The workers act on what these answers leave out, so a shard is never given as absent while a hole in the index may
//! hide it. Listings and digests are given only under exactly the caller's map, when no write under an older one can
//! still arrive.

use std::ops::RangeInclusive;

use super::drive::Drive;
use crate::digest::RangeId;
use crate::engine::{Entry, ReadMode, State};
use crate::ids::{ChunkId, Epoch};
use crate::message::{Failure, Held, MAX_BATCH, Reply};

pub(super) fn held(entry: Entry) -> Held {
    Held { shard: entry.shard, damaged: entry.state == State::Damaged }
}

impl Drive {
    /// One page of the shards at some positions, and the position from which to go on.
    pub(super) fn list(&self, epoch: Epoch, positions: RangeInclusive<u64>) -> Result<Reply, Failure> {
        self.require_epoch(epoch)?;
        let (mut shards, mut next) = (Vec::<Held>::new(), None);
        self.engine.scan(*positions.start(), |entry| {
            let position = entry.id().position();
            // A page never ends within a position, which all encodings of one chunk share.
            let page_full = shards.len() >= MAX_BATCH && shards[shards.len() - 1].shard.chunk.id.position() < position;
            if position > *positions.end() || page_full {
                next = Some(position).filter(|position| positions.contains(position));
                return false;
            }
            shards.push(held(entry));
            true
        })?;
        self.refuse_hidden(*positions.start()..=next.unwrap_or(*positions.end()))?;
        Ok(Reply::Listing { held: shards, next })
    }

    /// What cannot be read is never given as absent, except to a salvage, which must make do with what is there.
    pub(super) fn refuse_hidden(&self, positions: RangeInclusive<u64>) -> Result<(), Failure> {
        let is_hidden = !self.read_only && self.engine.may_hide(positions);
        if is_hidden { Err(Failure::Disk("part of its index is damaged, and is being mended".into())) } else { Ok(()) }
    }

    pub(super) fn digests(&self, epoch: Epoch, ranges: RangeInclusive<RangeId>) -> Result<Reply, Failure> {
        self.require_epoch(epoch)?;
        Ok(Reply::Digests(self.engine.digests(ranges)))
    }

    pub(super) fn stat(&self, chunks: &[ChunkId]) -> Result<Reply, Failure> {
        let found = chunks.iter().map(|&id| match self.engine.get(id, ReadMode::Wait)? {
            Some(entry) => Ok(Some(held(entry))),
            None => self.refuse_hidden(id.position()..=id.position()).map(|()| None),
        });
        found.collect::<Result<_, _>>().map(Reply::Found)
    }
}
