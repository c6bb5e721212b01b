//! The standing count of shards, from which health is told.
//!
//! A group is counted again whenever something that bears on it changes: its row, the state or drive of one of its
//! servers, the policy, or a server's notice about one of its chunks. A count compares digests, and lists
//! shards only where they differ.

mod compare;
pub(super) mod counts;
mod group;
pub(super) mod scan;
mod vanished;

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{BlobId, Cluster, DriveId, Level, ServerId};
use tomos_gateway::blobs::Totals;

use crate::workers::health::compare::WantedShards;
use crate::workers::health::counts::{Counts, MAX_AT_RISK};
use crate::workers::health::group::GroupCount;
use crate::workers::{Context, JobError};

const GROUPS_AT_ONCE: usize = 2;
/// A group with uploads under way is looked at again after this long, then twice as long, up to the longest.
const FIRST_RECOUNT: Duration = Duration::from_secs(2);
const LONGEST_RECOUNT: Duration = Duration::from_secs(3600);
/// A shard that could not be read may be readable later, so a chunk that is lost for want of one is tried this often.
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Recounts that no change of servers forces take at most one part in this many of the time.
const LEISURE: u32 = 5;
/// But they are put off no longer than this, since until then status does not know of shards that went to a spare.
const LONGEST_REST: Duration = Duration::from_secs(20);

/// The same in every build, so that gateways of different releases can compare it.
fn shared_digest(numbers: &[u64]) -> u64 {
    let bytes: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
    u64::from_le_bytes(ring::digest::digest(&ring::digest::SHA256, &bytes).as_ref().as_chunks().0[0])
}

/// For this process alone.
fn local_hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The servers as one process sees them. A count holds only while they stay so.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// Which drives are up, and each time that one was found to have lost files.
    pub(crate) drives: u64,
    /// That, with the map's epoch and each time that a drive was opened.
    pub(crate) history: u64,
}

impl Fingerprint {
    pub(crate) fn of(cluster: &Cluster) -> Self {
        let map = cluster.map();
        let (mut drives, mut history) = (Vec::new(), vec![map.epoch.0]);
        for member in map.members.iter().filter(|member| cluster.is_up(member.id)) {
            let report = cluster.condition(member.id).and_then(|it| it.report).unwrap_or_default();
            drives.extend([member.drive.0, if report.losses { report.boot } else { 0 }]);
            history.extend([member.drive.0, report.boot]);
        }
        Fingerprint { drives: shared_digest(&drives), history: shared_digest(&history) }
    }
}

/// The whole count, and the servers under which it was made.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub(crate) counts: Counts,
    pub(crate) fingerprint: Fingerprint,
}

#[derive(Clone, Default)]
struct Counted {
    counts: Counts,
    /// The positions outside which there was nothing to do.
    pending_work: Vec<RangeInclusive<u64>>,
    /// Of all that the counts depend on; `None` if the group must be counted again in any case.
    signature: Option<u64>,
    /// When to count it again although nothing is known to have changed, and how long that wait was.
    again: Option<(Instant, Duration)>,
}

#[derive(Default)]
struct State {
    groups: Vec<Counted>,
    /// The chunks that the catalog has and no server does.
    vanished: Counts,
    /// For each server, its boot and the notices that have been acted on.
    heard: HashMap<ServerId, (u64, u64)>,
    /// The catalog's counts of chunks and commits at the last refresh.
    written: (u64, u64),
    /// Some chunk may have no shard left. Only a whole search, or a count that comes out exact, clears this.
    search_owed: bool,
    /// The next count is to list every shard, whatever the digests say.
    walk_owed: bool,
    /// Which drives were up, and which opening of each, when the last count began.
    drives: Vec<(DriveId, Option<u64>)>,
    rest_until: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct HealthCount {
    state: Mutex<State>,
    refreshing: tokio::sync::Mutex<()>,
}

impl Context {
    /// What each group's counts depend on.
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

