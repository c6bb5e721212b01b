//! The outbox's queues: one for each bucket and route.
//!
//! A queue's record is made in the batch that gives its bucket a rule for it, and is removed only on condition that the
//! bucket has none and the queue is empty. So no entry is ever without its queue.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Route;
use super::notification::{Event, Notification};
use super::replication::Replication;
use crate::Timestamp;
use crate::blobs::BucketId;
use crate::catalog::{Attempts, Batch, KeyRange, Record, Table};
use crate::objects::bucket::Bucket;
use crate::objects::settings::Setting;
use crate::objects::{ObjectError, Objects, Result, Versioning, keys};

const QUEUES_PER_PAGE: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct QueueId([u8; 8]);

impl QueueId {
    pub(crate) fn of(bucket: BucketId, Route { target, destination }: &Route) -> QueueId {
        let name = [&bucket.to_bytes(), target.as_bytes(), &[0], destination.as_deref().unwrap_or_default().as_bytes()];
        let digest = ring::digest::digest(&ring::digest::SHA256, &name.concat());
        QueueId(std::array::from_fn(|at| digest.as_ref()[at]))
    }

    fn key(self) -> Vec<u8> {
        Table::Outbox.key(&[b"q", &self.0])
    }

    fn entries(self) -> KeyRange {
        KeyRange::prefix(Table::Outbox.key(&[b"e", &self.0]))
    }

    pub(super) fn entry_key(self, order: u64, clock: [u8; 2]) -> Vec<u8> {
        Table::Outbox.key(&[b"e", &self.0, &order.to_be_bytes(), &clock])
    }

    /// The count of a rule's entries.
    pub(super) fn counter(self, rule: &str) -> Vec<u8> {
        Table::Outbox.key(&[&self.0, rule.as_bytes()])
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Queue {
    pub(crate) bucket: String,
    pub(crate) bucket_id: BucketId,
    pub(crate) route: Route,
    /// Whether an administrator made its rules. Otherwise it is served only while the target allows it.
    pub(crate) by_administrator: bool,
    /// Rises whenever entries are deleted, so that two processes cannot both count off the same one.
    pub(crate) turn: u64,
    pub(crate) catch_up: Option<CatchUp>,
    /// Why delivery is not getting on, in words that name no object.
    pub(crate) problem: Option<String>,
    /// Events that were dropped, or versions that could not be replicated, with the time and cause of the last.
    pub(crate) given_up: u64,
    pub(crate) last_given_up: Option<(Timestamp, String)>,
}

impl Record for Queue {
    const NAME: &'static str = "outbox queue";
}

/// A pass over all of a bucket's keys, for what has no entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct CatchUp {
    pub(crate) since: Timestamp,
    /// The last key that is done.
    pub(crate) after: String,
    /// Whether another pass must follow this one.
    pub(crate) again: bool,
    pub(crate) scope: Scope,
}

impl Queue {
    pub(crate) fn id(&self) -> QueueId {
        QueueId::of(self.bucket_id, &self.route)
    }

