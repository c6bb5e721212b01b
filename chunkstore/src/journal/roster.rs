//! Asking several drives at once, and remembering how each has behaved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::absence::Absence;
use super::lineage::{Evidence, Lineage};
use super::{Candidate, JournalError, Members};
use crate::DriveId;
use crate::journal_files::anchor::{Anchor, Ballot, Position, Set};
use crate::journal_files::protocol::{Answer, Ask, DriveStatus, Request};

/// Once enough drives have answered, the rest get as long again, and at least this long.
const PATIENCE: Duration = Duration::from_millis(300);
/// Then they get this long from when this process wakes, so that a pause of its own is not held against them.
const GRACE: Duration = Duration::from_millis(100);
/// A drive that failed or lagged is passed over for this long, if the others suffice.
const AVOIDED_FOR: Duration = Duration::from_secs(2);
/// After this many failures in a row, a drive counts as down.
const FAILING_AFTER: u32 = 3;

/// What is known of one drive.
#[derive(Clone, Default)]
pub(super) struct DriveState {
    /// Calls that were given up on, and have not returned.
    overdue: u32,
    avoided_until: Option<Instant>,
    failures: u32,
    last_error: String,
    /// It has been sealed by a later writer.
    pub(super) fenced: bool,
    /// The opening of the drive whose evidence was checked against the lineage.
    pub(super) checked_boot: Option<Option<u64>>,
    /// The last record that it flushed for this writer.
    flushed: Option<Ballot>,
    /// It has no manifest, and so takes nothing until it is given the anchor.
    pub(super) blank: bool,
    /// It has lost something that it was given. The next snapshot makes up for that.
    pub(super) damaged: bool,

    /// Its log stopped short here at the recovery, and it is not yet known whether it has lost anything.
    pub(super) gap_after: Option<Position>,
    /// Why it does not work, and since when.
    pub(super) absence: Option<(Absence, Instant)>,
    /// The anchor that it is known to hold, and to have trimmed its files to.
    pub(super) trimmed_to: Option<Ballot>,
}

impl DriveState {
    pub(super) fn is_failing(&self) -> bool {
        self.failures >= FAILING_AFTER
    }

    /// If it is failing, a time that is later the more recently it was tried.
    pub(super) fn last_try(&self) -> Option<Instant> {
        self.avoided_until.filter(|_| self.is_failing())
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.overdue > 0
    }

    fn is_avoided(&self) -> bool {
        self.is_overdue() || self.avoided_until.is_some_and(|until| Instant::now() < until)
    }
}

/// The answers of the drives that did what was asked. To a read of a piece, that may be [`Answer::Damaged`].
pub(super) type Answers = BTreeMap<DriveId, Answer>;

#[derive(Clone)]
pub(super) struct Roster {
    members: Arc<dyn Members>,
    states: Arc<Mutex<BTreeMap<DriveId, DriveState>>>,
    /// This writer's history, once recovery has established it.
    pub(super) lineage: Arc<OnceLock<Lineage>>,
    /// The name of a drive that contradicts it. Nothing is read or written any more then.
    pub(super) superseded_by: Arc<OnceLock<String>>,
}

impl Roster {
    pub(super) fn new(members: Arc<dyn Members>) -> Self {
        Roster { members, states: Arc::default(), lineage: Arc::default(), superseded_by: Arc::default() }
    }

    pub(super) fn members(&self) -> &dyn Members {
        &*self.members
    }

    /// Whether the drive has been opened again since its evidence was checked.
    pub(super) fn is_unchecked(&self, drive: DriveId) -> bool {
        let boot = self.members.boot(drive);
        self.with(drive, |state| state.checked_boot != Some(boot))
    }

