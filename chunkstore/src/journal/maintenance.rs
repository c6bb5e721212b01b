//! Keeping a journal short and protected: moving its set, taking snapshots, trimming and verifying.
//!
//! There is one repair for every loss: a new snapshot, after which nothing older is needed.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tomos_codec::Layout;

use super::choice::{choose, zones_within};
use super::roster::DriveState;
use super::{Candidate, Journal, JournalError, Source};
use crate::DriveId;
use crate::journal_files::anchor::{Anchor, Position, Set, members_of};
use crate::journal_files::protocol::Ask;

/// How many drives the journal can lose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Protection {
    pub intended: usize,
    /// How many more may be lost, whichever they are.
    pub achieved: usize,
}

impl Journal {
    /// For each set that holds anything, its sound members and how many of them it can spare.
    fn margins(&self) -> Vec<(Vec<Candidate>, usize)> {
        let unsound =
            |state: &mut DriveState| state.blank || state.damaged || state.gap_after.is_some() || state.is_failing();
        // A drive that was opened again may have lost files, and is not checked for that while a call to it is overdue.
        let is_in_doubt = |drive| self.roster.is_unchecked(drive) && self.roster.with(drive, |it| it.is_overdue());
        let mut sound = self.roster.candidates();
        sound.retain(|it| it.up && !self.roster.with(it.drive, unsound) && !is_in_doubt(it.drive));
        let margin = |set: &Set| {
            let sound: Vec<_> = sound.iter().filter(|it| set.members.contains(&it.drive)).cloned().collect();
            let lost = set.members.len() - sound.len();
            (sound, set.parity.saturating_sub(lost))
        };
        self.anchor().holding().map(margin).collect()
    }

    /// How many drives may be lost. It asks no drive.
    pub fn protection(&self) -> Protection {
        let (intended, spare) = (self.intended_parity.load(SeqCst), self.margins().iter().map(|it| it.1).min());
        Protection { intended, achieved: spare.unwrap_or(0).min(intended) }
    }

    /// How many whole zones may be lost, whichever they are. It asks no drive.
    pub fn zones_tolerated(&self) -> usize {
        self.margins().iter().map(|(sound, spare)| zones_within(sound, *spare)).min().unwrap_or(0)
    }

    /// Whether the journal keeps anything on the drive that it needs.
    pub fn uses(&self, drive: DriveId) -> bool {
        self.anchor().holding().any(|set| set.members.contains(&drive))
    }

    /// Does whatever is due, and waits for no member. With `verify`, it first reads all that the members hold.
    pub async fn maintain(&self, layout: Layout, verify: bool, source: &dyn Source) -> Result<(), JournalError> {
        self.maintain_with(layout, verify, Duration::ZERO, source).await
    }

    /// As [`Journal::maintain`], but a member that is down keeps its place for as long as `patience`.
    pub async fn maintain_with(
        &self,
        layout: Layout,
        verify: bool,
        patience: Duration,
        source: &dyn Source,
    ) -> Result<(), JournalError> {
        let mut retry_at = self.maintenance.lock().await;
        self.check_still_writer()?;
        self.intended_parity.store(layout.m(), SeqCst);
        if verify {
            self.read_everything().await;
        }
        self.check_gaps().await;
        // A set that cannot be changed now must still be looked after.
        let moved = self.move_set(layout, patience).await;
        self.distribute_anchor().await?;

        let (anchor, usage) = (self.anchor(), self.usage());
        let damaged = anchor.set.count(|drive| self.roster.with(drive, |state| state.damaged)) > 0;
        let a_member_is_full = anchor.set.count(|drive| self.roster.members().is_full(drive)) > 0;
        let long = usage.is_long(a_member_is_full) && usage.log_bytes >= *retry_at;
        if damaged || long || !anchor.former.is_empty() {
            *retry_at = usage.log_bytes + usage.log_bytes / 4;
            self.checkpoint(source).await?;
            *retry_at = 0;
        }
        moved
    }

    /// Reads the snapshot and the log from the drives, and counts their damaged shards. The next maintenance mends them.
    pub async fn verify(&self) -> u64 {
        let _maintenance = self.maintenance.lock().await;
        self.read_everything().await
    }

    /// Writes a snapshot now, and removes the one before it and the log.
    pub async fn shorten(&self, source: &dyn Source) -> Result<(), JournalError> {
        let mut retry_at = self.maintenance.lock().await;
        self.check_still_writer()?;
        self.distribute_anchor().await?;
        self.checkpoint(source).await?;
        *retry_at = 0;
        Ok(())
    }

