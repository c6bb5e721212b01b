//! Running work that blocks. Each drive has its own quotas of threads, so one that hangs cannot take them all.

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
pub(super) struct Quota(Arc<Semaphore>);

impl Quota {
    pub(super) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let permit = self.0.clone().acquire_owned().await;
        blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }
}

/// A drive's quotas. Work that waits for its turn at the drive holds up only work of its own kind.
pub(super) struct Threads {
    pub(super) reads: Quota,
    pub(super) prefetches: Quota,
    pub(super) journal: Quota,
    /// For the index and the registers.
    pub(super) upkeep: Quota,
    pub(super) repair: Quota,
    /// For scrub and compaction.
    pub(super) routine: Quota,
}

impl Default for Threads {
    fn default() -> Self {
        let quota = |threads| Quota(Arc::new(Semaphore::new(threads)));
        Threads {
            reads: quota(8),
            prefetches: quota(2),
            journal: quota(3),
            upkeep: quota(3),
            repair: quota(1),
            routine: quota(2),
        }
    }
}
