//! Applying the buckets' lifecycle rules.

use std::time::{Duration, Instant};

use async_trait::async_trait;
use tomos_gateway::Timestamp;
use tomos_gateway::objects::LifecycleCursor;

use crate::status::JobKind;
use crate::workers::runner::{Job, Outcome, Run};
use crate::workers::{Context, JobError};

/// Rules count in days, so a pass an hour is prompt enough.
const INTERVAL: Duration = Duration::from_secs(3600);
const FIRST_PASS_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct Lifecycle {
    next_pass: Instant,
    /// Kept across a failed run, so that the next goes on from there.
    cursor: LifecycleCursor,
}

impl Default for Lifecycle {
    fn default() -> Self {
        Lifecycle { next_pass: Instant::now() + FIRST_PASS_AFTER, cursor: LifecycleCursor::default() }
    }
}

#[async_trait]
impl Job for Lifecycle {
    fn kind(&self) -> JobKind {
        JobKind::Lifecycle
    }

    async fn is_due(&mut self, _: &Context) -> Result<bool, JobError> {
        Ok(self.next_pass <= Instant::now())
    }

    async fn run(&mut self, run: &Run) -> Result<Outcome, JobError> {
        let (context, mut expired) = (&*run.context, 0);
        if run.request.is_some() {
            self.cursor = LifecycleCursor::default();
        }
        loop {
            let step = run.throttled(context.objects.lifecycle_step(&mut self.cursor, Timestamp::now())).await?;
            run.advance(step.examined, 0);
            expired += step.expired;
            if step.finished {
                self.next_pass = Instant::now() + INTERVAL;
                return Ok(Outcome {
                    complete: true,
                    message: format!("expired {expired} objects, versions and uploads"),
                });
            }
        }
    }
}
