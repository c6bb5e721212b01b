//! What a count of shards found, for one group or for all.

use serde::{Deserialize, Serialize};
use tomos_chunkstore::{BlobId, ServerId};
use tomos_codec::Layout;

use crate::workers::Context;
use crate::workers::health::scan::{GroupScan, Liveness};
use crate::workers::steps::plan::{ChunkState, GroupView, Step};

/// The most blobs whose objects are named as being at risk.
pub(super) const MAX_AT_RISK: usize = 1000;

/// Counts of chunks, and the weakest protection among them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Counts {
    pub(crate) chunks: u64,
    pub(crate) degraded: u64,
    pub(crate) lost: u64,
    pub(crate) misplaced: u64,
    /// Those of the degraded for which a shard can be rebuilt now.
    pub(crate) repairable: u64,
    /// Those whose blob is to be rewritten.
    pub(crate) outdated: u64,
    /// Those of the outdated that can be rewritten now.
    pub(crate) rewritable: u64,
    /// Chunks on the drives that may yet be committed.
    pub(crate) undecided: u64,
    pub(crate) garbage_bytes: u64,
    /// The servers, and the zones, that the weakest chunk may lose.
    pub(crate) tolerance: Option<i32>,
    pub(crate) zone_tolerance: Option<u32>,
    pub(crate) widest: Option<Layout>,
    /// Some of the blobs with a degraded or lost chunk; the flag marks the lost, which come first. Only a walk
    /// names them.
    pub(crate) at_risk: Vec<(BlobId, bool)>,
}

fn least<T: Ord>(one: Option<T>, other: Option<T>) -> Option<T> {
    one.into_iter().chain(other).min()
}

impl Counts {
    /// Counts a chunk, and notes its blob if that is at risk.
    pub(super) fn count(&mut self, context: &Context, scan: &GroupScan, state: &ChunkState, liveness: Liveness) {
        let before = self.degraded + self.lost;
        self.count_many(context, scan, state, liveness, 1);
        if self.degraded + self.lost > before {
            self.at_risk.push((state.chunk.id.blob, state.tolerance() < 0));
        }
    }

    /// Counts so many chunks that are all in one state.
    pub(super) fn count_many(
        &mut self,
        context: &Context,
        scan: &GroupScan,
        state: &ChunkState,
        liveness: Liveness,
        chunks: u64,
    ) {
        let (chunk, all_if) = (state.chunk, |condition: bool| if condition { chunks } else { 0 });
        if chunks == 0 {
            return;
        }
        if liveness == Liveness::Garbage {
            let bytes = state.holders.iter().map(|holder| chunk.shard(holder.index.into()).payload_len() as u64);
            self.garbage_bytes += chunks * bytes.sum::<u64>();
            return;
        }
        let (writable, may_be_rebooting) =
            (|server| scan.is_writable(server), |server| context.may_be_rebooting(server));
        let may_delete = context.may_delete();
        let view = GroupView {
            map: &scan.map,
            group: scan.group,
            writable: &writable,
            may_be_rebooting: &may_be_rebooting,
            may_delete,
        };
        let steps = state.steps(view);
        self.misplaced += all_if(steps.iter().any(|step| !matches!(step, Step::Rebuild { .. })));
        self.undecided += all_if(liveness == Liveness::Undecided);
        let (Liveness::Live { rewrite }, Some(wanted)) = (liveness, state.wanted) else { return };
        let (k, tolerance) = (chunk.layout.k(), state.tolerance());
        self.chunks += chunks;
        *if tolerance < 0 { &mut self.lost } else { &mut self.degraded } += all_if(state.missing().next().is_some());
        self.repairable += all_if(steps.iter().any(|step| matches!(step, Step::Rebuild { .. })));
        self.outdated += all_if(rewrite.is_some());
        self.rewritable += all_if(tolerance >= 0 && rewrite.is_some_and(|layout| scan.has_room_for(layout)));
        let servers: Vec<ServerId> = state.intact().iter().map(|holder| holder.server).collect();
        self.tolerance = least(self.tolerance, Some(tolerance));
        if self.zone_tolerance != Some(0) {
            self.zone_tolerance = least(self.zone_tolerance, Some(view.map.zones_tolerated(&servers, k) as u32));
        }
        self.widest = self.widest.into_iter().chain(Layout::new(k, wanted.width - k).ok()).max_by_key(|it| it.width());
    }

    /// Counts chunks of which no shard at all could be found.
    pub(crate) fn add_vanished(&mut self, blob: BlobId) {
        self.lost += 1;
        self.tolerance = least(self.tolerance, Some(-1));
        if self.at_risk.len() < MAX_AT_RISK {
            self.at_risk.push((blob, true));
        }
    }

    pub(crate) fn add(&mut self, other: &Counts) {
        self.chunks += other.chunks;
        self.degraded += other.degraded;
        self.lost += other.lost;
        self.misplaced += other.misplaced;
        self.repairable += other.repairable;
        self.outdated += other.outdated;
        self.rewritable += other.rewritable;
        self.undecided += other.undecided;
        self.garbage_bytes += other.garbage_bytes;
        self.tolerance = least(self.tolerance, other.tolerance);
        self.zone_tolerance = least(self.zone_tolerance, other.zone_tolerance);
        self.widest = self.widest.into_iter().chain(other.widest).max_by_key(|layout| layout.width());
        if !other.at_risk.is_empty() {
            self.at_risk.extend(&other.at_risk);
            self.trim(MAX_AT_RISK);
        }
    }

    pub(super) fn trim_for_group(&mut self) {
        self.trim(MAX_AT_RISK / 8);
    }

    fn trim(&mut self, most: usize) {
        self.at_risk.sort_by_key(|&(blob, lost)| (!lost, blob));
        self.at_risk.dedup();
        self.at_risk.truncate(most);
    }
}
