//! Telling a drive that is merely behind from one that knows a history which this journal does not have.
//!
//! **Invariant:** nothing is written to a drive until its evidence has been checked against the lineage.
//!
//! Each writer records the entry at which it took over. An earlier writer made no entry after that one durable, or the
//! recovery would have found it. So a drive that shows one proves that the recovery read old copies of its drives.

use serde::{Deserialize, Serialize};

use super::Members;
use crate::DriveId;
use crate::journal_files::anchor::Ballot;
use crate::journal_files::protocol::{Answer, Ask, DriveStatus, Request};

/// Older takeovers are forgotten, which only makes the check more lenient towards a drive that was away so long.
const MAX_TAKEOVERS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Takeover {
    generation: u64,
    /// The last entry that this writer inherited.
    entry: u64,
    /// Whether it began a new journal in place of what the drives held.
    replaced: bool,
}

/// The latest takeovers of a journal, oldest first. The journal's owner keeps it among its own records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage(Vec<Takeover>);

impl Lineage {
    pub(super) fn followed_by(mut self, generation: u64, entry: u64) -> Self {
        if self.0.len() == MAX_TAKEOVERS {
            self.0.remove(0);
        }
        self.0.push(Takeover { generation, entry, replaced: false });
        self
    }

    pub(super) fn afresh(generation: u64, entry: u64) -> Self {
        Lineage(vec![Takeover { generation, entry, replaced: true }])
    }

    /// Whether this journal was begun in place of the one whose lineage is `other`, or of a later state of that one.
    pub fn has_replaced(&self, other: &Lineage) -> bool {
        let latest = other.0.last().map_or(0, |takeover| takeover.generation);
        self.0.iter().any(|takeover| takeover.replaced && takeover.generation > latest)
    }

    /// Whether the drive shows an entry as durable that this history does not have.
    pub(super) fn is_contradicted_by(&self, evidence: &Evidence) -> bool {
        evidence.durable().any(|(generation, entry)| {
            let next = self.0.iter().find(|takeover| takeover.generation > generation);
            next.is_some_and(|takeover| !takeover.replaced && entry > takeover.entry)
        })
    }

    /// The generation of the writer that replaced the journal which the drive still holds, if one did.
    pub(super) fn replacer_of(&self, evidence: &Evidence) -> Option<u64> {
        let held = evidence.status.anchor.as_ref()?.ballot.generation;
        self.0.iter().find(|it| it.replaced && it.generation > held).map(|takeover| takeover.generation)
    }
}

/// How far one drive saw the journal get.
pub(super) struct Evidence {
    pub(super) status: DriveStatus,
    /// The ballot and entry of the last record in its log.
    pub(super) last: Option<(Ballot, u64)>,
}

impl Evidence {
    /// Asks a drive, and changes nothing. A blank one has no evidence.
    pub(super) async fn gather(members: &dyn Members, drive: DriveId) -> Result<Option<Evidence>, String> {
        match members.call(drive, Request(Ask::Status)).await?.0 {
            Answer::Status(status) => Evidence::with(members, drive, *status).await.map(Some),
            _ => Ok(None),
        }
    }

    pub(super) async fn with(members: &dyn Members, drive: DriveId, status: DriveStatus) -> Result<Evidence, String> {
        let last_file = Ask::ReadLog { cut: Ballot::default(), entry: u64::MAX, file: 0 };
        let last = match members.call(drive, Request(last_file)).await?.0 {
            Answer::Log { records, .. } => records.into_iter().flatten().next_back(),
            _ => None,
        };
        Ok(Evidence { status, last: last.map(|record| (record.ballot, record.position.entry)) })
    }

    /// Entries that were durable, each with the generation that said so. An entry is begun only when the one before
    /// it is durable.
    pub(super) fn durable(&self) -> impl Iterator<Item = (u64, u64)> {
        let floor = self.status.anchor.as_ref().map(|anchor| (anchor.ballot.generation, anchor.floor));
        floor.into_iter().chain(self.last.map(|(ballot, entry)| (ballot.generation, entry.saturating_sub(1))))
    }
}
