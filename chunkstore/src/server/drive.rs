//! A labelled drive while it is open: its shards, its journal files, the newest map, and who may delete.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::checks::{ReadBack, cannot_read_back};
use super::scheduler::Scheduler;
use super::threads::Threads;
use crate::digest::RangeId;
use crate::disk::{Disk, FileName, Overlay, Register, Watch, register};
use crate::engine::{Engine, Entry, ReadMode, State};
use crate::ids::{ChunkId, Epoch};
use crate::journal_files::JournalFiles;
use crate::level::Level;
use crate::map::Map;
use crate::message::{Authority, Failure, Held, Label, MAX_BATCH, Reply, Report};

const MAX_NOTICED: usize = 64;
/// The count of commits changes all the time, and is saved no more often than this.
const AUTHORITY_SAVE_INTERVAL: Duration = Duration::from_secs(5);
/// A drive asks for no new shards once a flush has taken this long. After a failure it tries a write this often.
const WRITE_TROUBLE: Duration = Duration::from_secs(5);
/// After this long with no write, the index's recent changes leave memory.
const REST_AFTER: Duration = Duration::from_secs(5);

/// A drive that holds less has the holes in its index mended before it answers a probe, since that is quick.
const MENDED_AT_ONCE: u64 = 256 << 20;

/// How the latest write went.
pub(super) enum LastWrite {
    Fine(Instant),
    Started(Instant),
    Failed(Instant, Failure),
}

/// The highest authority seen, and what was last saved of it.
struct Witness {
    highest: Authority,
    saved: Authority,
    saved_at: Option<Instant>,
}

pub(super) struct Drive {
    pub(super) label: Label,
    level: AtomicU8,
    pub(super) boot: u64,
    /// If so, `disk` keeps no change.
    pub(super) read_only: bool,
    /// Whether it may hold less than it did before this opening.
    losses: bool,
    pub(super) copy_bytes: AtomicU64,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) engine: Engine,
    pub(super) journal: Arc<JournalFiles>,
    pub(super) map: ArcSwapOption<Map>,
    /// Held from a change's check of the epoch until it is done. So once a map is installed, nothing that an older
    /// one allowed is still to come.
    pub(super) gate: Mutex<()>,
    pub(super) last_write: Mutex<LastWrite>,
    pub(super) read_back: Mutex<ReadBack>,
    /// When the last retest of a drive that failed ended, or `None` while one is under way.
    retested: Mutex<Option<Instant>>,
    pub(super) watch: Arc<Watch>,
    pub(super) scheduler: Scheduler,
    pub(super) threads: Threads,
    witness: Mutex<Witness>,
    notices: Mutex<(u64, VecDeque<u64>)>,
}

/// A register that the workers send again if it is lost.
fn read_replaceable<T: DeserializeOwned>(disk: &dyn Disk, name: Register) -> io::Result<Option<T>> {
    match register::read(disk, name) {
        Err(error) if error.kind() == ErrorKind::InvalidData => Ok(None),
        other => other,
    }
}

pub(super) fn held(entry: Entry) -> Held {
    Held { shard: entry.shard, damaged: entry.state == State::Damaged }
}