    /// Sees to it that a whole pass begins from now on.
    pub(crate) fn ask_to_catch_up(&mut self, scope: Scope) {
        match &mut self.catch_up {
            Some(pass) => (pass.again, pass.scope) = (true, pass.scope.max(scope)),
            none => *none = Some(CatchUp { since: Timestamp::now(), after: String::new(), again: false, scope }),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub(crate) order: u64,
    pub(crate) time: Timestamp,
    pub(crate) key: String,
    pub(crate) rule: String,
    pub(crate) work: Work,
}

impl Record for Entry {
    const NAME: &'static str = "outbox entry";
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Work {
    Event(Box<Event>),
    Copy(Scope),
}

/// Which of a key's versions replication must look at. Each takes in those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Scope {
    /// The pending ones above all that have been sent.
    Newest,
    /// All that are pending.
    All,
    /// Also those from before the rule, if it asks for them.
    Existing,
    /// Also those that failed, and those that the destination has lost.
    Resync,
}

/// An entry, with its key in the catalog.
pub(crate) type Queued = (Vec<u8>, Entry);

/// A setting whose rules fill queues.
pub(crate) trait Rules: Setting {
    /// Each rule's id and route, and whether it wants the objects that are there already.
    fn outlets(&self) -> Vec<(&str, Route, bool)>;
    const NEEDS_VERSIONING: bool;
}

impl Rules for Notification {
    const NEEDS_VERSIONING: bool = false;

    fn outlets(&self) -> Vec<(&str, Route, bool)> {
        self.rules.iter().map(|rule| (&*rule.id, rule.route(), false)).collect()
    }
}

impl Rules for Replication {
    const NEEDS_VERSIONING: bool = true;

    fn outlets(&self) -> Vec<(&str, Route, bool)> {
        self.rules
            .iter()
            .map(|it| (&*it.id, it.route.clone(), it.enabled && it.existing_objects == Some(true)))
            .collect()
    }
}

impl Objects {
    /// Replaces a bucket's rules, and makes their queues. Each must name a target that the caller may use.
    pub(crate) async fn set_rules<R: Rules>(&self, bucket: &Bucket, rules: &R, by_administrator: bool) -> Result<()> {
        let mut routes = BTreeMap::new();
        for (_, route, wants_existing) in rules.outlets() {
            routes.entry(QueueId::of(bucket.id, &route)).or_insert((route, false)).1 |= wants_existing;
        }
        for (route, _) in routes.values() {
            self.check_route(bucket, route, by_administrator).await?;
        }
        let mut attempts = Attempts::default();
        loop {
            let mut batch = Batch::default();
            let mut fresh = self.watch_bucket(&mut batch, bucket).await?;
            if R::NEEDS_VERSIONING && fresh.versioning != Versioning::Enabled {
                return Err(ObjectError::BucketState("Versioning must be enabled before replication"));
            }
            for (id, (route, wants_existing)) in &routes {
                let mut queue = self.catalog().watch(&mut batch, &id.key()).await?.unwrap_or_else(|| Queue {
                    bucket: bucket.name.clone(),
                    bucket_id: bucket.id,
                    route: route.clone(),
                    by_administrator,
                    turn: 0,
                    catch_up: None,
                    problem: None,
                    given_up: 0,
                    last_given_up: None,
                });
                queue.by_administrator = by_administrator;
                if *wants_existing {
                    queue.ask_to_catch_up(Scope::Existing);
                }
                batch.put(id.key(), &queue);
            }
            fresh.stage(&mut batch, Some(rules));
            batch.put(keys::bucket(&bucket.name), &fresh);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(());
            }
        }
    }

    /// Only an administrator learns which targets exist.
    async fn check_route(&self, bucket: &Bucket, route: &Route, by_administrator: bool) -> Result<()> {
        let (kind, name) = (route.kind(), &route.target);
        let problem = match self.target(kind, name).await? {
            Some(target) if by_administrator || target.allows(bucket.id, route) => return Ok(()),
            None if by_administrator => kind.missing(name),
            _ => {
                let words = [kind.word(), "allow", name, &bucket.name].into_iter().chain(route.destination.as_deref());
                format!("an administrator must first run `tomos {}`", words.collect::<Vec<_>>().join(" "))
            }
        };
        Err(ObjectError::Invalid(format!("The destination cannot be used: {problem}")))
    }

    pub(crate) async fn queue(&self, id: QueueId) -> Result<Option<Queue>> {
        Ok(self.catalog().get(&id.key()).await?)
    }

    pub(crate) async fn queues(&self) -> Result<Vec<Queue>> {
        let (mut range, mut queues) = (KeyRange::prefix(Table::Outbox.key(&[b"q"])), Vec::new());
        loop {
            let page = self.catalog().scan(&range, QUEUES_PER_PAGE).await?;
            for (_, bytes) in &page {
                queues.push(Queue::decode(bytes)?);
            }
            let Some((last, _)) = page.get(QUEUES_PER_PAGE - 1) else { return Ok(queues) };
            range = range.after(last);
        }
    }

    /// How many entries each rule has in one queue, or in all, if it has any.
    pub(crate) async fn backlogs(&self, of: Option<QueueId>) -> Result<BTreeMap<(QueueId, String), u64>> {
        let prefix = of.map_or_else(|| Table::Outbox.key(&[]), |id| id.counter(""));
        let counters = self.catalog().scan_counters(&KeyRange::prefix(prefix)).await?;
        let split = |(key, count): (Vec<u8>, i64)| {
            let (id, rule) = key.get(1..)?.split_first_chunk()?;
            Some(((QueueId(*id), String::from_utf8_lossy(rule).into_owned()), u64::try_from(count).ok()?))
        };
        Ok(counters.into_iter().filter_map(split).collect())
    }

    /// A queue's oldest entries. Always from the start: PostgreSQL may commit one behind any cursor.
    pub(crate) async fn entries(&self, id: QueueId, limit: usize) -> Result<Vec<Queued>> {
        let page = self.catalog().scan(&id.entries(), limit).await?;
        page.into_iter().map(|(at, bytes)| Ok((at, Entry::decode(&bytes)?))).collect()
    }

    /// Deletes entries and changes the queue's record, in one commit. With entries, `seen` must have been read before
    /// they were: it fails with [`ObjectError::Changed`] if anyone has deleted some since.
    pub(crate) async fn settle_queue(
        &self,
        seen: &Queue,
        done: &[Queued],
        change: impl Fn(&mut Queue),
    ) -> Result<Queue> {
        let (id, mut attempts) = (seen.id(), Attempts::default());
        loop {
            let mut batch = Batch::default();
            let before = self.catalog().watch::<Queue>(&mut batch, &id.key()).await?;
            let before = before.filter(|it| done.is_empty() || it.turn == seen.turn).ok_or(ObjectError::Changed)?;
            let mut queue = Queue { turn: before.turn + u64::from(!done.is_empty()), ..before.clone() };
            change(&mut queue);
            if queue == before {
                return Ok(queue);
            }
            let mut counts = BTreeMap::<&str, i64>::new();
            for (at, entry) in done {
                batch.delete(at.clone());
                *counts.entry(&entry.rule).or_default() += 1;
            }
            counts.into_iter().for_each(|(rule, count)| batch.add(id.counter(rule), -count));
            batch.put(id.key(), &queue);
            if attempts.commit(self.catalog(), batch).await? {
                return Ok(queue);
            }
        }
    }

    /// Gives a key that a pass could not finish an entry of its own, so that the pass can go on.
    pub(crate) async fn enqueue_key(&self, queue: &Queue, key: &str, rule: &str, scope: Scope) -> Result<()> {
        let (id, time, mut batch) = (queue.id(), Timestamp::now(), Batch::default());
        // No clock has the highest bit.
        let (order, work) = (time.0 * 1000 + fastrand::u64(..1000), Work::Copy(scope));
        let at = id.entry_key(order, fastrand::u16(1 << 15..).to_be_bytes());
        self.catalog().watch::<Queue>(&mut batch, &id.key()).await?.ok_or(ObjectError::Changed)?;
        batch.expect(at.clone(), None);
        batch.put(at, &Entry { order, time, key: key.to_owned(), rule: rule.to_owned(), work });
        batch.add(id.counter(rule), 1);
        Ok(self.catalog().commit(batch).await?)
    }

    /// A queue's bucket, unless that has been deleted.
    pub(crate) async fn bucket_of(&self, queue: &Queue) -> Result<Option<Bucket>> {
        let bucket = self.catalog().get::<Bucket>(&keys::bucket(&queue.bucket)).await?;
        Ok(bucket.filter(|bucket| bucket.id == queue.bucket_id))
    }

    /// The ids of a bucket's rules that fill a queue.
    pub(crate) async fn rules_of(&self, bucket: Option<&Bucket>, queue: &Queue) -> Result<Vec<String>> {
        fn ids(rules: Option<&impl Rules>, route: &Route) -> Vec<String> {
            let outlets = rules.into_iter().flat_map(Rules::outlets);
            outlets.filter(|(_, own, _)| own == route).map(|(id, ..)| id.to_owned()).collect()
        }
        Ok(match (bucket, &queue.route.destination) {
            (None, _) => Vec::new(),
            (Some(bucket), None) => ids(self.setting::<Notification>(bucket).await?.as_deref(), &queue.route),
            (Some(bucket), Some(_)) => ids(self.setting::<Replication>(bucket).await?.as_deref(), &queue.route),
        })
    }

    /// Removes a queue if it is empty and no rule fills it. One that owes a pass stays, for the day when a rule returns.
    pub(crate) async fn retire_if_unused(&self, queue: &Queue) -> Result<()> {
        let (id, mut batch) = (queue.id(), Batch::default());
        let bucket = self.catalog().watch::<Bucket>(&mut batch, &keys::bucket(&queue.bucket)).await?;
        let bucket = bucket.filter(|bucket| bucket.id == queue.bucket_id);
        let owes_a_pass =
            self.catalog().watch::<Queue>(&mut batch, &id.key()).await?.is_some_and(|it| it.catch_up.is_some());
        if !(owes_a_pass && bucket.is_some())
            && self.rules_of(bucket.as_ref(), queue).await?.is_empty()
            && self.entries(id, 1).await?.is_empty()
        {
            batch.expect_empty(id.entries());
            batch.delete(id.key());
            Attempts::default().commit(self.catalog(), batch).await?;
        }
        Ok(())
    }
}
