//! Reading part of a chunk: from the rows themselves if their servers have them, and otherwise from any `k` shards.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tomos_codec::Decoder;

use super::lag::{LAG_CHECK, Queue};
use super::{Cluster, MAX_RETURNS};
use crate::ids::{ChunkId, ServerId};
use crate::map::{Group, Map};
use crate::message::{Failure, Reply, Request};
use crate::shard::{Chunk, Shard};

/// How long reads keep away from a server that they did not wait for.
const AVOID_SLOW_FOR: Duration = Duration::from_secs(3);
/// A shard that moves between two questions is missed by both, so a failed read is tried again.
const ATTEMPTS: usize = 3;

/// Fewer than `k` intact shards of a chunk could be reached.
#[derive(Clone, Debug, thiserror::Error)]
#[error("too few shards of chunk {chunk} can be read{cause}")]
pub struct Unreadable {
    chunk: ChunkId,
    cause: String,
}

/// The intact blocks that a read has so far.
pub(super) struct Gathered {
    chunk: Chunk,
    range: Range<usize>,
    stripes: Range<usize>,
    /// For each stripe, by ascending shard number.
    blocks: Vec<Vec<(usize, Bytes)>>,
}

impl Gathered {
    pub(super) fn new(chunk: Chunk, range: Range<usize>) -> Self {
        let stripes = range.start / chunk.whole_stripe_len()..range.end.div_ceil(chunk.whole_stripe_len());
        Gathered { chunk, range, blocks: vec![Vec::new(); stripes.len()], stripes }
    }

    /// The part of a stripe that is wanted, and the length of its rows.
    fn wanted(&self, stripe: usize) -> (Range<usize>, usize) {
        let (start, len) = (stripe * self.chunk.whole_stripe_len(), self.chunk.stripe_len(stripe));
        (self.range.start.saturating_sub(start)..(self.range.end - start).min(len), self.chunk.code().row_len(len))
    }

    fn wanted_rows(&self, stripe: usize) -> Range<usize> {
        let (wanted, row_len) = self.wanted(stripe);
        wanted.start / row_len..wanted.end.div_ceil(row_len)
    }

    /// The stripes in which a row is wanted.
    fn stripes_of_row(&self, row: usize) -> Option<Range<usize>> {
        let mut stripes = self.stripes.clone().filter(|&stripe| self.wanted_rows(stripe).contains(&row));
        let first = stripes.next()?;
        Some(first..stripes.next_back().unwrap_or(first) + 1)
    }

    /// Keeps the blocks that pass their checks, and says whether all did.
    pub(super) fn add(&mut self, claimed: Shard, stripes: Range<usize>, bytes: Bytes) -> bool {
        // Only the shard's number is taken on trust, and the checksums cover that.
        let shard = self.chunk.shard(claimed.index.into());
        if !shard.is_valid() || bytes.len() != shard.span(stripes.clone()).len() {
            return false;
        }
        let (base, mut all_intact) = (shard.span(stripes.clone()).start, true);
        for stripe in stripes {
            let start = shard.span(stripe..stripe + 1).start - base;
            let have = &mut self.blocks[stripe - self.stripes.start];
            match (
                shard.checked_block(stripe, &bytes[start..]),
                have.binary_search_by_key(&shard.index.into(), |it| it.0),
            ) {
                (Some(block), Err(at)) => have.insert(at, (shard.index.into(), bytes.slice_ref(block))),
                (Some(_), Ok(_)) => {}
                (None, _) => all_intact = false,
            }
        }
        all_intact
    }

    fn has_rows(&self, stripe: usize) -> bool {
        let have = &self.blocks[stripe - self.stripes.start];
        self.chunk.codec.is_systematic() && self.wanted_rows(stripe).all(|row| have.iter().any(|it| it.0 == row))
    }

    fn is_complete(&self) -> bool {
        let mut stripes = self.stripes.clone().zip(&self.blocks);
        stripes.all(|(stripe, have)| have.len() >= self.chunk.layout.k() || self.has_rows(stripe))
    }

    /// The wanted bytes, in order; `None` unless complete.
    pub(super) fn assemble(&self) -> Option<Vec<Bytes>> {
        let (mut pieces, mut planned) = (Vec::new(), None::<(Vec<usize>, Decoder)>);
        for (stripe, have) in self.stripes.clone().zip(&self.blocks) {
            let (wanted, row_len) = self.wanted(stripe);
            let mut decoded = Vec::new();
            if !self.has_rows(stripe) {
                let (numbers, shards): (Vec<_>, Vec<_>) =
                    have.get(..self.chunk.layout.k())?.iter().map(|(number, block)| (*number, &block[..])).unzip();
                if planned.as_ref().is_none_or(|(for_numbers, _)| *for_numbers != numbers) {
                    planned = Some((numbers.clone(), Decoder::new(self.chunk.code(), &numbers).ok()?));
                }
                let decoder = &mut planned.as_mut()?.1;
                let mut rows = vec![0; decoder.lost_rows().len() * row_len];
                decoder.decode(&shards, &mut rows.chunks_mut(row_len).collect::<Vec<_>>());
                let mut rows = Bytes::from(rows);
                decoded = decoder.lost_rows().iter().map(|&row| (row, rows.split_to(row_len))).collect();
            }
            for row in self.wanted_rows(stripe) {
                // The dispersed code has all its rows decoded, so its shards are never taken for rows.
                let (start, (_, block)) = (row * row_len, decoded.iter().chain(have).find(|it| it.0 == row)?);
                pieces.push(block.slice(wanted.start.saturating_sub(start)..(wanted.end - start).min(row_len)));
            }
        }
        Some(pieces)
    }
}

