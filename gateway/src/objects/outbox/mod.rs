//! The outbox: changes that wait to be sent to webhooks and to other stores.
//!
//! - An entry is written in the batch of its change, and only if the bucket has a rule for it. It is deleted after
//!   delivery. So whatever was acknowledged is delivered at least once, through any crash.
//! - Each such batch reads and raises the clock of its key, and its entries are ordered by that. So a key's entries are
//!   in the order of its changes, whatever the gateways' own clocks say, and whoever sees one sees all before it.
//! - Writers never read a queue, so a target cannot slow them. Whoever delivers keeps a queue within its bound.

pub(crate) mod notification;
pub(crate) mod queue;
pub(crate) mod replication;
pub(crate) mod targets;

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::bucket::Bucket;
use super::version::{Attributes, Origin, Version, VersionId};
use super::{Objects, Result, TargetKind};
use crate::Timestamp;
use crate::blobs::BucketId;
use crate::catalog::{Batch, Catalog, Record, Table};
use notification::{Event, EventKind, Notification};
use queue::{Entry, QueueId, Scope, Work};
use replication::{CopyState, Replication, Status};

/// Keys share this many clocks, so that a deleted key keeps its order at no cost. Writers of two keys seldom meet.
const CLOCKS: u64 = 1 << 14;

/// Where a rule sends things: to a webhook, or to a bucket of a remote.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Route {
    pub(crate) target: String,
    pub(crate) destination: Option<String>,
}

impl Route {
    pub(crate) fn kind(&self) -> TargetKind {
        if self.destination.is_some() { TargetKind::Remote } else { TargetKind::Webhook }
    }
}

/// Who made a change, and how.
#[derive(Clone, Debug, Default)]
pub(crate) struct Cause {
    /// A deletion that makes a marker still has the kind of one that does not.
    pub(crate) kind: Option<EventKind>,
    /// A name, and never a key.
    pub(crate) user: String,
    pub(crate) address: Option<IpAddr>,
    pub(crate) request_id: String,
    /// Set if it is another store's replication, with the id of the version there if that is known.
    pub(crate) replica: Option<VersionId>,
}

impl Cause {
    pub(super) fn expiry() -> Cause {
        Cause { kind: Some(EventKind::Expired), user: "s3.amazonaws.com".into(), ..Cause::default() }
    }
}

/// The last order that was given to a change of one of its keys.
#[derive(Serialize, Deserialize)]
struct Clock(u64);

impl Record for Clock {
    const NAME: &'static str = "outbox clock";
}

/// What one attempt at changing a key adds to the outbox.
pub(super) struct Outgoing<'a> {
    bucket: BucketId,
    key: &'a str,
    cause: Option<&'a Cause>,
    notification: Option<Arc<Notification>>,
    replication: Option<Arc<Replication>>,
    entries: Vec<(QueueId, String, Work)>,
}

impl<'a> Outgoing<'a> {
    /// The rules are those of `bucket`, whose record the batch is conditional on.
    pub(super) async fn new(
        objects: &Objects,
        bucket: &Bucket,
        key: &'a str,
        cause: Option<&'a Cause>,
    ) -> Result<Self> {
        let (notification, replication) = (objects.setting(bucket).await?, objects.setting(bucket).await?);
        Ok(Outgoing { bucket: bucket.id, key, cause, notification, replication, entries: Vec::new() })
    }

    pub(super) fn is_replica(&self) -> bool {
        self.cause.is_some_and(|cause| cause.replica.is_some())
    }

    pub(super) fn replica_id(&self) -> Option<VersionId> {
        self.cause?.replica.clone().filter(|id| *id != VersionId::Null)
    }

    /// Whether a version has yet to reach a destination that a rule still names.
    pub(super) fn is_pending(&self, version: &Version) -> bool {
        let routes = self.replication.iter().flat_map(|replication| replication.routes());
        let mut queues = routes.map(|route| QueueId::of(self.bucket, route));
        queues.any(|queue| version.ties.copies.iter().any(|copy| (copy.queue, copy.status) == (queue, Status::Pending)))
    }

    pub(super) fn entry_count(&self) -> usize {
        self.entries.len()
    }

