//! Keeping a worker's panic from ending it for good, or from stopping the others.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::FutureExt;

use super::{Job, Outcome, Run};
use crate::status::JobKind;
use crate::workers::{Context, JobError};

/// The work's result, or what to tell the operator about its panic.
async fn caught<T>(work: impl Future<Output = T>) -> Result<T, String> {
    AssertUnwindSafe(work).catch_unwind().await.map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        format!("it met a fault in tomos: {}", text.unwrap_or("a panic"))
    })
}

/// Runs a task. It reports each panic, and starts the task again after a pause.
pub(crate) async fn restarting<F: Future<Output = ()>>(
    start: impl Fn() -> F,
    pause: Duration,
    report: impl Fn(String),
) {
    while let Err(panic) = caught(start()).await {
        report(panic);
        tokio::time::sleep(pause).await;
    }
}

/// A job whose panics end a run as incomplete. So they show in status, serve their ticket, and are retried with backoff.
pub(crate) struct Guarded {
    job: Box<dyn Job>,
    /// A panic in `is_due`, for the run that follows to report.
    pending: Option<String>,
}

impl Guarded {
    pub(crate) fn new(job: Box<dyn Job>) -> Guarded {
        Guarded { job, pending: None }
    }
}

#[async_trait]
impl Job for Guarded {
    fn kind(&self) -> JobKind {
        self.job.kind()
    }

    async fn is_due(&mut self, context: &Context) -> Result<bool, JobError> {
        caught(self.job.is_due(context)).await.unwrap_or_else(|panic| {
            self.pending = Some(panic);
            Ok(true)
        })
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let outcome = match self.pending.take() {
            Some(panic) => Err(panic),
            None => caught(self.job.run(run)).await,
        };
        outcome.unwrap_or_else(|message| Ok(Outcome { complete: false, message }))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::{Cell, RefCell};

    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_is_reported_and_started_again() {
        let (starts, reports) = (Cell::new(0), RefCell::new(Vec::new()));
        let task = async || {
            starts.set(starts.get() + 1);
            assert!(starts.get() > 2, "start {}", starts.get());
        };
        restarting(task, Duration::ZERO, |report| reports.borrow_mut().push(report)).await;
        assert_eq!(reports.take(), ["it met a fault in tomos: start 1", "it met a fault in tomos: start 2"]);
    }
}
