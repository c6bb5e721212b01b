//! Reading part of a chunk: from the rows themselves if their servers have them, and otherwise from any `k` shards.
//!
//! - A read first asks for the least that should do. If that fails or lags, it asks the group's other servers that are
//!   up, and last those thought to be down.
//! - Intact blocks are kept from one attempt to the next, whichever server they came from. That is safe because a
//!   shard's name is never used for other bytes.
//! - A read changes no shard. It only has a server check one that seemed damaged or missing.
//! - The attempts are bounded by `ATTEMPTS` and `MAX_RETURNS`, and each call by its time limit.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::assemble::Assembler;
use super::lag::{LAG_CHECK, Queue};
use super::{Cluster, MAX_RETURNS};
use crate::ids::{ChunkId, ServerId};
use crate::map::{Group, Map};
use crate::message::{Failure, Reply, Request};
use crate::shard::Chunk;

/// How long reads keep away from a server that they did not wait for.
const AVOID_SLOW_FOR: Duration = Duration::from_secs(3);
/// A shard that is being moved can be missed on both its new server and its old one, so a failed read is tried again.
const ATTEMPTS: usize = 3;

/// Fewer than `k` intact shards of a chunk could be reached.
#[derive(Clone, Debug, thiserror::Error)]
#[error("too few shards of chunk {chunk} can be read{cause}")]
pub struct Unreadable {
    chunk: ChunkId,
    cause: String,
}

impl Cluster {
    /// A range of a chunk's bytes, which must lie within it. Every byte has passed a checksum.
    pub async fn read(self: &Arc<Self>, chunk: Chunk, range: Range<usize>) -> Result<Vec<Bytes>, Unreadable> {
        let (mut assembler, mut cause) = (Assembler::new(chunk, range), None);
        for _ in 0..MAX_RETURNS {
            let began = Instant::now();
            for _ in 0..ATTEMPTS {
                cause = self.gather(&self.map(), &mut assembler).await.or(cause);
                if let Some(pieces) = assembler.assemble() {
                    return Ok(pieces);
                }
            }
            if !Box::pin(self.await_return(began)).await {
                break;
            }
        }
        let cause = cause.map(|(server, failure)| format!(" (server {server}: {failure})")).unwrap_or_default();
        Err(Unreadable { chunk: chunk.id, cause })
    }

    /// The fewest reads that should give the wanted bytes, each a server and the stripes to ask it for.
    pub(super) fn first_reads(&self, group: &Group, assembler: &Assembler) -> Vec<(ServerId, Range<usize>)> {
        let conditions = self.conditions.read();
        let is_fast = |server: &ServerId| {
            let is_avoided = |until: Instant| Instant::now() < until;
            conditions
                .get(server)
                .is_some_and(|it| it.is_up() && it.slow.is_none() && !it.reads_avoid_until.is_some_and(is_avoided))
        };
        let (k, all) = (assembler.chunk.layout.k(), &assembler.stripes);
        if assembler.chunk.codec.is_systematic() {
            let wanted = (0..k).filter_map(|row| Some((row, assembler.stripes_of_row(row)?)));
            let direct = wanted.map(|(row, stripes)| Some((group.row.get(row).copied().filter(is_fast)?, stripes)));
            if let Some(direct) = direct.collect() {
                return direct;
            }
        }
        let is_slow = |server: &ServerId| !is_fast(server) && conditions.get(server).is_some_and(|it| it.is_up());
        // A spare seldom has a shard, so a slow home comes before it.
        let homes = || group.servers().take(assembler.chunk.layout.width());
        let spares = group.servers().skip(assembler.chunk.layout.width()).filter(is_fast);
        homes()
            .filter(is_fast)
            .chain(homes().filter(is_slow))
            .chain(spares)
            .take(k)
            .map(|it| (it, all.clone()))
            .collect()
    }

    pub(super) fn avoid_for_reads(&self, map: &Map, server: ServerId) {
        if let Some(member) = map.member(server) {
            self.update(member, |condition| condition.reads_avoid_until = Some(Instant::now() + AVOID_SLOW_FOR));
        }
    }

    /// Asks more and more servers until the read is complete or none is left. Returns the last failure.
    async fn gather(self: &Arc<Self>, map: &Map, assembler: &mut Assembler) -> Option<(ServerId, Failure)> {
        let (id, all) = (assembler.chunk.id, assembler.stripes.clone());
        let group = &map.groups[map.group_of(id.position())];
        let ask = |(server, stripes): (ServerId, Range<usize>)| async move {
            let request = Request::Read { chunk: id, stripes: stripes.start as u32..stripes.end as u32 };
            (server, stripes, self.call(map, server, request).await)
        };
        let mut asked = self.first_reads(group, assembler);
        let mut awaited: Vec<ServerId> = asked.iter().map(|(server, _)| *server).collect();
        let mut pending: FuturesUnordered<_> = asked.iter().cloned().map(ask).collect();
        let (mut round, mut hedged, mut last_failure) = (0, false, None);
        // A server that should have one of the rows, and said that it has no shard.
        let mut missing = None;
        let mut began = Instant::now();
        while !assembler.is_complete() {
            let next = tokio::time::timeout(LAG_CHECK, pending.next()).await;
            let lags = |&server: &ServerId| {
                self.lags((server, Queue::Read, began), group.servers(), assembler.chunk.layout.k())
            };
            if next.is_err() && !awaited.iter().any(lags) {
                continue;
            }
            hedged |= next.is_err();
            let Ok(Some((server, stripes, outcome))) = next else {
                // All have answered, or one of those first asked lags. Round 1 adds the other servers that are up, and
                // round 2 those thought to be down. After that there is only waiting.
                (round, began) = (round + 1, Instant::now());
                if round > 2 && pending.is_empty() {
                    break;
                }
                for read in group.servers().filter(|&it| round > 1 || self.is_up(it)).map(|it| (it, all.clone())) {
                    if !asked.contains(&read) {
                        asked.push(read.clone());
                        pending.push(ask(read));
                    }
                }
                continue;
            };
            awaited.retain(|&other| other != server);
            let failure = match outcome {
                Ok(Reply::Blocks { shard, blocks }) => match assembler.add(shard, stripes, blocks) {
                    true => continue,
                    false => Failure::Damaged,
                },
                Ok(_) => Failure::unexpected_reply(),
                Err(Failure::Stale) if self.map.load().epoch > map.epoch => return None,
                Err(failure) => failure,
            };
            match failure {
                Failure::Damaged | Failure::Disk(_) => self.check_suspect(server, id),
                Failure::Absent if group.row.iter().take(assembler.chunk.layout.k()).any(|&it| it == server) => {
                    missing = Some(server);
                }
                _ => {}
            }
            last_failure = Some((server, failure));
        }
        // If a spare had the row, the shard is only out of place, and the server has lost nothing.
        if let Some(server) = missing.filter(|_| !assembler.has_all_rows()) {
            self.check_suspect(server, id);
        }
        if hedged {
            awaited.into_iter().for_each(|server| self.avoid_for_reads(map, server));
        }
        last_failure
    }

    /// Has a server check its shard of a chunk. It tells the workers what it finds, wherever they run.
    fn check_suspect(self: &Arc<Self>, server: ServerId, chunk: ChunkId) {
        if let Ok(permit) = self.suspect_checks.clone().try_acquire_owned() {
            let cluster = self.clone();
            tokio::spawn(async move {
                let _ = cluster.verify(&cluster.map(), server, vec![chunk]).await;
                drop(permit);
            });
        }
    }
}