    /// Schedules the groups that servers have given notice of.
    fn heed_notices(&self, map: &Map, state: &mut State) {
        for member in &map.members {
            let Some(report) = self.store.cluster().condition(member.id).and_then(|it| it.report) else { continue };
            let before = state.heard.insert(member.id, (report.boot, report.notices));
            let new =
                report.notices.saturating_sub(before.filter(|it| it.0 == report.boot).map_or(0, |it| it.1)) as usize;
            let groups: Vec<_> = match report.noticed.len().checked_sub(new) {
                Some(old) => report.noticed[old..].iter().map(|&position| map.group_of(position)).collect(),
                None => {
                    (0..map.groups.len()).filter(|&at| map.groups[at].servers().any(|it| it == member.id)).collect()
                }
            };
            groups.into_iter().for_each(|at| state.groups[at].again = Some((Instant::now(), Duration::ZERO)));
        }
    }

    /// Counts the groups that need it, or all of them, and publishes the result.
    pub(crate) async fn recount(&self, all: bool) -> Result<Counts, JobError> {
        let _refreshing = self.health.refreshing.lock().await;
        if all {
            self.invalidate_all_counts();
        }
        loop {
            match self.recount_once().await {
                Err(JobError::MapChanged) => self.store.blobs.refresh_map().await?,
                outcome => return outcome,
            }
        }
    }

    /// Has the next count look at every shard and every blob record.
    pub(crate) fn request_full_walk(&self) {
        self.health.state.lock().walk_owed = true;
        self.invalidate_all_counts();
    }

    /// Waits until no recount is being put off.
    #[cfg(test)]
    pub(crate) async fn wait_until_unthrottled(&self) {
        let until = self.health.state.lock().rest_until;
        tokio::time::sleep_until(until.unwrap_or_else(Instant::now).into()).await;
    }

    /// Has every group counted again.
    pub(crate) fn invalidate_all_counts(&self) {
        self.health.state.lock().groups.iter_mut().for_each(|group| group.signature = None);
    }

    /// The groups whose counts may be out of date. It also notes whether the catalog must be searched: a chunk that has
    /// lost its last shard is in no server's list, so without digests, counting groups never finds it.
    fn groups_due(&self, map: &Map, signatures: &[u64], totals: &Totals, has_digests: bool) -> Vec<usize> {
        let (state, now) = (&mut *self.health.state.lock(), Instant::now());
        state.groups.resize_with(map.groups.len(), Counted::default);
        self.heed_notices(map, state);
        let rested = state.rest_until.is_none_or(|until| until <= now);
        // A deletion can mend a group, and a commit can turn an upload's shards into a chunk that lacks some.
        let written = (totals.chunks, totals.commits);
        let catalog_changed = rested && std::mem::replace(&mut state.written, written) != written;
        let is_due = |at: &usize| {
            let Counted { counts, signature, again, .. } = &state.groups[*at];
            let scheduled = rested && again.is_some_and(|(when, _)| when <= Instant::now());
            let unsettled = counts.degraded + counts.lost + counts.undecided > 0;
            *signature != Some(signatures[*at]) || scheduled || (catalog_changed && unsettled)
        };
        let due: Vec<_> = (0..map.groups.len()).filter(is_due).collect();

        let boot = |server| self.store.cluster().condition(server).filter(|it| it.is_up())?.boot();
        let drives: Vec<_> = map.members.iter().map(|member| (member.drive, boot(member.id))).collect();
        let shards_may_be_gone = state.drives.iter().any(|drive| drive.1.is_some() && !drives.contains(drive));
        let losses_may_be_over = state.vanished.lost > 0 && (catalog_changed || !due.is_empty());
        state.search_owed |=
            losses_may_be_over || (!has_digests && (shards_may_be_gone || due.len() == map.groups.len()));
        state.drives = drives;
        due
    }

