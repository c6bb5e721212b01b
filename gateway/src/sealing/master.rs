//! The master keys at hand, and the catalog's record of those that the store needs.
//!
//! Invariant: once the record is `complete`, it lists every master key under which anything in the catalog is sealed.
//! Each batch that writes something sealed also sees to it that its key is listed. A key is struck off only by a search
//! that marked it first, found nothing under it, and then saw the mark still there: such a batch would have removed it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::Secret;

use super::{KeyId, Sealed, SealingKey};
use crate::catalog::{Batch, Catalog, CatalogError, Record, Table};

/// The key that seals new secrets, and one that only opens old ones.
#[derive(Clone, Default)]
pub struct MasterKeys {
    current: Option<SealingKey>,
    old: Option<SealingKey>,
}

impl MasterKeys {
    /// `TOMOS_MASTER_KEY` and `TOMOS_OLD_MASTER_KEY`.
    pub fn new(current: Option<Secret>, old: Option<Secret>) -> Self {
        let [current, old] = [current, old].map(|key| key.map(|key| SealingKey::new(key.expose())));
        MasterKeys { current, old }
    }

    pub(crate) fn current(&self) -> Option<&SealingKey> {
        self.current.as_ref()
    }

    /// The key with this id, or else a sentence that says why it is not at hand.
    pub(crate) fn get(&self, id: KeyId) -> Result<&SealingKey, String> {
        self.current.iter().chain(&self.old).find(|key| key.id() == id).ok_or_else(|| {
            let other = |key: &SealingKey| format!("is another key ({})", hex::encode(key.id()));
            let found = self.current().map_or("is not set".to_owned(), other);
            format!("it is encrypted under master key {}, but TOMOS_MASTER_KEY {found}", hex::encode(id))
        })
    }

    pub(crate) fn open(&self, sealed: &Sealed, context: &[u8]) -> Result<Secret, String> {
        self.get(sealed.key_id())?.open(sealed, context).ok_or_else(|| "its sealed key is damaged".to_owned())
    }

    /// Seals a secret again, under the master key `to`.
    pub(crate) fn reseal(&self, sealed: &mut Sealed, context: &[u8], to: KeyId) -> Result<(), String> {
        if sealed.key_id() != to {
            *sealed = self.get(to)?.seal(self.open(sealed, context)?.expose(), context);
        }
        Ok(())
    }

    /// The key that a rotation moves things to from the key `id`, if both are at hand.
    pub(crate) fn successor(&self, id: KeyId) -> Option<KeyId> {
        self.current().map(SealingKey::id).filter(|&current| current != id && self.get(id).is_ok())
    }
}

/// A secret that the store itself needs in the clear. It is sealed if there was a master key when it was stored.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum StoredSecret {
    Plain(Vec<u8>),
    Sealed(Sealed),
}

impl StoredSecret {
    pub(crate) fn new(keys: &MasterKeys, secret: &Secret, context: &[u8]) -> Self {
        match keys.current() {
            Some(master) => StoredSecret::Sealed(master.seal(secret.expose(), context)),
            None => StoredSecret::Plain(secret.expose().to_vec()),
        }
    }

    pub(crate) fn open(&self, keys: &MasterKeys, context: &[u8]) -> Result<Secret, String> {
        match self {
            StoredSecret::Plain(bytes) => Ok(Secret::new(&bytes[..])),
            StoredSecret::Sealed(sealed) => keys.open(sealed, context),
        }
    }

    pub(crate) fn reseal(&mut self, keys: &MasterKeys, context: &[u8], to: KeyId) -> Result<(), String> {
        if let StoredSecret::Sealed(sealed) = self { keys.reseal(sealed, context, to) } else { Ok(()) }
    }

    pub(crate) fn master_key(&self) -> Option<KeyId> {
        if let StoredSecret::Sealed(sealed) = self { Some(sealed.key_id()) } else { None }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct KeysInUse {
    /// Each key, with the mark of a search that is under way.
    pub(crate) marks: BTreeMap<KeyId, Option<u64>>,
    /// Whether the catalog has been searched, which finds what the first release sealed.
    pub(crate) complete: bool,
}

impl Record for KeysInUse {
    const NAME: &'static str = "master keys";
}

impl KeysInUse {
    pub(crate) fn key() -> Vec<u8> {
        Table::Store.key(&[b"master-keys"])
    }
}

/// Adds to a batch that writes secrets sealed under some master keys whatever keeps those keys listed.
pub(crate) async fn note_use(
    catalog: &Catalog,
    batch: &mut Batch,
    ids: impl IntoIterator<Item = KeyId>,
) -> Result<(), CatalogError> {
    let ids: Vec<_> = ids.into_iter().collect();
    if ids.is_empty() {
        return Ok(());
    }
    let mut keys: KeysInUse = catalog.watch(batch, &KeysInUse::key()).await?.unwrap_or_default();
    if ids.iter().any(|id| keys.marks.get(id) != Some(&None)) {
        keys.marks.extend(ids.into_iter().map(|id| (id, None)));
        batch.put(KeysInUse::key(), &keys);
    }
    Ok(())
}
