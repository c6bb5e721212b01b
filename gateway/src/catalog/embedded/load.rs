//! Bringing an index up to the journal: by replaying the log on the one that is there, or from the snapshot.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::io::AsyncRead;
use tokio_util::io::StreamReader;
use tomos_chunkstore::StoreId;
use tomos_chunkstore::disk::{Disk, FileName};
use tomos_chunkstore::journal::{Journal, JournalError, LogReader, Reader};

use super::index::{Check, Index, IndexError, Stamp, blocking};
use super::running::MAX_UNFLUSHED;
use super::view::{Changes, Contents};
use crate::catalog::dump::{Page, Parser, Space};
use crate::catalog::{CatalogError, Record, TransferError};

#[derive(Debug, thiserror::Error)]
pub(super) enum LoadError {
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error("the index in the state directory cannot be written: {0}")]
    Index(#[from] IndexError),
    #[error(transparent)]
    Format(#[from] CatalogError),
    #[error("the journal's snapshot cannot be read: {0}")]
    Snapshot(TransferError),
    #[error("the index is at entry {index}, and the journal on the drives ends at entry {journal}")]
    Ahead { index: u64, journal: u64 },
}

impl From<TransferError> for LoadError {
    fn from(error: TransferError) -> Self {
        match error {
            TransferError::Read(error) => {
                error.downcast().map_or_else(|other| Self::Snapshot(TransferError::Read(other)), Self::Journal)
            }
            other => Self::Snapshot(other),
        }
    }
}

/// The index in the state directory, if there is one and `check` finds no damage in it.
pub(super) async fn existing(disk: &Arc<dyn Disk>, check: Check) -> Result<Option<Arc<Contents>>, CatalogError> {
    let open = |check| {
        let disk = disk.clone();
        blocking(move || {
            let Some((index, stamp)) = Index::open(&*disk, check)? else { return Ok(None) };
            match Stamp::decode(&stamp) {
                Ok(stamp) => Ok(Some(Ok(Contents::new(&index, stamp)?))),
                Err(newer) => Ok(Some(Err(newer))),
            }
        })
    };
    let opened = match open(check).await {
        // The fault may lie with the saved sums alone.
        Err(_) if check == Check::OnRead => open(Check::Whole).await,
        opened => opened,
    };
    let intact = opened.inspect_err(|error| tracing::warn!("the catalog's index is damaged: {error}"));
    intact.ok().flatten().transpose()
}

/// An index that is being built beside the one in use. Dropping it before [`Draft::promote`] removes it.
pub(super) struct Draft {
    disk: Arc<dyn Disk>,
    name: FileName,
    index: Arc<Index>,
}

impl Draft {
    pub(super) async fn new(disk: &Arc<dyn Disk>) -> Result<Self, IndexError> {
        Draft::named(disk, FileName::CatalogDraft).await
    }

    pub(super) async fn named(disk: &Arc<dyn Disk>, name: FileName) -> Result<Self, IndexError> {
        let disk = disk.clone();
        blocking(move || Ok(Draft { index: Index::draft(&*disk, name)?, name, disk })).await
    }

    pub(super) async fn add(&self, page: Page) -> Result<(), IndexError> {
        let index = self.index.clone();
        blocking(move || index.fill(&page)).await
    }

    /// Adds all the rows of a dump. The outer error is the dump's.
    pub(super) async fn fill(
        &self,
        dump: &mut Parser<impl AsyncRead + Unpin>,
    ) -> Result<Result<(), IndexError>, TransferError> {
        while let Some(page) = dump.next().await? {
            if let Err(error) = self.add(page).await {
                return Ok(Err(error));
            }
        }
        Ok(Ok(()))
    }

    /// An entry that was added.
    pub(super) async fn get(&self, key: Vec<u8>) -> Result<Option<Bytes>, IndexError> {
        let index = self.index.clone();
        blocking(move || index.tables()?.get(Space::Entries, &key)).await
    }

    /// Flushes what was added.
    pub(super) async fn stamp(&self, stamp: Stamp) -> Result<Arc<Contents>, IndexError> {
        let index = self.index.clone();
        blocking(move || index.write([[], []], stamp).and_then(|()| Contents::new(&index, stamp))).await
    }

    /// Puts the draft in the place of the index in use, which must have been retired.
    pub(super) async fn promote(self) -> Result<(), IndexError> {
        blocking(move || self.index.promote(&*self.disk, self.name)).await
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // There is none after `promote`, and one that cannot be removed is replaced by the next.
        drop(self.disk.remove(self.name));
    }
}

/// Applies the log from where the contents stand, up to entry `limit` at most.
pub(super) async fn replay(contents: &Arc<Contents>, reader: &Reader, limit: u64) -> Result<LogReader, LoadError> {
    let mut log = reader.log(contents.stamp().position).await?;
    while let Some(message) = log.next(limit).await {
        // Only what comes before a later entry is known to be durable, so the last message is never flushed here.
        if contents.unflushed() > Some(MAX_UNFLUSHED) {
            contents.flush().await?;
        }
        contents.apply(Changes::decode(&message)?, log.position());
    }
    log.check_start()?;
    contents.apply(Changes::default(), log.position());
    Ok(log)
}

/// Contents that have caught up with the journal. The state directory keeps its index until they are installed.
pub(super) struct CaughtUp {
    pub(super) contents: Arc<Contents>,
    /// If the index had to be rebuilt: the new one, and the contents of the one that it is to replace.
    rebuilt: Option<(Draft, Option<Arc<Contents>>)>,
}

impl CaughtUp {
    pub(super) async fn install(self) -> Result<Arc<Contents>, IndexError> {
        if let Some((draft, replaced)) = self.rebuilt {
            replaced.inspect(|contents| contents.retire());
            draft.promote().await?;
        }
        Ok(self.contents)
    }
}

/// The contents at the end of the log, or at entry `limit`, with what `check` makes of the log there. If the log does not
/// continue `existing`, a new index is built from the snapshot, and must come at least as far.
pub(super) async fn catch_up<T>(
    disk: &Arc<dyn Disk>,
    store: StoreId,
    existing: Option<&Arc<Contents>>,
    reader: &Reader,
    limit: u64,
    check: impl FnOnce(LogReader) -> Result<T, JournalError>,
) -> Result<(CaughtUp, T), LoadError> {
    if let Some(contents) = existing {
        match replay(contents, reader, limit).await {
            Err(LoadError::Journal(JournalError::Diverged(_))) => {}
            log => return Ok((CaughtUp { contents: contents.clone(), rebuilt: None }, check(log?)?)),
        }
    }
    tracing::info!("rebuilding the catalog's index from the drives");
    let ((position, bytes), draft) = (reader.snapshot(), Draft::new(disk).await?);
    draft.fill(&mut Parser::new(StreamReader::new(bytes.map_err(io::Error::other))).await?).await??;
    let contents = draft.stamp(Stamp { store, position, imported: false }).await?;
    let checked = check(replay(&contents, reader, limit).await?)?;
    if let Some(existing) = existing {
        let (index, journal) = (existing.stamp().position.entry, contents.stamp().position.entry);
        if index > journal {
            return Err(LoadError::Ahead { index, journal });
        }
    }
    Ok((CaughtUp { contents, rebuilt: Some((draft, existing.cloned())) }, checked))
}

/// New contents for a journal that this process writes, and to which nothing is being added.
pub(super) async fn reload(
    disk: &Arc<dyn Disk>,
    store: StoreId,
    journal: &Journal,
) -> Result<Arc<Contents>, LoadError> {
    let (reader, end) = (journal.reader(), journal.position());
    let existing = existing(disk, Check::Whole).await?.filter(|contents| contents.stamp().store == store);
    let reached = |log: LogReader| match log.position() {
        position if position == end => Ok(()),
        position => Err(JournalError::Lost(format!("entry {} of the journal", position.entry + 1))),
    };
    let (caught_up, ()) = catch_up(disk, store, existing.as_ref(), &reader, end.entry, reached).await?;
    Ok(caught_up.install().await?)
}
