//! Temporary credentials. Nothing is stored: the token holds all that there is to know of a session, under a MAC from
//! its parent key's secret. So it works on every gateway, and ends when that key is revoked.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::{Secret, random_bytes};

use super::Credential;
use crate::Timestamp;
use crate::catalog::Record;
use crate::sealing::SealingKey;

const MAC_BYTES: usize = 32;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Session {
    /// Its own access key, and that of its parent.
    pub(crate) id: String,
    pub(crate) parent: String,
    pub(crate) name: String,
    pub(crate) expires: Timestamp,
    pub(crate) policy: Option<String>,
}

impl Record for Session {
    const NAME: &'static str = "session";
}

/// A token that has been read, but not yet verified.
pub(crate) struct Token {
    pub(crate) claimed: Session,
    bytes: Vec<u8>,
}

/// The time of the parent's creation keeps a key that is made again from reviving its sessions.
fn derive(parent: &Credential, purpose: &str, content: &[u8]) -> [u8; MAC_BYTES] {
    let input = [&parent.key.created.0.to_be_bytes(), content].concat();
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, parent.secret.expose());
    SealingKey::new(ring::hmac::sign(&key, b"tomos sessions").as_ref()).derive(purpose, &input)
}

fn secret_of(parent: &Credential, content: &[u8]) -> String {
    hex::encode(&derive(parent, "session secret", content)[..20])
}

impl Session {
    pub(crate) fn new(parent: &Credential, name: String, lifetime: Duration, policy: Option<String>) -> Session {
        let expires = Timestamp((Timestamp::now().seconds() + lifetime.as_secs()) * 1000);
        let id = format!("TS{}", hex::encode_upper(random_bytes::<9>()));
        Session { id, parent: parent.key.id.clone(), name, expires, policy }
    }

    /// The secret key and the token.
    pub(crate) fn issue(&self, parent: &Credential) -> (String, String) {
        let content = self.encode();
        let token = URL_SAFE_NO_PAD.encode([&content[..], &derive(parent, "session token", &content)].concat());
        (secret_of(parent, &content), token)
    }
}

impl Token {
    /// `None` unless it is a token for this access key. Some clients send a stale one beside an ordinary key.
    pub(crate) fn read(text: &str, access_key: &str) -> Option<Token> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let claimed = Session::decode(bytes.split_last_chunk::<MAC_BYTES>()?.0).ok()?;
        (claimed.id == access_key).then_some(Token { claimed, bytes })
    }

    /// The session's secret key, if the parent issued this token.
    pub(crate) fn verify(&self, parent: &Credential) -> Option<Secret> {
        let (content, mac) = self.bytes.split_last_chunk::<MAC_BYTES>()?;
        let is_genuine = Secret::new(*mac) == Secret::new(derive(parent, "session token", content));
        is_genuine.then(|| Secret::new(secret_of(parent, content)))
    }
}
