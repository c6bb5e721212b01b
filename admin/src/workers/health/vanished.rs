//! Checking the catalog against the servers, which is the only way to learn of a chunk that has no shard left.

use std::collections::HashMap;

use futures_util::future::join_all;
use tomos_chunkstore::{ChunkId, Failure, MAX_BATCH, ServerId};
use tomos_gateway::blobs::{Fate, Standing};

use crate::store::Store;
use crate::workers::JobError;
use crate::workers::health::counts::Counts;

const BLOBS_PER_PAGE: usize = 1024;

/// The live chunks of which no server within reach has any shard.
pub(crate) async fn search(store: &Store) -> Result<Counts, JobError> {
    let (mut counts, mut after) = (Counts::default(), None);
    loop {
        let page = store.blobs.page(after, BLOBS_PER_PAGE).await?;
        let Some(&(last, _)) = page.last() else { return Ok(counts) };
        after = Some(last);
        let live = page.iter().filter(|(_, record)| !record.is_dead());
        let chunks: Vec<_> = live.flat_map(|(blob, record)| record.chunks(*blob).map(|chunk| chunk.id)).collect();
        for batch in chunks.chunks(MAX_BATCH) {
            // Asked twice, since a lone shard that is moving can slip between two questions.
            let unseen = unseen(store, unseen(store, batch.to_vec()).await?).await?;
            // Read again, since a blob that was deleted or rewritten meanwhile has rightly lost these shards.
            let fates = store.blobs.fates(&unseen.iter().map(|chunk| chunk.blob).collect::<Vec<_>>()).await?;
            for chunk in unseen {
                if matches!(&fates[&chunk.blob], Fate::Recorded(it) if matches!(it.standing(chunk), Standing::Current(_)))
                {
                    counts.add_vanished(chunk.blob);
                }
            }
        }
    }
}

/// Asks each chunk's servers in turn until one has a shard of it, and returns the chunks that none has.
async fn unseen(store: &Store, mut chunks: Vec<ChunkId>) -> Result<Vec<ChunkId>, JobError> {
    let (map, cluster, mut unseen) = (store.map(), store.cluster(), Vec::new());
    for turn in 0.. {
        let mut questions = HashMap::<ServerId, Vec<ChunkId>>::new();
        for chunk in chunks.drain(..) {
            match map.groups[map.group_of(chunk.position())].servers().nth(turn) {
                Some(server) => questions.entry(server).or_default().push(chunk),
                None => unseen.push(chunk),
            }
        }
        if questions.is_empty() {
            break;
        }
        let ask = async |(&server, asked): (&ServerId, &Vec<ChunkId>)| match cluster.is_up(server) {
            true => cluster.stat(&map, server, asked.clone()).await,
            false => Err(Failure::Absent),
        };
        for (asked, answer) in questions.values().zip(join_all(questions.iter().map(ask)).await) {
            let found = answer.unwrap_or_else(|_| vec![None; asked.len()]);
            chunks.extend(asked.iter().zip(found).filter(|(_, held)| held.is_none()).map(|(chunk, _)| *chunk));
        }
    }
    if store.map().epoch == map.epoch { Ok(unseen) } else { Err(JobError::MapChanged) }
}
