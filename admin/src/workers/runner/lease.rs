//! Who runs the workers, and whether they may delete.
//!
//! One process holds the lease, and another takes it if it is not renewed. Each holder has a higher term, which the
//! chunk servers remember, so a holder that was only paused can delete nothing when it wakes.

use std::time::{Duration, Instant};

use tomos_gateway::catalog::{Batch, CatalogError};

use crate::store::Store;
use crate::store::authority::{CatalogAuthority, Lease, key, read};

const RENEW_EVERY: Duration = Duration::from_secs(2);
const TAKE_OVER_AFTER: Duration = Duration::from_secs(10);

/// One process's claim on the lease.
pub(crate) struct WorkerLease {
    me: u64,
    /// The lease as last seen, and since when it has been so.
    observed: (Lease, Instant),
}

impl Default for WorkerLease {
    fn default() -> Self {
        WorkerLease { me: tomos_chunkstore::LeaseId::random().0, observed: (Lease::default(), Instant::now()) }
    }
}

impl WorkerLease {
    /// Takes or renews the lease if it is time, sets the store's authority, and says whether this process holds it.
    pub(crate) async fn renew(&mut self, store: &Store) -> Result<bool, CatalogError> {
        let mut batch = Batch::default();
        let mut reading = read(store, &mut batch).await?;
        reading.suspend_if_behind(store).await?;
        let CatalogAuthority { mut lease, mut authority, suspended, .. } = reading;
        if lease != self.observed.0 {
            self.observed = (lease, Instant::now());
        }
        let (mine, alone, age) = (lease.holder == Some(self.me), store.embedded.is_some(), self.observed.1.elapsed());
        if !mine && !alone && lease.holder.is_some() && age < TAKE_OVER_AFTER {
            *store.authority.lock() = None;
            return Ok(false);
        }
        if !mine || (!alone && age >= RENEW_EVERY) {
            lease = Lease {
                term: lease.term + u64::from(!mine),
                holder: Some(self.me),
                renewals: lease.renewals + 1,
                ..lease
            };
            batch.put(key(), &lease);
            store.catalog().commit(batch).await?;
            (self.observed, authority.term) = ((lease, Instant::now()), lease.term);
        }
        store.suspended.store(suspended, std::sync::atomic::Ordering::SeqCst);
        *store.authority.lock() = Some(authority);
        if !mine {
            // The servers hear of the new term before anything is done under it.
            store.probe_all().await;
        }
        Ok(true)
    }

    /// Lets another process take over at once.
    pub(crate) async fn resign(&self, store: &Store) -> Result<(), CatalogError> {
        let mut batch = Batch::default();
        let lease = store.catalog().watch::<Lease>(&mut batch, &key()).await?;
        let Some(lease) = lease.filter(|lease| lease.holder == Some(self.me) && store.embedded.is_none()) else {
            return Ok(());
        };
        batch.put(key(), &Lease { holder: None, ..lease });
        store.catalog().commit(batch).await
    }
}
