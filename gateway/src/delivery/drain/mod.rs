//! Emptying one queue.
//!
//! - A key has at most one task, which gets the key's oldest entries. Entries that are done are deleted before the queue
//!   is read again, and it is always read from its start. So a key's changes go out in order.
//! - A key that fails backs off, and the others go on. If many fail in a row, the target is taken to be down, and one key
//!   at a time is tried.
//! - This loop never waits for the target, so it keeps the queue within its bound whatever the target does.

mod bounds;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

use super::replicate::Replicator;
use super::{Connection, DeliveryError, Sender, Shared};
use crate::Timestamp;
use crate::client::backoff;
use crate::objects::ObjectError;
use crate::objects::bucket::Bucket;
use crate::objects::list::ListQuery;
use crate::objects::outbox::queue::{Queue, QueueId, Queued, Scope, Work};

const KEYS_AT_ONCE: usize = 16;
const PAGE: usize = 256;
/// A page is read past at most this many entries of keys that are busy or have failed.
const MAX_SKIPPED: usize = 4096;
/// A pass goes on without a key that has failed this often.
const FAILURES_IN_A_PASS: u32 = 2;
/// How often a queue is read when the last page was not full, and when the target is down.
const POLL: Duration = Duration::from_millis(100);
const POLL_WHILE_DOWN: Duration = Duration::from_millis(500);
/// So that a target that comes back is soon found.
const LONGEST_PAUSE_WHILE_DOWN: Duration = Duration::from_secs(5);
/// The task ends once it has had nothing to do for this long.
const LINGER: Duration = Duration::from_secs(5);
const REST_AFTER_ERROR: Duration = Duration::from_secs(1);

/// What one task does.
struct Job {
    key: String,
    entries: Vec<Queued>,
}

impl Job {
    /// The widest scope that its entries or the queue's pass ask for. During a pass, a key's older versions must go
    /// before a new one, even if the pass has not come to that key.
    fn scope(&self, queue: &Queue) -> Scope {
        let scopes = self.entries.iter().filter_map(|(_, entry)| match entry.work {
            Work::Copy(scope) => Some(scope),
            _ => None,
        });
        scopes.chain(queue.catch_up.as_ref().map(|pass| pass.scope)).max().unwrap_or(Scope::Newest)
    }
}

/// What a task did. The first `done` of its entries are delivered.
struct Outcome {
    job: Job,
    done: usize,
    given_up: Vec<String>,
    scope: Scope,
    result: Result<(), DeliveryError>,
}

/// How often in a row a key has failed, and when it may be tried again.
struct Backoff {
    failures: u32,
    until: Instant,
}

/// The page of keys that a pass has come to.
struct PassPage {
    left: BTreeSet<String>,
    /// Its last key, unless it is the last page.
    end: Option<String>,
}

struct Drain {
    shared: Arc<Shared>,
    queue: Queue,
    bucket: Option<Arc<Bucket>>,
    /// One of the rules that fill the queue, if there are any.
    rule: Option<String>,
    connection: Option<Arc<Connection>>,
    /// Whether the destination has been seen to encrypt.
    encrypts: Arc<AtomicBool>,
    ready: VecDeque<Job>,
    tasks: JoinSet<Outcome>,
    /// The keys that have a task, each with the catalog key of the last entry that it was given.
    busy: HashMap<String, Vec<u8>>,
    /// The keys whose last attempt failed.
    backoffs: HashMap<String, Backoff>,
    failures_in_a_row: u32,
    paused_until: Instant,
    /// The entries of busy and failed keys in the last page. The next page is longer by as many.
    skipped: usize,
    pass: Option<PassPage>,
    // These three are not yet in the catalog.
    done: Vec<Queued>,
    given_up: Vec<String>,
    problem: Option<String>,
}

/// Serves a queue until it has been idle for a while. After an error it is started again.
pub(super) async fn run(shared: Arc<Shared>, id: QueueId) {
    let serve = async {
        let Some(queue) = shared.objects.queue(id).await? else { return Ok(()) };
        Drain::new(shared, queue).serve().await
    };
    if let Err(error) = serve.await {
        tracing::debug!(%error, "delivery stopped, and will start again");
        sleep(REST_AFTER_ERROR).await;
    }
}

impl Drain {
    fn new(shared: Arc<Shared>, queue: Queue) -> Self {
        Drain {
            shared,
            problem: queue.problem.clone(),
            queue,
            bucket: None,
            rule: None,
            connection: None,
            encrypts: Arc::default(),
            ready: VecDeque::new(),
            tasks: JoinSet::new(),
            busy: HashMap::new(),
            backoffs: HashMap::new(),
            failures_in_a_row: 0,
            paused_until: Instant::now(),
            skipped: 0,
            pass: None,
            done: Vec::new(),
            given_up: Vec::new(),
        }
    }

