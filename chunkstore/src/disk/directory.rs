//! A drive that is a directory of a real file system.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::fs::Advice;
use rustix::io::{Errno, retry_on_intr};

use super::{Disk, Facts, File, FileName, Register, Space};
use crate::checksum::crc32c;

const REGISTERS: [(Register, &str); 6] = [
    (Register::Label, "label"),
    (Register::Map, "map"),
    (Register::Authority, "authority"),
    (Register::Manifest, "manifest"),
    (Register::Anchor, "anchor"),
    (Register::Changed, "changed"),
];

/// The most parts that one `pwritev` takes.
const MAX_PARTS: usize = 1024;

/// The kernel drops only whole folios from its cache, and none is larger than this.
const MAX_FOLIO: u64 = 2 << 20;
/// The kernel reads ahead no more at a time than the device's setting, which is at least this by default.
const PREFETCH_STEP: u64 = 128 << 10;

/// Tells apart the file systems of machines that were made from one image.
static HOST: LazyLock<u64> = LazyLock::new(|| crc32c(&[rustix::system::uname().nodename().to_bytes()]).into());

fn format_name(name: FileName) -> String {
    let word = |wanted| REGISTERS.iter().find(|(register, _)| *register == wanted).map_or("", |(_, word)| word);
    match name {
        FileName::Register(register) => format!("tomos.{}", word(register)),
        FileName::Draft(register) => format!("draft.{}", word(register)),
        FileName::Ballast => "ballast.zeros".into(),
        FileName::Segment(number) => format!("{number:08x}.segment"),
        FileName::Run(number) => format!("{number:08x}.index"),
        FileName::Journal(number) => format!("{number:016x}.journal"),
        FileName::Catalog => "catalog.redb".into(),
        FileName::CatalogDraft => "catalog.draft".into(),
        FileName::CatalogCompacted => "catalog.compacted".into(),
        FileName::CatalogSums => "catalog.sums".into(),
        FileName::CatalogCopy(time) => format!("{time:016x}.catalog"),
        FileName::CatalogCopyDraft(time) => format!("{time:016x}.catalog-draft"),
    }
}

fn parse_name(text: &str) -> Option<FileName> {
    let register = |wanted| REGISTERS.iter().find(|(_, word)| *word == wanted).map(|(register, _)| *register);
    let name = match text.split_once('.')? {
        ("ballast", _) => FileName::Ballast,
        ("tomos", word) => FileName::Register(register(word)?),
        ("draft", word) => FileName::Draft(register(word)?),
        (number, "segment") => FileName::Segment(u32::from_str_radix(number, 16).ok()?),
        (number, "index") => FileName::Run(u32::from_str_radix(number, 16).ok()?),
        (number, "journal") => FileName::Journal(u64::from_str_radix(number, 16).ok()?),
        (time, "catalog") => FileName::CatalogCopy(u64::from_str_radix(time, 16).ok()?),
        (time, "catalog-draft") => FileName::CatalogCopyDraft(u64::from_str_radix(time, 16).ok()?),
        ("catalog", "redb") => FileName::Catalog,
        ("catalog", "draft") => FileName::CatalogDraft,
        ("catalog", "compacted") => FileName::CatalogCompacted,
        ("catalog", "sums") => FileName::CatalogSums,
        _ => return None,
    };
    (format_name(name) == text).then_some(name)
}

/// A drive at a path. It never makes the directory: a missing one is a drive that is down.
pub struct Directory {
    path: PathBuf,
    /// The directory itself is locked, so that the lock outlives the removal of every file in it.
    lock: Mutex<Option<fs::File>>,
    /// The id of the file system as it was last seen, and the id that it shares with the others of its pool.
    pool: Mutex<Option<(u64, u64)>>,
}

impl Directory {
    /// The drive at `path`. Nothing is touched yet.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Directory { path: path.into(), lock: Mutex::new(None), pool: Mutex::new(None) }
    }

    fn path_of(&self, name: FileName) -> PathBuf {
        self.path.join(format_name(name))
    }

    fn open_with(&self, name: FileName, fresh: bool) -> io::Result<Arc<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(fresh).truncate(fresh).mode(0o600);
        let path = self.path_of(name);
        let file = match options.open(&path) {
            Err(error) if !fresh && refuses_writes(&error) => fs::File::open(&path)?,
            other => other?,
        };
        let never_renamed = matches!(name, FileName::Segment(_) | FileName::Journal(_));
        Ok(Arc::new(RealFile { file, fixed_path: never_renamed.then_some(path) }))
    }
}

