//! Named keys for SSE-KMS, kept in the catalog under the master key.

use serde::{Deserialize, Serialize};
use tomos_chunkstore::random_bytes;

use crate::Timestamp;
use crate::catalog::{Attempts, Batch, KeyRange, Record, Table};
use crate::objects::{ObjectError, Objects, Result};
use crate::sealing::{Sealed, SealingKey, note_use};

const MAX_NAME_BYTES: usize = 256;
const MAX_ARN_BYTES: usize = 2 * MAX_NAME_BYTES;

/// A named key, without its material.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KmsKey {
    pub name: String,
    pub created: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredKey {
    key: KmsKey,
    pub(super) material: Sealed,
}

impl Record for StoredKey {
    const NAME: &'static str = "KMS key";
}

fn catalog_key(name: &str) -> Vec<u8> {
    Table::KmsKey.key(&[name.as_bytes()])
}

fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-/:".contains(c))
}

/// A key's name without what Amazon's ways of naming it put in front: an ARN's head, and `key/` or `alias/`.
pub(crate) fn short_key_name(text: &str) -> &str {
    let in_arn = text.strip_prefix("arn:").and_then(|arn| arn.splitn(5, ':').nth(4));
    let resource = in_arn.map_or(text, |resource| resource.strip_prefix("key/").unwrap_or(resource));
    resource.strip_prefix("alias/").unwrap_or(resource)
}

impl Objects {
    /// The name of the key that `text` stands for. A key of that very name comes first.
    pub(crate) async fn kms_key_name(&self, text: &str) -> Result<String> {
        let mut name = text;
        // The result stands for itself, so a policy and a later call agree on it.
        while name.len() <= MAX_ARN_BYTES && short_key_name(name) != name && !self.has_kms_key(name).await? {
            name = short_key_name(name);
        }
        Ok(name.to_owned())
    }

    async fn has_kms_key(&self, name: &str) -> Result<bool> {
        Ok(is_valid_name(name) && self.catalog().get::<StoredKey>(&catalog_key(name)).await?.is_some())
    }

    /// Makes a named key. Keys are never deleted, since objects may depend on them.
    pub async fn create_kms_key(&self, name: &str) -> Result<KmsKey> {
        if !is_valid_name(name) {
            let rule = format!("A key's name has 1 to {MAX_NAME_BYTES} letters, digits and characters of ._-/:");
            return Err(ObjectError::Invalid(rule));
        }
        let master = self.master_keys().current().ok_or(ObjectError::NoMasterKey)?;
        let key = KmsKey { name: name.to_owned(), created: Timestamp::now() };
        let stored = StoredKey { key, material: master.seal(&random_bytes::<32>(), &catalog_key(name)) };
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            if self.catalog().watch::<StoredKey>(&mut batch, &catalog_key(name)).await?.is_some() {
                return Err(ObjectError::KeyExists(name.to_owned()));
            }
            note_use(self.catalog(), &mut batch, [master.id()]).await?;
            batch.put(catalog_key(name), &stored);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(stored.key);
            }
        }
    }

    /// Named keys, in order of name.
    pub async fn kms_keys(&self, after: Option<&str>, limit: usize) -> Result<Vec<KmsKey>> {
        let range = KeyRange::prefix(catalog_key("")).after(&catalog_key(after.unwrap_or_default()));
        self.catalog().scan(&range, limit).await?.iter().map(|(_, bytes)| Ok(StoredKey::decode(bytes)?.key)).collect()
    }

    pub(super) async fn open_kms_key(&self, name: &str) -> Result<SealingKey> {
        let stored: Option<StoredKey> =
            if is_valid_name(name) { self.catalog().get(&catalog_key(name)).await? } else { None };
        let sealed = stored.ok_or_else(|| ObjectError::NoSuchKmsKey(name.to_owned()))?.material;
        let material = self.master_key(sealed.key_id())?.open(&sealed, &catalog_key(name));
        let material = material.ok_or_else(|| ObjectError::Undecryptable(format!("the key {name:?} is damaged")))?;
        Ok(SealingKey::new(material.expose()))
    }
}
