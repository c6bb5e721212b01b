//! `tomos chunk-server`: one drive, served to the gateways and the other servers of a store.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use tomos_chunkstore::disk::{Directory, Disk};
use tomos_chunkstore::{Network, Server};

use crate::cluster_security::ClusterArgs;
use crate::{allocator, process};

const OPEN_LIMIT: std::time::Duration = std::time::Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The drive's directory
    #[arg(env = "TOMOS_DIR")]
    dir: PathBuf,
    /// Where gateways and other chunk servers reach it
    #[arg(long, env = "TOMOS_LISTEN", value_name = "HOST:PORT")]
    listen: String,
    /// What it fails together with, such as a rack [default: the host's name]
    #[arg(long, env = "TOMOS_ZONE", value_name = "NAME")]
    zone: Option<String>,
    #[command(flatten)]
    cluster: ClusterArgs,
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    process::survive_hangups()?;
    process::raise_file_limit();
    allocator::keep_trimming()?;
    let network = Network::new(args.cluster.security(true)?);
    let listener = process::listen(&args.listen, "--listen").await?;
    let unusable = || format!("cannot use {}", args.dir.display());
    crate::host::refuse_minios_data(&args.dir).with_context(unusable)?;
    let disk = Arc::new(Directory::new(&args.dir));
    let made = process::make_directory(&args.dir);
    let zone = args.zone.unwrap_or_else(process::host_name);
    let server = Server::new(disk.clone(), zone.clone());
    // A drive that is slow to open is reported to the gateways as such, until it has.
    let report = tokio::time::timeout(OPEN_LIMIT, server.probe()).await.ok();
    // A drive that has turned read-only still has shards to give.
    if !(disk.is_read_only() && matches!(&report, Some(Ok(report)) if report.label.is_some())) {
        made.with_context(unusable)?;
    }
    let report = report.transpose().with_context(unusable)?;
    let stop = process::stop_signal()?;
    let role = match report.map(|report| report.label) {
        None => "still being opened".into(),
        Some(Some(label)) => format!("server {} of store {}", label.server, label.store),
        Some(None) => "blank; name it with `tomos server add` or `tomos serve --chunk-server`".into(),
    };
    let banner =
        format!("Listening: {}\nDrive: {} ({role})\nZone: {}", listener.local_addr()?, args.dir.display(), zone);
    // A server whose output nobody reads still serves.
    let _ = writeln!(std::io::stdout(), "{banner}");
    network.listen(listener, Some(server.clone()), stop).await;
    server.shut_down().await;
    Ok(())
}
