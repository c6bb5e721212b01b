//! How hard the background jobs may work: flat out on an idle store, and gently while clients are being served.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use tokio::sync::Semaphore;

/// The bytes that may be under way, and the least that one step counts as.
const BUDGET: u32 = 16 << 20;
const LEAST_STEP: u32 = BUDGET / 32;
/// While clients are active, a step counts this many times, and is followed by a rest as long as itself.
const BUSY_WEIGHT: u32 = 8;

pub(super) struct Pace {
    budget: Semaphore,
    busy: AtomicBool,
}

impl Default for Pace {
    fn default() -> Self {
        Pace { budget: Semaphore::new(BUDGET as usize), busy: AtomicBool::new(false) }
    }
}

impl Pace {
    /// Says whether clients were active just now.
    pub(super) fn set_busy(&self, busy: bool) {
        self.busy.store(busy, Ordering::Relaxed);
    }

    /// Does a step that moves about `bytes`, when there is room for it.
    pub(super) async fn admit<T>(&self, bytes: u64, step: impl Future<Output = T>) -> T {
        let busy = || self.busy.load(Ordering::Relaxed);
        let weight = bytes.max(LEAST_STEP.into()) * u64::from(if busy() { BUSY_WEIGHT } else { 1 });
        let _room = self.budget.acquire_many(weight.min(BUDGET.into()) as u32).await;
        let started = Instant::now();
        let outcome = step.await;
        if busy() {
            tokio::time::sleep(started.elapsed().min(std::time::Duration::from_secs(1))).await;
        }
        outcome
    }
}