impl Cluster {
    /// A range of a chunk's bytes, which must lie within it. Every byte has passed a checksum.
    pub async fn read(self: &Arc<Self>, chunk: Chunk, range: Range<usize>) -> Result<Vec<Bytes>, Unreadable> {
        let (mut gathered, mut cause) = (Gathered::new(chunk, range), None);
        for _ in 0..MAX_RETURNS {
            let began = Instant::now();
            for _ in 0..ATTEMPTS {
                cause = self.gather(&self.map(), &mut gathered).await.or(cause);
                if let Some(pieces) = gathered.assemble() {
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

    /// The fewest questions that should give the wanted bytes.
    pub(super) fn first_questions(&self, group: &Group, gathered: &Gathered) -> Vec<(ServerId, Range<usize>)> {
        let conditions = self.conditions.read();
        let prompt = |server: &ServerId| {
            let is_avoided = |until: Instant| Instant::now() < until;
            conditions
                .get(server)
                .is_some_and(|it| it.is_up() && it.slow.is_none() && !it.reads_avoid_until.is_some_and(is_avoided))
        };
        let (k, all) = (gathered.chunk.layout.k(), &gathered.stripes);
        if gathered.chunk.codec.is_systematic() {
            let wanted = (0..k).filter_map(|row| Some((row, gathered.stripes_of_row(row)?)));
            let direct = wanted.map(|(row, stripes)| Some((group.row.get(row).copied().filter(prompt)?, stripes)));
            if let Some(direct) = direct.collect() {
                return direct;
            }
        }
        let is_slow = |server: &ServerId| !prompt(server) && conditions.get(server).is_some_and(|it| it.is_up());
        // A spare seldom has a shard, so a slow home comes before it.
        let homes = || group.servers().take(gathered.chunk.layout.width());
        let spares = group.servers().skip(gathered.chunk.layout.width()).filter(prompt);
        homes()
            .filter(prompt)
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
    async fn gather(self: &Arc<Self>, map: &Map, gathered: &mut Gathered) -> Option<(ServerId, Failure)> {
        let (id, all) = (gathered.chunk.id, gathered.stripes.clone());
        let group = &map.groups[map.group_of(id.position())];
        let ask = |(server, stripes): (ServerId, Range<usize>)| async move {
            let request = Request::Read { chunk: id, stripes: stripes.start as u32..stripes.end as u32 };
            (server, stripes, self.call(map, server, request).await)
        };
        let mut asked = self.first_questions(group, gathered);
        let mut awaited: Vec<ServerId> = asked.iter().map(|(server, _)| *server).collect();
        let mut pending: FuturesUnordered<_> = asked.iter().cloned().map(ask).collect();
        let (mut round, mut hedged, mut last_failure, mut missing) = (0, false, None, None);
        let mut began = Instant::now();
        while !gathered.is_complete() {
            let next = tokio::time::timeout(LAG_CHECK, pending.next()).await;
            let lags = |&server: &ServerId| {
                self.lags((server, Queue::Read, began), group.servers(), gathered.chunk.layout.k())
            };
            if next.is_err() && !awaited.iter().any(lags) {
                continue;
            }
            hedged |= next.is_err();
            let Ok(Some((server, stripes, outcome))) = next else {
                // First the other servers that are up, and as a last resort those thought to be down.
                (round, began) = (round + 1, Instant::now());
                if round > 2 && pending.is_empty() {
                    break;
                }
                for question in group.servers().filter(|&it| round > 1 || self.is_up(it)).map(|it| (it, all.clone())) {
                    if !asked.contains(&question) {
                        asked.push(question.clone());
                        pending.push(ask(question));
                    }
                }
                continue;
            };
            awaited.retain(|&other| other != server);
            let failure = match outcome {
                Ok(Reply::Blocks { shard, blocks }) => match gathered.add(shard, stripes, blocks) {
                    true => continue,
                    false => Failure::Damaged,
                },
                Ok(_) => Failure::unexpected_reply(),
                Err(Failure::Stale) if self.map.load().epoch > map.epoch => return None,
                Err(failure) => failure,
            };
            match failure {
                Failure::Damaged | Failure::Disk(_) => self.suspect(server, id),
                Failure::Absent if group.row.iter().take(gathered.chunk.layout.k()).any(|&it| it == server) => {
                    missing = Some(server);
                }
                _ => {}
            }
            last_failure = Some((server, failure));
        }
        if let Some(server) = missing.filter(|_| !all.clone().all(|stripe| gathered.has_rows(stripe))) {
            self.suspect(server, id);
        }
        awaited.into_iter().filter(|_| hedged).for_each(|server| self.avoid_for_reads(map, server));
        last_failure
    }

    /// Has a server check its shard of a chunk. It tells the workers what it finds, wherever they run.
    fn suspect(self: &Arc<Self>, server: ServerId, chunk: ChunkId) {
        if let Ok(place) = self.suspicions.clone().try_acquire_owned() {
            let cluster = self.clone();
            tokio::spawn(async move {
                let _ = cluster.verify(&cluster.map(), server, vec![chunk]).await;
                drop(place);
            });
        }
    }
}
