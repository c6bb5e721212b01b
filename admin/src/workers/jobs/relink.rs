//! Pointing the records of a catalog that is older than the drives at what the drives hold now.

use std::collections::BTreeSet;

use tomos_gateway::blobs::Fate;

use crate::workers::health::scan::{GroupScan, Liveness};
use crate::workers::{Context, JobError};

/// Relinks each blob of which the drives show a later encoding or pack than its record names. It must run while
/// collection is suspended, which keeps rewrites and packing from running too.
pub(crate) async fn run(context: &Context) -> Result<(), JobError> {
    let (blobs, map) = (&context.store.blobs, context.store.map());
    blobs.relink_packs().await?;
    for group in 0..map.groups.len() {
        let mut scan = GroupScan::new(context, map.clone(), group);
        while let Some(page) = scan.page().await? {
            let firsts =
                page.iter().filter(|(it, liveness)| *liveness == Liveness::Undecided && it.chunk.id.index == 0);
            let undecided: BTreeSet<_> = firsts.map(|(state, _)| state.chunk.id.blob).collect();
            for (blob, fate) in blobs.fates(&Vec::from_iter(undecided)).await? {
                if matches!(fate, Fate::Recorded(_)) {
                    blobs.relink(blob).await?;
                }
            }
        }
    }
    Ok(())
}
