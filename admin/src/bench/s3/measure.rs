//! One measurement: many clients that each make one request after another, and the figures that result.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::client::Client;
use super::load::{Sample, Target, Work};
use super::stats::RequestStats;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(500);

/// The figures for one kind of request in one load.
#[derive(Serialize)]
pub(crate) struct Row {
    /// A load's name, or `fill` for writing the objects that it reads.
    pub load: &'static str,
    pub op: &'static str,
    /// Of each object, in bytes.
    pub size: u64,
    pub concurrency: u16,
    pub requests: u64,
    pub seconds: f64,
    pub requests_per_s: f64,
    pub mb_per_s: f64,
    pub p50_ms: f64,
    pub p90_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
}

/// A measurement about to be made.
pub(super) struct Measurement {
    pub(super) client: Arc<Client>,
    pub(super) target: Arc<Target>,
    pub(super) work: Work,
    pub(super) concurrency: u16,
    /// It ends after this many requests,
    pub(super) requests: u64,
    /// or starts none after this time,
    pub(super) duration: Duration,
    /// or after this, which the first failure also cancels.
    pub(super) stop: CancellationToken,
}

struct Progress {
    started: Instant,
    requests_begun: AtomicU64,
    stats_by_op: Mutex<BTreeMap<&'static str, RequestStats>>,
}

impl Measurement {
    /// Adds its rows, unless it fails or is stopped. Requests under way always finish, or one could land after the
    /// clean-up.
    pub(super) async fn run(self, rows: &mut Vec<Row>) -> anyhow::Result<()> {
        let load = match &self.work {
            Work::Fill(_) => "fill",
            Work::Load(load) => load.name(),
        };
        let this = Arc::new(self);
        let progress =
            Arc::new(Progress { started: Instant::now(), requests_begun: 0.into(), stats_by_op: Mutex::default() });
        let mut clients: JoinSet<_> = (0..this.concurrency).map(|_| this.clone().work(progress.clone())).collect();

        let bar =
            ProgressBar::no_length().with_prefix(format!("{load} {}", indicatif::HumanBytes(this.target.dataset.size)));
        bar.set_style(ProgressStyle::with_template("{prefix:.bold}: {human_pos} requests in {elapsed}")?);
        let mut outcome = Ok(());
        loop {
            match tokio::time::timeout(PROGRESS_INTERVAL, clients.join_next()).await {
                Ok(Some(ended)) => outcome = outcome.and(ended?),
                Ok(None) => break,
                Err(_) => bar.set_position(progress.stats_by_op.lock().values().map(|stats| stats.requests).sum()),
            }
        }
        let seconds = progress.started.elapsed().as_secs_f64();
        bar.finish_and_clear();
        if !this.stop.is_cancelled() {
            rows.extend(progress.stats_by_op.lock().iter().map(|(op, stats)| this.row(load, op, stats, seconds)));
        }
        outcome
    }

    async fn work(self: Arc<Self>, progress: Arc<Progress>) -> anyhow::Result<()> {
        loop {
            let sequence = progress.requests_begun.fetch_add(1, Ordering::Relaxed);
            let late = sequence > 0 && progress.started.elapsed() >= self.duration;
            if late || sequence >= self.requests || self.stop.is_cancelled() {
                return Ok(());
            }
            let sample = self.target.request(&self.client, &self.work, sequence).await;
            let Sample { op, latency, bytes } = sample.inspect_err(|_| self.stop.cancel())?;
            progress.stats_by_op.lock().entry(op).or_default().record(latency, bytes);
        }
    }

    fn row(&self, load: &'static str, op: &'static str, stats: &RequestStats, seconds: f64) -> Row {
        let millis = |time: Duration| time.as_micros() as f64 / 1e3;
        Row {
            load,
            op,
            size: self.target.dataset.size,
            concurrency: self.concurrency,
            requests: stats.requests,
            seconds,
            requests_per_s: stats.requests as f64 / seconds,
            mb_per_s: stats.bytes as f64 / 1e6 / seconds,
            p50_ms: millis(stats.percentile(50)),
            p90_ms: millis(stats.percentile(90)),
            p99_ms: millis(stats.percentile(99)),
            max_ms: millis(stats.slowest),
        }
    }
}
