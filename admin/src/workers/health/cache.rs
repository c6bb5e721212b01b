//! The last count of each group, and which groups must be counted again. Nothing here asks a server or the catalog.
//!
//! **Invariant:** a group stays due until a count of it has finished that began after its last invalidation. Jobs
//! invalidate groups while a count runs, so the mark is cleared when a round begins, and never when it ends.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use tomos_chunkstore::map::Map;
use tomos_chunkstore::{DriveId, Report, ServerId};

use super::counts::Counts;
use super::group::GroupCount;

/// A group with uploads under way is counted again after this long, then twice as long, up to the longest.
const FIRST_RETRY: Duration = Duration::from_secs(2);
const LONGEST_RETRY: Duration = Duration::from_secs(3600);
/// The longest wait for a group whose count may change by itself, as when an unreadable shard becomes readable.
const LONGEST_RETRY_IF_UNSURE: Duration = Duration::from_secs(30);
/// After a round, retries wait this many times as long as it took, so they use a fifth of the time at most.
const THROTTLE_FACTOR: u32 = 4;
/// But no longer than this, since until then status does not know of shards that went to a spare.
const LONGEST_THROTTLE: Duration = Duration::from_secs(20);

/// A count that is to be made although nothing in the group's signature has changed.
#[derive(Clone, Copy)]
struct Retry {
    at: Instant,
    delay: Duration,
}

#[derive(Clone, Default)]
struct Entry {
    counts: Counts,
    /// The positions outside which there was nothing to do.
    pending_work: Vec<RangeInclusive<u64>>,
    /// A hash of all that the counts depend on. It is `None` from when a count is planned until it has finished.
    signature: Option<u64>,
    /// A job has changed the group since its last count was planned.
    invalidated: bool,
    retry: Option<Retry>,
}

/// Each drive of the map, with the id of its present opening if it is up.
pub(super) type Boots = Vec<(DriveId, Option<u64>)>;

/// What one round of counting is to do.
pub(super) struct Round {
    pub(super) due: Vec<usize>,
    /// If not, every shard of those groups is listed.
    pub(super) may_use_digests: bool,
    /// The requests for a full walk that this round serves.
    walks_requested: u64,
}

#[derive(Default)]
pub(super) struct CountCache {
    groups: Vec<Entry>,
    /// The chunks that the catalog has and no server does.
    vanished: Counts,
    /// Some chunk may have no shard left. Only a whole search, or a count that comes out exact, clears this.
    pub(super) search_due: bool,
    /// For each server, its boot and how many of its notices have been acted on.
    notices_seen: HashMap<ServerId, (u64, u64)>,
    /// The catalog's numbers of chunks and commits, at the last round that was not throttled.
    catalog_totals: (u64, u64),
    /// As they were when the last round began.
    boots: Boots,
    /// Digests are not used while these two differ.
    walks_requested: u64,
    walks_done: u64,
    /// Until then, only a new signature or an invalidation has a group counted.
    pub(super) throttled_until: Option<Instant>,
}

impl CountCache {
    pub(super) fn resize(&mut self, groups: usize) {
        self.groups.resize_with(groups, Entry::default);
    }

    pub(super) fn invalidate(&mut self, group: usize) {
        if let Some(entry) = self.groups.get_mut(group) {
            entry.invalidated = true;
        }
    }

    pub(super) fn invalidate_all(&mut self) {
        self.groups.iter_mut().for_each(|entry| entry.invalidated = true);
    }

    pub(super) fn request_full_walk(&mut self) {
        self.walks_requested += 1;
        self.invalidate_all();
    }

    /// Schedules the groups in which a server has noticed a damaged or misplaced shard since it was last heard.
    pub(super) fn schedule_noticed(&mut self, map: &Map, server: ServerId, report: &Report) {
        let before = self.notices_seen.insert(server, (report.boot, report.notices));
        let seen = before.filter(|&(boot, _)| boot == report.boot).map_or(0, |(_, notices)| notices);
        let groups: Vec<_> = match report.noticed.len().checked_sub(report.notices.saturating_sub(seen) as usize) {
            Some(old) => report.noticed[old..].iter().map(|&position| map.group_of(position)).collect(),
            // A report holds only the latest positions, so the others may be in any of the server's groups.
            None => (0..map.groups.len()).filter(|&at| map.groups[at].servers().any(|it| it == server)).collect(),
        };
        for group in groups {
            self.groups[group].retry = Some(Retry { at: Instant::now(), delay: Duration::ZERO });
        }
    }

