//! Naming the objects whose data is degraded or lost. No index leads from a blob to its objects.

use std::collections::HashMap;

use tomos_chunkstore::BlobId;
use tomos_gateway::blobs::Fate;
use tomos_gateway::objects::WalkCursor;

use super::{Context, JobError};
use crate::status::ObjectAtRisk;

const OBJECTS_PER_PAGE: usize = 1000;
const MAX_NAMED: usize = 1000;

/// The objects that use some blobs or packs, each of which is flagged if it is lost. This walks every object.
pub(super) async fn name_objects(context: &Context, blobs: &[(BlobId, bool)]) -> Result<Vec<ObjectAtRisk>, JobError> {
    let has_packs = blobs.iter().any(|(blob, _)| blob.is_pack());
    // Reversed, so that where a blob is both, being lost wins.
    let blobs: HashMap<_, _> = blobs.iter().rev().copied().collect();
    let (mut named, mut cursor) = (Vec::new(), WalkCursor::default());
    while !blobs.is_empty()
        && let Some(page) = context.objects.walk(&mut cursor, OBJECTS_PER_PAGE).await?
    {
        let used: Vec<_> = page.iter().flat_map(|holder| &holder.blobs).copied().filter(|_| has_packs).collect();
        let fates = context.store.blobs.fates(&used).await?;
        let stored_in = |blob: &BlobId| match fates.get(blob) {
            Some(Fate::Recorded(record)) => record.pack().unwrap_or(*blob),
            _ => *blob,
        };
        for holder in page {
            let mut worst = None;
            for blob in &holder.blobs {
                let mut lost = blobs.get(&stored_in(blob)).copied();
                if let Some(Fate::Recorded(record)) = fates.get(blob).filter(|_| lost == Some(true)) {
                    lost = Some(!context.store.blobs.is_readable(*blob, record).await);
                }
                worst = worst.max(lost);
            }
            if let Some(lost) = worst {
                let version = Some(holder.version).filter(|version| version != "null");
                named.push(ObjectAtRisk { bucket: holder.bucket, key: holder.key, version, lost });
            }
        }
        named.sort_by_key(|object| !object.lost);
        named.truncate(MAX_NAMED);
        if named.get(MAX_NAMED - 1).is_some_and(|object| object.lost) {
            break;
        }
        tokio::task::yield_now().await;
    }
    Ok(named)
}
