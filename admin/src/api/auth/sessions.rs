//! The dashboard's sessions. They are kept in the catalog, so that every gateway honours them and their end.
//!
//! An operator needs the dashboard most when the catalog is in trouble, so each gateway also remembers the sessions
//! that it has seen, and opens ones of its own when it cannot commit. It never trusts a token that it has not verified.
//!
//! That cache is bounded, so it is for administrators alone. Other users' sessions exist only in the catalog, and
//! however many they open, they cannot push an administrator's out.

use std::collections::BTreeMap;
use std::time::Duration;

use http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};
use tomos_chunkstore::random_bytes;
use tomos_gateway::Timestamp;
use tomos_gateway::catalog::{Attempts, Batch, Catalog, CatalogError, KeyRange, Record, Table};
use tomos_gateway::identity::{AccessKey, Credential, Identity, IdentityError};

use super::user_sessions;
use crate::api::error::{ApiError, ApiResult};

pub(super) const COOKIE: &str = "tomos_session";
pub(super) const LIFETIME: Duration = Duration::from_secs(12 * 3600);
/// How long a request waits for the catalog before it relies on what this gateway remembers.
const CATALOG_WAIT: Duration = Duration::from_secs(2);
const MAX_COOKIES: usize = 4;
const MAX_CACHED: usize = 1024;
/// Each sign-in deletes up to this many expired sessions.
const MAX_SWEPT: usize = 100;
/// What the keys of sessions begin with, within the table.
const PREFIX: &[u8] = b"s";

/// The cookie's value: when it expires, and 32 random bytes.
pub(super) struct Token([u8; 40]);

impl Token {
    fn new(expires: Timestamp) -> Self {
        let mut bytes = random_bytes::<40>();
        bytes[..8].copy_from_slice(&expires.0.to_be_bytes());
        Token(bytes)
    }

    /// The tokens in a request's cookies. Cookies ignore ports, so a page served by S3 can plant others beside ours.
    fn all_in(headers: &HeaderMap) -> Vec<Self> {
        let lines = headers.get_all(header::COOKIE).into_iter().map(|line| line.as_bytes());
        let tokens = lines.flat_map(|line| line.split(|&byte| byte == b';')).filter_map(|cookie| {
            let value = cookie.trim_ascii().strip_prefix(COOKIE.as_bytes())?.strip_prefix(b"=")?;
            hex::decode(value).ok()?.try_into().ok().map(Token)
        });
        // Those for a longer path come first, and ours is for the shortest.
        tokens.rev().take(MAX_COOKIES).collect()
    }

    pub(super) fn cookie_value(&self) -> String {
        hex::encode(self.0)
    }

    /// Ordered by expiry. It holds a hash, so that reading the catalog gives nobody a session.
    fn catalog_key(&self) -> Vec<u8> {
        Table::Console.key(&[PREFIX, &self.0[..8], digest::digest(&digest::SHA256, &self.0).as_ref()])
    }
}

/// The keys of the sessions that have expired sort before this one.
fn first_live_key() -> Vec<u8> {
    Table::Console.key(&[PREFIX, &Timestamp::now().0.to_be_bytes()])
}

#[derive(Clone, Serialize, Deserialize)]
struct Session {
    access_key: String,
    /// The token, authenticated with the key's secret, so that a change of secret ends the session.
    seal: Vec<u8>,
}

impl Record for Session {
    const NAME: &'static str = "dashboard session";
}

fn sealing_key(credential: &Credential) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, credential.secret.expose())
}

/// What this gateway knows of a session.
#[derive(Clone)]
enum Cached {
    /// The catalog has it, and has the last word when it answers.
    Shared(Session),
    /// The catalog could not take it.
    Local(Session),
    /// It was closed here, and the catalog has not taken that yet.
    Closed,
}

pub(super) struct Sessions {
    catalog: Catalog,
    identity: Identity,
    cache: Mutex<BTreeMap<Vec<u8>, Cached>>,
}

async fn with_timeout<T>(call: impl Future<Output = Result<T, CatalogError>>) -> Result<T, CatalogError> {
    let late = |_| Err(CatalogError::Unavailable("it is not answering".to_owned()));
    tokio::time::timeout(CATALOG_WAIT, call).await.unwrap_or_else(late)
}

/// The catalog's own error is not for users, since it may name a server.
fn unavailable(error: impl std::fmt::Display) -> ApiError {
    tracing::warn!(%error, "could not store the start or the end of a user's session");
    ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the store cannot sign users in or out now; try again")
}

fn deletion(key: Vec<u8>) -> Batch {
    let mut batch = Batch::default();
    batch.delete(key);
    batch
}

impl Sessions {
    pub(super) fn new(catalog: Catalog, identity: Identity) -> Self {
        Sessions { catalog, identity, cache: Mutex::default() }
    }

