//! `tomos serve`: from flags to a running node, and back down on SIGTERM.

mod access_log;
mod admin_listener;
mod args;
mod banner;
mod credentials;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tomos_chunkstore::Network;
use tomos_gateway::catalog::Catalog;
use tomos_gateway::identity::Identity;
use tomos_gateway::objects::Objects;
use tomos_gateway::s3::S3;

use crate::host::Host;
use crate::node::{Node, Reach};
use crate::provision::Plan;
use crate::status::Severity;
use crate::store::{Choices, Mode, Setup, Store};
use crate::typed::places;
use crate::workers::Settings;
use crate::{allocator, certificates, process, security};
pub(crate) use args::Args;
use credentials::RootKey;

/// For the last commits and for saving the indexes, none of which the next start needs.
const CLOSE_LIMIT: Duration = Duration::from_secs(15);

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

/// A mistake in the plan stops the start. A store that cannot take writes now still serves its data.
async fn provision(plan: &Plan, node: &Node, root: &RootKey, is_read_only: bool) -> anyhow::Result<()> {
    if plan.is_empty() || is_read_only {
        return Ok(());
    }
    plan.check(node, &root.access_key).await?;
    if let Err(error) = plan.apply(node).await {
        node.record(Severity::Error, format!("Provisioning stopped, and goes on at the next start: {error:#}"));
    }
    Ok(())
}

async fn require_right_master_key(node: &Node, is_lost: bool) -> anyhow::Result<()> {
    match node.master_keys.rotation.why_key_is_wrong().await? {
        Some(why) if !is_lost => anyhow::bail!(
            "{why}. Start with that key. To change keys, give it as TOMOS_OLD_MASTER_KEY and run `tomos kms rotate`. \
             If it is lost, start with --lost-master-key"
        ),
        _ => Ok(()),
    }
}

fn worker_settings(args: &Args) -> anyhow::Result<Settings> {
    Ok(Settings {
        repair_after: args.repair_after.checked("--repair-after")?,
        gc_grace: args.gc_grace.checked("--gc-grace")?,
        scrub_every: args.scrub_every.checked("--scrub-every")?,
        max_backlog: args.max_backlog,
    })
}

fn mode(args: &Args) -> Mode {
    match (args.read_only, args.restore_catalog, args.trust_state_dir) {
        (true, ..) => Mode::ReadOnly,
        (_, true, _) => Mode::Restore { database: args.catalog.clone() },
        (.., true) => Mode::TrustStateDir,
        _ => Mode::Normal,
    }
}

/// Stops the background work and closes the store, once the listeners have stopped.
async fn shut_down(
    store: &Store,
    access_log: Option<access_log::Writer>,
    workers: JoinHandle<()>,
    monitor: AbortOnDropHandle<()>,
) {
    let close = async {
        if let Some(log) = access_log {
            log.flush().await;
        }
        let _ = workers.await;
        drop(monitor);
        let _ = store.blobs.tend_leases(true).await;
        store.close().await;
    };
    if tokio::time::timeout(CLOSE_LIMIT, close).await.is_err() {
        tracing::warn!("a drive or the catalog did not answer while stopping; the next start will recover");
    }
}

