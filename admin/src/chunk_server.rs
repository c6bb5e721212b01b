//! `tomos chunk-server`: one drive, served to the gateways and the other servers of a store.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use tomos_chunkstore::disk::Directory;
use tomos_chunkstore::{Network, Server};

use crate::security::ClusterArgs;
use crate::{allocator, process};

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
    process::raise_file_limit();
    allocator::keep_trimming()?;
    let network = Network::new(args.cluster.security(true)?);
    let listener = process::listen(&args.listen, "--listen").await?;
    let unusable = || format!("cannot use {}", args.dir.display());
    process::make_directory(&args.dir).with_context(unusable)?;
    let server = Server::new(Arc::new(Directory::new(&args.dir)), args.zone.unwrap_or_else(process::host_name));
    let report = server.probe().await.with_context(unusable)?;
    let stop = process::stop_signal()?;
    let role = match report.label {
        Some(label) => format!("server {} of store {}", label.server, label.store),
        None => "blank; name it with `tomos server add` or `tomos serve --chunk-server`".into(),
    };
    let banner =
        format!("Listening: {}\nDrive: {} ({role})\nZone: {}", listener.local_addr()?, args.dir.display(), report.zone);
    // A server whose output nobody reads still serves.
    let _ = writeln!(std::io::stdout(), "{banner}");
    network.listen(listener, Some(server.clone()), stop).await;
    server.shut_down().await;
    Ok(())
}