    fn is_down(&self) -> bool {
        self.failures_in_a_row >= KEYS_AT_ONCE as u32
    }

    async fn serve(mut self) -> Result<(), ObjectError> {
        let (mut last_work, mut next_poll, mut has_more) = (Instant::now(), Instant::now(), false);
        loop {
            if Instant::now() >= next_poll || (has_more && self.ready.is_empty()) {
                self.save_progress().await?;
                let backlog = self.shared.objects.backlogs(Some(self.queue.id())).await?.values().sum();
                let is_abandoned = self.follow_rules(backlog).await?;
                let backlog = self.drop_excess(backlog, is_abandoned).await?;
                has_more = self.refill().await?;
                next_poll =
                    Instant::now() + if self.is_down() || self.connection.is_none() { POLL_WHILE_DOWN } else { POLL };
                if backlog > 0 || (self.queue.catch_up.is_some() && self.rule.is_some()) || !self.tasks.is_empty() {
                    last_work = Instant::now();
                } else if self.problem.take().is_none() && last_work.elapsed() > LINGER {
                    return Ok(());
                }
            }
            self.start_tasks();
            tokio::select! {
                Some(outcome) = self.tasks.join_next() => self.record_outcome(outcome.map_err(|_| ObjectError::Changed)?),
                () = sleep_until(next_poll) => {}
            }
        }
    }

    fn start_tasks(&mut self) {
        let (most, Some(connection)) = (if self.is_down() { 1 } else { KEYS_AT_ONCE }, &self.connection) else {
            return;
        };
        while self.tasks.len() < most
            && Instant::now() >= self.paused_until
            && let Some(job) = self.ready.pop_front()
        {
            self.busy.insert(job.key.clone(), job.entries.last().map(|(at, _)| at.clone()).unwrap_or_default());
            let (connection, objects, queue) = (connection.clone(), self.shared.objects.clone(), self.queue.clone());
            let (bucket, encrypts) = (self.bucket.clone(), self.encrypts.clone());
            let scope = job.scope(&queue);
            self.tasks.spawn(async move {
                let _permit = connection.permits.acquire().await;
                let (mut done, mut given_up) = (0, Vec::new());
                let result = match (&connection.sender, &bucket) {
                    (Sender::Webhook(webhook), _) => {
                        webhook.send_all(&queue, bucket.as_deref(), &job.entries, &mut done).await
                    }
                    (Sender::Remote(client), Some(bucket)) => {
                        let replicator = Replicator {
                            objects: &objects,
                            client,
                            queue: &queue,
                            bucket,
                            key: &job.key,
                            encrypts: &encrypts,
                        };
                        replicator.bring_up_to_date(scope, &mut given_up).await
                    }
                    (Sender::Remote(_), None) => Ok(()),
                };
                Outcome { done: if result.is_ok() { job.entries.len() } else { done }, scope, job, given_up, result }
            });
        }
    }

    fn record_outcome(&mut self, Outcome { job: Job { key, mut entries }, done, given_up, scope, result }: Outcome) {
        self.busy.remove(&key);
        self.done.extend(entries.drain(..done));
        self.given_up.extend(given_up);
        let Err(DeliveryError { problem, failure }) = result else {
            self.backoffs.remove(&key);
            let counts_for_pass = self.queue.catch_up.as_ref().is_some_and(|pass| scope >= pass.scope);
            self.pass.iter_mut().filter(|_| counts_for_pass).for_each(|page| _ = page.left.remove(&key));
            self.failures_in_a_row = 0;
            self.problem.take_if(|_| self.backoffs.is_empty());
            return;
        };
        if self.problem.as_ref() != Some(&problem) {
            let (bucket, to) = (&self.queue.bucket, &self.queue.route.target);
            let cause = failure.as_ref().map_or_else(|| problem.clone(), ToString::to_string);
            tracing::warn!(bucket, key, to, cause, "could not deliver a change, and will try again");
        }
        self.problem = Some(problem);
        self.failures_in_a_row += 1;
        let pause = |failures| failure.as_ref().map_or_else(|| backoff(failures), |failure| failure.pause(failures));
        let failures = self.backoffs.get(&key).map_or(0, |backoff| backoff.failures) + 1;
        self.backoffs.insert(key, Backoff { failures, until: Instant::now() + pause(failures) });
        if self.is_down() {
            let pause = pause(self.failures_in_a_row + 1 - KEYS_AT_ONCE as u32).min(LONGEST_PAUSE_WHILE_DOWN);
            self.paused_until = Instant::now() + pause;
        }
    }

