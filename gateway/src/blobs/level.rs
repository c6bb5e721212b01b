//! The store's format level, as the catalog keeps it.

use std::sync::atomic::Ordering;

use tomos_chunkstore::Level;

use super::Blobs;
use crate::catalog::{Batch, CatalogError, Record, Table};

impl Record for Level {
    const NAME: &'static str = "format level";
}

fn key() -> Vec<u8> {
    Table::Store.key(&[b"level"])
}

impl Blobs {
    /// The level as it was last read. It only rises, so this is never too high.
    pub fn level(&self) -> Level {
        Level(self.0.level.load(Ordering::Relaxed)).max(Level::FIRST)
    }

    /// Reads the level. It fails for a store that is newer than this release.
    pub async fn refresh_level(&self) -> Result<Level, CatalogError> {
        let level: Level = self.catalog().get(&key()).await?.unwrap_or_default();
        if level > Level::CURRENT {
            let known = Level::CURRENT;
            let problem = format!("a store of format level {level}, since this tomos knows {known}; upgrade tomos");
            return Err(CatalogError::Unreadable(problem));
        }
        self.0.level.fetch_max(level.0, Ordering::Relaxed);
        self.cluster().require_level(self.level());
        Ok(level)
    }

    /// Raises the store to this release's level, and in the same commit shuts older gateways out of a shared catalog.
    pub async fn raise_level(&self) -> Result<(), CatalogError> {
        loop {
            let mut batch = Batch::default();
            let stored: Option<Level> = self.catalog().watch(&mut batch, &key()).await?;
            batch.put(key(), &stored.unwrap_or_default().max(Level::CURRENT));
            match self.catalog().commit_and_fence(batch).await {
                Err(CatalogError::Conflict) => {}
                outcome => return outcome.and(self.refresh_level().await.map(drop)),
            }
        }
    }
}
