//! The anchor: the small record, kept on every drive, that says where the journal is.

use std::collections::BTreeSet;

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use crate::{DriveId, StoreId};

/// Orders everything that any writer sends. Each attempt at a write has a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub(crate) generation: u64,
    pub(crate) count: u64,
}

/// A point in the log. The digest covers every entry up to it, so equal positions mean equal histories.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub entry: u64,
    #[serde(with = "postcard::fixint::le")]
    pub digest: u64,
}

impl Position {
    pub(crate) fn after(self, payload: &[u8]) -> Position {
        let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
        digest.update(&self.digest.to_le_bytes());
        digest.update(payload);
        Position { entry: self.entry + 1, digest: digest.finalize() }
    }
}

/// The drives that entries are written to.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Set {
    /// In ascending order.
    pub(crate) members: Vec<DriveId>,
    pub(crate) parity: usize,
    /// Nothing was written to this set under a lower ballot.
    pub(crate) since: Ballot,
}

impl Set {
    pub(crate) fn count(&self, which: impl Fn(DriveId) -> bool) -> usize {
        self.members.iter().filter(|drive| which(**drive)).count()
    }
}

/// Where the catalog as of one position is kept.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// Names it. It also replaces every record with a lower ballot.
    pub(crate) taken: Ballot,
    pub(crate) position: Position,
    pub(crate) len: u64,
    /// Shard `i` of each piece is on holder `i`.
    pub(crate) holders: Vec<DriveId>,
    pub(crate) parity: usize,
}

/// Of two anchors, the one with the higher ballot holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Anchor {
    pub(crate) store: StoreId,
    pub(crate) ballot: Ballot,
    pub(crate) set: Set,
    /// Sets that are handing over. Until they have, a write or a recovery needs its quorum of each of them too.
    pub(crate) leaving: Vec<Set>,
    /// Sets that have handed over, and still hold the snapshot or entries after it.
    pub(crate) former: Vec<Set>,
    /// The log is known to reach this entry.
    pub(crate) floor: u64,
    pub(crate) snapshot: Snapshot,
}

impl Anchor {
    /// The sets whose quorums count.
    pub(crate) fn voting(&self) -> impl Iterator<Item = &Set> {
        self.leaving.iter().chain([&self.set])
    }

    /// The sets that hold anything.
    pub(crate) fn holding(&self) -> impl Iterator<Item = &Set> {
        self.former.iter().chain(self.voting())
    }
}

/// Each member of the sets, once.
pub(crate) fn members_of<'a>(sets: impl Iterator<Item = &'a Set>) -> BTreeSet<DriveId> {
    sets.flat_map(|set| &set.members).copied().collect()
}
