//! The directory that a salvage fills.
//!
//! **Invariant:** every path is made of plain names, below a directory that was empty. So no key can lead outside it,
//! and no file replaces another. What is not an object's own path begins with `_`, as no bucket's name does.

use std::fs::{self, File, OpenOptions};
use std::io::{BufWriter, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, ensure};
use tomos_chunkstore::BlobId;
use tomos_gateway::objects::{BlobHolder, StoredVersion};

use super::{Entry, Fate};

const DRAFT: &str = "_draft";
const MAX_NAME_BYTES: usize = 255;

pub(super) struct Target {
    root: PathBuf,
    report: Option<BufWriter<File>>,
    renamed: u64,
}

/// A file that is being saved, and has no name of its own yet. There is one at a time.
pub(super) struct Draft {
    path: PathBuf,
    file: File,
    len: u64,
    pub(super) missing: Vec<Range<u64>>,
}

/// The names as a path, if each of them is one that a file can have.
fn plain_path<'a>(names: impl Iterator<Item = &'a str>) -> Option<PathBuf> {
    let is_plain =
        |name: &str| !matches!(name, "" | "." | "..") && name.len() <= MAX_NAME_BYTES && !name.contains(['/', '\0']);
    names.map(|name| is_plain(name).then_some(name)).collect()
}

/// The path with its links resolved, as far as it exists.
fn resolved(path: &Path) -> std::io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|ancestor| ancestor.exists()).unwrap_or(&path);
    let rest = path.strip_prefix(existing).unwrap_or(&path);
    if rest.iter().any(|name| name == "..") {
        return Err(std::io::Error::other(format!("{} has `..` after a directory that is missing", path.display())));
    }
    Ok(existing.canonicalize()?.join(rest))
}

impl Drop for Draft {
    /// Makes room for the next draft. One that was kept has been renamed, and is not found.
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Draft {
    /// Returns how many bytes it wrote.
    pub(super) fn write(&self, offset: u64, bytes: &[u8]) -> anyhow::Result<u64> {
        self.file.write_all_at(bytes, offset).context("cannot write to the target directory")?;
        Ok(bytes.len() as u64)
    }

    pub(super) fn note_missing(&mut self, range: Range<u64>) {
        match self.missing.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if last.end == range.start => last.end = range.end,
            _ => self.missing.push(range),
        }
    }

    pub(super) fn fate(&self) -> Fate {
        match self.missing.first() {
            None => Fate::Saved,
            Some(gap) if *gap == (0..self.len) => Fate::Lost,
            Some(_) => Fate::Partial,
        }
    }
}

impl Target {
    /// Refuses a directory that holds anything, or that lies in a drive. It makes nothing yet.
    pub(super) fn check(root: &Path, drives: &[PathBuf]) -> anyhow::Result<Target> {
        let (name, root) = (root.display(), resolved(root)?);
        let is_empty = match fs::read_dir(&root) {
            Ok(mut entries) => entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == "lost+found")),
            Err(error) if error.kind() == ErrorKind::NotFound => true,
            Err(error) => return Err(error).with_context(|| format!("cannot use {name}")),
        };
        ensure!(is_empty, "{name} is not empty; name a new directory");
        for drive in drives {
            ensure!(
                !root.starts_with(resolved(drive)?),
                "{name} is on the drive {}, which must not be written",
                drive.display()
            );
        }
        Ok(Target { root, report: None, renamed: 0 })
    }

    pub(super) fn report_path(&self) -> PathBuf {
        self.root.join("_report.jsonl")
    }

    pub(super) fn create(&mut self) -> anyhow::Result<()> {
        let report = crate::process::make_directory(&self.root).and_then(|()| File::create_new(self.report_path()));
        self.report = Some(BufWriter::new(report.with_context(|| format!("cannot write to {}", self.root.display()))?));
        Ok(())
    }

    pub(super) fn report(&mut self, entry: &Entry) -> anyhow::Result<()> {
        let report = self.report.as_mut().context("the target was not made")?;
        serde_json::to_writer(&mut *report, entry)?;
        Ok(writeln!(report)?)
    }

    pub(super) fn draft(&self, len: u64) -> anyhow::Result<Draft> {
        let path = self.root.join(DRAFT);
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        let file =
            file.and_then(|file| file.set_len(len).map(|()| file)).context("cannot write to the target directory")?;
        Ok(Draft { path, file, len, missing: Vec::new() })
    }

    /// Gives the draft the object's name. An old version, a partial file and a key that is no path each go apart.
    pub(super) fn keep_object(
        &mut self,
        draft: Draft,
        holder: &BlobHolder,
        stored: &StoredVersion,
    ) -> anyhow::Result<Option<PathBuf>> {
        let apart = [(draft.fate() == Fate::Partial, "_partial"), (!stored.is_current, "_versions")];
        let folders = apart.into_iter().filter_map(|(applies, folder)| applies.then_some(folder));
        let version = (!stored.is_current).then_some(holder.version.as_str());
        // An empty object whose key ends in a slash stands for a folder.
        let folder = holder.key.strip_suffix('/').filter(|_| stored.size == 0);
        let key = folder.unwrap_or(&holder.key).split('/');
        let path = plain_path(folders.chain([holder.bucket.as_str()]).chain(version).chain(key));
        if let Some(path) =
            path.as_ref().filter(|it| folder.is_some() && fs::create_dir_all(self.root.join(it)).is_ok())
        {
            return Ok(Some(path.clone()));
        }
        draft.file.set_modified(UNIX_EPOCH + Duration::from_millis(stored.modified.0))?;
        self.keep(&draft, path.filter(|_| folder.is_none()))
    }

    pub(super) fn keep_blob(&mut self, draft: Draft, blob: BlobId) -> anyhow::Result<Option<PathBuf>> {
        let folder = if draft.fate() == Fate::Partial { "_partial/_nameless" } else { "_nameless" };
        self.keep(&draft, Some(Path::new(folder).join(blob.to_string())))
    }

    fn keep(&mut self, draft: &Draft, wanted: Option<PathBuf>) -> anyhow::Result<Option<PathBuf>> {
        let root = self.root.clone();
        if draft.fate() == Fate::Lost {
            return Ok(None);
        }
        let place = |path: &Path| {
            let whole = root.join(path);
            fs::create_dir_all(whole.parent().unwrap_or(&root))?;
            if whole.symlink_metadata().is_ok() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            fs::rename(&draft.path, whole)
        };
        // The keys `a` and `a/b` cannot both be paths, and some file systems ignore case or refuse some characters.
        if let Some(path) = wanted.filter(|path| place(path).is_ok()) {
            return Ok(Some(path));
        }
        self.renamed += 1;
        let folder = if draft.fate() == Fate::Partial { "_partial/_renamed" } else { "_renamed" };
        let path = Path::new(folder).join(self.renamed.to_string());
        place(&path).context("cannot write to the target directory")?;
        Ok(Some(path))
    }

    /// Flushes all that was saved.
    pub(super) fn finish(mut self) -> anyhow::Result<()> {
        self.report.iter_mut().try_for_each(Write::flush)?;
        rustix::fs::syncfs(File::open(&self.root)?).context("cannot flush the target directory")
    }
}
