//! `remote` and `webhook`: the servers that the store may call.

use std::time::Instant;

use anyhow::Context;
use http::Method;
use serde_json::json;
use tomos_gateway::client::http::escaped;

use super::client::{Client, ClientArgs};
use super::job::{MAX_OUTAGE, Wait, poll};
use super::output::{Output, note, sanitized};
use super::progress::Progress;
use super::table::{Cell, table};
use crate::api::shapes::{AddRemote, AddWebhook, Allowance, Target};
use crate::security::secret_variable;
use crate::status::{RuleKind, RuleStatus, Status};
use crate::typed::Confirmation;

#[derive(clap::Args)]
pub(super) struct RemoteArgs {
    #[command(subcommand)]
    action: RemoteAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Args)]
struct Replica {
    /// The remote
    name: String,
    /// The bucket here
    bucket: String,
    /// The bucket there
    destination: String,
}

#[derive(clap::Subcommand)]
enum RemoteAction {
    /// List the remotes, and the buckets whose owners may use each
    #[command(after_help = "Example:\n  tomos remote list")]
    List,
    /// Add another S3 store. Its key is in TOMOS_REMOTE_ACCESS_KEY and TOMOS_REMOTE_SECRET_KEY
    #[command(
        after_help = "Example:\n  TOMOS_REMOTE_ACCESS_KEY=... TOMOS_REMOTE_SECRET_KEY=... tomos remote add old https://s3.example.com"
    )]
    Add {
        /// Letters, digits, dots, dashes and underscores
        name: String,
        /// Its S3 address, with no bucket
        url: String,
        /// The region that requests are signed for
        #[arg(long, default_value = "us-east-1")]
        region: String,
        /// Address its buckets as BUCKET.HOST, and not as HOST/BUCKET
        #[arg(long)]
        virtual_hosted: bool,
        /// Give a remote that exists another URL or key
        #[arg(long)]
        replace: bool,
    },
    /// Remove a remote, and forget its import. Nothing changes at the remote
    #[command(after_help = "Example:\n  tomos remote remove old")]
    Remove {
        /// The remote
        name: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Let a bucket's owner replicate it to one bucket of a remote. An administrator needs no such leave
    #[command(after_help = "Example:\n  tomos remote allow offsite photos photos-copy")]
    Allow(Replica),
    /// Take that away. The owner's rule then sends nothing
    #[command(after_help = "Example:\n  tomos remote disallow offsite photos photos-copy")]
    Disallow(Replica),
    /// Compare a bucket with its replicas, and send what they lack
    #[command(after_help = "Example:\n  tomos remote resync photos --wait")]
    Resync {
        /// The bucket here
        bucket: String,
        #[command(flatten)]
        wait: Wait,
    },
}

#[derive(clap::Args)]
pub(super) struct WebhookArgs {
    #[command(subcommand)]
    action: WebhookAction,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Args)]
struct Subscription {
    /// The webhook
    name: String,
    /// The bucket
    bucket: String,
}

#[derive(clap::Subcommand)]
enum WebhookAction {
    /// List the webhooks, and the buckets whose owners may use each
    #[command(after_help = "Example:\n  tomos webhook list")]
    List,
    /// Add a webhook. If TOMOS_WEBHOOK_TOKEN is set, that is sent to it as a bearer token
    #[command(after_help = "Example:\n  tomos webhook add thumbnails https://app.example.com/events")]
    Add {
        /// Letters, digits, dots, dashes and underscores
        name: String,
        /// Where events are posted
        url: String,
        /// Send events in MinIO's form, and not in Amazon's
        #[arg(long)]
        minio_envelope: bool,
        /// Give a webhook that exists another URL, token or form
        #[arg(long)]
        replace: bool,
    },
    /// Remove a webhook
    #[command(after_help = "Example:\n  tomos webhook remove thumbnails")]
    Remove {
        /// The webhook
        name: String,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Let a bucket's owner send its events to a webhook. An administrator needs no such leave
    #[command(after_help = "Example:\n  tomos webhook allow thumbnails photos")]
    Allow(Subscription),
    /// Take that away. The owner's rule then sends nothing
    #[command(after_help = "Example:\n  tomos webhook disallow thumbnails photos")]
    Disallow(Subscription),
}

/// The other store's access key and secret.
fn remote_key() -> anyhow::Result<(String, String)> {
    let advice = "put the other store's key in TOMOS_REMOTE_ACCESS_KEY and TOMOS_REMOTE_SECRET_KEY";
    let read = |name| secret_variable(name)?.with_context(|| format!("{name} is not set; {advice}"));
    Ok((read("TOMOS_REMOTE_ACCESS_KEY")?, read("TOMOS_REMOTE_SECRET_KEY")?))
}

/// Runs a `remote` command.
pub(super) async fn remote(args: RemoteArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        RemoteAction::List => list(&client, output, "remote").await,
        RemoteAction::Add { name, url, region, virtual_hosted, replace } => {
            let (access_key, secret_key) = remote_key()?;
            let new = AddRemote { name, url, access_key, secret_key, region: Some(region), virtual_hosted, replace };
            let added: Target = client.call(Method::POST, "remotes", &new).await?;
            added.warning.iter().for_each(|warning| note(&format!("warning: {}", sanitized(warning))));
            let name = &added.name;
            let next = format!("Run `tomos import {name}`, or replicate to arn:tomos:replication::{name}:BUCKET.");
            output.say(&added, &format!("Added remote {name}. {next}"))
        }
        RemoteAction::Remove { name, confirmation } => {
            confirmation.ask_or_warn("A later import from it may bring back what was deleted here.")?;
            remove(&client, output, "remote", &name).await
        }
        RemoteAction::Allow(it) => {
            allow(&client, output, &it.name, Allowance { bucket: it.bucket, destination: Some(it.destination) }, true)
                .await
        }
        RemoteAction::Disallow(it) => {
            allow(&client, output, &it.name, Allowance { bucket: it.bucket, destination: Some(it.destination) }, false)
                .await
        }
        RemoteAction::Resync { bucket, wait } => {
            client.act(Method::POST, &format!("buckets/{}/resync", escaped(&bucket))).await?;
            if wait.wanted() {
                return follow_resync(&client, output, &bucket).await;
            }
            output.say(
                &json!({ "resyncing": bucket }),
                "Started the resync in the background. `tomos status` shows its progress.",
            )
        }
    }
}

