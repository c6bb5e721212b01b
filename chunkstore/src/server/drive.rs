//! A labelled drive while it is open: its shards, its journal files, the newest map, and who may delete.
//!
//! - A shard is stored only if the writer's map is no older than the drive's.
//! - A shard is deleted only under exactly the drive's map, and by an authority that covers the highest one seen. So a
//!   stale gateway, or a catalog that was restored from a copy, deletes nothing.
//! - A map is durable before it is used. So is an authority, apart from its count of commits.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

use super::checks::{ReadBack, cannot_read_back};
use super::scheduler::Scheduler;
use super::threads::Threads;

use crate::disk::{Disk, FileName, Overlay, Register, Watch, register};
use crate::engine::Engine;
use crate::ids::{ChunkId, Epoch};
use crate::journal_files::JournalFiles;
use crate::level::Level;
use crate::map::Map;
use crate::message::{Authority, Failure, Label, Reply, Report};

/// The latest notices whose positions are kept.
const MAX_NOTICED: usize = 64;
/// The count of commits changes all the time, and is saved no more often than this.
const AUTHORITY_SAVE_INTERVAL: Duration = Duration::from_secs(5);
/// A drive asks for no new shards once a flush has taken this long. After a failure it tries a write this often.
pub(super) const WRITE_TROUBLE: Duration = Duration::from_secs(5);
/// How the latest write went.
pub(super) enum LastWrite {
    Fine(Instant),
    Started(Instant),
    Failed(Instant, Failure),
}

/// The highest authority seen, and what was last saved of it.
struct SeenAuthority {
    highest: Authority,
    saved: Authority,
    saved_at: Option<Instant>,
}

/// The chunks that the workers should look at. If `count` has risen by more than the positions that are kept, they
/// have missed some, and look at all of the drive.
#[derive(Default)]
struct Notices {
    count: u64,
    positions: VecDeque<u64>,
}

pub(super) struct Drive {
    pub(super) label: Label,
    level: AtomicU8,
    /// New with each opening, so that gateways can tell that there was one.
    pub(super) boot: u64,
    /// If so, `disk` keeps no change.
    pub(super) read_only: bool,
    /// Whether it may hold less than it did before this opening.
    losses: bool,
    /// The space that the copies of the catalog take.
    pub(super) copy_bytes: AtomicU64,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) engine: Engine,
    pub(super) journal: Arc<JournalFiles>,
    pub(super) map: ArcSwapOption<Map>,
    /// Held from a change's check of the epoch until it is done. So once a map is installed, nothing that an older
    /// one allowed is still to come.
    pub(super) epoch_lock: Mutex<()>,
    pub(super) last_write: Mutex<LastWrite>,
    pub(super) read_back: Mutex<ReadBack>,
    /// When the last retest of a drive that failed ended, or `None` while one is under way.
    pub(super) retested: Mutex<Option<Instant>>,
    pub(super) watch: Arc<Watch>,
    pub(super) scheduler: Scheduler,
    pub(super) threads: Threads,
    authority: Mutex<SeenAuthority>,
    notices: Mutex<Notices>,
}

/// A register that the workers send again if it is lost.
fn read_replaceable<T: DeserializeOwned>(disk: &dyn Disk, name: Register) -> io::Result<Option<T>> {
    match register::read(disk, name) {
        Err(error) if error.kind() == ErrorKind::InvalidData => Ok(None),
        other => other,
    }
}

impl Drive {
    /// Opens a drive; `before` is the same one as it was last open in this process.
    pub(super) fn open(
        disk: Arc<dyn Disk>,
        watch: Arc<Watch>,
        label: Label,
        level: Level,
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
            epoch_lock: Mutex::new(()),
            threads: Threads::default(),
            read_back: Mutex::default(),
            retested: Mutex::new(Some(Instant::now())),
            watch,
            scheduler: Scheduler::default(),
            last_write: Mutex::new(LastWrite::Fine(Instant::now())),
            authority: Mutex::new(SeenAuthority { highest: authority, saved: authority, saved_at: None }),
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

    /// Raises the format level in the drive's label. It is never lowered.
    pub(super) fn upgrade(&self, level: Level) -> Result<Reply, Failure> {
        if level > Level::CURRENT {
            return Err(Failure::Unusable(format!("this tomos does not know format level {level}; upgrade it")));
        }
        let _epoch_lock = self.epoch_lock.lock();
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
    pub(super) fn require_epoch(&self, epoch: Epoch) -> Result<(), Failure> {
        if epoch > self.epoch() { Err(Failure::Behind) } else { self.refuse_stale(epoch) }
    }

    /// Durably takes a map, if it is newer than the drive's.
    pub(super) fn install(&self, map: Arc<Map>) -> Result<Reply, Failure> {
        if map.store != self.label.store || !map.is_valid() {
            return Err(Failure::Malformed("the map is not this store's".into()));
        }
        let _epoch_lock = self.epoch_lock.lock();
        if map.epoch > self.epoch() {
            register::write(&*self.disk, Register::Map, &map)?;
            self.map.store(Some(map));
        }
        Ok(Reply::Done)
    }

    /// Fails if a higher authority has been seen, and otherwise remembers this one.
    pub(super) fn check_authority(&self, authority: Authority) -> Result<(), Failure> {
        let mut seen = self.authority.lock();
        if !authority.covers(&seen.highest) {
            return Err(Failure::Outranked);
        }
        seen.highest = authority;
        let only_commits = Authority { commits: authority.commits, ..seen.saved } == authority;
        let saved_lately = seen.saved_at.is_some_and(|at| at.elapsed() < AUTHORITY_SAVE_INTERVAL);
        if authority != seen.saved && !(only_commits && saved_lately) {
            register::write(&*self.disk, Register::Authority, &authority)?;
            (seen.saved, seen.saved_at) = (authority, Some(Instant::now()));
        }
        Ok(())
    }

    /// Draws the workers' attention to a chunk.
    pub(super) fn notice(&self, chunk: ChunkId) {
        let Notices { count, positions } = &mut *self.notices.lock();
        *count += 1;
        if positions.len() == MAX_NOTICED {
            positions.pop_front();
        }
        positions.push_back(chunk.position());
    }

    pub(super) fn is_full(&self) -> io::Result<bool> {
        Ok(self.disk.space()?.available < self.engine.reserve())
    }

    /// Has the workers look at all of this drive again, by giving more notices than are kept.
    pub(super) fn notice_all(&self) {
        self.notices.lock().count += MAX_NOTICED as u64 + 1;
    }

    /// Fills in the drive's part of the answer to a probe.
    pub(super) fn describe(&self, report: &mut Report) {
        (report.boot, report.label, report.epoch) = (self.boot, Some(self.label), self.epoch());
        report.authority = self.authority.lock().highest;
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
        let Notices { count, positions } = &*self.notices.lock();
        (report.notices, report.noticed) = (*count, positions.iter().copied().collect());
    }

    pub(super) fn delete(
        &self,
        epoch: Epoch,
        by: Authority,
        shards: &[(ChunkId, Option<u8>)],
    ) -> Result<Reply, Failure> {
        let _epoch_lock = self.epoch_lock.lock();
        self.require_epoch(epoch)?;
        self.check_authority(by)?;
        self.engine.delete(shards)?;
        Ok(Reply::Done)
    }
}
