//! Becoming the writer: finding the anchor, sealing the members, and going on from the end of the log or afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use futures_util::future::join_all;

use tomos_codec::Layout;

use super::lineage::{Evidence, Lineage};
use super::roster::{Answers, Roster};
use super::{End, Journal, JournalError, Members, Reader, Source, choice};
use crate::journal_files::anchor::{Anchor, Ballot, Position, Set, Snapshot, members_of};
use crate::journal_files::protocol::{Answer, Ask, DriveStatus};
use crate::{DriveId, StoreId, random_bytes};

/// How long a start waits for slow drives if the others cannot prove where the journal ends.
const SLOW_LIMIT: Duration = Duration::from_secs(60);

/// What the drives have said about a store's journal.
pub struct Recovery {
    store: StoreId,
    roster: Roster,
    heard: BTreeMap<DriveId, DriveStatus>,
    anchor: Option<Arc<Anchor>>,
    generation: u64,
    /// How far each drive saw the journal get, before anything was written to it.
    evidence: Vec<(DriveId, Evidence)>,
    lineage: Lineage,
}

fn newest<'a>(statuses: impl Iterator<Item = &'a DriveStatus>) -> Option<&'a Anchor> {
    statuses.filter_map(|status| status.anchor.as_ref()).max_by_key(|anchor| anchor.ballot)
}

fn is_quorum(answers: &Answers) -> bool {
    let statuses = answers.values().filter_map(|it| if let Answer::Status(it) = it { Some(&**it) } else { None });
    let heard = |drive| answers.contains_key(&drive);
    newest(statuses).is_some_and(|anchor| anchor.voting().all(|set| set.check_read_quorum(heard).is_ok()))
}

/// Whether the drives that were heard are a quorum, and are too many for all of them to be old copies.
fn is_convincing(heard: &BTreeMap<DriveId, DriveStatus>) -> bool {
    let was_heard = |drive| heard.contains_key(&drive);
    let convinces = |set: &Set| set.check_read_quorum(was_heard).is_ok() && set.count(was_heard) > set.parity;
    newest(heard.values()).is_some_and(|anchor| anchor.voting().all(convinces))
}

