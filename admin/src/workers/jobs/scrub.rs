//! Reading every shard back from its device, so that damage is found while it can still be repaired.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tomos_chunkstore::map::{Map, Member};
use tomos_chunkstore::{Condition, DriveId, Failure, Held, Level, Place, ServerId};
use tomos_gateway::catalog::{Batch, Record, Table};

use crate::status::JobKind;
use crate::store::unix_now;
use crate::workers::health::counts::Counts;
use crate::workers::jobs::repair;
use crate::workers::runner::{Job, Outcome, Run};
use crate::workers::{Context, JobError};

/// Each drive's place is saved this often, and a restart goes on from there.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);
/// What a scrub that nobody asked for reads of each drive in a second.
const ROUTINE_RATE: f64 = 32e6;
/// Objects named in the outcome.
const MAX_NAMES: usize = 10;

/// How far scrubbing has come.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Cursor {
    /// When the last whole scrub ended, in seconds since 1970.
    finished: u64,
    /// For one that is under way, 0 and the ticket that it serves. The first release has its own place in the 0.
    under_way: Option<(u64, Option<u64>)>,
}

impl Record for Cursor {
    const NAME: &'static str = "scrub cursor";
}

/// How far each drive has come in the scrub that is under way, or in the last one if that could not finish them all.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Places {
    /// The cursor's `finished`, which tells these from the places of an earlier one.
    after: u64,
    checked: u64,
    /// `None` for a drive that is done.
    drives: BTreeMap<DriveId, Option<Place>>,
}

impl Record for Places {
    const NAME: &'static str = "scrub places";
}

impl Places {
    fn key() -> Vec<u8> {
        Table::Worker.key(&[b"places"])
    }
}

/// The places that belong to a cursor.
async fn places_of(context: &Context, cursor: Cursor) -> Result<Option<Places>, JobError> {
    Ok(context.store.catalog().get::<Places>(&Places::key()).await?.filter(|places| places.after == cursor.finished))
}

impl Cursor {
    fn is_due(&self, context: &Context) -> bool {
        self.under_way.is_some() || unix_now().abs_diff(self.finished) >= context.settings.scrub_every.as_secs()
    }

    fn key() -> Vec<u8> {
        Table::Worker.key(&[b"scrub"])
    }

    /// The first scrub of a store is due one interval after it was made.
    async fn load(context: &Context) -> Result<Cursor, JobError> {
        match context.store.catalog().get(&Cursor::key()).await? {
            Some(cursor) => Ok(cursor),
            None => Cursor { finished: unix_now(), under_way: None }.save(context, None).await,
        }
    }

    async fn save(self, context: &Context, places: Option<Places>) -> Result<Cursor, JobError> {
        let mut batch = Batch::default();
        match places {
            Some(places) => batch.put(Places::key(), &places),
            None => batch.delete(Places::key()),
        }
        batch.put(Cursor::key(), &self);
        context.store.catalog().commit(batch).await?;
        Ok(self)
    }
}

pub(crate) struct Scrub;

#[async_trait]
impl Job for Scrub {
    fn kind(&self) -> JobKind {
        JobKind::Scrub
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        let cursor = Cursor::load(context).await?;
        let can_go_on = |places: Places| {
            let is_unfinished = |member: &&Member| places.drives.get(&member.drive) != Some(&None);
            let is_ready = |it: Condition| it.is_up() && it.details.supported > Level::FIRST;
            let condition = |member: &Member| context.store.cluster().condition(member.id);
            context.store.map().members.iter().filter(is_unfinished).filter_map(condition).any(is_ready)
        };
        Ok(cursor.is_due(context) || places_of(context, cursor).await?.is_some_and(can_go_on))
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let (context, ticket) = (&*run.context, run.request.map(|request| request.ticket));
        let cursor = Cursor::load(context).await?;
        // Between two scrubs, a run only finishes the drives that the last one could not.
        let catches_up = ticket.is_none() && !cursor.is_due(context);
        let under_way = (!catches_up).then_some((0, ticket));
        let saved = places_of(context, cursor).await?.filter(|_| catches_up || cursor.under_way == under_way);
        let places = Mutex::new(saved.unwrap_or(Places { after: cursor.finished, ..Places::default() }));
        context.probe_and_recount().await?;

        // Before packing, which would take the journal's damage away unseen.
        let mut in_journal = if catches_up { 0 } else { scrub_journal(context).await };
        // So that what was stored a moment ago is in shards, and is checked too.
        if ticket.is_some()
            && let Err(error) = super::pack::drain(context).await
        {
            run.note_failure(&error);
        }
        let Findings { damaged, skipped } = scrub_drives(run, Cursor { under_way, ..cursor }, &places).await?;
        if is_overtaken(run) {
            return Ok(Outcome { complete: true, message: "starting over, as an operator asked".into() });
        }
        let finished = if catches_up { cursor.finished } else { unix_now() };
        let left = skipped.map(|_| Places { after: finished, ..places.lock().clone() });
        let ended = Cursor { finished, under_way: None };
        if catches_up {
            if let Some(server) = skipped {
                ended.save(context, left).await?;
                let message = format!("server {server} could not be checked{}", run.failure_suffix());
                return Ok(Outcome { complete: false, message });
            }
            // Only now, so that a drive which keeps failing does not have the journal read at every try.
            in_journal = scrub_journal(context).await;
        }

        let checked = run.progress().0;
        let counts = repair_findings(run).await?;
        ended.save(context, left).await?;
        let repaired = repair::outcome(run, &counts);
        let mut message = format!("checked {checked} shards, of which {damaged} were damaged; {}", repaired.message);
        if in_journal > 0 {
            message += &format!("; damaged shards in the catalog's journal: {in_journal}");
        }
        if let Some(server) = skipped {
            message += &format!("; server {server} could not be checked, and will be once it answers");
        }
        message += &name_lost_objects(context, counts).await?;
        Ok(Outcome { complete: repaired.complete && skipped.is_none(), message })
    }
}

