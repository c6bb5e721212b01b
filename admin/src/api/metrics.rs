//! Prometheus metrics. Labels name operations, jobs, servers, buckets and rules, and never a key or a user.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::State;
use axum::response::IntoResponse;
use http::{StatusCode, header};
use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tomos_gateway::client::http::escaped;
use tomos_gateway::objects::{ObjectError, Objects, Usage};

use super::Shared;
use super::error::{ApiError, ApiResult};
use super::shapes::job_name;
use crate::status::{
    DriveVitals, Health, ImportStatus, JobStatus, RuleKind, RuleStatus, ServerState, ServerStatus, Status,
};
use crate::workers::Totals;

/// The first so many buckets, by name, have series of their own.
const MAX_BUCKETS: usize = 1000;
/// A catalog that is away must not hold up the rest, which then matters most.
const CATALOG_WAIT: std::time::Duration = std::time::Duration::from_secs(2);

type Labels = Vec<(&'static str, String)>;
/// A metric's name, its help, and how to read it from a `T`.
type Reading<T> = (&'static str, &'static str, fn(&T) -> u64);

const STORE: [Reading<Status>; 16] = [
    ("usable_bytes", "About how many more bytes of objects fit", |status| status.bytes.usable),
    ("objects", "Stored versions of objects", |status| status.objects),
    ("logical_bytes", "What users stored, before coding", |status| status.bytes.logical),
    ("stored_bytes", "What the drives hold, garbage included", |status| status.bytes.stored),
    ("garbage_bytes", "What collection can give back", |status| status.bytes.garbage),
    ("available_bytes", "What the drives can still take", |status| status.bytes.available),
    ("chunks", "All chunks", |status| status.chunks.total),
    ("chunks_degraded", "Chunks that can be read, with fewer shards than intended", |status| status.chunks.degraded),
    ("chunks_lost", "Chunks with too few shards within reach to be read", |status| status.chunks.lost),
    ("chunks_misplaced", "Chunks with a shard that is waiting to move", |status| status.chunks.misplaced),
    ("chunks_counting", "1 while shards are being counted again", |status| status.counting.into()),
    ("parity_intended", "Parity shards that new writes get", |status| status.parity.intended.into()),
    ("parity_achieved", "Parity shards of the weakest chunk", |status| status.parity.achieved.into()),
    ("tolerance_servers", "Servers that may still fail with nothing lost", |status| status.tolerance.servers.into()),
    ("tolerance_zones", "Zones that may still fail with nothing lost", |status| status.tolerance.zones.into()),
    ("map_epoch", "The version of the map of servers", |status| status.epoch),
];

const SERVER: [Reading<ServerStatus>; 7] = [
    ("server_slow", "1 while the server is so slow that it is passed over", |server| server.slow.into()),
    ("server_up", "1 if the server answers", |server| (server.state != ServerState::Down).into()),
    ("server_draining", "1 while the server is being emptied", |server| (server.state == ServerState::Draining).into()),
    ("server_shards", "Shards that the server holds", |server| server.shards),
    ("server_stored_bytes", "What the server's files take", |server| server.bytes),
    ("server_capacity_bytes", "The size of the server's file system", |server| server.capacity),
    ("server_available_bytes", "What the server can still take", |server| server.available),
];

const DRIVE_ERRORS: [Reading<DriveVitals>; 3] = [
    ("server_read_errors", "Reads that the server's drive has failed", |drive| drive.read_errors),
    ("server_write_errors", "Writes and flushes that the server's drive has failed", |drive| drive.write_errors),
    ("server_damaged_shards", "Shards on the server that have failed a check", |drive| drive.damaged_shards),
];

const JOB: [Reading<JobStatus>; 4] = [
    ("job_running", "1 while the job runs", |job| job.running.into()),
    ("job_backlog", "Work left in the job's current or last run", |job| job.total.saturating_sub(job.done)),
    ("job_incomplete", "1 if the last run left work undone", |job| {
        job.last.as_ref().is_some_and(|last| !last.complete).into()
    }),
    ("job_last_end_timestamp_seconds", "When the last run ended, or 0", |job| {
        job.last.as_ref().map_or(0, |last| last.at)
    }),
];

const RULE: [Reading<RuleStatus>; 5] = [
    ("rule_backlog", "Changes that wait to be sent under the rule", |rule| rule.backlog),
    ("rule_lag_seconds", "How long the oldest change for its destination has waited", |rule| rule.lag_seconds),
    ("rule_catching_up", "1 while replication goes through the whole bucket", |rule| rule.catching_up.into()),
    ("rule_failing", "1 while delivery to its destination fails", |rule| rule.problem.is_some().into()),
    ("rule_given_up", "Events dropped, or versions not replicated, for its destination", |rule| rule.given_up),
];

const IMPORT: [Reading<ImportStatus>; 4] = [
    ("import_running", "1 while an import from the remote runs", |import| import.running.into()),
    ("import_copied_versions", "Versions that its latest import has copied", |import| import.copied),
    ("import_copied_bytes", "Bytes that its latest import has copied", |import| import.bytes),
    ("import_problems", "What its latest import could not bring", |import| import.problems),
];

const REPAIR: [Reading<Totals>; 7] = [
    ("rebuilt_shards", "Shards restored by repair", |totals| totals.shards_rebuilt.load(Relaxed)),
    ("rebuilt_bytes", "Bytes of shards restored by repair", |totals| totals.bytes_rebuilt.load(Relaxed)),
    ("moved_shards", "Shards moved to another server", |totals| totals.shards_moved.load(Relaxed)),
    ("moved_bytes", "Bytes of shards moved to another server", |totals| totals.bytes_moved.load(Relaxed)),
    ("scrubbed_bytes", "Bytes read and verified by scrub", |totals| totals.bytes_scrubbed.load(Relaxed)),
    ("damaged_shards", "Shards found to be damaged", |totals| totals.shards_damaged.load(Relaxed)),
    ("listed_chunks", "Chunks that the workers looked at one by one", |totals| totals.chunks_listed.load(Relaxed)),
];

fn family(registry: &mut Registry, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, u64)>) {
    let family = Family::<Labels, Gauge<u64, AtomicU64>>::default();
    for (labels, value) in series {
        family.get_or_create(&labels).set(value);
    }
    registry.register(name, help, family);
}

