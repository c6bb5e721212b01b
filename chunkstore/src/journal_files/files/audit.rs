//! Noticing journal files that were removed, cut short or swapped behind our back.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::{JournalFiles, Kind, Listed, Manifest, State, read_manifest};
use crate::disk::{FileName, Register};
use crate::journal_files::log_file;
use crate::journal_files::protocol::MAX_PAYLOAD;

/// An audit gives way to a flush that takes longer than this, and the next one tries again.
const LOCK_WAIT: Duration = Duration::from_millis(100);

impl JournalFiles {
    /// Whether a file is newly found not to be as we left it. The writer then learns of it from the drive's status.
    pub(crate) fn was_tampered_with(&self) -> io::Result<bool> {
        let Some(mut state) = self.state.try_lock_for(LOCK_WAIT) else { return Ok(false) };
        let (state, name) = (&mut *state, FileName::Register(Register::Anchor));
        let facts = self.disk.inspect(name).ok();
        if (facts.is_none() || facts != state.seen.get(&name).copied()) && read_manifest(&*self.disk)? != state.manifest
        {
            let held = state.manifest.as_ref().and_then(|it| it.anchor.as_ref()).map(|it| it.snapshot.taken);
            let (appended, lost) = (state.appended, held.max(Some(state.appended)));
            *state = State { appended, lost, ..State::load(&*self.disk)? };
            return Ok(true);
        }
        state.seen.extend(facts.map(|facts| (name, facts)));
        let before = state.lost;
        self.check_files(state)?;
        Ok(state.lost != before)
    }

    /// Looks into the listed files that have changed since they were last seen.
    pub(super) fn check_files(&self, state: &mut State) -> io::Result<()> {
        let Some(manifest) = &state.manifest else { return Ok(()) };
        let is_listed = |number| manifest.files.iter().any(|file| file.number == number);
        state.seen.retain(|name, _| !matches!(*name, FileName::Journal(number) if !is_listed(number)));
        for file in &manifest.files {
            let name = FileName::Journal(file.number);
            let whole = match self.disk.inspect(name) {
                Err(error) if error.kind() == ErrorKind::NotFound => false,
                Err(error) => return Err(error),
                Ok(facts) => match state.seen.insert(name, facts) {
                    Some(before) if before == facts => true,
                    Some(before) if before.identity != facts.identity || before.size > facts.size => false,
                    _ => self.looks_whole(manifest, file, facts.size),
                },
            };
            if !whole {
                state.lost = state.lost.max(Some(file.begun));
                state.log.take_if(|(begun, _)| *begun == file.begun);
            }
        }
        Ok(())
    }

    fn looks_whole(&self, manifest: &Manifest, file: &Listed, size: u64) -> bool {
        if file.kind != Kind::Snapshot {
            let log = self.disk.open(FileName::Journal(file.number));
            // A read error may pass, and is left to those who read the records.
            return log.and_then(|log| log_file::looks_whole(&*log, file.nonce)).unwrap_or(true);
        }
        // One that the anchor does not name is still being written, or is garbage.
        let snapshot = manifest.anchor.as_ref().map(|anchor| &anchor.snapshot).filter(|it| it.taken == file.begun);
        snapshot.is_none_or(|snapshot| {
            let k = snapshot.holders.len().saturating_sub(snapshot.parity).max(1) as u64;
            let first_shard = snapshot.len.min(MAX_PAYLOAD as u64).div_ceil(k) as usize;
            let (whole, rest) = (snapshot.len / MAX_PAYLOAD as u64, snapshot.len % MAX_PAYLOAD as u64);
            let len = whole * (4 + (MAX_PAYLOAD as u64).div_ceil(k)) + if rest > 0 { 4 + rest.div_ceil(k) } else { 0 };
            size >= len && self.read_piece(manifest, file.begun, 0, first_shard).is_some()
        })
    }
}
