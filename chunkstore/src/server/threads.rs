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

/// A drive's shares. Neither clients nor commits wait behind the workers.
pub(super) struct Threads {
    pub(super) reads: Share,
    pub(super) journal: Share,
    pub(super) upkeep: Share,
}

impl Default for Threads {
    fn default() -> Self {
        let share = |threads| Share(Arc::new(Semaphore::new(threads)));
        Threads { reads: share(8), journal: share(3), upkeep: share(3) }
    }
}
