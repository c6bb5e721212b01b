//! Writers' leases, which tell an upload that is still under way from the leftovers of one that failed.
//!
//! A blob's id names the lease under which it was begun, and nothing commits under a closed lease. So shards with no
//! blob record are garbage once the catalog says that their lease is closed, and only then.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::{BlobId, LeaseId};

use super::Blobs;
use crate::catalog::{Batch, CatalogError, KeyRange, Record, Table};

/// New blobs get a new lease after this long, and a lease that uploads still hold is renewed as often.
const LEASE_PERIOD: Duration = Duration::from_secs(60);

/// Counts the renewals of an open lease.
#[derive(Serialize, Deserialize)]
struct Open(u64);

impl Record for Open {
    const NAME: &'static str = "open lease";
}

#[derive(Serialize, Deserialize)]
struct Closed;

impl Record for Closed {
    const NAME: &'static str = "closed lease";
}

pub(super) fn open_key(lease: LeaseId) -> Vec<u8> {
    Table::Lease.key(&[b"o", &lease.0.to_be_bytes()])
}

pub(super) fn closed_key(lease: LeaseId) -> Vec<u8> {
    Table::Lease.key(&[b"c", &lease.0.to_be_bytes()])
}

/// A lease of this process. Each upload holds it until its commit has returned.
pub(super) struct Lease {
    id: LeaseId,
    opened: Instant,
    serials: AtomicU32,
}

/// The leases that this process has open.
#[derive(Default)]
pub(super) struct Leases {
    current: tokio::sync::Mutex<Option<Arc<Lease>>>,
    /// Each with the renewals that it has had.
    retired: Mutex<Vec<(Arc<Lease>, u64)>>,
}

impl Blobs {
    /// A fresh id, and the lease that it names.
    pub(super) async fn new_id(&self) -> Result<(BlobId, Arc<Lease>), CatalogError> {
        let mut current = self.0.leases.current.lock().await;
        let lease = match &*current {
            Some(lease) => lease.clone(),
            None => {
                let (id, mut batch) = (LeaseId::random(), Batch::default());
                batch.put(open_key(id), &Open(0));
                self.catalog().commit(batch).await?;
                current.insert(Arc::new(Lease { id, opened: Instant::now(), serials: AtomicU32::new(0) })).clone()
            }
        };
        let serial = lease.serials.fetch_add(1, Ordering::Relaxed);
        // Higher serials are those of packs.
        if serial == BlobId::FIRST_PACK - 1 {
            self.retire(&mut current);
        }
        Ok((BlobId { lease: lease.id, serial }, lease))
    }

    fn retire(&self, current: &mut Option<Arc<Lease>>) {
        self.0.leases.retired.lock().extend(current.take().map(|lease| (lease, 0)));
    }

    /// Stops giving out a lease that someone else has closed.
    pub(super) async fn lease_was_closed(&self, lease: LeaseId) {
        self.0.leases.current.lock().await.take_if(|current| current.id == lease);
    }

    /// Retires the current lease if it is old, or at once with `now`; closes those that no upload holds, and renews
    /// the others. Call it every few seconds.
    pub async fn tend_leases(&self, now: bool) -> Result<(), CatalogError> {
        let mut current = self.0.leases.current.lock().await;
        if current.as_ref().is_some_and(|lease| now || lease.opened.elapsed() > LEASE_PERIOD) {
            self.retire(&mut current);
        }
        drop(current);
        let (mut batch, mut unused) = (Batch::default(), Vec::new());
        for (lease, renewals) in self.0.leases.retired.lock().iter_mut() {
            let periods = lease.opened.elapsed().as_secs() / LEASE_PERIOD.as_secs();
            // A retired lease is never given out again, so once no upload holds it, none will.
            if Arc::strong_count(lease) == 1 {
                close(&mut batch, lease.id);
                unused.push(lease.id);
            } else if std::mem::replace(renewals, periods) != periods {
                batch.put(open_key(lease.id), &Open(periods));
            }
        }
        if !batch.changes.is_empty() {
            self.catalog().commit(batch).await?;
            self.0.leases.retired.lock().retain(|(lease, _)| !unused.contains(&lease.id));
        }
        Ok(())
    }

    /// The open leases of other processes, living or dead, each with its count of renewals.
    pub async fn foreign_leases(&self) -> Result<Vec<(LeaseId, u64)>, CatalogError> {
        let entries = self.scan_all(KeyRange::prefix(Table::Lease.key(&[b"o"]))).await?;
        // Read after the scan, so that a lease that was being opened meanwhile is among them.
        let current = self.0.leases.current.lock().await;
        let retired = self.0.leases.retired.lock();
        let mine: Vec<_> = current.iter().chain(retired.iter().map(|(lease, _)| lease)).map(|it| it.id).collect();
        let lease = |key: &[u8]| LeaseId(key.last_chunk().copied().map_or(0, u64::from_be_bytes));
        let foreign = entries.iter().filter(|(key, _)| !mine.contains(&lease(key)));
        foreign.map(|(key, value)| Ok((lease(key), Open::decode(value)?.0))).collect()
    }

    /// Closes leases whose writers seem to be gone. If one is not, its uploads fail and nothing is lost.
    pub async fn close_leases(&self, leases: &[LeaseId]) -> Result<(), CatalogError> {
        let mut batch = Batch::default();
        leases.iter().for_each(|&lease| close(&mut batch, lease));
        if leases.is_empty() { Ok(()) } else { self.catalog().commit(batch).await }
    }
}

fn close(batch: &mut Batch, lease: LeaseId) {
    batch.delete(open_key(lease));
    batch.put(closed_key(lease), &Closed);
}
