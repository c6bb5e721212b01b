//! Running work that blocks. Each drive has its own share of threads, so one that hangs cannot take them all.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::message::Failure;

/// Runs work off the threads that serve requests.
pub(super) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Failure::Disk(error.to_string()))?
}

/// A number of threads. One stays taken until its work ends, even if the caller has stopped waiting.
pub(super) struct Share(Arc<Semaphore>);

impl Share {
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let place = self.0.clone().acquire_owned().await;
        blocking(move || {
            let _place = place;
            work()
        })
        .await
    }
}

/// A drive's shares. Work that waits for its turn at the drive holds up only work of its own kind.
pub(super) struct Threads {
    pub(super) reads: Share,
    pub(super) prefetches: Share,
    pub(super) journal: Share,
    /// For the index and the registers.
    pub(super) upkeep: Share,
    pub(super) repair: Share,
    /// For scrub and compaction.
    pub(super) routine: Share,
}

impl Default for Threads {
    fn default() -> Self {
        let [reads, prefetches, journal, upkeep, repair, routine] =
            [8, 2, 3, 3, 1, 2].map(|threads| Share(Arc::new(Semaphore::new(threads))));
        Threads { reads, prefetches, journal, upkeep, repair, routine }
    }
}