fn refuses_writes(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied)
}

fn identity(about: &fs::Metadata) -> u64 {
    about.ino() ^ about.dev().rotate_left(40)
}

impl Disk for Directory {
    fn lock(&self) -> io::Result<()> {
        let identity = |file: &fs::File| file.metadata().map(|about| identity(&about));
        let directory = fs::File::open(&self.path)?;
        let mut held = self.lock.lock();
        if held.as_ref().map(identity).transpose()? != Some(identity(&directory)?) {
            // The directory that was here may have moved to the path of another drive of this process.
            *held = None;
            directory.try_lock()?;
            *held = Some(directory);
        }
        Ok(())
    }

    fn create(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        self.open_with(name, true)
    }

    fn open(&self, name: FileName) -> io::Result<Arc<dyn File>> {
        self.open_with(name, false)
    }

    fn rename(&self, from: FileName, to: FileName) -> io::Result<()> {
        fs::rename(self.path_of(from), self.path_of(to))
    }

    fn remove(&self, name: FileName) -> io::Result<()> {
        fs::remove_file(self.path_of(name))
    }

    fn list(&self) -> io::Result<Vec<FileName>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            names.extend(entry?.file_name().to_str().and_then(parse_name));
        }
        Ok(names)
    }

    fn sync_names(&self) -> io::Result<()> {
        fs::File::open(&self.path)?.sync_all()
    }

    fn space(&self) -> io::Result<Space> {
        let about = rustix::fs::statvfs(&self.path)?;
        let known = self.pool.lock().filter(|(own, _)| *own == about.f_fsid);
        let (own, shared) =
            known.unwrap_or_else(|| (about.f_fsid, super::pool::pool_of(&self.path).unwrap_or(about.f_fsid)));
        *self.pool.lock() = Some((own, shared));
        Ok(Space {
            file_system: shared ^ *HOST,
            total: about.f_blocks * about.f_frsize,
            available: about.f_bavail * about.f_frsize,
        })
    }

    fn is_mount_point(&self) -> io::Result<bool> {
        Ok(fs::metadata(&self.path)?.dev() != fs::metadata(self.path.join(".."))?.dev())
    }

    fn inspect(&self, name: FileName) -> io::Result<Facts> {
        let about = fs::metadata(self.path_of(name))?;
        let changed = i128::from(about.ctime()) * 1_000_000_000 + i128::from(about.ctime_nsec());
        Ok(Facts { size: about.len(), identity: identity(&about), changed })
    }

    fn is_read_only(&self) -> bool {
        matches!(rustix::fs::access(&self.path, rustix::fs::Access::WRITE_OK), Err(Errno::ROFS | Errno::ACCESS))
    }

    fn set_aside(&self, names: &[FileName], tag: u64) -> io::Result<()> {
        let folder = self.path.join(format!("aside-{tag:016x}"));
        // Not `create_dir_all`: it would make a missing drive's directory, which would then pass for a blank drive.
        match fs::create_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            other => other?,
        }
        for &name in names {
            let (from, to) = (self.path_of(name), folder.join(format_name(name)));
            // A link takes no space, and these files are only ever replaced or removed, never overwritten.
            if !to.exists() && fs::hard_link(&from, &to).is_err() {
                let draft = folder.join("draft");
                fs::copy(&from, &draft)?;
                fs::File::open(&draft)?.sync_all()?;
                fs::rename(draft, to)?;
            }
        }
        fs::File::open(folder)?.sync_all()?;
        self.sync_names()
    }
}

struct RealFile {
    file: fs::File,
    /// Where a flush expects to find the file, if it is of a kind that is never renamed.
    fixed_path: Option<PathBuf>,
}