    /// Decides which groups to count, and whether the catalog must be searched for vanished chunks.
    pub(super) fn begin_round(
        &mut self,
        signatures: &[u64],
        catalog_totals: (u64, u64),
        boots: Boots,
        has_digests: bool,
    ) -> Round {
        let now = Instant::now();
        let is_throttled = self.throttled_until.is_some_and(|until| now < until);
        let catalog_changed =
            !is_throttled && std::mem::replace(&mut self.catalog_totals, catalog_totals) != catalog_totals;
        let mut due = Vec::new();
        for (group, (entry, &signature)) in self.groups.iter_mut().zip(signatures).enumerate() {
            let is_outdated = entry.invalidated || entry.signature != Some(signature);
            let retry_is_due = !is_throttled && entry.retry.is_some_and(|retry| retry.at <= now);
            // A deletion can mend a group, and a commit can turn an upload's shards into a chunk that lacks some.
            let depends_on_catalog = entry.counts.degraded + entry.counts.lost + entry.counts.undecided > 0;
            if is_outdated || retry_is_due || (catalog_changed && depends_on_catalog) {
                (entry.signature, entry.invalidated) = (None, false);
                due.push(group);
            }
        }

        let may_use_digests = has_digests && self.walks_done == self.walks_requested;
        let a_drive_went_away = self.boots.iter().any(|drive| drive.1.is_some() && !boots.contains(drive));
        let losses_may_be_unseen = !may_use_digests && (a_drive_went_away || due.len() == self.groups.len());
        let losses_may_be_over = self.vanished.lost > 0 && (catalog_changed || !due.is_empty());
        self.search_due |= losses_may_be_unseen || losses_may_be_over;
        self.boots = boots;
        Round { due, may_use_digests, walks_requested: self.walks_requested }
    }

    /// Keeps the count of a group, which was made under `signature`.
    pub(super) fn record(&mut self, group: usize, signature: u64, count: GroupCount) {
        let GroupCount { counts, pending_work, may_change, has_unseen_chunks } = count;
        self.search_due |= has_unseen_chunks;
        let entry = &mut self.groups[group];
        let longest = if may_change { LONGEST_RETRY_IF_UNSURE } else { LONGEST_RETRY };
        let delay = entry.retry.map_or(Duration::ZERO, |retry| retry.delay * 2).clamp(FIRST_RETRY, longest);
        let retry = (counts.undecided > 0 || may_change).then(|| Retry { at: Instant::now() + delay, delay });
        *entry = Entry { counts, pending_work, signature: Some(signature), invalidated: entry.invalidated, retry };
    }

    /// Notes that every group of the round has been counted.
    pub(super) fn end_round(&mut self, round: &Round) {
        self.walks_done = round.walks_requested;
    }

    /// Puts off retries, after a round that `took` so long.
    pub(super) fn throttle(&mut self, took: Duration) {
        self.throttled_until = Some(Instant::now() + (took * THROTTLE_FACTOR).min(LONGEST_THROTTLE));
    }

    pub(super) fn set_vanished(&mut self, vanished: Counts) {
        (self.vanished, self.search_due) = (vanished, false);
    }

    pub(super) fn pending_work(&self, group: usize) -> Vec<RangeInclusive<u64>> {
        self.groups.get(group).map(|entry| entry.pending_work.clone()).unwrap_or_default()
    }

    /// Each group's counts, in order.
    pub(super) fn by_group(&self) -> impl Iterator<Item = &Counts> {
        self.groups.iter().map(|entry| &entry.counts)
    }

    pub(super) fn sum(&self) -> Counts {
        let mut sum = self.vanished.clone();
        self.by_group().for_each(|counts| sum.add(counts));
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn begin(cache: &mut CountCache) -> Round {
        cache.resize(2);
        cache.begin_round(&[7, 7], (0, 0), Vec::new(), true)
    }

    /// Returns the groups that it counted, and whether it could use digests.
    fn finish(cache: &mut CountCache, round: Round) -> (Vec<usize>, bool) {
        round.due.iter().for_each(|&group| cache.record(group, 7, GroupCount::default()));
        cache.end_round(&round);
        (round.due, round.may_use_digests)
    }

    fn count(cache: &mut CountCache) -> (Vec<usize>, bool) {
        let round = begin(cache);
        finish(cache, round)
    }

    #[test]
    fn a_group_that_a_job_changes_while_it_is_counted_is_counted_again() {
        let cache = &mut CountCache::default();
        let round = begin(cache);
        cache.invalidate(1);
        finish(cache, round);
        assert_eq!([count(cache), count(cache)], [(vec![1], true), (vec![], true)]);
    }

    #[test]
    fn a_full_walk_that_is_requested_during_a_count_covers_every_group() {
        let cache = &mut CountCache::default();
        let round = begin(cache);
        cache.request_full_walk();
        finish(cache, round);
        assert_eq!([count(cache), count(cache)], [(vec![0, 1], false), (vec![], true)]);
    }

    #[test]
    fn digests_are_used_again_after_a_full_walk_that_was_interrupted_and_resumed() {
        let cache = &mut CountCache::default();
        count(cache);
        cache.request_full_walk();
        begin(cache);
        cache.record(0, 7, GroupCount::default());
        assert_eq!([count(cache), count(cache)], [(vec![1], false), (vec![], true)]);
    }
}
