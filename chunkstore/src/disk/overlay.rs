//! A drive that is only read. Whatever opening it would write, such as a rebuilt index, goes to unnamed temporary
//! files and is gone when the process ends.

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use rustix::fs::{MemfdFlags, Mode, OFlags};

use super::{Disk, Facts, File, FileName, Space};

const PAGE: u64 = 4096;

/// A view of a drive that takes changes and never passes them on.
///
/// A write to a file of the drive is seen only through the handle that made it, unless the file is the catalog's index
/// or has been renamed. Files that were created here behave as usual.
pub struct Overlay {
    base: Arc<dyn Disk>,
    /// The files that differ from the drive's; `None` for one that was removed.
    changed: Mutex<BTreeMap<FileName, Option<Arc<Shadow>>>>,
}

impl Overlay {
    /// The drive as it is now.
    pub fn new(base: Arc<dyn Disk>) -> Self {
        Overlay { base, changed: Mutex::default() }
    }

    fn shadow(&self, name: FileName) -> io::Result<Arc<Shadow>> {
        let mut changed = self.changed.lock();
        if let Some(known) = changed.get(&name) {
            return known.clone().ok_or(ErrorKind::NotFound.into());
        }
        let shadow = Shadow::over(Some(self.base.open(name)?))?;
        // Of the files that are opened again, only the catalog's index is written. A drive has thousands of the others.
        if name == FileName::Catalog {
            changed.insert(name, Some(shadow.clone()));
        }
        Ok(shadow)
    }
}

impl Disk for Overlay {
    fn lock(&self) -> io::Result<()> {
        self.base.lock()
    }

    fn create(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        let shadow = Shadow::over(None)?;
        self.changed.lock().insert(name, Some(shadow.clone()));
        Ok(shadow)
    }

    fn open(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        Ok(self.shadow(name)?)
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        let shadow = self.shadow(from)?;
        self.changed.lock().extend([(from, None), (to, Some(shadow))]);
        Ok(())
    }

    fn remove(&self, name: FileName) -> io::Result<()> {
        self.inspect(name)?;
        self.changed.lock().insert(name, None);
        Ok(())
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        let (mut names, changed) = (self.base.list()?, self.changed.lock());
        names.retain(|name| !changed.contains_key(name));
        names.extend(changed.iter().filter(|(_, shadow)| shadow.is_some()).map(|(name, _)| *name));
        Ok(names)
    }

    fn sync_names(&self) -> io::Result<()> {
        Ok(())
    }

    fn space(&self) -> io::Result<Space> {
        self.base.space()
    }

    fn is_mount_point(&self) -> io::Result<bool> {
        self.base.is_mount_point()
    }

    fn inspect(&self, name: FileName) -> io::Result<Facts> {
        let known = self.changed.lock().get(&name).cloned();
        match known {
            Some(shadow) => Ok(Facts { size: shadow.ok_or(ErrorKind::NotFound)?.size()?, ..Facts::default() }),
            None => self.base.inspect(name),
        }
    }

    fn is_read_only(&self) -> bool {
        true
    }
}

/// A file of the drive, if there is one, under the pages that were written since.
struct Shadow {
    base: Option<Arc<dyn File>>,
    state: RwLock<Changes>,
}

struct Changes {
    len: u64,
    /// The base's bytes from here on were cut off.
    base_len: u64,
    pages: HashSet<u64>,
    scratch: Option<fs::File>,
}

/// A file with no name: in the temporary directory, or in memory on a machine that has nothing writable.
fn scratch_file() -> io::Result<fs::File> {
    let on_disk = rustix::fs::open(std::env::temp_dir(), OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC, Mode::RUSR);
    Ok(on_disk.or_else(|_| rustix::fs::memfd_create("tomos", MemfdFlags::CLOEXEC))?.into())
}

impl Shadow {
    fn over(base: Option<Arc<dyn File>>) -> io::Result<Arc<Shadow>> {
        let len = base.as_ref().map_or(Ok(0), |file| file.size())?;
        let state = RwLock::new(Changes { len, base_len: len, pages: HashSet::new(), scratch: None });
        Ok(Arc::new(Shadow { base, state }))
    }

