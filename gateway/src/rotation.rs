//! Checking the master keys at hand against those that the store needs, and moving the store to one of them.
//!
//! The catalog lists the keys in use ([`KeysInUse`]). `sealing/master.rs` says why a pass may strike one off while
//! requests go on.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::catalog::{Attempts, Batch, CatalogError, KeyRange, Table};
use crate::identity::Identity;
use crate::objects::{ObjectError, Objects};
use crate::sealing::{KeyId, KeysInUse, MasterKeys, SealingKey};

/// The tables with sealed secrets, the small ones first. A part is sealed under the key of its upload or version.
const TABLES: [Table; 6] =
    [Table::AccessKey, Table::KmsKey, Table::Target, Table::Upload, Table::Object, Table::Version];
const PAGE: usize = 1000;
const RESEALS_AT_ONCE: usize = 32;
/// A start searches this long in a catalog that has never been searched, and leaves the rest to the background.
const START_SEARCH: Duration = Duration::from_secs(2);
/// A pass is repeated while requests write under the old key behind it, as a copy of an old object does.
const MAX_PASSES: usize = 5;

/// The master keys that the store needs, other than the current one, by their ids in hex.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct OtherKeys {
    /// At hand as the old key.
    pub old: Vec<String>,
    pub missing: Vec<String>,
}

/// A store's master keys.
pub struct Rotation {
    objects: Objects,
    identity: Identity,
    /// What the start found, which counts until the catalog's own list is complete.
    found_at_start: Mutex<BTreeSet<KeyId>>,
    resealed: AtomicU64,
}

/// A record, and the master key that it is sealed under.
type SealedRecord = (Vec<u8>, KeyId);

/// How far a search has come.
#[derive(Default)]
struct Cursor {
    table: usize,
    after: Vec<u8>,
}

impl Rotation {
    /// Both must have the same keys.
    pub fn new(objects: Objects, identity: Identity) -> Self {
        Rotation { objects, identity, found_at_start: Mutex::default(), resealed: 0.into() }
    }

    fn keys(&self) -> &MasterKeys {
        self.objects.master_keys()
    }

    async fn listed(&self) -> Result<KeysInUse, CatalogError> {
        Ok(self.objects.catalog().get(&KeysInUse::key()).await?.unwrap_or_default())
    }

    /// The sealed records of the next page, which may have none; `None` at the end.
    async fn next_page(&self, cursor: &mut Cursor) -> Result<Option<Vec<SealedRecord>>, CatalogError> {
        let Some(&table) = TABLES.get(cursor.table) else { return Ok(None) };
        let page = self.objects.catalog().scan(&KeyRange::prefix(table.key(&[])).after(&cursor.after), PAGE).await?;
        *cursor = match page.get(PAGE - 1) {
            Some((last, _)) => Cursor { table: cursor.table, after: last.clone() },
            None => Cursor { table: cursor.table + 1, after: Vec::new() },
        };
        let mut sealed = Vec::new();
        for (at, value) in page {
            let id = match table {
                Table::AccessKey => Identity::master_key_of(&value)?,
                _ => Objects::master_key_of(table, &value)?,
            };
            sealed.extend(id.map(|id| (at, id)));
        }
        Ok(Some(sealed))
    }

    /// Says why the master key is the wrong one, if the store has sealed secrets and no key at hand opens any of them.
    /// It writes nothing.
    pub async fn why_key_is_wrong(&self) -> Result<Option<String>, CatalogError> {
        let is_at_hand = |id: &KeyId| self.keys().get(*id).is_ok();
        let current = self.keys().current().map(SealingKey::id);
        let looks_wrong = |ids: &BTreeSet<KeyId>| current.is_some() && !ids.is_empty() && !ids.iter().any(is_at_hand);
        let listed = self.listed().await?;
        let list_disagrees = looks_wrong(&listed.marks.into_keys().collect());
        // The list may name a key whose last object has been deleted, so only a whole search refuses a start.
        let (started, mut cursor, mut found) = (Instant::now(), Cursor::default(), BTreeSet::new());
        let must_go_on = |found: &BTreeSet<KeyId>| {
            let is_in_doubt = (list_disagrees || looks_wrong(found)) && !found.iter().any(is_at_hand);
            is_in_doubt || (!listed.complete && started.elapsed() < START_SEARCH)
        };
        while must_go_on(&found) {
            let Some(page) = self.next_page(&mut cursor).await? else { break };
            found.extend(page.into_iter().map(|(_, id)| id));
        }
        self.found_at_start.lock().clone_from(&found);
        let needed = found.iter().map(hex::encode).collect::<Vec<_>>().join(" and ");
        let why = |id| format!("TOMOS_MASTER_KEY is key {}, but this store is sealed under {needed}", hex::encode(id));
        Ok(current.filter(|_| looks_wrong(&found)).map(why))
    }

