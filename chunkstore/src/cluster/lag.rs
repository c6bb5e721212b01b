//! Telling a server that is slow from one that is only as busy as the others.
//!
//! How long a call waits says little, since the queue before it may be long everywhere. What counts is a server's
//! *lag*: how long it takes to get past the call at the head of its queue. A second server is asked only when the first
//! lags far behind those that could stand in for it, so a store whose drives are all slow does no extra work.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Cluster, Condition};
use crate::disk::Vitals;
use crate::ids::ServerId;
use crate::map::Member;
use crate::message::Request;

/// How often a call that is waiting looks at its server's lag.
pub(super) const LAG_CHECK: Duration = Duration::from_millis(50);
/// A server is passed over once it lags this many times as much as the others.
const LAG_FACTOR: u32 = 4;
/// A call that ends sooner was served from memory, and says nothing of the drive.
const FROM_MEMORY: Duration = Duration::from_millis(2);
const LAG_REMEMBERED: Duration = Duration::from_secs(10);
/// How long writes keep away from a server that they did not wait for.
const AVOID_WRITES_FOR: Duration = Duration::from_secs(10);
/// A drive is named as slow if its own latency is above this, and so many times that of the others.
const SLOW_LATENCY: Duration = Duration::from_millis(100);
const SLOW_FACTOR: u32 = 5;

/// The kinds of call that clients wait for. Each has a queue of its own.
#[derive(Clone, Copy)]
pub(super) enum Queue {
    Read,
    Prefetch,
    Write,
}

impl Queue {
    pub(super) fn of(request: &Request) -> Option<Queue> {
        match request {
            Request::Read { .. } => Some(Queue::Read),
            Request::Prefetch { .. } => Some(Queue::Prefetch),
            Request::Put { .. } => Some(Queue::Write),
            _ => None,
        }
    }

    /// The lag that is always put up with.
    fn patience(self) -> Duration {
        Duration::from_millis(if matches!(self, Queue::Write) { 400 } else { 200 })
    }
}

#[derive(Debug, Default)]
struct State {
    calls: u64,
    /// The calls under way, oldest first.
    waiting: VecDeque<u64>,
    /// Since when the oldest has been at the head of the queue.
    head_since: Option<Instant>,
    /// When the last one left the head of the queue, and how long it had been there.
    last: Option<(Instant, Duration)>,
}

/// One server's queues.
#[derive(Debug, Default)]
pub(super) struct Queues([Mutex<State>; 3]);

/// A call's place in a queue, until it is answered or given up.
pub(super) struct Queued {
    queues: Arc<Queues>,
    queue: Queue,
    call: u64,
}

impl Queues {
    pub(super) fn join(self: &Arc<Self>, queue: Queue) -> Queued {
        let state = &mut *self.0[queue as usize].lock();
        state.calls += 1;
        state.waiting.push_back(state.calls);
        state.head_since.get_or_insert_with(Instant::now);
        Queued { queues: self.clone(), queue, call: state.calls }
    }

    /// The longer of the times that the present call and the last one, if recent, have spent at the head of the queue.
    fn lag(&self, queue: Queue) -> Duration {
        let state = self.0[queue as usize].lock();
        let last = state.last.filter(|(at, _)| at.elapsed() < LAG_REMEMBERED).map(|(_, lag)| lag);
        last.max(state.head_since.map(|since| since.elapsed())).unwrap_or_default()
    }
}

impl Drop for Queued {
    fn drop(&mut self) {
        let state = &mut *self.queues.0[self.queue as usize].lock();
        let Ok(at) = state.waiting.binary_search(&self.call) else { return };
        state.waiting.remove(at);
        if at == 0 {
            let now = Instant::now();
            let lag = state.head_since.map(|since| now - since).filter(|lag| *lag > FROM_MEMORY);
            state.last = lag.map(|lag| (now, lag)).or(state.last);
            state.head_since = (!state.waiting.is_empty()).then_some(now);
        }
    }
}

impl Cluster {
    /// Whether a call that began at `began` should stop waiting for `server`, given that `needed` of the `others`
    /// would have to answer in its place.
    pub(super) fn lags(
        &self,
        (server, queue, began): (ServerId, Queue, Instant),
        others: impl Iterator<Item = ServerId>,
        needed: usize,
    ) -> bool {
        let conditions = self.conditions.read();
        let lag = |server| conditions.get(&server).filter(|it| it.is_up()).map(|it| it.queues.lag(queue));
        let mut theirs: Vec<_> = others.filter(|&other| other != server).filter_map(lag).collect();
        theirs.sort_unstable();
        let bearable = theirs.get(needed.saturating_sub(1)).map_or(Duration::ZERO, |lag| *lag * LAG_FACTOR);
        began.elapsed() > queue.patience() && lag(server).is_none_or(|lag| lag > bearable.max(queue.patience()))
    }

    /// Has writes go round a server for a while.
    pub(super) fn avoid_writing_to(&self, member: &Member) {
        self.update(member, |condition| condition.writes_avoid_until = Some(Instant::now() + AVOID_WRITES_FOR));
    }

    /// Judges a server that a write of the journal did not wait for, as one of a shard would have.
    pub(crate) fn note_late_write(&self, member: &Member, waited: Duration, others_took: Duration) {
        if waited > Queue::Write.patience().max(others_took * LAG_FACTOR) {
            self.avoid_writing_to(member);
        }
    }

    /// Why a drive with these vitals is slow, if it is far slower than most of the others.
    pub(super) fn why_drive_is_slow(&self, server: ServerId, vitals: &Vitals) -> Option<String> {
        let judge = |what: &str, latency: fn(&Vitals) -> Option<Duration>| {
            let own = latency(vitals).filter(|own| *own > SLOW_LATENCY)?;
            let conditions = self.conditions.read();
            let others = conditions.iter().filter(|(id, it)| **id != server && it.is_up());
            let mut theirs: Vec<_> = others.filter_map(|(_, it)| latency(&it.details.vitals)).collect();
            theirs.sort_unstable();
            let usual = *theirs.get(theirs.len() / 2).filter(|usual| own > **usual * SLOW_FACTOR)?;
            Some(format!("{what} takes {} ms, against {} ms on the others", own.as_millis(), usual.as_millis()))
        };
        judge("a flush", |it| it.flush_latency).or_else(|| judge("a read", |it| it.read_latency))
    }
}

impl Condition {
    /// Why the server is passed over where another can take its place, if it is.
    pub fn why_slow(&self) -> Option<&str> {
        let lagged = self.writes_avoid_until.is_some_and(|until| Instant::now() < until);
        self.slow.as_deref().or(lagged.then_some("a write went to other servers rather than wait for it"))
    }
}
