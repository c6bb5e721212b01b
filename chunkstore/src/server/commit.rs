//! Group commit: a thread appends all the shards that are waiting, and flushes once. Each drive has one for clients'
//! shards and one for repair's.
//!
//! A shard is acknowledged only after that flush. Its epoch is checked under the drive's `epoch_lock`, which is held
//! until the shard is in the index, so a listing under a newer map cannot miss it.

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Weak};
use std::time::Instant;

use tokio::sync::oneshot;

use super::drive::{Drive, LastWrite};
use super::scheduler::Class;
use crate::engine::{Occupied, Stored};
use crate::ids::Epoch;
use crate::message::Failure;

const MAX_WAITING: usize = 4096;
/// A flush costs a hard disk the time of 5 MiB. Repair takes less at once while clients are waiting for the drive.
const MAX_BATCH_BYTES: usize = 32 << 20;
const POLITE_BATCH_BYTES: usize = 8 << 20;
/// From this size on, a shard waits for other large transfers to end.
const LARGE_SHARD: usize = 512 << 10;

struct Waiting {
    stored: Stored,
    epoch: Epoch,
    done: oneshot::Sender<Result<(), Failure>>,
}

/// The way in to a drive's thread, which ends when this is dropped. The queue allocates all its slots at once, so they
/// hold only a pointer.
pub(super) struct Committer(SyncSender<Box<Waiting>>);

impl Committer {
    pub(super) fn start(drive: &Arc<Drive>, for_repair: bool) -> io::Result<Self> {
        let (sender, receiver) = sync_channel(MAX_WAITING);
        let (name, drive) = (format!("drive-{}", drive.label.server), Arc::downgrade(drive));
        std::thread::Builder::new().name(name).spawn(move || run(&drive, &receiver, for_repair))?;
        Ok(Committer(sender))
    }

    /// Returns once the shard is flushed.
    pub(super) async fn store(&self, stored: Stored, epoch: Epoch) -> Result<(), Failure> {
        let (done, outcome) = oneshot::channel();
        let stopped = || Failure::Disk("it is not keeping up with writes".into());
        self.0.try_send(Box::new(Waiting { stored, epoch, done })).map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }
}

fn run(drive: &Weak<Drive>, queue: &Receiver<Box<Waiting>>, for_repair: bool) {
    while let Ok(first) = queue.recv()
        && let Some(drive) = drive.upgrade()
    {
        let turn = drive.scheduler.turn(match first.stored.payload.len() {
            _ if for_repair => Class::Repair,
            LARGE_SHARD.. => Class::Large,
            _ => Class::Small,
        });
        let most = if for_repair && drive.scheduler.has_clients() { POLITE_BATCH_BYTES } else { MAX_BATCH_BYTES };
        let epoch_lock = drive.epoch_lock.lock();
        let (mut batch, mut bytes, mut next) = (Vec::new(), 0, Some(first));
        let (available, reserve) = (drive.disk.space().map(|space| space.available), drive.engine.reserve());
        while let Some(waiting) = next {
            bytes += waiting.stored.payload.len();
            let has_room = |()| check_room(&available, reserve, &waiting.stored, bytes);
            match drive.refuse_stale(waiting.epoch).and_then(has_room) {
                Ok(()) => batch.push(*waiting),
                Err(refusal) => drop(waiting.done.send(Err(refusal))),
            }
            next = (bytes < most).then(|| queue.try_recv().ok()).flatten();
        }
        let outcomes = append(&drive, &batch);
        drop((epoch_lock, turn));
        for (at, waiting) in batch.into_iter().enumerate() {
            let outcome = outcomes.as_ref().map_err(Failure::clone);
            let _ = waiting.done.send(outcome.and_then(|each| each[at].map_err(|Occupied| Failure::Occupied)));
        }
        drive.merge_if_due();
    }
}

/// Fails unless there is room for a shard that brings its batch to `batch_bytes`.
fn check_room(available: &io::Result<u64>, reserve: u64, stored: &Stored, batch_bytes: usize) -> Result<(), Failure> {
    match available {
        Ok(free) if *free >= reserve => Ok(()),
        // Deleted small objects give their space back only once their neighbours are in a new pack, so packs may use
        // the half of the reserve that compaction can do without.
        Ok(free) if stored.shard.chunk.id.blob.is_pack() && *free >= reserve / 2 + batch_bytes as u64 => Ok(()),
        Ok(_) => Err(Failure::Full),
        Err(error) => Err(Failure::Disk(error.to_string())),
    }
}

fn append(drive: &Drive, batch: &[Waiting]) -> Result<Vec<Result<(), Occupied>>, Failure> {
    if batch.is_empty() {
        return Ok(Vec::new());
    }
    *drive.last_write.lock() = LastWrite::Started(Instant::now());
    let shards: Vec<_> = batch.iter().map(|waiting| &waiting.stored).collect();
    let outcomes = drive.engine.append(&shards).map_err(Failure::from);
    *drive.last_write.lock() = match &outcomes {
        Ok(_) => LastWrite::Fine(Instant::now()),
        Err(failure) => {
            tracing::warn!(server = %drive.label.server, %failure, "a write failed");
            LastWrite::Failed(Instant::now(), failure.clone())
        }
    };
    outcomes
}
