//! `repair`, `scrub`, `gc` and `rebalance`: starting a background job, and waiting for its verdict.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use http::{Method, StatusCode};
use serde::de::DeserializeOwned;

use super::client::{Client, ClientArgs, Refusal};
use super::output::Output;
use super::progress::Progress;
use crate::api::shapes::{StartJob, Ticket, job_name};
use crate::status::{JobKind, JobStatus};
use crate::typed::duration::TypedDuration;

/// Polls start quickly, so that a short job is not kept waiting, and slow down to the second figure.
const FIRST_POLL: Duration = Duration::from_millis(20);
const SLOWEST_POLL: Duration = Duration::from_millis(400);
/// How long a wait rides out a catalog that is failing over.
pub(super) const MAX_OUTAGE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub(super) struct Wait {
    /// Show progress until the work ends, and exit 0 only if none is left undone
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Args)]
pub(super) struct JobArgs {
    #[command(flatten)]
    wait: Wait,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Args)]
pub(super) struct GcArgs {
    /// How long deleted data is kept for readers that are still under way, such as 0s or 2h
    #[arg(long, value_name = "DURATION")]
    grace: Option<TypedDuration>,
    /// Resume collection after an import or a restore. Data that this catalog does not know will be deleted
    #[arg(long)]
    confirm_catalog: bool,
    #[command(flatten)]
    job: JobArgs,
}

/// Asks for a run of the job.
pub(super) async fn start(client: &Client, kind: JobKind, options: &StartJob) -> anyhow::Result<Ticket> {
    client.call(Method::POST, &format!("jobs/{}", job_name(kind)), options).await
}

/// Runs a job that takes no options.
pub(super) async fn run(kind: JobKind, args: JobArgs) -> anyhow::Result<()> {
    let client = args.client.client()?;
    let ticket = start(&client, kind, &StartJob::default()).await?;
    args.wait.follow(&client, args.client.output(), ticket).await
}

/// Runs collection.
pub(super) async fn collect(args: GcArgs) -> anyhow::Result<()> {
    let client = args.job.client.client()?;
    let grace = args.grace.map(|grace| grace.checked("--grace")).transpose()?;
    if args.confirm_catalog {
        client.act(Method::POST, "catalog/confirm").await?;
    }
    let ticket = start(
        &client,
        JobKind::Gc,
        &StartJob { grace: grace.map(|grace| humantime::format_duration(grace).to_string()) },
    )
    .await?;
    args.job.wait.follow(&client, args.job.client.output(), ticket).await
}

impl Wait {
    /// Whether the user asked to wait.
    pub(super) fn wanted(&self) -> bool {
        self.wait
    }

    /// Prints the ticket or, under `--wait`, the verdict of the run that serves it.
    pub(super) async fn follow(&self, client: &Client, output: Output, ticket: Ticket) -> anyhow::Result<()> {
        let name = job_name(ticket.job);
        if !self.wait {
            return output
                .say(&ticket, &format!("Started {name} in the background. `tomos status` shows its progress."));
        }
        let job = wait_for_ticket(client, ticket).await?;
        if output.json {
            output.say(&job, "")?;
        }
        let message = verdict(&job)?;
        if output.json { Ok(()) } else { output.say(&job, &format!("{name} finished: {message}")) }
    }
}

/// The last run's own words, as an error if it left work undone.
pub(super) fn verdict(job: &JobStatus) -> anyhow::Result<&str> {
    let name = job_name(job.kind);
    let outcome = job.last.as_ref().with_context(|| format!("{name} ended with no result; see `tomos status`"))?;
    ensure!(outcome.complete, "{name} left work undone: {}", super::output::sanitized(&outcome.message));
    Ok(&outcome.message)
}

/// Shows progress until a whole run has followed the ticket.
pub(super) async fn wait_for_ticket(client: &Client, ticket: Ticket) -> anyhow::Result<JobStatus> {
    let name = job_name(ticket.job);
    let mut progress = Progress::new(name);
    let ended = |job: JobStatus| {
        let is_served = job.finished_ticket >= ticket.ticket;
        if !is_served {
            progress.show(&job);
        }
        is_served.then_some(job)
    };
    poll(client, &format!("jobs/{name}"), name, ended).await
}

/// Reads a resource again and again, until `ended` finds the work that is called `name` over.
pub(super) async fn poll<T: DeserializeOwned, R>(
    client: &Client,
    path: &str,
    name: &str,
    mut ended: impl FnMut(T) -> Option<R>,
) -> anyhow::Result<R> {
    let (mut pause, mut last_answer) = (FIRST_POLL, Instant::now());
    loop {
        match client.get::<T>(path).await.map(&mut ended) {
            Ok(Some(result)) => return Ok(result),
            Ok(None) => last_answer = Instant::now(),
            Err(error) if is_outage(&error) && last_answer.elapsed() < MAX_OUTAGE => {}
            Err(error) => return Err(error.context(format!("lost sight of {name} before it ended"))),
        }
        tokio::time::sleep(pause).await;
        pause = SLOWEST_POLL.min(pause * 2);
    }
}

fn is_outage(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.status == StatusCode::SERVICE_UNAVAILABLE)
}
