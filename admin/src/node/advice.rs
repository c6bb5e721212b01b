//! What status tells an operator beside its figures: why writes fail, and what to do about each server.

use std::time::Duration;

use super::Node;
use crate::status::{ChunkCounts, DriveVitals, Health, JobKind, JobStatus, ServerState, ServerStatus};

/// How long a commit that changes nothing may take before commits count as failing.
const COMMIT_WAIT: Duration = Duration::from_secs(3);

impl Node {
    /// Why writes through this gateway are failing, if they are. The catalog is tried, since an idle store would
    /// otherwise find out only with the next write.
    pub(super) async fn why_writes_fail(&self) -> Option<String> {
        if self.store.is_read_only() {
            return Some("the store was started with --read-only".into());
        }
        match tokio::time::timeout(COMMIT_WAIT, self.catalog.check_writable()).await {
            Ok(Ok(())) => self.store.blobs.write_failure().map(|failure| failure.to_string()),
            Ok(Err(error)) => Some(error.to_string()),
            Err(_) => Some("the catalog's commits are not finishing".into()),
        }
    }
}

pub(super) fn advise_on(server: &ServerStatus, health: Health) -> Option<String> {
    let ServerStatus { id, address, drive: DriveVitals { read_errors, write_errors, damaged_shards, .. }, .. } = server;
    match (server.state, &server.problem) {
        (ServerState::Down, Some(problem)) if health == Health::Lost => Some(format!(
            "Server {id} ({address}) is down: {problem}. Do not empty its drive, which may hold the last shards of some objects."
        )),
        (ServerState::Down, Some(problem)) => Some(format!(
            "Server {id} ({address}) is down: {problem}. Bring it back, put an empty drive in its place, or add another \
             and run `tomos server remove {id}`."
        )),
        (ServerState::Drained, _) => Some(format!("Server {id} is empty. `tomos server remove {id}` lets go of it.")),
        (_, Some(problem)) if server.slow => Some(format!(
            "Server {id} ({address}) is passed over where others can take its place, because {problem}. If that \
             lasts, replace its drive."
        )),
        (_, Some(problem)) => Some(format!("Server {id} ({address}) takes no writes: {problem}.")),
        (_, None) if read_errors + write_errors + damaged_shards > 0 => Some(format!(
            "Server {id} ({address}) has had {read_errors} read errors, {write_errors} write errors and \
             {damaged_shards} damaged shards since it started. If they keep coming, replace its drive."
        )),
        (_, None) => None,
    }
}

/// Keeps a job's last result from passing for the present state, if the count of shards now says otherwise.
pub(super) fn mark_outdated(job: &mut JobStatus, chunks: &ChunkCounts, health: Health) {
    let Some(last) = &mut job.last else { return };
    let work_left = chunks.degraded + chunks.lost + if job.kind == JobKind::Rebalance { chunks.misplaced } else { 0 };
    let contradicted = if last.complete { work_left > 0 } else { work_left == 0 && health == Health::Ok };
    match job.kind {
        JobKind::Repair if contradicted => job.last = None,
        JobKind::Rebalance | JobKind::Protect if contradicted && last.complete => job.last = None,
        // When it ran still matters.
        JobKind::Scrub if contradicted => last.message += "; that was then, and the store has changed since",
        _ => {}
    }
}
