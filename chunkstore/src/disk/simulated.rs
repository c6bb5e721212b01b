//! A disk in memory that behaves as badly as a real one may: a crash drops, keeps or tears whatever was not
//! flushed, a failed flush forgets the writes it covered, and any call can fail.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::meter::{Meter, Work};
use super::{Disk, File, FileName, Space};

const SECTOR: usize = 512;

/// What goes wrong on a [`SimulatedDisk`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// The chance that a call that changes the disk fails with `EIO` or `ENOSPC`.
    pub write_errors: f64,
    /// The chance that a read fails with `EIO`.
    pub read_errors: f64,
    /// The power goes after this many more changes; every call then fails until [`SimulatedDisk::crash`].
    pub power_cut_after: Option<u32>,
}

#[derive(Default)]
struct Inode {
    /// What reads see.
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// The ranges written since the last flush.
    dirty: Vec<(usize, usize)>,
}

impl Inode {
    /// Writes back the dirty sectors that `lands` picks.
    fn write_back(&mut self, mut lands: impl FnMut() -> bool) {
        if lands() {
            self.durable.resize(self.cached.len(), 0);
        }
        let size = self.durable.len().min(self.cached.len());
        for (start, end) in std::mem::take(&mut self.dirty) {
            for sector in start / SECTOR..end.div_ceil(SECTOR) {
                let range = (sector * SECTOR).max(start).min(size)..((sector + 1) * SECTOR).min(end).min(size);
                if lands() {
                    self.durable[range.clone()].copy_from_slice(&self.cached[range]);
                }
            }
        }
    }
}

type Names = BTreeMap<FileName, Arc<Mutex<Inode>>>;

struct State {
    names: Names,
    /// The directory as of its last flush, then after each change since. A crash leaves one of them.
    history: Vec<Names>,
    /// Handles from before a crash are dead.
    boot: u64,
    capacity: u64,
    error_when_full: ErrorKind,
    faults: Faults,
    /// How long the next change to the journal's anchor takes.
    stall: Duration,
    meter: Option<Meter>,
    random: fastrand::Rng,
}

impl State {
    fn used(&self) -> u64 {
        self.names.values().map(|inode| inode.lock().cached.len() as u64).sum()
    }

    fn names_changed(&mut self) {
        self.history.push(self.names.clone());
    }
}

/// A handle on a simulated drive, good until the next crash.
#[derive(Clone)]
pub struct SimulatedDisk {
    state: Arc<Mutex<State>>,
    boot: u64,
}

fn eio() -> io::Error {
    rustix::io::Errno::IO.into()
}

impl SimulatedDisk {
    /// A blank drive of `capacity` bytes.
    pub fn new(seed: u64, capacity: u64) -> Self {
        let (faults, random) = (Faults::default(), fastrand::Rng::with_seed(seed));
        let (names, history, stall) = (Names::new(), vec![Names::new()], Duration::ZERO);
        let error_when_full = ErrorKind::StorageFull;
        let state = State { names, history, boot: 0, capacity, error_when_full, faults, stall, meter: None, random };
        SimulatedDisk { state: Arc::new(Mutex::new(state)), boot: 0 }
    }

    /// Makes the file system larger or smaller.
    pub fn set_capacity(&self, capacity: u64) {
        self.state.lock().capacity = capacity;
    }

    /// Sets what a write past the capacity fails with. A file system under a quota has its own error for that.
    #[cfg(test)]
    pub(super) fn set_error_when_full(&self, kind: ErrorKind) {
        self.state.lock().error_when_full = kind;
    }

    /// Sets what goes wrong from now on.
    pub fn set_faults(&self, faults: Faults) {
        self.state.lock().faults = faults;
    }

    /// Cuts the power, and returns the drive as the next process finds it, with no faults set.
    pub fn crash(&self) -> Self {
        let state = &mut *self.state.lock();
        state.names = state.history.swap_remove(state.random.usize(..state.history.len()));
        state.history = vec![state.names.clone()];
        for inode in state.names.values() {
            let (mut inode, share) = (inode.lock(), [0.0, 0.5, 0.9, 1.0][state.random.usize(..4)]);
            inode.write_back(|| state.random.f64() < share);
            inode.cached = inode.durable.clone();
        }
        self.next_boot(state)
    }

    /// Kills the process but not the machine: the next one sees unflushed writes, which a later crash may yet drop.
    pub fn kill(&self) -> Self {
        self.next_boot(&mut self.state.lock())
    }

