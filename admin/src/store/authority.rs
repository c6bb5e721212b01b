//! Finding out whether the catalog is older than the drives, and suspending deletion if it is.
//!
//! A catalog from a backup knows nothing of later writes, and would take their shards for garbage. So each catalog has
//! an *authority*: its incarnation, the term of the workers' lease, and its count of commits. Servers remember the
//! highest that they have been shown.
//!
//! **Invariant:** once a catalog is seen to be behind a server, a suspension is recorded in it. That stays until an
//! operator confirms the catalog, which gives it a higher incarnation than the servers have reported.

use serde::{Deserialize, Serialize};
use tomos_chunkstore::Authority;
use tomos_gateway::blobs::{Blobs, Suspension};
use tomos_gateway::catalog::{Batch, CatalogError, Record, Table};

use super::Store;
use crate::status::Severity;

/// The workers' lease.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lease {
    pub(crate) incarnation: u64,
    pub(crate) term: u64,
    /// A random number that names the holder; `None` after it has resigned.
    pub(crate) holder: Option<u64>,
    pub(crate) renewals: u64,
}

impl Record for Lease {
    const NAME: &'static str = "workers' lease";
}

pub(crate) fn key() -> Vec<u8> {
    Table::Worker.key(&[b"lease"])
}

/// The highest authority that each server has reported.
fn seen_by_servers(store: &Store) -> Vec<Authority> {
    let map = store.map();
    let reports = map.members.iter().filter_map(|member| store.cluster().condition(member.id)?.report);
    reports.filter(|it| it.label.is_some_and(|label| label.store == map.store)).map(|it| it.authority).collect()
}

/// A catalog's authority, and how it compares with what the servers have seen.
pub(crate) struct CatalogAuthority {
    pub(crate) lease: Lease,
    pub(crate) authority: Authority,
    pub(crate) suspended: bool,
    /// The servers have seen more than this catalog has.
    pub(crate) behind: bool,
}

/// The authority that a catalog gives, with its lease and a condition in `batch` that this stays as it is.
pub(super) async fn granted(blobs: &Blobs, batch: &mut Batch) -> Result<(Authority, Lease), CatalogError> {
    let lease: Lease = blobs.catalog().watch(batch, &key()).await?.unwrap_or_default();
    Ok((Authority { incarnation: lease.incarnation, term: lease.term, commits: blobs.totals().await?.commits }, lease))
}

/// Reads the catalog, with a condition in `batch` that the lease stays as it is.
pub(crate) async fn read(store: &Store, batch: &mut Batch) -> Result<CatalogAuthority, CatalogError> {
    // The servers first: whatever they had seen by then, a catalog that is not behind has reached by now.
    let seen = seen_by_servers(store);
    let (authority, lease) = granted(&store.blobs, batch).await?;
    let suspended = store.catalog().get::<Suspension>(&Suspension::key()).await?.is_some();
    Ok(CatalogAuthority { lease, authority, suspended, behind: !seen.iter().all(|seen| authority.covers(seen)) })
}

impl CatalogAuthority {
    /// Suspends collection if the catalog is behind. That is recorded, since new writes would soon hide it.
    pub(crate) async fn suspend_if_behind(&mut self, store: &Store) -> Result<(), CatalogError> {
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
pub(super) async fn check_catalog(store: &Store, trust: bool) -> anyhow::Result<()> {
    let mut reading = read(store, &mut Batch::default()).await?;
    anyhow::ensure!(
        store.embedded.is_none() || !reading.behind || reading.suspended || trust,
        "the drives have been used with a later catalog than the embedded one. If the store was moved to PostgreSQL, \
         give --catalog. If that database is lost, --restore-catalog starts from the newest copy on the drives"
    );
    Ok(reading.suspend_if_behind(store).await?)
}

/// Accepts the catalog as the right one, under an incarnation above any that the servers know.
pub(crate) async fn resume_collection(store: &Store) -> Result<(), CatalogError> {
    store.probe_all().await;
    loop {
        let mut batch = Batch::default();
        let CatalogAuthority { lease, suspended, behind, .. } = read(store, &mut batch).await?;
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
