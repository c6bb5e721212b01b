//! The one writer of a journal: appending entries and publishing anchors.
//!
//! **Invariants**
//! - An entry is acknowledged only when every shard of one attempt at it is flushed, and each attempt has the set's
//!   full parity. So it survives as many losses as the set does, however few members took it.
//! - An entry is begun only when the one before it is durable. Recovery relies on this to find the end of the log.
//! - An append that failed may still be on the drives. A void entry takes its place before any other is added.
//! - Ballots rise with every attempt and every anchor. They are taken under the lock on [`Head`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;

use super::lease::{Lease, TAKEOVER_WAIT};
use super::lineage::{Evidence, Lineage};
use super::members::UnlistedDrive;
use super::roster::Roster;
use super::{JournalError, Reader, coding};
use crate::cluster::MAX_RETURNS;
use crate::journal_files::anchor::{Anchor, Ballot, Position, Set, members_of};
use crate::journal_files::log_file;
use crate::journal_files::protocol::{Ask, FIRST, LAST, MAX_PAYLOAD, Record};
use crate::{DriveId, Network, Target};

/// What one write at a time may change.
pub(super) struct Head {
    last_ballot: Ballot,
    /// Records from now on go to files begun no earlier than this, so that trimming can remove whole files.
    pub(super) cut: Ballot,
    /// Whether this generation is on a write quorum. No anchor of it may exist before, or a later recovery could
    /// miss the generation and choose a lower one.
    sealed: bool,
    /// An earlier writer may go on answering reads until then, so no message is added before.
    quiet_until: Option<Instant>,
    /// Whether the journal's anchor is known to be the newest anywhere, with no hand-over under way.
    settled: bool,
    /// The last entry that recovery found, until it has been written again at full parity.
    pub(super) doubtful: Option<Bytes>,
    /// Whether a void entry has yet to take the place of whatever was left half written.
    pub(super) must_void: bool,
}

impl Head {
    pub(super) fn tick(&mut self) -> Ballot {
        self.last_ballot.count += 1;
        self.last_ballot
    }
}

/// A journal that this process writes.
pub struct Journal {
    pub(super) generation: u64,
    /// Whether an earlier writer may still be running.
    pub(super) has_predecessor: bool,
    pub(super) lease: Arc<Lease>,
    pub(super) roster: Roster,
    pub(super) head: tokio::sync::Mutex<Head>,
    /// Held by maintenance. It keeps the log's size at which a snapshot that failed is worth another try.
    pub(super) maintenance: tokio::sync::Mutex<u64>,
    /// The last anchor that reached a quorum, or that recovery found.
    anchor: Mutex<Arc<Anchor>>,
    position: Mutex<Position>,
    pub(super) in_doubt: AtomicBool,
    deposed: AtomicBool,
    /// What the log since the snapshot takes, on all drives together.
    pub(super) log_bytes: AtomicU64,
    pub(super) intended_parity: AtomicUsize,
}

impl Journal {
    pub(super) fn new(roster: Roster, generation: u64, anchor: Anchor, position: Position) -> Self {
        let first = Ballot { generation, count: 0 };
        let (sealed, quiet_until, settled, doubtful, must_void) = Default::default();
        let head = Head { last_ballot: first, cut: first, sealed, quiet_until, settled, doubtful, must_void };
        Journal {
            generation,
            has_predecessor: true,
            lease: Arc::default(),
            roster,
            head: head.into(),
            maintenance: 0.into(),
            intended_parity: anchor.set.parity.into(),
            anchor: Mutex::new(Arc::new(anchor)),
            position: Mutex::new(position),
            in_doubt: false.into(),
            deposed: false.into(),
            log_bytes: 0.into(),
        }
    }

    pub(super) fn anchor(&self) -> Arc<Anchor> {
        self.anchor.lock().clone()
    }

    /// Where the log ends.
    pub fn position(&self) -> Position {
        *self.position.lock()
    }

    /// Whether the last entry may be one that was never acknowledged, and that a later recovery may not find. This
    /// lasts from recovery until enough drives are up to write.
    pub fn is_in_doubt(&self) -> bool {
        self.in_doubt.load(SeqCst)
    }

    /// Whether a write has found that another process took the journal over.
    pub fn is_deposed(&self) -> bool {
        self.deposed.load(SeqCst)
    }

