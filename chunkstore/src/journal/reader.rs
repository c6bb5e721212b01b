//! Reading a journal back: its snapshot, and the log from a position to its end.
//!
//! **Invariant:** running out of records is not the end of the log. [`LogReader::end`] accepts it only if a read quorum
//! of each set is sure to have lost nothing beyond that point, since each acknowledged entry is on one of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream, StreamExt};

use super::roster::Roster;
use super::{JournalError, coding};
use crate::DriveId;
use crate::journal_files::anchor::{Anchor, Ballot, Position, Set, members_of};
use crate::journal_files::protocol::{Answer, Ask, FIRST, LAST, MAX_PAYLOAD, Record};

impl Set {
    /// Succeeds if those that were `heard` must include a member of every write.
    pub(super) fn check_read_quorum(&self, heard: impl Fn(DriveId) -> bool) -> Result<(), JournalError> {
        let (heard, members) = (self.count(heard), self.members.len());
        let needed = members.saturating_sub(self.parity);
        if heard >= needed { Ok(()) } else { Err(JournalError::TooFewToRead { heard, needed, members }) }
    }
}

/// A journal as one anchor describes it.
pub struct Reader {
    roster: Roster,
    anchor: Arc<Anchor>,
    /// The drives to read the log from, each with the ballot below which it may have lost records.
    pub(super) drives: BTreeMap<DriveId, Ballot>,
}

impl Reader {
    pub(super) fn new(roster: Roster, anchor: Arc<Anchor>, drives: BTreeSet<DriveId>) -> Self {
        let drives = members_of(anchor.holding()).intersection(&drives).map(|id| (*id, Ballot::default())).collect();
        Reader { roster, anchor, drives }
    }

    /// The snapshot's position, and its bytes.
    pub fn snapshot(&self) -> (Position, BoxStream<'static, Result<Bytes, JournalError>>) {
        let (roster, anchor) = (self.roster.clone(), self.anchor.clone());
        let pieces = stream::iter(0..anchor.snapshot.pieces()).then(move |piece| {
            let (roster, anchor) = (roster.clone(), anchor.clone());
            async move { anchor.snapshot.read_piece(&roster, piece).await }
        });
        (self.anchor.snapshot.position, pieces.boxed())
    }

    /// The log after `from`, if it passes through there.
    pub async fn log(&self, from: Position) -> Result<LogReader, JournalError> {
        let snapshot = &self.anchor.snapshot;
        if from.entry <= snapshot.position.entry && from != snapshot.position {
            return Err(JournalError::Diverged(from.entry));
        }
        let cursor = |doubt| Cursor { file: Some(0), reached: Position::default(), doubt, in_damage: false };
        let mut log = LogReader {
            roster: self.roster.clone(),
            anchor: self.anchor.clone(),
            cursors: self.drives.iter().map(|(drive, born)| (*drive, cursor(*born))).collect(),
            records: BTreeMap::new(),
            start: from.entry,
            position: from,
            certain: snapshot.taken,
            last: None,
            message: None,
            began_within_message: false,
            suspects: Vec::new(),
            unreadable: 0,
        };
        let records = log.take(from.entry).await;
        match records.iter().filter(|(_, record)| record.position == from).map(|(_, record)| record.ballot).max() {
            Some(ballot) => log.certain = log.certain.max(ballot),
            None if from == snapshot.position => {}
            None => return Err(JournalError::Diverged(from.entry)),
        }
        Ok(log)
    }
}

/// How far one drive's log has been read.
struct Cursor {
    /// The next file, or `None` at the end.
    file: Option<u64>,
    /// That of the last record read.
    reached: Position,
    /// The drive may have lost records with lower ballots.
    doubt: Ballot,
    /// Whether the last thing read was unreadable.
    in_damage: bool,
}

/// The logs of all drives, merged into messages.
pub struct LogReader {
    roster: Roster,
    anchor: Arc<Anchor>,
    cursors: BTreeMap<DriveId, Cursor>,
    /// Records that were read ahead, by entry.
    records: BTreeMap<u64, Vec<(DriveId, Record)>>,
    start: u64,
    position: Position,
    /// Every acknowledged record with a lower ballot is at or before `position`.
    certain: Ballot,
    last: Option<Bytes>,
    /// The parts so far of a message.
    message: Option<Vec<u8>>,
    began_within_message: bool,
    /// The drives that may have lost their shard of the last entry, unless that entry was never finished.
    suspects: Vec<DriveId>,
    /// How many records so far failed their checksums. Several in a row count as one.
    pub(super) unreadable: u64,
}

/// The proven end of a log.
pub struct End {
    pub(super) position: Position,
    pub(super) doubtful: Option<Bytes>,
}

/// The records of one entry, sorted by ballot, as attempts.
fn attempts(records: &[(DriveId, Record)]) -> impl DoubleEndedIterator<Item = &[(DriveId, Record)]> {
    records.chunk_by(|(_, a), (_, b)| a.ballot == b.ballot)
}

impl LogReader {
    /// The last entry read.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Fails if reading began between the parts of a message, which a reading from the snapshot would have whole.
    pub fn check_start(&self) -> Result<(), JournalError> {
        if self.began_within_message { Err(JournalError::Diverged(self.start)) } else { Ok(()) }
    }

