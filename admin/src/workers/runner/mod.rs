//! The one loop that runs every job: it waits for a request or for work, shows progress, and records the outcome.

pub(super) mod budget;
pub(super) mod lease;
pub(super) mod panics;
pub(super) mod progress;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use tomos_gateway::catalog::CatalogError;

use crate::status::{JobKind, JobOutcome, Severity};
use crate::store::unix_now;
use crate::workers::runner::progress::Request;
use crate::workers::{Context, JobError};

/// The pause before a job runs again unasked. It doubles with each run that leaves work undone, up to the maximum.
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(60);
const OUTCOME_KEPT: Duration = Duration::from_secs(2);

/// How a run ended.
pub(crate) struct Outcome {
    pub(crate) complete: bool,
    pub(crate) message: String,
}

#[async_trait]
pub(crate) trait Job: Send {
    fn kind(&self) -> JobKind;
    /// Whether there is work to do without being asked.
    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError>;
    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError>;
}

/// One run of a job.
pub(crate) struct Run {
    pub(crate) context: Arc<Context>,
    /// What an operator asked for, if one did.
    pub(crate) request: Option<Request>,
    kind: JobKind,
    started: Instant,
    last_failure: Mutex<Option<String>>,
}

impl Run {
    pub(crate) fn new(context: Arc<Context>, kind: JobKind, request: Option<Request>) -> Run {
        Run { context, request, kind, started: Instant::now(), last_failure: Mutex::default() }
    }

    /// Says how much is still to do.
    pub(crate) fn set_remaining(&self, left: u64) {
        let mut progress = self.context.progress.lock();
        let job = progress.job(self.kind);
        job.total = job.done + left;
    }

    pub(crate) fn advance(&self, done: u64, bytes: u64) {
        let (mut progress, seconds) = (self.context.progress.lock(), self.started.elapsed().as_secs_f64().max(0.001));
        let job = progress.job(self.kind);
        (job.done, job.bytes) = (job.done + done, job.bytes + bytes);
        job.total = job.total.max(job.done);
        job.bytes_per_second = (job.bytes as f64 / seconds) as u64;
        job.seconds_left = (job.done > 0).then(|| ((job.total - job.done) as f64 * seconds / job.done as f64) as u64);
    }

    /// The work done and the bytes moved so far.
    pub(crate) fn progress(&self) -> (u64, u64) {
        let mut progress = self.context.progress.lock();
        let job = progress.job(self.kind);
        (job.done, job.bytes)
    }

    pub(crate) fn note_failure(&self, failure: &dyn std::fmt::Display) {
        *self.last_failure.lock() = Some(failure.to_string());
    }

    /// The last thing that went wrong, as the end of a sentence.
    pub(crate) fn failure_suffix(&self) -> String {
        self.last_failure.lock().as_ref().map(|failure| format!(" (last failure: {failure})")).unwrap_or_default()
    }

    /// Does a step that the drives cannot tell from a client's work, and then sleeps as long as it took, unless an
    /// operator is waiting.
    pub(crate) async fn throttled<T>(&self, step: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let outcome = step.await;
        if self.request.is_none() {
            tokio::time::sleep(started.elapsed().min(MAX_BACKOFF)).await;
        }
        outcome
    }

    /// Restores the journal's parity. Unless an operator is waiting, a member that may be rebooting keeps its place.
    pub(crate) async fn maintain_journal(&self) -> Result<(), CatalogError> {
        let repair_after = if self.request.is_some() { Duration::ZERO } else { self.context.settings.repair_after };
        self.context.store.maintain_journal_with(repair_after).await
    }

    /// Whether repair is waiting for this run to give way.
    pub(crate) fn blocks_repair(&self) -> bool {
        matches!(self.kind, JobKind::Rebalance | JobKind::Protect) && self.context.repairing.try_read().is_err()
    }

    /// Lets repair go first, since only it makes data safer.
    pub(crate) async fn yield_to_repair(&self) {
        if matches!(self.kind, JobKind::Rebalance | JobKind::Protect) {
            drop(self.context.repairing.read().await);
        }
    }
}

/// Runs a job whenever it is asked for or due, until this future is dropped.
pub(crate) async fn keep_running(context: Arc<Context>, job: Box<dyn Job>) {
    let mut job = panics::Guarded::new(job);
    let (mut ticks, mut backoff, mut not_before) = (context.ticks.subscribe(), FIRST_BACKOFF, Instant::now());
    while ticks.changed().await.is_ok() {
        let (kind, finished) = (job.kind(), context.progress.lock().job(job.kind()).finished_ticket);
        let request = ticks.borrow_and_update().0.get(&kind).copied().filter(|request| request.ticket > finished);
        if request.is_none() && (Instant::now() < not_before || !is_due(&context, &mut job).await) {
            continue;
        }
        let complete = run_once(&context, &mut job, request).await;
        backoff = if complete { FIRST_BACKOFF } else { (backoff * 2).min(MAX_BACKOFF) };
        // Whoever waits for a ticket has time to read its outcome before another run replaces it.
        not_before = Instant::now() + backoff + if request.is_some() { OUTCOME_KEPT } else { Duration::ZERO };
    }
}

/// A job that cannot read its own records is run, so that its failure shows. Other errors pass by themselves.
async fn is_due(context: &Context, job: &mut dyn Job) -> bool {
    job.is_due(context).await.unwrap_or_else(|error| matches!(error, JobError::Catalog(CatalogError::Unreadable(_))))
}

/// Runs a job, and says whether it left nothing undone.
pub(crate) async fn run_once(context: &Arc<Context>, job: &mut dyn Job, request: Option<Request>) -> bool {
    let run = Run::new(context.clone(), job.kind(), request);
    {
        let mut progress = context.progress.lock();
        let status = progress.job(run.kind);
        (status.running, status.done, status.total, status.bytes, status.bytes_per_second) = (true, 0, 0, 0, 0);
    }
    let outcome = loop {
        match job.run(&run).await {
            Err(JobError::MapChanged) if context.store.blobs.refresh_map().await.is_ok() => {}
            outcome => break outcome.unwrap_or_else(|error| Outcome { complete: false, message: error.to_string() }),
        }
    };
    let Outcome { complete, message } = outcome;
    let mut progress = context.progress.lock();
    let status = progress.job(run.kind);
    let repeated = status.last.as_ref().is_some_and(|last| last.message == message);
    // Collection and expiry come round all the time, and would crowd out what matters.
    let routine =
        complete && request.is_none() && (status.done == 0 || matches!(run.kind, JobKind::Gc | JobKind::Lifecycle));
    if !routine && (request.is_some() || !repeated) {
        let severity = if complete { Severity::Info } else { Severity::Warning };
        context.store.events.record(severity, format!("{:?}: {message}", run.kind));
    }
    (status.running, status.seconds_left) = (false, None);
    status.finished_ticket = request.map_or(status.finished_ticket, |request| request.ticket);
    status.last = Some(JobOutcome { complete, message, at: unix_now() });
    context.wake.notify_one();
    complete
}