    /// Writes down what has been done, and reads the queue's record afresh.
    async fn save_progress(&mut self) -> Result<(), ObjectError> {
        let (done, given_up) = (std::mem::take(&mut self.done), std::mem::take(&mut self.given_up));
        let page = self.pass.take_if(|page| page.left.is_empty());
        let change = |queue: &mut Queue| {
            queue.problem.clone_from(&self.problem);
            if let Some(why) = given_up.last() {
                queue.given_up += given_up.len() as u64;
                queue.last_given_up = Some((Timestamp::now(), why.clone()));
            }
            match (&mut queue.catch_up, page.as_ref().map(|page| &page.end)) {
                (Some(pass), Some(Some(end))) => pass.after.clone_from(end),
                (Some(pass), Some(None)) if pass.again => (pass.after, pass.again) = (String::new(), false),
                (pass, Some(None)) => *pass = None,
                _ => {}
            }
        };
        let settled = self.shared.objects.settle_queue(&self.queue, &done, change).await?;
        // Entries that are held here may have been deleted by another process.
        if settled.turn != self.queue.turn + u64::from(!done.is_empty()) {
            return Err(ObjectError::Changed);
        }
        self.queue = settled;
        Ok(())
    }

    /// Finds the next keys to send, if none are waiting, and says whether more may follow at once.
    async fn refill(&mut self) -> Result<bool, ObjectError> {
        if self.connection.is_none() || (!self.ready.is_empty() && !self.is_down()) {
            return Ok(self.connection.is_some());
        } else if self.is_down() && (Instant::now() < self.paused_until || !self.tasks.is_empty()) {
            return Ok(false);
        }
        self.advance_pass().await?;
        // One job for each key, in the order of their first entries.
        let (mut jobs, mut job_of_key) = (Vec::<Job>::new(), HashMap::new());
        let entries = self.shared.objects.entries(self.queue.id(), PAGE + self.skipped).await?;
        let is_full = entries.len() == PAGE + self.skipped;
        let of_pass = self.pass.iter().flat_map(|page| &page.left).map(|key| (key.clone(), None));
        for (key, entry) in entries.into_iter().map(|it| (it.1.key.clone(), Some(it))).chain(of_pass) {
            let index = *job_of_key.entry(key.clone()).or_insert(jobs.len());
            if index == jobs.len() {
                jobs.push(Job { key, entries: Vec::new() });
            }
            jobs[index].entries.extend(entry);
        }
        self.backoffs.retain(|key, _| job_of_key.contains_key(key));
        let is_known = |job: &&Job| self.busy.contains_key(&job.key) || self.backoffs.contains_key(&job.key);
        self.skipped = jobs.iter().filter(is_known).map(|job| job.entries.len()).sum::<usize>().min(MAX_SKIPPED);
        let must_wait = |key: &str| self.backoffs.get(key).is_some_and(|backoff| Instant::now() < backoff.until);
        jobs.retain(|job| !self.busy.contains_key(&job.key) && !must_wait(&job.key));
        // Those that have failed least go first, or a few keys that the target always refuses would take every turn.
        jobs.sort_by_key(|job| self.backoffs.get(&job.key).map(|backoff| backoff.failures));
        self.ready = jobs.into();
        Ok(!self.ready.is_empty() && (is_full || self.pass.is_some()))
    }

    /// Lists the pass's next page of keys, if it has none. Otherwise it moves the keys that keep failing from the page to
    /// the queue, so that they are still tried and the pass can go on.
    async fn advance_pass(&mut self) -> Result<(), ObjectError> {
        let (Some(pass), Some(bucket), Some(rule)) = (&self.queue.catch_up, &self.bucket, &self.rule) else {
            return Ok(());
        };
        if let Some(page) = &mut self.pass {
            let keeps_failing =
                |key: &&String| self.backoffs.get(*key).is_some_and(|backoff| backoff.failures >= FAILURES_IN_A_PASS);
            for key in page.left.iter().filter(keeps_failing).cloned().collect::<Vec<_>>() {
                self.shared.objects.enqueue_key(&self.queue, &key, rule, pass.scope).await?;
                page.left.remove(&key);
            }
            return Ok(());
        }
        let query = ListQuery { after: &pass.after, limit: PAGE, ..ListQuery::default() };
        let listing = self.shared.objects.list_versions(bucket, &query, None).await?;
        let end = listing.resume_after().map(|(key, _)| key.to_owned());
        self.pass = Some(PassPage { left: listing.entries.into_iter().map(|(key, _)| key).collect(), end });
        Ok(())
    }
}
