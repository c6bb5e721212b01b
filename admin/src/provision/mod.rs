//! Buckets, users, keys, grants and quotas that are declared at the start.
//!
//! A plan is checked whole, against the store too, before any of it is applied. Each step changes only what differs,
//! so a second start changes nothing, and one that was cut short is finished by the next.

mod file;

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, anyhow, bail, ensure};
use tomos_gateway::identity::{Credential, IdentityError, NewKey, NewUser, ROOT_USER};
use tomos_gateway::objects::{Access, ObjectError};

use crate::node::Node;
use crate::status::Severity;

/// A value, and where it was written.
#[derive(Default)]
struct Located<T> {
    place: String,
    value: T,
}

#[derive(Default)]
pub(crate) struct Plan {
    users: Vec<PlannedUser>,
    buckets: Vec<PlannedBucket>,
}

struct PlannedUser {
    name: Located<String>,
    email: Option<String>,
    admin: Option<bool>,
    policy: Option<Located<String>>,
    keys: Vec<Located<NewKey>>,
}

#[derive(Default)]
struct PlannedBucket {
    name: Located<String>,
    owner: Option<Located<String>>,
    public: Option<bool>,
    versioning: bool,
    quota: Option<Located<Option<u64>>>,
    grants: BTreeMap<String, Located<Access>>,
}

fn id_of(key: &NewKey) -> &str {
    key.pair.as_ref().map_or("", |(id, _)| id)
}

fn is_as_declared(stored: &Credential, key: &NewKey) -> bool {
    key.pair.as_ref().is_some_and(|(_, secret)| *secret == stored.secret)
        && (&stored.key.buckets, stored.key.read_only) == (&key.buckets, key.read_only)
}

/// Another gateway may be applying the same plan.
fn or_exists<T>(outcome: Result<T, IdentityError>) -> Result<(), IdentityError> {
    match outcome {
        Ok(_) | Err(IdentityError::Exists(_)) => Ok(()),
        Err(error) => Err(error),
    }
}

fn require_upgrade(node: &Node, place: &str) -> anyhow::Result<()> {
    let format = node.format();
    ensure!(format.level == format.highest, "{place}: this needs the store's format raised by `tomos upgrade`");
    Ok(())
}

impl Plan {
    pub(crate) fn is_empty(&self) -> bool {
        self.users.is_empty() && self.buckets.is_empty()
    }

    /// Fails if the plan contradicts itself or the store. It changes nothing.
    pub(crate) async fn check(&self, node: &Node, root_access_key: &str) -> anyhow::Result<()> {
        self.check_users(node, root_access_key).await?;
        self.check_buckets(node).await
    }

    async fn check_users(&self, node: &Node, root_access_key: &str) -> anyhow::Result<()> {
        let mut ids = BTreeSet::from([root_access_key]);
        for PlannedUser { name: Located { place, value: name }, admin, policy, keys, .. } in &self.users {
            if node.identity.was_removed(name).await? {
                bail!(
                    "{place}: the user {name} was removed; take it out, or run `tomos user add {name} --inherit` first"
                );
            }
            if let Some((user, admin)) = node.identity.user(name).await?.zip(*admin) {
                ensure!(
                    user.admin == admin,
                    "{place}: {name} exists with admin = {}, which cannot be changed",
                    user.admin
                );
            }
            if let Some(policy) = policy {
                ensure!(name != ROOT_USER, "{}: the root user cannot have a policy", policy.place);
                require_upgrade(node, &policy.place)?;
            }
            ensure!(keys.len() <= NewKey::MAX_PER_USER, "{place}: a user can have {} keys", NewKey::MAX_PER_USER);
            for Located { place, value: key } in keys {
                ensure!(ids.insert(id_of(key)), "{place}: that access key is the root key, or is declared twice");
                let stored = node.identity.lookup(id_of(key)).await.context(place.clone())?;
                if let Some(other) = stored.map(|it| it.key.user).filter(|user| user != name) {
                    bail!("{place}: that access key belongs to {other}");
                }
            }
        }
        Ok(())
    }

    /// Whether a user is an administrator, or `None` if the user is neither stored nor declared.
    async fn is_admin(&self, node: &Node, name: &str) -> anyhow::Result<Option<bool>> {
        let declared = self.users.iter().find(|user| user.name.value == name).map(|user| user.admin == Some(true));
        Ok(node.identity.user(name).await?.map(|user| user.admin).or(declared))
    }

