//! Deciding at start-up what to believe: the journal on the drives or, if the operator says so, the index.
//!
//! | The journal | `Create` | `Recover` | `TrustIndex` |
//! |---|---|---|---|
//! | can be recovered | is used | is used | is used |
//! | is on no drive, and no intact index has a commit | begins empty | refusal | begins from the index, if any |
//! | is otherwise lost, or is behind the index | refusal | refusal | begins from the index, if any |
//!
//! An imported index is the exception: `TrustIndex` begins a new journal from it, and the others refuse.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::io::AsyncRead;
use tomos_chunkstore::disk::{Directory, Disk, Facts, FileName};
use tomos_chunkstore::journal::{Image, Journal, JournalError, Lineage, Members, Position, Recovery, Source};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{StoreId, random_bytes};
use tomos_codec::Layout;

use super::commit::Staged;
use super::index::{Check, IndexError, Stamp};
use super::load::{self, Draft, LoadError};
use super::running::image_of;
use super::view::Contents;
use crate::catalog::dump::{Parser, Space};
use crate::catalog::{Batch, CatalogError, OpenError, Record, Table, TransferError, map_key};

/// What to do if the drives hold no journal that can be recovered. One that can is always used.
#[derive(Clone, Debug)]
pub enum Start {
    /// Begin an empty catalog if they hold none at all. This is for a new store.
    Create { layout: Layout },
    /// Refuse.
    Recover,
    /// Begin a new journal from the index, which may lack the last commits, and from the changes of `extra`. An
    /// imported index is used in this way even if the journal could be recovered.
    TrustIndex { extra: Batch },
}

impl Record for Lineage {
    const NAME: &'static str = "journal's lineage";
}

pub(in crate::catalog) fn lineage_key() -> Vec<u8> {
    Table::Store.key(&[b"lineage"])
}

pub(super) fn stored_lineage(contents: &Contents) -> Result<Lineage, LoadError> {
    let stored = contents.get(Space::Entries, &[&lineage_key()])?.pop().flatten();
    Ok(stored.as_deref().map(Lineage::decode).transpose()?.unwrap_or_default())
}

/// A refusal to start. `index_is_latest` says that the state directory has every commit that any drive shows, without
/// which trusting it would lose data.
fn refusal(error: LoadError, index_is_latest: bool) -> OpenError {
    let advice = match &error {
        LoadError::Journal(JournalError::Missing | JournalError::TooFewToRead { .. } | JournalError::Lost(_)) => {
            if index_is_latest {
                ". Bring the missing drives back. If they are gone for good, --trust-state-dir starts from the state \
                 directory's catalog, which has every commit that the remaining drives know of"
            } else {
                ". Bring the missing drives back, or read what is left with --read-only. If they are gone for good, \
                 --restore-catalog starts from the newest catalog that can still be found"
            }
        }
        LoadError::Ahead { .. } if index_is_latest => {
            ". Were the drives restored from a backup? Put the newer ones back if you have them. Otherwise start \
             with --trust-state-dir to keep the index, or move catalog.redb away to keep what the drives hold"
        }
        LoadError::Ahead { .. } | LoadError::Journal(JournalError::Superseded(_)) => {
            ". Were some drives restored from a backup? Start without those and with an empty state directory, to \
             go on from the later commits"
        }
        _ => "",
    };
    OpenError(format!("cannot open the catalog: {error}{advice}"))
}

impl From<LoadError> for OpenError {
    fn from(error: LoadError) -> Self {
        refusal(error, false)
    }
}

/// The index in the state directory, if `check` finds no damage in it. It fails if that is another store's.
pub(super) async fn own_index(
    disk: &Arc<dyn Disk>,
    store: StoreId,
    check: Check,
) -> Result<Option<Arc<Contents>>, OpenError> {
    let existing = load::existing(disk, check).await.map_err(LoadError::from)?;
    match existing.as_ref().map(|contents| contents.stamp().store).filter(|other| *other != store) {
        None => Ok(existing),
        Some(other) => Err(OpenError(format!(
            "the state directory holds the catalog of store {other}, and the drives belong to store {store}; \
             name this store's own state directory, or an empty one"
        ))),
    }
}

