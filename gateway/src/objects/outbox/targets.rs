//! The other stores and the webhooks that this store may call, and which buckets' owners may use each.

use serde::{Deserialize, Serialize};
use tomos_chunkstore::Secret;

use super::Route;
use crate::blobs::BucketId;
use crate::catalog::{Attempts, Batch, KeyRange, Record, Table};
use crate::objects::bucket::Bucket;
use crate::objects::{ObjectError, Objects, Result};
use crate::sealing::{KeyId, StoredSecret, note_use};

const MAX_NAME_BYTES: usize = 64;
const MAX_URL_BYTES: usize = 2048;
const MAX_SECRET_BYTES: usize = 4096;
const MAX_TARGETS: usize = 1000;
const MAX_ALLOWANCES: usize = 1000;

/// Remotes and webhooks have names of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum TargetKind {
    Remote,
    Webhook,
}

/// A remote or a webhook, without its secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    pub name: String,
    pub url: String,
    pub protocol: Protocol,
    pub allowed: Vec<Allowance>,
}

/// How a target is called.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Protocol {
    S3 { region: String, access_key: String, virtual_hosted: bool },
    Webhook { minio_envelope: bool },
}

/// Lets the owner of a bucket use a target. A later bucket of the same name does not inherit it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Allowance {
    pub bucket: String,
    bucket_id: BucketId,
    /// The bucket at a remote.
    pub destination: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::objects) struct StoredTarget {
    target: Target,
    secret: Option<StoredSecret>,
}

impl Record for StoredTarget {
    const NAME: &'static str = "remote or webhook";
}

impl TargetKind {
    /// As in the name of its command.
    pub fn word(self) -> &'static str {
        if self == TargetKind::Remote { "remote" } else { "webhook" }
    }

    fn key(self, name: &str) -> Vec<u8> {
        Table::Target.key(&[&self.word().as_bytes()[..1], name.as_bytes()])
    }

    /// What to say if there is none of that name.
    pub fn missing(self, name: &str) -> String {
        format!("there is no {0} {name:?}; `tomos {0} list` shows those that there are", self.word())
    }
}

pub(crate) fn is_target_name(name: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    name.len() <= MAX_NAME_BYTES && !name.trim_matches('.').is_empty() && name.bytes().all(is_plain)
}

impl Target {
    /// Whether it is a remote or a webhook.
    pub fn kind(&self) -> TargetKind {
        if matches!(self.protocol, Protocol::S3 { .. }) { TargetKind::Remote } else { TargetKind::Webhook }
    }

    pub(crate) fn allows(&self, bucket: BucketId, route: &Route) -> bool {
        self.allowed.iter().any(|it| it.bucket_id == bucket && it.destination == route.destination)
    }

    /// What its secret is bound to, so that one who can edit the catalog cannot have it sent elsewhere.
    fn context(&self) -> Vec<u8> {
        [&self.kind().key(&self.name)[..], &[0], self.url.as_bytes()].concat()
    }

    fn check(&self, secret: Option<&Secret>) -> Result<(), &'static str> {
        let is_word =
            |text: &[u8]| (1..=MAX_SECRET_BYTES).contains(&text.len()) && text.iter().all(u8::is_ascii_graphic);
        if !is_target_name(&self.name) {
            return Err("a name has 1 to 64 letters, digits, dots, dashes and underscores");
        }
        let url =
            self.url.parse::<http::Uri>().ok().filter(|_| self.url.len() <= MAX_URL_BYTES && !self.url.contains('#'));
        let url = url.filter(|url| {
            matches!(url.scheme_str(), Some("http" | "https")) && url.host().is_some_and(|it| !it.is_empty())
        });
        let url = url.ok_or("the URL must look like https://HOST or http://HOST:PORT")?;
        let authority = url.authority().map_or("", |it| it.as_str());
        if authority.contains('@') {
            return Err("the URL cannot carry a key or a password");
        } else if url.host() != Some(authority) && url.port_u16().is_none_or(|port| port == 0) {
            return Err("the URL's port must be from 1 to 65535");
        }
        match &self.protocol {
            Protocol::S3 { .. } if url.path() != "/" || url.query().is_some() => {
                Err("a remote's URL names the server alone, with no bucket or path")
            }
            Protocol::S3 { region, .. } if !is_target_name(region) => Err("a region is a name such as us-east-1"),
            Protocol::S3 { access_key, .. } if !is_word(access_key.as_bytes()) || secret.is_none() => {
                Err("a remote needs an access key, of printable ASCII with no spaces, and its secret key")
            }
            Protocol::Webhook { .. } if secret.is_some_and(|token| !is_word(token.expose())) => {
                Err("a token has up to 4096 printable ASCII characters, with no spaces and without the word Bearer")
            }
            _ if secret.is_some_and(|it| it.expose().len() > MAX_SECRET_BYTES) => Err("the secret key is too long"),
            _ => Ok(()),
        }
    }
}

impl StoredTarget {
    pub(in crate::objects) fn master_key(&self) -> Option<KeyId> {
        self.secret.as_ref()?.master_key()
    }
}

