//! Turning blocks from any shards of a chunk back into a range of its bytes. It does no I/O.
//!
//! - A block is kept only if it passes its checksum, which also covers its chunk, its shard's number and its stripe. So
//!   a corrupt or misplaced block is never decoded or returned.
//! - Each stripe is decoded by itself, so a chunk can be read even if every shard is damaged somewhere.

use std::ops::Range;

use bytes::Bytes;
use tomos_codec::Decoder;

use crate::shard::{Chunk, Shard};

/// The intact blocks that a read has so far.
pub(super) struct Assembler {
    pub(super) chunk: Chunk,
    /// The bytes that are wanted.
    range: Range<usize>,
    /// The stripes that they lie in.
    pub(super) stripes: Range<usize>,
    /// For each of those stripes, its blocks with their shards' numbers, ascending.
    blocks: Vec<Vec<(usize, Bytes)>>,
}

impl Assembler {
    pub(super) fn new(chunk: Chunk, range: Range<usize>) -> Self {
        let stripes = range.start / chunk.whole_stripe_len()..range.end.div_ceil(chunk.whole_stripe_len());
        Assembler { chunk, range, blocks: vec![Vec::new(); stripes.len()], stripes }
    }

    /// The part of a stripe that is wanted, and the length of its rows.
    fn wanted(&self, stripe: usize) -> (Range<usize>, usize) {
        let (start, len) = (stripe * self.chunk.whole_stripe_len(), self.chunk.stripe_len(stripe));
        (self.range.start.saturating_sub(start)..(self.range.end - start).min(len), self.chunk.code().row_len(len))
    }

    fn wanted_rows(&self, stripe: usize) -> Range<usize> {
        let (wanted, row_len) = self.wanted(stripe);
        wanted.start / row_len..wanted.end.div_ceil(row_len)
    }

    /// The stripes in which a row is wanted.
    pub(super) fn stripes_of_row(&self, row: usize) -> Option<Range<usize>> {
        let mut stripes = self.stripes.clone().filter(|&stripe| self.wanted_rows(stripe).contains(&row));
        let first = stripes.next()?;
        Some(first..stripes.next_back().unwrap_or(first) + 1)
    }

    /// Keeps the blocks that pass their checks, and says whether all did.
    pub(super) fn add(&mut self, claimed: Shard, stripes: Range<usize>, bytes: Bytes) -> bool {
        // Only the shard's number is taken on trust, and the checksums cover that.
        let shard = self.chunk.shard(claimed.index.into());
        if !shard.is_valid() || bytes.len() != shard.span(stripes.clone()).len() {
            return false;
        }
        let (base, mut all_intact) = (shard.span(stripes.clone()).start, true);
        for stripe in stripes {
            let start = shard.span(stripe..stripe + 1).start - base;
            let have = &mut self.blocks[stripe - self.stripes.start];
            match (
                shard.checked_block(stripe, &bytes[start..]),
                have.binary_search_by_key(&shard.index.into(), |it| it.0),
            ) {
                (Some(block), Err(at)) => have.insert(at, (shard.index.into(), bytes.slice_ref(block))),
                (Some(_), Ok(_)) => {}
                (None, _) => all_intact = false,
            }
        }
        all_intact
    }

    /// Whether the wanted bytes can be had without decoding.
    pub(super) fn has_all_rows(&self) -> bool {
        self.stripes.clone().all(|stripe| self.has_rows(stripe))
    }

    fn has_rows(&self, stripe: usize) -> bool {
        let have = &self.blocks[stripe - self.stripes.start];
        self.chunk.codec.is_systematic() && self.wanted_rows(stripe).all(|row| have.iter().any(|it| it.0 == row))
    }

    /// Whether every stripe has its wanted rows, or `k` blocks to decode them from.
    pub(super) fn is_complete(&self) -> bool {
        let mut stripes = self.stripes.clone().zip(&self.blocks);
        stripes.all(|(stripe, have)| have.len() >= self.chunk.layout.k() || self.has_rows(stripe))
    }

    /// The wanted bytes, in order; `None` unless complete.
    pub(super) fn assemble(&self) -> Option<Vec<Bytes>> {
        let (mut pieces, mut planned) = (Vec::new(), None::<(Vec<usize>, Decoder)>);
        for (stripe, have) in self.stripes.clone().zip(&self.blocks) {
            let (wanted, row_len) = self.wanted(stripe);
            let mut decoded = Vec::new();
            if !self.has_rows(stripe) {
                let (numbers, shards): (Vec<_>, Vec<_>) =
                    have.get(..self.chunk.layout.k())?.iter().map(|(number, block)| (*number, &block[..])).unzip();
                if planned.as_ref().is_none_or(|(for_numbers, _)| *for_numbers != numbers) {
                    planned = Some((numbers.clone(), Decoder::new(self.chunk.code(), &numbers).ok()?));
                }
                let decoder = &mut planned.as_mut()?.1;
                let mut rows = vec![0; decoder.lost_rows().len() * row_len];
                decoder.decode(&shards, &mut rows.chunks_mut(row_len).collect::<Vec<_>>());
                let mut rows = Bytes::from(rows);
                decoded = decoder.lost_rows().iter().map(|&row| (row, rows.split_to(row_len))).collect();
            }
            for row in self.wanted_rows(stripe) {
                // The dispersed code has all its rows decoded, so its shards are never taken for rows.
                let (start, (_, block)) = (row * row_len, decoded.iter().chain(have).find(|it| it.0 == row)?);
                pieces.push(block.slice(wanted.start.saturating_sub(start)..(wanted.end - start).min(row_len)));
            }
        }
        Some(pieces)
    }
}
