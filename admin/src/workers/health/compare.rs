//! Counting a group by comparing digests, range by range, with nothing listed.
//!
//! In a *regular* range, each server holds for each layout either nothing, or one intact shard, of one number, of
//! exactly the chunks that the catalog expects. All those chunks are then in the same state, so one is judged for all.
//! That covers a server that is down or blank. Any other range is left to be walked.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use futures_util::future::join_all;
use tomos_chunkstore::{
    BlobId, Chunk, ChunkId, EncodingId, Failure, LeaseId, RangeId, ServerId, SetDigest, ShardClass,
};
use tomos_codec::Layout;
use tomos_gateway::blobs::Expected;

use super::counts::Counts;
use super::scan::{GroupScan, Liveness};
use crate::store::{Policy, Store, Wanted};
use crate::workers::steps::plan::{ChunkState, Holder};
use crate::workers::{Context, JobError};

/// An upload in flight makes its range look irregular, so such a range is compared this many times before it is walked.
const COMPARE_ATTEMPTS: usize = 2;

/// What the policy wants of the chunks of each layout. A digest does not tell whose chunks it counts.
pub(super) struct WantedShards {
    policy: std::sync::Arc<Policy>,
    /// The layouts that the buckets with such chunks have chosen; `None` if some of the chunks are to be rewritten.
    choices: Vec<(Layout, Option<Vec<Option<Layout>>>)>,
}

impl WantedShards {
    /// `None` if digests cannot be used: the catalog does not count every chunk, or groups are smaller than ranges.
    pub(super) async fn read(store: &Store) -> Result<Option<WantedShards>, JobError> {
        let Some(layouts) = store.blobs.layouts_in_use().await?.filter(|_| store.map().groups.len() <= RangeId::COUNT)
        else {
            return Ok(None);
        };
        let (policy, mut holdings) = (store.policy(), Vec::new());
        for bucket in policy.buckets_with_own_settings() {
            holdings.extend(store.blobs.holdings(bucket).await?.into_iter().map(|holding| (bucket, holding)));
        }
        let choices_for = |(layout, chunks): (Layout, u64)| {
            let held = || holdings.iter().filter(move |(_, holding)| holding.layout == layout);
            let mut choices: Vec<_> = held().map(|&(bucket, _)| policy.chosen(bucket).layout).collect();
            choices.extend((held().map(|(_, holding)| holding.chunks).sum::<u64>() < chunks).then_some(None));
            (layout, (!held().any(|(bucket, holding)| policy.may_rewrite(*bucket, holding))).then_some(choices))
        };
        let choices = layouts.into_iter().map(choices_for).collect();
        Ok(Some(WantedShards { policy, choices }))
    }

    /// The shards that every chunk of a layout should have, if that is the same for all.
    fn wanted(&self, layout: Layout, servers: usize) -> Option<Wanted> {
        let choices = self.choices.iter().find(|it| it.0 == layout)?.1.as_ref()?;
        let mut each = choices.iter().map(|&chosen| self.policy.wanted_under(chosen, layout, servers));
        let first = each.next()?;
        each.try_fold(first, |all, one| {
            (one.width == all.width).then_some(Wanted { exact: all.exact || one.exact, ..all })
        })
    }
}

/// A range as the catalog and the servers have it.
#[derive(Default)]
struct Range {
    expected: Vec<Expected>,
    held: Vec<(ServerId, ShardClass, SetDigest)>,
}

