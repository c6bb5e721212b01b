//! Bringing stored blobs to the codec and layout that their bucket should have.
//!
//! More or less parity is a matter of adding or dropping shards. Another `k`, codec or size of chunk, as after a write that was
//! narrowed by an outage, means reading the blob and writing it again.

use std::collections::{BTreeSet, HashSet};

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use tomos_chunkstore::BlobId;
use tomos_gateway::blobs::BlobError;

use crate::status::JobKind;
use crate::workers::health::scan::{GroupScan, Liveness};
use crate::workers::jobs::{collect, pack};
use crate::workers::runner::{Job, Outcome, Run};
use crate::workers::steps::execute;
use crate::workers::{Context, JobError};

const BLOBS_AT_ONCE: usize = 4;

pub(crate) struct Protect;

#[async_trait]
impl Job for Protect {
    fn kind(&self) -> JobKind {
        JobKind::Protect
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        Ok(context.may_delete() && context.counts().rewritable > 0)
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let context = &*run.context;
        context.require_authority()?;
        // What waits in the journal has the journal's protection, and gets its bucket's in a pack.
        let unpacked = match run.request {
            Some(_) => pack::drain(context).await.inspect_err(|error| run.note_failure(error)).is_err(),
            None => false,
        };
        let counts =
            if run.request.is_some() { context.probe_and_recount().await? } else { context.recount(false).await? };
        run.set_remaining(counts.rewritable + counts.repairable + counts.misplaced);
        let mut failed = HashSet::new();
        for (_, group) in context.groups_with(|counts| counts.rewritable) {
            run.yield_to_repair().await;
            rewrite_group(run, group, &mut failed).await?;
        }
        // A blob's chunks are in many groups.
        context.recount(counts.rewritable > 0).await?;
        collect::sweep_garbage(run).await?;
        if run.request.is_some() {
            let groups = context.groups_with(|counts| counts.misplaced + counts.repairable);
            execute::groups(run, groups.into_iter().map(|it| it.1).collect(), false, &|_, steps| !steps.is_empty())
                .await?;
        }
        let counts = context.recount(false).await?;
        let left =
            counts.outdated + counts.lost + if run.request.is_some() { counts.degraded + counts.misplaced } else { 0 };
        let message = match left {
            0 if unpacked => format!("some small objects could not be packed{}", run.failure_suffix()),
            0 => "every chunk has its bucket's codec and layout".into(),
            _ => format!(
                "{left} chunks do not have their layout yet; they need enough servers up{}",
                run.failure_suffix()
            ),
        };
        Ok(Outcome { complete: left == 0 && !unpacked, message })
    }
}

async fn rewrite_group(run: &Run, group: usize, failed: &mut HashSet<BlobId>) -> Result<(), JobError> {
    let context = &*run.context;
    let mut scan = GroupScan::of_pending_work(context, context.store.map(), group);
    while let Some(page) = scan.page().await? {
        let due = |liveness| matches!(liveness, Liveness::Live { rewrite: Some(layout) } if scan.has_room_for(layout));
        let blobs = page.iter().filter(|(_, liveness)| due(*liveness)).map(|(state, _)| state.chunk.id.blob);
        let blobs: BTreeSet<_> = blobs.filter(|blob| !failed.contains(blob)).collect();
        let rewrite = |blob| async move { (blob, run.throttled(context.store.blobs.rewrite(blob)).await) };
        let mut rewrites = stream::iter(blobs).map(rewrite).buffer_unordered(BLOBS_AT_ONCE);
        while let Some((blob, outcome)) = rewrites.next().await {
            match outcome {
                Ok(record) => run.advance(record.chunk_count().into(), record.byte_count()),
                Err(BlobError::Gone) => {}
                Err(error) => {
                    run.note_failure(&error);
                    failed.insert(blob);
                }
            }
        }
    }
    Ok(())
}
