//! A job that panics.

use async_trait::async_trait;

use super::process::{Disks, Process};
use crate::status::JobKind;
use crate::workers::runner::panics::Guarded;
use crate::workers::runner::progress::Request;
use crate::workers::runner::{Job, Outcome, Run, run_once};
use crate::workers::{Context, JobError};

struct Faulty;

#[async_trait]
impl Job for Faulty {
    fn kind(&self) -> JobKind {
        JobKind::Lifecycle
    }

    async fn is_due(&mut self, _: &Context) -> Result<bool, JobError> {
        panic!("while asking")
    }

    async fn run(&mut self, _: &Run) -> Result<Outcome, JobError> {
        panic!("while running")
    }
}

#[tokio::test]
async fn a_panic_ends_its_run_as_incomplete_and_serves_the_ticket() {
    let (disks, drives) = Disks::blank(3, 1 << 30);
    let context = Process::start(disks, &drives, Default::default()).await.unwrap().context;
    let mut job = Guarded::new(Box::new(Faulty));
    assert!(job.is_due(&context).await.unwrap());
    let asked = Request { ticket: 7, grace: None, served: false };
    for (request, ticket, words) in [(None, 0, "while asking"), (Some(asked), 7, "while running")] {
        assert!(!run_once(&context, &mut job, request).await);
        let status = context.progress.lock().job(JobKind::Lifecycle).clone();
        assert!(!status.running && status.last.unwrap().message.ends_with(words));
        assert_eq!(status.finished_ticket, ticket);
    }
}
