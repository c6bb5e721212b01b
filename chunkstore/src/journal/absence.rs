//! Members that are away for a short time, which must not cost a snapshot.
//!
//! Every entry has full parity without the members that were away, so one that returns needs nothing back. Until it
//! does, the journal counts it as lost in all that it reports.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::Journal;
use crate::DriveId;
use crate::journal_files::anchor::{Set, members_of};

/// The longest wait for members while one more loss could break the journal.
const WAIT_WITHOUT_MARGIN: Duration = Duration::from_secs(30);
/// The longest wait for a member that is up and fails its calls. One that has just returned still looks so.
const WAIT_FOR_FAILING: Duration = Duration::from_secs(5);

/// Why a member does not work.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Absence {
    Down,
    Failing,
}

impl Journal {
    /// The members that do not work and yet keep their places, because they went less than `patience` ago.
    pub(super) fn awaited(&self, set: &Set, patience: Duration) -> BTreeSet<DriveId> {
        let up = self.roster.up();
        let absence_of = |&drive: &DriveId| {
            self.roster.with(drive, |state| {
                let why = if up.contains(&drive) {
                    state.is_failing().then_some(Absence::Failing)
                } else {
                    Some(Absence::Down)
                };
                let since = state.absence.filter(|(before, _)| Some(*before) == why).map(|(_, since)| since);
                state.absence = why.map(|why| (why, since.unwrap_or_else(Instant::now)));
                state.absence.map(|(why, since)| (drive, why, since))
            })
        };
        let absent: Vec<_> = set.members.iter().filter_map(absence_of).collect();
        let can_write = set.members.len() - absent.len() > set.parity;
        let has_margin = self.protection().achieved > 0;
        let patience = match (can_write, has_margin) {
            (false, _) => Duration::ZERO,
            (true, false) => patience.min(WAIT_WITHOUT_MARGIN),
            (true, true) => patience,
        };
        let limit = |why| if why == Absence::Down { patience } else { patience.min(WAIT_FOR_FAILING) };
        absent.into_iter().filter(|(_, why, since)| since.elapsed() < limit(*why)).map(|(drive, ..)| drive).collect()
    }

    /// Decides about the members whose logs stopped short at the recovery, by reading the entries that they lack.
    /// One that was away was given no shard of those. One that was put back from an old copy has lost its shards.
    pub(super) async fn check_gaps(&self) {
        let (anchor, up) = (self.anchor(), self.roster.up());
        let holders = members_of(anchor.holding());
        let gap_of = |&drive: &DriveId| Some((drive, self.roster.with(drive, |state| state.gap_after)?));
        let gaps: Vec<_> = holders.iter().filter_map(gap_of).collect();
        let Some(from) = gaps.iter().map(|(_, after)| *after).min_by_key(|after| after.entry) else { return };
        // A shard that is not found could be on any holder that is not asked.
        let is_proven = holders.is_subset(&up) && self.read_through(from).await.0;
        for (drive, _) in gaps {
            self.roster.with(drive, |state| (state.gap_after, state.damaged) = (None, state.damaged || !is_proven));
        }
    }
}