impl File for RealFile {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len);
        while bytes.len() < len {
            let at = offset + bytes.len() as u64;
            if retry_on_intr(|| rustix::io::pread(&self.file, spare_capacity(&mut bytes), at))? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        bytes.truncate(len);
        Ok(bytes)
    }

    fn read_into(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(out, offset)
    }

    #[expect(unsafe_code, reason = "the safe call takes only a filled buffer, and filling it is 12% of a large GET")]
    fn read_cached(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::<u8>::with_capacity(len);
        let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: len };
        let offset = offset.try_into().map_err(io::Error::other)?;
        // SAFETY: the descriptor is open, and `room` is `len` bytes that `bytes` owns and nothing else refers to.
        let read = unsafe { libc::preadv2(self.file.as_raw_fd(), &room, 1, offset, libc::RWF_NOWAIT) };
        // The read that may wait meets any real error again, and reports it.
        if usize::try_from(read) != Ok(len) {
            return Err(ErrorKind::WouldBlock.into());
        }
        // SAFETY: the kernel has just written all `len` bytes.
        unsafe { bytes.set_len(len) };
        Ok(bytes)
    }

    #[expect(unsafe_code, reason = "no safe call asks about the page cache without starting a read")]
    fn is_cached(&self, offset: u64, len: usize) -> bool {
        let page = rustix::param::page_size();
        let (start, len) = (offset - offset % page as u64, len + offset as usize % page);
        let (Ok(start), mut pages) = (start.try_into(), vec![0u8; len.div_ceil(page)]) else { return false };
        // SAFETY: the mapping is new, is never touched, and is removed again. `pages` has a byte for each of its pages.
        let answered = unsafe {
            let at =
                libc::mmap(std::ptr::null_mut(), len, libc::PROT_READ, libc::MAP_SHARED, self.file.as_raw_fd(), start);
            at != libc::MAP_FAILED && (libc::mincore(at, len, pages.as_mut_ptr()) == 0) & (libc::munmap(at, len) == 0)
        };
        answered && pages.iter().all(|state| state & 1 == 1)
    }

    fn prefetch(&self, offset: u64, len: usize) -> io::Result<()> {
        let end = offset + len as u64;
        for at in (offset..end).step_by(PREFETCH_STEP as usize) {
            let _ = rustix::fs::fadvise(&self.file, at, PREFETCH_STEP.min(end - at).try_into().ok(), Advice::WillNeed);
        }
        // The advice only starts the reads. The last of them ends last.
        self.file.read_exact_at(&mut [0; 1][..len.min(1)], end.saturating_sub(1))
    }

    fn write(&self, mut offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<_> = parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written =
                retry_on_intr(|| rustix::io::pwritev(&self.file, &rest[..rest.len().min(MAX_PARTS)], offset))?;
            if written == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        // A file that was removed or swapped under us takes writes and flushes, and the next start finds none of them.
        let about = self.file.metadata()?;
        let in_place = |path| fs::metadata(path).is_ok_and(|there| identity(&there) == identity(&about));
        if about.nlink() == 0 || !self.fixed_path.as_ref().is_none_or(in_place) {
            return Err(io::Error::new(ErrorKind::NotFound, "the file was removed or replaced while in use"));
        }
        Ok(())
    }

    fn forget_cached(&self, offset: u64, len: u64) {
        let (start, end) = (offset - offset % MAX_FOLIO, (offset + len).next_multiple_of(MAX_FOLIO));
        self.release_cached(start, end - start);
    }

    fn release_cached(&self, offset: u64, len: u64) {
        // Only advice: where it is refused, a read is still right.
        let _ = rustix::fs::fadvise(&self.file, offset, len.try_into().ok(), Advice::DontNeed);
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn setting_aside_does_not_make_the_directory_of_a_missing_drive() {
        let parent = tempfile::tempdir().unwrap();
        let path = parent.path().join("drive");
        let error = Directory::new(&path).set_aside(&[FileName::Catalog], 1).unwrap_err();
        assert_eq!((error.kind(), path.exists()), (ErrorKind::NotFound, false));
    }

    #[test]
    fn setting_aside_twice_under_one_tag_keeps_the_first_version() {
        let path = tempfile::tempdir().unwrap();
        let disk = Directory::new(path.path());
        for version in ["first", "second"] {
            disk.create(FileName::CatalogDraft).unwrap().write(0, &[version.as_bytes()]).unwrap();
            disk.rename(FileName::CatalogDraft, FileName::Catalog).unwrap();
            disk.set_aside(&[FileName::Catalog], 1).unwrap();
        }
        assert_eq!(fs::read(path.path().join("aside-0000000000000001/catalog.redb")).unwrap(), b"first");
    }
}
