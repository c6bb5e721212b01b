//! Users' own policies, as text. Each of a user's keys has the policy's fingerprint beside it, so that one read gives
//! a request its key and tells whether a parsed policy is still the right one.
//!
//! Invariant: a key has a fingerprint exactly if its user has a policy. The user's record lists its keys, and a batch that
//! sets a policy is conditional on that record. One that makes a key is conditional on the policy. So neither misses the other.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::users::{catalog_key_of_user, no_such_user, or_root};
use super::{Identity, IdentityError, ROOT_USER};
use crate::catalog::{Attempts, Batch, Record, Table};

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Fingerprint([u8; 32]);

impl Record for Fingerprint {
    const NAME: &'static str = "fingerprint of a user's policy";
}

#[derive(Serialize, Deserialize)]
struct Text(String);

impl Record for Text {
    const NAME: &'static str = "user's policy";
}

pub(crate) fn fingerprint(text: &str) -> Fingerprint {
    Fingerprint(Sha256::digest(text).into())
}

pub(super) fn catalog_key_of_policy(user: &str) -> Vec<u8> {
    Table::UserPolicy.key(&[b"u", user.as_bytes()])
}

pub(super) fn catalog_key_of_fingerprint(access_key: &str) -> Vec<u8> {
    Table::UserPolicy.key(&[b"k", access_key.as_bytes()])
}

impl Identity {
    /// The text of a user's policy, if it has one.
    pub async fn policy(&self, user: &str) -> Result<Option<String>, IdentityError> {
        Ok(self.catalog.get(&catalog_key_of_policy(user)).await?.map(|Text(text)| text))
    }

    /// Replaces or removes a user's policy, which the caller has checked.
    pub(crate) async fn set_policy(&self, name: &str, text: Option<&str>) -> Result<(), IdentityError> {
        if name == ROOT_USER {
            return Err(IdentityError::Invalid("the root user cannot have a policy".to_owned()));
        }
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let user = or_root(name, self.catalog.watch(&mut batch, &catalog_key_of_user(name)).await?);
            let beside_keys = user.ok_or_else(|| no_such_user(name))?.keys;
            let beside_keys = beside_keys.iter().map(|id| catalog_key_of_fingerprint(id));
            if let Some(text) = text {
                batch.put(catalog_key_of_policy(name), &Text(text.to_owned()));
                beside_keys.for_each(|at| batch.put(at, &fingerprint(text)));
            } else {
                beside_keys.chain([catalog_key_of_policy(name)]).for_each(|at| batch.delete(at));
            }
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(());
            }
        }
    }

    /// Adds to the batch that makes a key what binds it to its user's policy.
    pub(super) async fn bind_to_policy(&self, batch: &mut Batch, user: &str, id: &str) -> Result<(), IdentityError> {
        if let Some(Text(text)) = self.catalog.watch(batch, &catalog_key_of_policy(user)).await? {
            batch.put(catalog_key_of_fingerprint(id), &fingerprint(&text));
        }
        Ok(())
    }
}
