//! Repair by re-projection, as the servers run it among themselves.
//!
//! The target asks the last survivor for the running sum, which asks the one before it, and so on. Each adds the part
//! that it computes from its own shard, so no server takes in more than one shard's worth and none sees the chunk.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tomos_codec::Reprojection;

use super::Peers;
use super::drive::Drive;
use super::scheduler::Class;
use super::threads::blocking;
use crate::engine::{ReadMode, Stored};
use crate::message::{Failure, Hop, Reply, Request};
use crate::shard::{Digests, Shard};

/// The re-projection of one shard, or of some of its stripes, from given survivors.
pub(super) struct Plan {
    goal: Shard,
    survivors: Vec<u8>,
    /// `None` for the whole shard.
    part: Option<Range<usize>>,
    filters: Reprojection,
}

/// The running sum of each stripe, and what the survivors so far know of their siblings.
pub(super) struct Sum {
    bytes: Vec<u8>,
    pub(super) digests: Digests,
}

impl Plan {
    pub(super) fn new(goal: Shard, mut survivors: Vec<u8>, part: Option<Range<usize>>) -> Result<Arc<Plan>, Failure> {
        if !goal.is_valid() || part.as_ref().is_some_and(|it| it.is_empty() || it.end > goal.chunk.stripes().end) {
            return Err(Failure::Malformed("no such shard or stripe can exist".into()));
        }
        survivors.sort_unstable();
        let numbers: Vec<usize> = survivors.iter().map(|&index| index.into()).collect();
        let filters = Reprojection::new(goal.chunk.code(), &numbers, goal.index.into())
            .map_err(|error| Failure::Malformed(error.to_string()))?;
        Ok(Arc::new(Plan { goal, survivors, part, filters }))
    }

    fn range(&self) -> Range<usize> {
        self.part.clone().unwrap_or(self.goal.chunk.stripes())
    }

    /// Each stripe's number, length, and part of the sum.
    fn stripes<'a>(&self, sum: &'a mut [u8]) -> impl Iterator<Item = (usize, usize, &'a mut [u8])> {
        let (chunk, stride) = (self.goal.chunk, self.filters.sum_len(self.goal.chunk.stripe_len(0)));
        self.range().zip(sum.chunks_mut(stride.max(1))).map(move |(at, part)| (at, chunk.stripe_len(at), part))
    }

    /// The sum along a chain, from its far end up to its last hop.
    pub(super) async fn pull(&self, peers: &dyn Peers, mut upstream: Vec<Hop>) -> Result<Sum, Failure> {
        let (goal, survivors) = (self.goal, self.survivors.clone());
        let len = self.range().map(|at| self.filters.sum_len(goal.chunk.stripe_len(at))).sum();
        let Some(last) = upstream.pop() else { return Ok(Sum { bytes: vec![0; len], digests: Digests::default() }) };
        let request = match self.part.as_ref().map(|part| part.start as u32..part.end as u32) {
            None => Request::Sum { goal, survivors, own: last.index, upstream },
            Some(stripes) => Request::SumOf { goal, survivors, own: last.index, upstream, stripes },
        };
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

    /// The drive's blocks of the plan's stripes, once they have passed their checks.
    fn read(&self, drive: &Drive) -> Result<Stored, Failure> {
        let (_turn, id) = (drive.scheduler.turn(Class::Repair), self.goal.chunk.id);
        let Some(part) = &self.part else { return drive.read_checked(id, false) };
        let digests = drive.engine.header(id)?.ok_or(Failure::Absent)?.digests;
        let (shard, blocks) = drive.engine.read(id, part.clone(), ReadMode::Wait)?.ok_or(Failure::Absent)?;
        if shard.chunk.len != self.goal.chunk.len || shard.chunk.code() != self.goal.chunk.code() {
            return Err(Failure::Absent);
        }
        let base = shard.span(part.clone()).start;
        let is_intact = |at| shard.checked_block(at, &blocks[shard.span(at..at + 1).start - base..]).is_some();
        if !part.clone().all(is_intact) {
            // The rest of it is looked at too, and what that finds is recorded.
            return drive.read_checked(id, false).and(Err(Failure::Damaged));
        }
        Ok(Stored { shard, digests, payload: blocks.into() })
    }

    /// Adds a survivor's part. Its payload begins with the plan's first stripe.
    fn add(&self, own: &Stored, sum: &mut Sum) {
        let base = own.shard.span(self.range()).start;
        for (stripe, len, part) in self.stripes(&mut sum.bytes) {
            let block = &own.payload[own.shard.span(stripe..stripe + 1).start - base..][..own.shard.block_len(stripe)];
            self.filters.contribute(own.shard.index.into(), block, len, part);
        }
        sum.digests.learn(&own.digests);
    }

    /// The goal's blocks of the plan's stripes, each with its checksum.
    pub(super) fn blocks(&self, sum: &mut Sum) -> Result<Vec<u8>, Failure> {
        let mut payload = Vec::with_capacity(self.goal.span(self.range()).len());
        for (stripe, len, part) in self.stripes(&mut sum.bytes) {
            let start = payload.len();
            payload.resize(start + self.goal.block_len(stripe), 0);
            self.filters.finish(part, len, &mut payload[start..]).map_err(|_| Failure::Mismatch)?;
            payload.extend(self.goal.checksum(stripe, &payload[start..]));
        }
        Ok(payload)
    }

    /// The whole goal, if it agrees with what its siblings recorded. The flag says that they recorded nothing.
    fn finish(&self, mut sum: Sum) -> Result<(Stored, bool), Failure> {
        let payload = self.blocks(&mut sum)?;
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
    plan: Arc<Plan>,
    own: u8,
    upstream: Vec<Hop>,
) -> Result<Reply, Failure> {
    if upstream.len() >= plan.survivors.len() || !plan.survivors.contains(&own) {
        return Err(Failure::Malformed("the chain does not fit its survivors".into()));
    }
    let (own_drive, own_plan) = (drive.clone(), plan.clone());
    let read = drive.threads.repair.run(move || own_plan.read(&own_drive));
    let (stored, mut sum) = tokio::try_join!(read, plan.pull(peers, upstream))?;
    let (has, wanted) = (stored.shard, plan.goal.chunk);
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
    let plan = Plan::new(goal, chain.iter().map(|hop| hop.index).collect(), None)?;
    let sum = plan.pull(peers, chain.clone()).await?;
    let (stored, unchecked) = blocking(move || plan.finish(sum)).await?;
    if unchecked && let Some((known, others)) = chain.split_first() {
        // A parity that never existed has no checksum to match. It is right if a known shard follows from it.
        let survivors = others.iter().map(|hop| hop.index).chain([goal.index]).collect();
        let back = Plan::new(goal.chunk.shard(known.index.into()), survivors, None)?;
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
