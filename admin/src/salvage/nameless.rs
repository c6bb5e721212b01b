//! The blobs on the drives that no object of the catalog uses: later uploads, unfinished ones, or all of them if there
//! is no catalog. Their shards' names say all that is needed to read them.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use tomos_chunkstore::{BlobId, Chunk, Cluster, EncodingId};
use tomos_gateway::blobs::{self, Blobs};

use super::target::Target;
use super::{Entry, Fate};

/// A blob's chunks, by encoding and index.
pub(super) type Chunks = BTreeMap<(EncodingId, u32), Chunk>;

pub(super) async fn find(
    cluster: &Cluster,
    named: &HashSet<BlobId>,
    catalog: Option<&Blobs>,
    warnings: &mut Vec<String>,
) -> anyhow::Result<BTreeMap<BlobId, Chunks>> {
    let (map, mut found) = (cluster.map(), BTreeMap::<BlobId, Chunks>::new());
    for member in map.members.iter().filter(|member| cluster.is_up(member.id)) {
        let mut next = Some(0);
        while let Some(from) = next.take() {
            match cluster.list(&map, member.id, from..=u64::MAX).await {
                Err(failure) => warnings.push(format!("server {} could not be listed: {failure}", member.id)),
                Ok((held, more)) => {
                    next = more;
                    for chunk in held.iter().map(|held| held.shard.chunk).filter(|it| !named.contains(&it.id.blob)) {
                        found.entry(chunk.id.blob).or_default().insert((chunk.id.encoding, chunk.id.index), chunk);
                    }
                }
            }
        }
    }
    if let Some(catalog) = catalog {
        let wanted = not_deleted(catalog, found.keys().copied(), false).await?;
        found.retain(|blob, _| wanted.contains(blob));
    }
    Ok(found)
}

/// What the catalog knows to have been deleted, or never to have been stored, stays so. If the blobs are known to
/// have been `committed` in its time, one with no record was deleted.
async fn not_deleted(
    catalog: &Blobs,
    blobs: impl Iterator<Item = BlobId>,
    committed: bool,
) -> anyhow::Result<HashSet<BlobId>> {
    let fates = catalog.fates(&Vec::from_iter(blobs)).await?.into_iter().filter(|(_, fate)| match fate {
        blobs::Fate::Recorded(record) => !record.is_dead(),
        fate => !committed && !matches!(fate, blobs::Fate::Abandoned),
    });
    Ok(fates.map(|(blob, _)| blob).collect())
}

/// Saves the members of a pack that are not `done`, and adds those to it. `None` if its directory cannot be read.
pub(super) async fn save_members(
    cluster: &Arc<Cluster>,
    chunks: &Chunks,
    (catalog, done): (Option<&Blobs>, &mut HashSet<BlobId>),
    target: &mut Target,
) -> anyhow::Result<Option<Vec<Entry>>> {
    for &chunk in chunks.values().rev() {
        let Ok(mut members) = blobs::members_of(cluster, chunk).await else { continue };
        members.retain(|member| !done.contains(&member.blob));
        if let Some(catalog) = catalog {
            let is_known = matches!(catalog.fates(&[chunk.id.blob]).await?[&chunk.id.blob], blobs::Fate::Recorded(_));
            let wanted = not_deleted(catalog, members.iter().map(|member| member.blob), is_known).await?;
            members.retain(|member| wanted.contains(&member.blob));
        }
        let mut entries = Vec::new();
        for member in members {
            let (draft, name) = (target.draft(member.len.into())?, member.blob.to_string());
            let entry = Entry { state: Fate::Lost, name, version: None, path: None, missing: Vec::new(), cause: None };
            let mut outcome = cluster.read(chunk, member.span()).await;
            for &other in chunks.values().filter(|other| other.len == chunk.len && **other != chunk) {
                if outcome.is_err() {
                    outcome = cluster.read(other, member.span()).await;
                }
            }
            entries.push(match outcome {
                Ok(pieces) => {
                    draft.write(0, &pieces.concat())?;
                    done.insert(member.blob);
                    Entry { state: Fate::Saved, path: target.keep_blob(draft, member.blob)?, ..entry }
                }
                Err(unreadable) => Entry { cause: Some(unreadable.to_string()), ..entry },
            });
        }
        return Ok(Some(entries));
    }
    Ok(None)
}

/// Saves a blob from whichever of its encodings can be read. Chunks that are missing at its end cannot be noticed.
pub(super) async fn save(
    cluster: &Arc<Cluster>,
    blob: BlobId,
    chunks: Chunks,
    target: &mut Target,
) -> anyhow::Result<Entry> {
    // Within a generation, every chunk but the last has the same length, which is a power of two.
    let mut strides = BTreeMap::<u32, u64>::new();
    for chunk in chunks.values() {
        let stride = strides.entry(chunk.id.encoding.generation()).or_default();
        *stride = u64::from(chunk.len).next_power_of_two().max(*stride);
    }
    let start = |chunk: &Chunk| u64::from(chunk.id.index) * strides[&chunk.id.encoding.generation()];
    let len = chunks.values().map(|chunk| start(chunk) + u64::from(chunk.len)).max().unwrap_or(0);
    let mut in_order: Vec<_> = chunks.values().collect();
    in_order.sort_by_key(|chunk| start(chunk));
    let (mut draft, mut reached, mut cause) = (target.draft(len)?, 0, None);
    for chunk in in_order {
        if start(chunk) + u64::from(chunk.len) <= reached {
            continue;
        }
        match cluster.read(*chunk, 0..chunk.len as usize).await {
            Err(unreadable) => cause = Some(unreadable.to_string()),
            Ok(pieces) => {
                draft.note_missing(reached..start(chunk));
                reached = start(chunk);
                for piece in pieces {
                    reached += draft.write(reached, &piece)?;
                }
            }
        }
    }
    draft.note_missing(reached..len);
    let (state, missing) = (draft.fate(), draft.missing.clone());
    let (path, cause) = (target.keep_blob(draft, blob)?, cause.filter(|_| state != Fate::Saved));
    Ok(Entry { state, name: blob.to_string(), version: None, path, missing, cause })
}