    async fn recount_once(&self) -> Result<Counts, JobError> {
        let (started, fingerprint, map) = (Instant::now(), Fingerprint::of(self.store.cluster()), self.store.map());
        let before = self.store.blobs.totals().await?;
        let signatures = self.signatures(&map, before.outdated);
        let walk_owed = self.health.state.lock().walk_owed;
        let has_digests = !walk_owed && self.store.blobs.level() > Level::FIRST;
        let due = self.groups_due(&map, &signatures, &before, has_digests);
        let wanted_shards = if has_digests && !due.is_empty() { WantedShards::read(&self.store).await? } else { None };
        self.health.state.lock().search_owed |= has_digests && !due.is_empty() && wanted_shards.is_none();
        let count = |at: usize| self.count(&map, at, signatures[at], wanted_shards.as_ref());
        let mut counting = stream::iter(due.clone()).map(count).buffer_unordered(GROUPS_AT_ONCE);
        while counting.next().await.transpose()?.is_some() {}
        self.health.state.lock().walk_owed &= !(walk_owed && due.len() == map.groups.len());
        let owed = self.health.state.lock().search_owed;
        if !due.is_empty() || owed {
            // A chunk with no shard left is in no server's list, and shows only as a shortfall.
            let (seen, after) = (self.counts(), self.store.blobs.totals().await?);
            let still = (after.chunks, after.commits) == (before.chunks, before.commits);
            if due.len() == map.groups.len() && still && seen.chunks == before.chunks {
                let state = &mut *self.health.state.lock();
                (state.vanished, state.search_owed) = Default::default();
            } else if owed || (wanted_shards.is_none() && seen.lost > 0 && seen.chunks < after.chunks) {
                self.search_for_vanished().await?;
            }
            let rest = (started.elapsed() * (LEISURE - 1)).min(LONGEST_REST);
            self.health.state.lock().rest_until = Some(Instant::now() + rest);
        }
        let counts = self.counts();
        self.progress.lock().summary = Some(Summary { counts: counts.clone(), fingerprint });
        Ok(counts)
    }

    /// Checks the catalog's chunks against the servers.
    pub(crate) async fn search_for_vanished(&self) -> Result<(), JobError> {
        let vanished = vanished::search(&self.store).await?;
        let state = &mut *self.health.state.lock();
        (state.vanished, state.search_owed) = (vanished, false);
        Ok(())
    }

    /// The blobs with a degraded or lost chunk, each flagged if it is lost, and those first. It walks the store until it
    /// has as many as are named, so that counting need not.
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

    async fn count(
        &self,
        map: &Arc<Map>,
        group: usize,
        signature: u64,
        wanted_shards: Option<&WantedShards>,
    ) -> Result<(), JobError> {
        let GroupCount { counts, pending_work, may_change, has_unseen_chunks } =
            GroupCount::of(self, map.clone(), group, wanted_shards).await?;
        let state = &mut *self.health.state.lock();
        state.search_owed |= has_unseen_chunks;
        let counted = &mut state.groups[group];
        let waited = counted.again.map_or(Duration::ZERO, |(_, waited)| waited);
        let wait = (waited * 2).clamp(FIRST_RECOUNT, if may_change { LONGEST_RETRY } else { LONGEST_RECOUNT });
        let again = (counts.undecided > 0 || may_change).then(|| (Instant::now() + wait, wait));
        *counted = Counted { counts, pending_work, signature: Some(signature), again };
        Ok(())
    }

    /// Has a group that was just worked on counted again.
    pub(crate) fn invalidate_count(&self, group: usize) {
        self.health.state.lock().groups.get_mut(group).into_iter().for_each(|counted| counted.signature = None);
    }

    fn pending_work(&self, group: usize) -> Vec<RangeInclusive<u64>> {
        self.health.state.lock().groups.get(group).map(|counted| counted.pending_work.clone()).unwrap_or_default()
    }

    /// The sum of the last counts.
    pub(crate) fn counts(&self) -> Counts {
        let state = self.health.state.lock();
        let mut sum = state.vanished.clone();
        state.groups.iter().for_each(|group| sum.add(&group.counts));
        sum
    }

    /// The groups in which `work` counts something, each with the tolerance of its weakest chunk, weakest first.
    pub(crate) fn groups_with(&self, work: impl Fn(&Counts) -> u64) -> Vec<(i32, usize)> {
        let state = self.health.state.lock();
        let groups = state.groups.iter().enumerate().filter(|(_, group)| work(&group.counts) > 0);
        let mut groups: Vec<_> =
            groups.map(|(at, group)| (group.counts.tolerance.unwrap_or(i32::MAX).max(0), at)).collect();
        groups.sort_unstable();
        groups
    }
}