impl Drive {
    /// Opens a drive; `before` is the same one as it was last open in this process.
    pub(super) fn open(
        (disk, watch): (Arc<dyn Disk>, Arc<Watch>),
        (label, level): (Label, Level),
        before: Option<&Drive>,
    ) -> io::Result<Drive> {
        let read_only = disk.is_read_only();
        let disk = if read_only { Arc::new(Overlay::new(disk)) } else { disk };
        register::keep_ballast(&*disk);
        let suspects = before.map(|before| before.engine.suspects()).unwrap_or_default();
        let nonce = label.store.0 ^ u64::from(label.server.0);
        let rebuild = before.is_some_and(|before| before.engine.index_damaged());
        let authority = read_replaceable(&*disk, Register::Authority)?.unwrap_or_default();
        let engine = Engine::open(disk.clone(), nonce, rebuild, suspects)?;
        let drive = Drive {
            label,
            level: level.0.into(),
            boot: fastrand::u64(..),
            read_only,
            losses: engine.opened_with_losses || before.is_some(),
            copy_bytes: 0.into(),
            engine,
            journal: match before.filter(|before| before.read_only == read_only) {
                Some(before) => before.journal.clone(),
                None => Arc::new(JournalFiles::open(disk.clone(), watch.clone())?),
            },
            map: read_replaceable(&*disk, Register::Map)?.filter(Map::is_valid).map(Arc::new).into(),
            disk,
            gate: Mutex::new(()),
            threads: Threads::default(),
            read_back: Mutex::default(),
            retested: Mutex::new(Some(Instant::now())),
            watch,
            scheduler: Scheduler::default(),
            last_write: Mutex::new(LastWrite::Fine(Instant::now())),
            witness: Mutex::new(Witness { highest: authority, saved: authority, saved_at: None }),
            notices: Mutex::default(),
        };
        drive.copies()?;
        // A salvage gets one look at the drive, so it must see all that is there.
        if read_only {
            let mended = drive.engine.scan(0, |_| true).and_then(|()| drive.engine.mend());
            mended.unwrap_or_else(|error| tracing::warn!(server = %label.server, %error, "could not check the index"));
        }
        Ok(drive)
    }

    pub(super) fn level(&self) -> Level {
        Level(self.level.load(Ordering::SeqCst))
    }

    pub(super) fn upgrade(&self, level: Level) -> Result<Reply, Failure> {
        if level > Level::CURRENT {
            return Err(Failure::Unusable(format!("this tomos does not know format level {level}; upgrade it")));
        }
        let _gate = self.gate.lock();
        // The drive may have been swapped since it was last probed.
        if register::read(&*self.disk, Register::Label)? != Some(self.label) {
            return Err(Failure::NoDrive("its drive was changed".into()));
        }
        if level > self.level() {
            register::write_at_level(&*self.disk, Register::Label, &self.label, level)?;
            self.level.store(level.0, Ordering::SeqCst);
        }
        Ok(Reply::Done)
    }

    /// Whether a file was removed, cut short or swapped behind our back.
    pub(super) fn was_tampered_with(&self) -> io::Result<bool> {
        let has_map = self.map.load().is_some();
        let map_is_gone = |error: io::Error| has_map && error.kind() == ErrorKind::NotFound;
        let map_is_gone = self.disk.inspect(FileName::Register(Register::Map)).is_err_and(map_is_gone);
        // Both are asked, since each remembers what it finds.
        Ok(self.journal.was_tampered_with()? | self.engine.was_tampered_with()? | map_is_gone)
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.map.load().as_ref().map(|map| map.epoch).unwrap_or_default()
    }

    pub(super) fn refuse_stale(&self, epoch: Epoch) -> Result<(), Failure> {
        if epoch < self.epoch() { Err(Failure::Stale) } else { Ok(()) }
    }

    /// For what is true only if every write under an older map has been seen or refused.
    fn require_epoch(&self, epoch: Epoch) -> Result<(), Failure> {
        if epoch > self.epoch() { Err(Failure::Behind) } else { self.refuse_stale(epoch) }
    }

    pub(super) fn install(&self, map: Arc<Map>) -> Result<Reply, Failure> {
        if map.store != self.label.store || !map.is_valid() {
            return Err(Failure::Malformed("the map is not this store's".into()));
        }
        let _gate = self.gate.lock();
        if map.epoch > self.epoch() {
            register::write(&*self.disk, Register::Map, &map)?;
            self.map.store(Some(map));
        }
        Ok(Reply::Done)
    }

