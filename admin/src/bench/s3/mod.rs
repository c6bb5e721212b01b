//! `tomos bench s3`: load for any S3 server. It checks all that it reads, and removes all that it writes.
//!
//! A run writes under `tomos-bench/runs/RANDOM/`, but for the objects that it is told to keep, which go under
//! `tomos-bench/kept/NAME/`. The first request that fails ends the run.

mod args;
mod bucket;
mod client;
mod content;
mod dataset;
mod load;
mod measure;
mod stats;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

pub(crate) use args::Args;
use client::Client;
use dataset::Dataset;
use load::{Load, Target, Work};
use measure::Measurement;
pub(crate) use measure::Row;

/// Without `--objects`, the dataset has this many bytes, in at most [`DEFAULT_OBJECTS`] objects.
const DEFAULT_DATASET_BYTES: u64 = 256 << 20;
const DEFAULT_OBJECTS: u64 = 1000;

/// Runs the loads, adding to `rows` as each ends, so that a failure does not lose the earlier figures.
pub(crate) async fn run(args: Args, rows: &mut Vec<Row>) -> anyhow::Result<()> {
    let client = Arc::new(Client::new(&args)?);
    if let Some(name) = &args.remove {
        let removed = bucket::delete_under(&client, &kept_prefix(name)).await?;
        ensure!(removed > 0, "nothing is kept as {name} in the bucket {}", args.bucket);
        return if args.bucket == args::DEFAULT_BUCKET { bucket::delete_if_empty(&client).await } else { Ok(()) };
    }

    let prefix = format!("tomos-bench/runs/{:016x}/", fastrand::u64(..));
    let run = Run { args, client, prefix, stop: CancellationToken::new() };
    let (mut interrupts, mut terminations) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let second_signal = async {
        tokio::select! { _ = interrupts.recv() => {}, _ = terminations.recv() => {} }
        tracing::warn!("stopping and cleaning up; interrupt again to leave at once");
        run.stop.cancel();
        tokio::select! { _ = interrupts.recv() => {}, _ = terminations.recv() => {} }
    };
    tokio::select! {
        outcome = run.measure_and_clean(rows) => outcome,
        () = second_signal => bail!("interrupted; {}", run.leftovers()),
    }
}

fn kept_prefix(name: &str) -> String {
    format!("tomos-bench/kept/{name}/")
}

struct Run {
    args: Args,
    client: Arc<Client>,
    /// Of everything that this run must remove.
    prefix: String,
    stop: CancellationToken,
}

impl Run {
    async fn measure_and_clean(&self, rows: &mut Vec<Row>) -> anyhow::Result<()> {
        let created = bucket::prepare(&self.client, &self.prefix).await?;
        let measured = async {
            for &size in &self.args.size {
                self.measure_size(size, rows).await?;
            }
            anyhow::Ok(())
        };
        let measured = measured.await;
        let cleaned = async {
            bucket::delete_under(&self.client, &self.prefix).await?;
            if created { bucket::delete_if_empty(&self.client).await } else { Ok(()) }
        };
        match (measured, cleaned.await.with_context(|| self.leftovers())) {
            (Err(failure), Err(cleanup)) => bail!("{failure:#}\n{cleanup:#}"),
            (measured, cleaned) => measured.and(cleaned),
        }
    }

    async fn measure_size(&self, size: u64, rows: &mut Vec<Row>) -> anyhow::Result<()> {
        let Args { load, concurrency, objects, keep, range_size, page_size, .. } = &self.args;
        let root = keep.as_deref().map_or_else(|| self.prefix.clone(), kept_prefix);
        let count = objects.unwrap_or((DEFAULT_DATASET_BYTES / size).clamp(1, DEFAULT_OBJECTS));
        let mut dataset = Dataset { prefix: format!("{root}{size}/"), size, count };
        let needs_dataset = objects.is_some() || keep.is_some() || load.iter().any(|&load| load != Load::Put);
        let missing = if needs_dataset { bucket::missing(&self.client, &mut dataset).await? } else { Vec::new() };
        let scratch = format!("{}put/", self.prefix);
        let target = Arc::new(Target { dataset, scratch, range_size: *range_size, page_size: *page_size });

        self.measure(&target, Work::Fill(missing), concurrency.iter().copied().max().unwrap_or(1), rows).await?;
        for &load in load {
            for &concurrency in concurrency {
                self.measure(&target, Work::Load(load), concurrency, rows).await?;
            }
        }
        Ok(())
    }

    async fn measure(
        &self,
        target: &Arc<Target>,
        work: Work,
        concurrency: u16,
        rows: &mut Vec<Row>,
    ) -> anyhow::Result<()> {
        let (requests, duration) = match (&work, self.args.requests) {
            (Work::Fill(missing), _) => (missing.len() as u64, Duration::MAX),
            (Work::Load(_), Some(requests)) => (requests, Duration::MAX),
            (Work::Load(_), None) => (u64::MAX, self.args.duration),
        };
        let (client, target, stop) = (self.client.clone(), target.clone(), self.stop.clone());
        Measurement { client, target, work, concurrency, requests, duration, stop }.run(rows).await?;
        ensure!(!self.stop.is_cancelled(), "interrupted");
        Ok(())
    }

    fn leftovers(&self) -> String {
        format!("objects may be left under {} in the bucket {}", self.prefix, self.args.bucket)
    }
}