/// The state directory, locked as `tomos serve` locks it.
fn lock(state_dir: &Path) -> Result<Arc<dyn Disk>, OpenError> {
    let directory = Directory::new(state_dir);
    match fs::create_dir_all(state_dir).and_then(|()| directory.lock()) {
        Ok(()) => Ok(Arc::new(directory)),
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            Err(OpenError(format!("another process is using {}", state_dir.display())))
        }
        Err(error) => Err(OpenError(format!("cannot lock {}: {error}", state_dir.display()))),
    }
}

/// The source of a new journal's first snapshot. Nothing commits meanwhile.
struct FixedContents<'a>(&'a Contents);

#[async_trait]
impl Source for FixedContents<'_> {
    async fn image(&self, _: &Journal) -> Result<Image, String> {
        Ok(image_of(self.0))
    }
}

/// Applies changes that are in no journal. The random digest keeps the result from passing for any journal's state.
fn apply_outside_journal(contents: &Contents, extra: &Batch, entry: u64) -> Result<Position, IndexError> {
    let mut staged = Staged::new(contents);
    staged.add(extra)?;
    let position = Position { digest: u64::from_le_bytes(random_bytes()), entry };
    contents.apply(staged.changes, position);
    Ok(position)
}

pub(super) async fn open(
    disk: &Arc<dyn Disk>,
    store: StoreId,
    members: Arc<dyn Members>,
    start: Start,
) -> Result<(Journal, Arc<Contents>), OpenError> {
    // A damaged index is rebuilt. One that cannot even be opened may be whole, and newer than the drives.
    if let Some(error) = disk.open(FileName::Catalog).err().filter(|error| error.kind() != ErrorKind::NotFound) {
        return Err(OpenError(format!(
            "cannot open catalog.redb in the state directory: {error}. Let this user read and write it, or move it \
             away to have it rebuilt from the drives"
        )));
    }
    // An index that may replace the journal must be known to be whole, since nothing could rebuild it.
    let check = if matches!(start, Start::TrustIndex { .. }) { Check::Whole } else { Check::OnRead };
    open_checking(disk, store, members, start, check).await
}

async fn open_checking(
    disk: &Arc<dyn Disk>,
    store: StoreId,
    members: Arc<dyn Members>,
    start: Start,
    check: Check,
) -> Result<(Journal, Arc<Contents>), OpenError> {
    let existing = own_index(disk, store, check).await?;
    let stamp = existing.as_ref().map(|contents| contents.stamp());
    let mut recovery = Recovery::survey(store, members.clone()).await.map_err(LoadError::from)?;
    if let Some(contents) = existing.as_ref().filter(|contents| contents.stamp().imported) {
        let Start::TrustIndex { extra } = start else {
            return Err(OpenError(
                "the state directory holds an imported catalog. To put it in the place of the one on the drives, and \
                 give up whatever was written after its export, start once with --trust-state-dir. To keep the one \
                 on the drives, remove catalog.redb"
                    .into(),
            ));
        };
        return Ok(trust(recovery, contents.clone(), &extra).await?);
    }

    let index_is_latest = stamp.is_some_and(|stamp| stamp.position.entry >= recovery.known_entry());
    let recovered = async {
        recovery.seal().await?;
        let reader = recovery.reader()?;
        let (caught_up, end) =
            load::catch_up(disk, store, existing.as_ref(), &reader, u64::MAX, |log| log.end()).await?;
        // Before a rebuilt index takes the place of the one that is there.
        recovery.check_history(stored_lineage(&caught_up.contents)?, caught_up.contents.stamp().position)?;
        Ok((caught_up.install().await?, end))
    };
    let is_new = stamp.is_none_or(|stamp| stamp.position.entry == 0);
    Ok(match (recovered.await, start, existing) {
        (Ok((contents, end)), ..) => (recovery.resume(end).await.map_err(LoadError::from)?, contents),
        (Err(LoadError::Index(why)), start, Some(existing)) if check == Check::OnRead => {
            tracing::warn!("the catalog's index failed ({why}); checking all of it");
            existing.retire();
            Box::pin(open_checking(disk, store, members, start, Check::Whole)).await?
        }
        (Err(LoadError::Journal(JournalError::Missing)), Start::Create { layout }, existing) if is_new => {
            existing.inspect(|contents| contents.retire());
            create(disk, store, recovery, layout).await?
        }
        (Err(why @ (LoadError::Journal(_) | LoadError::Ahead { .. })), Start::TrustIndex { extra }, existing) => {
            let lacking =
                || format!("cannot open the catalog: {why}, and the state directory has no intact index to trust");
            let contents = existing.ok_or_else(|| OpenError(lacking()))?;
            tracing::warn!("{why}; trusting the catalog in the state directory");
            // What can still be decoded of the log's end is better than nothing.
            if let Ok(reader) = recovery.reader() {
                drop(load::replay(&contents, &reader, u64::MAX).await);
            }
            trust(recovery, contents, &extra).await?
        }
        (Err(error), ..) => return Err(refusal(error, index_is_latest)),
    })
}

