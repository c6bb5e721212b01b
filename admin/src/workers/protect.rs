//! Bringing stored blobs to the codec and layout that their bucket should have.
//!
//! More or less parity is a matter of adding or dropping shards. Another `k`, codec or size of chunk, as after a write that was
//! narrowed by an outage, means reading the blob and writing it again.

use std::collections::{BTreeSet, HashSet};

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use tomos_chunkstore::BlobId;
use tomos_gateway::blobs::BlobError;

use super::runner::{Job, Outcome, Run};
use super::survey::{Survey, Verdict};
use super::{Context, JobError, collect, mend};
use crate::status::JobKind;

const BLOBS_AT_ONCE: usize = 4;

pub(super) struct Protect;

#[async_trait]
impl Job for Protect {
    fn kind(&self) -> JobKind {
        JobKind::Protect
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        Ok(context.may_delete() && context.tally().rewritable > 0)
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let context = &*run.context;
        context.require_authority()?;
        let tally = if run.request.is_some() { context.look_afresh().await? } else { context.recount(false).await? };
        run.expect(tally.rewritable + tally.repairable + tally.misplaced);
        let mut failed = HashSet::new();
        for (_, group) in context.groups_with(|tally| tally.rewritable) {
            run.give_way().await;
            rewrite_group(run, group, &mut failed).await?;
        }
        // A blob's chunks are in many groups.
        context.recount(tally.rewritable > 0).await?;
        collect::sweep_garbage(run).await?;
        if run.request.is_some() {
            let groups = context.groups_with(|tally| tally.misplaced + tally.repairable);
            mend::groups(run, groups.into_iter().map(|it| it.1).collect(), false, &|_, steps| !steps.is_empty())
                .await?;
        }
        let tally = context.recount(false).await?;
        let left =
            tally.outdated + tally.lost + if run.request.is_some() { tally.degraded + tally.misplaced } else { 0 };
        let message = match left {
            0 => "every chunk has its bucket's codec and layout".into(),
            _ => format!("{left} chunks do not have their layout yet; they need enough servers up{}", run.cause()),
        };
        Ok(Outcome { complete: left == 0, message })
    }
}

async fn rewrite_group(run: &Run, group: usize, failed: &mut HashSet<BlobId>) -> Result<(), JobError> {
    let context = &*run.context;
    let mut survey = Survey::new(context, context.store.map(), group);
    while let Some(page) = survey.page().await? {
        let due = |verdict| matches!(verdict, Verdict::Live { rewrite: Some(layout) } if survey.has_room_for(layout));
        let blobs = page.iter().filter(|(_, verdict)| due(*verdict)).map(|(situation, _)| situation.chunk.id.blob);
        let blobs: BTreeSet<_> = blobs.filter(|blob| !failed.contains(blob)).collect();
        let rewrite = |blob| async move { (blob, run.at_leisure(context.store.blobs.rewrite(blob)).await) };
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