    /// The next whole message that ends at or before entry `limit`, or `None` if no more can be decoded.
    pub async fn next(&mut self, limit: u64) -> Option<Vec<u8>> {
        while self.position.entry < limit {
            let mut records = self.take(self.position.entry + 1).await;
            records.sort_by_key(|(_, record)| record.ballot);
            let (ballot, position, payload) = self.decode(&records)?;
            let continues = payload.first().is_some_and(|flags| flags & FIRST == 0);
            if continues && self.last.is_none() && self.position != self.anchor.snapshot.position {
                self.began_within_message = true;
                return None;
            }
            self.blame_suspects();
            self.suspects = self.lacking(&records);
            (self.position, self.certain, self.last) = (position, self.certain.max(ballot), Some(payload.clone()));
            // The parts of a message whose writing failed are followed by a first part, or by a void entry.
            let (flags, part) = payload.split_first().map_or((0, &[][..]), |(flags, part)| (*flags, part));
            if flags & FIRST != 0 {
                self.message = Some(Vec::new());
            }
            self.message.iter_mut().for_each(|message| message.extend_from_slice(part));
            if flags & LAST != 0 && self.message.is_some() {
                return self.message.take();
            }
        }
        None
    }

    /// Once [`LogReader::next`] has run out: proves that no acknowledged entry lies further on.
    pub fn end(self) -> Result<End, JournalError> {
        // An entry is begun only when the one before it is durable, so any record left means that the next one was.
        if !self.records.is_empty() || self.position.entry < self.anchor.floor {
            return Err(JournalError::Lost(format!("entry {} of the journal", self.position.entry + 1)));
        }
        for set in self.anchor.voting() {
            let sure = |cursor: &Cursor| !cursor.in_damage && cursor.doubt <= self.certain.max(set.since);
            set.check_read_quorum(|drive| self.cursors.get(&drive).is_some_and(sure))?;
        }
        // A member whose log stops short was away, or was put back from an old copy. Only the second needs mending.
        // The entries that tell them apart may lie before where this reading began, so maintenance reads them.
        let (finished, snapshot) =
            (self.position.entry - u64::from(self.last.is_some()), self.anchor.snapshot.position);
        for (drive, cursor) in &self.cursors {
            let reached = if cursor.reached.entry > snapshot.entry { cursor.reached } else { snapshot };
            self.roster.with(*drive, |state| state.gap_after = (reached.entry < finished).then_some(reached));
        }
        Ok(End { position: self.position, doubtful: self.last })
    }

    /// The latest attempt that can be decoded and follows from the entry before. Any attempt later than an
    /// acknowledged one is a recovery's copy of it.
    fn decode(&self, records: &[(DriveId, Record)]) -> Option<(Ballot, Position, Bytes)> {
        attempts(records).rev().find_map(|attempt| {
            let (_, first) = attempt.first().filter(|(_, first)| first.len <= MAX_PAYLOAD)?;
            let shards = attempt.iter().map(|(_, record)| (usize::from(record.index), record.shard.clone())).collect();
            let payload = coding::decode(first.layout, first.len, &shards)?;
            (self.position.after(&payload) == first.position).then(|| (first.ballot, first.position, payload.into()))
        })
    }

    /// If the last attempt cannot be whole, the drives without a shard of it. One that was put back from an old copy
    /// has no other sign of it.
    fn lacking(&self, records: &[(DriveId, Record)]) -> Vec<DriveId> {
        let unheard = self.anchor.holding().map(|set| set.count(|drive| !self.cursors.contains_key(&drive))).max();
        let whole = |attempt: &[(_, Record)]| attempt.len() + unheard.unwrap_or(0) >= attempt[0].1.layout.width();
        let last = attempts(records).next_back().filter(|last| !whole(last));
        let lacks = |drive: &DriveId| last.is_some_and(|last| last.iter().all(|(holder, _)| holder != drive));
        self.cursors.keys().copied().filter(lacks).collect()
    }

    /// Notes that the suspects are damaged, once the last entry is known to have been finished.
    pub(super) fn blame_suspects(&mut self) {
        self.suspects.drain(..).for_each(|drive| self.roster.with(drive, |state| state.damaged = true));
    }

    /// Every record of an entry. A recovery may write an entry again after the next was begun, but after no later one.
    async fn take(&mut self, entry: u64) -> Vec<(DriveId, Record)> {
        loop {
            let (cut, start) = (self.anchor.snapshot.taken, self.start);
            let behind = self.cursors.iter().filter(|(_, cursor)| cursor.reached.entry <= entry + 1);
            let asks = behind.filter_map(|(drive, cursor)| {
                Some(self.roster.clone().ask_one(*drive, Ask::ReadLog { cut, entry: start, file: cursor.file? }))
            });
            let asks: Vec<_> = asks.collect();
            if asks.is_empty() {
                return self.records.remove(&entry).unwrap_or_default();
            }
            for (drive, answer) in join_all(asks).await {
                self.absorb(drive, answer, entry);
            }
        }
    }

    fn absorb(&mut self, drive: DriveId, answer: Option<Answer>, from: u64) {
        let Some(cursor) = self.cursors.get_mut(&drive) else { return };
        let Some(Answer::Log { records, next }) = answer else {
            (cursor.file, cursor.in_damage) = (None, true);
            return;
        };
        cursor.file = next.filter(|next| Some(*next) > cursor.file);
        for record in records {
            let Some(record) = record else {
                cursor.in_damage = true;
                self.unreadable += 1;
                self.roster.with(drive, |state| state.damaged = true);
                continue;
            };
            if std::mem::take(&mut cursor.in_damage) {
                cursor.doubt = cursor.doubt.max(record.ballot);
            }
            cursor.reached = record.position;
            if record.position.entry >= from {
                self.records.entry(record.position.entry).or_default().push((drive, record));
            }
        }
    }
}
