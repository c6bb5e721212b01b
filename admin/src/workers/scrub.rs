//! Reading every shard back from its device, so that damage is found while it can still be repaired.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{Failure, Held, ServerId};
use tomos_gateway::catalog::{Batch, Record, Table};

use super::runner::{Job, Outcome, Run};
use super::{Context, JobError, repair};
use crate::status::JobKind;
use crate::store::unix_now;

/// The positions are gone through in this many slices, and a restart goes on from the last one saved.
const SLICES: u64 = 256;
const SAVE_INTERVAL: Duration = Duration::from_secs(5);
const BATCH_BYTES: u64 = 4 << 20;
const BATCH_SHARDS: usize = 256;
/// What a scrub that nobody asked for reads of each drive in a second.
const ROUTINE_RATE: f64 = 32e6;
/// Objects named in the outcome.
const MAX_NAMES: usize = 10;

/// How far scrubbing has come.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cursor {
    /// When the last whole scrub ended, in seconds since 1970.
    finished: u64,
    /// The next slice of one that is under way, and the ticket that it serves.
    under_way: Option<(u64, Option<u64>)>,
}

impl Record for Cursor {
    const NAME: &'static str = "scrub cursor";
}

impl Cursor {
    fn key() -> Vec<u8> {
        Table::Worker.key(&[b"scrub"])
    }

    /// The first scrub of a store is due one interval after it was made.
    async fn load(context: &Context) -> Result<Cursor, JobError> {
        match context.store.catalog().get(&Cursor::key()).await? {
            Some(cursor) => Ok(cursor),
            None => Cursor { finished: unix_now(), under_way: None }.save(context).await,
        }
    }

    async fn save(self, context: &Context) -> Result<Cursor, JobError> {
        let mut batch = Batch::default();
        batch.put(Cursor::key(), &self);
        context.store.catalog().commit(batch).await?;
        Ok(self)
    }
}

pub(super) struct Scrub;

#[async_trait]
impl Job for Scrub {
    fn kind(&self) -> JobKind {
        JobKind::Scrub
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        let cursor = Cursor::load(context).await?;
        Ok(cursor.under_way.is_some() || unix_now().abs_diff(cursor.finished) >= context.settings.scrub_every.as_secs())
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let (context, ticket) = (&*run.context, run.request.map(|request| request.ticket));
        let (cursor, mut saved) = (Cursor::load(context).await?, Instant::now());
        let first = cursor.under_way.filter(|&(_, serves)| serves == ticket).map_or(0, |(slice, _)| slice);
        context.look_afresh().await?;
        let (map, cluster) = (context.store.map(), context.store.cluster());
        let shards = map.members.iter().filter_map(|it| cluster.condition(it.id)?.report).map(|it| it.usage.shards);
        run.expect(shards.sum::<u64>() * (SLICES - first) / SLICES);
        let (mut skipped, mut damaged) = (BTreeSet::new(), 0);
        for slice in first..SLICES {
            if ticket.is_none() && context.is_requested(JobKind::Scrub) {
                return Ok(Outcome { complete: true, message: "starting over, as an operator asked".into() });
            }
            let (map, width) = (context.store.map(), u64::MAX / SLICES + 1);
            let positions = slice * width..=slice * width + (width - 1);
            let each = map.members.iter().map(|member| scrub_slice(run, member.id, positions.clone()));
            for (member, outcome) in map.members.iter().zip(join_all(each).await) {
                match outcome {
                    Ok(found) => damaged += found,
                    Err(failure) => {
                        run.note_failure(&format!("server {}: {failure}", member.id));
                        skipped.insert(member.id);
                    }
                }
            }
            if saved.elapsed() > SAVE_INTERVAL {
                Cursor { under_way: Some((slice + 1, ticket)), ..cursor }.save(context).await?;
                saved = Instant::now();
            }
        }
        context.store.maintain_journal(true).await?;
        context.store.probe_all().await;
        context.audit().await?;
        let checked = run.progress().0;
        let tally = repair::restore(run).await?;
        Cursor { finished: unix_now(), under_way: None }.save(context).await?;
        let repaired = repair::verdict(run, &tally);
        let mut message = format!("checked {checked} shards, of which {damaged} were damaged; {}", repaired.message);
        if let Some(server) = skipped.first() {
            message += &format!("; server {server} could not be checked");
        }
        let lost: Vec<_> = tally.at_risk.iter().copied().filter(|&(_, lost)| lost).collect();
        for object in super::name_objects(&context.objects, &lost).await?.iter().take(MAX_NAMES) {
            message += &format!("; lost: {}/{}", object.bucket, object.key);
        }
        Ok(Outcome { complete: repaired.complete && skipped.is_empty(), message })
    }
}

