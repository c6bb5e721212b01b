//! The command tree. Commands that operate a store do it through the admin API.

mod access;
mod bench;
mod bucket;
mod catalog;
mod client;
mod environment;
mod health;
mod import;
mod job;
mod logging;
mod minio;
mod object;
mod output;
mod progress;
mod salvage;
mod server;
mod status;
mod table;
mod targets;
mod units;
mod upgrade;

use std::path::PathBuf;

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::status::JobKind;

pub(crate) use output::{report, sanitized};

/// An S3-compatible object store that erasure-codes every write.
#[derive(Parser)]
#[command(
    name = "tomos",
    version,
    after_help = "\
Commands that operate a store act with the key in TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY.

Examples:
  tomos serve ./data        Start a store, and print the lines that set those variables
  tomos status              See whether the data is safe
  tomos help server add     Read about one command"
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::LogArgs,
}

#[derive(Subcommand)]
enum Command {
    /// Run a store: the S3 API, the dashboard, the background workers and any local drives
    #[command(after_help = "\
Secrets come from the environment: TOMOS_ACCESS_KEY and TOMOS_SECRET_KEY (the root key, made on the first start if unset),
TOMOS_CLUSTER_SECRET (for remote chunk servers) and TOMOS_MASTER_KEY (32 bytes in base64, for encryption).
Each can also be read from a file, named in the same variable with _FILE after it.

Examples:
  tomos serve ./data
  tomos serve /var/lib/tomos --drive /mnt/a --drive /mnt/b --drive /mnt/c --drive /mnt/d
  tomos serve ./state --catalog postgres://tomos@db/tomos --chunk-server one:9100 --chunk-server two:9100")]
    Serve(Box<crate::serve::Args>),
    /// Serve one drive to the gateways of a store
    #[command(
        after_help = "Example:\n  TOMOS_CLUSTER_SECRET=... tomos chunk-server /mnt/a --listen 10.0.0.2:9100 --zone rack-1"
    )]
    ChunkServer(crate::chunk_server::Args),
    /// Show whether the data is safe, and what to do if it is not
    #[command(after_help = "Examples:\n  tomos status\n  tomos status --json | jq -e '.health == \"ok\"'")]
    Status(client::ClientArgs),
    /// Exit 0 if the store is ready for requests. It needs no key
    #[command(after_help = "Example:\n  until tomos health; do sleep 1; done")]
    Health(health::HealthArgs),
    /// List the objects that have lost protection or cannot be read
    #[command(after_help = "Example:\n  tomos at-risk --json | jq -r '.[] | select(.lost) | .key'")]
    AtRisk(client::ClientArgs),
    /// List what happened lately, oldest first
    #[command(after_help = "Example:\n  tomos events | tail")]
    Events(client::ClientArgs),
    /// Restore every missing shard now
    #[command(after_help = "Example:\n  tomos repair --wait && echo 'no shard is missing'")]
    Repair(job::JobArgs),
    /// Read and verify every shard, and repair the bad ones
    #[command(after_help = "Example:\n  tomos scrub --wait")]
    Scrub(job::JobArgs),
    /// Give back the space of deleted data
    #[command(after_help = "Examples:\n  tomos gc --wait\n  tomos gc --grace 0s --wait")]
    Gc(job::GcArgs),
    /// Move shards to the servers where they belong
    #[command(after_help = "Example:\n  tomos rebalance --wait")]
    Rebalance(job::JobArgs),
    /// List, add, drain and remove chunk servers
    #[command(
        after_help = "`tomos server DIR`, with a directory in place of a command, starts a store as MinIO's does."
    )]
    Server(server::ServerArgs),
    /// Create and list buckets, and set their grants, quotas and protection
    Bucket(bucket::BucketArgs),
    /// See where an object's shards are
    Object(object::ObjectArgs),
    /// Add, list and remove users, and set their policies
    User(access::UserArgs),
    /// Create, list and revoke access keys
    Key(access::KeyArgs),
    /// Create and list named keys for server-side encryption, and rotate the master key
    Kms(access::KmsArgs),
    /// Add, list and remove other S3 stores, to import from or replicate to
    Remote(targets::RemoteArgs),
    /// Copy buckets from a remote, with their versions and settings. A second run copies only what is new
    #[command(
        after_help = "Examples:\n  tomos import old --wait\n  tomos import offsite --bucket photos-copy:photos --wait"
    )]
    Import(import::ImportArgs),
    /// Add, list and remove the webhooks that can be told of changes in buckets
    Webhook(targets::WebhookArgs),
    /// Export the catalog to a file, import one, or copy it to the drives
    Catalog(catalog::CatalogArgs),
    /// Raise the store's format level, once every server and gateway runs this release
    #[command(after_help = "Example:\n  tomos upgrade --yes")]
    Upgrade(upgrade::UpgradeArgs),
    /// With no server running, save all that can be rebuilt from some drives. It never writes to them
    #[command(after_help = "Example:\n  tomos salvage --drive /mnt/a --drive /mnt/b --drive /mnt/d --to /rescue")]
    Salvage(salvage::SalvageArgs),
    /// Measure speed
    #[command(subcommand)]
    Bench(bench::Bench),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  tomos completions bash > ~/.local/share/bash-completion/completions/tomos")]
    Completions { shell: clap_complete::Shell },
    /// Write a manual page for each command into a directory
    #[command(after_help = "Example:\n  tomos man ~/.local/share/man/man1")]
    Man {
        /// It is made if it is missing
        dir: PathBuf,
    },
}

