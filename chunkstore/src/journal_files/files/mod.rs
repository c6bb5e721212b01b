//! The journal's files on one drive, and the answers that the drive gives about them.
//!
//! **Invariants**
//! - Once a generation is in the flushed manifest, every write of a lower one is refused.
//! - A drive without a manifest answers that it is blank, never that it holds nothing: it cannot know what it lost.
//! - A file that the anchor in use may need is removed only when the writer says that a later one is on a quorum.

mod audit;

use std::collections::{BTreeSet, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::anchor::{Anchor, Ballot};
use super::log_file::{self, LogFile, checksum};
use super::protocol::{Answer, Ask, DriveStatus, MAX_PAYLOAD, Record, Reply, Request};
use crate::disk::{Disk, Facts, File, FileName, Register, Watch, register};
use crate::random_bytes;

/// A snapshot leaves this much of a drive free for the log, or a sixty-fourth of a small one.
const ROOM_FOR_LOG: u64 = 8 << 20;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Kind {
    Log { first_entry: u64 },
    Snapshot,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Listed {
    number: u64,
    #[serde(with = "postcard::fixint::le")]
    nonce: u64,
    /// The ballot of a log's first record, or the name of a snapshot.
    begun: Ballot,
    kind: Kind,
}

/// The value of [`Register::Anchor`]. It lists the files so that a missing one is known to be missing.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Manifest {
    generation: u64,
    born: Ballot,
    anchor: Option<Anchor>,
    files: Vec<Listed>,
}

struct State {
    /// `None` on a blank drive.
    manifest: Option<Manifest>,
    next_number: u64,
    /// The highest ballot that an append was tried under.
    appended: Ballot,
    /// The log file in use, and when it was begun. No file is appended to by two processes.
    log: Option<(Ballot, LogFile)>,
    /// The snapshot being written, with its nonce and length.
    snapshot: Option<(Ballot, Arc<dyn File>, u64, u64)>,
    /// The files as the last audit found them.
    seen: HashMap<FileName, Facts>,
    /// A file that was begun at this ballot is not whole. Only a later snapshot makes up for it.
    lost: Option<Ballot>,
}

fn read_manifest(disk: &dyn Disk) -> io::Result<Option<Manifest>> {
    match register::read(disk, Register::Anchor) {
        Err(error) if error.kind() == ErrorKind::InvalidData => Ok(None),
        other => other,
    }
}

impl State {
    fn load(disk: &dyn Disk) -> io::Result<State> {
        let manifest = read_manifest(disk)?;
        let listed = manifest.iter().flat_map(|manifest| &manifest.files).map(|file| file.number);
        let next_number = numbers_on(disk)?.into_iter().chain(listed).max().map_or(0, |last| last.wrapping_add(1));
        let (appended, log, snapshot, seen, lost) = Default::default();
        Ok(State { manifest, next_number, appended, log, snapshot, seen, lost })
    }
}

/// The journal's files on one drive.
pub(crate) struct JournalFiles {
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
    bytes: AtomicU64,
    watch: Arc<Watch>,
    /// The damaged shards that `watch` has counted, by file and place in it. They are read again until they are mended.
    counted: Mutex<BTreeSet<(u64, u64)>>,
}

fn refused(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, why)
}

impl JournalFiles {
    pub(crate) fn open(disk: Arc<dyn Disk>, watch: Arc<Watch>) -> io::Result<Self> {
        let state = State::load(&*disk)?;
        let files =
            JournalFiles { disk, state: Mutex::new(state), bytes: AtomicU64::new(0), watch, counted: Mutex::default() };
        files.check_files(&mut files.state.lock())?;
        files.measure()?;
        Ok(files)
    }

    /// The space that the files take.
    pub(crate) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Blocks until whatever the request changes is flushed.
    pub(crate) fn handle(&self, request: Request) -> Result<Reply, String> {
        self.answer(request.0).map(Reply).map_err(|error| error.to_string())
    }