async fn create(
    disk: &Arc<dyn Disk>,
    store: StoreId,
    recovery: Recovery,
    layout: Layout,
) -> Result<(Journal, Arc<Contents>), LoadError> {
    let (draft, position) = (Draft::new(disk).await?, Position::default());
    let contents = draft.stamp(Stamp { store, position, imported: false }).await?;
    let journal = recovery.begin_afresh(Some(layout), position, &FixedContents(&contents)).await?;
    draft.promote().await?;
    Ok((journal, contents))
}

/// Begins a new journal from the contents and the changes of `extra`.
async fn trust(
    recovery: Recovery,
    contents: Arc<Contents>,
    extra: &Batch,
) -> Result<(Journal, Arc<Contents>), LoadError> {
    // The generation is about the time in nanoseconds, so this is the time in microseconds: past any entry of the old
    // journal. Drives that still hold that one then cannot displace this index.
    let entry = contents.stamp().position.entry.max(recovery.generation() >> 10);
    let mut extra = extra.clone();
    extra.put(lineage_key(), &recovery.fresh_lineage(entry));
    let journal = recovery
        .begin_afresh(None, apply_outside_journal(&contents, &extra, entry)?, &FixedContents(&contents))
        .await?;
    contents.clear_imported();
    contents.flush().await?;
    Ok((journal, contents))
}

/// The index's file, if there is one. One that cannot be looked at is not taken as absent.
fn index_file(disk: &dyn Disk) -> Result<Option<Facts>, IndexError> {
    match disk.inspect(FileName::Catalog) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        facts => Ok(Some(facts?)),
    }
}

/// Makes an index from an export. The drives are not touched until a start trusts it.
pub(in crate::catalog) async fn import(
    state_dir: &Path,
    dump: &mut Parser<impl AsyncRead + Unpin>,
    extra: Batch,
) -> Result<(), TransferError> {
    let disk = lock(state_dir)?;
    if index_file(&*disk).map_err(CatalogError::from)?.is_some() {
        return Err(TransferError::NotEmpty(state_dir.display().to_string()));
    }
    replace_index(&disk, dump, &extra, true).await.map(drop)
}

pub(super) async fn restore(
    disk: &Arc<dyn Disk>,
    members: Arc<dyn Members>,
    dump: &mut Parser<impl AsyncRead + Unpin>,
    extra: &Batch,
) -> Result<(Journal, Arc<Contents>), TransferError> {
    // Not marked as imported, so that until the new journal exists it is only an index that is far behind.
    let contents = replace_index(disk, dump, &Batch::default(), false).await?;
    let begin =
        async { trust(Recovery::survey(contents.stamp().store, members).await?, contents.clone(), extra).await };
    Ok(begin.await.map_err(OpenError::from)?)
}

/// Makes an index from an export, in a state directory that is locked already. One that is there is set aside.
async fn replace_index(
    disk: &Arc<dyn Disk>,
    dump: &mut Parser<impl AsyncRead + Unpin>,
    extra: &Batch,
    imported: bool,
) -> Result<Arc<Contents>, TransferError> {
    let draft = Draft::new(disk).await.map_err(CatalogError::from)?;
    draft.fill(dump).await?.map_err(CatalogError::from)?;
    let map = draft.get(map_key()).await.map_err(CatalogError::from)?;
    let store = Map::decode(&map.ok_or(TransferError::Damaged("it has no map"))?)?.store;
    let finish = async {
        let contents = draft.stamp(Stamp { store, position: Position::default(), imported }).await?;
        apply_outside_journal(&contents, extra, 0)?;
        contents.flush().await?;
        if let Some(facts) = index_file(&**disk)? {
            disk.set_aside(&[FileName::Catalog], facts.changed as u64)?;
        }
        draft.promote().await.map(|()| contents)
    };
    Ok(finish.await.map_err(CatalogError::from)?)
}
