//! The real directories of this machine.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use tomos_chunkstore::disk::{Directory, Disk, Overlay, Register};

use crate::process;
use crate::store::Machine;
use crate::typed::places::has_register;

pub(crate) struct Host {
    pub(crate) state_dir: PathBuf,
    /// One handle, since it holds the lock.
    state: Arc<Directory>,
    read_only: bool,
}

/// Refuses a directory of MinIO's, unless Tomos uses it already. Its objects would seem to have vanished.
pub(crate) fn refuse_minios_data(directory: &Path) -> io::Result<()> {
    let is_ours = [Register::Label, Register::Map].into_iter().any(|register| has_register(directory, register));
    if is_ours || !directory.join(".minio.sys").exists() {
        return Ok(());
    }
    Err(io::Error::other(
        "it holds MinIO's own data, which Tomos cannot read in place. Give Tomos an empty volume, keep MinIO running, \
         and copy the buckets with `tomos import`",
    ))
}

impl Host {
    /// Locks the state directory. If nothing is to be written, it need not exist, and no drive is ever changed.
    pub(crate) fn open(dir: &Path, read_only: bool) -> anyhow::Result<Host> {
        let unusable = || format!("cannot use {} as the state directory", dir.display());
        refuse_minios_data(dir).with_context(unusable)?;
        if !read_only && let Err(error) = process::make_directory(dir) {
            let is_read_only = error.kind() == io::ErrorKind::ReadOnlyFilesystem;
            let advice = if is_read_only { "; --read-only serves a store that cannot be written" } else { "" };
            anyhow::bail!("{}: {error}{advice}", unusable());
        }
        let state_dir = std::path::absolute(dir)?;
        let state = Arc::new(Directory::new(&state_dir));
        if state_dir.exists() {
            let locked = state.lock();
            let busy = locked.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
            ensure!(!busy, "{}: another process is using it", unusable());
            locked.with_context(unusable)?;
        }
        Ok(Host { state_dir, state, read_only })
    }
}

impl Machine for Host {
    fn state(&self) -> Arc<dyn Disk> {
        self.state.clone()
    }

    fn disk(&self, directory: &Path) -> Arc<dyn Disk> {
        let disk = Arc::new(Directory::new(self.locate(directory)));
        if self.read_only { Arc::new(Overlay::new(disk)) } else { disk }
    }

    fn prepare(&self, directory: &Path) -> io::Result<()> {
        if self.read_only {
            return Err(io::Error::other("the store was started with --read-only"));
        }
        refuse_minios_data(&self.locate(directory))?;
        process::make_directory(&self.locate(directory))
    }

    fn locate(&self, directory: &Path) -> PathBuf {
        self.state_dir.join(directory)
    }

    /// Drives inside the state directory are named from there, so that it can be moved with them.
    fn name(&self, directory: &Path) -> PathBuf {
        let whole: PathBuf = std::path::absolute(directory).unwrap_or_else(|_| directory.into()).components().collect();
        whole.strip_prefix(&self.state_dir).map_or_else(|_| whole.clone(), Path::to_path_buf)
    }
}
