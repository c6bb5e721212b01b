//! Group commit: all the batches that are waiting become one message of the journal.
//!
//! - One task commits. It holds `commit_lock` from checking a group's conditions until its changes are applied, so
//!   the batches take effect one after another, each seeing those before it.
//! - Readers see a group only after the journal has made it durable.
//! - A message holds the resulting values, not the conditions or the amounts added, so a replay decides nothing.
//! - If the journal fails, every waiting batch gets the error and none is applied. The next start may still find the
//!   message, unless a later append has voided it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::gather::Gatherer;
use super::index::IndexError;
use super::running::{MAX_UNFLUSHED, Running};
use super::start::lineage_key;
use super::view::{Changes, Contents};
use crate::catalog::batch::{Change, Condition};
use crate::catalog::dump::{Space, counter_bytes, counter_value};
use crate::catalog::{Batch, CatalogError, Record};

/// The most batches that wait, and so the most in one group.
pub(super) const QUEUE: usize = 1024;
/// A group takes no further batch once its changes are this large.
const GROUP_BYTES: usize = 1 << 20;

/// A batch, and who waits for its outcome.
pub(super) type Waiting = (Batch, oneshot::Sender<Result<(), CatalogError>>);

/// Changes that are not yet durable, over the contents that readers see.
pub(super) struct Staged<'a> {
    contents: &'a Contents,
    pub(super) changes: Changes,
}

impl<'a> Staged<'a> {
    pub(super) fn new(contents: &'a Contents) -> Self {
        Staged { contents, changes: Changes::default() }
    }

    fn get(&self, space: Space, key: &[u8]) -> Result<Option<Bytes>, IndexError> {
        match self.changes.get(space, key) {
            Some(value) => Ok(value.clone()),
            None => Ok(self.contents.get(space, &[key])?.pop().flatten()),
        }
    }

    fn counter(&self, key: &[u8]) -> Result<i64, IndexError> {
        Ok(counter_value(self.get(Space::Counters, key)?.as_deref()))
    }

    /// Whether all of the batch's conditions hold.
    fn admits(&self, batch: &Batch) -> Result<bool, IndexError> {
        for condition in &batch.conditions {
            let holds = match condition {
                Condition::Holds(key, value) => self.get(Space::Entries, key)? == *value,
                Condition::Empty(range) => self.contents.is_empty(&self.changes, range)?,
                Condition::AtMost([one, other], bound) => {
                    self.counter(one)?.saturating_add(self.counter(other)?) <= *bound
                }
            };
            if !holds {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Adds the batch's changes, whatever its conditions.
    pub(super) fn add(&mut self, batch: &Batch) -> Result<(), IndexError> {
        for change in &batch.changes {
            let (space, key, value) = match change {
                Change::Put(key, value) => (Space::Entries, key, Some(value.clone())),
                Change::Delete(key) => (Space::Entries, key, None),
                Change::Add(key, amount) => {
                    (Space::Counters, key, counter_bytes(self.counter(key)?.wrapping_add(*amount)))
                }
            };
            self.changes.set(space, Bytes::copy_from_slice(key), value);
        }
        Ok(())
    }
}

/// The changes of the first few batches, and whether each of those met its conditions.
fn stage(contents: &Contents, waiting: &[Waiting]) -> Result<(Changes, Vec<bool>), IndexError> {
    let (mut staged, mut admitted) = (Staged::new(contents), Vec::new());
    for (batch, _) in waiting {
        let admits = staged.admits(batch)?;
        if admits {
            staged.add(batch)?;
        }
        admitted.push(admits);
        if staged.changes.bytes() >= GROUP_BYTES {
            break;
        }
    }
    Ok((staged.changes, admitted))
}

/// Commits the first few batches, and says for each whether it met its conditions.
async fn commit_group(running: &Arc<Running>, waiting: &[Waiting]) -> Result<Vec<bool>, CatalogError> {
    if running.contents()?.unflushed() > Some(MAX_UNFLUSHED) {
        running.flush().await?;
    }
    let mut healed = false;
    loop {
        let commit_lock = running.commit_lock.lock().await;
        let contents = running.contents()?;
        match stage(&contents, waiting) {
            Ok((changes, admitted)) => {
                if changes.bytes() > 0 {
                    append_and_apply(running, &contents, changes).await?;
                } else if admitted.contains(&true) {
                    // A batch of conditions alone promises that they hold. An earlier commit that failed could still
                    // break them at the next start, so it is voided first.
                    running.journal.confirm().await?;
                }
                return Ok(admitted);
            }
            Err(error) if healed => return Err(error.into()),
            Err(error) => {
                drop(commit_lock);
                running.heal(contents, error).await?;
                healed = true;
            }
        }
    }
}

/// Makes changes durable, and then shows them to readers. The caller holds `commit_lock`.
async fn append_and_apply(running: &Running, contents: &Contents, mut changes: Changes) -> Result<(), CatalogError> {
    if !running.lineage_stored.load(Relaxed) {
        let lineage = running.journal.lineage().encode();
        changes.set(Space::Entries, lineage_key().into(), Some(lineage.into()));
    }
    let position = running.journal.append(&changes.encode()).await?;
    running.lineage_stored.store(true, Relaxed);
    running.last_commit_failed.store(false, Relaxed);
    contents.apply(changes, position);
    running.note_unflushed(contents);
    Ok(())
}

/// Commits batches until every sender is gone. Even a conflict is told only after its group is durable, since it may
/// be with an earlier batch of that group.
pub(super) async fn run(running: Arc<Running>, mut queue: mpsc::Receiver<Waiting>) {
    let (mut waiting, mut gatherer) = (Vec::new(), Gatherer::new(QUEUE));
    loop {
        gatherer.gather(&mut queue, &mut waiting).await;
        if waiting.is_empty() {
            return;
        }
        while !waiting.is_empty() {
            let began = Instant::now();
            let outcomes: Vec<_> = match commit_group(&running, &waiting).await {
                Ok(admitted) => admitted.into_iter().map(|it| it.then_some(()).ok_or(CatalogError::Conflict)).collect(),
                Err(error) => {
                    running.last_commit_failed.store(true, Relaxed);
                    vec![Err(error); waiting.len()]
                }
            };
            gatherer.committed(outcomes.len() + queue.len(), began.elapsed());
            for ((_, caller), outcome) in waiting.drain(..outcomes.len()).zip(outcomes) {
                // A caller may have stopped waiting.
                drop(caller.send(outcome));
            }
        }
    }
}
