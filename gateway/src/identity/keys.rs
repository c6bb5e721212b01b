//! Access keys, their limits and their secrets.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::{Secret, random_bytes};

use super::policies::{Fingerprint, catalog_key_of_fingerprint};
use super::users::{StoredUser, catalog_key_of_user, no_such_user, or_root};
use super::{Identity, IdentityError};
use crate::Timestamp;
use crate::catalog::{Attempts, Batch, CatalogError, Record, Table};
use crate::sealing::{KeyId, SealingKey, StoredSecret, note_use};

const MAX_KEYS_PER_USER: usize = 100;
const MAX_BUCKETS_PER_KEY: usize = 100;
const ID_BYTES: std::ops::RangeInclusive<usize> = 3..=128;
const SECRET_BYTES: std::ops::RangeInclusive<usize> = 8..=128;

/// A key for monitoring is limited to this, which no bucket can be called. So every release keeps it from all data.
const MONITORING: &str = ":monitor";

/// An access key, without its secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccessKey {
    pub id: String,
    pub user: String,
    /// Whether the user is an administrator.
    pub admin: bool,
    /// The only buckets that the key may touch; empty means no limit.
    pub buckets: Vec<String>,
    pub read_only: bool,
    pub created: Timestamp,
}

impl AccessKey {
    /// Whether this is an administrator's key with no limits.
    pub fn is_administrator(&self) -> bool {
        self.admin && self.buckets.is_empty() && !self.read_only
    }

    /// Whether this key may read status and metrics, and nothing else.
    pub fn is_monitor(&self) -> bool {
        self.buckets == [MONITORING]
    }

    pub(crate) fn reaches(&self, bucket: &str) -> bool {
        self.buckets.is_empty() || self.buckets.iter().any(|name| name == bucket)
    }
}

/// An access key with its secret.
#[derive(Clone, Debug)]
pub struct Credential {
    pub key: AccessKey,
    pub secret: Secret,
}

/// What a new key should be.
#[derive(Clone, Debug, Default)]
pub struct NewKey {
    pub user: String,
    /// The id and the secret; generated if absent.
    pub pair: Option<(String, Secret)>,
    pub buckets: Vec<String>,
    pub read_only: bool,
}

impl NewKey {
    /// The most keys that a user may have.
    pub const MAX_PER_USER: usize = MAX_KEYS_PER_USER;

    /// The same key, for status and metrics alone.
    pub fn for_monitoring(self) -> NewKey {
        NewKey { buckets: vec![MONITORING.to_owned()], read_only: true, ..self }
    }

    /// Fails unless a key could be made so.
    pub fn check(&self) -> Result<(), IdentityError> {
        let (id, secret) = self.pair.clone().unwrap_or_else(generate_pair);
        check_new_key(&id, &secret, &self.buckets)
    }
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    key: AccessKey,
    secret: StoredSecret,
}

impl Record for StoredKey {
    const NAME: &'static str = "access key";
}

pub(super) fn catalog_key_of_access_key(id: &str) -> Vec<u8> {
    Table::AccessKey.key(&[id.as_bytes()])
}

fn generate_pair() -> (String, Secret) {
    let letters =
        random_bytes::<18>().map(|byte| char::from(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[usize::from(byte % 32)]));
    // With letters and digits only, a secret is safe in a URL and never looks like a flag.
    let secret = URL_SAFE_NO_PAD.encode(random_bytes::<30>()).replace('-', "x").replace('_', "y");
    ("TK".chars().chain(letters).collect(), Secret::new(secret))
}

fn check_new_key(id: &str, secret: &Secret, buckets: &[String]) -> Result<(), IdentityError> {
    let plain = |text: &str| text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    let problem = if !ID_BYTES.contains(&id.len()) || !plain(id) {
        "an access key has 3 to 128 letters, digits, dots, dashes and underscores"
    } else if !SECRET_BYTES.contains(&secret.expose().len()) || !secret.expose().iter().all(u8::is_ascii_graphic) {
        "a secret key has 8 to 128 printable ASCII characters, with no spaces"
    } else if buckets.len() > MAX_BUCKETS_PER_KEY {
        "a key can be limited to at most 100 buckets"
    } else if buckets != [MONITORING] && !buckets.iter().all(|name| (3..=63).contains(&name.len()) && plain(name)) {
        "a key is limited to buckets by their exact names, with no wildcards or slashes"
    } else {
        return Ok(());
    };
    Err(IdentityError::Invalid(problem.to_owned()))
}

impl Identity {
    /// Gives a user another key.
    pub async fn create_key(&self, new: NewKey) -> Result<Credential, IdentityError> {
        self.store_key(new, false).await
    }

    /// The same, but a key of that id and user is replaced.
    pub async fn put_key(&self, new: NewKey) -> Result<Credential, IdentityError> {
        self.store_key(new, true).await
    }

