//! Buckets, objects, versions and uploads, on top of blobs and the catalog. Nothing here knows HTTP.
//!
//! Every change reads what it depends on, builds one batch that is conditional on those reads, and starts again if
//! the batch conflicts.
//!
//! | Module | Job |
//! |---|---|
//! | `keys` | where each record lies in the catalog |
//! | `bucket` | a bucket's record, settings, grants and quota |
//! | `version`, `acl`, `lock`, `checksum` | the record of an object version, and its fields |
//! | `history` | the batch that changes one key's versions. Every write of an object goes through it: start here |
//! | `writer`, `encryption` | streaming new content into a blob; the keys that protect it |
//! | `write`, `multipart`, `imported`, `lifecycle` | the changes that clients, imports and expiry make |
//! | `read`, `list` | finding, reading and listing versions |
//! | `outbox` | what waits to be sent to webhooks and other stores, and the list of those targets |
//! | `inventory`, `salvage` | what operators' commands ask |

pub(crate) mod acl;
pub(crate) mod bucket;
pub(crate) mod checksum;
pub(crate) mod encryption;
mod error;
mod history;
pub(crate) mod imported;
mod inventory;
mod keys;
pub(crate) mod lifecycle;
pub(crate) mod list;
pub(crate) mod lock;
pub(crate) mod multipart;
pub(crate) mod outbox;
mod read;
mod salvage;
#[cfg(test)]
mod tests;
pub(crate) mod version;
pub(crate) mod write;
pub(crate) mod writer;

use std::sync::Arc;

use tokio::sync::Mutex;
use tomos_chunkstore::{Level, Secret};

pub use bucket::Versioning;
pub use bucket::grants::Access;
pub(crate) use bucket::{grants, settings};
pub use encryption::kms::KmsKey;
pub(crate) use encryption::kms::short_key_name;
pub use error::ObjectError;
pub use inventory::{BlobHolder, BucketSummary, Usage, WalkCursor};
pub use lifecycle::{LifecycleCursor, LifecycleStep};
pub(crate) use multipart::completion;
pub(crate) use multipart::part_list::MIN_PART_BYTES;
pub(crate) use outbox::targets;
pub use outbox::targets::{Allowance, Protocol, Target, TargetKind};
pub use salvage::StoredVersion;

use crate::blobs::Blobs;
use crate::catalog::Catalog;
use crate::sealing::MasterKeys;

/// How many queues the writers that conflict are spread over.
const CONTENTION_QUEUES: usize = 256;

type Result<T, E = ObjectError> = std::result::Result<T, E>;

/// The store's buckets and objects.
#[derive(Clone)]
pub struct Objects(Arc<Shared>);

struct Shared {
    blobs: Blobs,
    master_keys: MasterKeys,
    settings: settings::Cache,
    contention: Vec<Mutex<()>>,
}

impl Objects {
    /// Without a master key, only encryption under customers' keys is possible.
    pub fn new(blobs: Blobs, master_key: Option<Secret>) -> Self {
        Objects::with_keys(blobs, MasterKeys::new(master_key, None))
    }

    /// Like [`Objects::new`], and it also opens what an old master key sealed.
    pub fn with_keys(blobs: Blobs, master_keys: MasterKeys) -> Self {
        Objects(Arc::new(Shared {
            blobs,
            master_keys,
            settings: settings::Cache::default(),
            contention: (0..CONTENTION_QUEUES).map(|_| Mutex::new(())).collect(),
        }))
    }

    pub(crate) fn master_keys(&self) -> &MasterKeys {
        &self.0.master_keys
    }

    /// Whether `tomos upgrade` has run, so that records may hold what the first release could not read or enforce.
    pub(crate) async fn is_upgraded(&self) -> Result<bool> {
        Ok(self.0.blobs.level() > Level::FIRST || self.0.blobs.refresh_level().await? > Level::FIRST)
    }

    /// Refuses what the first release could not read or enforce, while the store can still go back to it.
    pub(crate) async fn require_upgrade(&self, what: &str) -> Result<()> {
        let refusal = || ObjectError::Invalid(format!("{what} needs the store's format raised by `tomos upgrade`"));
        self.is_upgraded().await?.then_some(()).ok_or_else(refusal)
    }

    pub(crate) fn blobs(&self) -> &Blobs {
        &self.0.blobs
    }

    pub(crate) fn catalog(&self) -> &Catalog {
        self.0.blobs.catalog()
    }
}
