//! Counting one group: by digests where they agree with the catalog, and shard by shard elsewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use tomos_chunkstore::RangeId;
use tomos_chunkstore::map::Map;

use super::compare::{Comparison, WantedShards, compare, ranges_of};
use super::counts::Counts;
use super::scan::{GroupScan, Liveness};
use crate::workers::{Context, JobError};

/// What a count of a group found.
#[derive(Clone, Default)]
pub(super) struct GroupCount {
    pub(super) counts: Counts,
    /// The positions outside which there is nothing to do, in order.
    pub(super) pending_work: Vec<RangeInclusive<u64>>,
    /// A later count might differ although nothing changes: a server that is up did not answer, a chunk is lost only
    /// as long as some shard stays unreadable, or the catalog changed under the walk.
    pub(super) may_change: bool,
    /// The catalog has chunks here of which no shard was seen.
    pub(super) has_unseen_chunks: bool,
}

/// The positions of some ranges, with neighbours joined.
fn spans(ranges: impl IntoIterator<Item = RangeId>) -> Vec<RangeInclusive<u64>> {
    let mut spans = Vec::<RangeInclusive<u64>>::new();
    for positions in ranges.into_iter().map(RangeId::positions) {
        match spans.last_mut().filter(|last| last.end() + 1 == *positions.start()) {
            Some(last) => *last = *last.start()..=*positions.end(),
            None => spans.push(positions),
        }
    }
    spans
}

impl GroupCount {
    /// Without `wanted_shards`, it walks the whole group.
    pub(super) async fn of(
        context: &Context,
        map: Arc<Map>,
        group: usize,
        wanted_shards: Option<&WantedShards>,
    ) -> Result<Self, JobError> {
        let (mut scan, mut count) = (GroupScan::new(context, map, group), GroupCount::default());
        match wanted_shards {
            Some(wanted_shards) => {
                let Comparison { counts, pending_work, irregular } = compare(context, &mut scan, wanted_shards).await?;
                count.counts = counts;
                count.pending_work =
                    spans(pending_work.into_iter().chain(irregular.keys().copied()).collect::<BTreeSet<_>>());
                scan.restrict_to(spans(irregular.keys().copied()));
                let seen = count.walk(context, &mut scan).await?;
                let mut short = irregular;
                short.retain(|id, expected| {
                    seen.get(id).copied().unwrap_or(0) < expected.iter().map(|it| it.live()).sum()
                });
                if !short.is_empty() {
                    // A blob that died during the walk is rightly missed.
                    let now = context.store.blobs.expected(ranges_of(&scan)).await?;
                    count.has_unseen_chunks = short.iter().any(|(id, before)| now.get(id) == Some(before));
                    count.may_change |= !count.has_unseen_chunks;
                }
            }
            None => {
                count.pending_work = vec![scan.map.positions(group)];
                count.walk(context, &mut scan).await?;
            }
        }
        count.may_change |= scan.unresponsive.iter().any(|&server| context.store.cluster().is_up(server));
        Ok(count)
    }

    /// Counts chunk by chunk, and returns how many live ones each range has.
    async fn walk(&mut self, context: &Context, scan: &mut GroupScan<'_>) -> Result<BTreeMap<RangeId, u64>, JobError> {
        let mut seen = BTreeMap::new();
        while let Some(page) = scan.page().await? {
            for (state, liveness) in &page {
                self.counts.count(context, scan, state, *liveness);
                self.may_change |= state.needs_damaged_shards();
                if matches!(liveness, Liveness::Live { .. }) {
                    *seen.entry(RangeId::of(state.chunk.id.position())).or_default() += 1;
                }
            }
            self.counts.trim_for_group();
            tokio::task::yield_now().await;
        }
        Ok(seen)
    }
}