    /// Fails once another process has taken the journal over, or a drive has shown a later history.
    pub fn check_still_writer(&self) -> Result<(), JournalError> {
        match self.roster.superseded_by.get() {
            Some(name) => Err(JournalError::Superseded(name.clone())),
            None if self.is_deposed() => Err(JournalError::Deposed),
            None => Ok(()),
        }
    }

    /// The takeovers up to this writer's own, for the next recovery to be given.
    pub fn lineage(&self) -> Lineage {
        self.roster.lineage.get().cloned().unwrap_or_default()
    }

    /// Whether a drive that is not in the map knows of commits that this journal does not have.
    pub async fn is_behind(&self, network: Arc<Network>, target: Target) -> Result<bool, String> {
        let drive = target.drive;
        let Some(evidence) = Evidence::gather(&UnlistedDrive(network, target), drive).await? else { return Ok(false) };
        let later_writer = evidence.durable().any(|(generation, _)| generation > self.generation);
        Ok(later_writer || self.lineage().is_contradicted_by(&evidence))
    }

    /// Reads what has been written.
    pub fn reader(&self) -> Reader {
        Reader::new(self.roster.clone(), self.anchor(), self.roster.up())
    }

    /// Durably adds a message of any length. After an error, a recovery before the next success may yet find it.
    pub async fn append(&self, message: &[u8]) -> Result<Position, JournalError> {
        let head = &mut *self.head.lock().await;
        for returns in 1.. {
            let began = Instant::now();
            match self.try_append(head, message).await {
                Err(JournalError::TooFewToWrite { .. })
                    if returns < MAX_RETURNS && self.roster.members().await_return(began).await => {}
                Err(error) => return Err(error),
                Ok(()) => break,
            }
        }
        Ok(self.position())
    }

    async fn try_append(&self, head: &mut Head, message: &[u8]) -> Result<(), JournalError> {
        self.settle(head).await?;
        if let Some(time) = head.quiet_until.filter(|_| !message.is_empty()) {
            tokio::time::sleep_until(time.into()).await;
            head.quiet_until = None;
        }
        let parts = message.chunks(MAX_PAYLOAD - 1);
        let count = parts.len();
        for (index, part) in parts.enumerate() {
            let flags = if index == 0 { FIRST } else { 0 } | if index + 1 == count { LAST } else { 0 };
            self.extend(head, &[&[flags], part].concat()).await.inspect_err(|_| head.must_void = true)?;
        }
        Ok(())
    }

    /// Makes sure that no append that failed can still take effect. With none such, it writes nothing.
    pub async fn confirm(&self) -> Result<(), JournalError> {
        self.append(&[]).await.map(drop)
    }

    /// Fails if too few members are up for a write. It asks no drive.
    pub fn check_writable(&self) -> Result<(), JournalError> {
        self.anchor().voting().try_for_each(|set| self.roster.targets(set, &BTreeSet::new()).map(drop))
    }

    async fn extend(&self, head: &mut Head, payload: &[u8]) -> Result<(), JournalError> {
        let position = self.position().after(payload);
        self.write(head, position, payload).await?;
        *self.position.lock() = position;
        Ok(())
    }

    /// Writes one shard to each member that is up. If any fails, it starts again, narrower, with the others.
    async fn write(&self, head: &mut Head, position: Position, payload: &[u8]) -> Result<(), JournalError> {
        let (anchor, mut failed) = (self.anchor(), BTreeSet::new());
        let set = &anchor.set;
        loop {
            self.check_still_writer()?;
            let asked = Instant::now();
            let targets = self.roster.targets(set, &failed).map_err(|error| self.note_if_deposed(error))?;
            let layout = coding::layout_on(targets.len(), set.parity).ok_or_else(|| self.roster.too_few(set, 0))?;
            let (ballot, cut, len) = (head.tick(), head.cut, payload.len());
            let asks = targets.iter().zip(coding::encode(layout, payload)).zip(0..).map(|((drive, shard), index)| {
                (*drive, Ask::Append { cut, record: Record { ballot, position, layout, index, len, shard } })
            });
            let done = self.roster.ask(asks.collect(), |done| done.len() > set.parity).await;
            self.log_bytes
                .fetch_add((done.len() * (coding::shard_len(layout, len) + log_file::OVERHEAD)) as u64, SeqCst);
            if done.len() == targets.len() {
                self.lease.confirm(asked);
                return Ok(());
            }
            failed.extend(targets.into_iter().filter(|drive| !done.contains_key(drive)));
        }
    }

