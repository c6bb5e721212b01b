//! The redb file: the catalog as of one position of the journal. Every call here may block.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use redb::{Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};
use tomos_chunkstore::StoreId;
use tomos_chunkstore::disk::{Disk, FileName};
use tomos_chunkstore::journal::Position;

use super::guard::Guard;
use crate::catalog::Record;
use crate::catalog::dump::{Page, Space};

type Key = &'static [u8];

/// By [`Space`].
const TABLES: [TableDefinition<Key, Key>; 2] = [TableDefinition::new("entries"), TableDefinition::new("counters")];
const STAMP: TableDefinition<(), Key> = TableDefinition::new("stamp");
const SIZE: TableDefinition<(), Key> = TableDefinition::new("size");
/// The most that an export adds to a row.
const ROW_OVERHEAD: u64 = 8;
/// redb never gives its cache back, and its scattered pages pin twice their size. The kernel's cache holds the rest.
const CACHE_BYTES: usize = 4 << 20;
/// So much of the file is read in order before it is checked, since the check reads it in no order.
const READ_AHEAD: u64 = 1 << 30;
const READ_AHEAD_STEP: u64 = 256 << 10;

/// The index could not be read or written. It has to be opened again or rebuilt.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct IndexError(pub(super) String);

macro_rules! from_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for IndexError {
            fn from(error: $error) -> Self {
                IndexError(error.to_string())
            }
        }
    )*};
}
from_errors!(io::Error, redb::DatabaseError, redb::TransactionError, redb::TableError, redb::StorageError);
from_errors!(redb::CommitError, redb::SetDurabilityError, tokio::task::JoinError);

/// Runs work on an index off the async threads. A panic, which a damaged file can cause in redb, becomes an error.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, IndexError> + Send + 'static,
) -> Result<T, IndexError> {
    static THREADS: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(32);
    let _thread = THREADS.acquire().await;
    tokio::task::spawn_blocking(work).await?
}

/// Whose catalog an index holds, and up to where.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub(super) store: StoreId,
    pub(super) position: Position,
    /// Made by an import, and not yet written to any journal.
    pub(super) imported: bool,
}

impl Record for Stamp {
    const NAME: &'static str = "catalog index";
}

/// The bytes of all rows. The first release moves the stamp and leaves this behind, so it names the stamp it is for.
#[derive(Serialize, Deserialize)]
struct Size {
    stamp: Vec<u8>,
    bytes: u64,
}

impl Record for Size {
    const NAME: &'static str = "catalog size";
}

fn row_bytes(key: &[u8], value: &[u8]) -> u64 {
    ROW_OVERHEAD + (key.len() + value.len()) as u64
}

/// When the pages of an index are checked. Either way, none is used before.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Check {
    /// Each as it is read, if the sums were saved. Damage may then show at any time.
    OnRead,
    /// All of them now, and each again as it is read.
    Whole,
}

/// One committed state of an index.
pub(super) struct Tables {
    by_space: [ReadOnlyTable<Key, Key>; 2],
    pub(super) index: Arc<Index>,
}

impl Tables {
    pub(super) fn of(&self, space: Space) -> &ReadOnlyTable<Key, Key> {
        &self.by_space[space as usize]
    }

    pub(super) fn get(&self, space: Space, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        Ok(self.of(space).get(key)?.map(|value| Bytes::copy_from_slice(value.value())))
    }
}

/// An index and its stamp, not yet decoded.
type Opened = (Arc<Index>, Vec<u8>);

pub(super) struct Index {
    database: Database,
    guard: Guard,
    bytes: AtomicU64,
}

/// redb writes when it is dropped, and by then the file may have been opened again.
impl Drop for Index {
    fn drop(&mut self) {
        self.retire();
    }
}

impl Index {
    fn on(guard: Guard) -> Result<Arc<Index>, IndexError> {
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(guard.is_learning());
        let database = builder.create_with_backend(guard.clone())?;
        guard.stop_learning();
        Ok(Arc::new(Index { database, guard, bytes: 0.into() }))
    }

    /// Gives `None` if there is no file.
    pub(super) fn open(disk: &dyn Disk, check: Check) -> Result<Option<Opened>, IndexError> {
        let file = match disk.open(FileName::Catalog) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        if let Some(guard) = (check == Check::OnRead).then(|| Guard::with_saved_sums(disk, file.clone())).flatten() {
            return Index::on(guard)?.with_stamp().map(Some);
        }
        for step in 0..file.size()?.min(READ_AHEAD) / READ_AHEAD_STEP {
            file.read(step * READ_AHEAD_STEP, READ_AHEAD_STEP as usize)?;
        }
        let (index, stamp) = Index::on(Guard::learning(file))?.with_stamp()?;
        index.guard.start_saving(disk);
        Ok(Some((index, stamp)))
    }

