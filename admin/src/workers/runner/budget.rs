//! How much background work may be under way: so much for each drive, and so much in this process's memory.
//!
//! This only keeps each drive's queue short. The drive itself decides how its time is shared with clients.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tomos_chunkstore::ServerId;

/// The bytes of shards for each drive, enough for one flush to serve several; and the least that a step counts as.
const FOR_EACH_DRIVE: u32 = 34 << 20;
const LEAST_STEP: u32 = FOR_EACH_DRIVE / 32;
/// The part of the process's budget that its own drives may use for this.
const MEMORY_PERCENT: u64 = 20;

pub(crate) struct Budget {
    drives: Mutex<HashMap<ServerId, Arc<Semaphore>>>,
    memory: Semaphore,
    memory_size: u32,
}

impl Budget {
    pub(crate) fn new(process_budget: u64) -> Self {
        let memory_size = (process_budget / 100 * MEMORY_PERCENT).min(u32::MAX.into()) as u32;
        Budget { drives: Mutex::default(), memory: Semaphore::new(memory_size as usize), memory_size }
    }

    /// Does a step that handles `bytes` on each of some servers, when they all have room. `local` are this process's.
    pub(crate) async fn admit<T>(
        &self,
        (servers, local): (BTreeSet<ServerId>, &[ServerId]),
        bytes: u32,
        step: impl Future<Output = T>,
    ) -> T {
        // Everyone takes the servers in the same order, so no two steps wait for each other.
        let mut places = Vec::new();
        for &server in &servers {
            let new = || Arc::new(Semaphore::new(FOR_EACH_DRIVE as usize));
            let drive = self.drives.lock().entry(server).or_insert_with(new).clone();
            places.push(drive.acquire_many_owned(bytes.clamp(LEAST_STEP, FOR_EACH_DRIVE)).await);
        }
        let here = servers.iter().filter(|server| local.contains(server)).count() as u32;
        let _memory = self.memory.acquire_many(bytes.saturating_mul(here).min(self.memory_size)).await;
        step.await
    }
}