    fn kind(&self) -> Option<EventKind> {
        self.cause?.kind
    }

    /// Each webhook hears of a change once, under the first rule that asks for it.
    fn notify(&mut self, kind: Option<EventKind>, version: &Version) {
        let (Some(kind), Some(cause), Some(notification)) = (kind, self.cause, &self.notification) else { return };
        let earlier = self.entries.len();
        for rule in notification.rules.iter().filter(|rule| rule.covers(kind, self.key)) {
            let queue = QueueId::of(self.bucket, &rule.route());
            if self.entries[earlier..].iter().all(|(other, ..)| *other != queue) {
                self.entries.push((queue, rule.id.clone(), Work::Event(Box::new(Event::new(kind, cause, version)))));
            }
        }
    }

    /// Marks a new version as pending for each destination that wants it, unless that is where it `came_from`.
    pub(super) fn replicate(&mut self, version: &mut Version, is_latest: bool, came_from: Option<&Route>) {
        let Some(replication) = self.replication.as_ref().filter(|_| version.ties.origin != Origin::Replica) else {
            return;
        };
        for route in replication.routes() {
            let (Some(rule), queue) = (replication.rule_for(route, self.key, version), QueueId::of(self.bucket, route))
            else {
                continue;
            };
            if came_from == Some(route) {
                version.ties.copies.push(CopyState {
                    queue,
                    status: Status::Completed,
                    sent_as: Some(version.id().to_string()),
                });
            } else {
                version.ties.copies.push(CopyState { queue, status: Status::Pending, sent_as: None });
                self.entries.push((
                    queue,
                    rule.id.clone(),
                    Work::Copy(if is_latest { Scope::Newest } else { Scope::All }),
                ));
            }
        }
    }

    pub(super) fn created(&mut self, version: &mut Version, is_latest: bool) {
        let kind = if version.content.is_some() { self.kind() } else { self.kind().map(EventKind::with_marker) };
        self.notify(kind, version);
        // As on Amazon, each side expires by its own rules.
        if kind != Some(EventKind::ExpiredWithMarker) {
            self.replicate(version, is_latest, None);
        }
    }

    /// A version that is destroyed stays at the destinations, so that a mistake here does not reach the copy.
    pub(super) fn removed(&mut self, version: &Version) {
        self.notify(self.kind(), version);
    }

    pub(super) fn amended(&mut self, version: &mut Version, before: &Attributes) {
        self.notify(self.kind(), version);
        let has_changed = (&version.attributes.tags, version.attributes.lock) != (&before.tags, before.lock);
        let Some(replication) = self.replication.as_ref().filter(|_| has_changed && !self.is_replica()) else { return };
        for route in replication.routes() {
            let queue = QueueId::of(self.bucket, route);
            let Some(rule) = replication.options_for(route, self.key, version).filter(|rule| rule.enabled) else {
                continue;
            };
            let is_wanted = |copy: &&mut CopyState| {
                copy.queue == queue && (copy.sent_as.is_some() || copy.status == Status::Pending)
            };
            if let Some(copy) = version.ties.copies.iter_mut().find(is_wanted) {
                copy.status = Status::Pending;
                self.entries.push((queue, rule.id.clone(), Work::Copy(Scope::All)));
            }
        }
    }

    pub(super) async fn enqueue(self, catalog: &Catalog, batch: &mut Batch) -> Result<()> {
        if self.entries.is_empty() {
            return Ok(());
        }
        let clock = ((xxh3_64_with_seed(self.key.as_bytes(), self.bucket.0) % CLOCKS) as u16).to_be_bytes();
        let (at, time) = (Table::Outbox.key(&[b"c", &clock]), Timestamp::now());
        let last = catalog.watch(batch, &at).await?.map_or(0, |Clock(last)| last);
        // Starting from the time puts a queue roughly in order of age.
        let mut order = last.max(time.0 * 1000);
        for (queue, rule, work) in self.entries {
            order += 1;
            batch.add(queue.counter(&rule), 1);
            batch.put(queue.entry_key(order, clock), &Entry { order, time, key: self.key.to_owned(), rule, work });
        }
        batch.put(at, &Clock(order));
        Ok(())
    }
}