/// What the drives gave in one run.
struct Findings {
    damaged: u64,
    /// The first server that could not be checked.
    skipped: Option<ServerId>,
}

/// Reads the embedded catalog's journal, if there is one, and returns how many of its shards were damaged.
async fn scrub_journal(context: &Context) -> u64 {
    let Some(embedded) = &context.store.embedded else { return 0 };
    let damaged = embedded.verify().await;
    context.totals.shards_damaged.fetch_add(damaged, Ordering::Relaxed);
    damaged
}

/// Scrubs all drives at once, each from its place. Meanwhile it keeps saving the places, with `cursor`.
async fn scrub_drives(run: &Run, cursor: Cursor, places: &Mutex<Places>) -> Result<Findings, JobError> {
    let (map, cluster) = (run.context.store.map(), run.context.store.cluster());
    let shards = map.members.iter().filter_map(|it| cluster.condition(it.id)?.report).map(|it| it.usage.shards);
    run.set_remaining(shards.sum::<u64>().saturating_sub(places.lock().checked));

    let mut drives = std::pin::pin!(join_all(map.members.iter().map(|member| scrub_drive(run, member, places))));
    let outcomes = loop {
        if let Ok(outcomes) = tokio::time::timeout(SAVE_INTERVAL, &mut drives).await {
            break outcomes;
        }
        let now = places.lock().clone();
        cursor.save(&run.context, Some(now)).await?;
    };
    let mut findings = Findings { damaged: 0, skipped: None };
    for (member, outcome) in map.members.iter().zip(outcomes) {
        match outcome {
            Ok(damaged) => findings.damaged += damaged,
            Err(failure) => {
                run.note_failure(&format!("server {}: {failure}", member.id));
                findings.skipped.get_or_insert(member.id);
            }
        }
    }
    Ok(findings)
}

/// Mends the journal, counts every shard without trusting a digest, and restores what is missing.
async fn repair_findings(run: &Run) -> Result<Counts, JobError> {
    let context = &*run.context;
    run.maintain_journal().await?;
    context.store.probe_all().await;
    context.erasing_due.store(true, Ordering::Relaxed);
    context.request_full_walk();
    context.search_for_vanished().await?;
    repair::restore(run).await
}

/// The end of the outcome's message, with the first few objects that are lost.
async fn name_lost_objects(context: &Context, counts: Counts) -> Result<String, JobError> {
    let mut blobs = context.blobs_at_risk(&Counts { degraded: 0, ..counts }).await?;
    blobs.retain(|&(_, lost)| lost);
    let objects = crate::workers::name_objects(context, &blobs).await?;
    let lost = objects.iter().filter(|object| object.lost).take(MAX_NAMES);
    Ok(lost.map(|object| format!("; lost: {}/{}", object.bucket, object.key)).collect())
}

/// Whether an operator has asked for a scrub during one that nobody asked for.
fn is_overtaken(run: &Run) -> bool {
    run.request.is_none() && run.context.is_requested(JobKind::Scrub)
}

/// Has a server check its shards, at its own pace, and returns how many were damaged.
async fn scrub_drive(run: &Run, member: &Member, places: &Mutex<Places>) -> Result<u64, Failure> {
    let (context, server) = (&*run.context, member.id);
    let (store, condition) = (&context.store, context.store.cluster().condition(server).unwrap_or_default());
    if places.lock().drives.get(&member.drive) == Some(&None) {
        return Ok(0);
    }
    if let Some(problem) = condition.problem {
        let idle = !store.map().groups.iter().any(|group| group.servers().any(|it| it == server));
        return if idle { Ok(0) } else { Err(Failure::Unreachable(problem)) };
    }
    if condition.details.supported == Level::FIRST {
        return Err(Failure::Unusable("it runs an older tomos; restart it with this one".into()));
    }
    let (mut next, mut damaged) =
        (places.lock().drives.get(&member.drive).copied().unwrap_or(Some(Place::default())), 0);
    while let Some(from) = next.filter(|_| !is_overtaken(run)) {
        let started = Instant::now();
        let (shards, place) = store.cluster().scrub(server, from).await?;
        claim_strays(run, &store.map(), server, &shards).await;
        let bytes = shards.iter().map(|held| held.shard.payload_len() as u64).sum();
        let found = shards.iter().filter(|held| held.damaged).count() as u64;
        context.totals.bytes_scrubbed.fetch_add(bytes, Ordering::Relaxed);
        context.totals.shards_damaged.fetch_add(found, Ordering::Relaxed);
        run.advance(shards.len() as u64, bytes);
        (next, damaged) = (place, damaged + found);
        {
            let mut places = places.lock();
            places.checked += shards.len() as u64;
            places.drives.insert(member.drive, next);
        }
        if run.request.is_none() && next.is_some() {
            tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / ROUTINE_RATE).saturating_sub(started.elapsed()))
                .await;
        }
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
