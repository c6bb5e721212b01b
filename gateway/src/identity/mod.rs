//! Users and their access keys. Nothing is cached, so a change holds at once on every gateway.

mod keys;
mod policies;
pub(crate) mod sessions;
mod users;

use std::sync::Arc;

use tomos_chunkstore::Secret;

pub use keys::{AccessKey, Credential, NewKey};
pub(crate) use policies::{Fingerprint, fingerprint};
pub use users::{NewUser, User};

use crate::Timestamp;
use crate::catalog::{Catalog, CatalogError, KeyRange, Record, Table};
use crate::sealing::MasterKeys;

/// The user of the root key. It always exists and is an administrator.
pub const ROOT_USER: &str = "root";

/// Why a user or key could not be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    /// The key's secret is sealed under a master key that this gateway lacks.
    #[error("the access key's secret cannot be read: {0}")]
    Sealed(String),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// The store's users and keys.
#[derive(Clone)]
pub struct Identity {
    catalog: Catalog,
    root: Arc<Credential>,
    master_keys: Arc<MasterKeys>,
}

impl Identity {
    /// The root key comes from configuration and is never stored. Other secrets are sealed if there is a master key.
    pub fn new(catalog: Catalog, root_access_key: String, root_secret: Secret, master_key: Option<Secret>) -> Self {
        Identity::with_keys(catalog, root_access_key, root_secret, MasterKeys::new(master_key, None))
    }

    /// Like [`Identity::new`], and it also opens what an old master key sealed.
    pub fn with_keys(catalog: Catalog, root_access_key: String, root_secret: Secret, master_keys: MasterKeys) -> Self {
        let key = AccessKey {
            id: root_access_key,
            user: ROOT_USER.to_owned(),
            admin: true,
            buckets: Vec::new(),
            read_only: false,
            created: Timestamp::default(),
        };
        Identity { catalog, root: Arc::new(Credential { key, secret: root_secret }), master_keys: master_keys.into() }
    }

    pub(crate) fn root_access_key(&self) -> &str {
        &self.root.key.id
    }

    async fn page<R: Record>(&self, table: Table, after: Option<&str>, limit: usize) -> Result<Vec<R>, CatalogError> {
        let range = KeyRange::prefix(table.key(&[])).after(&table.key(&[after.unwrap_or_default().as_bytes()]));
        self.catalog.scan(&range, limit).await?.iter().map(|(_, bytes)| R::decode(bytes)).collect()
    }
}