/// Serves until SIGTERM. Most flags are checked and the ports are bound before the state directory is opened, so that
/// a mistake in them leaves no new store behind.
pub(crate) async fn run(args: Args) -> anyhow::Result<()> {
    process::survive_hangups()?;
    process::raise_file_limit();
    let mut front = args.front()?;
    let plan = Plan::read(&args.bucket, args.provision.as_deref())?;
    let (drives, chunk_servers) = (places::drives(&args.drive)?, places::servers(&args.chunk_server)?);
    let settings = worker_settings(&args)?;
    let mode = mode(&args);
    let access_log;
    (front.access_log, access_log) = args.access_log.map(access_log::start).transpose()?.unzip();
    allocator::keep_trimming()?;
    let master_keys = security::master_keys()?;
    let tls = args.tls_cert.as_deref().zip(args.tls_key.as_deref());
    let tls = tls.map(|(cert, key)| certificates::server_tls(cert, key)).transpose()?;
    let network = Network::new(args.cluster.security(args.cluster_listen.is_some())?);
    let s3_listener = process::listen(&args.listen, "--listen").await?;
    let admin_listener = process::listen(&args.admin_listen, "--admin-listen").await?;
    front.dashboard_port = Some(admin_listener.local_addr()?.port());
    let (mut endpoint, mut _cluster_task) = (None, None);
    if let Some(address) = &args.cluster_listen {
        let (listener, reached_at) = cluster_listener(address).await?;
        let task = tokio::spawn(network.clone().listen(listener, None, CancellationToken::new()));
        (endpoint, _cluster_task) = (Some(reached_at), Some(AbortOnDropHandle::new(task)));
    }
    let host = Host::open(&args.dir, args.read_only)?;
    let root = RootKey::load(&host.state_dir, args.read_only, args.minio_key)?;
    let zone = args.zone.clone().unwrap_or_else(process::host_name);
    let mut setup = Setup::new(Arc::new(host), network, drives, zone);
    (setup.chunk_servers, setup.endpoint, setup.zone_is_given) = (chunk_servers, endpoint, args.zone.is_some());
    setup.memory = args.memory.unwrap_or_else(crate::memory::default_budget);
    setup.choices =
        Choices { codec: args.codec, layout: args.layout.map(|choice| choice.0), parity_step: args.parity_step };
    if let Some(url) = &args.catalog {
        setup.shared = Some(Catalog::postgres(url).await?);
    }
    setup.mode = mode;
    let store = setup.open().await?;
    store.blobs.set_pack_below(args.pack_below);

    let objects = Objects::with_keys(store.blobs.clone(), master_keys.clone());
    let identity =
        Identity::with_keys(store.catalog().clone(), root.access_key.clone(), root.secret.clone(), master_keys);
    let s3 = S3::behind(objects.clone(), identity.clone(), front.clone());

    let s3_address = s3_listener.local_addr()?;
    let s3_url = banner::url(s3_address, tls.is_some());
    let admin_url = banner::url(admin_listener.local_addr()?, tls.is_some());
    let reach = Reach { s3_address, tls: tls.is_some(), s3_url: args.s3_url };
    let node = Arc::new(Node::new(store.clone(), settings, objects, identity, s3, reach));

    let prepare = async {
        require_right_master_key(&node, args.lost_master_key).await?;
        provision(&plan, &node, &root, store.is_read_only()).await
    };
    if let Err(mistake) = prepare.await {
        let _ = tokio::time::timeout(CLOSE_LIMIT, store.close()).await;
        return Err(mistake);
    }
    if let Some(path) = &args.url_file
        && let Err(error) = std::fs::write(path, &admin_url)
    {
        tracing::warn!(%error, file = %path.display(), "cannot write --url-file");
    }
    let _review = (!store.is_read_only()).then(|| AbortOnDropHandle::new(tokio::spawn(node.master_keys.review())));

    let (stop, stop_workers) = (process::stop_signal()?, CancellationToken::new());
    let monitor = AbortOnDropHandle::new(tokio::spawn(store.clone().monitor(settings.repair_after)));
    let workers = tokio::spawn(node.run_workers(stop_workers.clone()));
    let announce = async {
        let banner = banner::banner(&node.status().await, &s3_url, node.reach.s3_url.as_deref(), &admin_url, &root);
        // A server whose output nobody reads still serves.
        let _ = io::stdout().write_all(banner.as_bytes());
    };
    tokio::join!(
        announce,
        node.s3.serve(s3_listener, tls.clone(), stop.clone()),
        admin_listener::serve(admin_listener, crate::api::router(node.clone()), front.proxies, tls, stop),
    );

    stop_workers.cancel();
    shut_down(&store, access_log, workers, monitor).await;
    Ok(())
}
