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
    let (Summary { entries, counters, .. }, verb, advice) = match args.action {
        Action::Export { file, confirmation } => {
            let client = args.client.client()?;
            if file.exists() {
                confirmation.require(&format!("This replaces {}.", file.display()))?;
            }
            (export(&client, &file).await?, "Exported and verified", "Keep the file private: it holds secret keys.")
        }
        Action::Copy => {
            let copy: CatalogCopy = args.client.client()?.post("catalog/copies").await?;
            let sentence = format!("Copied the catalog to {}.", plural(copy.servers.len() as u64, "server"));
            return args.client.output().say(&copy, &sentence);
        }
        Action::Copies => {
            let copies: Vec<CatalogCopy> = args.client.client()?.list("catalog/copies").await?;
            return args.client.output().show(&copies, |copies| {
                let row =
                    |it: &CatalogCopy| [timestamp(it.time), bytes(it.bytes), it.servers.join(", ")].map(Cell::text);
                table(
                    ["TAKEN", "SIZE", "SERVERS"],
                    copies.iter().map(row),
                    "No copy yet. `tomos catalog copy` writes one.",
                )
            });
        }
        Action::Import { file, catalog } => {
            let input =
                tokio::fs::File::open(&file).await.with_context(|| format!("cannot read {}", file.display()))?;
            let target =
                if catalog.contains("://") { Target::Postgres(catalog) } else { Target::StateDir(catalog.into()) };
            let summary = catalog::import(&target, input, import_batch()).await?;
            let advice = match target {
                Target::Postgres(_) => {
                    "Serve with this --catalog; `tomos gc --confirm-catalog` then resumes collection."
                }
                Target::StateDir(_) => {
                    "Serve with --trust-state-dir; `tomos gc --confirm-catalog` then resumes collection."
                }
            };
            (summary, "Imported", advice)
        }
    };
    let sentence = format!("{verb} {}. {advice}", plural(entries, "record"));
    args.client.output().say(&Contents { entries, counters }, &sentence)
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