    /// Checks a drive before it is written to: that it knows no later history, and still has what it was given.
    async fn check_before_write(&self, drive: DriveId) -> Result<(), String> {
        let Some(lineage) = self.lineage.get().filter(|_| self.is_unchecked(drive)) else { return Ok(()) };
        let (boot, flushed) = (self.members.boot(drive), self.with(drive, |state| state.flushed));
        if let Some(evidence) = Evidence::gather(&*self.members, drive).await? {
            if lineage.is_contradicted_by(&evidence) {
                let name = self.superseded_by.get_or_init(|| self.members.name(drive));
                return Err(JournalError::Superseded(name.clone()).to_string());
            }
            if let Some(generation) = lineage.replacer_of(&evidence) {
                let kept = self.members.call(drive, Request(Ask::SetAside { generation })).await;
                kept.map_err(|error| format!("its old journal could not be set aside: {error}"))?;
            }
            let snapshot = evidence.status.anchor.as_ref().map(|anchor| anchor.snapshot.taken);
            let lost_records = flushed > evidence.last.map(|(ballot, _)| ballot).max(snapshot);
            self.with(drive, |state| state.damaged |= lost_records || evidence.status.files_missing);
        }
        self.with(drive, |state| (state.checked_boot, state.trimmed_to) = (Some(boot), None));
        Ok(())
    }

    pub(super) fn candidates(&self) -> Vec<Candidate> {
        self.members.drives()
    }

    pub(super) fn up(&self) -> BTreeSet<DriveId> {
        self.candidates().iter().filter(|candidate| candidate.up).map(|candidate| candidate.drive).collect()
    }

    pub(super) fn with<T>(&self, drive: DriveId, visit: impl FnOnce(&mut DriveState) -> T) -> T {
        visit(self.states.lock().entry(drive).or_default())
    }

    /// Notes whether a drive's status shows that it has lost what it held under `anchor`.
    pub(super) fn examine(&self, drive: DriveId, status: &DriveStatus, anchor: &Anchor) {
        let was_emptied =
            |set: &Set| set.members.contains(&drive) && status.born > set.since.max(anchor.snapshot.taken);
        let is_current = status.anchor.as_ref().is_some_and(|own| own.snapshot.taken == anchor.snapshot.taken);
        let lacks_share = is_current && !status.has_snapshot && anchor.snapshot.holders.contains(&drive);
        self.with(drive, |state| {
            state.blank = false;
            state.damaged |= status.files_missing || lacks_share || anchor.holding().any(was_emptied);
        });
    }

    /// Whether so many members have a later writer that this one can never write again.
    fn is_deposed(&self, set: &Set) -> bool {
        let fenced = set.count(|drive| self.with(drive, |state| state.fenced));
        fenced > 0 && set.members.len() - fenced <= set.parity
    }

    /// Why only `reached` members of the set took a write.
    pub(super) fn too_few(&self, set: &Set, reached: usize) -> JournalError {
        if let Some(name) = self.superseded_by.get() {
            return JournalError::Superseded(name.clone());
        }
        if self.is_deposed(set) {
            return JournalError::Deposed;
        }
        let cause = set.members.iter().find_map(|drive| {
            self.with(*drive, |state| (state.failures > 0).then(|| format!(" ({drive}: {})", state.last_error)))
        });
        JournalError::TooFewToWrite { reached, needed: set.parity + 1, cause: cause.unwrap_or_default() }
    }

    /// The members to write to, leaving out those that have `failed` at this write already.
    pub(super) fn targets(&self, set: &Set, failed: &BTreeSet<DriveId>) -> Result<Vec<DriveId>, JournalError> {
        let up = self.up();
        let possible: Vec<_> =
            set.members.iter().copied().filter(|id| up.contains(id) && !failed.contains(id)).collect();
        let prompt = self.prompt(&possible);
        match (prompt.len() > set.parity, possible.len() > set.parity) {
            (true, _) => Ok(prompt),
            (false, true) => Ok(possible),
            (false, false) => Err(self.too_few(set, possible.len())),
        }
    }

    /// Those of the drives that have not failed or lagged lately.
    pub(super) fn prompt(&self, drives: &[DriveId]) -> Vec<DriveId> {
        let is_prompt = |&drive: &DriveId| !self.with(drive, |it| it.is_avoided()) && !self.members.is_slow(drive);
        drives.iter().copied().filter(is_prompt).collect()
    }