    /// The keys that the store needs beside the current one.
    pub async fn other_keys(&self) -> Result<OtherKeys, CatalogError> {
        let listed = self.listed().await?;
        let mut ids: BTreeSet<_> = listed.marks.into_keys().collect();
        if !listed.complete {
            ids.extend(&*self.found_at_start.lock());
        }
        ids.retain(|&id| self.keys().current().is_none_or(|current| current.id() != id));
        let (old, missing): (Vec<_>, Vec<_>) = ids.into_iter().partition(|&id| self.keys().get(id).is_ok());
        let [old, missing] = [old, missing].map(|ids| ids.iter().map(hex::encode).collect());
        Ok(OtherKeys { old, missing })
    }

    /// Brings the list of keys up to date, if it has never been complete or names a key that is missing.
    pub async fn review(&self) -> Result<(), ObjectError> {
        if !self.listed().await?.complete || !self.other_keys().await?.missing.is_empty() {
            self.pass(false).await?;
        }
        Ok(())
    }

    /// Reseals under the current key all that the old one sealed, and gives the keys that are still needed.
    pub async fn rotate(&self) -> Result<OtherKeys, ObjectError> {
        self.resealed.store(0, Ordering::Relaxed);
        let mut left = OtherKeys::default();
        for _ in 0..MAX_PASSES {
            self.pass(true).await?;
            left = self.other_keys().await?;
            if left.old.is_empty() {
                break;
            }
        }
        Ok(left)
    }

    /// The records that the latest rotation has resealed so far.
    pub fn resealed(&self) -> u64 {
        self.resealed.load(Ordering::Relaxed)
    }

    /// Marks every listed key but the current one, reads every sealed record, and strikes off the keys that still have
    /// the mark and that nothing was left under.
    async fn pass(&self, reseal: bool) -> Result<(), ObjectError> {
        let (mark, current) = (Some(fastrand::u64(..)), self.keys().current().map(SealingKey::id));
        self.edit_list(|list| list.marks.iter_mut().filter(|it| Some(*it.0) != current).for_each(|it| *it.1 = mark))
            .await?;
        let (mut cursor, mut left) = (Cursor::default(), BTreeSet::new());
        while let Some(page) = self.next_page(&mut cursor).await? {
            let outcomes = stream::iter(page).map(|(at, id)| async move {
                match self.keys().successor(id).filter(|_| reseal) {
                    Some(successor) => self.reseal(&at, id, successor).await,
                    None => Ok(id),
                }
            });
            left.extend(outcomes.buffer_unordered(RESEALS_AT_ONCE).try_collect::<Vec<_>>().await?);
        }
        let strike_off_unused = |list: &mut KeysInUse| {
            list.marks.retain(|_, its_mark| *its_mark != mark);
            left.iter().for_each(|&id| _ = list.marks.entry(id).or_default());
            list.complete = true;
        };
        Ok(self.edit_list(strike_off_unused).await?)
    }

    /// Gives the key that the record is under afterwards.
    async fn reseal(&self, at: &[u8], from: KeyId, to: KeyId) -> Result<KeyId, ObjectError> {
        let outcome = if at.starts_with(&[Table::AccessKey as u8]) {
            self.identity.reseal(at, to).await?.map_err(ObjectError::Undecryptable)
        } else {
            self.objects.reseal(at, to).await
        };
        match outcome {
            Ok(()) => {
                self.resealed.fetch_add(1, Ordering::Relaxed);
                Ok(to)
            }
            // One damaged record does not hold up the others.
            Err(ObjectError::Undecryptable(why)) => {
                tracing::warn!(record = %at.escape_ascii(), "a record was not resealed: {why}");
                Ok(from)
            }
            Err(error) => Err(error),
        }
    }

    async fn edit_list(&self, edit: impl Fn(&mut KeysInUse)) -> Result<(), CatalogError> {
        let (catalog, mut attempts) = (self.objects.catalog(), Attempts::default());
        loop {
            let mut batch = Batch::default();
            let mut list: KeysInUse = catalog.watch(&mut batch, &KeysInUse::key()).await?.unwrap_or_default();
            edit(&mut list);
            batch.put(KeysInUse::key(), &list);
            if attempts.commit(catalog, batch).await? {
                return Ok(());
            }
        }
    }
}
