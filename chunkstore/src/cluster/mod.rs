//! The chunk servers of one store, as one process sees them: its image of the map, and which of them answer.
//!
//! - The image is only ever replaced by a map of the same store with a higher epoch.
//! - There is one `Condition` for each member of the image. The image changes only under the lock on the conditions,
//!   so what was learned of one drive is never recorded against its replacement.
//! - A failed call can mark a server as down. Only a probe, or a new drive in the map, marks it as up again.

mod assemble;
mod condition;
mod copies;
mod encode;
mod holder;
mod lag;
mod maintenance;
mod prefetch;
mod read;
#[cfg(any(test, feature = "simulation"))]
mod simulated;
#[cfg(test)]
mod tests;
mod write;

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::RwLock;
use tokio::sync::Semaphore;

use crate::ids::ServerId;
use crate::level::Level;
use crate::map::{Map, Member};
use crate::message::{Failure, Reply, Request, Target};
use crate::net::Network;
pub use condition::Condition;
pub use encode::{ChunkEncoder, EncodedChunk};
pub use holder::Holder;
pub use read::Unreadable;
pub use write::WriteError;

/// How many times one read or write starts again because a server has come back.
pub(crate) const MAX_RETURNS: usize = 8;

/// The most checks of suspect shards that reads have under way at once. Further shards wait for the next read or scrub.
const MAX_SUSPECT_CHECKS: usize = 8;

/// A handle on a store's chunk servers.
pub struct Cluster {
    network: Arc<Network>,
    map: ArcSwap<Map>,
    conditions: RwLock<HashMap<ServerId, Condition>>,
    /// Held while a newer map is fetched, so that a burst of refusals fetches it once.
    refreshing: tokio::sync::Mutex<()>,
    suspect_checks: Arc<Semaphore>,
    /// A server whose release is below this counts as down.
    level: RwLock<Level>,
}

impl Cluster {
    /// Servers count as up until they fail a call or a probe.
    pub fn new(network: Arc<Network>, map: Arc<Map>) -> Arc<Cluster> {
        Arc::new(Cluster {
            network,
            conditions: RwLock::new(map.members.iter().map(|member| (member.id, Condition::default())).collect()),
            map: ArcSwap::new(map),
            refreshing: Default::default(),
            suspect_checks: Arc::new(Semaphore::new(MAX_SUSPECT_CHECKS)),
            level: Default::default(),
        })
    }

    /// Sets the store's format level. Servers of a release that does not know it are not used.
    pub fn require_level(&self, level: Level) {
        *self.level.write() = level;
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

    /// Whether a server is so much slower than the others that it is passed over where they can do without it.
    pub fn is_slow(&self, server: ServerId) -> bool {
        self.conditions.read().get(&server).is_some_and(|it| it.why_slow().is_some())
    }

    /// Changes a server's condition, unless the map has since given it another drive or address.
    fn update(&self, member: &Member, change: impl FnOnce(&mut Condition)) {
        let mut conditions = self.conditions.write();
        let same = |now: &Member| now.drive == member.drive && now.address == member.address;
        if self.map.load().member(member.id).is_some_and(same) {
            conditions.get_mut(&member.id).map(change);
        }
    }

    /// Replaces the image `stale` with a server's newer map, unless another call has replaced it already.
    async fn refresh_map(&self, stale: &Map, from: &Target) {
        let _refreshing = self.refreshing.lock().await;
        if self.map.load().epoch == stale.epoch
            && let Ok(Some(map)) = self.network.map(from).await
        {
            self.learn(map);
        }
    }

    /// Asks a server under the epoch of `map`, and records what a failure says of its condition. On [`Failure::Stale`]
    /// it tries to fetch that server's map, so the caller should try again with [`Cluster::map`].
    pub(crate) async fn call(&self, map: &Map, server: ServerId, request: Request) -> Result<Reply, Failure> {
        let unknown = || Failure::Unreachable(format!("the map has no server {server}"));
        let member = map.member(server).ok_or_else(unknown)?;
        let queue = lag::Queue::of(&request);
        let enter = |it: &Condition| (it.alive.clone(), queue.map(|queue| it.queues.join(queue)));
        let (alive, _queued) = self.conditions.read().get(&server).map(enter).ok_or_else(unknown)?;
        let (target, is_write) = (Target::from(member), matches!(request, Request::Put { .. }));
        // These wait their turn behind any amount of other work, so being late says nothing of the server.
        let may_be_late = matches!(request, Request::Prefetch { .. } | Request::Scrub(_) | Request::Compact { .. });
        let outcome = tokio::select! {
            biased;
            outcome = self.network.call(&target, map.epoch, request) => outcome,
            () = alive.cancelled() => return Err(Failure::Unreachable("it went down".into())),
        };
        match &outcome {
            Err(Failure::Stale) => Box::pin(self.refresh_map(map, &target)).await,
            Err(failure) if may_be_late && failure.is_silence() => {}
            Err(failure @ (Failure::Unreachable(_) | Failure::NoDrive(_))) => {
                self.update(member, |condition| condition.set_failure(failure));
            }
            Err(failure @ (Failure::Full | Failure::Disk(_))) if is_write => {
                self.update(member, |condition| condition.write_problem = Some(failure.to_string()));
            }
            _ => {}
        }
        outcome
    }
}
