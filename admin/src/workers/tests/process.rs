//! Simulated disks, and one process that runs on them.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use parking_lot::Mutex;
use tomos_chunkstore::disk::{Disk, Faults, SimulatedDisk};
use tomos_chunkstore::{Network, Secret};
use tomos_gateway::identity::Identity;
use tomos_gateway::objects::Objects;
use tomos_gateway::s3::{S3, S3Options};

use crate::node::{Node, Reach};
use crate::status::{JobKind, Status};
use crate::store::{Choices, Machine, Setup, Store};
use crate::workers::health::counts::Counts;
use crate::workers::runner::progress::Request;
use crate::workers::{Context, Settings, WorkerLease, jobs, runner};

/// The state directory.
pub(super) const STATE: &str = "";

/// The disks by directory.
pub(super) struct Disks(pub(super) Mutex<BTreeMap<PathBuf, SimulatedDisk>>);

impl Disks {
    /// A state directory and some drives, and the directories of the drives.
    pub(super) fn blank(count: usize, capacity: u64) -> (Arc<Disks>, Vec<PathBuf>) {
        let drives: Vec<PathBuf> = (0..count).map(|at| format!("/{at}").into()).collect();
        let all = drives.iter().cloned().chain([STATE.into()]).map(|at| (at, SimulatedDisk::new(0, capacity)));
        (Arc::new(Disks(Mutex::new(all.collect()))), drives)
    }

    pub(super) fn at(&self, directory: impl AsRef<Path>) -> SimulatedDisk {
        self.0.lock()[directory.as_ref()].clone()
    }

    pub(super) fn set_faults(&self, mut faults: impl FnMut() -> Faults) {
        self.0.lock().values().for_each(|disk| disk.set_faults(faults()));
    }

    /// The disks after `change` has been done to each.
    pub(super) fn map(&self, change: impl Fn(&SimulatedDisk) -> SimulatedDisk) -> Arc<Disks> {
        Arc::new(Disks(Mutex::new(self.0.lock().iter().map(|(at, disk)| (at.clone(), change(disk))).collect())))
    }

    pub(super) fn put_back(&self, directory: impl AsRef<Path>, backup: &Disks) {
        self.0.lock().insert(directory.as_ref().into(), backup.at(directory).copy());
    }
}

impl Machine for Disks {
    fn state(&self) -> Arc<dyn Disk> {
        self.disk(Path::new(STATE))
    }

    fn disk(&self, directory: &Path) -> Arc<dyn Disk> {
        Arc::new(self.at(directory))
    }

    fn prepare(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn locate(&self, directory: &Path) -> PathBuf {
        directory.into()
    }

    fn name(&self, directory: &Path) -> PathBuf {
        directory.into()
    }
}

/// One process, from its start to its crash.
pub(super) struct Process {
    pub(super) node: Node,
    pub(super) context: Arc<Context>,
}

impl Process {
    pub(super) async fn start(disks: Arc<Disks>, drives: &[PathBuf], choices: Choices) -> anyhow::Result<Process> {
        let mut setup = Setup::new(disks, Network::new(None), drives.to_vec(), "here".into());
        setup.choices = choices;
        let store = setup.open().await?;
        anyhow::ensure!(WorkerLease::default().renew(&store).await?);
        let objects = Objects::new(store.blobs.clone(), None);
        let identity = Identity::new(store.catalog().clone(), "root".into(), Secret::new("secret"), None);
        let s3 = S3::new(objects.clone(), identity.clone(), S3Options { domain: None });
        let settings = Settings {
            repair_after: Duration::ZERO,
            gc_grace: Duration::ZERO,
            scrub_every: Duration::MAX,
            max_backlog: u64::MAX,
        };
        let node = Node::new(
            store,
            settings,
            objects,
            identity,
            s3,
            Reach { s3_address: ([127, 0, 0, 1], 0).into(), tls: false, s3_url: None },
        );
        let context = node.workers.new_context().await?;
        *node.workers.context.lock() = Some(context.clone());
        Ok(Process { node, context })
    }

    pub(super) fn store(&self) -> &Store {
        &self.context.store
    }

    /// The status and body of a reply; `None` if it broke off.
    pub(super) async fn call(&self, request: http::request::Builder, body: Bytes) -> Option<(u16, Bytes)> {
        let request = request.header("host", "tomos").header("content-length", body.len()).body(Full::new(body));
        let (head, body) = self.node.s3.call_as("root", request.unwrap()).await.into_parts();
        Some((head.status.as_u16(), body.collect().await.ok()?.to_bytes()))
    }

    pub(super) async fn succeeds(&self, request: http::request::Builder, body: Bytes) -> bool {
        self.call(request, body).await.is_some_and(|(status, _)| status < 300)
    }

    /// Runs a job as if an operator had asked, and says whether it left nothing undone.
    pub(super) async fn job(&self, kind: JobKind) -> bool {
        let mut job = jobs::all().into_iter().find(|job| job.kind() == kind).unwrap();
        let request = Request { ticket: 1, grace: Some(Duration::ZERO), served: false };
        runner::run_once(&self.context, &mut *job, Some(request)).await
    }

    /// Status after what a running gateway does by itself within a second or two, short of repairing any chunk.
    pub(super) async fn status(&self) -> Status {
        self.store().probe_all().await;
        let _ = self.store().maintain_journal().await;
        self.store().probe_all().await;
        self.context.wait_until_unthrottled().await;
        // An index that could not be rebuilt while the state directory was failing is tried again after a pause.
        let began = Instant::now();
        while let Err(error) = self.context.recount(false).await {
            assert!(began.elapsed() < Duration::from_secs(30), "{error}");
            tokio::time::sleep(Duration::from_millis(50)).await;
            self.store().probe_all().await;
            let _ = self.store().maintain_journal().await;
        }
        self.node.status().await
    }

    /// Expects the count by digests to be what a look at every shard finds.
    pub(super) async fn check_digests(&self) {
        let mut both = Default::default();
        // A count can itself find damage or mend it, after which the next one differs.
        for _ in 0..4 {
            let compared = self.context.recount(true).await.unwrap();
            self.context.request_full_walk();
            both = [compared, self.context.recount(true).await.unwrap()].map(|it| Counts { at_risk: Vec::new(), ..it });
            if both[0] == both[1] {
                return;
            }
        }
        assert_eq!(both[0], both[1]);
    }
}