fn labels_of_rule(rule: &RuleStatus) -> Labels {
    let kind = if rule.kind == RuleKind::Events { "events" } else { "replication" };
    let to = [rule.target.as_str()].into_iter().chain(rule.destination.as_deref()).collect::<Vec<_>>().join(":");
    // A bucket's owner chooses the id, and it must not be able to end its label.
    let id = rule
        .rule
        .chars()
        .map(|it| if it.is_control() || matches!(it, '"' | '\\') { escaped(&it.to_string()) } else { it.into() });
    vec![("kind", kind.into()), ("bucket", rule.bucket.clone()), ("rule", id.collect()), ("target", to)]
}

fn register_status(registry: &mut Registry, status: &Status) {
    let states = [("ok", Health::Ok), ("degraded", Health::Degraded), ("lost", Health::Lost)];
    let states = states.map(|(name, health)| (vec![("state", name.to_owned())], (health == status.health).into()));
    family(registry, "health", "1 for the state that the store is in", states);
    family(registry, "build_info", "The gateway's version", [(vec![("version", status.version.clone())], 1)]);
    for (name, help, read) in STORE {
        registry.register(name, help, ConstGauge::new(read(status)));
    }
    let labels = |server: &ServerStatus| vec![("server", server.id.clone()), ("zone", server.zone.clone())];
    for (name, help, read) in DRIVE_ERRORS {
        let errors = Family::<Labels, Counter>::default();
        status.servers.iter().for_each(|server| _ = errors.get_or_create(&labels(server)).inc_by(read(&server.drive)));
        registry.register(name, help, errors);
    }
    let latencies = Family::<Labels, Gauge<f64, AtomicU64>>::default();
    for server in &status.servers {
        for (call, latency) in [("read", server.drive.read_microseconds), ("flush", server.drive.flush_microseconds)] {
            let labels = [labels(server), vec![("call", call.to_owned())]].concat();
            latency.inspect(|&latency| _ = latencies.get_or_create(&labels).set(latency as f64 / 1e6));
        }
    }
    registry.register("server_latency_seconds", "The median of the drive's latest calls within a minute", latencies);
    for (name, help, read) in SERVER {
        family(registry, name, help, status.servers.iter().map(|server| (labels(server), read(server))));
    }
    for (name, help, read) in RULE {
        family(registry, name, help, status.rules.iter().map(|rule| (labels_of_rule(rule), read(rule))));
    }
    for (name, help, read) in IMPORT {
        family(registry, name, help, status.imports.iter().map(|it| (vec![("remote", it.remote.clone())], read(it))));
    }
    for (name, help, read) in JOB {
        // Prometheus keeps the label `job` for itself.
        let labels = |job: &JobStatus| vec![("kind", job_name(job.kind).to_owned())];
        family(registry, name, help, status.jobs.iter().map(|job| (labels(job), read(job))));
    }
}

async fn register_buckets(registry: &mut Registry, objects: &Objects) -> Result<(), ObjectError> {
    let (mut buckets, quotas) =
        (objects.bucket_summaries(None, MAX_BUCKETS + 1).await?, objects.quotas(None, MAX_BUCKETS).await?);
    let omitted = ConstGauge::new(u64::from(buckets.len() > MAX_BUCKETS));
    registry.register("buckets_omitted", "1 if there are more buckets than have series", omitted);
    buckets.truncate(MAX_BUCKETS);
    let labels = |name: &String| vec![("bucket", name.clone())];
    let series = |read: fn(Usage) -> u64| buckets.iter().map(move |bucket| (labels(&bucket.name), read(bucket.usage)));
    family(registry, "bucket_objects", "Stored versions of objects in the bucket", series(|usage| usage.objects));
    family(registry, "bucket_bytes", "What those versions hold, before coding", series(|usage| usage.bytes));
    family(
        registry,
        "bucket_quota_bytes",
        "The bucket's quota",
        quotas.iter().map(|(name, quota)| (labels(name), *quota)),
    );
    Ok(())
}

/// Report metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "Monitoring",
    responses((status = 200, description = "Prometheus text, version 0.0.4", body = String)))]
pub(super) async fn metrics(State(api): Shared) -> ApiResult<impl IntoResponse> {
    let (status, totals) = (api.node.status().await, api.node.repair_totals());
    let mut registry = Registry::with_prefix("tomos");
    register_status(&mut registry, &status);
    for (name, help, read) in REPAIR {
        registry.register(name, help, ConstCounter::new(read(totals)));
    }
    api.node.s3.register_metrics(&mut registry);
    let _ = tokio::time::timeout(CATALOG_WAIT, register_buckets(&mut registry, &api.node.objects)).await;
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)
        .map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}
