//! What the workers show, and what operators ask of them. Both go through the catalog, so any gateway can serve them.

use std::collections::BTreeMap;
use std::sync::Once;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tomos_gateway::catalog::{Attempts, Batch, Catalog, CatalogError, Record, Table};

use crate::status::{JobKind, JobStatus};
use crate::workers::health::Summary;

/// Each job, with the unit in which it counts its progress.
const JOBS: [(JobKind, &str); 6] = [
    (JobKind::Repair, "chunks"),
    (JobKind::Scrub, "shards"),
    (JobKind::Gc, "steps"),
    (JobKind::Rebalance, "chunks"),
    (JobKind::Protect, "chunks"),
    (JobKind::Lifecycle, "objects"),
];

fn or_blank<R: Default>(read: Result<Option<R>, CatalogError>) -> Result<R, CatalogError> {
    match read {
        Err(CatalogError::Unreadable(_)) => Ok(R::default()),
        other => other.map(Option::unwrap_or_default),
    }
}

/// The last count of shards, and how each job stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) summary: Option<Summary>,
    pub(crate) jobs: BTreeMap<JobKind, JobStatus>,
}

impl Record for Progress {
    const NAME: &'static str = "workers' progress";
}

impl Default for Progress {
    fn default() -> Self {
        let idle = |(kind, unit): (JobKind, &str)| {
            let status = JobStatus {
                kind,
                running: false,
                done: 0,
                total: 0,
                unit: unit.into(),
                bytes: 0,
                bytes_per_second: 0,
                seconds_left: None,
                finished_ticket: 0,
                last: None,
            };
            (kind, status)
        };
        Progress { summary: None, jobs: JOBS.into_iter().map(idle).collect() }
    }
}

impl Progress {
    pub(crate) fn key() -> Vec<u8> {
        Table::Worker.key(&[b"board"])
    }

    /// As it was last published. It is all worked out again anyway, so one that cannot be read counts as blank.
    pub(crate) async fn load(catalog: &Catalog) -> Result<Progress, CatalogError> {
        or_blank(catalog.get(&Progress::key()).await)
    }

    /// For workers that are starting. No request that was served is run again, even if the record is blank.
    pub(crate) async fn resume(catalog: &Catalog) -> Result<Progress, CatalogError> {
        let mut progress = Progress::load(catalog).await?;
        progress.jobs.values_mut().for_each(|job| job.running = false);
        let requests = Requests::watch(catalog, &mut Batch::default()).await?;
        for (kind, request) in requests.0.into_iter().filter(|(_, request)| request.served) {
            progress.job(kind).finished_ticket = request.ticket;
        }
        Ok(progress)
    }

    pub(crate) fn job(&mut self, kind: JobKind) -> &mut JobStatus {
        self.jobs.entry(kind).or_insert_with(|| Progress::default().jobs[&kind].clone())
    }
}

/// An operator's latest request for a job.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Request {
    pub(crate) ticket: u64,
    pub(crate) grace: Option<Duration>,
    pub(crate) served: bool,
}

/// The latest request for each job.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Requests(pub(crate) BTreeMap<JobKind, Request>);

impl Record for Requests {
    const NAME: &'static str = "job requests";
}

impl Requests {
    pub(crate) fn key() -> Vec<u8> {
        Table::Worker.key(&[b"requests"])
    }

    /// Requests that cannot be read must not stop repairs, so they count as none.
    pub(crate) async fn watch(catalog: &Catalog, batch: &mut Batch) -> Result<Requests, CatalogError> {
        static WARNING: Once = Once::new();
        let read = catalog.watch(batch, &Requests::key()).await;
        if let Err(error @ CatalogError::Unreadable(_)) = &read {
            WARNING.call_once(|| tracing::warn!(%error, "the workers serve no operator's request"));
        }
        or_blank(read)
    }

    /// Marks those whose run has ended, and says whether there were any.
    pub(crate) fn mark_served(&mut self, progress: &Progress) -> bool {
        let mut any = false;
        for (kind, request) in self.0.iter_mut().filter(|(_, request)| !request.served) {
            request.served = progress.jobs.get(kind).is_some_and(|job| job.finished_ticket >= request.ticket);
            any |= request.served;
        }
        any
    }

    /// Asks for a run of a job, and returns its ticket.
    pub(crate) async fn add(catalog: &Catalog, kind: JobKind, grace: Option<Duration>) -> Result<u64, CatalogError> {
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let mut requests: Requests = catalog.watch(&mut batch, &Requests::key()).await?.unwrap_or_default();
            let ticket = requests.0.get(&kind).map_or(0, |request| request.ticket) + 1;
            requests.0.insert(kind, Request { ticket, grace, served: false });
            batch.put(Requests::key(), &requests);
            if attempts.commit(catalog, batch).await? {
                return Ok(ticket);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_served_request_is_not_run_again_when_the_progress_record_is_lost() {
        let (catalog, mut progress, mut batch) = (Catalog::in_memory(), Progress::default(), Batch::default());
        progress.job(JobKind::Gc).finished_ticket = Requests::add(&catalog, JobKind::Gc, None).await.unwrap();
        Requests::add(&catalog, JobKind::Scrub, None).await.unwrap();
        let mut requests: Requests = catalog.get(&Requests::key()).await.unwrap().unwrap();
        assert!(requests.mark_served(&progress));
        batch.put(Requests::key(), &requests);
        catalog.commit(batch).await.unwrap();
        let mut resumed = Progress::resume(&catalog).await.unwrap();
        assert_eq!([JobKind::Gc, JobKind::Scrub].map(|kind| resumed.job(kind).finished_ticket), [1, 0]);
    }

    #[tokio::test]
    async fn requests_of_a_newer_release_refuse_new_ones_but_let_the_workers_start() {
        #[derive(Serialize, Deserialize)]
        struct Newer;
        impl Record for Newer {
            const NAME: &'static str = Requests::NAME;
            const VERSION: u8 = Requests::VERSION + 1;
        }
        let (catalog, mut batch) = (Catalog::in_memory(), Batch::default());
        batch.put(Requests::key(), &Newer);
        catalog.commit(batch).await.unwrap();
        assert!(Progress::resume(&catalog).await.is_ok());
        assert!(matches!(Requests::add(&catalog, JobKind::Gc, None).await, Err(CatalogError::Unreadable(_))));
    }
}
