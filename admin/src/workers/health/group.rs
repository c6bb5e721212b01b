//! Counting one group: by digests where they agree with the catalog, and shard by shard elsewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use tomos_chunkstore::RangeId;
use tomos_chunkstore::map::Map;

use super::compare::{Comparison, Wishes, compare, ranges_of};
use super::counts::Counts;
use super::scan::{GroupScan, Verdict};
use crate::workers::{Context, JobError};

/// What a count of a group found.
#[derive(Clone, Default)]
pub(super) struct GroupCount {
    pub(super) counts: Counts,
    /// The positions outside which there is nothing to do, in order.
    pub(super) troubled: Vec<RangeInclusive<u64>>,
    /// A later count might differ although nothing changes: a server that is up did not answer, a chunk is lost only
    /// as long as some shard stays unreadable, or the catalog changed under the walk.
    pub(super) in_doubt: bool,
    /// The catalog has chunks here of which no shard was seen.
    pub(super) falls_short: bool,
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
    /// Without `wishes`, it walks the whole group.
    pub(super) async fn of(
        context: &Context,
        map: Arc<Map>,
        group: usize,
        wishes: Option<&Wishes>,
    ) -> Result<Self, JobError> {
        let (mut scan, mut count) = (GroupScan::new(context, map, group), GroupCount::default());
        match wishes {
            Some(wishes) => {
                let Comparison { counts, troubled, irregular } = compare(context, &mut scan, wishes).await?;
                count.counts = counts;
                count.troubled = spans(troubled.into_iter().chain(irregular.keys().copied()).collect::<BTreeSet<_>>());
                scan.keep_to(spans(irregular.keys().copied()));
                let seen = count.walk(context, &mut scan).await?;
                let mut short = irregular;
                short.retain(|id, expected| {
                    seen.get(id).copied().unwrap_or(0) < expected.iter().map(|it| it.live()).sum()
                });
                if !short.is_empty() {
                    // A blob that died during the walk is rightly missed.
                    let now = context.store.blobs.expected(ranges_of(&scan)).await?;
                    count.falls_short = short.iter().any(|(id, before)| now.get(id) == Some(before));
                    count.in_doubt |= !count.falls_short;
                }
            }
            None => {
                count.troubled = vec![scan.map.positions(group)];
                count.walk(context, &mut scan).await?;
            }
        }
        count.in_doubt |= scan.silent.iter().any(|&server| context.store.cluster().is_up(server));
        Ok(count)
    }

    /// Counts chunk by chunk, and returns how many live ones each range has.
    async fn walk(&mut self, context: &Context, scan: &mut GroupScan<'_>) -> Result<BTreeMap<RangeId, u64>, JobError> {
        let mut seen = BTreeMap::new();
        while let Some(page) = scan.page().await? {
            for (state, verdict) in &page {
                self.counts.count(context, scan, state, *verdict);
                self.in_doubt |= state.needs_damaged_shards();
                if matches!(verdict, Verdict::Live { .. }) {
                    *seen.entry(RangeId::of(state.chunk.id.position())).or_default() += 1;
                }
            }
            self.counts.trim_for_group();
            tokio::task::yield_now().await;
        }
        Ok(seen)
    }
}
