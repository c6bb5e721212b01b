//! The messages between the journal's writer and the drives.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tomos_codec::Layout;

use super::anchor::{Anchor, Ballot, Position};

/// The most bytes in one entry or one piece of a snapshot, and so in one shard.
pub(crate) const MAX_PAYLOAD: usize = 1 << 20;
/// An entry's first byte says whether it holds the first part of a message, the last, or both.
pub(crate) const FIRST: u8 = 1;
pub(crate) const LAST: u8 = 2;

/// A message to the journal's files on one drive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request(pub(crate) Ask);

/// The answer to a [`Request`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply(pub(crate) Answer);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Ask {
    Status,
    /// Refuse lower generations from now on.
    Seal {
        generation: u64,
    },
    /// Seal, and keep the anchor if it is newer. Only this ends a drive's being blank. `trim` says that the anchor is
    /// on a quorum, so that files it does not need may go.
    Install {
        ballot: Ballot,
        anchor: Option<Anchor>,
        trim: bool,
    },
    /// Flush a record to a log file that was begun at `cut` or later.
    Append {
        cut: Ballot,
        record: Record,
    },
    /// Give the next log file, from number `file` on, that was begun at `cut` or later and may hold `entry` or later.
    ReadLog {
        cut: Ballot,
        entry: u64,
        file: u64,
    },
    WritePiece {
        snapshot: Ballot,
        offset: u64,
        shard: Bytes,
        flush: bool,
    },
    ReadPiece {
        snapshot: Ballot,
        offset: u64,
        len: usize,
    },
    /// Keep the journal's files and the catalog's copies in a folder of their own, since the writer of this
    /// generation is about to replace them. Format level 1 does not know this.
    SetAside {
        generation: u64,
    },
}

impl Ask {
    /// Whether it writes to the drive.
    pub(crate) fn writes(&self) -> bool {
        !matches!(self, Ask::Status | Ask::ReadLog { .. } | Ask::ReadPiece { .. })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Status(Box<DriveStatus>),
    Done,
    /// The records of one file, with `None` where some are unreadable, and the number to go on from.
    Log {
        records: Vec<Option<Record>>,
        next: Option<u64>,
    },
    Piece(Bytes),
    /// The piece is missing or fails its checksum.
    Damaged,
    /// The drive has no anchor file, or cannot read it: it cannot tell what it was given.
    Blank,
    /// A later writer has sealed the drive.
    Fenced,
}

/// What a drive knows about the journal.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct DriveStatus {
    pub(crate) generation: u64,
    /// When the drive last ceased to be blank. It may have lost anything older.
    pub(crate) born: Ballot,
    pub(crate) anchor: Option<Anchor>,
    pub(crate) log_bytes: u64,
    pub(crate) files_missing: bool,
    /// Whether it was given a share of its anchor's snapshot.
    pub(crate) has_snapshot: bool,
}

/// One shard of one attempt at an entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) ballot: Ballot,
    pub(crate) position: Position,
    pub(crate) layout: Layout,
    pub(crate) index: u8,
    /// The length of the whole entry.
    pub(crate) len: usize,
    pub(crate) shard: Bytes,
}
