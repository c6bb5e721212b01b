//! Keeping a journal short and protected: choosing its set, taking snapshots, trimming and verifying.
//!
//! There is one repair for every loss: a new snapshot, after which nothing older is needed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::SeqCst;

use tomos_codec::Layout;

use super::roster::{Conduct, Roster};
use super::{Candidate, Journal, JournalError, Source};
use crate::DriveId;
use crate::journal_files::anchor::{Anchor, Set, members_of};
use crate::journal_files::protocol::Ask;

/// The log is replaced by a snapshot when it takes this much, and half as much as the last snapshot.
const MIN_LOG_BYTES: u64 = 2 << 20;

/// How many drives the journal can lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protection {
    pub intended: usize,
    /// How many more may be lost, whichever they are.
    pub achieved: usize,
}

/// The best members for `layout`, in order: working drives, spread over zones, and otherwise those of `current`. A
/// member that is down keeps its place if no other drive can take it, so that it counts again when it returns.
pub(super) fn choose(roster: &Roster, current: &Set, layout: Layout) -> Vec<DriveId> {
    let mut pool: Vec<_> = roster.candidates().into_iter().filter(|candidate| candidate.active).collect();
    let works = |it: &Candidate| it.up && !roster.with(it.drive, |conduct| conduct.is_failing());
    // If the others are too few to write, failing drives get another try: nothing else would ever ask them again.
    if pool.iter().filter(|it| works(it)).count() > layout.m() {
        pool.iter_mut().for_each(|it| it.up = works(it));
    }
    pool.retain(|candidate| candidate.up || current.members.contains(&candidate.drive));
    // With 2m + 1 members, m can be down and the rest can still write, and so hand over to a new set.
    let width = layout.width().max(2 * layout.m() + 1);
    let (mut members, mut in_zone) = (Vec::new(), BTreeMap::<String, usize>::new());
    while members.len() < width {
        let best = (0..pool.len()).min_by_key(|at| {
            let it = &pool[*at];
            // The least recently tried go first, so that every failing drive gets its turn.
            let last_try = roster.with(it.drive, |conduct| conduct.last_try());
            (!it.up, last_try, in_zone.get(&it.zone), !current.members.contains(&it.drive), it.drive)
        });
        let Some(best) = best.map(|at| pool.swap_remove(at)) else { break };
        members.push(best.drive);
        *in_zone.entry(best.zone).or_default() += 1;
    }
    members.sort();
    members
}

impl Journal {
    /// How many drives may be lost. It asks no drive.
    pub fn protection(&self) -> Protection {
        let up = self.roster.up();
        let unsound = |conduct: &mut Conduct| conduct.blank || conduct.damaged || conduct.is_failing();
        let lost = |set: &Set| set.count(|drive| !up.contains(&drive) || self.roster.with(drive, unsound));
        let achieved = self.anchor().holding().map(|set| set.parity.saturating_sub(lost(set))).min();
        Protection { intended: self.intended_parity.load(SeqCst), achieved: achieved.unwrap_or(0) }
    }

    /// Whether the journal keeps anything on the drive that it needs.
    pub fn uses(&self, drive: DriveId) -> bool {
        self.anchor().holding().any(|set| set.members.contains(&drive))
    }

    /// Does whatever is due. With `verify`, it first reads all that the members hold.
    pub async fn maintain(&self, layout: Layout, verify: bool, source: &dyn Source) -> Result<(), JournalError> {
        let mut retry_at = self.upkeep.lock().await;
        if self.is_deposed() {
            return Err(JournalError::Deposed);
        }
        self.intended_parity.store(layout.m(), SeqCst);
        if verify {
            self.verify().await;
        }
        // A set that cannot be changed now must still be looked after.
        let moved = self.move_set(layout).await;
        self.spread().await?;

        let (anchor, log_bytes) = (self.anchor(), self.log_bytes.load(SeqCst));
        let damaged = anchor.set.count(|drive| self.roster.with(drive, |conduct| conduct.damaged)) > 0;
        let long = log_bytes >= MIN_LOG_BYTES.max(anchor.snapshot.stored_bytes() / 2).max(*retry_at);
        if damaged || long || !anchor.former.is_empty() {
            *retry_at = log_bytes + log_bytes / 4;
            self.checkpoint(source).await?;
            *retry_at = 0;
        }
        moved
    }

    async fn move_set(&self, layout: Layout) -> Result<(), JournalError> {
        let current = &self.anchor().set;
        let mut set = Set { members: choose(&self.roster, current, layout), parity: layout.m(), since: current.since };
        let up = self.roster.up();
        let working = set.count(|drive| up.contains(&drive));
        if set == *current || working <= set.parity || set.members.len() - working > set.parity {
            return Ok(());
        }
        let head = &mut *self.head.lock().await;
        let old = self.anchor();
        let mut next = Anchor { set: set.clone(), ..Anchor::clone(&old) };
        next.leaving.push(old.set.clone());
        // Recovery takes a blank drive for a silent one, so the newcomers get their ledgers before they are named.
        let enlisted = self.enlist(head, &next, Some(&old)).await?;
        set.members.retain(|drive| enlisted.contains(drive) || old.set.members.contains(drive));
        if (&set.members, set.parity) == (&old.set.members, old.set.parity) {
            return Ok(());
        }
        tracing::info!(members = ?set.members, parity = set.parity, "moving the catalog's journal");
        next.set = Set { since: head.tick(), ..set };
        self.publish(head, next).await
    }

