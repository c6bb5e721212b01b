//! Reading shards back: for a scrub, on suspicion, and before a drive is trusted with one that was rebuilt.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::drive::Drive;
use super::inventory::held;
use super::scheduler::Class;
use crate::engine::{Place, ReadMode, State, Stored};
use crate::ids::ChunkId;
use crate::message::{Failure, Held, MAX_BATCH, Reply};

/// One step of a scrub passes this many bytes, or fewer once anything else wants the drive.
const SCRUB_STEP: u32 = 64 << 20;
const POLITE_SCRUB_STEP: u32 = 4 << 20;
/// A drive that has never failed a read has one rebuilt shard read back this often. Any other has each read back.
const SAMPLE_EVERY: Duration = Duration::from_secs(2);
/// A drive that could not read a shard back takes no others until it can, or for this long.
const DISTRUSTED_FOR: Duration = Duration::from_secs(600);

/// How the latest reading back went.
#[derive(Clone, Copy, Default)]
pub(super) enum ReadBack {
    #[default]
    Untried,
    Passed(Instant),
    Failed(Instant, ChunkId),
}

pub(super) fn cannot_read_back() -> Failure {
    Failure::Disk("it cannot read back what it has written".into())
}

impl Drive {
    /// A whole shard that passed every check. What the check found is recorded.
    pub(super) fn read_checked(&self, chunk: ChunkId, from_device: bool) -> Result<Stored, Failure> {
        loop {
            let (entry, stored) = self.engine.check(chunk, from_device)?.ok_or(Failure::Absent)?;
            let state = if stored.is_some() { State::Whole } else { State::Damaged };
            if state != entry.state {
                if !self.engine.mark(entry, state)? {
                    continue;
                }
                tracing::warn!(server = %self.label.server, %chunk, ?state, "a check changed the state of a shard");
                if stored.is_none() {
                    self.watch.note_damage();
                }
                self.notice(chunk);
            }
            return stored.ok_or(Failure::Damaged);
        }
    }

    /// As [`Drive::read_checked`], but gives only what was found.
    fn check_shard(&self, chunk: ChunkId, from_device: bool) -> Result<Option<Held>, Failure> {
        match self.read_checked(chunk, from_device) {
            Ok(stored) => Ok(Some(Held { shard: stored.shard, damaged: false })),
            Err(Failure::Damaged) => {
                Ok(self.engine.get(chunk, ReadMode::Wait)?.map(|entry| Held { damaged: true, ..held(entry) }))
            }
            Err(Failure::Absent) => Ok(None),
            Err(failure) => Err(failure),
        }
    }

    fn save_findings<'a>(&self, mut found: impl Iterator<Item = &'a Held>) {
        if found.any(|held| held.damaged)
            && let Err(error) = self.engine.flush_index()
        {
            tracing::warn!(server = %self.label.server, %error, "could not save which shards are damaged");
        }
    }

    /// Checks the shards of some chunks, reading them from the device.
    pub(super) fn verify(&self, chunks: &[ChunkId]) -> Result<Reply, Failure> {
        let mut found = Vec::new();
        for &chunk in chunks {
            let _turn = self.scheduler.turn(Class::Repair);
            let held = self.check_shard(chunk, true)?;
            if held.is_none() {
                self.notice(chunk);
            }
            found.push(held);
        }
        self.save_findings(found.iter().flatten());
        Ok(Reply::Found(found))
    }

    /// Checks one step's worth of shards, and says where the next step begins.
    pub(super) fn scrub(&self, from: Place) -> Result<Reply, Failure> {
        let (turn, mut held, count) = (self.scheduler.turn(Class::Routine), Vec::new(), Cell::new(0));
        let step = || if self.scheduler.is_wanted() { POLITE_SCRUB_STEP } else { SCRUB_STEP };
        let next = self.engine.walk_live_shards(
            from,
            |passed| passed < step() && count.get() < MAX_BATCH,
            |entry| {
                held.extend(self.check_shard(entry.id(), false)?);
                count.set(held.len());
                Ok::<_, Failure>(())
            },
        )?;
        drop(turn);
        self.save_findings(held.iter());
        // The shards that a hole hides were passed over as deleted.
        self.refuse_hidden(0..=u64::MAX)?;
        Ok(Reply::Scrubbed { held, next })
    }

    /// Fails if the drive proves unable to read a shard that it has just been given, which then counts as damaged.
    /// Calls share the drive's one repair thread, so none passes on the strength of a sample that is still being read.
    pub(super) fn read_back(&self, chunk: ChunkId) -> Result<(), Failure> {
        let vitals = self.watch.vitals();
        let sampled_lately = matches!(*self.read_back.lock(), ReadBack::Passed(at) if at.elapsed() < SAMPLE_EVERY);
        if sampled_lately && vitals.read_errors + vitals.damaged_shards == 0 {
            return Ok(());
        }
        let _turn = self.scheduler.turn(Class::Repair);
        // Twice, since one error may be a passing one.
        let passed = (0..2).any(|_| matches!(self.read_checked(chunk, true), Ok(_) | Err(Failure::Absent)));
        *self.read_back.lock() =
            if passed { ReadBack::Passed(Instant::now()) } else { ReadBack::Failed(Instant::now(), chunk) };
        if passed { Ok(()) } else { Err(cannot_read_back()) }
    }

    /// Tries again the shard that could not be read back.
    pub(super) fn retest_reading(&self) {
        let ReadBack::Failed(at, chunk) = *self.read_back.lock() else { return };
        if at.elapsed() > DISTRUSTED_FOR || matches!(self.read_checked(chunk, true), Ok(_) | Err(Failure::Absent)) {
            *self.read_back.lock() = ReadBack::Untried;
        }
    }
}
