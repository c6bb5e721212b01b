//! What status tells an operator beside its figures: why writes fail, and what to do about each server.

use std::time::Duration;

use tomos_gateway::blobs::Suspension;

use super::Node;
use crate::status::{ChunkCounts, DriveVitals, Health, JobKind, JobStatus, ServerState, ServerStatus};

/// How long a commit that changes nothing may take before commits count as failing.
const COMMIT_WAIT: Duration = Duration::from_secs(3);

const DATA_IS_LOST: &str = "Bring back the servers that are down, if you can. `tomos at-risk` names the objects.";
pub(super) const REPAIRING: &str = "Missing shards are being rebuilt. `tomos repair --wait` follows that.";
pub(super) const NO_PARITY: &str =
    "New objects have no parity, so losing a drive loses them. `tomos server add` adds one.";
pub(super) const UPGRADE_AVAILABLE: &str = "An upgrade of the store's format is available. Once every server and \
    gateway runs this release and you will not go back, run `tomos upgrade`.";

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
    /// A store that is only read is told only of the servers that are down.
    pub(super) fn advise_on_servers(&self, servers: &[ServerStatus], health: Health) -> Vec<String> {
        let matters = |server: &&ServerStatus| !self.store.is_read_only() || server.state == ServerState::Down;
        let for_each = servers.iter().filter(matters).filter_map(|server| advise_on_server(server, health));
        (health == Health::Lost).then(|| DATA_IS_LOST.into()).into_iter().chain(for_each).collect()
    }
}

pub(super) fn advise_on_suspension(Suspension(reason): Suspension) -> String {
    format!(
        "Nothing is deleted from the drives, because {reason}. If this is the right catalog, run `tomos gc --confirm-catalog`."
    )
}

fn advise_on_server(server: &ServerStatus, health: Health) -> Option<String> {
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