    /// Gives the anchor to every drive that is up and lacks it, which removes the files that it does not need.
    async fn spread(&self) -> Result<(), JournalError> {
        let (anchor, ballot) = {
            let head = &mut *self.head.lock().await;
            self.settle(head).await?;
            (self.anchor(), head.tick())
        };
        let due = |it: &mut Conduct| (it.trimmed_to != Some(anchor.ballot) || it.is_failing()) && !it.is_overdue();
        let drives = self.roster.up().into_iter().filter(|drive| self.roster.with(*drive, due)).collect();
        let ask = Ask::Install { ballot, anchor: Some(Anchor::clone(&anchor)), trim: true };
        for (drive, standing) in self.roster.poll(drives, ask, |_| false).await {
            self.roster.examine(drive, &standing, &anchor);
            self.roster.with(drive, |conduct| conduct.trimmed_to = Some(anchor.ballot));
        }
        Ok(())
    }

    /// Replaces the snapshot and the log with a new snapshot. The caller holds `upkeep`.
    async fn checkpoint(&self, source: &dyn Source) -> Result<(), JournalError> {
        let (set, mut failed) = (self.anchor().set.clone(), BTreeSet::new());
        loop {
            self.roster.targets(&set, &failed)?;
            let replaced = self.log_bytes.load(SeqCst);
            let written = self.write_snapshot(&set, source, &mut failed).await;
            let Ok(Some(snapshot)) = written else {
                // Give the space back at once.
                set.members.iter().for_each(|drive| self.roster.with(*drive, |conduct| conduct.trimmed_to = None));
                self.spread().await?;
                written?;
                continue;
            };
            let old = self.anchor();
            let next = Anchor { former: Vec::new(), floor: snapshot.position.entry, snapshot, ..Anchor::clone(&old) };
            self.publish(&mut *self.head.lock().await, next).await?;
            self.log_bytes.fetch_sub(replaced, SeqCst);
            members_of(old.holding()).into_iter().for_each(|drive| self.roster.with(drive, |it| it.damaged = false));
            return self.spread().await;
        }
    }

    /// Reads every shard, so that the roster learns of any damage.
    async fn verify(&self) {
        let anchor = self.anchor();
        for piece in 0..anchor.snapshot.pieces() {
            // The holders at fault are noted whether or not the piece can be decoded.
            drop(anchor.snapshot.read_piece(&self.roster, piece).await);
        }
        let end = self.position();
        if let Ok(mut log) = self.reader().log(anchor.snapshot.position).await {
            while log.next(end.entry).await.is_some() {}
            log.blame_suspects();
            let unreadable = log.position() != end;
            anchor.set.members.iter().for_each(|drive| self.roster.with(*drive, |it| it.damaged |= unreadable));
        }
        // Writing each ledger again mends any rot in it.
        self.roster.up().into_iter().for_each(|drive| self.roster.with(drive, |conduct| conduct.trimmed_to = None));
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::disk::SimulatedDisk;
    use crate::journal::SimulatedMembers;

    #[tokio::test]
    async fn a_drive_that_kept_failing_is_chosen_only_if_the_others_are_too_few_to_write() {
        let members = Arc::new(SimulatedMembers::default());
        for id in 0..3 {
            let candidate = Candidate { drive: DriveId(id), zone: String::new(), up: id > 0, active: true };
            members.start(candidate, SimulatedDisk::new(id, 1 << 30));
        }
        let roster = Roster::new(members.clone());
        while !roster.with(DriveId(0), |conduct| conduct.is_failing()) {
            roster.clone().ask_one(DriveId(0), Ask::Status).await;
        }
        members.update(DriveId(0), |candidate| candidate.up = true);
        let chosen = |m| choose(&roster, &Set::default(), Layout::new(1, m).unwrap());
        assert_eq!(chosen(1), [1, 2].map(DriveId));
        assert_eq!(chosen(2), [0, 1, 2].map(DriveId));
    }

    #[tokio::test]
    async fn failing_drives_take_turns_at_being_tried_again() {
        let members = Arc::new(SimulatedMembers::default());
        let roster = Roster::new(members.clone());
        for (id, failures) in [(3, 100), (2, 5), (1, 5), (0, 5)] {
            let candidate = Candidate { drive: DriveId(id), zone: String::new(), up: false, active: true };
            members.start(candidate, SimulatedDisk::new(id, 1 << 30));
            for _ in 0..failures {
                roster.clone().ask_one(DriveId(id), Ask::Status).await;
            }
            members.update(DriveId(id), |candidate| candidate.up = true);
        }
        assert_eq!(choose(&roster, &Set::default(), Layout::new(1, 1).unwrap()), [1, 2, 3].map(DriveId));
    }
}
