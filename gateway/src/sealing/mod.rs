//! Keeping small secrets (access keys' secrets, data keys, checksums) encrypted under another key.

mod master;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::{Secret, random_bytes};

pub use master::MasterKeys;
pub(crate) use master::{KeysInUse, StoredSecret, note_use};

/// Names a key without revealing it.
pub(crate) type KeyId = [u8; 8];

/// A secret under AES-256-GCM.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sealed {
    key_id: KeyId,
    salt: [u8; 16],
    ciphertext: Vec<u8>,
}

/// A key that seals secrets.
#[derive(Clone)]
pub(crate) struct SealingKey(hmac::Key);

impl SealingKey {
    pub(crate) fn new(secret: &[u8]) -> Self {
        SealingKey(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    /// `N` bytes, at most 32, that only a holder of the key can compute from `input`.
    pub(crate) fn derive<const N: usize>(&self, purpose: &str, input: &[u8]) -> [u8; N] {
        let tag = hmac::sign(&self.0, &[purpose.as_bytes(), &[0], input].concat());
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    pub(crate) fn id(&self) -> KeyId {
        self.derive("id", &[])
    }

    /// Seals `secret`, binding it to `context` so that it cannot be moved to another record.
    pub(crate) fn seal(&self, secret: &[u8], context: &[u8]) -> Sealed {
        // Each secret gets a key of its own, so no number of objects wears out GCM's nonces.
        let salt = random_bytes();
        let mut ciphertext = secret.to_vec();
        aes_key(&self.derive("seal", &salt))
            .seal_in_place_append_tag(Nonce::assume_unique_for_key([0; NONCE_LEN]), Aad::from(context), &mut ciphertext)
            .expect("a secret is far below GCM's size limit");
        Sealed { key_id: self.id(), salt, ciphertext }
    }

    /// The secret, if this key sealed it for this context.
    pub(crate) fn open(&self, sealed: &Sealed, context: &[u8]) -> Option<Secret> {
        let mut buffer = sealed.ciphertext.clone();
        let nonce = Nonce::assume_unique_for_key([0; NONCE_LEN]);
        let key = aes_key(&self.derive("seal", &sealed.salt));
        key.open_in_place(nonce, Aad::from(context), &mut buffer).ok().map(|secret| Secret::new(&*secret))
    }
}

impl Sealed {
    pub(crate) fn key_id(&self) -> KeyId {
        self.key_id
    }
}

pub(crate) fn aes_key(bytes: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, bytes).expect("AES-256 takes 32 bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_opens_only_with_its_key_and_context() {
        let key = SealingKey::new(b"one");
        let sealed = key.seal(b"secret", b"here");
        assert_eq!(key.open(&sealed, b"here"), Some(Secret::new("secret")));
        assert_eq!(key.open(&sealed, b"there"), None);
        assert_eq!(SealingKey::new(b"two").open(&sealed, b"here"), None);
    }
}
