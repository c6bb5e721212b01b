//! `tomos salvage`: with no server running, saving all that can be rebuilt from the drives that are left.
//!
//! The drives are opened through overlays, so nothing is ever written to them.

mod nameless;
mod target;

use std::collections::HashSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use futures_util::TryStreamExt;
use serde::Serialize;
use tomos_chunkstore::{BlobId, Cluster, Network};
use tomos_gateway::blobs::{self, Blobs};
use tomos_gateway::catalog::{Batch, Catalog};
use tomos_gateway::objects::{BlobHolder, ObjectError, Objects, StoredVersion, WalkCursor};

use crate::host::Host;
use crate::store::{Machine, Setup, newest_catalog};
use crate::{process, security};
use target::{Draft, Target};

const OBJECTS_PER_PAGE: usize = 1000;
/// Past a read error, an object is tried in pieces of this size, and of the larger once many in a row have failed.
const PIECE: u64 = 32 << 10;
const LARGE_PIECE: u64 = 1 << 20;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A drive of the store; give all that are left, in any order
    #[arg(long, required = true, value_name = "DIR", num_args = 1..)]
    drive: Vec<PathBuf>,
    /// A new or empty directory. Objects are saved in it as BUCKET/KEY
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Where else to look for the catalog: the state directory, an export, or a postgres:// URL
    #[arg(long, value_name = "DIR|FILE|URL")]
    catalog: Option<String>,
}

/// What became of an object or a nameless blob.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fate {
    Saved,
    Partial,
    Lost,
    /// Its key is not at hand.
    Encrypted,
}

/// One line of the report.
#[derive(Serialize)]
pub(crate) struct Entry {
    pub(crate) state: Fate,
    /// `BUCKET/KEY`, or a blob's id.
    pub(crate) name: String,
    pub(crate) version: Option<String>,
    /// Where it was written, from the target directory.
    pub(crate) path: Option<PathBuf>,
    /// The ranges of a partial file that hold zeros in place of its bytes.
    pub(crate) missing: Vec<Range<u64>>,
    pub(crate) cause: Option<String>,
}

/// How a salvage went.
#[derive(Default, Serialize)]
pub(crate) struct Summary {
    /// Where the catalog was found, if one was.
    pub(crate) catalog: Option<String>,
    pub(crate) warnings: Vec<String>,
    pub(crate) saved: u64,
    pub(crate) partial: u64,
    pub(crate) lost: u64,
    pub(crate) encrypted: u64,
    pub(crate) nameless: u64,
    pub(crate) report: PathBuf,
}

/// Saves what it can, and calls `tell` for each object or blob that is not saved whole.
pub(crate) async fn run(args: Args, tell: impl Fn(&Entry)) -> anyhow::Result<Summary> {
    process::raise_file_limit();
    let drives = crate::typed::places::drives(&args.drive)?;
    let (master_keys, mut target) = (security::master_keys()?, Target::check(&args.to, &drives)?);
    let state_dir = args.catalog.as_ref().map(PathBuf::from).filter(|path| path.is_dir());
    let host = Arc::new(Host::open(state_dir.as_ref().unwrap_or(&args.to), true)?);
    let (cluster, warnings) = Setup::new(host.clone(), Network::new(None), drives, String::new()).open_drives().await?;
    let mut summary = Summary { warnings, report: target.report_path(), ..Summary::default() };

    let given = match args.catalog.filter(|_| state_dir.is_none()) {
        Some(source) => vec![open_given_catalog(source, &host, &cluster).await?],
        None => Vec::new(),
    };
    let recovered = newest_catalog(host.state(), &cluster, given).await?;
    target.create()?;

    let (mut named, mut blobs) = (HashSet::<BlobId>::new(), None);
    if let Some(recovered) = recovered {
        summary.warnings.extend(recovered.doubt.map(|why| format!("the catalog may lack the latest changes: {why}")));
        summary.catalog = Some(recovered.source);
        let blobs = blobs.insert(Blobs::new(recovered.catalog, cluster.clone()));
        blobs.refresh_level().await?;
        let (objects, mut cursor) = (Objects::with_keys(blobs.clone(), master_keys), WalkCursor::default());
        while let Some(page) = objects.walk(&mut cursor, OBJECTS_PER_PAGE).await? {
            for holder in page {
                let Some(entry) = save(&objects, &holder, &mut target).await? else { continue };
                named.extend(holder.blobs);
                *match entry.state {
                    Fate::Saved => &mut summary.saved,
                    Fate::Partial => &mut summary.partial,
                    Fate::Lost => &mut summary.lost,
                    Fate::Encrypted => &mut summary.encrypted,
                } += 1;
                target.report(&entry)?;
                (entry.state != Fate::Saved).then(|| tell(&entry));
            }
        }
    }
    for (blob, chunks) in nameless::find(&cluster, &named, blobs.as_ref(), &mut summary.warnings).await? {
        let members = match blob.is_pack() {
            true => nameless::save_members(&cluster, &chunks, (blobs.as_ref(), &mut named), &mut target).await?,
            // A pack had it too.
            false if named.contains(&blob) => continue,
            false => None,
        };
        let entries = match members {
            Some(entries) => entries,
            None => vec![nameless::save(&cluster, blob, chunks, &mut target).await?],
        };
        for entry in entries {
            named.extend((entry.state == Fate::Saved).then_some(blob));
            summary.nameless += u64::from(entry.state != Fate::Lost);
            target.report(&entry)?;
            (entry.state != Fate::Saved).then(|| tell(&entry));
        }
    }
    target.finish()?;
    Ok(summary)
}