    pub(super) fn note_if_deposed(&self, error: JournalError) -> JournalError {
        self.deposed.fetch_or(matches!(error, JournalError::Deposed), SeqCst);
        error
    }

    /// Finishes whatever a recovery or a failed change of anchor left open. No entry may be added before.
    pub(super) async fn settle(&self, head: &mut Head) -> Result<(), JournalError> {
        // A member that was emptied takes no entry until it has the anchor again, and the void may need it.
        let is_blank = |drive| self.roster.with(drive, |state| state.blank);
        if !head.settled || (head.must_void && self.anchor().set.count(is_blank) > 0) {
            self.publish(head, Anchor::clone(&self.anchor())).await?;
        }
        if head.must_void {
            self.extend(head, &[]).await?;
            head.must_void = false;
        }
        Ok(())
    }

    /// Makes `next` the anchor, and completes any hand-over in it. After a failure the drives may hold either anchor,
    /// so the one in use is published again before the next entry.
    pub(super) async fn publish(&self, head: &mut Head, mut next: Anchor) -> Result<(), JournalError> {
        if !head.sealed {
            self.install_on_quorum(head, &next, Some(&self.anchor())).await?;
        }
        head.settled = false;
        self.adopt(head, &mut next).await?;
        if let Some(payload) = head.doubtful.clone() {
            self.write(head, self.position(), &payload).await?;
            head.doubtful = None;
            self.in_doubt.store(false, SeqCst);
        }
        if !next.leaving.is_empty() {
            next.former.append(&mut next.leaving);
            next.floor = self.position().entry;
            self.adopt(head, &mut next).await?;
        }
        head.settled = true;
        Ok(())
    }

    async fn adopt(&self, head: &mut Head, next: &mut Anchor) -> Result<(), JournalError> {
        next.ballot = head.tick();
        self.install_on_quorum(head, next, Some(next)).await?;
        *self.anchor.lock() = Arc::new(next.clone());
        Ok(())
    }

    /// Seals a write quorum of each set that votes under `next`, and gives them `anchor`. Returns those that took it.
    pub(super) async fn install_on_quorum(
        &self,
        head: &mut Head,
        next: &Anchor,
        anchor: Option<&Anchor>,
    ) -> Result<BTreeSet<DriveId>, JournalError> {
        let known: BTreeSet<_> = self.roster.candidates().iter().map(|candidate| candidate.drive).collect();
        // A drive that was replaced or removed takes part in no recovery, so a set that is leaving need not tell it.
        let lacking = |took: &dyn Fn(DriveId) -> bool| -> Option<&Set> {
            let short = |set: &&Set| set.count(|drive| took(drive) || !known.contains(&drive)) <= set.parity;
            next.leaving.iter().find(short).or((next.set.count(took) <= next.set.parity).then_some(&next.set))
        };
        let up = self.roster.up();
        if let Some(set) = lacking(&|drive| up.contains(&drive)) {
            return Err(self.roster.too_few(set, set.count(|drive| up.contains(&drive))));
        }
        let ask = Ask::Install { ballot: head.tick(), anchor: anchor.cloned(), trim: false };
        let drives = &members_of(next.voting()) & &up;
        let took = self.roster.poll(drives, ask, |took| lacking(&|drive| took.contains_key(&drive)).is_none()).await;
        if let Some(anchor) = anchor {
            took.iter().for_each(|(drive, status)| self.roster.examine(*drive, status, anchor));
        }
        if let Some(set) = lacking(&|drive| took.contains_key(&drive)) {
            return Err(self.note_if_deposed(self.roster.too_few(set, set.count(|drive| took.contains_key(&drive)))));
        }
        self.check_still_writer()?;
        if !std::mem::replace(&mut head.sealed, true) && self.has_predecessor && self.roster.members().is_shared() {
            head.quiet_until = Some(Instant::now() + TAKEOVER_WAIT);
        }
        Ok(took.into_keys().collect())
    }
}
