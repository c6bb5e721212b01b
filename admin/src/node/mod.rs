//! One running `tomos serve`, as the admin API sees it.

mod advice;
mod inspect;
mod master_keys;
mod servers;
mod status;
mod transfers;
mod verdict;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use tomos_chunkstore::{Level, ServerId};
use tomos_codec::{Codec, Layout};
use tomos_gateway::Rotation;
use tomos_gateway::catalog::Catalog;
use tomos_gateway::identity::Identity;
use tomos_gateway::import::Imports;
use tomos_gateway::objects::{ObjectError, Objects};
use tomos_gateway::s3::S3;

use crate::status::{CatalogCopy, Event, Format, JobKind, JobStatus, ObjectAtRisk, ServerStatus, Severity};
pub(crate) use crate::store::NodeError;
use crate::store::Store;
use crate::workers::{Settings, Totals, Workers};

/// How clients reach a node.
pub(crate) struct Reach {
    /// What the S3 listener is bound to.
    pub(crate) s3_address: SocketAddr,
    pub(crate) tls: bool,
    /// The public URL of S3, if the operator has given one.
    pub(crate) s3_url: Option<String>,
}

pub(crate) struct Node {
    pub(crate) catalog: Catalog,
    pub(crate) objects: Objects,
    pub(crate) identity: Identity,
    pub(crate) s3: S3,
    pub(crate) master_keys: master_keys::MasterKeys,
    pub(crate) reach: Reach,
    store: Arc<Store>,
    pub(crate) workers: Arc<Workers>,

    /// What status falls back on while the catalog is away.
    last_reading: Mutex<status::Reading>,
}

fn describe_copy((copy, servers): (tomos_chunkstore::CatalogCopy, Vec<ServerId>)) -> CatalogCopy {
    CatalogCopy { time: copy.time, bytes: copy.len, servers: servers.iter().map(ServerId::to_string).collect() }
}

impl From<ObjectError> for NodeError {
    fn from(error: ObjectError) -> Self {
        match error {
            ObjectError::NoSuchBucket | ObjectError::NoSuchKey | ObjectError::NoSuchVersion => {
                NodeError::NotFound(error.to_string())
            }
            ObjectError::Catalog(_) | ObjectError::Blob(_) => NodeError::Unavailable(error.to_string()),
            _ => NodeError::Invalid(error.to_string()),
        }
    }
}

impl Node {
    pub(crate) fn new(
        store: Arc<Store>,
        settings: Settings,
        objects: Objects,
        identity: Identity,
        s3: S3,
        reach: Reach,
    ) -> Node {
        let imports = Imports::new(objects.clone(), identity.clone(), s3.clone());
        let (catalog, workers) =
            (store.catalog().clone(), Workers::new(store.clone(), objects.clone(), imports, settings));
        let last_reading = Mutex::default();
        let master_keys = master_keys::MasterKeys::new(Rotation::new(objects.clone(), identity.clone()));
        Node { catalog, objects, identity, s3, master_keys, reach, store, workers, last_reading }
    }

    /// Runs the background workers whenever it is this node's turn, until `stop`.
    pub(crate) fn run_workers(&self, stop: CancellationToken) -> impl Future<Output = ()> + use<> {
        self.workers.clone().run(stop)
    }

    /// Whether S3 requests are being served: the catalog answers, and enough servers do for a read.
    pub(crate) async fn ready(&self) -> bool {
        self.store.blobs.is_ready().await
    }

    pub(crate) fn events(&self) -> Vec<Event> {
        self.store.events.all()
    }

    pub(crate) fn record(&self, severity: Severity, message: String) {
        self.store.events.record(severity, message);
    }

    /// What the workers have done in this process.
    pub(crate) fn repair_totals(&self) -> &Totals {
        &self.workers.totals
    }

    /// Asks for a run of a job. It has had one when the job's `finished_ticket` reaches the ticket returned.
    pub(crate) async fn start_job(&self, kind: JobKind, grace: Option<Duration>) -> Result<u64, NodeError> {
        if kind == JobKind::Gc {
            // What uploads through this gateway left behind is garbage only once their lease is closed.
            self.store.blobs.tend_leases(true).await?;
        }
        Ok(self.workers.request(kind, grace).await?)
    }

