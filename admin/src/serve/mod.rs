//! `tomos serve`: from flags to a running node, and back down on SIGTERM.

mod admin_listener;
mod args;
mod banner;
mod credentials;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tomos_chunkstore::Network;
use tomos_chunkstore::disk::{Directory, Disk};
use tomos_gateway::catalog::Catalog;
use tomos_gateway::identity::Identity;
use tomos_gateway::objects::Objects;
use tomos_gateway::s3::{S3, S3Options};

use crate::node::Node;
use crate::store::{Choices, Machine, Setup};
use crate::workers::{self, Settings};
use crate::{allocator, process, security};
pub(crate) use args::Args;
use credentials::RootKey;

/// For the last commits and for saving the indexes, none of which the next start needs.
const CLOSE_LIMIT: Duration = Duration::from_secs(15);

/// The real directories of this machine.
struct Host {
    state_dir: PathBuf,
    /// One handle, since it holds the lock.
    state: Arc<Directory>,
}

impl Host {
    fn open(dir: &Path) -> anyhow::Result<Host> {
        let unusable = || format!("cannot use {} as the state directory", dir.display());
        process::make_directory(dir).with_context(unusable)?;
        let state_dir = std::path::absolute(dir)?;
        let state = Arc::new(Directory::new(&state_dir));
        let locked = state.lock();
        let busy = locked.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        ensure!(!busy, "{}: another process is using it", unusable());
        locked.with_context(unusable)?;
        Ok(Host { state_dir, state })
    }
}

impl Machine for Host {
    fn state(&self) -> Arc<dyn Disk> {
        self.state.clone()
    }

    fn disk(&self, directory: &Path) -> Arc<dyn Disk> {
        Arc::new(Directory::new(self.locate(directory)))
    }

    fn prepare(&self, directory: &Path) -> io::Result<()> {
        process::make_directory(&self.locate(directory))
    }

    fn locate(&self, directory: &Path) -> PathBuf {
        self.state_dir.join(directory)
    }

    /// Drives inside the state directory are named from there, so that it can be moved with them.
    fn name(&self, directory: &Path) -> PathBuf {
        let whole: PathBuf = std::path::absolute(directory).unwrap_or_else(|_| directory.into()).components().collect();
        whole.strip_prefix(&self.state_dir).map_or_else(|_| whole.clone(), Path::to_path_buf)
    }
}

/// The cluster listener, and the address under which others are to reach it.
async fn cluster_listener(address: &str) -> anyhow::Result<(TcpListener, String)> {
    let listener = process::listen(address, "--cluster-listen").await?;
    let bound = listener.local_addr()?;
    ensure!(
        !bound.ip().is_unspecified(),
        "--cluster-listen must be an address that the other servers can reach, not {address}"
    );
    Ok((listener, if address.ends_with(":0") { bound.to_string() } else { address.into() }))
}

pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    process::raise_file_limit();
    allocator::keep_trimming()?;
    let master_key = security::master_key()?;
    let tls = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
    let tls = tls.map(|(cert, key)| security::server_tls(cert, key)).transpose()?;
    let network = Network::new(args.cluster.security(args.cluster_listen.is_some())?);
    let s3_listener = process::listen(&args.listen, "--listen").await?;
    let admin_listener = process::listen(&args.admin_listen, "--admin-listen").await?;
    let (mut endpoint, mut _cluster_task) = (None, None);
    if let Some(address) = &args.cluster_listen {
        let (listener, reached_at) = cluster_listener(address).await?;
        let task = tokio::spawn(network.clone().listen(listener, None, CancellationToken::new()));
        (endpoint, _cluster_task) = (Some(reached_at), Some(AbortOnDropHandle::new(task)));
    }
    let host = Host::open(&args.dir)?;
    let root = RootKey::load(&host.state_dir)?;
    let setup = Setup {
        machine: Arc::new(host),
        network,
        drives: args.drive,
        chunk_servers: args.chunk_server,
        shared: match &args.catalog {
            Some(url) => Some(Catalog::postgres(url).await?),
            None => None,
        },
        choices: Choices {
            codec: args.codec,
            layout: args.layout.map(|choice| choice.0),
            parity_step: args.parity_step,
        },
        zone: args.zone.unwrap_or_else(process::host_name),
        endpoint,
        trust_state_dir: args.trust_state_dir,
    };
    let store = setup.open().await?;
    workers::check_catalog(&store, args.trust_state_dir).await?;

    let objects = Objects::new(store.blobs.clone(), master_key.clone());
    let identity = Identity::new(store.catalog().clone(), root.access_key.clone(), root.secret.clone(), master_key);
    let s3 = S3::new(objects.clone(), identity.clone(), S3Options { domain: args.domain });
    let settings = Settings { repair_after: args.repair_after, gc_grace: args.gc_grace, scrub_every: args.scrub_every };
    let s3_address = s3_listener.local_addr()?;
    let s3_url = banner::url(s3_address, tls.is_some());
    let admin_url = banner::url(admin_listener.local_addr()?, tls.is_some());
    let node = Arc::new(Node::new(store.clone(), settings, objects, identity, s3, s3_address, tls.is_some()));

    let (stop, stop_workers) = (process::stop_signal()?, CancellationToken::new());
    let monitor = AbortOnDropHandle::new(tokio::spawn(store.clone().monitor()));
    let workers = tokio::spawn(node.run_workers(stop_workers.clone()));
    let announce = async {
        let banner = banner::banner(&node.status().await, &s3_url, &admin_url, &root);
        // A server whose output nobody reads still serves.
        let _ = io::stdout().write_all(banner.as_bytes());
    };
    tokio::join!(
        announce,
        node.s3.serve(s3_listener, tls.clone(), stop.clone()),
        admin_listener::serve(admin_listener, crate::api::router(node.clone()), tls, stop),
    );

    stop_workers.cancel();
    let close = async {
        let _ = workers.await;
        drop(monitor);
        let _ = store.blobs.tend_leases(true).await;
        store.close().await;
    };
    if tokio::time::timeout(CLOSE_LIMIT, close).await.is_err() {
        tracing::warn!("a drive or the catalog did not answer while stopping; the next start will recover");
    }
    Ok(())
}
