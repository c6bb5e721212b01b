//! What the workers show, and what operators ask of them. Both go through the catalog, so any gateway can serve them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tomos_gateway::catalog::{Batch, Catalog, CatalogError, Record, Table};

use super::census::Summary;
use crate::status::{JobKind, JobStatus};

pub(super) const JOBS: [(JobKind, &str); 6] = [
    (JobKind::Repair, "chunks"),
    (JobKind::Scrub, "shards"),
    (JobKind::Gc, "steps"),
    (JobKind::Rebalance, "chunks"),
    (JobKind::Protect, "chunks"),
    (JobKind::Lifecycle, "objects"),
];

/// The last count of shards, and how each job stands.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Board {
    pub(crate) summary: Option<Summary>,
    pub(crate) jobs: BTreeMap<JobKind, JobStatus>,
}

impl Record for Board {
    const NAME: &'static str = "workers' board";
}

impl Default for Board {
    fn default() -> Self {
        let idle = |(kind, unit): (JobKind, &str)| {
            let (running, seconds_left, last) = (false, None, None);
            let [done, total, bytes, bytes_per_second, finished_ticket] = [0; 5];
            let unit = unit.into();
            (
                kind,
                JobStatus {
                    kind,
                    running,
                    done,
                    total,
                    unit,
                    bytes,
                    bytes_per_second,
                    seconds_left,
                    finished_ticket,
                    last,
                },
            )
        };
        Board { summary: None, jobs: JOBS.into_iter().map(idle).collect() }
    }
}

impl Board {
    pub(super) fn key() -> Vec<u8> {
        Table::Worker.key(&[b"board"])
    }

    /// As it was last published. It is all worked out again anyway, so one that cannot be read counts as blank.
    pub(crate) async fn load(catalog: &Catalog) -> Result<Board, CatalogError> {
        match catalog.get(&Board::key()).await {
            Err(CatalogError::Unreadable(_)) => Ok(Board::default()),
            other => other.map(Option::unwrap_or_default),
        }
    }

    pub(super) fn job(&mut self, kind: JobKind) -> &mut JobStatus {
        self.jobs.entry(kind).or_insert_with(|| Board::default().jobs[&kind].clone())
    }
}

/// An operator's latest request for a job.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) ticket: u64,
    pub(super) grace: Option<Duration>,
}

/// The latest request for each job.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Requests(pub(super) BTreeMap<JobKind, Request>);

impl Record for Requests {
    const NAME: &'static str = "job requests";
}

impl Requests {
    pub(super) fn key() -> Vec<u8> {
        Table::Worker.key(&[b"requests"])
    }

    /// Asks for a run of a job, and returns its ticket.
    pub(super) async fn add(catalog: &Catalog, kind: JobKind, grace: Option<Duration>) -> Result<u64, CatalogError> {
        loop {
            let mut batch = Batch::default();
            let mut requests: Requests = catalog.watch(&mut batch, &Requests::key()).await?.unwrap_or_default();
            let ticket = requests.0.get(&kind).map_or(0, |request| request.ticket) + 1;
            requests.0.insert(kind, Request { ticket, grace });
            batch.put(Requests::key(), &requests);
            match catalog.commit(batch).await {
                Err(CatalogError::Conflict) => {}
                outcome => return outcome.map(|()| ticket),
            }
        }
    }
}
