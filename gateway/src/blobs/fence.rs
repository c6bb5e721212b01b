//! The map as the catalog keeps it, and the fence that makes a commit hear of drives that are gone.
//!
//! No worker repairs a blob before it is committed. So a gateway with an old map could commit shards that lie on a drive
//! which has since been replaced. To prevent that, a map that drops a drive also moves the fence, and a commit of shards
//! is conditional on the fence. The commit then conflicts, learns the new map, and puts those shards elsewhere.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::Epoch;
use tomos_chunkstore::map::{Map, Role};

use super::Blobs;
use crate::catalog::{Batch, Catalog, CatalogError, Record, Table, map_key};

/// The epoch of the last map in which a drive with shards on it was replaced or removed.
#[derive(Serialize, Deserialize)]
struct Fence(Epoch);

impl Record for Fence {
    const NAME: &'static str = "fence";
}

pub(super) fn key() -> Vec<u8> {
    Table::Store.key(&[b"fence"])
}

/// The map in a catalog, with a condition in `batch` that it stays so.
pub async fn watch_map(catalog: &Catalog, batch: &mut Batch) -> Result<Option<Map>, CatalogError> {
    match catalog.watch::<Map>(batch, &map_key()).await? {
        Some(map) if !map.is_valid() => Err(CatalogError::Unreadable("the map, which contradicts itself".into())),
        map => Ok(map),
    }
}

/// Adds to a batch a map that follows `old`.
pub fn put_map(batch: &mut Batch, old: Option<&Map>, new: &Map) {
    let mut holders = old.iter().flat_map(|old| &old.members).filter(|member| member.role != Role::Drained);
    if holders.any(|member| new.member(member.id).is_none_or(|now| now.drive != member.drive)) {
        batch.put(key(), &Fence(new.epoch));
    }
    batch.put(map_key(), new);
}

impl Blobs {
    /// Takes the catalog's map as this process's image, if it is newer.
    pub async fn refresh_map(&self) -> Result<(), CatalogError> {
        if let Some(map) = watch_map(self.catalog(), &mut Batch::default()).await? {
            self.cluster().learn(Arc::new(map));
        }
        Ok(())
    }

    /// Brings the image of the map up to the last replacement of a drive. A commit that relies on shards must be
    /// conditional on `fence`, which is the value of [`key`].
    pub(super) async fn pass_fence(&self, fence: Option<&[u8]>) -> Result<(), CatalogError> {
        match fence.map(Fence::decode).transpose()? {
            Some(Fence(epoch)) if self.cluster().map().epoch < epoch => self.refresh_map().await,
            _ => Ok(()),
        }
    }
}