    async fn store_key(&self, new: NewKey, may_replace: bool) -> Result<Credential, IdentityError> {
        let NewKey { user: name, pair, buckets, read_only } = new;
        let (id, secret) = pair.unwrap_or_else(generate_pair);
        check_new_key(&id, &secret, &buckets)?;
        let mut stored = StoredKey {
            secret: StoredSecret::new(&self.master_keys, &secret, id.as_bytes()),
            key: AccessKey { id, user: name, admin: false, buckets, read_only, created: Timestamp::now() },
        };
        let (user_at, key_at) = (catalog_key_of_user(&stored.key.user), catalog_key_of_access_key(&stored.key.id));
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let AccessKey { id, user: name, .. } = &stored.key;
            let user = or_root(name, self.catalog.watch(&mut batch, &user_at).await?);
            let mut user = user.ok_or_else(|| no_such_user(name))?;
            let earlier = self.catalog.watch::<StoredKey>(&mut batch, &key_at).await?;
            if *id == self.root.key.id || earlier.is_some_and(|earlier| !may_replace || earlier.key.user != *name) {
                return Err(IdentityError::Exists(format!("the access key {id} is already in use")));
            }
            user.keys.retain(|own| own != id);
            if user.keys.len() >= MAX_KEYS_PER_USER {
                return Err(IdentityError::Invalid(format!("{name} has {MAX_KEYS_PER_USER} keys; revoke one first")));
            }
            user.keys.push(id.clone());
            stored.key.admin = user.admin;
            batch.put(user_at.clone(), &StoredUser::Present(user));
            batch.put(key_at.clone(), &stored);
            self.bind_to_policy(&mut batch, &stored.key.user, &stored.key.id).await?;
            note_use(&self.catalog, &mut batch, self.master_keys.current().map(SealingKey::id)).await?;
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(Credential { key: stored.key, secret });
            }
        }
    }

    /// Stored keys in order of id: all of them, or one user's.
    pub async fn keys(
        &self,
        user: Option<&str>,
        after: Option<&str>,
        limit: usize,
    ) -> Result<Vec<AccessKey>, IdentityError> {
        let Some(name) = user else {
            let page: Vec<StoredKey> = self.page(Table::AccessKey, after, limit).await?;
            return Ok(page.into_iter().map(|stored| stored.key).collect());
        };
        let mut ids = self.user(name).await?.ok_or_else(|| no_such_user(name))?.keys;
        ids.sort();
        let mut keys = Vec::new();
        for id in ids.iter().filter(|id| Some(id.as_str()) > after).take(limit) {
            keys.extend(self.catalog.get::<StoredKey>(&catalog_key_of_access_key(id)).await?.map(|stored| stored.key));
        }
        Ok(keys)
    }

    /// Revokes a key. The next request made with it fails, on any gateway.
    pub async fn revoke_key(&self, id: &str) -> Result<(), IdentityError> {
        if id == self.root.key.id {
            let advice = "the root key is not stored; restart with another TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY";
            return Err(IdentityError::Invalid(advice.to_owned()));
        }
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let Some(stored) = self.catalog.watch::<StoredKey>(&mut batch, &catalog_key_of_access_key(id)).await?
            else {
                return Err(IdentityError::NotFound(format!(
                    "there is no key {id:?}; `tomos key list` shows the keys"
                )));
            };
            let user_at = catalog_key_of_user(&stored.key.user);
            if let Some(StoredUser::Present(mut user)) = self.catalog.watch(&mut batch, &user_at).await? {
                user.keys.retain(|own| own != id);
                batch.put(user_at, &StoredUser::Present(user));
            }
            batch.delete(catalog_key_of_access_key(id));
            batch.delete(catalog_key_of_fingerprint(id));
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(());
            }
        }
    }

    /// The key with that id, and its secret.
    pub async fn lookup(&self, id: &str) -> Result<Option<Credential>, IdentityError> {
        Ok(self.lookup_with_policy(id).await?.map(|(credential, _)| credential))
    }

    /// The same, with the fingerprint of its user's policy.
    pub(crate) async fn lookup_with_policy(
        &self,
        id: &str,
    ) -> Result<Option<(Credential, Option<Fingerprint>)>, IdentityError> {
        if id == self.root.key.id {
            return Ok(Some((Credential::clone(&self.root), None)));
        }
        if !ID_BYTES.contains(&id.len()) {
            return Ok(None);
        }
        let stored = self.catalog.get_raw(&[&catalog_key_of_access_key(id), &catalog_key_of_fingerprint(id)]).await?;
        let Some(StoredKey { key, secret }) = stored[0].as_deref().map(StoredKey::decode).transpose()? else {
            return Ok(None);
        };
        let secret = secret.open(&self.master_keys, id.as_bytes()).map_err(IdentityError::Sealed)?;
        Ok(Some((Credential { key, secret }, stored[1].as_deref().map(Fingerprint::decode).transpose()?)))
    }

    /// The master key that the record of an access key is sealed under.
    pub(crate) fn master_key_of(value: &[u8]) -> Result<Option<KeyId>, CatalogError> {
        Ok(StoredKey::decode(value)?.secret.master_key())
    }

    /// Reseals the access key at a key of the catalog, if it is still there. The inner error is why it did not open.
    pub(crate) async fn reseal(&self, at: &[u8], to: KeyId) -> Result<Result<(), String>, CatalogError> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let Some(mut stored) = self.catalog.watch::<StoredKey>(&mut batch, at).await? else { return Ok(Ok(())) };
            if let Err(why) = stored.secret.reseal(&self.master_keys, stored.key.id.as_bytes(), to) {
                return Ok(Err(why));
            }
            batch.put(at.to_vec(), &stored);
            note_use(&self.catalog, &mut batch, [to]).await?;
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(Ok(()));
            }
        }
    }
}
