//! How much a journal takes on the drives, and when that is worth a new snapshot.

use std::sync::atomic::Ordering::SeqCst;

use super::{Journal, Position};

/// For each member: a log is never too long before it takes the first of these. It may take twice as much as the
/// snapshot until it reaches the second, and half as much from there on.
const SHORT_LOG: u64 = 16 << 20;
const MEDIUM_LOG: u64 = 32 << 20;
/// On all members together, when one of them is full. That is well within the room that a drive leaves for the log.
const SHORT_LOG_WHEN_FULL: u64 = 2 << 20;
/// Less than this is not worth giving back.
const LEAST_WASTE: u64 = 1 << 20;

/// What a journal takes, on all drives together.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub log_bytes: u64,
    pub snapshot_bytes: u64,
    pub snapshot_position: Position,
    members: u64,
    data_shards: u64,
}

impl Usage {
    /// Whether the log must be cut, however busy the journal is. A snapshot is no larger than the one before it and
    /// the log together, so snapshots write at most three times what the log does.
    pub(super) fn is_long(&self, a_member_is_full: bool) -> bool {
        let allowance = if a_member_is_full {
            SHORT_LOG_WHEN_FULL
        } else {
            (2 * self.snapshot_bytes).clamp(SHORT_LOG * self.members, MEDIUM_LOG * self.members)
        };
        self.log_bytes >= allowance.max(self.snapshot_bytes / 2)
    }

    /// Whether a snapshot of at most `len` bytes would give back over a quarter of what it takes.
    pub fn is_wasteful(&self, len: u64) -> bool {
        let needed = len / self.data_shards * self.members;
        let waste = self.log_bytes + self.snapshot_bytes.saturating_sub(needed);
        waste > LEAST_WASTE.max(needed / 4)
    }
}

impl Journal {
    /// What the journal takes. It asks no drive.
    pub fn usage(&self) -> Usage {
        let snapshot = &self.anchor().snapshot;
        Usage {
            log_bytes: self.log_bytes.load(SeqCst),
            snapshot_bytes: snapshot.stored_bytes(),
            snapshot_position: snapshot.position,
            // A snapshot on few holders takes more, and so may the next.
            members: snapshot.holders.len().max(1) as u64,
            data_shards: snapshot.holders.len().saturating_sub(snapshot.parity).max(1) as u64,
        }
    }
}
