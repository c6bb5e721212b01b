//! Emptying the outbox: events go to webhooks, and versions to other stores.
//!
//! Each queue that has work gets a task, `drain`, which hands its keys to `webhook` or to `replicate`. Queues share
//! nothing but their target's connections, so one target that is down holds up no other.

mod drain;
mod replicate;
mod upload;
mod webhook;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;
use tomos_chunkstore::Secret;

use crate::Timestamp;
use crate::blobs::Suspension;
use crate::client::{Client, Failure};
use crate::objects::outbox::queue::{Queue, QueueId, Scope};
use crate::objects::{ObjectError, Objects, Protocol, Target, TargetKind};

const TICK: Duration = Duration::from_millis(250);
/// How often the queues' own records are read, for passes that are due and queues that nothing uses.
const REVIEW_EVERY: Duration = Duration::from_secs(2);
/// Keys that are being sent to one target, by all its queues together.
const KEYS_PER_TARGET: usize = 32;

/// How one rule's delivery stands.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RuleReport {
    pub bucket: String,
    /// The rule's id. It may be one that has been removed, if changes still wait under it.
    pub rule: String,
    pub target: String,
    /// The bucket at a remote. A rule for events has none.
    pub destination: Option<String>,
    /// Changes that wait.
    pub backlog: u64,
    /// How long the oldest change for this bucket and destination has waited.
    pub lag: Duration,
    /// Whether replication is going through all of the bucket's keys.
    pub catching_up: bool,
    /// Why delivery is not getting on. It names no object.
    pub problem: Option<String>,
    /// Events that were dropped, or versions that could not be replicated, for this bucket and destination.
    pub given_up: u64,
    /// When the last of those was, and why.
    pub last_given_up: Option<(Timestamp, String)>,
}

/// Why a key was not delivered this time.
struct DeliveryError {
    /// In words that name no object.
    problem: String,
    failure: Option<Failure>,
}

impl From<Failure> for DeliveryError {
    fn from(failure: Failure) -> Self {
        DeliveryError { problem: failure.briefly(), failure: Some(failure) }
    }
}

impl From<ObjectError> for DeliveryError {
    fn from(error: ObjectError) -> Self {
        DeliveryError { problem: format!("this store could not do its part: {error}"), failure: None }
    }
}

enum Sender {
    Webhook(Box<webhook::Webhook>),
    Remote(Box<Client>),
}

/// The connections to a target, as it was when they were set up.
struct Connection {
    url: String,
    protocol: Protocol,
    secret: Option<Secret>,
    sender: Sender,
    permits: Semaphore,
}

/// Why a queue has no [`Connection`].
enum NoConnection {
    /// An administrator has removed the target, or the permission to use it.
    Withdrawn(String),
    Unavailable(String),
}

impl NoConnection {
    fn unavailable(why: impl ToString) -> NoConnection {
        NoConnection::Unavailable(why.to_string())
    }
}

/// The store's deliveries. Any gateway can report on them, and one runs them.
#[derive(Clone)]
pub struct Deliveries(Arc<Shared>);

struct Shared {
    objects: Objects,
    max_backlog: u64,
    connections: Mutex<HashMap<(TargetKind, String), Arc<Connection>>>,
}

impl Deliveries {
    /// Past `max_backlog` changes in one queue, the oldest events are dropped, and replication catches up by a pass.
    pub fn new(objects: Objects, max_backlog: u64) -> Self {
        Deliveries(Arc::new(Shared { objects, max_backlog, connections: Mutex::default() }))
    }