impl Cli {
    /// Reads the process's arguments and variables. It exits after `--help`, and after a mistake in them.
    pub(crate) fn read() -> anyhow::Result<Cli> {
        let command = environment::with_set_variables(Cli::command());
        let actions = command.find_subcommand("server").into_iter().flat_map(clap::Command::get_subcommands);
        let actions: Vec<_> = actions.map(clap::Command::get_name).collect();
        let words = minio::translate(std::env::args_os().collect(), &actions)?;
        Ok(Cli::from_arg_matches(&command.get_matches_from(words)).unwrap_or_else(|error| error.exit()))
    }

    /// Does what the command line asks.
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        self.logging.install()?;
        if matches!(self.command, Command::Serve(_) | Command::ChunkServer(_)) {
            environment::warn_of_unused(&Cli::command());
        }
        match self.command {
            Command::Serve(args) => crate::serve::run(*args).await,
            Command::ChunkServer(args) => crate::chunk_server::run(args).await,
            Command::Status(args) => status::show(args).await,
            Command::Health(args) => health::run(args).await,
            Command::Man { dir } => std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Cli::command(), &dir))
                .with_context(|| format!("cannot write to {}", dir.display())),
            Command::AtRisk(args) => status::at_risk(args).await,
            Command::Events(args) => status::events(args).await,
            Command::Repair(args) => job::run(JobKind::Repair, args).await,
            Command::Scrub(args) => job::run(JobKind::Scrub, args).await,
            Command::Gc(args) => job::collect(args).await,
            Command::Rebalance(args) => job::run(JobKind::Rebalance, args).await,
            Command::Server(args) => server::run(args).await,
            Command::Bucket(args) => bucket::run(args).await,
            Command::Object(args) => object::inspect(args).await,
            Command::User(args) => access::user(args).await,
            Command::Key(args) => access::key(args).await,
            Command::Kms(args) => access::kms(args).await,
            Command::Remote(args) => targets::remote(args).await,
            Command::Import(args) => import::run(args).await,
            Command::Webhook(args) => targets::webhook(args).await,
            Command::Bench(bench) => bench.run().await,
            Command::Catalog(args) => catalog::run(args).await,
            Command::Upgrade(args) => upgrade::run(args).await,
            Command::Salvage(args) => salvage::run(args).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "tomos", &mut script);
                output::print(&String::from_utf8_lossy(&script))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_tree_is_consistent() {
        Cli::command().debug_assert();
    }
}
