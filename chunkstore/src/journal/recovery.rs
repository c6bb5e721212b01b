//! Becoming the writer: finding the anchor, sealing the members, and going on from the end of the log or afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{SystemTime, UNIX_EPOCH};

use tomos_codec::Layout;

use super::roster::{Answers, Roster};
use super::{End, Journal, JournalError, Members, Reader, Source, upkeep};
use crate::journal_files::anchor::{Anchor, Ballot, Position, Set, Snapshot, members_of};
use crate::journal_files::protocol::{Answer, Ask, Standing};
use crate::{DriveId, StoreId, random_bytes};

/// What the drives have said about a store's journal.
pub struct Recovery {
    store: StoreId,
    roster: Roster,
    heard: BTreeMap<DriveId, Standing>,
    anchor: Option<Arc<Anchor>>,
    generation: u64,
}

fn newest<'a>(standings: impl Iterator<Item = &'a Standing>) -> Option<&'a Anchor> {
    standings.filter_map(|standing| standing.anchor.as_ref()).max_by_key(|anchor| anchor.ballot)
}

fn is_quorum(answers: &Answers) -> bool {
    let standings = answers.values().filter_map(|it| if let Answer::Standing(it) = it { Some(&**it) } else { None });
    let heard = |drive| answers.contains_key(&drive);
    newest(standings).is_some_and(|anchor| anchor.voting().all(|set| set.check_read_quorum(heard).is_ok()))
}

impl Recovery {
    /// Asks every drive for its anchor. It changes nothing.
    pub async fn survey(store: StoreId, members: Arc<dyn Members>) -> Result<Self, JournalError> {
        let roster = Roster::new(members);
        let drives = roster.candidates().iter().map(|candidate| candidate.drive).collect();
        let heard = roster.poll(drives, Ask::Status, is_quorum).await;
        let mut anchors = heard.values().filter_map(|standing| standing.anchor.as_ref());
        if let Some(other) = anchors.find(|anchor| anchor.store != store) {
            return Err(JournalError::OtherStore(other.store));
        }
        // Safety rests on passing every generation that was heard, and on two writers not choosing the same one. The
        // clock only helps to pass that of a drive that is away now, which would otherwise refuse this writer.
        let now = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64);
        let highest = heard.values().map(|standing| standing.generation).max().unwrap_or(0);
        let step = 1 + u64::from(u32::from_le_bytes(random_bytes()));
        let generation = if now > highest { now } else { highest.saturating_add(step) };
        let anchor = newest(heard.values()).cloned().map(Arc::new);
        Ok(Recovery { store, roster, heard, anchor, generation })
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
        self.heard = self.roster.poll(self.heard.keys().copied().collect(), ask, is_quorum).await;
        // The earlier writer may have published since the survey.
        let anchors = newest(self.heard.values()).cloned().map(Arc::new).into_iter().chain(self.anchor.take());
        self.anchor = anchors.max_by_key(|anchor| anchor.ballot);
        self.check_quorum()
    }

    /// Goes on from the end of the log. With too few drives up to write, the journal finishes recovering when it can.
    pub async fn resume(self, end: End) -> Result<Journal, JournalError> {
        let anchor = self.anchor.ok_or(JournalError::Missing)?;
        self.heard.iter().for_each(|(drive, standing)| self.roster.examine(*drive, standing, &anchor));
        let journal = Journal::new(self.roster, self.generation, Anchor::clone(&anchor), end.position);
        let members = members_of(anchor.holding());
        let logs = members.iter().filter_map(|drive| self.heard.get(drive)).map(|standing| standing.log_bytes);
        journal.log_bytes.store(logs.fold(0, u64::saturating_add), SeqCst);
        journal.in_doubt.store(end.doubtful.is_some(), SeqCst);
        let mut head = journal.head.lock().await;
        (head.doubtful, head.must_void) = (end.doubtful, true);
        match journal.settle(&mut head).await {
            Err(JournalError::Deposed) => return Err(JournalError::Deposed),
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
        let members = upkeep::choose(&self.roster, &Set::default(), wanted);
        let parity = if layout.is_some() { wanted.m() } else { wanted.m().min(members.len().saturating_sub(1)) };
        let mut anchor = Anchor {
            store: self.store,
            ballot: Ballot::default(),
            set: Set { members, parity, since: Ballot::default() },
            leaving: Vec::new(),
            former: Vec::new(),
            floor: position.entry,
            snapshot: Snapshot::default(),
        };
        let journal = Journal::new(self.roster, self.generation, anchor.clone(), position);
        {
            let head = &mut *journal.head.lock().await;
            anchor.set.members = journal.enlist(head, &anchor, None).await?.into_iter().collect();
            anchor.set.since = head.tick();
        }
        let mut failed = BTreeSet::new();
        anchor.snapshot = loop {
            if let Some(snapshot) = journal.write_snapshot(&anchor.set, source, &mut failed).await? {
                break snapshot;
            }
        };
        anchor.set.members.iter().for_each(|drive| journal.roster.with(*drive, |conduct| conduct.damaged = false));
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
