//! The standing count of shards, from which health is told and the jobs learn what to do.
//!
//! A *round* counts the groups that are due. A group is due when something that bears on it changes: its row, the state
//! or drive of one of its servers, the policy, a server's notice about one of its chunks, or a job's work on it.
//! `compare` counts by digests, `scan` lists shards where those differ, and `cache` keeps the results.
//!
//! **Invariants:**
//! - One round runs at a time.
//! - The fingerprint and the signatures are taken before anything is counted. So if the servers change during a round,
//!   its result shows as outdated, and their groups are due again.
//! - A *vanished* chunk, which has no shard left, is in no server's list. Digests show it as a shortfall against the
//!   catalog, and a walk alone does not. So the catalog is searched after a shortfall, and after any walk without
//!   digests that may have missed a loss.

mod cache;
mod compare;
pub(super) mod counts;
mod fingerprint;
mod group;
pub(super) mod scan;
mod vanished;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::time::Instant;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{BlobId, Level};
use tomos_gateway::blobs::Totals;

use crate::workers::{Context, JobError};
use cache::{CountCache, Round};
use compare::WantedShards;
use counts::{Counts, MAX_AT_RISK};
pub(crate) use fingerprint::Fingerprint;
use group::GroupCount;

const GROUPS_AT_ONCE: usize = 2;

/// For this process alone.
fn local_hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The whole count, and the servers under which it was made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) counts: Counts,
    pub(crate) fingerprint: Fingerprint,
}

#[derive(Default)]
pub(crate) struct HealthCount {
    cache: Mutex<CountCache>,
    /// Held while a round runs.
    counting: tokio::sync::Mutex<()>,
}

impl Context {
    /// Counts the groups that are due, or all of them, and publishes the result.
    pub(crate) async fn recount(&self, all: bool) -> Result<Counts, JobError> {
        let _counting = self.health.counting.lock().await;
        if all {
            self.invalidate_all_counts();
        }
        loop {
            match self.count_round().await {
                Err(JobError::MapChanged) => self.store.blobs.refresh_map().await?,
                outcome => return outcome,
            }
        }
    }

    async fn count_round(&self) -> Result<Counts, JobError> {
        let (started, fingerprint, map) = (Instant::now(), Fingerprint::of(self.store.cluster()), self.store.map());
        let totals = self.store.blobs.totals().await?;
        let signatures = self.signatures(&map, totals.outdated);
        let round = self.begin_round(&map, &signatures, &totals);

        let mut wanted_shards = None;
        if round.may_use_digests && !round.due.is_empty() {
            wanted_shards = WantedShards::read(&self.store).await?;
            self.health.cache.lock().search_due |= wanted_shards.is_none();
        }
        let (map, wanted_shards) = (&map, wanted_shards.as_ref());
        let count = |group| async move { (group, GroupCount::of(self, map.clone(), group, wanted_shards).await) };
        let mut counted = stream::iter(round.due.clone()).map(count).buffer_unordered(GROUPS_AT_ONCE);
        while let Some((group, count)) = counted.next().await {
            self.health.cache.lock().record(group, signatures[group], count?);
        }
        self.health.cache.lock().end_round(&round);

        if !round.due.is_empty() || self.health.cache.lock().search_due {
            self.update_vanished(&totals, round.due.len() == map.groups.len(), wanted_shards.is_some()).await?;
            self.health.cache.lock().throttle(started.elapsed());
        }
        let counts = self.counts();
        self.progress.lock().summary = Some(Summary { counts: counts.clone(), fingerprint });
        Ok(counts)
    }

    /// For each group, a hash of all that its counts depend on.
    fn signatures(&self, map: &Map, outdated: u64) -> Vec<u64> {
        let cluster = self.store.cluster();
        let server = |id| {
            let condition = cluster.condition(id)?;
            let boot = condition.report.as_ref().map(|report| report.boot).filter(|_| condition.is_up());
            Some((condition.is_up(), boot, cluster.is_writable(id), self.may_be_rebooting(id)))
        };
        let servers: HashMap<_, _> =
            map.members.iter().map(|it| (it.id, local_hash((it.drive, server(it.id))))).collect();
        let shared = local_hash((format!("{:?}", self.store.policy()), self.may_delete(), outdated));
        let group = |(at, group): (usize, &tomos_chunkstore::map::Group)| {
            let members = group.servers().fold(shared, |sum, server| local_hash((sum, servers.get(&server))));
            local_hash((members, group.row.len(), map.positions(at)))
        };
        map.groups.iter().enumerate().map(group).collect()
    }

