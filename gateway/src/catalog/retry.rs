//! Pacing the attempts at a commit that conflicts with others.

use std::time::Duration;

use super::{Batch, Catalog, CatalogError, Table};

const MAX_ATTEMPTS: u32 = 200;
const MAX_PAUSE_MICROS: u64 = 100_000;

fn edits_key() -> Vec<u8> {
    Table::Store.key(&[b"edits"])
}

impl Catalog {
    /// How many changes have been made through [`Attempts`], as all that users make are.
    pub async fn edits(&self) -> Result<i64, CatalogError> {
        Ok(self.counters(&[&edits_key()]).await?.into_iter().sum())
    }
}

/// Counts the attempts at one change.
#[derive(Default)]
pub struct Attempts(u32);

impl Attempts {
    /// Commits the batch. False means that it conflicted, and the caller should read again and build another.
    pub async fn commit(&mut self, catalog: &Catalog, mut batch: Batch) -> Result<bool, CatalogError> {
        batch.add(edits_key(), (!batch.changes.is_empty()).into());
        match catalog.commit(batch).await {
            Err(CatalogError::Conflict) if self.0 < MAX_ATTEMPTS => {
                if self.0 > 0 {
                    let longest = (500 << self.0.min(10)).min(MAX_PAUSE_MICROS);
                    tokio::time::sleep(Duration::from_micros(fastrand::u64(..longest))).await;
                }
                self.0 += 1;
                Ok(false)
            }
            outcome => outcome.map(|()| true),
        }
    }
}
