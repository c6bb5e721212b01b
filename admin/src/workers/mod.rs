//! The background jobs, and the count of shards that tells them what to do.
//!
//! `health` counts the shards, `steps` says what a chunk needs and does it, and `jobs` are loops over those two.
//! `runner` runs the jobs, on the one gateway that holds the workers' lease.

mod context;
mod health;
mod jobs;
mod runner;
mod steps;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tomos_chunkstore::BlobId;
use tomos_gateway::blobs::Suspension;
use tomos_gateway::catalog::{Batch, CatalogError, Record};
use tomos_gateway::objects::{ObjectError, Objects, WalkCursor};

use crate::status::{JobKind, ObjectAtRisk, Severity};
use crate::store::{NodeError, Store, authority};
use context::{Context, JobError};
pub(crate) use context::{Settings, Totals};
pub(crate) use health::Fingerprint;
use jobs::relink;
use runner::lease::WorkerLease;
pub(crate) use runner::progress::Progress;
use runner::progress::Requests;

const TICK: Duration = Duration::from_millis(500);
const OBJECTS_PER_PAGE: usize = 1000;
const MAX_NAMED: usize = 1000;

/// The workers as a gateway sees them, whether they run here or on another.
pub(crate) struct Workers {
    store: Arc<Store>,
    objects: Objects,
    settings: Settings,
    pub(crate) totals: Arc<Totals>,
    /// Set while they run here.
    context: Mutex<Option<Arc<Context>>>,
    wake: Arc<Notify>,
}

impl Workers {
    pub(crate) fn new(store: Arc<Store>, objects: Objects, settings: Settings) -> Arc<Workers> {
        let (totals, context, wake) = Default::default();
        Arc::new(Workers { store, objects, settings, totals, context, wake })
    }

    /// The last count, and how each job stands.
    pub(crate) async fn progress(&self) -> Result<Progress, CatalogError> {
        let here = self.context.lock().as_ref().map(|context| context.progress.lock().clone());
        match here {
            Some(progress) => Ok(progress),
            None => Progress::load(self.store.catalog()).await,
        }
    }

    /// Asks for a run of a job, and returns its ticket.
    pub(crate) async fn request(&self, kind: JobKind, grace: Option<Duration>) -> Result<u64, CatalogError> {
        let ticket = Requests::add(self.store.catalog(), kind, grace).await?;
        self.hurry();
        Ok(ticket)
    }

    /// Has the workers look round now rather than at their next tick.
    pub(crate) fn hurry(&self) {
        self.wake.notify_one();
    }

    /// Accepts an imported or restored catalog as the right one, once its records name what the drives hold.
    pub(crate) async fn confirm_catalog(&self) -> Result<(), NodeError> {
        self.store.probe_all().await;
        if self.store.catalog().get::<Suspension>(&Suspension::key()).await?.is_some() {
            let relinked = relink::run(&*self.new_context().await?).await;
            relinked.map_err(|error| NodeError::Unavailable(format!("{error}; try again")))?;
        }
        Ok(authority::resume_collection(&self.store).await?)
    }

    async fn new_context(&self) -> Result<Arc<Context>, CatalogError> {
        let progress = Progress::resume(self.store.catalog()).await?;
        let (store, objects, totals) = (self.store.clone(), self.objects.clone(), self.totals.clone());
        Ok(Context::new(store, objects, self.settings, totals, self.wake.clone(), progress))
    }

    /// Runs the workers whenever this process holds their lease.
    pub(crate) async fn run(self: Arc<Self>, stop: CancellationToken) {
        let (mut lease, mut tasks, mut published) = (WorkerLease::default(), JoinSet::new(), Vec::new());
        let serve = async {
            loop {
                // With the embedded catalog nobody else could run them, and counting needs no lease.
                let held = match self.store.is_read_only() {
                    true => Some(true),
                    false => lease.renew(&self.store).await.ok().or(self.store.embedded.as_ref().map(|_| true)),
                };
                let running = self.context.lock().clone();
                match (held, running) {
                    (Some(true), None) => self.start(&mut tasks).await,
                    (Some(false), Some(_)) => {
                        tasks.shutdown().await;
                        *self.context.lock() = None;
                    }
                    (_, Some(context)) => drop(self.exchange(&context, &mut published).await),
                    (_, None) => {}
                }
                let _ = tokio::time::timeout(TICK, self.wake.notified()).await;
            }
        };
        stop.run_until_cancelled(serve).await;
        tasks.shutdown().await;
        let _ = lease.resign(&self.store).await;
    }

    async fn start(&self, tasks: &mut JoinSet<()>) {
        let Ok(context) = self.new_context().await else { return };
        tasks.spawn(context.clone().keep_counting());
        for job in jobs::all().into_iter().filter(|_| !self.store.is_read_only()) {
            tasks.spawn(runner::keep_running(context.clone(), job));
        }
        *self.context.lock() = Some(context);
        self.hurry();
        if self.store.embedded.is_none() && !self.store.is_read_only() {
            self.store.events.record(Severity::Info, "This gateway now runs the background workers".into());
        }
    }

    /// Passes operators' requests to the jobs, and publishes the progress if it has changed.
    async fn exchange(&self, context: &Context, published: &mut Vec<u8>) -> Result<(), CatalogError> {
        let (catalog, mut batch) = (self.store.catalog(), Batch::default());
        let mut requests = Requests::watch(catalog, &mut batch).await?;
        context.ticks.send_replace(requests.clone());
        let progress = context.progress.lock().clone();
        // Alone, this process is the only reader of its progress, and the catalog need only keep the outcomes.
        let unshared_progress = self.store.embedded.is_some() && progress.jobs.values().any(|job| job.running);
        let any_served = requests.mark_served(&progress);
        if any_served || (!unshared_progress && progress.encode() != *published) {
            if any_served {
                batch.put(Requests::key(), &requests);
            }
            batch.put(Progress::key(), &progress);
            catalog.commit(batch).await?;
            *published = progress.encode();
        }
        Ok(())
    }
}

/// The objects that use some blobs, each of which is flagged if it is lost. This walks every object.
pub(crate) async fn name_objects(
    objects: &Objects,
    blobs: &[(BlobId, bool)],
) -> Result<Vec<ObjectAtRisk>, ObjectError> {
    // Reversed, so that where a blob is both, being lost wins.
    let blobs: HashMap<_, _> = blobs.iter().rev().copied().collect();
    let (mut named, mut cursor) = (Vec::new(), WalkCursor::default());
    while !blobs.is_empty()
        && let Some(page) = objects.walk(&mut cursor, OBJECTS_PER_PAGE).await?
    {
        for holder in page {
            if let Some(lost) = holder.blobs.iter().filter_map(|blob| blobs.get(blob).copied()).max() {
                let version = Some(holder.version).filter(|version| version != "null");
                named.push(ObjectAtRisk { bucket: holder.bucket, key: holder.key, version, lost });
            }
        }
        named.sort_by_key(|object| !object.lost);
        named.truncate(MAX_NAMED);
        tokio::task::yield_now().await;
    }
    Ok(named)
}
