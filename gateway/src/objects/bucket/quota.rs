//! A limit on the bytes that a bucket holds, in its versions and its unfinished uploads.
//!
//! **Invariant:** a batch that makes a bucket with a quota larger commits only if the bucket's counters leave room for
//! it. Every write is conditional on the bucket's record, so none can miss a quota that was set meanwhile.

use serde::{Deserialize, Serialize};

use super::Bucket;
use super::settings::{Setting, SettingKind};
use crate::catalog::{Batch, Record};
use crate::objects::{ObjectError, Objects, Result, keys};

#[derive(Serialize, Deserialize)]
struct Quota {
    bytes: u64,
}

impl Record for Quota {
    const NAME: &'static str = "quota";
}

impl Setting for Quota {
    const KIND: SettingKind = SettingKind::Quota;
}

fn counters(bucket: &Bucket) -> [Vec<u8>; 2] {
    let [_, of_versions] = keys::usage(Some(bucket.id));
    [of_versions, keys::unfinished_bytes(bucket.id)]
}

impl Objects {
    /// The most bytes that a bucket may hold, if it has a limit.
    pub async fn quota(&self, bucket: &str) -> Result<Option<u64>> {
        self.quota_of(&self.bucket(bucket).await?).await
    }

    pub(in crate::objects) async fn quota_of(&self, bucket: &Bucket) -> Result<Option<u64>> {
        Ok(self.setting::<Quota>(bucket).await?.map(|quota| quota.bytes))
    }

    /// Sets or removes a bucket's quota. What it holds already stays, even if that is more.
    pub async fn set_quota(&self, bucket: &str, bytes: Option<u64>) -> Result<()> {
        if bytes.is_some() {
            self.require_upgrade("A quota").await?;
        }
        self.set_setting(&self.bucket(bucket).await?, bytes.map(|bytes| Quota { bytes }).as_ref()).await
    }

    /// Fails unless the bucket has room to grow by so much. Gives the most that it may hold beforehand.
    pub(crate) async fn check_room(&self, bucket: &Bucket, growth: u64) -> Result<Option<i64>> {
        let Some(quota) = self.quota_of(bucket).await?.filter(|_| growth > 0) else { return Ok(None) };
        let [versions, uploads] = counters(bucket);
        let used: i64 = self.catalog().counters(&[&versions, &uploads]).await?.iter().sum();
        match quota.checked_sub(growth).map(|bound| bound.min(i64::MAX as u64) as i64) {
            Some(bound) if used <= bound => Ok(Some(bound)),
            _ => Err(ObjectError::QuotaExceeded { quota, used: used.max(0) as u64 }),
        }
    }

    /// Makes a batch that changes a bucket's size by `growth` conditional on its quota.
    pub(in crate::objects) async fn enforce_quota(
        &self,
        batch: &mut Batch,
        bucket: &Bucket,
        growth: i64,
    ) -> Result<()> {
        if let Some(bound) = self.check_room(bucket, growth.max(0) as u64).await? {
            batch.expect_at_most(counters(bucket), bound);
        }
        Ok(())
    }
}
