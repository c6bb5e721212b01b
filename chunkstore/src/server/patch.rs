//! Repair by the block: a damaged shard keeps its good blocks, and only the bad ones are re-projected.
//!
//! Each stripe needs just `k` good blocks of its own, so this also restores a chunk of which too many shards are
//! damaged for any whole one to be rebuilt.

use std::ops::Range;
use std::sync::Arc;

use super::Peers;
use super::chain::Plan;
use super::drive::Drive;
use super::scheduler::Class;
use crate::engine::record::Header;
use crate::engine::{ReadMode, Stored};
use crate::ids::ChunkId;
use crate::message::{Failure, Hop};
use crate::shard::{Digests, Shard};

/// What can still be read of a shard.
struct DamagedShard {
    header: Header,
    /// With zeros in place of the bad blocks.
    payload: Vec<u8>,
    /// The runs of stripes whose blocks are bad.
    bad: Vec<Range<usize>>,
}

fn read_good_blocks(drive: &Drive, chunk: ChunkId) -> Result<DamagedShard, Failure> {
    let _turn = drive.scheduler.turn(Class::Repair);
    let header = drive.engine.header(chunk)?.ok_or(Failure::Absent)?;
    let (shard, mut bad) = (header.shard, Vec::<Range<usize>>::new());
    let mut payload = vec![0; shard.payload_len()];
    // Block by block, so that a bad sector costs only its own.
    for stripe in shard.chunk.stripes() {
        let read = drive.engine.read(chunk, stripe..stripe + 1, ReadMode::Wait).ok().flatten();
        match (read.filter(|it| it.0 == shard && shard.checked_block(stripe, &it.1).is_some()), bad.last_mut()) {
            (Some((_, block)), _) => payload[shard.span(stripe..stripe + 1)].copy_from_slice(&block),
            (None, Some(run)) if run.end == stripe => run.end += 1,
            (None, _) => bad.push(stripe..stripe + 1),
        }
    }
    Ok(DamagedShard { header, payload, bad })
}

/// The goal's blocks of some stripes, from the first `k` siblings that have them all.
async fn reproject(
    peers: &dyn Peers,
    goal: Shard,
    stripes: Range<usize>,
    mut siblings: Vec<Hop>,
) -> Result<(Vec<u8>, Digests), Failure> {
    let mut last_failure = Failure::Damaged;
    while let Some(chain) = siblings.get(..goal.chunk.layout.k()) {
        let plan = Plan::new(goal, chain.iter().map(|hop| hop.index).collect(), Some(stripes.clone()))?;
        match plan.pull(peers, chain.to_vec()).await {
            Ok(mut sum) => return Ok((plan.blocks(&mut sum)?, sum.digests)),
            Err(failure @ Failure::Survivor(server, _)) if chain.iter().any(|hop| hop.target.server == server) => {
                siblings.retain(|hop| hop.target.server != server);
                last_failure = failure;
            }
            Err(failure) => return Err(failure),
        }
    }
    Err(last_failure)
}

/// The drive's shard of a chunk, whole again and checked against its digest, and the bytes that were replaced.
pub(super) async fn patch(
    drive: Arc<Drive>,
    peers: &dyn Peers,
    chunk: ChunkId,
    siblings: Vec<Hop>,
) -> Result<(Stored, u64), Failure> {
    let own_drive = drive.clone();
    let DamagedShard { header, mut payload, mut bad } =
        drive.threads.repair.run(move || read_good_blocks(&own_drive, chunk)).await?;
    let (Header { shard, mut digests }, mut replaced) = (header, 0);
    let recorded = |digests: &Digests| digests.0[usize::from(shard.index)];
    // A damaged header has lost the digests, which come with any sum.
    if bad.is_empty() && recorded(&digests).is_none() {
        bad.push(0..1);
    }
    while let Some(stripes) = bad.pop() {
        match reproject(peers, shard, stripes.clone(), siblings.clone()).await {
            Ok((blocks, theirs)) => {
                payload[shard.span(stripes)].copy_from_slice(&blocks);
                digests.learn(&theirs);
                replaced += blocks.len() as u64;
            }
            // Each half may have other siblings to draw on.
            Err(Failure::Survivor(..)) if stripes.len() > 1 => {
                let middle = stripes.start.midpoint(stripes.end);
                bad.extend([stripes.start..middle, middle..stripes.end]);
            }
            Err(failure) => return Err(failure),
        }
    }
    if recorded(&digests) != Some(shard.digest(&payload)) {
        return Err(Failure::Mismatch);
    }
    Ok((Stored { shard, digests, payload: payload.into() }, replaced))
}