    fn next_boot(&self, state: &mut State) -> Self {
        state.boot += 1;
        state.faults = Faults::default();
        SimulatedDisk { state: self.state.clone(), boot: state.boot }
    }

    /// Removes every file, as when the drive is swapped for a blank one.
    pub fn wipe(&self) {
        let mut state = self.state.lock();
        state.names.clear();
        state.history = vec![Names::new()];
    }

    /// Has the next change to the journal's anchor take this long, as on a drive that is slow but not failing.
    pub fn stall_once(&self, time: Duration) {
        self.state.lock().stall = time;
    }

    /// Another drive with the files that this one has now, all flushed.
    pub fn copy(&self) -> Self {
        let state = &mut *self.state.lock();
        let copy = SimulatedDisk::new(state.random.u64(..), state.capacity);
        let flushed = |bytes: &Vec<u8>| Inode { cached: bytes.clone(), durable: bytes.clone(), dirty: Vec::new() };
        let names =
            state.names.iter().map(|(name, inode)| (*name, Arc::new(Mutex::new(flushed(&inode.lock().cached)))));
        let mut theirs = copy.state.lock();
        theirs.names = names.collect();
        theirs.history = vec![theirs.names.clone()];
        drop(theirs);
        copy
    }

    /// Removes or cuts short one of the files that `which` picks.
    pub fn damage_file(&self, which: impl Fn(FileName) -> bool) {
        let state = &mut *self.state.lock();
        let names: Vec<_> = state.names.keys().copied().filter(|name| which(*name)).collect();
        let Some(name) = state.random.choice(names) else { return };
        if state.random.bool() {
            state.names.remove(&name);
            state.history = vec![state.names.clone()];
        } else {
            let inode = &mut *state.names[&name].lock();
            let len = state.random.usize(..=inode.cached.len() / 2);
            inode.cached.truncate(len);
            inode.durable.truncate(len);
        }
    }

    /// Flips `count` random bits in the files that `which` picks.
    pub fn flip_bits(&self, count: usize, which: impl Fn(FileName) -> bool) {
        let state = &mut *self.state.lock();
        let files: Vec<_> = state.names.iter().filter(|(name, _)| which(**name)).map(|(_, inode)| inode).collect();
        for _ in 0..count {
            let Some(inode) = state.random.choice(&files) else { return };
            let inode = &mut *inode.lock();
            let (at, bit) = (state.random.usize(..inode.cached.len().max(1)), 1 << state.random.u8(..8));
            inode.cached.get_mut(at).into_iter().chain(inode.durable.get_mut(at)).for_each(|byte| *byte ^= bit);
        }
    }

    /// Empties the page cache, and counts the device's work from now on.
    pub fn start_metering(&self) {
        self.state.lock().meter = Some(Meter::default());
    }

    /// The work since [`SimulatedDisk::start_metering`].
    pub fn work(&self) -> Work {
        self.state.lock().meter.as_ref().map(|meter| meter.work).unwrap_or_default()
    }

    /// The bytes in all files.
    pub fn used(&self) -> u64 {
        self.state.lock().used()
    }

    fn powered(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.boot != self.boot || state.faults.power_cut_after == Some(0) { Err(eio()) } else { Ok(state) }
    }

    /// Starts a change; the flag says that it is to fail.
    fn begin_change(&self) -> io::Result<(MutexGuard<'_, State>, bool)> {
        let mut state = self.powered()?;
        state.faults.power_cut_after = state.faults.power_cut_after.map(|left| left - 1);
        let fails = state.random.f64() < state.faults.write_errors;
        Ok((state, fails))
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let (state, fails) = self.begin_change()?;
        if fails { Err(eio()) } else { Ok(state) }
    }
}

impl Disk for SimulatedDisk {
    fn lock(&self) -> io::Result<()> {
        self.powered().map(drop)
    }

    fn create(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        if name == FileName::Draft(super::Register::Anchor) {
            let stall = std::mem::take(&mut self.state.lock().stall);
            std::thread::sleep(stall);
        }
        let mut state = self.change()?;
        let inode = Arc::<Mutex<Inode>>::default();
        state.names.insert(name, inode.clone());
        state.names_changed();
        Ok(Arc::new(SimulatedFile { disk: self.clone(), inode }))
    }