    fn answer(&self, ask: Ask) -> io::Result<Answer> {
        let mut state = self.state.lock();
        let generation = match &ask {
            Ask::Seal { generation } | Ask::SetAside { generation } => Some(*generation),
            Ask::Install { ballot, .. } | Ask::WritePiece { snapshot: ballot, .. } => Some(ballot.generation),
            Ask::Append { record, .. } => Some(record.ballot.generation),
            Ask::Status | Ask::ReadLog { .. } | Ask::ReadPiece { .. } => None,
        };
        let mut manifest = match (&state.manifest, &ask) {
            (Some(manifest), _) => manifest.clone(),
            (None, Ask::Install { ballot, .. }) => {
                Manifest { generation: 0, born: *ballot, anchor: None, files: vec![] }
            }
            (None, _) => return Ok(Answer::Blank),
        };
        match generation {
            Some(generation) if generation < manifest.generation => return Ok(Answer::Fenced),
            Some(generation) => manifest.generation = generation,
            None => {}
        }
        match ask {
            Ask::Status => self.status(&state, manifest),
            Ask::SetAside { generation } => {
                let mut names = self.disk.list()?;
                names.retain(|name| {
                    matches!(
                        name,
                        FileName::Journal(_) | FileName::CatalogCopy(_) | FileName::Register(Register::Anchor)
                    )
                });
                self.disk.set_aside(&names, generation).map(|()| Answer::Done)
            }
            Ask::Seal { .. } => {
                self.store(&mut state, &manifest)?;
                self.status(&state, manifest)
            }
            Ask::Install { ballot, anchor, trim } => self.install(&mut state, manifest, ballot, anchor, trim),
            Ask::Append { cut, record } => self.append(&mut state, manifest, cut, &record),
            Ask::ReadLog { cut, entry, file } => Ok(self.read_log(&manifest, cut, entry, file)),
            Ask::WritePiece { snapshot, offset, shard, flush } => {
                let (file, nonce) = self.claim_piece(&mut state, manifest, snapshot, offset, shard.len())?;
                // Commits go on while a piece is written and flushed.
                drop(state);
                file.write(offset, &[&checksum(nonce, offset, &shard), &shard])?;
                self.bytes.fetch_add(4 + shard.len() as u64, Relaxed);
                if flush { file.sync() } else { Ok(()) }.map(|()| Answer::Done)
            }
            Ask::ReadPiece { snapshot, offset, len } => {
                drop(state);
                Ok(self.read_piece(&manifest, snapshot, offset, len).map_or(Answer::Damaged, Answer::Piece))
            }
        }
    }

    fn store(&self, state: &mut State, manifest: &Manifest) -> io::Result<()> {
        register::write(&*self.disk, Register::Anchor, manifest)?;
        state.manifest = Some(manifest.clone());
        Ok(())
    }

    fn size_of(&self, number: u64) -> Option<u64> {
        self.disk.open(FileName::Journal(number)).and_then(|file| file.size()).ok()
    }

    fn measure(&self) -> io::Result<()> {
        self.bytes.store(numbers_on(&*self.disk)?.into_iter().filter_map(|number| self.size_of(number)).sum(), Relaxed);
        Ok(())
    }

    fn status(&self, state: &State, manifest: Manifest) -> io::Result<Answer> {
        let Manifest { generation, born, anchor, files } = manifest;
        let cut = anchor.as_ref().map(|anchor| anchor.snapshot.taken).unwrap_or_default();
        let has_snapshot = files.iter().any(|file| file.kind == Kind::Snapshot && file.begun == cut);
        let files_missing = state.lost >= Some(cut);
        let mut status = DriveStatus { generation, born, anchor, log_bytes: 0, files_missing, has_snapshot };
        for file in files.iter().filter(|file| file.begun >= cut) {
            match self.size_of(file.number) {
                Some(size) if file.kind != Kind::Snapshot => status.log_bytes += size,
                Some(_) => {}
                None => status.files_missing = true,
            }
        }
        Ok(Answer::Status(Box::new(status)))
    }

    fn install(
        &self,
        state: &mut State,
        mut manifest: Manifest,
        ballot: Ballot,
        anchor: Option<Anchor>,
        trim: bool,
    ) -> io::Result<Answer> {
        let kept = anchor.as_ref().filter(|_| trim).map(|anchor| anchor.snapshot.taken);
        if anchor.as_ref().map(|anchor| anchor.ballot) > manifest.anchor.as_ref().map(|anchor| anchor.ballot) {
            manifest.anchor = anchor;
        }
        let Some(kept) = kept else {
            self.store(state, &manifest)?;
            return self.status(state, manifest);
        };
        let abandoned = |file: &Listed| file.kind == Kind::Snapshot && file.begun != kept && file.begun < ballot;
        let unneeded: Vec<_> = manifest.files.extract_if(.., |file| file.begun < kept || abandoned(file)).collect();
        state.log.take_if(|(begun, _)| *begun < kept);
        state.snapshot.take_if(|(name, ..)| *name < ballot);
        // These go first, so that a drive with no room left for a new manifest can still get some.
        self.remove_where(|number| unneeded.iter().any(|file| file.number == number))?;
        self.store(state, &manifest)?;
        // Until now, a manifest whose writing failed could have been on the drive, listing one of these.
        self.remove_where(|number| manifest.files.iter().all(|file| file.number != number))?;
        self.status(state, manifest)
    }

    fn remove_where(&self, which: impl Fn(u64) -> bool) -> io::Result<()> {
        for number in numbers_on(&*self.disk)?.into_iter().filter(|number| which(*number)) {
            self.disk.remove(FileName::Journal(number))?;
        }
        self.counted.lock().retain(|(number, _)| !which(*number));
        self.measure()
    }

    fn create(&self, state: &mut State, begun: Ballot, kind: Kind) -> io::Result<(Listed, Arc<dyn File>)> {
        let listed = Listed { number: state.next_number, nonce: u64::from_le_bytes(random_bytes()), begun, kind };
        state.next_number = state.next_number.wrapping_add(1);
        let file = self.disk.create(FileName::Journal(listed.number))?;
        self.disk.sync_names()?;
        Ok((listed, file))
    }