    fn with_stamp(self: Arc<Self>) -> Result<Opened, IndexError> {
        let transaction = self.database.begin_read()?;
        let stamp = transaction.open_table(STAMP)?.get(())?.map(|stamp| stamp.value().to_vec());
        let stamp = stamp.ok_or_else(|| IndexError("it has no stamp".into()))?;
        let size = match transaction.open_table(SIZE) {
            Err(redb::TableError::TableDoesNotExist(_)) => None,
            table => table?.get(())?.and_then(|size| Size::decode(size.value()).ok()),
        };
        let bytes =
            size.filter(|size| size.stamp == stamp).map_or_else(|| self.count_bytes(), |size| Ok(size.bytes))?;
        self.bytes.store(bytes, Relaxed);
        Ok((self, stamp))
    }

    fn count_bytes(&self) -> Result<u64, IndexError> {
        let (transaction, mut bytes) = (self.database.begin_read()?, 0);
        for definition in TABLES {
            for row in transaction.open_table(definition)?.iter()? {
                let (key, value) = row?;
                bytes += row_bytes(key.value(), value.value());
            }
        }
        Ok(bytes)
    }

    /// The size of the rows, which is no less than that of an export.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Begins an empty index beside the one in use.
    pub(super) fn draft(disk: &dyn Disk, name: FileName) -> Result<Arc<Index>, IndexError> {
        Index::on(Guard::learning(disk.create(name)?))
    }

    /// Puts this draft, which must have been written with a stamp, in the place of the index in use. That one must
    /// have been retired.
    pub(super) fn promote(&self, disk: &dyn Disk, name: FileName) -> Result<(), IndexError> {
        disk.rename(name, FileName::Catalog)?;
        disk.sync_names()?;
        self.guard.start_saving(disk);
        Ok(())
    }

    /// Takes no more writes.
    pub(super) fn retire(&self) {
        self.guard.retire();
    }

    pub(super) fn tables(self: &Arc<Self>) -> Result<Arc<Tables>, IndexError> {
        let transaction = self.database.begin_read()?;
        let by_space = [transaction.open_table(TABLES[0])?, transaction.open_table(TABLES[1])?];
        Ok(Arc::new(Tables { by_space, index: self.clone() }))
    }

    /// Adds rows to a draft, without flushing.
    pub(super) fn fill(&self, page: &Page) -> Result<(), IndexError> {
        let mut transaction = self.database.begin_write()?;
        transaction.set_durability(Durability::None)?;
        let mut tables = [transaction.open_table(TABLES[0])?, transaction.open_table(TABLES[1])?];
        for (key, value) in &page.rows {
            tables[page.space as usize].insert(&key[..], &value[..])?;
        }
        drop(tables);
        self.bytes.fetch_add(page.rows.iter().map(|(key, value)| row_bytes(key, value)).sum(), Relaxed);
        Ok(transaction.commit()?)
    }

    /// Durably sets or removes rows, given by space, and the stamp with them.
    pub(super) fn write<'a>(
        &self,
        rows: [impl IntoIterator<Item = (&'a Bytes, &'a Option<Bytes>)>; 2],
        stamp: Stamp,
    ) -> Result<(), IndexError> {
        let (mut transaction, mut bytes) = (self.database.begin_write()?, self.bytes());
        // Without this, redb reads the whole file after a crash to learn which pages are free.
        transaction.set_quick_repair(true);
        for (definition, rows) in TABLES.into_iter().zip(rows) {
            let mut table = transaction.open_table(definition)?;
            for (key, value) in rows {
                let old = match value {
                    Some(value) => table.insert(&key[..], &value[..])?,
                    None => table.remove(&key[..])?,
                };
                bytes += value.as_ref().map_or(0, |value| row_bytes(key, value));
                bytes = bytes.saturating_sub(old.map_or(0, |old| row_bytes(key, old.value())));
            }
        }
        transaction.open_table(STAMP)?.insert((), &stamp.encode()[..])?;
        transaction.open_table(SIZE)?.insert((), &Size { stamp: stamp.encode(), bytes }.encode()[..])?;
        transaction.commit()?;
        self.bytes.store(bytes, Relaxed);
        Ok(())
    }
}