    /// Opens a session for a key whose secret has been checked.
    pub(super) async fn open(&self, credential: &Credential) -> ApiResult<Token> {
        let token = Token::new(Timestamp(Timestamp::now().0 + LIFETIME.as_secs() * 1000));
        let seal = hmac::sign(&sealing_key(credential), &token.0).as_ref().to_vec();
        let session = Session { access_key: credential.key.id.clone(), seal };
        if !credential.key.is_administrator() {
            self.store_for_user(&token, &session, &credential.key).await.map_err(unavailable)?;
            return Ok(token);
        }
        let stored = with_timeout(self.store(&token, &session)).await;
        self.remember(
            token.catalog_key(),
            if stored.is_ok() { Cached::Shared(session) } else { Cached::Local(session) },
        );
        Ok(token)
    }

    async fn store(&self, token: &Token, session: &Session) -> Result<(), CatalogError> {
        self.catalog.commit(self.opening_batch(token, session).await?).await
    }

    async fn store_for_user(&self, token: &Token, session: &Session, key: &AccessKey) -> Result<(), IdentityError> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = self.opening_batch(token, session).await?;
            user_sessions::make_room(&self.catalog, &self.identity, &mut batch, key, token.catalog_key()).await?;
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(());
            }
        }
    }

    /// The batch that stores a session, and deletes some that have expired.
    async fn opening_batch(&self, token: &Token, session: &Session) -> Result<Batch, CatalogError> {
        let mut batch = Batch::default();
        let expired = KeyRange { start: Table::Console.key(&[PREFIX]), end: first_live_key() };
        self.catalog.scan(&expired, MAX_SWEPT).await?.into_iter().for_each(|(key, _)| batch.delete(key));
        batch.put(token.catalog_key(), session);
        Ok(batch)
    }

    /// The request's session and the key that it acts as, if both are still good.
    pub(super) async fn resolve(&self, headers: &HeaderMap) -> ApiResult<Option<(Token, AccessKey)>> {
        for token in Token::all_in(headers) {
            if let Some(key) = self.key_of(&token).await? {
                return Ok(Some((token, key)));
            }
        }
        Ok(None)
    }

    async fn key_of(&self, token: &Token) -> ApiResult<Option<AccessKey>> {
        let Some((session, is_in_catalog)) = self.find(token.catalog_key()).await else { return Ok(None) };
        let credential = self.identity.lookup(&session.access_key).await?;
        let sealed = |credential: &Credential| hmac::verify(&sealing_key(credential), &token.0, &session.seal).is_ok();
        let key = credential.filter(sealed).map(|credential| credential.key);
        if is_in_catalog && key.as_ref().is_some_and(AccessKey::is_administrator) {
            self.remember(token.catalog_key(), Cached::Shared(session));
        }
        Ok(key)
    }

    /// The session, and whether it has just been read from the catalog.
    async fn find(&self, key: Vec<u8>) -> Option<(Session, bool)> {
        if key < first_live_key() {
            return None;
        }
        let cached = self.cache.lock().get(&key).cloned();
        let last_seen = match cached {
            Some(Cached::Closed) => return None,
            Some(Cached::Local(session)) => return Some((session, false)),
            Some(Cached::Shared(session)) => Some(session),
            None => None,
        };
        match with_timeout(self.catalog.get::<Session>(&key)).await {
            Ok(Some(session)) => Some((session, true)),
            Ok(None) => {
                self.cache.lock().remove(&key);
                None
            }
            Err(_) => last_seen.map(|session| (session, false)),
        }
    }

    /// Ends a session that [`Sessions::resolve`] accepted. An administrator's ends here at once, and elsewhere once
    /// the catalog can commit. Another user's ends everywhere, or this fails.
    pub(super) async fn close(&self, token: &Token, owner: &AccessKey) -> ApiResult<()> {
        let (catalog, key) = (self.catalog.clone(), token.catalog_key());
        if !owner.is_administrator() {
            catalog.commit(deletion(key.clone())).await.map_err(unavailable)?;
            // The key may have been an administrator's when it signed in.
            self.cache.lock().remove(&key);
            return Ok(());
        }
        self.remember(key.clone(), Cached::Closed);
        if with_timeout(catalog.commit(deletion(key.clone()))).await.is_err() {
            tokio::spawn(async move {
                while key >= first_live_key() && catalog.commit(deletion(key.clone())).await.is_err() {
                    tokio::time::sleep(CATALOG_WAIT).await;
                }
            });
        }
        Ok(())
    }

    fn remember(&self, key: Vec<u8>, cached: Cached) {
        let mut cache = self.cache.lock();
        // A request that was already under way must not reopen what has been closed since.
        if !matches!(cache.get(&key), Some(Cached::Closed)) {
            cache.insert(key, cached);
        }
        // Keys sort by expiry, so the session that ends soonest goes.
        if cache.len() > MAX_CACHED {
            cache.pop_first();
        }
    }
}