impl Recovery {
    /// Asks every drive for its anchor. It changes nothing.
    pub async fn survey(store: StoreId, members: Arc<dyn Members>) -> Result<Self, JournalError> {
        let roster = Roster::new(members);
        // A slow drive may be the only one that is up to date, so each gets its whole time limit.
        let (began, mut heard) = (Instant::now(), roster.poll(roster.up(), Ask::Status, |_| false).await);
        while !is_convincing(&heard) && began.elapsed() < SLOW_LIMIT && roster.members().await_slow().await {
            tracing::info!("waiting for slow drives, since the others cannot prove where the journal ends");
            heard = roster.poll(roster.up(), Ask::Status, |_| false).await;
        }
        let gather = async |(&drive, status): (&DriveId, &DriveStatus)| {
            let boot = roster.members().boot(drive);
            let evidence = Evidence::with(roster.members(), drive, status.clone()).await.ok()?;
            roster.with(drive, |state| state.checked_boot = Some(boot));
            Some((drive, evidence))
        };
        let evidence = join_all(heard.iter().map(gather)).await.into_iter().flatten().collect();
        let mut anchors = heard.values().filter_map(|status| status.anchor.as_ref());
        if let Some(other) = anchors.find(|anchor| anchor.store != store) {
            return Err(JournalError::OtherStore(other.store));
        }
        // Safety rests on passing every generation that was heard, and on two writers not choosing the same one. The
        // clock only helps to pass that of a drive that is away now, which would otherwise refuse this writer.
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64);
        let highest = heard.values().map(|status| status.generation).max().unwrap_or(0);
        let step = 1 + u64::from(u32::from_le_bytes(random_bytes()));
        let generation = if now > highest { now } else { highest.saturating_add(step) };
        let anchor = newest(heard.values()).cloned().map(Arc::new);
        Ok(Recovery { store, roster, heard, anchor, generation, evidence, lineage: Lineage::default() })
    }

    /// The latest entry that any drive shows to have been durable.
    pub fn known_entry(&self) -> u64 {
        self.evidence.iter().flat_map(|(_, evidence)| evidence.durable()).map(|(_, entry)| entry).max().unwrap_or(0)
    }

    /// Takes the lineage that was kept in the journal, and checks that no drive knows a later history than the one
    /// that ends at `end`. It changes nothing.
    pub fn check_history(&mut self, kept: Lineage, end: Position) -> Result<(), JournalError> {
        let lineage = kept.clone().followed_by(self.generation, end.entry);
        let later = self.evidence.iter().filter(|(_, evidence)| lineage.is_contradicted_by(evidence));
        let names: Vec<_> = later.map(|(drive, _)| self.roster.members().name(*drive)).collect();
        self.lineage = kept;
        if names.is_empty() { Ok(()) } else { Err(JournalError::Superseded(names.join(" and "))) }
    }

    /// The lineage that [`Recovery::begin_afresh`] gives a journal at this entry.
    pub fn fresh_lineage(&self, entry: u64) -> Lineage {
        Lineage::afresh(self.generation, entry)
    }

    /// Fixes the writer's history. Drives that hold a journal which it has replaced are checked again, and keep it.
    fn establish(&self, lineage: Lineage) {
        for (drive, _) in self.evidence.iter().filter(|(_, evidence)| lineage.replacer_of(evidence).is_some()) {
            self.roster.with(*drive, |state| state.checked_boot = None);
        }
        self.roster.lineage.get_or_init(|| lineage);
    }

    /// The generation that this writer will have: about the time in nanoseconds.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Reads the journal, as far as it is known. Only after [`Recovery::seal`] can the end of its log be trusted.
    pub fn reader(&self) -> Result<Reader, JournalError> {
        let anchor = self.anchor.clone().ok_or(JournalError::Missing)?;
        let mut reader = Reader::new(self.roster.clone(), anchor, self.heard.keys().copied().collect());
        reader.drives.iter_mut().for_each(|(drive, doubt)| *doubt = self.heard[drive].born);
        Ok(reader)
    }

    fn check_quorum(&self) -> Result<(), JournalError> {
        let anchor = self.anchor.as_ref().ok_or(JournalError::Missing)?;
        anchor.voting().try_for_each(|set| set.check_read_quorum(|drive| self.heard.contains_key(&drive)))
    }

    /// Makes `n - m` members refuse every earlier writer, which leaves it too few to write to.
    pub async fn seal(&mut self) -> Result<(), JournalError> {
        self.check_quorum()?;
        let ask = Ask::Seal { generation: self.generation };
        let surveyed = std::mem::take(&mut self.heard);
        self.heard = self.roster.poll(surveyed.keys().copied().collect(), ask, is_quorum).await;
        // The earlier writer may have published since the survey.
        let anchors = newest(self.heard.values()).cloned().map(Arc::new).into_iter().chain(self.anchor.take());
        self.anchor = anchors.max_by_key(|anchor| anchor.ballot);
        let sealed = self.check_quorum();
        // A drive that is slow to take the seal, or is read-only, is read all the same: it may be the one that is
        // up to date.
        self.heard = surveyed.into_iter().chain(std::mem::take(&mut self.heard)).collect();
        sealed
    }

    /// Goes on from the end of the log. With too few drives up to write, the journal finishes recovering when it can.
    pub async fn resume(mut self, end: End) -> Result<Journal, JournalError> {
        self.check_history(self.lineage.clone(), end.position)?;
        self.establish(self.lineage.clone().followed_by(self.generation, end.position.entry));
        let anchor = self.anchor.ok_or(JournalError::Missing)?;
        self.heard.iter().for_each(|(drive, status)| self.roster.examine(*drive, status, &anchor));
        let journal = Journal::new(self.roster, self.generation, Anchor::clone(&anchor), end.position);
        let members = members_of(anchor.holding());
        let logs = members.iter().filter_map(|drive| self.heard.get(drive)).map(|status| status.log_bytes);
        journal.log_bytes.store(logs.fold(0, u64::saturating_add), SeqCst);
        journal.in_doubt.store(end.doubtful.is_some(), SeqCst);
        let mut head = journal.head.lock().await;
        (head.doubtful, head.must_void) = (end.doubtful, true);
        match journal.settle(&mut head).await {
            Err(error @ (JournalError::Deposed | JournalError::Superseded(_))) => return Err(error),
            Err(error) => tracing::warn!("the catalog takes no writes for now: {error}"),
            Ok(()) => {}
        }
        drop(head);
        Ok(journal)
    }

    /// Starts a journal from `source` at `position`, in place of any that the drives hold. With no `layout`, it keeps
    /// as much of the old journal's parity as the drives that are up allow.
    pub async fn begin_afresh(
        self,
        layout: Option<Layout>,
        position: Position,
        source: &dyn Source,
    ) -> Result<Journal, JournalError> {
        let old = self.anchor.as_ref().map(|anchor| &anchor.set);
        let like_old = old.and_then(|set| super::coding::layout_on(set.members.len(), set.parity));
        let wanted = layout.or(like_old).or(Layout::new(4, 2).ok()).ok_or(JournalError::Missing)?;
        let (members, parity) = choice::choose(&self.roster, &Set::default(), &BTreeSet::new(), wanted);
        let parity = if layout.is_some() { parity } else { parity.min(members.len().saturating_sub(1)) };
        self.establish(self.fresh_lineage(position.entry));
        let mut anchor = Anchor {
            store: self.store,
            ballot: Ballot::default(),
            set: Set { members, parity, since: Ballot::default() },
            leaving: Vec::new(),
            former: Vec::new(),
            floor: position.entry,
            snapshot: Snapshot::default(),
        };
        let mut journal = Journal::new(self.roster, self.generation, anchor.clone(), position);
        journal.has_predecessor = self.anchor.is_some();
        {
            let head = &mut *journal.head.lock().await;
            anchor.set.members = journal.install_on_quorum(head, &anchor, None).await?.into_iter().collect();
            anchor.set.since = head.tick();
        }
        let mut failed = BTreeSet::new();
        anchor.snapshot = loop {
            if let Some(snapshot) = journal.write_snapshot(&anchor.set, source, &mut failed).await? {
                break snapshot;
            }
        };
        for drive in &anchor.set.members {
            journal.roster.with(*drive, |state| (state.damaged, state.gap_after) = (false, None));
        }
        journal.publish(&mut *journal.head.lock().await, anchor).await?;
        journal.intended_parity.store(wanted.m(), SeqCst);
        Ok(journal)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::SimulatedDisk;
    use crate::journal::{Candidate, Image, SimulatedMembers};

    struct Unread;

    #[async_trait::async_trait]
    impl Source for Unread {
        async fn image(&self, _: &Journal) -> Result<Image, String> {
            unreachable!("no snapshot is begun without a quorum")
        }
    }

    #[tokio::test]
    async fn too_few_drives_to_begin_a_journal_are_not_taken_for_another_writer() {
        let members = Arc::new(SimulatedMembers::default());
        for id in 0..6 {
            let candidate = Candidate { drive: DriveId(id), zone: String::new(), up: id < 2, active: true };
            members.start(candidate, SimulatedDisk::new(id, 1 << 30));
        }
        let recovery = Recovery::survey(StoreId(1), members).await.unwrap();
        let error = recovery.begin_afresh(Layout::new(4, 2).ok(), Position::default(), &Unread).await.err();
        assert!(matches!(error, Some(JournalError::TooFewToWrite { reached: 2, needed: 3, .. })), "{error:?}");
    }
}