    async fn check_buckets(&self, node: &Node) -> anyhow::Result<()> {
        let unknown =
            |user: &str, place: &str| format!("{place}: there is no user {user:?}; declare it with [users.{user}]");
        for bucket in &self.buckets {
            if let Some(Located { place, value: owner }) = &bucket.owner {
                self.is_admin(node, owner).await?.with_context(|| unknown(owner, place))?;
            }
            for (user, Located { place, value: access }) in &bucket.grants {
                let is_admin = self.is_admin(node, user).await?.with_context(|| unknown(user, place))?;
                crate::grants::check(&bucket.name.value, bucket.owner(), user, is_admin, *access)
                    .map_err(|advice| anyhow!("{place}: {advice}"))?;
            }
            if let Some(quota) = bucket.quota.as_ref().filter(|quota| quota.value.is_some()) {
                require_upgrade(node, &quota.place)?;
            }
            bucket.check_stored_owner(node).await?;
        }
        Ok(())
    }

    /// Makes what is missing, and brings keys, policies, grants and quotas in line. It deletes nothing.
    pub(crate) async fn apply(&self, node: &Node) -> anyhow::Result<()> {
        for user in &self.users {
            user.apply(node).await.context(user.name.place.clone())?;
        }
        for bucket in &self.buckets {
            bucket.apply(node).await.context(bucket.name.place.clone())?;
        }
        Ok(())
    }
}

fn record(node: &Node, what: String) {
    node.record(Severity::Info, format!("Provisioning {what}"));
}

impl PlannedUser {
    async fn apply(&self, node: &Node) -> anyhow::Result<()> {
        let (name, identity) = (&self.name.value, &node.identity);
        if identity.user(name).await?.is_none() {
            let new = NewUser { email: self.email.clone(), admin: self.admin.unwrap_or(false), inherit: false };
            or_exists(identity.add_user(name, new).await)?;
            record(node, format!("added user {name}"));
        }
        // Before the keys, so that none is ever without it.
        if let Some(Located { value: text, .. }) = &self.policy
            && identity.policy(name).await?.as_ref() != Some(text)
        {
            node.s3.set_user_policy(name, Some(text)).await?;
            record(node, format!("set the policy of {name}"));
        }
        for Located { value: key, .. } in &self.keys {
            let verb = match identity.lookup(id_of(key)).await? {
                Some(stored) if is_as_declared(&stored, key) => continue,
                Some(_) => "changed",
                // The user may have made the others itself, and must not be able to hold up the rest of the plan.
                None if identity.user(name).await?.is_some_and(|user| user.keys.len() >= NewKey::MAX_PER_USER) => {
                    let warning = format!("Provisioning left out key {}, since {name} has too many", id_of(key));
                    node.record(Severity::Warning, warning);
                    continue;
                }
                None => "created",
            };
            identity.put_key(key.clone()).await?;
            record(node, format!("{verb} key {} for {name}", id_of(key)));
        }
        Ok(())
    }
}

impl PlannedBucket {
    /// Who gets the bucket if it has to be made.
    fn owner(&self) -> &str {
        self.owner.as_ref().map_or(ROOT_USER, |owner| &owner.value)
    }

    /// Fails if the bucket exists under an owner whom the plan cannot have meant.
    async fn check_stored_owner(&self, node: &Node) -> anyhow::Result<()> {
        let stored = match node.objects.bucket_summary(&self.name.value).await {
            Err(ObjectError::NoSuchBucket) => return Ok(()),
            outcome => outcome?,
        };
        if let Some(Located { place, value: owner }) = &self.owner {
            ensure!(
                stored.owner == *owner,
                "{place}: the bucket {} exists, and belongs to {}",
                stored.name,
                stored.owner
            );
        } else if !node.identity.user(&stored.owner).await?.is_some_and(|owner| owner.admin) {
            // Any user may make buckets, and must not come to own one that an application is about to trust.
            let note = format!("The declared bucket {} belongs to {}", stored.name, stored.owner);
            let opens_it = self.public == Some(true) || !self.grants.is_empty();
            ensure!(!opens_it, "{}: {note}; if that is meant, declare its owner", self.name.place);
            node.record(Severity::Warning, note);
        }
        Ok(())
    }

    async fn apply(&self, node: &Node) -> anyhow::Result<()> {
        let (name, owner) = (&self.name.value, self.owner());
        if node.s3.create_bucket(name, owner).await? {
            record(node, format!("created bucket {name} for {owner}"));
        }
        if self.versioning {
            node.s3.enable_versioning(name).await?;
        }
        if let Some(Located { value: quota, .. }) = self.quota
            && node.objects.quota(name).await? != quota
        {
            node.objects.set_quota(name, quota).await?;
            record(node, format!("set the quota of bucket {name}"));
        }
        for (user, access) in &self.grants {
            if node.objects.grant(name, user, Some(access.value)).await? != Some(access.value) {
                record(node, format!("granted bucket {name} to {user}"));
            }
        }
        let contradiction = match self.public {
            Some(true) if !node.s3.publish(name).await? => "public, and its own policy or its block on public access",
            Some(false) if node.s3.has_public_policy(name).await? => "private, and its policy",
            _ => return Ok(()),
        };
        node.record(Severity::Warning, format!("Bucket {name} is declared {contradiction} says otherwise"));
        Ok(())
    }
}