    fn append(&self, state: &mut State, manifest: Manifest, cut: Ballot, record: &Record) -> io::Result<Answer> {
        if record.ballot <= state.appended || record.shard.len() > MAX_PAYLOAD {
            return Err(refused("the record is too large, or a later one overtook it"));
        }
        state.appended = record.ballot;
        let usable = |(begun, log): &(Ballot, LogFile)| {
            *begun >= cut && begun.generation == record.ballot.generation && !log.is_full()
        };
        // The file is put back only after a success, so nothing is ever written behind a failed flush.
        state.log = Some(match state.log.take().filter(usable) {
            Some((begun, mut log)) => {
                let before = log.size();
                log.append(record)?;
                self.bytes.fetch_add(log.size() - before, Relaxed);
                (begun, log)
            }
            None => (record.ballot, self.begin_log(state, manifest, record)?),
        });
        Ok(Answer::Done)
    }

    /// A log is listed only once its first record is flushed, so a listed one with no record is damaged.
    fn begin_log(&self, state: &mut State, mut manifest: Manifest, record: &Record) -> io::Result<LogFile> {
        let (listed, file) = self.create(state, record.ballot, Kind::Log { first_entry: record.position.entry })?;
        let mut log = LogFile::new(file, listed.nonce);
        // On a full drive, the room that a failed file takes may be what the next manifest needs.
        log.append(record).inspect_err(|_| drop(self.disk.remove(FileName::Journal(listed.number))))?;
        self.bytes.fetch_add(log.size(), Relaxed);
        manifest.files.push(listed);
        self.store(state, &manifest).map(|()| log)
    }

    fn read_log(&self, manifest: &Manifest, cut: Ballot, entry: u64, from: u64) -> Answer {
        let logs = || manifest.files.iter().filter(|file| file.kind != Kind::Snapshot && file.begun >= cut);
        let earlier = logs().rfind(|file| matches!(file.kind, Kind::Log { first_entry } if first_entry < entry));
        let from = from.max(earlier.map_or(0, |file| file.number));
        let mut wanted = logs().filter(|file| file.number >= from);
        let records = wanted.next().map_or_else(Vec::new, |listed| {
            let file = self.disk.open(FileName::Journal(listed.number));
            let Ok(records) = file.and_then(|file| log_file::read(&*file, listed.nonce)) else { return vec![None] };
            for (_, place) in records.iter().zip(0..).filter(|(record, _)| record.is_none()) {
                self.count_damage(listed, place);
            }
            records
        });
        Answer::Log { records, next: wanted.next().map(|file| file.number) }
    }

    /// The file and nonce for a piece, which must follow the one before it in this same process.
    fn claim_piece(
        &self,
        state: &mut State,
        mut manifest: Manifest,
        snapshot: Ballot,
        offset: u64,
        len: usize,
    ) -> io::Result<(Arc<dyn File>, u64)> {
        let space = self.disk.space()?;
        if space.available < len as u64 + ROOM_FOR_LOG.min(space.total / 64) {
            return Err(ErrorKind::StorageFull.into());
        }
        if offset == 0 && state.snapshot.as_ref().is_none_or(|(name, ..)| *name < snapshot) {
            let (listed, file) = self.create(state, snapshot, Kind::Snapshot)?;
            manifest.files.push(listed);
            self.store(state, &manifest)?;
            state.snapshot = Some((snapshot, file, listed.nonce, 0));
        }
        match &mut state.snapshot {
            Some((name, file, nonce, end)) if (*name, *end) == (snapshot, offset) && len <= MAX_PAYLOAD => {
                *end += 4 + len as u64;
                Ok((file.clone(), *nonce))
            }
            _ => Err(refused("the piece does not continue the snapshot that is being written")),
        }
    }

    fn read_piece(&self, manifest: &Manifest, snapshot: Ballot, offset: u64, len: usize) -> Option<Bytes> {
        let listed = manifest.files.iter().find(|file| file.kind == Kind::Snapshot && file.begun == snapshot)?;
        let file = self.disk.open(FileName::Journal(listed.number)).ok()?;
        if len > MAX_PAYLOAD || offset > file.size().ok()? {
            return None;
        }
        file.forget_cached(offset, 4 + len as u64);
        let mut sum = Bytes::from(file.read(offset, 4 + len).ok()?);
        let shard = sum.split_off(4);
        if sum[..] != checksum(listed.nonce, offset, &shard) {
            self.count_damage(listed, offset);
            return None;
        }
        Some(shard)
    }

    fn count_damage(&self, file: &Listed, place: u64) {
        if self.counted.lock().insert((file.number, place)) {
            self.watch.note_damage();
        }
    }
}

fn numbers_on(disk: &dyn Disk) -> io::Result<Vec<u64>> {
    let number = |name| if let FileName::Journal(number) = name { Some(number) } else { None };
    Ok(disk.list()?.into_iter().filter_map(number).collect())
}

#[cfg(test)]
mod tests;