    pub(crate) async fn job(&self, kind: JobKind) -> Result<JobStatus, NodeError> {
        self.workers
            .progress()
            .await?
            .jobs
            .remove(&kind)
            .ok_or_else(|| NodeError::NotFound("there is no such job".into()))
    }

    pub(crate) async fn objects_at_risk(&self) -> Result<Vec<ObjectAtRisk>, NodeError> {
        self.workers.objects_at_risk().await
    }

    /// The server with this id or address.
    async fn server(&self, name: &str) -> Result<ServerId, NodeError> {
        self.store.blobs.refresh_map().await?;
        let map = self.store.map();
        let member = map.members.iter().find(|it| it.id.to_string() == name || self.store.address_of(it) == name);
        let unknown = || NodeError::NotFound(format!("there is no server {name}; `tomos server list` shows them"));
        member.map(|member| member.id).ok_or_else(unknown)
    }

    pub(crate) async fn add_server(&self, address: &str, zone: Option<String>) -> Result<ServerStatus, NodeError> {
        self.store.blobs.refresh_map().await?;
        let id = self.store.add_server(address, zone).await?;
        self.workers.wake_now();
        let added = self.store.map().member(id).map(|member| self.server_status(member));
        added.ok_or_else(|| NodeError::Unavailable("the server was removed meanwhile".into()))
    }

    /// Returns the ticket of the rebalance that empties it.
    pub(crate) async fn drain_server(&self, name: &str) -> Result<u64, NodeError> {
        let id = self.server(name).await?;
        let widest = self.workers.progress().await?.summary.and_then(|summary| summary.counts.widest);
        // Chunks written since the last count have the store's layout.
        let recent = (self.store.blobs.totals().await?.chunks > 0).then(|| self.store.policy().store.layout);
        self.store.drain_server(id, widest.into_iter().chain(recent).max_by_key(|layout| layout.width())).await?;
        self.start_job(JobKind::Rebalance, None).await
    }

    pub(crate) async fn remove_server(&self, name: &str) -> Result<(), NodeError> {
        self.store.remove_server(self.server(name).await?).await?;
        self.workers.wake_now();
        Ok(())
    }

    /// A bucket's codec and layout, and whether both are the store's.
    pub(crate) async fn protection(&self, bucket: &str) -> Result<(Codec, Layout, bool), NodeError> {
        let (store, chosen) = self.store.blobs.protection(self.objects.bucket_id(bucket).await?).await?;
        let (codec, layout) = chosen.or(store);
        Ok((codec, layout, chosen == Default::default()))
    }

    /// A layout of `Some(None)` is `auto`. Returns the ticket of the job that brings stored objects in line.
    pub(crate) async fn protect_bucket(
        &self,
        bucket: &str,
        codec: Option<Codec>,
        layout: Option<Option<Layout>>,
        rechunk: bool,
    ) -> Result<u64, NodeError> {
        let bucket = self.objects.bucket_id(bucket).await?;
        if rechunk {
            self.store.rechunk(bucket).await?;
        }
        if codec.is_some() || layout.is_some() {
            self.store.protect(bucket, codec, layout).await?;
        }
        // The catalog must survive whatever its objects now do.
        self.store.maintain_journal().await?;
        self.start_job(JobKind::Protect, None).await
    }

    /// Accepts an imported or restored catalog as the right one.
    pub(crate) async fn resume_collection(&self) -> Result<(), NodeError> {
        self.workers.confirm_catalog().await
    }

    /// The copies of the catalog on the drives, newest first.
    pub(crate) async fn catalog_copies(&self) -> Vec<CatalogCopy> {
        self.store.cluster().catalog_copies().await.into_iter().rev().map(describe_copy).collect()
    }

    pub(crate) async fn copy_catalog(&self) -> Result<CatalogCopy, NodeError> {
        self.store.copy_catalog().await.map(describe_copy)
    }

    pub(crate) fn format(&self) -> Format {
        Format { level: self.store.blobs.level().0, highest: Level::CURRENT.0 }
    }

    pub(crate) async fn upgrade(&self) -> Result<Format, NodeError> {
        self.store.upgrade().await.map(|()| self.format())
    }
}
