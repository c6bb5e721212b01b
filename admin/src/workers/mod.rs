//! The background jobs, and the count of shards that tells them what to do.
//!
//! `health` counts the shards, `steps` says what a chunk needs and does it, and `jobs` are loops over those two.
//! `runner` runs the jobs, on the one gateway that holds the workers' lease. That one also runs imports and deliveries.

mod at_risk;
mod context;
mod health;
mod jobs;
mod runner;
mod steps;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tomos_gateway::catalog::{Batch, CatalogError, Record};
use tomos_gateway::delivery::Deliveries;
use tomos_gateway::import::Imports;
use tomos_gateway::objects::Objects;

use crate::status::{JobKind, ObjectAtRisk, Severity};
use crate::store::{NodeError, Store, authority};
use at_risk::name_objects;
use context::{Context, JobError};
pub(crate) use context::{Settings, Totals};
pub(crate) use health::Fingerprint;
use health::counts::Counts;
use jobs::relink;
use runner::lease::WorkerLease;
pub(crate) use runner::progress::Progress;
use runner::progress::Requests;

const TICK: Duration = Duration::from_millis(500);
/// What made a task panic may well do so again.
const RESTART_PAUSE: Duration = Duration::from_secs(10);
const NAMES_KEPT: Duration = Duration::from_secs(10);

/// The workers as a gateway sees them, whether they run here or on another.
pub(crate) struct Workers {
    store: Arc<Store>,
    objects: Objects,
    settings: Settings,
    pub(crate) deliveries: Deliveries,
    pub(crate) imports: Imports,
    pub(crate) totals: Arc<Totals>,
    /// Set while they run here.
    context: Mutex<Option<Arc<Context>>>,
    wake: Arc<Notify>,
    /// The objects that were found to be at risk under some count, and when.
    names: tokio::sync::Mutex<Option<(Counts, Instant, Vec<ObjectAtRisk>)>>,
}

impl Workers {
    pub(crate) fn new(store: Arc<Store>, objects: Objects, imports: Imports, settings: Settings) -> Arc<Workers> {
        let deliveries = Deliveries::new(objects.clone(), settings.max_backlog);
        let (totals, context, wake, names) = Default::default();
        Arc::new(Workers { store, objects, settings, deliveries, imports, totals, context, wake, names })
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
        self.wake_now();
        Ok(ticket)
    }

    /// Brings the workers' next tick forward to now.
    pub(crate) fn wake_now(&self) {
        self.wake.notify_one();
    }

    /// The objects with a degraded or lost chunk. Naming them walks them all, so the names are kept for a while, unless
    /// the count changes.
    pub(crate) async fn objects_at_risk(&self) -> Result<Vec<ObjectAtRisk>, NodeError> {
        let counts = self.progress().await?.summary.unwrap_or_default().counts;
        let mut names = self.names.lock().await;
        if let Some((_, _, known)) = names.as_ref().filter(|(of, at, _)| *of == counts && at.elapsed() < NAMES_KEPT) {
            return Ok(known.clone());
        }
        let context = self.new_context().await?;
        let found = loop {
            match async { name_objects(&context, &context.blobs_at_risk(&counts).await?).await }.await {
                Err(JobError::MapChanged) => self.store.blobs.refresh_map().await?,
                outcome => break outcome.map_err(|error| NodeError::Unavailable(error.to_string()))?,
            }
        };
        *names = Some((counts, Instant::now(), found.clone()));
        Ok(found)
    }

    /// Accepts an imported or restored catalog as the right one, once its records name what the drives hold.
    pub(crate) async fn confirm_catalog(&self) -> Result<(), NodeError> {
        self.store.probe_all().await;
        // A server that has only now answered may be the first to show that the catalog is behind.
        let mut reading = authority::read(&self.store, &mut Batch::default()).await?;
        reading.suspend_if_behind(&self.store).await?;
        if reading.suspended {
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
                // A store that is only read needs no lease to count. If the catalog fails, it is not known who holds the
                // lease, and things stay as they are; but an embedded catalog has no other process that could.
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
        let (counting, packing) = (context.clone(), context.clone());
        tasks.spawn(self.supervised("Counting shards", move || counting.clone().keep_counting()));
        if !self.store.is_read_only() {
            let (deliveries, imports) = (self.deliveries.clone(), self.imports.clone());
            tasks.spawn(self.supervised("Packing", move || jobs::pack::keep_packing(packing.clone())));
            tasks.spawn(self.supervised("Delivery", move || deliveries.run()));
            tasks.spawn(self.supervised("Importing", move || imports.run()));
            for job in jobs::all() {
                tasks.spawn(runner::keep_running(context.clone(), job));
            }
        }
        *self.context.lock() = Some(context);
        self.wake_now();
        if self.store.embedded.is_none() && !self.store.is_read_only() {
            self.store.events.record(Severity::Info, "This gateway now runs the background workers".into());
        }
    }

    /// A task that is started again after a panic, with an event that says so.
    fn supervised<F: Future<Output = ()>, S: Fn() -> F>(
        &self,
        name: &'static str,
        start: S,
    ) -> impl Future<Output = ()> + use<F, S> {
        let store = self.store.clone();
        let report =
            move |panic| store.events.record(Severity::Error, format!("{name} will start again, since {panic}"));
        runner::panics::restarting(start, RESTART_PAUSE, report)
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
