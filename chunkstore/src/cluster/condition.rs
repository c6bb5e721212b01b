//! What this process last learned of each server, and asking again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio_util::sync::CancellationToken;

use super::Cluster;
use super::lag::Queues;
use crate::ids::ServerId;
use crate::level::Level;
use crate::map::{Map, Member};
use crate::message::{Authority, Details, Failure, Report, Request, Target};

/// A request that cannot go on without a server waits this long after the server stopped, in case it is restarting.
const RESTART_GRACE: Duration = Duration::from_secs(5);
const RESTART_POLL: Duration = Duration::from_millis(25);
const RESTART_PROBE_LIMIT: Duration = Duration::from_secs(1);

/// What was last learned of a server.
#[derive(Clone, Debug)]
pub struct Condition {
    /// Why it is down.
    pub problem: Option<String>,
    /// Why it takes no new shards although it is up.
    pub write_problem: Option<String>,
    /// When it last went up or down.
    pub since: Instant,
    /// Its last answer to a probe, which may be from a drive that the map does not name.
    pub report: Option<Arc<Report>>,
    /// The rest of that answer.
    pub details: Arc<Details>,
    /// Whether that answer came to the latest probe.
    pub answers: bool,
    /// What the latest call failed with, if that put it down.
    pub(crate) failure: Option<Failure>,
    /// Reads prefer other servers until then.
    pub(super) reads_avoid_until: Option<Instant>,
    /// Writes prefer other servers until then.
    pub(super) writes_avoid_until: Option<Instant>,
    /// How its drive was slow at the latest probe.
    pub(super) slow: Option<String>,
    pub(super) queues: Arc<Queues>,
    /// Cancelled whenever it is found to be down, which ends the calls that are waiting for it.
    pub(super) alive: CancellationToken,
}

impl Default for Condition {
    fn default() -> Self {
        Condition {
            problem: None,
            write_problem: None,
            since: Instant::now(),
            report: None,
            details: Arc::default(),
            answers: false,
            failure: None,
            reads_avoid_until: None,
            writes_avoid_until: None,
            slow: None,
            queues: Arc::default(),
            alive: CancellationToken::new(),
        }
    }
}

impl Condition {
    /// Whether the server answers, with the drive that the map names.
    pub fn is_up(&self) -> bool {
        self.problem.is_none()
    }

    /// What tells this opening of its drive from every other, once it has answered a probe.
    pub fn boot(&self) -> Option<u64> {
        self.report.as_ref().map(|report| report.boot)
    }

    /// Whether it is down because its process refuses or drops connections, as during a restart.
    fn is_stopped(&self) -> bool {
        self.failure.as_ref().is_some_and(|it| matches!(it, Failure::Unreachable(_)) && !it.is_silence())
    }

    pub(super) fn set_failure(&mut self, failure: &Failure) {
        self.set_problem(Some(failure.to_string()));
        self.failure = Some(failure.clone());
    }

    fn set_problem(&mut self, problem: Option<String>) {
        if problem.is_some() != self.problem.is_some() {
            self.since = Instant::now();
        }
        if problem.is_some() {
            std::mem::take(&mut self.alive).cancel();
        }
        (self.problem, self.failure) = (problem, None);
    }
}

/// Why a server that answered a probe still counts as down, if it does.
fn why_unusable(map: &Map, member: &Member, level: Level, (report, details): (&Report, &Details)) -> Option<String> {
    Some(match report.label {
        _ if details.supported < level => format!("its tomos is too old for format level {level}"),
        None if member.mount_point && !report.mount_point => "its disk is not mounted".into(),
        None => "its drive is blank, and is about to be filled".into(),
        Some(label) if label.store != map.store => format!("its drive belongs to another store ({})", label.store),
        Some(label) if label.server != member.id => format!("it has server {}'s drive", label.server),
        Some(label) if label.drive != member.drive => "its drive was changed".into(),
        Some(_) => return None,
    })
}

impl Cluster {
    /// Asks a server how it is, and takes a newer map from it if it has one.
    pub async fn probe(&self, server: ServerId, authority: Option<Authority>) {
        let map = self.map();
        let Some(member) = map.member(server) else { return };
        let (report, details) = match self.network.report(&member.into(), Request::Probe(authority)).await {
            Ok(answer) => answer,
            Err(failure) => {
                return self.update(member, |condition| {
                    condition.set_failure(&failure);
                    condition.answers = false;
                });
            }
        };
        let problem = why_unusable(&map, member, *self.level.read(), (&report, &details));
        let newer = report.label.filter(|label| label.store == map.store && report.epoch > map.epoch);
        let slow = self.why_drive_is_slow(server, &details.vitals);
        self.update(member, |condition| {
            condition.set_problem(problem);
            condition.slow = slow;
            condition.write_problem = report.write_problem.as_ref().map(Failure::to_string);
            (condition.answers, condition.report, condition.details) = (true, Some(report.into()), details.into());
        });
        if let Some(label) = newer {
            self.refresh_map(&map, &Target { drive: label.drive, ..member.into() }).await;
        }
    }

    /// For work that began at `began` and found too few servers: says whether one has come back since, and waits a
    /// little for those that have only just stopped.
    pub(crate) async fn await_return(&self, began: Instant) -> bool {
        let any = |which: &dyn Fn(&Condition) -> bool| self.conditions.read().values().any(which);
        let returned = || any(&|it| it.is_up() && it.since > began);
        while !returned() {
            let map = self.map();
            let is_stopped = |member: &&Member| {
                member.address.endpoint.is_some() && self.condition(member.id).is_some_and(|it| it.is_stopped())
            };
            let probes = map.members.iter().filter(is_stopped).map(|member| self.probe(member.id, None));
            let _ = tokio::time::timeout(RESTART_PROBE_LIMIT, join_all(probes)).await;
            if returned() || !any(&|it| it.is_stopped() && it.since.elapsed() < RESTART_GRACE) {
                break;
            }
            tokio::time::sleep(RESTART_POLL).await;
        }
        returned()
    }
}