/// The database or export that `--catalog` names, with its name for messages.
async fn open_given_catalog(source: String, host: &Host, cluster: &Cluster) -> anyhow::Result<(Catalog, String)> {
    let (catalog, name) = if source.contains("://") {
        // The URL may hold a password, so it is never shown.
        (Catalog::postgres(&source).await?.read_only(), "the database".to_owned())
    } else {
        let file = tokio::fs::File::open(&source).await.with_context(|| format!("cannot read {source}"))?;
        (Catalog::read_export(host.state(), tokio::io::BufReader::new(file)).await?, source)
    };
    let store = blobs::watch_map(&catalog, &mut Batch::default()).await?.map(|map| map.store);
    anyhow::ensure!(store == Some(cluster.map().store), "{name} is not the catalog of these drives' store");
    Ok((catalog, name))
}

/// Saves a version. It fails only if the target cannot be written, and gives `None` for an unfinished upload.
async fn save(objects: &Objects, holder: &BlobHolder, target: &mut Target) -> anyhow::Result<Option<Entry>> {
    let (name, version) = (format!("{}/{}", holder.bucket, holder.key), Some(holder.version.clone()));
    let mut entry = Entry { state: Fate::Lost, name, version, path: None, missing: Vec::new(), cause: None };
    let stored = match objects.open_version(holder).await {
        Ok(Some(stored)) => stored,
        Ok(None) => return Ok(None),
        Err(error) => {
            let lacks_key = matches!(error, ObjectError::Undecryptable(_) | ObjectError::Invalid(_));
            let state = if lacks_key { Fate::Encrypted } else { Fate::Lost };
            return Ok(Some(Entry { state, cause: Some(error.to_string()), ..entry }));
        }
    };
    let (mut draft, mut at, mut failures) = (target.draft(stored.size)?, 0, 0);
    while at < stored.size {
        let step = if failures > LARGE_PIECE / PIECE { LARGE_PIECE } else { PIECE };
        let end = if failures == 0 { stored.size } else { ((at / step + 1) * step).min(stored.size) };
        let (reached, error) = copy(&stored, at..end, &draft).await?;
        at = reached;
        match error {
            // One bad stripe fails a read of many, so what lies before it is tried in pieces too.
            Some(_) if failures == 0 => failures = 1,
            Some(error) => {
                draft.note_missing(at..end);
                (at, failures, entry.cause) = (end, failures + 1, Some(error.to_string()));
            }
            // Pieces are read up to the next large boundary, from where all the rest is tried at once again.
            None => failures = u64::from(!at.is_multiple_of(LARGE_PIECE)),
        }
    }
    entry.state = draft.fate();
    entry.missing = draft.missing.clone();
    entry.path = target.keep_object(draft, holder, &stored)?;
    Ok(Some(entry))
}

/// Copies as much of a range as can be read. Returns how far it came, and what stopped it.
async fn copy(stored: &StoredVersion, range: Range<u64>, to: &Draft) -> anyhow::Result<(u64, Option<ObjectError>)> {
    let mut at = range.start;
    let mut pieces = match stored.read(range).await {
        Ok(pieces) => pieces,
        Err(error) => return Ok((at, Some(error))),
    };
    loop {
        match pieces.try_next().await {
            Ok(Some(piece)) => at += to.write(at, &piece)?,
            ended => return Ok((at, ended.err())),
        }
    }
}
