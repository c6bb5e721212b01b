//! The work that a drive starts by itself. Each probe asks whether any is due, so work that fails is tried again.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::checks::ReadBack;
use super::drive::{Drive, LastWrite, WRITE_TROUBLE};
use crate::disk::register;

/// After this long with no write, the index's recent changes leave memory.
const IDLE_AFTER: Duration = Duration::from_secs(5);
/// A drive that holds less has the holes in its index mended before it answers a probe, since that is quick.
const MENDED_AT_ONCE: u64 = 256 << 20;

impl Drive {
    /// Starts a merge of the index's runs if one is due.
    pub(super) fn merge_if_due(self: &Arc<Self>) {
        if self.engine.merge_due() {
            self.in_background("merge", |drive| drive.engine.merge());
        }
    }

    /// Starts filling the holes in the index, if it has any.
    pub(super) fn mend_if_due(self: &Arc<Self>) {
        let mend = |drive: &Drive| {
            tracing::warn!(server = %drive.label.server, "some pages of the index are damaged; mending it");
            drive.notice_all();
            drive.engine.mend().inspect(|()| drive.notice_all())
        };
        if self.engine.mend_due() && (self.engine.usage().bytes > MENDED_AT_ONCE || mend(self).is_err()) {
            self.in_background("mend", mend);
        }
    }

    /// Tries a small write, or a read, some time after one has failed. The drive takes no shards until it succeeds.
    pub(super) fn retest_if_due(self: &Arc<Self>) {
        let write_failed = matches!(*self.last_write.lock(), LastWrite::Failed(at, _) if at.elapsed() >= WRITE_TROUBLE);
        let failed = write_failed || matches!(*self.read_back.lock(), ReadBack::Failed(..));
        if !failed || self.retested.lock().take_if(|at| at.elapsed() >= WRITE_TROUBLE).is_none() {
            return;
        }
        let drive = self.clone();
        let retest = move || {
            if write_failed {
                *drive.last_write.lock() = match register::write_ballast(&*drive.disk) {
                    Ok(()) => LastWrite::Fine(Instant::now()),
                    Err(error) => LastWrite::Failed(Instant::now(), error.into()),
                };
            }
            drive.retest_reading();
            *drive.retested.lock() = Some(Instant::now());
        };
        if std::thread::Builder::new().name("retest".into()).spawn(retest).is_err() {
            *self.retested.lock() = Some(Instant::now());
        }
    }

    /// Starts a checkpoint if writes have paused and left many changes in memory.
    pub(super) fn checkpoint_if_idle(self: &Arc<Self>) {
        let paused = matches!(*self.last_write.lock(), LastWrite::Fine(at) if at.elapsed() > IDLE_AFTER);
        if paused && self.engine.idle_checkpoint_due() {
            self.in_background("save", |drive| drive.engine.flush_index());
        }
    }

    /// Work on the index can take seconds, which neither writes nor probes must wait for.
    fn in_background(self: &Arc<Self>, verb: &'static str, work: fn(&Drive) -> io::Result<()>) {
        let drive = self.clone();
        let work = move || {
            if let Err(error) = work(&drive) {
                tracing::warn!(server = %drive.label.server, %error, "could not {verb} the index");
            }
        };
        // With no thread to be had, the next probe tries again.
        let _ = std::thread::Builder::new().name(format!("index-{verb}")).spawn(work);
    }
}
