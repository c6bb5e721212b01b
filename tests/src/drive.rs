//! The directory of one drive, and the harm that can come to it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::wait::wait_until;

/// A drive, whether `tomos serve` or `tomos chunk-server` runs it.
#[derive(Clone, Debug)]
pub struct Drive {
    pub path: PathBuf,
}

impl Drive {
    /// Makes the directory.
    pub fn create(path: impl AsRef<Path>) -> Drive {
        fs::create_dir_all(&path).unwrap();
        Drive { path: path.as_ref().into() }
    }

    /// Every file, in order of name.
    pub fn files(&self) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.path).unwrap_or_else(|error| panic!("{}: {error}", self.path.display()));
        let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
        files.sort();
        files
    }

    /// The files with this extension: `segment`, `index`, `journal`, `anchor` or `catalog`.
    pub fn files_of(&self, extension: &str) -> Vec<PathBuf> {
        self.files().into_iter().filter(|file| file.extension().is_some_and(|found| found == extension)).collect()
    }

    /// Deletes the files with this extension.
    pub fn delete_files_of(&self, extension: &str) {
        self.files_of(extension).into_iter().for_each(|file| fs::remove_file(file).unwrap());
    }

    /// Deletes everything and leaves the directory, as if the disk had been replaced by a blank one.
    pub fn empty(&self) {
        // A running server may rename or delete a file between the listing and its removal.
        wait_until("a drive to be emptied", || self.files().iter().all(|file| fs::remove_file(file).is_ok()));
    }

    /// Takes the directory away, as if the disk had been unplugged.
    pub fn unplug(&self) {
        fs::rename(&self.path, self.path.with_extension("unplugged")).unwrap();
    }

    pub fn plug_in(&self) {
        fs::rename(self.path.with_extension("unplugged"), &self.path).unwrap();
    }

    /// Copies the directory, as a backup would.
    pub fn copy_to(&self, path: impl AsRef<Path>) -> Drive {
        crate::Tool::new("cp").arg("--archive").arg(&self.path).arg(path.as_ref()).succeeds();
        Drive { path: path.as_ref().into() }
    }

    /// Moves another directory into its place, and removes what was there.
    pub fn replace_with(&self, other: &Drive) {
        self.swap_with(other);
        fs::remove_dir_all(&other.path).unwrap();
    }

    /// Has two directories trade places at one instant.
    pub fn swap_with(&self, other: &Drive) {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        renameat_with(CWD, &self.path, CWD, &other.path, RenameFlags::EXCHANGE).unwrap();
    }

    /// Every file's name and bytes.
    pub fn contents(&self) -> Vec<(PathBuf, Vec<u8>)> {
        self.files().into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
    }

    /// The name under which a store knows it as a local drive.
    pub fn address(&self) -> String {
        self.path.display().to_string()
    }

    /// What `du` would say, in bytes.
    pub fn disk_usage(&self) -> u64 {
        self.files().iter().filter_map(|file| file.metadata().ok()).map(|metadata| metadata.blocks() * 512).sum()
    }

    /// Whether any file holds these bytes.
    pub fn contains(&self, needle: &[u8]) -> bool {
        let mut contents = self.files().into_iter().filter_map(|file| fs::read(file).ok());
        contents.any(|bytes| memchr::memmem::find(&bytes, needle).is_some())
    }

    /// Flips one random bit in every `spacing` bytes of the files with this extension, and gives the number flipped.
    pub fn flip_bits(&self, extension: &str, spacing: u64, seed: u64) -> u64 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut flipped = 0;
        for path in self.files_of(extension) {
            let file = File::options().read(true).write(true).open(path).unwrap();
            let len = file.metadata().unwrap().len();
            for start in (0..len).step_by(spacing as usize) {
                let at = random.u64(start..len.min(start + spacing));
                let mut byte = [0];
                file.read_exact_at(&mut byte, at).unwrap();
                file.write_all_at(&[byte[0] ^ 1 << random.u8(..8)], at).unwrap();
                flipped += 1;
            }
        }
        flipped
    }
}
