//! What the jobs share while this process runs them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock, watch};
use tomos_chunkstore::ServerId;
use tomos_gateway::blobs::{BlobError, Suspension};
use tomos_gateway::catalog::CatalogError;
use tomos_gateway::objects::{ObjectError, Objects};

use super::health::counts::Counts;
use super::health::{Fingerprint, HealthCount};
use super::jobs::pack::Packer;
use super::jobs::relink;
use super::runner::budget::Budget;
use super::runner::progress::{Progress, Requests};
use crate::status::JobKind;
use crate::store::{NodeError, Store};

/// What operators can tune.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) repair_after: Duration,
    pub(crate) gc_grace: Duration,
    pub(crate) scrub_every: Duration,
    pub(crate) max_backlog: u64,
}

/// What the jobs have done since this process started.
#[derive(Default)]
pub(crate) struct Totals {
    pub(crate) shards_rebuilt: AtomicU64,
    pub(crate) bytes_rebuilt: AtomicU64,
    pub(crate) shards_moved: AtomicU64,
    pub(crate) bytes_moved: AtomicU64,
    pub(crate) bytes_scrubbed: AtomicU64,
    pub(crate) shards_damaged: AtomicU64,
    pub(crate) chunks_listed: AtomicU64,
}

impl Totals {
    pub(super) fn add_rebuilt(&self, bytes: u64) {
        self.shards_rebuilt.fetch_add(1, Relaxed);
        self.bytes_rebuilt.fetch_add(bytes, Relaxed);
    }
}

/// Why a run stopped early.
#[derive(Debug, thiserror::Error)]
pub(crate) enum JobError {
    /// The run starts again under the new one.
    #[error("the map changed meanwhile")]
    MapChanged,
    #[error("deleting from the drives is suspended; see `tomos status`")]
    Suspended,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
    #[error(transparent)]
    Objects(#[from] ObjectError),
    #[error(transparent)]
    Blobs(#[from] BlobError),
    #[error(transparent)]
    Change(#[from] NodeError),
}

pub(crate) struct Context {
    pub(super) store: Arc<Store>,
    pub(super) objects: Objects,
    pub(super) settings: Settings,
    pub(super) totals: Arc<Totals>,
    pub(super) progress: Mutex<Progress>,
    pub(super) health: HealthCount,
    pub(super) budget: Budget,
    /// Operators' requests, sent again at every tick.
    pub(super) ticks: watch::Sender<Requests>,
    /// Brings the next tick forward.
    pub(super) wake: Arc<Notify>,
    /// Held for writing while repair runs. Jobs that must let it go first wait to read it.
    pub(super) repairing: RwLock<()>,
    /// Held by the one job that is moving or rebuilding shards.
    pub(super) moving_shards: tokio::sync::Mutex<()>,
    pub(super) packer: tokio::sync::Mutex<Packer>,
    /// A scrub has ended, and has marked for compaction the segments that still hold deleted small objects.
    pub(super) erasing_due: AtomicBool,
}

impl Context {
    pub(super) fn new(
        store: Arc<Store>,
        objects: Objects,
        settings: Settings,
        totals: Arc<Totals>,
        wake: Arc<Notify>,
        progress: Progress,
    ) -> Arc<Context> {
        let (health, ticks, repairing, moving_shards, packer, erasing_due) = Default::default();
        let (progress, budget) = (Mutex::new(progress), Budget::new(store.memory));
        Arc::new(Context {
            store,
            objects,
            settings,
            totals,
            progress,
            health,
            budget,
            ticks,
            wake,
            repairing,
            moving_shards,
            packer,
            erasing_due,
        })
    }

    /// Whether a server went down so lately that it may only be rebooting.
    pub(super) fn may_be_rebooting(&self, server: ServerId) -> bool {
        let condition = self.store.cluster().condition(server);
        condition.is_some_and(|it| !it.is_up() && it.since.elapsed() < self.settings.repair_after)
    }

    /// Whether an operator is waiting for a run of a job that has not begun.
    pub(super) fn is_requested(&self, kind: JobKind) -> bool {
        let ticket = self.ticks.borrow().0.get(&kind).map_or(0, |request| request.ticket);
        ticket > self.progress.lock().job(kind).finished_ticket
    }

    pub(super) fn may_delete(&self) -> bool {
        self.store.right_to_delete().is_some()
    }

    pub(super) fn require_authority(&self) -> Result<(), JobError> {
        if self.may_delete() { Ok(()) } else { Err(JobError::Suspended) }
    }

    /// Takes in replaced drives, and records in the map what the servers report. If the catalog may be older than the
    /// drives, it also relinks its records.
    async fn sync_with_servers(&self) -> Result<(), JobError> {
        if self.store.is_read_only() {
            return Ok(());
        }
        self.store.adopt_drives().await?;
        self.store.follow_reports().await?;
        if self.store.catalog().get::<Suspension>(&Suspension::key()).await?.is_some() {
            relink::run(self).await?;
            self.invalidate_all_counts();
        }
        Ok(())
    }

    /// Asks every server how it is, and counts every group.
    pub(super) async fn probe_and_recount(&self) -> Result<Counts, JobError> {
        self.store.probe_all().await;
        self.sync_with_servers().await?;
        self.recount(true).await
    }

    /// Keeps the map and the count in step with the servers, until this future is dropped.
    pub(super) async fn keep_counting(self: Arc<Self>) {
        let (mut ticks, mut settled) = (self.ticks.subscribe(), None);
        while ticks.changed().await.is_ok() {
            let servers = Fingerprint::of(self.store.cluster());
            let outcome = match settled == Some(servers) {
                true if self.store.is_read_only() => Ok(()),
                true => self.store.adopt_drives().await.map_err(JobError::from),
                false => self.sync_with_servers().await,
            };
            settled = outcome.is_ok().then_some(servers);
            if let Err(error) = outcome.and(self.recount(false).await) {
                tracing::debug!(%error, "could not bring the count of shards up to date");
            }
        }
    }
}
