//! Snapshots: a stream of bytes, cut into pieces that are coded like entries, in one file on each holder.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use tomos_codec::Layout;

use super::roster::{Answers, Roster};
use super::{Journal, JournalError, coding};
use crate::DriveId;
use crate::journal_files::anchor::{Position, Set, Snapshot};
use crate::journal_files::protocol::{Answer, Ask, MAX_PAYLOAD};

const PIECE: usize = MAX_PAYLOAD;
/// Flushing as it goes keeps a snapshot from piling up dirty pages that a commit's flush would wait for.
const PIECES_PER_FLUSH: u64 = 4;

/// Everything that the log up to a position amounts to.
pub struct Image {
    pub position: Position,
    pub bytes: BoxStream<'static, Result<Bytes, String>>,
}

/// The state that a journal keeps.
#[async_trait]
pub trait Source: Sync {
    /// The state as of [`Journal::position`] at some moment during this call.
    async fn image(&self, journal: &Journal) -> Result<Image, String>;
}

fn offset_of(layout: Layout, piece: u64) -> u64 {
    piece * (4 + coding::shard_len(layout, PIECE)) as u64
}

impl Snapshot {
    pub(super) fn pieces(&self) -> u64 {
        self.len.div_ceil(PIECE as u64)
    }

    /// What it takes on all drives together.
    pub(super) fn stored_bytes(&self) -> u64 {
        self.len / self.holders.len().saturating_sub(self.parity).max(1) as u64 * self.holders.len() as u64
    }

    fn layout(&self) -> Option<Layout> {
        coding::layout_on(self.holders.len(), self.parity)
    }

    /// The length of a piece, and the request for a holder's shard of it.
    fn locate(&self, layout: Layout, piece: u64) -> (usize, Ask) {
        let len = (self.len - piece * PIECE as u64).min(PIECE as u64) as usize;
        let offset = offset_of(layout, piece);
        (len, Ask::ReadPiece { snapshot: self.taken, offset, len: coding::shard_len(layout, len) })
    }

    /// Has the holders check their shards, and counts those that are missing or fail their checksums. Maintenance waits
    /// for this, so a holder that lags is not waited for, and is passed over until it has answered.
    pub(super) async fn count_damaged_shards(&self, roster: &Roster) -> u64 {
        let (Some(layout), mut damaged) = (self.layout(), 0) else { return 0 };
        for piece in 0..self.pieces() {
            let (_, ask) = self.locate(layout, piece);
            let up = roster.up();
            let is_ready = |drive: &&DriveId| up.contains(drive) && !roster.with(**drive, |state| state.is_overdue());
            let asks = self.holders.iter().filter(is_ready).map(|&drive| (drive, ask.clone())).collect();
            let answers = roster.ask(asks, |answers| answers.len() >= layout.k()).await;
            damaged += answers.values().filter(|answer| matches!(answer, Answer::Damaged)).count() as u64;
        }
        damaged
    }

    /// Reads one piece from all the holders that are prompt, and from the others if it must.
    pub(super) async fn read_piece(&self, roster: &Roster, piece: u64) -> Result<Bytes, JournalError> {
        let lost = || JournalError::Lost("the journal's snapshot".into());
        let layout = self.layout().ok_or_else(lost)?;
        let (len, ask) = self.locate(layout, piece);
        let intact = |answers: &Answers| answers.values().filter(|answer| matches!(answer, Answer::Piece(_))).count();
        let prompt = roster.prompt(&self.holders);
        let others = self.holders.iter().copied().filter(|drive| !prompt.contains(drive)).collect();
        let mut shards = BTreeMap::new();
        for drives in [prompt, others] {
            let needed = layout.k().saturating_sub(shards.len());
            let asks = drives.into_iter().map(|drive| (drive, ask.clone())).collect();
            let mut answers = roster.ask(asks, |answers| intact(answers) >= needed).await;
            for (index, drive) in self.holders.iter().enumerate() {
                if let Some(Answer::Piece(shard)) = answers.remove(drive) {
                    shards.insert(index, shard);
                }
            }
            if let Some(bytes) = coding::decode(layout, len, &shards) {
                return Ok(bytes.into());
            }
        }
        Err(lost())
    }
}

impl Journal {
    /// Writes a snapshot to the members of `set` that can take one, while entries go on being added. On a failure it
    /// returns `None`, with the members at fault added to `failed`.
    pub(super) async fn write_snapshot(
        &self,
        set: &Set,
        source: &dyn Source,
        failed: &mut BTreeSet<DriveId>,
    ) -> Result<Option<Snapshot>, JournalError> {
        let holders = self.roster.targets(set, failed)?;
        let layout = coding::layout_on(holders.len(), set.parity).ok_or_else(|| self.roster.too_few(set, 0))?;
        let taken = {
            let mut head = self.head.lock().await;
            head.cut = head.tick();
            head.cut
        };
        let Image { position, mut bytes } = source.image(self).await.map_err(JournalError::Source)?;
        let (mut buffer, mut len, mut piece, mut ended) = (BytesMut::new(), 0, 0, false);
        while !ended || !buffer.is_empty() {
            // One byte of look-ahead tells whether this piece is the last, which must be flushed.
            while !ended && buffer.len() <= PIECE {
                match bytes.try_next().await.map_err(JournalError::Source)? {
                    Some(more) => buffer.extend_from_slice(&more),
                    None => ended = true,
                }
            }
            let payload = buffer.split_to(buffer.len().min(PIECE));
            let (offset, flush) = (offset_of(layout, piece), buffer.is_empty() || (piece + 1) % PIECES_PER_FLUSH == 0);
            let shards = coding::encode(layout, &payload).into_iter();
            let asks = shards.map(|shard| Ask::WritePiece { snapshot: taken, offset, shard, flush });
            // Nobody waits for a snapshot, and starting again is dear, so a slow member gets its whole time limit.
            let done = self.roster.ask(holders.iter().copied().zip(asks).collect(), |_| false).await;
            if done.len() < holders.len() {
                failed.extend(holders.iter().filter(|drive| !done.contains_key(drive)));
                return Ok(None);
            }
            len += payload.len() as u64;
            piece += 1;
        }
        Ok(Some(Snapshot { taken, position, len, holders, parity: set.parity }))
    }
}
