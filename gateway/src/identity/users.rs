//! Users: the owners of buckets, objects and keys.

use serde::{Deserialize, Serialize};

use super::keys::catalog_key_of_access_key;
use super::policies::{catalog_key_of_fingerprint, catalog_key_of_policy};
use super::{Identity, IdentityError, ROOT_USER};
use crate::Timestamp;
use crate::catalog::{Attempts, Batch, Record, Table};

const MAX_NAME_BYTES: usize = 64;
const MAX_EMAIL_BYTES: usize = 254;
const SEARCH_PAGE: usize = 1000;

/// A user. The name is also its S3 owner id and display name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub email: Option<String>,
    pub admin: bool,
    pub created: Timestamp,
    /// The ids of the user's access keys.
    pub keys: Vec<String>,
}

/// What to make a user with.
#[derive(Default)]
pub struct NewUser {
    pub email: Option<String>,
    pub admin: bool,
    /// Whether the name may be a removed user's, whose grants and objects then come with it.
    pub inherit: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum StoredUser {
    Present(User),
    /// Policies, ACLs and objects know a user by name, so the name is given to another only on request.
    Removed {
        name: String,
        at: Timestamp,
    },
}

impl Record for StoredUser {
    const NAME: &'static str = "user";
}

pub(super) fn catalog_key_of_user(name: &str) -> Vec<u8> {
    Table::User.key(&[name.as_bytes()])
}

/// The user, given its record. Root has a record only once it has been given stored keys.
pub(super) fn or_root(name: &str, stored: Option<StoredUser>) -> Option<User> {
    let root = || User { name: name.to_owned(), email: None, admin: true, created: Timestamp(0), keys: Vec::new() };
    match stored {
        Some(StoredUser::Present(user)) => Some(user),
        _ => (name == ROOT_USER).then(root),
    }
}

pub(super) fn no_such_user(name: &str) -> IdentityError {
    IdentityError::NotFound(format!("there is no user {name:?}; `tomos user list` shows the users"))
}

impl User {
    /// Fails unless a user could have this name and address.
    pub fn check(name: &str, email: Option<&str>) -> Result<(), IdentityError> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "+=.@_-$".contains(c);
        if name.len() > MAX_NAME_BYTES || name.trim_matches('.').is_empty() || !name.chars().all(allowed) {
            let rule = format!("a user's name has 1 to {MAX_NAME_BYTES} letters, digits and characters of +=.@_-$");
            return Err(IdentityError::Invalid(rule));
        }
        let is_address = |email: &&str| {
            let spaced = email.chars().any(|c| c.is_whitespace() || c.is_control());
            email.len() <= MAX_EMAIL_BYTES && email.contains('@') && !spaced
        };
        match email.filter(|email| !is_address(email)) {
            Some(email) => Err(IdentityError::Invalid(format!("{email:?} is not an email address"))),
            None => Ok(()),
        }
    }
}

impl Identity {
    /// Whether a user of this name was removed, so that the name is taken.
    pub async fn was_removed(&self, name: &str) -> Result<bool, IdentityError> {
        Ok(matches!(self.catalog.get(&catalog_key_of_user(name)).await?, Some(StoredUser::Removed { .. })))
    }

    /// Adds a user, with no keys.
    pub async fn add_user(
        &self,
        name: &str,
        NewUser { email, admin, inherit }: NewUser,
    ) -> Result<User, IdentityError> {
        User::check(name, email.as_deref())?;
        let user = User { name: name.to_owned(), email, admin, created: Timestamp::now(), keys: Vec::new() };
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let stored = self.catalog.watch(&mut batch, &catalog_key_of_user(name)).await?;
            if let Some(StoredUser::Removed { at, .. }) = stored
                && !inherit
            {
                return Err(IdentityError::Exists(format!(
                    "a user {name:?} was removed at {at}, and a new one would inherit its grants and objects; \
                     choose another name, or accept that with `tomos user add --inherit`"
                )));
            }
            if or_root(name, stored).is_some() {
                return Err(IdentityError::Exists(format!("there is already a user {name:?}")));
            }
            batch.put(catalog_key_of_user(name), &StoredUser::Present(user.clone()));
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(user);
            }
        }
    }

    /// The user of that name, root included.
    pub async fn user(&self, name: &str) -> Result<Option<User>, IdentityError> {
        Ok(or_root(name, self.catalog.get(&catalog_key_of_user(name)).await?))
    }

    /// Users other than root, in order of name.
    pub async fn users(&self, after: Option<&str>, limit: usize) -> Result<Vec<User>, IdentityError> {
        let (mut after, mut users) = (after.map(str::to_owned), Vec::new());
        while users.len() < limit {
            let page: Vec<StoredUser> = self.page(Table::User, after.as_deref(), SEARCH_PAGE).await?;
            after = page.get(SEARCH_PAGE - 1).map(|last| match last {
                StoredUser::Present(User { name, .. }) | StoredUser::Removed { name, .. } => name.clone(),
            });
            users.extend(page.into_iter().filter_map(|stored| match stored {
                StoredUser::Present(user) if user.name != ROOT_USER => Some(user),
                _ => None,
            }));
            if after.is_none() {
                break;
            }
        }
        users.truncate(limit);
        Ok(users)
    }

    /// The user with that address, if there is exactly one.
    pub(crate) async fn user_by_email(&self, email: &str) -> Result<Option<User>, IdentityError> {
        let (mut after, mut found) = (None, Vec::new());
        loop {
            let mut page = self.users(after.as_deref(), SEARCH_PAGE).await?;
            after = page.get(SEARCH_PAGE - 1).map(|last| last.name.clone());
            page.retain(|user| user.email.as_ref().is_some_and(|own| own.eq_ignore_ascii_case(email)));
            found.append(&mut page);
            if after.is_none() || found.len() > 1 {
                return Ok(if found.len() == 1 { found.pop() } else { None });
            }
        }
    }

    /// Removes a user and revokes its keys. Its name stays taken.
    pub async fn remove_user(&self, name: &str) -> Result<(), IdentityError> {
        if name == ROOT_USER {
            return Err(IdentityError::Invalid("the root user cannot be removed".to_owned()));
        }
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let user = or_root(name, self.catalog.watch(&mut batch, &catalog_key_of_user(name)).await?);
            for id in user.ok_or_else(|| no_such_user(name))?.keys {
                batch.delete(catalog_key_of_access_key(&id));
                batch.delete(catalog_key_of_fingerprint(&id));
            }
            batch.delete(catalog_key_of_policy(name));
            batch.put(catalog_key_of_user(name), &StoredUser::Removed { name: name.to_owned(), at: Timestamp::now() });
            if attempts.commit(&self.catalog, batch).await? {
                return Ok(());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tomos_chunkstore::Secret;

    use super::*;
    use crate::blobs::Blobs;

    #[tokio::test]
    async fn removed_users_do_not_end_a_listing_early() {
        let catalog = Blobs::in_memory().await.catalog().clone();
        let identity = Identity::new(catalog, "root".to_owned(), Secret::new("made up"), None);
        for name in (0..=SEARCH_PAGE).map(|n| format!("gone-{n}")) {
            identity.add_user(&name, NewUser::default()).await.unwrap();
            identity.remove_user(&name).await.unwrap();
        }
        for name in ["ann", "sam", "zoe"] {
            identity.add_user(name, NewUser::default()).await.unwrap();
        }
        let names = identity.users(None, 2).await.unwrap().into_iter().map(|user| user.name);
        assert!(names.eq(["ann", "sam"]));
    }
}
