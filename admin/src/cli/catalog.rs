//! `catalog`: saving the catalog to a file or to the drives, and loading a file into an empty catalog.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use http::Method;
use http_body_util::BodyExt;
use serde::Serialize;
use tokio::time::timeout;
use tomos_gateway::blobs::import_batch;
use tomos_gateway::catalog::{self, Summary, Target};

use super::client::{Client, ClientArgs, REPLY_WAIT};
use super::table::{Cell, table};
use super::units::{bytes, plural, timestamp};
use crate::status::CatalogCopy;
use crate::typed::Confirmation;

#[derive(clap::Args)]
pub(super) struct CatalogArgs {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Save the catalog of a running store, as it is at one instant. The file holds users' secret keys
    #[command(after_help = "Example:\n  tomos catalog export catalog.tomos")]
    Export {
        /// Where to write it
        file: PathBuf,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Load an export into an empty catalog. It needs no running store and no key
    #[command(after_help = "Example:\n  tomos catalog import catalog.tomos --catalog postgres://tomos@db/tomos")]
    Import {
        /// What `tomos catalog export` wrote
        file: PathBuf,
        /// A postgres:// URL, or the state directory of an embedded catalog
        #[arg(long, env = "TOMOS_CATALOG", hide_env_values = true, value_name = "URL|DIR")]
        catalog: String,
    },
    /// Write a copy of the catalog to the drives now. The store also does so by itself, at least daily
    #[command(after_help = "Example:\n  tomos catalog copy")]
    Copy,
    /// List the copies of the catalog on the drives
    #[command(after_help = "Example:\n  tomos catalog copies")]
    Copies,
}

/// What a file holds.
#[derive(Serialize)]
struct Contents {
    entries: u64,
    counters: u64,
}

/// Runs a `catalog` command.
pub(super) async fn run(args: CatalogArgs) -> anyhow::Result<()> {
    let output = args.client.output();
    let say_contents = |Summary { entries, counters, .. }, verb: &str, advice: &str| {
        output.say(&Contents { entries, counters }, &format!("{verb} {}. {advice}", plural(entries, "record")))
    };
    match args.action {
        Action::Export { file, confirmation } => {
            let client = args.client.client()?;
            if file.exists() {
                confirmation.require(&format!("This replaces {}.", file.display()))?;
            }
            let advice = "Keep the file private: it holds secret keys.";
            say_contents(export(&client, &file).await?, "Exported and verified", advice)
        }
        Action::Copy => {
            let copy: CatalogCopy = args.client.client()?.post("catalog/copies").await?;
            output.say(&copy, &format!("Copied the catalog to {}.", plural(copy.servers.len() as u64, "server")))
        }
        Action::Copies => output.show(&args.client.client()?.list("catalog/copies").await?, |copies| overview(copies)),
        Action::Import { file, catalog } => {
            let input =
                tokio::fs::File::open(&file).await.with_context(|| format!("cannot read {}", file.display()))?;
            let (target, flag) = match catalog.contains("://") {
                true => (Target::Postgres(catalog), "this --catalog"),
                false => (Target::StateDir(catalog.into()), "--trust-state-dir"),
            };
            let advice = format!("Serve with {flag}; `tomos gc --confirm-catalog` then resumes collection.");
            say_contents(catalog::import(&target, input, import_batch()).await?, "Imported", &advice)
        }
    }
}

fn overview(copies: &[CatalogCopy]) -> String {
    let row = |it: &CatalogCopy| [timestamp(it.time), bytes(it.bytes), it.servers.join(", ")].map(Cell::text);
    table(["TAKEN", "SIZE", "SERVERS"], copies.iter().map(row), "No copy yet. `tomos catalog copy` writes one.")
}

/// Writes the export beside `file`, and gives it that name only once it is whole and flushed.
async fn export(client: &Client, file: &Path) -> anyhow::Result<Summary> {
    let draft = file.with_added_extension(format!("{}.partial", std::process::id()));
    let output = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft);
    let mut output = output.with_context(|| format!("cannot write {}", file.display()))?;
    let saved = async {
        let mut body = client.send(Method::GET, "catalog/export", Vec::new()).await?.into_body();
        while let Some(frame) = timeout(REPLY_WAIT, body.frame()).await.context("the server stopped sending")? {
            let frame = frame.context("the export broke off; the server's log says why")?;
            output.write_all(frame.data_ref().map_or(&[], |data| data))?;
        }
        output.sync_all()?;
        let summary = catalog::verify_export(tokio::fs::File::open(&draft).await?).await?;
        fs::rename(&draft, file)?;
        fs::File::open(std::path::absolute(file)?.parent().unwrap_or(file))?.sync_all()?;
        anyhow::Ok(summary)
    };
    saved.await.with_context(|| format!("cannot export the catalog to {}", file.display())).inspect_err(|_| {
        // The first error is the one to report.
        let _ = fs::remove_file(&draft);
    })
}
