//! All that a chunk server asks of its drive. Tests put a disk behind this that drops unflushed writes.

mod directory;
#[cfg(any(test, feature = "simulation"))]
mod meter;
mod overlay;
mod pool;
pub mod register;
#[cfg(any(test, feature = "simulation"))]
mod simulated;
mod watched;

use std::io;
use std::sync::Arc;

pub use directory::Directory;
#[cfg(any(test, feature = "simulation"))]
pub use meter::Work;
pub use overlay::Overlay;
#[cfg(any(test, feature = "simulation"))]
pub use simulated::{Faults, SimulatedDisk};
pub use watched::Vitals;
pub(crate) use watched::{Watch, Watched};

/// Whether an error says that no room is left, on the file system or under a quota.
pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// A small file that is replaced whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Register {
    /// Which store and server the drive belongs to.
    Label,
    /// The newest map that was installed.
    Map,
    /// The highest authority that may delete.
    Authority,
    /// The runs of the index, and how far they cover the segments.
    Manifest,
    /// The journal's members and writer.
    Anchor,
    /// Since when the catalog's journal has changes that its snapshot lacks, in a state directory.
    Changed,
}

/// A file on a drive. Paths are made from these alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FileName {
    Register(Register),
    /// The next value of a register, while it is being written.
    Draft(Register),
    Segment(u32),
    Run(u32),
    Journal(u64),
    /// Space that is given up when a register cannot be written otherwise.
    Ballast,
    /// The embedded catalog's index, in a state directory.
    Catalog,
    /// That index, while it is being rebuilt.
    CatalogDraft,
    /// That index, while a smaller copy of it is being made.
    CatalogCompacted,
    /// The checksums of that index's pages.
    CatalogSums,
    /// A whole export of the catalog, named by its time in seconds since 1970.
    CatalogCopy(u64),
    /// Such a copy, while it is being written.
    CatalogCopyDraft(u64),
}

/// What the file system says of a file, by which a change behind our back is noticed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    pub size: u64,
    /// Differs once another file has taken the name.
    pub identity: u64,
    /// When it last changed in any way, in nanoseconds.
    pub changed: i128,
}

/// The size of the file system under a drive, in bytes.
#[derive(Clone, Copy, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Space {
    /// Equal for drives that share a file system.
    pub file_system: u64,
    pub total: u64,
    pub available: u64,
}

/// One drive. Creating, renaming and removing a file are durable only after [`Disk::sync_names`].
pub trait Disk: Send + Sync + 'static {
    /// Keeps other processes off the drive until this value is dropped. Fails with `WouldBlock` if one has it, and
    /// with `NotFound` if the directory is missing.
    fn lock(&self) -> io::Result<()>;
    /// Makes an empty file, in place of any of that name.
    fn create(&self, name: FileName) -> io::Result<Arc<dyn File>>;
    fn open(&self, name: FileName) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: FileName, to: FileName) -> io::Result<()>;
    fn remove(&self, name: FileName) -> io::Result<()>;
    /// The files that are ours, in no order.
    fn list(&self) -> io::Result<Vec<FileName>>;
    fn sync_names(&self) -> io::Result<()>;
    fn space(&self) -> io::Result<Space>;
    /// Whether a file system is mounted at the drive's directory.
    fn is_mount_point(&self) -> io::Result<bool>;
    /// Looks at a file without reading it.
    fn inspect(&self, name: FileName) -> io::Result<Facts> {
        Ok(Facts { size: self.open(name)?.size()?, ..Facts::default() })
    }
    /// Whether this process can only read the drive.
    fn is_read_only(&self) -> bool {
        false
    }
    /// Durably keeps the files as they are now, in a folder named by `tag` that nothing else touches.
    fn set_aside(&self, _names: &[FileName], _tag: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// An open file. Writes are durable only after [`File::sync`].
pub trait File: Send + Sync + 'static {
    /// Reads exactly `len` bytes, or fails with `UnexpectedEof`.
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;
    /// As [`File::read`], into the caller's buffer.
    fn read_into(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.read(offset, out.len()).map(|bytes| out.copy_from_slice(&bytes))
    }
    /// As [`File::read`], but fails with `WouldBlock` rather than wait for the device.
    fn read_cached(&self, offset: u64, len: usize) -> io::Result<Vec<u8>>;
    /// Whether the page cache has all of a range. It starts no read.
    fn is_cached(&self, _offset: u64, _len: usize) -> bool {
        false
    }
    /// Brings a range into the page cache, in one pass over the device.
    fn prefetch(&self, _offset: u64, _len: usize) -> io::Result<()> {
        Ok(())
    }
    /// Writes all the parts, one after another.
    fn write(&self, offset: u64, parts: &[&[u8]]) -> io::Result<()>;
    /// Flushes. After a failure the unflushed bytes may be lost even if a later call succeeds.
    fn sync(&self) -> io::Result<()>;
    /// Asks that the next read of a flushed range come from the device, not from memory.
    fn forget_cached(&self, offset: u64, len: u64);
    /// Says that a flushed range is unlikely to be read, so that the cache may keep other things. Its neighbours stay.
    fn release_cached(&self, _offset: u64, _len: u64) {}
    fn size(&self) -> io::Result<u64>;
    fn truncate(&self, size: u64) -> io::Result<()>;
}