    fn open(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        let inode = self.powered()?.names.get(&name).ok_or(ErrorKind::NotFound)?.clone();
        Ok(Arc::new(SimulatedFile { disk: self.clone(), inode }))
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        let mut state = self.change()?;
        let inode = state.names.remove(&from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to, inode);
        state.names_changed();
        Ok(())
    }

    fn remove(&self, name: FileName) -> io::Result<()> {
        let mut state = self.change()?;
        state.names.remove(&name).ok_or(ErrorKind::NotFound)?;
        state.names_changed();
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        Ok(self.powered()?.names.keys().copied().collect())
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut state = self.change()?;
        state.meter.iter_mut().for_each(|meter| meter.flush(0, &[], true));
        state.history = vec![state.names.clone()];
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        let state = self.powered()?;
        Ok(Space {
            file_system: Arc::as_ptr(&self.state) as u64,
            total: state.capacity,
            available: state.capacity.saturating_sub(state.used()),
        })
    }

    fn is_mount_point(&self) -> io::Result<bool> {
        Ok(false)
    }

    /// Keeps no second name, since only an operator would look for one.
    fn set_aside(&self, _: &[FileName], _: u64) -> io::Result<()> {
        self.change().map(drop)
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    inode: Arc<Mutex<Inode>>,
}

impl SimulatedFile {
    fn id(&self) -> usize {
        Arc::as_ptr(&self.inode) as usize
    }
}

impl File for SimulatedFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut state = self.disk.powered()?;
        if state.random.f64() < state.faults.read_errors {
            return Err(eio());
        }
        state.meter.iter_mut().for_each(|meter| meter.read(self.id(), offset, len));
        let start = offset as usize;
        Ok(self.inode.lock().cached.get(start..start + len).ok_or(ErrorKind::UnexpectedEof)?.to_vec())
    }

    fn read_cached(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        if self.is_cached(offset, len) { self.read(offset, len) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn is_cached(&self, offset: u64, len: usize) -> bool {
        self.disk.state.lock().meter.as_ref().is_none_or(|meter| meter.is_cached(self.id(), offset, len))
    }

    fn prefetch(&self, offset: u64, len: usize) -> io::Result<()> {
        self.disk.powered().map(|mut state| state.meter.iter_mut().for_each(|meter| meter.read(self.id(), offset, len)))
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let (mut state, fails) = self.disk.begin_change()?;
        let (start, mut bytes) = (offset as usize, parts.concat());
        let room = state.capacity.saturating_sub(state.used()) as usize;
        let mut inode = self.inode.lock();
        let full = start + bytes.len() > inode.cached.len() + room;
        if fails || full {
            bytes.truncate(state.random.usize(..=bytes.len().min(room)));
        }
        let end = start + bytes.len();
        if inode.cached.len() < end {
            inode.cached.resize(end, 0);
        }
        inode.cached[start..end].copy_from_slice(&bytes);
        inode.dirty.push((start, end));
        match (full || (fails && state.random.bool()), fails) {
            (true, _) => Err(state.error_when_full.into()),
            (false, true) => Err(eio()),
            (false, false) => Ok(()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        let (mut state, fails) = self.disk.begin_change()?;
        if !state.names.values().any(|inode| Arc::ptr_eq(inode, &self.inode)) {
            return Err(ErrorKind::NotFound.into());
        }
        if let Some(meter) = &mut state.meter {
            let inode = self.inode.lock();
            meter.flush(self.id(), &inode.dirty, inode.cached.len() > inode.durable.len());
        }
        // As Linux does, a failed flush marks the pages clean: they stay readable and never reach the device.
        self.inode.lock().write_back(|| !fails || state.random.bool());
        if fails { Err(eio()) } else { Ok(()) }
    }

    fn forget_cached(&self, offset: u64, len: u64) {
        self.disk.state.lock().meter.iter_mut().for_each(|meter| meter.forget(self.id(), offset, len));
        let inode = &mut *self.inode.lock();
        let range = offset as usize..(offset + len) as usize;
        if inode.dirty.is_empty()
            && let (Some(cached), Some(durable)) = (inode.cached.get_mut(range.clone()), inode.durable.get(range))
        {
            cached.copy_from_slice(durable);
        }
    }

    fn size(&self) -> io::Result<u64> {
        let _powered = self.disk.powered()?;
        Ok(self.inode.lock().cached.len() as u64)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let _state = self.disk.change()?;
        self.inode.lock().cached.resize(size as usize, 0);
        Ok(())
    }
}