    /// A whole page as it stands, with zeros past the end of the file.
    fn page(&self, state: &Changes, page: u64) -> io::Result<Vec<u8>> {
        let (mut bytes, start) = (vec![0; PAGE as usize], page * PAGE);
        match (&state.scratch, &self.base) {
            (Some(scratch), _) if state.pages.contains(&page) => scratch.read_exact_at(&mut bytes, start)?,
            (_, Some(base)) if start < state.base_len => {
                base.read_into(start, &mut bytes[..(state.base_len - start).min(PAGE) as usize])?;
            }
            _ => {}
        }
        Ok(bytes)
    }

    fn put(&self, state: &mut Changes, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let (page, within) = (offset / PAGE, (offset % PAGE) as usize);
            let (now, later) = bytes.split_at(bytes.len().min(PAGE as usize - within));
            let mut whole = self.page(state, page)?;
            whole[within..within + now.len()].copy_from_slice(now);
            let scratch = state.scratch.take().map_or_else(scratch_file, Ok)?;
            state.scratch.insert(scratch).write_all_at(&whole, page * PAGE)?;
            state.pages.insert(page);
            (offset, bytes) = (offset + now.len() as u64, later);
        }
        state.len = state.len.max(offset);
        Ok(())
    }
}

impl File for Shadow {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let (state, end) = (self.state.read(), offset + len as u64);
        if end > state.len {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        if let Some(base) = self.base.as_ref().filter(|_| state.pages.is_empty() && end <= state.base_len) {
            return base.read(offset, len);
        }
        let pages = (offset / PAGE..end.div_ceil(PAGE)).map(|page| self.page(&state, page));
        let mut bytes = pages.collect::<io::Result<Vec<_>>>()?.concat();
        bytes.drain(..bytes.len().min((offset % PAGE) as usize));
        bytes.truncate(len);
        Ok(bytes)
    }

    fn read_cached(&self, _: u64, _: usize) -> io::Result<Vec<u8>> {
        Err(ErrorKind::WouldBlock.into())
    }

    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.put(&mut self.state.write(), offset, &parts.concat())
    }

    fn prefetch(&self, offset: u64, len: usize) -> io::Result<()> {
        self.base.as_ref().map_or(Ok(()), |base| base.prefetch(offset, len))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn forget_cached(&self, offset: u64, len: u64) {
        self.base.iter().for_each(|base| base.forget_cached(offset, len));
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.state.read().len)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let state = &mut *self.state.write();
        if size < state.len && state.pages.contains(&(size / PAGE)) {
            self.put(state, size, &vec![0; (PAGE - size % PAGE) as usize])?;
        }
        state.pages.retain(|page| page * PAGE < size);
        (state.len, state.base_len) = (size, state.base_len.min(size));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::SimulatedDisk;

    #[test]
    fn it_reads_as_a_written_file_would_and_leaves_the_drive_alone() {
        for seed in 0..50 {
            let (mut random, base) = (fastrand::Rng::with_seed(seed), SimulatedDisk::new(0, 1 << 20));
            let original: Vec<u8> = (0..random.usize(..20_000)).map(|_| random.u8(..)).collect();
            base.create(FileName::Catalog).unwrap().write(0, &[&original]).unwrap();
            let (overlay, mut expected) = (Overlay::new(Arc::new(base.clone())), original.clone());
            for _ in 0..20 {
                let (file, at) = (overlay.open(FileName::Catalog).unwrap(), random.usize(..25_000));
                if random.bool() {
                    let bytes = vec![random.u8(..); random.usize(1..9000)];
                    expected.resize(expected.len().max(at + bytes.len()), 0);
                    expected[at..at + bytes.len()].copy_from_slice(&bytes);
                    file.write(at as u64, &[&bytes]).unwrap();
                } else {
                    expected.resize(at, 0);
                    file.truncate(at as u64).unwrap();
                }
                let from = random.usize(..=expected.len());
                assert_eq!(file.read(from as u64, expected.len() - from).unwrap(), expected[from..], "seed {seed}");
            }
            overlay.rename(FileName::Catalog, FileName::Ballast).unwrap();
            assert_eq!(
                (overlay.list().unwrap(), base.list().unwrap()),
                (vec![FileName::Ballast], vec![FileName::Catalog])
            );
            assert_eq!(base.open(FileName::Catalog).unwrap().read(0, original.len()).unwrap(), original);
        }
    }
}
