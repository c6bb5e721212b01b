//! Keeping a queue within its bound, and in step with the rules that fill it.
//!
//! - An entry that a task is sending is never dropped.
//! - A dropped event is lost, so it is counted and logged. A dropped copy is not: a pass over the bucket makes up for it.

use std::sync::Arc;

use super::{Drain, PAGE};
use crate::Timestamp;
use crate::delivery::NoConnection;
use crate::objects::ObjectError;
use crate::objects::outbox::queue::{Queue, Queued, Scope};

const DROPPED_PER_COMMIT: usize = 1000;
/// Events that no rule asks for any more are tried for this long, in milliseconds.
const ORPHANS_KEPT: u64 = 24 * 3600 * 1000;
/// Dropping is logged when it begins after a pause of this many milliseconds.
const DROPS_LOGGED_EVERY: u64 = 60_000;

impl Drain {
    fn is_for_events(&self) -> bool {
        self.queue.route.destination.is_none()
    }

    /// Reads the bucket, its rule and the target afresh. Returns true if nothing in the queue can ever be delivered.
    pub(super) async fn follow_rules(&mut self, backlog: u64) -> Result<bool, ObjectError> {
        let objects = &self.shared.objects;
        self.bucket = objects.bucket_of(&self.queue).await?.map(Arc::new);
        self.rule = objects.rules_of(self.bucket.as_deref(), &self.queue).await?.pop();
        let connection = self.shared.connection(&self.queue).await;
        // Events outlive their rule for as long as their webhook may be called.
        let is_abandoned =
            self.rule.is_none() && (matches!(connection, Err(NoConnection::Withdrawn(_))) || !self.is_for_events());
        if is_abandoned {
            self.tasks.shutdown().await;
            (self.busy, self.pass, self.ready, self.problem) = Default::default();
        } else if let Err(NoConnection::Withdrawn(why) | NoConnection::Unavailable(why)) = &connection {
            self.problem = Some(why.clone()).filter(|_| backlog > 0 || self.queue.catch_up.is_some());
        }
        let connection = connection.ok().filter(|_| !is_abandoned);
        if connection.as_ref().map(Arc::as_ptr) != self.connection.as_ref().map(Arc::as_ptr) {
            (self.connection, self.encrypts) = (connection, Arc::default());
        }
        Ok(is_abandoned)
    }

    /// Deletes the oldest entries while there are too many, and all that can never be delivered. Gives how many are left.
    pub(super) async fn drop_excess(&mut self, mut backlog: u64, is_abandoned: bool) -> Result<u64, ObjectError> {
        let is_orphan = self.rule.is_none();
        while backlog > 0 && (is_orphan || backlog > self.shared.max_backlog) {
            let excess = backlog.saturating_sub(self.shared.max_backlog) as usize;
            let is_taken = |(at, entry): &Queued| self.busy.get(&entry.key).is_some_and(|last| at <= last);
            let is_stale = |(_, entry): &Queued| is_orphan && entry.time.0 + ORPHANS_KEPT < Timestamp::now().0;
            let oldest = self.shared.objects.entries(self.queue.id(), DROPPED_PER_COMMIT + PAGE + self.skipped).await?;
            let free = oldest.into_iter().filter(|entry| !is_taken(entry)).take(DROPPED_PER_COMMIT).enumerate();
            let to_drop: Vec<_> =
                free.filter(|(at, entry)| is_abandoned || *at < excess || is_stale(entry)).map(|it| it.1).collect();
            if to_drop.is_empty() {
                break;
            }
            let cause = if excess > 0 {
                "more events waited than --max-backlog allows"
            } else {
                "no rule asks for them any more, and they could not be delivered"
            };
            self.drop_entries(&to_drop, cause).await?;
            backlog = backlog.saturating_sub(to_drop.len() as u64);
        }
        Ok(backlog)
    }

    async fn drop_entries(&mut self, entries: &[Queued], cause: &str) -> Result<(), ObjectError> {
        let (is_for_events, now) = (self.is_for_events(), Timestamp::now());
        let is_news = self.queue.last_given_up.as_ref().is_none_or(|(at, _)| at.0 + DROPS_LOGGED_EVERY < now.0);
        if is_for_events && is_news {
            tracing::warn!(bucket = self.queue.bucket, to = self.queue.route.target, cause, "events are being dropped");
        }
        let change = |queue: &mut Queue| {
            if is_for_events {
                queue.given_up += entries.len() as u64;
                queue.last_given_up = Some((now, cause.into()));
            } else {
                queue.ask_to_catch_up(Scope::Existing);
            }
        };
        self.queue = self.shared.objects.settle_queue(&self.queue, entries, change).await?;
        self.ready.clear();
        Ok(())
    }
}
