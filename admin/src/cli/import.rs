//! `import`: copying buckets from a remote, and saying what could not be brought.

use std::time::Instant;

use anyhow::{Context, ensure};
use http::Method;
use serde_json::json;
use tomos_gateway::client::http::escaped;

use super::client::{Client, ClientArgs};
use super::job::{Wait, poll};
use super::output::{Output, sanitized};
use super::progress::Progress;
use super::units::{bytes, count};
use crate::api::shapes::{ImportProblem, StartImport};
use crate::status::ImportStatus;

#[derive(clap::Args)]
pub(super) struct ImportArgs {
    /// The remote, from `tomos remote add`
    name: String,
    /// Only this bucket. THERE:HERE gives it another name here [default: all]
    #[arg(long, value_name = "NAME|THERE:HERE", conflicts_with = "other")]
    bucket: Vec<String>,
    /// The user who gets the buckets that are made [default: yours]
    #[arg(long, value_name = "USER", conflicts_with = "other")]
    owner: Option<String>,
    /// Start nothing, and show how the latest import stands and what it could not bring
    #[arg(long, group = "other")]
    status: bool,
    /// Stop the import that is under way
    #[arg(long, group = "other")]
    cancel: bool,
    /// Stop recording what is deleted in the imported buckets. A later import then brings that back
    #[arg(long, group = "other")]
    forget: bool,
    #[command(flatten)]
    wait: Wait,
    #[command(flatten)]
    client: ClientArgs,
}

/// Such as `photos: 1,200 copied (3.10 GiB), 40 here already`.
pub(super) fn describe(import: &ImportStatus) -> String {
    let mut text =
        format!("{} copied ({}), {} here already", count(import.copied), bytes(import.bytes), count(import.present));
    if import.problems > 0 {
        text += &format!(", {} not brought", count(import.problems));
    }
    import.bucket.iter().fold(text, |text, bucket| format!("{}: {text}", sanitized(bucket)))
}

pub(super) async fn run(args: ImportArgs) -> anyhow::Result<()> {
    let (client, output, name) = (args.client.client()?, args.client.output(), &args.name);
    let path = format!("remotes/{}/import", escaped(name));
    if args.forget {
        client.act(Method::DELETE, &path).await?;
        return output
            .say(&json!({ "forgotten": name }), &format!("The import from {name} is forgotten. Its objects stay."));
    } else if args.cancel {
        let import: ImportStatus = client.post(&format!("{path}/cancel")).await?;
        return output.say(&import, &format!("Stopped the import from {name}. What it has brought stays."));
    }
    let mut import: ImportStatus = match args.status {
        true => client.get(&path).await?,
        false => client.call(Method::POST, &path, &StartImport { buckets: args.bucket, owner: args.owner }).await?,
    };
    if args.wait.wanted() {
        let (mut progress, began, before) = (Progress::open_ended("import"), Instant::now(), import.bytes);
        let ended = |now: ImportStatus| {
            let rate = now.bytes.saturating_sub(before) as f64 / began.elapsed().as_secs_f64().max(1.0);
            progress.tell(format!("{}, {}/s", describe(&now), bytes(rate as u64)));
            (!now.running).then_some(now)
        };
        import = poll(&client, &path, "the import", ended).await?;
    } else if !args.status {
        return output.say(
            &import,
            &format!("Started the import in the background. `tomos import {name} --status` shows its progress."),
        );
    }
    conclude(&client, output, &path, import).await
}

/// Prints what could not be brought, and fails if the import has ended and is not complete.
async fn conclude(client: &Client, output: Output, path: &str, import: ImportStatus) -> anyhow::Result<()> {
    let problems = client.list::<ImportProblem>(&format!("{path}/problems?limit=1000")).await;
    let problems = problems.context("cannot list what was not brought")?;
    let mut lines: Vec<_> = problems.iter().map(line_of).collect();
    lines.extend(match &import.last {
        None => Some(format!("import is running: {}", describe(&import))),
        Some(last) => last.complete.then(|| format!("import finished: {}", last.message)),
    });
    if output.json || !lines.is_empty() {
        output.show(&json!({ "import": import, "problems": problems }), |_| lines.join("\n"))?;
    }
    let Some(last) = &import.last else { return Ok(()) };
    let cause = import.stopped_because.as_ref().map(|why| format!(". The cause: {why}")).unwrap_or_default();
    ensure!(last.complete, "import left work undone: {}{}", last.message, sanitized(&cause));
    Ok(())
}

fn line_of(ImportProblem { bucket, key, version, reason }: &ImportProblem) -> String {
    let key = key.as_ref().map(|key| format!("/{key}")).unwrap_or_default();
    let version = version.as_ref().filter(|id| *id != "null").map(|id| format!(" (version {id})")).unwrap_or_default();
    sanitized(&format!("not brought: {bucket}{key}{version}: {reason}"))
}