impl Range {
    /// For each layout, the state that all its chunks are in. `None` unless the range is regular.
    fn states(&self, wanted_shards: &WantedShards, servers: usize) -> Option<Vec<(Expected, ChunkState)>> {
        let mut states = Vec::new();
        for &expected in &self.expected {
            let layout = expected.layout;
            let same =
                self.held.iter().filter(|(_, class, digest)| class.has_layout(layout) && *digest == expected.digest);
            let holders: Vec<_> = same
                .filter_map(|&(server, class, _)| Some(Holder { server, index: class.index?, damaged: false }))
                .collect();
            let wanted = if expected.live() > 0 { Some(wanted_shards.wanted(layout, servers)?) } else { None };
            // Whether a surplus shard goes depends on the bucket.
            let may_be_surplus =
                |it: &Holder| wanted.is_some_and(|wanted| wanted.exact && usize::from(it.index) >= wanted.width);
            if expected.irregular > 0 || holders.is_empty() || holders.iter().any(may_be_surplus) {
                return None;
            }
            // It stands for every chunk of the layout, so only the layout matters.
            let id = ChunkId { blob: BlobId { lease: LeaseId(0), serial: 0 }, index: 0, encoding: EncodingId(0) };
            let chunk = Chunk { id, codec: Default::default(), layout, len: 0 };
            states.push((expected, ChunkState { chunk, wanted, holders }));
        }
        // Any digest that matched nothing is of shards that the catalog does not expect.
        (states.iter().map(|(_, state)| state.holders.len()).sum::<usize>() == self.held.len()).then_some(states)
    }
}

/// What comparing a group's digests gave.
#[derive(Default)]
pub(super) struct Comparison {
    /// Of the regular ranges.
    pub(super) counts: Counts,
    /// The regular ranges in which something is to be done.
    pub(super) pending_work: BTreeSet<RangeId>,
    /// The others, with what the catalog expects there.
    pub(super) irregular: BTreeMap<RangeId, Vec<Expected>>,
}

pub(super) fn ranges_of(scan: &GroupScan) -> RangeInclusive<RangeId> {
    let positions = scan.map.positions(scan.group);
    RangeId::of(*positions.start())..=RangeId::of(*positions.end())
}

/// The group's ranges that are not empty, or `None` if a server cannot vouch for its digests.
async fn fetch_ranges(
    context: &Context,
    scan: &mut GroupScan<'_>,
) -> Result<Option<BTreeMap<RangeId, Range>>, JobError> {
    let (store, servers) = (&context.store, scan.answering());
    let answers = join_all(servers.iter().map(|&it| store.cluster().digests(&scan.map, it, ranges_of(scan)))).await;
    let expected = store.blobs.expected(ranges_of(scan)).await?;
    let mut ranges: BTreeMap<_, _> =
        expected.into_iter().map(|(id, expected)| (id, Range { expected, held: Vec::new() })).collect();
    for (server, answer) in servers.into_iter().zip(answers) {
        match answer {
            Ok(Some(digests)) => {
                for (class, digest) in digests {
                    ranges.entry(class.range).or_default().held.push((server, class, digest));
                }
            }
            Ok(None) => return Ok(None),
            Err(Failure::Stale) => return Err(JobError::MapChanged),
            Err(_) => drop(scan.unresponsive.insert(server)),
        }
    }
    Ok(Some(ranges))
}

/// Counts the regular ranges of a group.
pub(super) async fn compare(
    context: &Context,
    scan: &mut GroupScan<'_>,
    wanted_shards: &WantedShards,
) -> Result<Comparison, JobError> {
    let (mut found, servers) = (Comparison::default(), scan.map.groups[scan.group].row.len());
    for round in 0..COMPARE_ATTEMPTS {
        let Some(ranges) = fetch_ranges(context, scan).await? else {
            let mut irregular = context.store.blobs.expected(ranges_of(scan)).await?;
            (ranges_of(scan).start().0..=ranges_of(scan).end().0)
                .for_each(|id| _ = irregular.entry(RangeId(id)).or_default());
            return Ok(Comparison { irregular, ..Comparison::default() });
        };
        let doubted = std::mem::take(&mut found.irregular);
        for (id, range) in ranges.into_iter().filter(|(id, _)| round == 0 || doubted.contains_key(id)) {
            let Some(states) = range.states(wanted_shards, servers) else {
                found.irregular.insert(id, range.expected);
                continue;
            };
            let mut counts = Counts::default();
            for (expected, state) in states {
                counts.count_many(context, scan, &state, Liveness::Live { rewrite: None }, expected.live());
                counts.count_many(context, scan, &ChunkState { wanted: None, ..state }, Liveness::Dead, expected.dead);
            }
            found.pending_work.extend((counts.degraded + counts.lost + counts.misplaced > 0).then_some(id));
            found.counts.add(&counts);
        }
        if found.irregular.is_empty() {
            break;
        }
    }
    Ok(found)
}