    /// Gives the cache what the servers last reported, and has it choose the groups to count.
    fn begin_round(&self, map: &Map, signatures: &[u64], totals: &Totals) -> Round {
        let (cluster, has_digests) = (self.store.cluster(), self.store.blobs.level() > Level::FIRST);
        let mut cache = self.health.cache.lock();
        cache.resize(map.groups.len());
        for member in &map.members {
            if let Some(report) = cluster.condition(member.id).and_then(|it| it.report) {
                cache.schedule_noticed(map, member.id, &report);
            }
        }
        let boot = |server| cluster.condition(server).filter(|it| it.is_up())?.boot();
        let boots = map.members.iter().map(|member| (member.drive, boot(member.id))).collect();
        cache.begin_round(signatures, (totals.chunks, totals.commits), boots, has_digests)
    }

    /// Brings the count of vanished chunks up to date, after a round that began when the catalog's totals were `before`.
    async fn update_vanished(&self, before: &Totals, counted_all: bool, used_digests: bool) -> Result<(), JobError> {
        let (seen, after) = (self.counts(), self.store.blobs.totals().await?);
        let catalog_is_unchanged = (after.chunks, after.commits) == (before.chunks, before.commits);
        let saw_every_chunk = counted_all && catalog_is_unchanged && seen.chunks == before.chunks;
        // Where some chunks have lost too many shards, others may have lost them all.
        let walk_fell_short = !used_digests && seen.lost > 0 && seen.chunks < after.chunks;
        if saw_every_chunk {
            self.health.cache.lock().set_vanished(Counts::default());
        } else if walk_fell_short || self.health.cache.lock().search_due {
            self.search_for_vanished().await?;
        }
        Ok(())
    }

    /// Checks the catalog's chunks against the servers.
    pub(crate) async fn search_for_vanished(&self) -> Result<(), JobError> {
        let vanished = vanished::search(&self.store).await?;
        self.health.cache.lock().set_vanished(vanished);
        Ok(())
    }

    /// The blobs with a degraded or lost chunk, each flagged if it is lost, and those first. A count by digests names
    /// no blobs, so this walks the store until it has as many as are ever named.
    pub(crate) async fn blobs_at_risk(&self, counts: &Counts) -> Result<Vec<(BlobId, bool)>, JobError> {
        let mut found = if counts.lost > 0 { vanished::search(&self.store).await? } else { Counts::default() };
        let map = self.store.map();
        for group in 0..map.groups.len() {
            let has_enough = found.at_risk.len() >= MAX_AT_RISK && found.lost >= counts.lost.min(MAX_AT_RISK as u64);
            if has_enough || counts.lost + counts.degraded == 0 {
                break;
            }
            found.add(&GroupCount::of(self, map.clone(), group, None).await?.counts);
        }
        Ok(found.at_risk)
    }

    /// Has a group that was just worked on counted again.
    pub(crate) fn invalidate_count(&self, group: usize) {
        self.health.cache.lock().invalidate(group);
    }

    /// Has every group counted again.
    pub(crate) fn invalidate_all_counts(&self) {
        self.health.cache.lock().invalidate_all();
    }

    /// Has the next count look at every shard and every blob record, whatever the digests say.
    pub(crate) fn request_full_walk(&self) {
        self.health.cache.lock().request_full_walk();
    }

    /// Waits until no recount is being put off.
    #[cfg(test)]
    pub(crate) async fn wait_until_unthrottled(&self) {
        let until = self.health.cache.lock().throttled_until;
        tokio::time::sleep_until(until.unwrap_or_else(Instant::now).into()).await;
    }

    fn pending_work(&self, group: usize) -> Vec<RangeInclusive<u64>> {
        self.health.cache.lock().pending_work(group)
    }

    /// The sum of the last counts.
    pub(crate) fn counts(&self) -> Counts {
        self.health.cache.lock().sum()
    }

    /// The groups in which `work` counts something, each with the tolerance of its weakest chunk, weakest first.
    pub(crate) fn groups_with(&self, work: impl Fn(&Counts) -> u64) -> Vec<(i32, usize)> {
        let cache = self.health.cache.lock();
        let groups = cache.by_group().enumerate().filter(|(_, counts)| work(counts) > 0);
        let mut groups: Vec<_> = groups.map(|(at, counts)| (counts.tolerance.unwrap_or(i32::MAX).max(0), at)).collect();
        groups.sort_unstable();
        groups
    }
}