    /// Hands the journal over to the best set of drives, if that is another one and could be both written and recovered.
    async fn move_set(&self, layout: Layout, patience: Duration) -> Result<(), JournalError> {
        let current = &self.anchor().set;
        let (members, parity) = choose(&self.roster, current, &self.awaited(current, patience), layout);
        let mut set = Set { members, parity, since: current.since };
        let up = self.roster.up();
        let working = set.count(|drive| up.contains(&drive));
        let (is_writable, is_recoverable) = (working > set.parity, set.members.len() - working <= set.parity);
        if set == *current || !is_writable || !is_recoverable {
            return Ok(());
        }
        let head = &mut *self.head.lock().await;
        let old = self.anchor();
        let mut next = Anchor { set: set.clone(), ..Anchor::clone(&old) };
        next.leaving.push(old.set.clone());
        // Recovery takes a blank drive for a silent one, so the newcomers get their manifests before they are named.
        let installed = self.install_on_quorum(head, &next, Some(&old)).await?;
        set.members.retain(|drive| installed.contains(drive) || old.set.members.contains(drive));
        if (&set.members, set.parity) == (&old.set.members, old.set.parity) {
            return Ok(());
        }
        tracing::info!(members = ?set.members, parity = set.parity, "moving the catalog's journal");
        next.set = Set { since: head.tick(), ..set };
        self.publish(head, next).await
    }

    /// Gives the anchor to every drive that is up and lacks it, which removes the files that it does not need.
    async fn distribute_anchor(&self) -> Result<(), JournalError> {
        let (anchor, ballot) = {
            let head = &mut *self.head.lock().await;
            self.settle(head).await?;
            (self.anchor(), head.tick())
        };
        let due = |it: &mut DriveState| (it.trimmed_to != Some(anchor.ballot) || it.is_failing()) && !it.is_overdue();
        let reopened = |drive| self.roster.is_unchecked(drive) && !self.roster.with(drive, |it| it.is_overdue());
        let drives = self.roster.up().into_iter().filter(|&it| reopened(it) || self.roster.with(it, due)).collect();
        let ask = Ask::Install { ballot, anchor: Some(Anchor::clone(&anchor)), trim: true };
        for (drive, status) in self.roster.poll(drives, ask, |_| false).await {
            self.roster.examine(drive, &status, &anchor);
            self.roster.with(drive, |state| state.trimmed_to = Some(anchor.ballot));
        }
        self.check_still_writer()
    }

    /// Replaces the snapshot and the log with a new snapshot. The caller holds `maintenance`.
    async fn checkpoint(&self, source: &dyn Source) -> Result<(), JournalError> {
        let (set, mut failed) = (self.anchor().set.clone(), BTreeSet::new());
        loop {
            self.roster.targets(&set, &failed)?;
            let replaced = self.log_bytes.load(SeqCst);
            let written = self.write_snapshot(&set, source, &mut failed).await;
            let Ok(Some(snapshot)) = written else {
                // Give the space back at once.
                set.members.iter().for_each(|drive| self.roster.with(*drive, |state| state.trimmed_to = None));
                self.distribute_anchor().await?;
                written?;
                continue;
            };
            let old = self.anchor();
            let next = Anchor { former: Vec::new(), floor: snapshot.position.entry, snapshot, ..Anchor::clone(&old) };
            self.publish(&mut *self.head.lock().await, next).await?;
            self.log_bytes.fetch_sub(replaced, SeqCst);
            for drive in members_of(old.holding()) {
                self.roster.with(drive, |state| (state.damaged, state.gap_after) = (false, None));
            }
            return self.distribute_anchor().await;
        }
    }

    /// Reads the log after a position, so that the roster learns who lacks a shard. Returns whether all of it could
    /// be decoded, and how many records were unreadable.
    pub(super) async fn read_through(&self, from: Position) -> (bool, u64) {
        let end = self.position();
        let Ok(mut log) = self.reader().log(from).await else { return (false, 0) };
        while log.next(end.entry).await.is_some() {}
        log.blame_suspects();
        (log.position() == end, log.unreadable)
    }

    /// Reads every shard, so that the roster learns of any damage, and counts the damaged ones.
    async fn read_everything(&self) -> u64 {
        let anchor = self.anchor();
        let in_snapshot = anchor.snapshot.count_damaged_shards(&self.roster).await;
        let (is_whole, in_log) = self.read_through(anchor.snapshot.position).await;
        anchor.set.members.iter().for_each(|drive| self.roster.with(*drive, |it| it.damaged |= !is_whole));
        // Writing each manifest again mends any rot in it.
        self.roster.up().into_iter().for_each(|drive| self.roster.with(drive, |state| state.trimmed_to = None));
        in_snapshot + in_log
    }
}
