//! Who runs the workers, and whether they may delete.
//!
//! One process holds the lease, and another takes it if it is not renewed. Each holder has a higher term, which the
//! chunk servers remember, so a holder that was only paused can delete nothing when it wakes.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tomos_chunkstore::Authority;
use tomos_gateway::blobs::Suspension;
use tomos_gateway::catalog::{Batch, CatalogError, Record, Table};

use crate::status::Severity;
use crate::store::Store;

const RENEW_EVERY: Duration = Duration::from_secs(2);
const TAKE_OVER_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Lease {
    incarnation: u64,
    term: u64,
    /// A random number that names the holder; `None` after it has resigned.
    holder: Option<u64>,
    renewals: u64,
}

impl Record for Lease {
    const NAME: &'static str = "workers' lease";
}

fn key() -> Vec<u8> {
    Table::Worker.key(&[b"lease"])
}

/// The highest authority that each server has reported.
fn seen_by_servers(store: &Store) -> Vec<Authority> {
    let map = store.map();
    let reports = map.members.iter().filter_map(|member| store.cluster().condition(member.id)?.report);
    reports.filter(|it| it.label.is_some_and(|label| label.store == map.store)).map(|it| it.authority).collect()
}

/// What the catalog says of the workers.
struct Reading {
    lease: Lease,
    authority: Authority,
    suspended: bool,
    /// The servers have seen more than this catalog has.
    behind: bool,
}

/// Reads the catalog, with a condition in `batch` that the lease stays as it is.
async fn read(store: &Store, batch: &mut Batch) -> Result<Reading, CatalogError> {
    // The servers first: whatever they had seen by then, a catalog that is not behind has reached by now.
    let seen = seen_by_servers(store);
    let lease: Lease = store.catalog().watch(batch, &key()).await?.unwrap_or_default();
    let authority =
        Authority { incarnation: lease.incarnation, term: lease.term, commits: store.blobs.totals().await?.commits };
    let suspended = store.catalog().get::<Suspension>(&Suspension::key()).await?.is_some();
    Ok(Reading { lease, authority, suspended, behind: !seen.iter().all(|seen| authority.covers(seen)) })
}

impl Reading {
    /// Suspends collection if the catalog is behind. That is recorded, since new writes would soon hide it.
    async fn suspend_if_behind(&mut self, store: &Store) -> Result<(), CatalogError> {
        if self.behind && !self.suspended {
            let (reason, mut batch) = ("the catalog is older than what the drives have seen", Batch::default());
            batch.put(Suspension::key(), &Suspension(reason.into()));
            store.catalog().commit(batch).await?;
            store.events.record(Severity::Error, format!("Collection is suspended: {reason}"));
            self.suspended = true;
        }
        Ok(())
    }
}

/// Checks the catalog against the drives before anything is served from it. A database may have been restored from a
/// backup, but a journal is behind only if the store has moved on without it, so that takes an operator's `trust`.
pub(crate) async fn check_catalog(store: &Store, trust: bool) -> anyhow::Result<()> {
    let mut reading = read(store, &mut Batch::default()).await?;
    anyhow::ensure!(
        store.embedded.is_none() || !reading.behind || reading.suspended || trust,
        "the drives have been used with a later catalog than the embedded one; if the store was moved to PostgreSQL, \
         give --catalog, and otherwise --trust-state-dir to go on with the older catalog"
    );
    Ok(reading.suspend_if_behind(store).await?)
}

/// Accepts the catalog as the right one, under an incarnation above any that the servers know.
pub(crate) async fn resume_collection(store: &Store) -> Result<(), CatalogError> {
    store.probe_all().await;
    loop {
        let mut batch = Batch::default();
        let Reading { lease, suspended, behind, .. } = read(store, &mut batch).await?;
        if !suspended && !behind {
            return Ok(());
        }
        let highest = seen_by_servers(store).iter().map(|seen| seen.incarnation).fold(lease.incarnation, u64::max);
        batch.put(key(), &Lease { incarnation: highest + 1, ..lease });
        batch.delete(Suspension::key());
        match store.catalog().commit(batch).await {
            Err(CatalogError::Conflict) => {}
            outcome => return outcome,
        }
    }
}

/// One process's claim on the lease.
pub(super) struct Office {
    me: u64,
    /// The lease as last seen, and since when it has been so.
    observed: (Lease, Instant),
}

impl Default for Office {
    fn default() -> Self {
        Office { me: tomos_chunkstore::LeaseId::random().0, observed: (Lease::default(), Instant::now()) }
    }
}

impl Office {
    /// Takes or renews the lease if it is time, sets the store's authority, and says whether this process holds it.
    pub(super) async fn attend(&mut self, store: &Store) -> Result<bool, CatalogError> {
        let mut batch = Batch::default();
        let mut reading = read(store, &mut batch).await?;
        reading.suspend_if_behind(store).await?;
        let Reading { mut lease, mut authority, suspended, .. } = reading;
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
    pub(super) async fn resign(&self, store: &Store) -> Result<(), CatalogError> {
        let mut batch = Batch::default();
        let lease = store.catalog().watch::<Lease>(&mut batch, &key()).await?;
        let Some(lease) = lease.filter(|lease| lease.holder == Some(self.me) && store.embedded.is_none()) else {
            return Ok(());
        };
        batch.put(key(), &Lease { holder: None, ..lease });
        store.catalog().commit(batch).await
    }
}