    /// Remembers an authority, unless a higher one has been seen.
    pub(super) fn witness(&self, authority: Authority) -> Result<(), Failure> {
        let mut witness = self.witness.lock();
        if !authority.covers(&witness.highest) {
            return Err(Failure::Outranked);
        }
        witness.highest = authority;
        let only_commits = Authority { commits: authority.commits, ..witness.saved } == authority;
        let saved_lately = witness.saved_at.is_some_and(|at| at.elapsed() < AUTHORITY_SAVE_INTERVAL);
        if authority != witness.saved && !(only_commits && saved_lately) {
            register::write(&*self.disk, Register::Authority, &authority)?;
            (witness.saved, witness.saved_at) = (authority, Some(Instant::now()));
        }
        Ok(())
    }

    /// Draws the workers' attention to a chunk.
    pub(super) fn notice(&self, chunk: ChunkId) {
        let (count, positions) = &mut *self.notices.lock();
        *count += 1;
        if positions.len() == MAX_NOTICED {
            positions.pop_front();
        }
        positions.push_back(chunk.position());
    }

    pub(super) fn is_full(&self) -> io::Result<bool> {
        Ok(self.disk.space()?.available < self.engine.reserve())
    }

    /// Starts a merge of the index's runs if one is due.
    pub(super) fn merge_if_due(self: &Arc<Self>) {
        if self.engine.merge_due() {
            self.in_background("merge", |drive| drive.engine.merge());
        }
    }

    /// Starts filling the holes in the index, if it has any.
    pub(super) fn mend_if_due(self: &Arc<Self>) {
        let mend = |drive: &Drive| {
            tracing::warn!(server = %drive.label.server, "some pages of the index are damaged; mending it");
            drive.notice_all();
            drive.engine.mend().inspect(|()| drive.notice_all())
        };
        if self.engine.mend_due() && (self.engine.usage().bytes > MENDED_AT_ONCE || mend(self).is_err()) {
            self.in_background("mend", mend);
        }
    }

    /// Has the workers look at all of this drive again, by giving more notices than are kept.
    fn notice_all(&self) {
        self.notices.lock().0 += MAX_NOTICED as u64 + 1;
    }

    /// Tries a small write, or a read, some time after one has failed. The drive takes no shards until it succeeds.
    pub(super) fn retest_if_due(self: &Arc<Self>) {
        let write_failed = matches!(*self.last_write.lock(), LastWrite::Failed(at, _) if at.elapsed() >= WRITE_TROUBLE);
        let failed = write_failed || matches!(*self.read_back.lock(), ReadBack::Failed(..));
        if !failed || self.retested.lock().take_if(|at| at.elapsed() >= WRITE_TROUBLE).is_none() {
            return;
        }
        let drive = self.clone();
        let retest = move || {
            if write_failed {
                *drive.last_write.lock() = match register::write_ballast(&*drive.disk) {
                    Ok(()) => LastWrite::Fine(Instant::now()),
                    Err(error) => LastWrite::Failed(Instant::now(), error.into()),
                };
            }
            drive.retest_reading();
            *drive.retested.lock() = Some(Instant::now());
        };
        if std::thread::Builder::new().name("retest".into()).spawn(retest).is_err() {
            *self.retested.lock() = Some(Instant::now());
        }
    }

    /// Starts a checkpoint if writes have paused and left many changes in memory.
    pub(super) fn rest_if_due(self: &Arc<Self>) {
        let paused = matches!(*self.last_write.lock(), LastWrite::Fine(at) if at.elapsed() > REST_AFTER);
        if paused && self.engine.idle_checkpoint_due() {
            self.in_background("save", |drive| drive.engine.flush_index());
        }
    }

    /// Work on the index can take seconds, which neither writes nor probes must wait for.
    fn in_background(self: &Arc<Self>, verb: &'static str, work: fn(&Drive) -> io::Result<()>) {
        let drive = self.clone();
        let work = move || {
            if let Err(error) = work(&drive) {
                tracing::warn!(server = %drive.label.server, %error, "could not {verb} the index");
            }
        };
        // With no thread to be had, the next probe tries again.
        let _ = std::thread::Builder::new().name(format!("index-{verb}")).spawn(work);
    }