impl Objects {
    /// Stores a target with its secret key or token. One that it replaces keeps its allowances. It returns false, and
    /// changes nothing, if the name is taken and it may not replace.
    pub async fn add_target(&self, mut target: Target, secret: Option<Secret>, may_replace: bool) -> Result<bool> {
        let (kind, at) = (target.kind(), target.kind().key(&target.name));
        target.check(secret.as_ref()).map_err(|rule| ObjectError::Invalid(rule.into()))?;
        self.require_upgrade(&format!("A {}", kind.word())).await?;
        let secret = secret.map(|secret| StoredSecret::new(self.master_keys(), &secret, &target.context()));
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            target.allowed = match self.catalog().watch::<StoredTarget>(&mut batch, &at).await? {
                Some(_) if !may_replace => return Ok(false),
                Some(earlier) => earlier.target.allowed,
                None if self.targets(kind).await?.len() >= MAX_TARGETS => {
                    return Err(ObjectError::Invalid(format!("there may be at most {MAX_TARGETS}; remove one first")));
                }
                None => Vec::new(),
            };
            let stored = StoredTarget { target: target.clone(), secret: secret.clone() };
            note_use(self.catalog(), &mut batch, stored.master_key()).await?;
            batch.put(at.clone(), &stored);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(true);
            }
        }
    }

    /// All of a kind, in order of name.
    pub async fn targets(&self, kind: TargetKind) -> Result<Vec<Target>> {
        let stored = self.catalog().scan(&KeyRange::prefix(kind.key("")), 2 * MAX_TARGETS).await?;
        stored.iter().map(|(_, bytes)| Ok(StoredTarget::decode(bytes)?.target)).collect()
    }

    async fn stored_target(&self, kind: TargetKind, name: &str) -> Result<Option<StoredTarget>> {
        Ok(if is_target_name(name) { self.catalog().get(&kind.key(name)).await? } else { None })
    }

    /// The target of that name.
    pub async fn target(&self, kind: TargetKind, name: &str) -> Result<Option<Target>> {
        Ok(self.stored_target(kind, name).await?.map(|stored| stored.target))
    }

    pub(crate) async fn target_with_secret(
        &self,
        kind: TargetKind,
        name: &str,
    ) -> Result<Option<(Target, Option<Secret>)>> {
        let Some(StoredTarget { target, secret }) = self.stored_target(kind, name).await? else { return Ok(None) };
        let secret = secret.map(|secret| secret.open(self.master_keys(), &target.context())).transpose();
        Ok(Some((target, secret.map_err(ObjectError::Undecryptable)?)))
    }

    /// Removes a target, and says whether there was one. What waits for it stays, within its bound.
    pub async fn remove_target(&self, kind: TargetKind, name: &str) -> Result<bool> {
        self.change_target(kind, name, |_| Ok(false)).await
    }

    /// Lets a bucket's owner use a target, or takes that away. Returns false if there is no such target, or nothing
    /// to take away.
    pub async fn allow_target(&self, name: &str, bucket: &str, destination: Option<&str>, allow: bool) -> Result<bool> {
        let route = Route { target: name.to_owned(), destination: destination.map(str::to_owned) };
        let is_this = |it: &Allowance| it.bucket == bucket && it.destination == route.destination;
        if !allow && self.target(route.kind(), name).await?.is_none_or(|it| !it.allowed.iter().any(is_this)) {
            return Ok(false);
        }
        let added = if allow { Some(self.bucket(bucket).await?) } else { None };
        let change = |target: &mut Target| {
            target.allowed.retain(|it| !is_this(it));
            if let Some(Bucket { name, id, .. }) = &added {
                if target.allowed.len() >= MAX_ALLOWANCES {
                    return Err(ObjectError::Invalid(format!(
                        "one target can be allowed for {MAX_ALLOWANCES} buckets"
                    )));
                }
                target.allowed.push(Allowance {
                    bucket: name.clone(),
                    bucket_id: *id,
                    destination: route.destination.clone(),
                });
            }
            Ok(true)
        };
        self.change_target(route.kind(), name, change).await
    }

    /// `change` says whether the target stays.
    async fn change_target(
        &self,
        kind: TargetKind,
        name: &str,
        change: impl Fn(&mut Target) -> Result<bool>,
    ) -> Result<bool> {
        let (at, mut attempts) = (kind.key(name), Attempts::default());
        while is_target_name(name) {
            let mut batch = Batch::default();
            let Some(mut stored) = self.catalog().watch::<StoredTarget>(&mut batch, &at).await? else { break };
            if change(&mut stored.target)? {
                batch.put(at.clone(), &stored)
            } else {
                batch.delete(at.clone())
            }
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub(in crate::objects) async fn reseal_target(&self, batch: &mut Batch, at: &[u8], to: KeyId) -> Result<()> {
        let Some(mut stored) = self.catalog().watch::<StoredTarget>(batch, at).await? else { return Ok(()) };
        if let Some(secret) = &mut stored.secret {
            secret.reseal(self.master_keys(), &stored.target.context(), to).map_err(ObjectError::Undecryptable)?;
        }
        batch.put(at.to_vec(), &stored);
        Ok(())
    }
}
