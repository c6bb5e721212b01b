//! The chunk servers of one store, as one process sees them: its image of the map, and which of them answer.

mod encode;

mod read;
#[cfg(any(test, feature = "simulation"))]
mod simulated;
#[cfg(test)]
mod tests;
mod upkeep;
mod write;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::ids::ServerId;
use crate::map::{Map, Member};
use crate::message::{Authority, Failure, Reply, Report, Request, Target};
use crate::net::Network;
pub use encode::{ChunkEncoder, EncodedChunk};
pub use read::Unreadable;
pub use write::WriteError;

/// How many shards that reads found bad are being reported at once. Others wait for the next read or scrub.
const MAX_SUSPICIONS: usize = 8;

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
    /// Whether that answer came to the latest probe.
    pub answers: bool,
    /// Reads prefer other servers until then.
    slow_until: Option<Instant>,
    /// Cancelled whenever it is found to be down, which ends the calls that are waiting for it.
    alive: CancellationToken,
}

impl Default for Condition {
    fn default() -> Self {
        let (since, alive) = (Instant::now(), CancellationToken::new());
        Condition { problem: None, write_problem: None, since, report: None, answers: false, slow_until: None, alive }
    }
}

impl Condition {
    /// Whether the server answers, with the drive that the map names.
    pub fn is_up(&self) -> bool {
        self.problem.is_none()
    }

    fn set_problem(&mut self, problem: Option<String>) {
        if problem.is_some() != self.problem.is_some() {
            self.since = Instant::now();
        }
        if problem.is_some() {
            std::mem::take(&mut self.alive).cancel();
        }
        self.problem = problem;
    }
}

/// A handle on a store's chunk servers.
pub struct Cluster {
    network: Arc<Network>,
    map: ArcSwap<Map>,
    conditions: RwLock<HashMap<ServerId, Condition>>,
    /// Held while a newer map is fetched, so that a burst of corrections fetches it once.
    correcting: tokio::sync::Mutex<()>,
    suspicions: Arc<Semaphore>,
}

impl Cluster {
    /// Servers count as up until they fail a call or a probe.
    pub fn new(network: Arc<Network>, map: Arc<Map>) -> Arc<Cluster> {
        Arc::new(Cluster {
            network,
            conditions: RwLock::new(map.members.iter().map(|member| (member.id, Condition::default())).collect()),
            map: ArcSwap::new(map),
            correcting: Default::default(),
            suspicions: Arc::new(Semaphore::new(MAX_SUSPICIONS)),
        })
    }

    /// The way to the servers.
    pub fn network(&self) -> &Arc<Network> {
        &self.network
    }

    /// This process's image of the map, which may be old.
    pub fn map(&self) -> Arc<Map> {
        self.map.load_full()
    }

    /// Takes a map as the image, if it is newer.
    pub fn learn(&self, map: Arc<Map>) {
        let mut conditions = self.conditions.write();
        let old = self.map.load();
        if map.epoch > old.epoch && map.store == old.store {
            // What was known of a drive says nothing of its replacement.
            conditions.retain(|&id, _| map.member(id).map(|new| new.drive) == old.member(id).map(|old| old.drive));
            for member in &map.members {
                conditions.entry(member.id).or_default();
            }
            self.map.store(map);
        }
    }

    /// What was last learned of a server of the map.
    pub fn condition(&self, server: ServerId) -> Option<Condition> {
        self.conditions.read().get(&server).cloned()
    }

    /// Whether a server answers, with the drive that the map names.
    pub fn is_up(&self, server: ServerId) -> bool {
        self.conditions.read().get(&server).is_some_and(Condition::is_up)
    }

    /// Whether a server is up and takes new shards.
    pub fn is_writable(&self, server: ServerId) -> bool {
        self.conditions.read().get(&server).is_some_and(|it| it.is_up() && it.write_problem.is_none())
    }

    fn update(&self, member: &Member, change: impl FnOnce(&mut Condition)) {
        let mut conditions = self.conditions.write();
        if self.map.load().member(member.id).is_some_and(|now| now.drive == member.drive) {
            conditions.get_mut(&member.id).map(change);
        }
    }

    /// Asks a server how it is, and takes a newer map from it if it has one.
    pub async fn probe(&self, server: ServerId, authority: Option<Authority>) {
        let map = self.map();
        let Some(member) = map.member(server) else { return };
        let outcome = self.network.probe(&member.into(), authority).await;
        let problem = match outcome.as_ref().map(|report| (report.label, report.mount_point)) {
            Err(failure) => Some(failure.to_string()),
            Ok((None, false)) if member.mount_point => Some("its disk is not mounted".into()),
            Ok((None, _)) => Some("its drive is blank, and is about to be filled".into()),
            Ok((Some(label), _)) if label.store != map.store => Some("its drive belongs to another store".into()),
            Ok((Some(label), _)) if label.server != server => Some(format!("it has server {}'s drive", label.server)),
            Ok((Some(label), _)) if label.drive != member.drive => Some("its drive was changed".into()),
            Ok(_) => None,
        };
        let newer = outcome.as_ref().ok().filter(|report| report.epoch > map.epoch).and_then(|report| report.label);
        self.update(member, |condition| {
            condition.set_problem(problem);
            condition.answers = outcome.is_ok();
            if let Ok(report) = outcome {
                condition.write_problem = report.write_problem.as_ref().map(Failure::to_string);
                condition.report = Some(Arc::new(report));
            }
        });
        if let Some(label) = newer {
            self.correct(&map, &Target { drive: label.drive, ..member.into() }).await;
        }
    }

    /// Replaces the image `stale` with the map of a server that knows better.
    async fn correct(&self, stale: &Map, from: &Target) {
        let _correcting = self.correcting.lock().await;
        if self.map.load().epoch == stale.epoch
            && let Ok(Some(map)) = self.network.map(from).await
        {
            self.learn(map);
        }
    }

    /// Asks a server under the epoch of `map`. After [`Failure::Stale`] the image has been corrected.
    pub(crate) async fn call(&self, map: &Map, server: ServerId, request: Request) -> Result<Reply, Failure> {
        let unknown = || Failure::Unreachable(format!("the map has no server {server}"));
        let member = map.member(server).ok_or_else(unknown)?;
        let alive = self.conditions.read().get(&server).ok_or_else(unknown)?.alive.clone();
        let (target, is_write) = (Target::from(member), matches!(request, Request::Put { .. }));
        let outcome = tokio::select! {
            biased;
            outcome = self.network.call(&target, map.epoch, request) => outcome,
            () = alive.cancelled() => return Err(Failure::Unreachable("it went down".into())),
        };
        match &outcome {
            Err(Failure::Stale) => Box::pin(self.correct(map, &target)).await,
            Err(failure @ (Failure::Unreachable(_) | Failure::NoDrive(_))) => {
                self.update(member, |condition| condition.set_problem(Some(failure.to_string())));
            }
            Err(failure @ (Failure::Full | Failure::Disk(_))) if is_write => {
                self.update(member, |condition| condition.write_problem = Some(failure.to_string()));
            }
            _ => {}
        }
        outcome
    }
}
