//! Drives in memory behind [`Members`], for tests of the journal and of what is built on it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::{Candidate, Members, Reply, Request};
use crate::DriveId;
use crate::disk::SimulatedDisk;
use crate::journal_files::JournalFiles;

/// How long a call to a hung drive takes to fail.
const TIME_LIMIT: Duration = Duration::from_secs(10);

#[derive(Clone)]
struct Drive {
    candidate: Candidate,
    files: Option<Arc<JournalFiles>>,
    hung: bool,
}

/// A store's drives, as one process reaches them.
#[derive(Default)]
pub struct SimulatedMembers(Mutex<BTreeMap<DriveId, Drive>>);

impl SimulatedMembers {
    /// Starts a server on the disk, in place of any of that id. If the disk cannot be read, every call fails.
    pub fn start(&self, candidate: Candidate, disk: SimulatedDisk) {
        let files = JournalFiles::open(Arc::new(disk), Arc::default()).ok().map(Arc::new);
        self.0.lock().insert(candidate.drive, Drive { candidate, files, hung: false });
    }

    /// Forgets a drive, as when it is replaced or removed.
    pub fn remove(&self, drive: DriveId) {
        self.0.lock().remove(&drive);
    }

    /// Changes what is known about a drive.
    pub fn update(&self, drive: DriveId, change: impl FnOnce(&mut Candidate)) {
        self.0.lock().get_mut(&drive).map(|drive| &mut drive.candidate).map(change);
    }

    /// A hung drive is taken to be up. A call to it times out, and only then takes effect.
    pub fn set_hung(&self, drive: DriveId, hung: bool) {
        self.0.lock().entry(drive).and_modify(|drive| drive.hung = hung);
    }

    /// The space that the journal's files take on all drives.
    pub fn bytes(&self) -> u64 {
        self.0.lock().values().filter_map(|drive| drive.files.as_ref()).map(|files| files.bytes()).sum()
    }
}

#[async_trait]
impl Members for SimulatedMembers {
    async fn call(&self, drive: DriveId, request: Request) -> Result<Reply, String> {
        tokio::task::yield_now().await;
        let drive = self.0.lock().get(&drive).filter(|drive| drive.candidate.up).cloned().ok_or("it is down")?;
        let files = drive.files.ok_or("it cannot be read")?;
        if drive.hung {
            tokio::time::sleep(TIME_LIMIT).await;
            return files.handle(request).and(Err("it timed out".into()));
        }
        files.handle(request)
    }

    fn drives(&self) -> Vec<Candidate> {
        self.0.lock().values().map(|drive| drive.candidate.clone()).collect()
    }
}
