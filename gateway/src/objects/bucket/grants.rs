//! The users whom an administrator has let read or write a whole bucket.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::settings::{Setting, SettingKind};
use crate::catalog::{Attempts, Batch, Record};
use crate::objects::{ObjectError, Objects, Result, keys};

const MAX_GRANTS: usize = 1000;

/// What a user may do with a bucket's objects.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Access {
    Read,
    /// Reading too.
    Write,
}

/// By user.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Grants(pub(crate) BTreeMap<String, Access>);

impl Record for Grants {
    const NAME: &'static str = "bucket grants";
}

impl Setting for Grants {
    const KIND: SettingKind = SettingKind::Grants;
}

impl Objects {
    /// The users who have been granted a bucket.
    pub async fn grants(&self, bucket: &str) -> Result<BTreeMap<String, Access>> {
        Ok(self.setting::<Grants>(&self.bucket(bucket).await?).await?.map(|it| it.0.clone()).unwrap_or_default())
    }

    /// Sets what a user may do in a bucket, or with `None` takes the grant away. Returns what it was before.
    pub async fn grant(&self, bucket: &str, user: &str, access: Option<Access>) -> Result<Option<Access>> {
        let (bucket, mut attempts) = (self.bucket(bucket).await?, Attempts::default());
        loop {
            // The record names the revision of the grants, so its condition covers them.
            let mut batch = Batch::default();
            let mut fresh = self.watch_bucket(&mut batch, &bucket).await?;
            let mut grants = self.setting::<Grants>(&fresh).await?.as_deref().cloned().unwrap_or_default();
            let before = match access {
                Some(access) => grants.0.insert(user.to_owned(), access),
                None => grants.0.remove(user),
            };
            if before == access {
                return Ok(before);
            } else if grants.0.len() > MAX_GRANTS {
                return Err(ObjectError::Invalid(format!("A bucket can be granted to at most {MAX_GRANTS} users")));
            }
            fresh.stage(&mut batch, Some(&grants).filter(|grants| !grants.0.is_empty()));
            batch.put(keys::bucket(&bucket.name), &fresh);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(before);
            }
        }
    }
}