    /// Delivers until it is dropped. Only one process should run it at a time: with two, nothing is lost, but a
    /// key's changes may arrive out of order.
    pub fn run(&self) -> BoxFuture<'static, ()> {
        let this = self.clone();
        Box::pin(async move {
            let (mut tasks, mut reviewed) = (HashMap::<QueueId, AbortOnDropHandle<()>>::new(), None::<Instant>);
            loop {
                tasks.retain(|_, task| !task.is_finished());
                let review = reviewed.is_none_or(|at| at.elapsed() >= REVIEW_EVERY);
                reviewed = if review { Some(Instant::now()) } else { reviewed };
                match this.queues_with_work(review).await {
                    Ok(due) => due.into_iter().for_each(|id| {
                        let drain = || AbortOnDropHandle::new(tokio::spawn(drain::run(this.0.clone(), id)));
                        tasks.entry(id).or_insert_with(drain);
                    }),
                    Err(error) => tracing::debug!(%error, "could not read the outbox"),
                }
                tokio::time::sleep(TICK).await;
            }
        })
    }

    async fn queues_with_work(&self, review: bool) -> Result<BTreeSet<QueueId>, ObjectError> {
        let objects = &self.0.objects;
        let mut due: BTreeSet<_> = objects.backlogs(None).await?.into_keys().map(|(id, _)| id).collect();
        for queue in if review { objects.queues().await? } else { Vec::new() } {
            let is_unsettled = queue.catch_up.is_some() || queue.problem.is_some();
            if is_unsettled && !objects.rules_of(objects.bucket_of(&queue).await?.as_ref(), &queue).await?.is_empty() {
                due.insert(queue.id());
            } else if !due.contains(&queue.id()) {
                objects.retire_if_unused(&queue).await?;
            }
        }
        Ok(due)
    }

    /// Every rule, in order of bucket.
    pub async fn report(&self) -> Result<Vec<RuleReport>, ObjectError> {
        let objects = &self.0.objects;
        let (queues, backlogs, mut reports) = (objects.queues().await?, objects.backlogs(None).await?, Vec::new());
        for queue in queues {
            let (id, bucket) = (queue.id(), objects.bucket_of(&queue).await?);
            let waiting = backlogs.range((id, String::new())..).take_while(|((of, _), _)| *of == id);
            let mut rules: BTreeSet<_> = waiting.map(|((_, rule), _)| rule.clone()).collect();
            let oldest = if rules.is_empty() { None } else { objects.entries(id, 1).await?.pop() };
            rules.extend(objects.rules_of(bucket.as_ref(), &queue).await?);
            for rule in rules {
                let backlog = backlogs.get(&(id, rule.clone())).copied().unwrap_or(0);
                let since = oldest.iter().filter(|_| backlog > 0).map(|(_, entry)| entry.time);
                let since = since.chain(queue.catch_up.as_ref().map(|pass| pass.since)).min();
                reports.push(RuleReport {
                    bucket: queue.bucket.clone(),
                    rule,
                    target: queue.route.target.clone(),
                    destination: queue.route.destination.clone(),
                    backlog,
                    lag: Duration::from_millis(since.map_or(0, |since| Timestamp::now().0.saturating_sub(since.0))),
                    catching_up: queue.catch_up.is_some(),
                    problem: queue.problem.clone(),
                    given_up: queue.given_up,
                    last_given_up: queue.last_given_up.clone(),
                });
            }
        }
        reports.sort_by(|a, b| (&a.bucket, &a.rule).cmp(&(&b.bucket, &b.rule)));
        Ok(reports)
    }

    /// Has a bucket compared with its destinations, and what they lack sent. Returns how many destinations it has.
    pub async fn resync(&self, bucket: &str) -> Result<usize, ObjectError> {
        let (objects, bucket, mut count) = (&self.0.objects, self.0.objects.bucket(bucket).await?, 0);
        for queue in objects.queues().await? {
            let is_its_own = queue.bucket_id == bucket.id && queue.route.kind() == TargetKind::Remote;
            if is_its_own && !objects.rules_of(Some(&bucket), &queue).await?.is_empty() {
                let start_afresh = |queue: &mut Queue| {
                    queue.ask_to_catch_up(Scope::Resync);
                    (queue.given_up, queue.last_given_up) = (0, None);
                };
                objects.settle_queue(&queue, &[], start_afresh).await?;
                count += 1;
            }
        }
        Ok(count)
    }

    /// Lists a remote's buckets, to find out whether it answers and takes the key.
    pub async fn try_remote(&self, name: &str) -> Result<(), String> {
        let client = Client::for_remote(&self.0.objects, name).await.map_err(|error| error.to_string())??;
        let call = crate::client::Call::new(http::Method::GET, "", "");
        client.fetch(&call, "ListAllMyBucketsResult").await.map(drop).map_err(|failure| failure.to_string())
    }
}

impl Shared {
    /// The connection to a queue's target, or why there is none. It is asked before each page, so a change holds at once.
    async fn connection(&self, queue: &Queue) -> Result<Arc<Connection>, NoConnection> {
        let (kind, name) = (queue.route.kind(), &queue.route.target);
        let Some((target, secret)) =
            self.objects.target_with_secret(kind, name).await.map_err(NoConnection::unavailable)?
        else {
            self.connections.lock().remove(&(kind, name.clone()));
            return Err(NoConnection::Withdrawn(format!("there is no {} of that name", kind.word())));
        };
        if !queue.by_administrator && !target.allows(queue.bucket_id, &queue.route) {
            return Err(NoConnection::Withdrawn("the bucket's owner is no longer allowed to use it".into()));
        }
        // An older catalog would send older versions, just when the copy may be all that is left of the newer ones.
        if kind == TargetKind::Remote
            && self
                .objects
                .catalog()
                .get::<Suspension>(&Suspension::key())
                .await
                .map_err(NoConnection::unavailable)?
                .is_some()
        {
            return Err(NoConnection::unavailable(
                "the catalog may be an old one, and replication waits for `tomos gc --confirm-catalog`",
            ));
        }
        let known = self.connections.lock().get(&(kind, name.clone())).cloned();
        match known {
            Some(connection)
                if (&connection.url, &connection.protocol, &connection.secret)
                    == (&target.url, &target.protocol, &secret) =>
            {
                Ok(connection)
            }
            _ => {
                let connection = Arc::new(Connection::new(target, secret).map_err(NoConnection::unavailable)?);
                self.connections.lock().insert((kind, name.clone()), connection.clone());
                Ok(connection)
            }
        }
    }
}

impl Connection {
    fn new(target: Target, secret: Option<Secret>) -> Result<Connection, Failure> {
        let sender = match target.protocol {
            Protocol::Webhook { minio_envelope } => {
                Sender::Webhook(Box::new(webhook::Webhook::new(&target.url, secret.as_ref(), minio_envelope)?))
            }
            Protocol::S3 { .. } => Sender::Remote(Box::new(Client::of_remote(&target, secret.as_ref())?)),
        };
        Ok(Connection {
            url: target.url,
            protocol: target.protocol,
            secret,
            sender,
            permits: Semaphore::new(KEYS_PER_TARGET),
        })
    }
}