    /// Asks one drive, and notes what the outcome says about it. `None` if it failed, or is blank or fenced.
    pub(super) async fn ask_one(self, drive: DriveId, ask: Ask) -> (DriveId, Option<Answer>) {
        let record = if let Ask::Append { record, .. } = &ask { Some(record.ballot) } else { None };
        let writes = ask.writes();
        let call = async {
            if writes {
                self.check_before_write(drive).await?;
            }
            self.members.call(drive, Request(ask)).await.map(|reply| reply.0)
        };
        let result = call.await;
        self.with(drive, |state| {
            state.last_error = match result {
                Ok(Answer::Damaged) => {
                    state.damaged = true;
                    return (drive, Some(Answer::Damaged));
                }
                Ok(Answer::Blank) => {
                    (state.blank, state.trimmed_to) = (true, None);
                    return (drive, None);
                }
                Ok(Answer::Fenced) => {
                    state.fenced = true;
                    JournalError::Deposed.to_string()
                }
                Ok(answer) => {
                    // A drive that only reads well is still failing.
                    state.failures = if writes { 0 } else { state.failures };
                    state.flushed = state.flushed.max(record);
                    return (drive, Some(answer));
                }
                Err(error) => error,
            };
            // Where openings cannot be told apart, any failure may have been one.
            state.checked_boot.take_if(|boot| boot.is_none());
            state.failures = state.failures.saturating_add(1);
            state.avoided_until = Some(Instant::now() + AVOIDED_FOR);
            (drive, None)
        })
    }

    /// Asks the drives in parallel. It returns when all have answered, or soon after the answers are `enough`.
    pub(super) async fn ask(&self, asks: Vec<(DriveId, Ask)>, enough: impl Fn(&Answers) -> bool) -> Answers {
        let is_commit = asks.iter().any(|(_, ask)| matches!(ask, Ask::Append { .. }));
        let mut waiting: BTreeSet<_> = asks.iter().map(|(drive, _)| *drive).collect();
        let mut calls: FuturesUnordered<_> = asks.into_iter().map(|(id, ask)| self.clone().ask_one(id, ask)).collect();
        let (began, mut enough_after, mut answers) = (Instant::now(), None, Answers::new());
        let mut grace_ends = None;
        while !calls.is_empty() {
            if enough_after.is_none() && enough(&answers) {
                enough_after = Some(began.elapsed());
            }
            let next = match enough_after {
                Some(took) => {
                    let deadline = grace_ends.unwrap_or(began + took + took.max(PATIENCE));
                    timeout_at(deadline, calls.next()).await.ok().flatten()
                }
                None => calls.next().await,
            };
            let Some((drive, answer)) = next else {
                if grace_ends.replace(Instant::now() + GRACE).is_some() {
                    break;
                }
                continue;
            };
            waiting.remove(&drive);
            answers.extend(answer.map(|answer| (drive, answer)));
        }
        if let Some(others_took) = enough_after.filter(|_| is_commit) {
            waiting.iter().for_each(|&drive| self.members.note_late(drive, began.elapsed(), others_took));
        }
        if !waiting.is_empty() {
            waiting.iter().for_each(|drive| self.with(*drive, |state| state.overdue += 1));
            let roster = self.clone();
            tokio::spawn(async move {
                while let Some((drive, _)) = calls.next().await {
                    roster.with(drive, |state| {
                        state.overdue -= 1;
                        state.avoided_until = Some(Instant::now() + AVOIDED_FOR);
                    });
                }
            });
        }
        answers
    }

    /// Asks each of the drives the same, and keeps the statuses that they answer with.
    pub(super) async fn poll(
        &self,
        drives: BTreeSet<DriveId>,
        ask: Ask,
        enough: impl Fn(&Answers) -> bool,
    ) -> BTreeMap<DriveId, DriveStatus> {
        let answers = self.ask(drives.into_iter().map(|drive| (drive, ask.clone())).collect(), enough).await;
        let status = |(drive, answer)| if let Answer::Status(it) = answer { Some((drive, *it)) } else { None };
        answers.into_iter().filter_map(status).collect()
    }
}