/// Runs a `webhook` command.
pub(super) async fn webhook(args: WebhookArgs) -> anyhow::Result<()> {
    let (client, output) = (args.client.client()?, args.client.output());
    match args.action {
        WebhookAction::List => list(&client, output, "webhook").await,
        WebhookAction::Add { name, url, minio_envelope, replace } => {
            let new = AddWebhook { name, url, token: secret_variable("TOMOS_WEBHOOK_TOKEN")?, minio_envelope, replace };
            let added: Target = client.call(Method::POST, "webhooks", &new).await?;
            let (name, token) = (&added.name, if new.token.is_some() { ", with a token" } else { "" });
            output.say(
                &added,
                &format!("Added webhook {name}{token}. A bucket's rules name it as arn:tomos:sqs::{name}:webhook."),
            )
        }
        WebhookAction::Remove { name, confirmation } => {
            confirmation.ask_or_warn("No more events will reach it, not even those that are waiting.")?;
            remove(&client, output, "webhook", &name).await
        }
        WebhookAction::Allow(it) => {
            allow(&client, output, &it.name, Allowance { bucket: it.bucket, destination: None }, true).await
        }
        WebhookAction::Disallow(it) => {
            allow(&client, output, &it.name, Allowance { bucket: it.bucket, destination: None }, false).await
        }
    }
}

async fn list(client: &Client, output: Output, kind: &str) -> anyhow::Result<()> {
    output.show(&client.list::<Target>(&format!("{kind}s")).await?, |targets| {
        let rows = targets.iter().map(|target| {
            let allowed = target
                .allowed
                .iter()
                .map(|it| it.destination.as_ref().map_or(it.bucket.clone(), |to| format!("{} to {to}", it.bucket)));
            [target.name.clone(), target.url.clone(), allowed.collect::<Vec<_>>().join(", ")].map(Cell::text)
        });
        table(["NAME", "URL", "ALLOWED"], rows, &format!("No {kind}s. `tomos {kind} add` makes one."))
    })
}

async fn remove(client: &Client, output: Output, kind: &str, name: &str) -> anyhow::Result<()> {
    client.act(Method::DELETE, &format!("{kind}s/{}", escaped(name))).await?;
    output.say(&json!({ "removed": name }), &format!("Removed {kind} {name}."))
}

async fn allow(client: &Client, output: Output, name: &str, allowance: Allowance, allow: bool) -> anyhow::Result<()> {
    let (bucket, may) = (&allowance.bucket, if allow { "may" } else { "may no longer" });
    let path = format!("{}/allowed/{}", escaped(name), escaped(bucket));
    let (path, what) = match &allowance.destination {
        Some(to) => {
            (format!("remotes/{path}/{}", escaped(to)), format!("replicate it to arn:tomos:replication::{name}:{to}"))
        }
        None => (format!("webhooks/{path}"), format!("send its events to arn:tomos:sqs::{name}:webhook")),
    };
    client.act(if allow { Method::PUT } else { Method::DELETE }, &path).await?;
    output.say(&allowance, &format!("The owner of {bucket} {may} {what}."))
}

async fn follow_resync(client: &Client, output: Output, bucket: &str) -> anyhow::Result<()> {
    let mut progress = Progress::open_ended("resync");
    let mut last_seen = Instant::now();
    let ended = |status: Status| {
        let is_its_own = |rule: &RuleStatus| rule.kind == RuleKind::Replication && rule.bucket == bucket;
        let rules: Vec<_> = status.rules.into_iter().filter(is_its_own).collect();
        let problem = rules.iter().find_map(|rule| rule.problem.as_deref());
        progress.tell(problem.map_or("comparing".into(), |problem| format!("held up: {}", sanitized(problem))));
        if rules.is_empty() {
            // They may have been deleted, but status also has none while it cannot read them.
            return (last_seen.elapsed() > MAX_OUTAGE).then_some(rules);
        }
        last_seen = Instant::now();
        rules.iter().all(|rule| !rule.catching_up).then_some(rules)
    };
    let rules = poll(client, "status", "the resync", ended).await?;
    drop(progress);
    anyhow::ensure!(
        !rules.is_empty(),
        "the resync did not end: status no longer shows a replication rule for {bucket}"
    );
    if let Some(rule) = rules.iter().find(|rule| rule.given_up > 0) {
        let why = rule.given_up_because.as_deref().unwrap_or_default();
        anyhow::bail!(
            "{} of the versions could not be sent to {}; for the last, {why}. The server's log names them",
            rule.given_up,
            rule.target
        );
    }
    output.say(&rules, &format!("resync finished: the replicas of {bucket} are up to date"))
}
