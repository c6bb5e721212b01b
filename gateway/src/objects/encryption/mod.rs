//! Which key protects an object. Each blob has a data key of its own, sealed under that key.

pub(super) mod kms;
mod reseal;
pub(super) mod segments;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::{Secret, random_bytes};

use super::{ObjectError, Objects, Result};
use crate::sealing::{KeyId, SealingKey};

/// How stored content is encrypted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Encryption {
    /// Under the master key with this id (SSE-S3).
    Managed(KeyId),
    /// Under a named key (SSE-KMS).
    Kms(String),
    /// Under a key that the client sends each time (SSE-C). Only a salted check of it is kept.
    Customer { salt: [u8; 16], check: KeyId },
}

/// How new content should be encrypted.
#[derive(Clone, Debug)]
pub(crate) enum KeyChoice {
    Managed,
    Kms(String),
    Customer(Secret),
}

/// A bucket's choice for writes that make none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct DefaultEncryption {
    /// The master key if absent.
    pub(crate) kms_key: Option<String>,
    /// Only reported back: it saves calls to a key service, and named keys are local.
    pub(crate) bucket_key: bool,
}

/// An [`Encryption`] with its key at hand.
#[derive(Clone)]
pub(crate) struct Cipher {
    pub(crate) encryption: Encryption,
    pub(super) key: SealingKey,
}

impl Encryption {
    /// The master key that seals the data keys directly, as under SSE-S3.
    pub(super) fn master_key(&self) -> Option<KeyId> {
        if let Encryption::Managed(id) = self { Some(*id) } else { None }
    }
}

impl Cipher {
    /// The key that keeps entity tags and checksums from confirming a guess at the content. SSE-S3 has none: clients
    /// expect its entity tag to be the MD5.
    pub(super) fn key_for_digests(&self) -> Option<&SealingKey> {
        (!matches!(self.encryption, Encryption::Managed(_))).then_some(&self.key)
    }
}

impl DefaultEncryption {
    pub(crate) fn choice(&self) -> KeyChoice {
        self.kms_key.clone().map_or(KeyChoice::Managed, KeyChoice::Kms)
    }
}

fn customer_key(secret: &Secret, salt: &[u8]) -> SealingKey {
    SealingKey::new(&SealingKey::new(secret.expose()).derive::<32>("customer", salt))
}

/// Checks that a customer's key was given if and only if the content needs one, and that it is the right one.
pub(crate) fn check_customer_key(
    encryption: Option<&Encryption>,
    given: Option<&Secret>,
) -> Result<Option<SealingKey>> {
    let problem = match (encryption, given) {
        (Some(Encryption::Customer { salt, check }), Some(secret)) => {
            let key = customer_key(secret, salt);
            if Secret::new(key.id()) == Secret::new(*check) {
                return Ok(Some(key));
            }
            "The customer key is not the one that the object was encrypted with"
        }
        (Some(Encryption::Customer { .. }), None) => "The object is encrypted with a customer key, which must be sent",
        (_, Some(_)) => "The object is not encrypted with a customer key",
        (_, None) => return Ok(None),
    };
    Err(ObjectError::Invalid(problem.to_owned()))
}

impl Objects {
    /// The cipher for new content.
    pub(crate) async fn new_cipher(&self, choice: KeyChoice) -> Result<Cipher> {
        Ok(match choice {
            KeyChoice::Managed => {
                let key = self.master_keys().current().ok_or(ObjectError::NoMasterKey)?.clone();
                Cipher { encryption: Encryption::Managed(key.id()), key }
            }
            KeyChoice::Kms(name) => {
                self.master_keys().current().ok_or(ObjectError::NoMasterKey)?;
                let name = self.kms_key_name(&name).await?;
                Cipher { key: self.open_kms_key(&name).await?, encryption: Encryption::Kms(name) }
            }
            KeyChoice::Customer(secret) => {
                let salt = random_bytes();
                let key = customer_key(&secret, &salt);
                Cipher { encryption: Encryption::Customer { salt, check: key.id() }, key }
            }
        })
    }

    /// The cipher of stored content, or of an upload under way.
    pub(crate) async fn open_cipher(
        &self,
        encryption: Option<&Encryption>,
        customer_key: Option<&Secret>,
    ) -> Result<Option<Cipher>> {
        let key = match (check_customer_key(encryption, customer_key)?, encryption) {
            (_, Some(Encryption::Managed(id))) => Some(self.master_key(*id)?.clone()),
            (_, Some(Encryption::Kms(name))) => Some(self.open_kms_key(name).await?),
            (customer, _) => customer,
        };
        Ok(encryption.cloned().zip(key).map(|(encryption, key)| Cipher { encryption, key }))
    }

    /// The cipher that opens sealed checksums. A customer's key may be left out here, and they then stay sealed.
    pub(crate) async fn cipher_for_checksums(
        &self,
        encryption: Option<&Encryption>,
        customer_key: Option<&Secret>,
    ) -> Result<Option<Cipher>> {
        match (encryption, customer_key) {
            (Some(Encryption::Kms(_)), _) | (_, Some(_)) => self.open_cipher(encryption, customer_key).await,
            _ => Ok(None),
        }
    }

    pub(super) fn master_key(&self, needed: KeyId) -> Result<&SealingKey> {
        self.master_keys().get(needed).map_err(ObjectError::Undecryptable)
    }
}