/// Has a server verify its shards in a range, and returns how many were damaged.
async fn scrub_slice(run: &Run, server: ServerId, positions: RangeInclusive<u64>) -> Result<u64, Failure> {
    let (store, mut next, mut damaged) = (&run.context.store, Some(*positions.start()), 0);
    if let Some(problem) = store.cluster().condition(server).and_then(|condition| condition.problem) {
        let idle = !store.map().groups.iter().any(|group| group.servers().any(|it| it == server));
        return if idle { Ok(0) } else { Err(Failure::Unreachable(problem)) };
    }
    let mut reopened = false;
    while let Some(from) = next {
        let map = store.map();
        let shards;
        (shards, next) = match store.cluster().list(&map, server, from..=*positions.end()).await {
            Err(Failure::Stale) if store.map().epoch > map.epoch => continue,
            // A probe has the server rebuild an index that turned out to be damaged.
            Err(Failure::Disk(_)) if !std::mem::replace(&mut reopened, true) => {
                store.cluster().probe(server, None).await;
                continue;
            }
            other => other?,
        };
        claim_strays(run, &map, server, &shards).await;
        let mut rest = &shards[..];
        while !rest.is_empty() {
            let mut bytes = 0;
            let count = rest.iter().take(BATCH_SHARDS).take_while(|held| {
                let room = bytes < BATCH_BYTES;
                bytes += if room { held.shard.payload_len() as u64 } else { 0 };
                room
            });
            let (batch, later) = rest.split_at(count.count());
            damaged += verify(run, &map, server, batch, bytes).await?;
            rest = later;
        }
    }
    Ok(damaged)
}

async fn verify(run: &Run, map: &Map, server: ServerId, batch: &[Held], bytes: u64) -> Result<u64, Failure> {
    let (context, chunks) = (&*run.context, batch.iter().map(|held| held.shard.chunk.id).collect());
    let found = context.pace.admit(bytes, context.store.cluster().verify(map, server, chunks)).await?;
    let damaged = found.iter().flatten().filter(|held| held.damaged).count() as u64;
    context.totals.bytes_scrubbed.fetch_add(bytes, Ordering::Relaxed);
    context.totals.shards_damaged.fetch_add(damaged, Ordering::Relaxed);
    run.advance(batch.len() as u64, bytes);
    if run.request.is_none() {
        tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / ROUTINE_RATE)).await;
    }
    Ok(damaged)
}

/// A rebuilt index can bring back shards of groups that a server has long left. Naming it in those groups again lets
/// the other jobs find them.
async fn claim_strays(run: &Run, map: &Arc<Map>, server: ServerId, shards: &[Held]) {
    let is_stray = |map: &Map, at: u64| !map.groups[map.group_of(at)].servers().any(|it| it == server);
    let strays: Vec<_> =
        shards.iter().map(|held| held.shard.chunk.id.position()).filter(|&at| is_stray(map, at)).collect();
    if strays.is_empty() {
        return;
    }
    let claimed = run.context.store.change(|map, _, _| {
        for &position in &strays {
            if map.member(server).is_some() && is_stray(map, position) {
                let group = map.group_of(position);
                map.groups[group].former.push(server);
            }
        }
        Ok(())
    });
    claimed.await.unwrap_or_else(|error| run.note_failure(&error));
}