    pub(super) fn describe(&self, report: &mut Report) {
        (report.boot, report.label, report.epoch) = (self.boot, Some(self.label), self.epoch());
        report.authority = self.witness.lock().highest;
        (report.usage, report.losses) = (self.engine.usage(), self.losses);
        let journal = self.journal.bytes() + self.copy_bytes.load(Ordering::Relaxed);
        report.usage.bytes += journal;
        report.usage.live += journal;
        report.write_problem = match &*self.last_write.lock() {
            _ if self.read_only => Some(Failure::read_only()),
            _ if report.space.available < self.engine.reserve() => Some(Failure::Full),
            _ if matches!(*self.read_back.lock(), ReadBack::Failed(..)) => Some(cannot_read_back()),
            LastWrite::Started(at) if at.elapsed() > WRITE_TROUBLE => {
                Some(Failure::Disk("a flush is not finishing".into()))
            }
            // Whether it is still full was asked above.
            LastWrite::Failed(at, Failure::Full) if at.elapsed() >= WRITE_TROUBLE => None,
            LastWrite::Failed(_, failure) => Some(failure.clone()),
            _ => None,
        };
        if self.engine.damage_found.swap(false, Ordering::Relaxed) {
            self.watch.note_damage();
            self.notice_all();
        }
        let (count, positions) = &*self.notices.lock();
        (report.notices, report.noticed) = (*count, positions.iter().copied().collect());
    }

    pub(super) fn list(&self, epoch: Epoch, positions: RangeInclusive<u64>) -> Result<Reply, Failure> {
        self.require_epoch(epoch)?;
        let (mut shards, mut next) = (Vec::<Held>::new(), None);
        self.engine.scan(*positions.start(), |entry| {
            let position = entry.id().position();
            // A page never ends within a position, which all encodings of one chunk share.
            let page_full = shards.len() >= MAX_BATCH && shards[shards.len() - 1].shard.chunk.id.position() < position;
            if position > *positions.end() || page_full {
                next = Some(position).filter(|position| positions.contains(position));
                return false;
            }
            shards.push(held(entry));
            true
        })?;
        self.refuse_hidden(*positions.start()..=next.unwrap_or(*positions.end()))?;
        Ok(Reply::Listing { held: shards, next })
    }

    /// What cannot be read is never given as absent, except to a salvage, which must make do with what is there.
    pub(super) fn refuse_hidden(&self, positions: RangeInclusive<u64>) -> Result<(), Failure> {
        let is_hidden = !self.read_only && self.engine.may_hide(positions);
        if is_hidden { Err(Failure::Disk("part of its index is damaged, and is being mended".into())) } else { Ok(()) }
    }

    pub(super) fn digests(&self, epoch: Epoch, ranges: RangeInclusive<RangeId>) -> Result<Reply, Failure> {
        self.require_epoch(epoch)?;
        Ok(Reply::Digests(self.engine.digests(ranges)))
    }

    pub(super) fn stat(&self, chunks: &[ChunkId]) -> Result<Reply, Failure> {
        let found = chunks.iter().map(|&id| match self.engine.get(id, ReadMode::Wait)? {
            Some(entry) => Ok(Some(held(entry))),
            None => self.refuse_hidden(id.position()..=id.position()).map(|()| None),
        });
        found.collect::<Result<_, _>>().map(Reply::Found)
    }

    pub(super) fn delete(
        &self,
        epoch: Epoch,
        by: Authority,
        shards: &[(ChunkId, Option<u8>)],
    ) -> Result<Reply, Failure> {
        let _gate = self.gate.lock();
        self.require_epoch(epoch)?;
        self.witness(by)?;
        self.engine.delete(shards)?;
        Ok(Reply::Done)
    }
}
