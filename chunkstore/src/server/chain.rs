//! Repair by re-projection, as the servers run it among themselves.
//!
//! The target asks the last survivor for the running sum, which asks the one before it, and so on. Each adds the part
//! that it computes from its own shard, so no server takes in more than one shard's worth and none sees the chunk.

use std::sync::Arc;

use bytes::Bytes;
use tomos_codec::Reprojection;

use super::Peers;
use super::drive::Drive;
use super::threads::blocking;
use crate::engine::Stored;
use crate::message::{Failure, Hop, Reply, Request};
use crate::shard::{Digests, Shard};

/// The re-projection of one shard from given survivors.
struct Plan {
    goal: Shard,
    survivors: Vec<u8>,
    filters: Reprojection,
}

/// The running sum of every stripe, and what the survivors so far know of their siblings.
struct Sum {
    bytes: Vec<u8>,
    digests: Digests,
}

impl Plan {
    fn new(goal: Shard, mut survivors: Vec<u8>) -> Result<Arc<Plan>, Failure> {
        if !goal.is_valid() {
            return Err(Failure::Malformed("no such shard can exist".into()));
        }
        survivors.sort_unstable();
        let numbers: Vec<usize> = survivors.iter().map(|&index| index.into()).collect();
        let filters = Reprojection::new(goal.chunk.code(), &numbers, goal.index.into())
            .map_err(|error| Failure::Malformed(error.to_string()))?;
        Ok(Arc::new(Plan { goal, survivors, filters }))
    }

    /// Each stripe's number, length, and part of the sum.
    fn stripes<'a>(&self, sum: &'a mut [u8]) -> impl Iterator<Item = (usize, usize, &'a mut [u8])> {
        let (chunk, stride) = (self.goal.chunk, self.filters.sum_len(self.goal.chunk.stripe_len(0)));
        sum.chunks_mut(stride.max(1)).enumerate().map(move |(at, part)| (at, chunk.stripe_len(at), part))
    }

    /// The sum along a chain, from its far end up to its last hop.
    async fn pull(&self, peers: &dyn Peers, mut chain: Vec<Hop>) -> Result<Sum, Failure> {
        let chunk = self.goal.chunk;
        let len = chunk.stripes().map(|at| self.filters.sum_len(chunk.stripe_len(at))).sum();
        let Some(last) = chain.pop() else { return Ok(Sum { bytes: vec![0; len], digests: Digests::default() }) };
        let request =
            Request::Sum { goal: self.goal, survivors: self.survivors.clone(), own: last.index, upstream: chain };
        let failure = match peers.ask(&last.target, request).await {
            Ok(Reply::Sum { digests, sum }) if sum.len() == len => {
                return Ok(Sum { bytes: sum.into(), digests: *digests });
            }
            Ok(_) => Failure::unexpected_reply(),
            Err(further_up @ Failure::Survivor(..)) => return Err(further_up),
            Err(failure) => failure,
        };
        Err(Failure::Survivor(last.target.server, failure.to_string()))
    }

    fn add(&self, own: &Stored, sum: &mut Sum) {
        for (stripe, len, part) in self.stripes(&mut sum.bytes) {
            let block = &own.payload[own.shard.span(stripe..stripe + 1)][..own.shard.block_len(stripe)];
            self.filters.contribute(own.shard.index.into(), block, len, part);
        }
        sum.digests.learn(&own.digests);
    }

    /// The goal's payload, if it agrees with what its siblings recorded. The flag says that they recorded nothing.
    fn finish(&self, mut sum: Sum) -> Result<(Stored, bool), Failure> {
        let mut payload = Vec::with_capacity(self.goal.payload_len());
        for (stripe, len, part) in self.stripes(&mut sum.bytes) {
            let start = payload.len();
            payload.resize(start + self.goal.block_len(stripe), 0);
            self.filters.finish(part, len, &mut payload[start..]).map_err(|_| Failure::Mismatch)?;
            payload.extend(self.goal.checksum(stripe, &payload[start..]));
        }
        let digest = self.goal.digest(&payload);
        let recorded = sum.digests.0[usize::from(self.goal.index)].replace(digest);
        if recorded.is_some_and(|recorded| recorded != digest) {
            return Err(Failure::Mismatch);
        }
        Ok((Stored { shard: self.goal, digests: sum.digests, payload: payload.into() }, recorded.is_none()))
    }
}

/// A survivor's step.
pub(super) async fn contribute(
    drive: Arc<Drive>,
    peers: &dyn Peers,
    (goal, survivors): (Shard, Vec<u8>),
    own: u8,
    upstream: Vec<Hop>,
) -> Result<Reply, Failure> {
    let plan = Plan::new(goal, survivors)?;
    if upstream.len() >= plan.survivors.len() || !plan.survivors.contains(&own) {
        return Err(Failure::Malformed("the chain does not fit its survivors".into()));
    }
    let own_drive = drive.clone();
    let read = drive.threads.upkeep.run(move || own_drive.checked(goal.chunk.id, false));
    let (stored, mut sum) = tokio::try_join!(read, plan.pull(peers, upstream))?;
    let (has, wanted) = (stored.shard, goal.chunk);
    if (has.index, has.chunk.code(), has.chunk.len) != (own, wanted.code(), wanted.len) {
        return Err(Failure::Absent);
    }
    blocking(move || {
        plan.add(&stored, &mut sum);
        Ok(Reply::Sum { digests: Box::new(sum.digests), sum: Bytes::from(sum.bytes) })
    })
    .await
}

/// The target's step: the shard, checked and ready to store.
pub(super) async fn rebuild(peers: &dyn Peers, goal: Shard, chain: Vec<Hop>) -> Result<Stored, Failure> {
    let plan = Plan::new(goal, chain.iter().map(|hop| hop.index).collect())?;
    let sum = plan.pull(peers, chain.clone()).await?;
    let (stored, unchecked) = blocking(move || plan.finish(sum)).await?;
    if unchecked && let Some((known, others)) = chain.split_first() {
        // A parity that never existed has no checksum to match. It is right if a known shard follows from it.
        let survivors = others.iter().map(|hop| hop.index).chain([goal.index]).collect();
        let back = Plan::new(goal.chunk.shard(known.index.into()), survivors)?;
        let (mut sum, new) = (back.pull(peers, others.to_vec()).await?, stored.clone());
        let (_, unchecked) = blocking(move || {
            back.add(&new, &mut sum);
            back.finish(sum)
        })
        .await?;
        if unchecked {
            return Err(Failure::Mismatch);
        }
    }
    Ok(stored)
}
