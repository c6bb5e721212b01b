//! Pacing the attempts at a commit that conflicts with others.

use std::time::Duration;

use super::{Batch, Catalog, CatalogError};

const MAX_ATTEMPTS: u32 = 200;
const MAX_PAUSE_MICROS: u64 = 100_000;

/// Counts the attempts at one change.
#[derive(Default)]
pub struct Attempts(u32);

impl Attempts {
    /// Commits the batch. False means that it conflicted, and the caller should read again and build another.
    pub async fn commit(&mut self, catalog: &Catalog, batch: Batch) -> Result<bool, CatalogError> {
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
