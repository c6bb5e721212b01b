//! The journal of the embedded catalog: a log of entries and a snapshot, erasure-coded over a set of drives.
//!
//! A write reaches at least `m + 1` members of the set and a recovery hears from at least `n - m`, so the two always
//! meet. docs/internals/catalog.md gives the whole argument. The journal does not look inside what it keeps.

mod absence;
mod choice;
mod coding;
mod lease;
mod lineage;
mod maintenance;
mod members;
mod reader;
mod recovery;
mod roster;
#[cfg(any(test, feature = "simulation"))]
mod simulated;
mod snapshot;
mod usage;
mod writer;

use std::time::{Duration, Instant};

use async_trait::async_trait;

pub use crate::journal_files::anchor::Position;
pub use crate::journal_files::protocol::{Reply, Request};
pub use lineage::Lineage;
pub use maintenance::Protection;
pub use reader::{End, LogReader, Reader};
pub use recovery::Recovery;
#[cfg(any(test, feature = "simulation"))]
pub use simulated::SimulatedMembers;
pub use snapshot::{Image, Source};
pub use usage::Usage;
pub use writer::Journal;

use crate::DriveId;

/// A drive that could hold part of the journal.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub drive: DriveId,
    pub zone: String,
    pub up: bool,
    /// False for a drive that is being emptied.
    pub active: bool,
}

/// The drives of a store, as the journal reaches them.
#[async_trait]
pub trait Members: Send + Sync {
    /// Asks one drive. It has a time limit, and fails at once for a server that is known to be down.
    async fn call(&self, drive: DriveId, request: Request) -> Result<Reply, String>;
    /// Every drive now known. One that is left out is taken to be gone for good.
    fn drives(&self) -> Vec<Candidate>;

    /// What to call a drive in a message.
    fn name(&self, drive: DriveId) -> String {
        format!("drive {drive}")
    }

    /// Changes whenever the drive is opened again, after which it may hold less, or other files.
    fn boot(&self, _drive: DriveId) -> Option<u64> {
        None
    }

    /// Whether the drive is so much slower than the others that it is best left out where they suffice.
    fn is_slow(&self, _drive: DriveId) -> bool {
        false
    }

    /// Told when an entry went on without the drive after `waited`, and how long a quorum of the others took.
    fn note_late(&self, _drive: DriveId, _waited: Duration, _others_took: Duration) {}

    /// Whether the drive is up but takes no new shards, as when it is full.
    fn is_full(&self, _drive: DriveId) -> bool {
        false
    }

    /// Whether another process could reach the drives, and so take the journal over.
    fn is_shared(&self) -> bool {
        false
    }

    /// Whether a drive has come back since `began`. It waits a little for those that may be restarting.
    async fn await_return(&self, _began: Instant) -> bool {
        false
    }

    /// Gives the drives that are slow rather than absent a little more time, and says whether there were any.
    async fn await_slow(&self) -> bool {
        false
    }
}

/// Why the journal could not be read or written.
#[derive(Clone, Debug, thiserror::Error)]
pub enum JournalError {
    #[error("no drive that answered holds a journal")]
    Missing,
    #[error("only {heard} of the journal's {members} drives answered intact, and it takes {needed} to be sure of it")]
    TooFewToRead { heard: usize, needed: usize, members: usize },
    #[error("a write to the journal needs {needed} drives, and {reached} can take it{cause}")]
    TooFewToWrite { reached: usize, needed: usize, cause: String },
    #[error("too few shards of {0} are left")]
    Lost(String),
    #[error("the journal does not pass through entry {0}, where the index stands")]
    Diverged(u64),
    #[error("the drives hold the journal of store {0}")]
    OtherStore(crate::StoreId),
    #[error("another process has taken over the journal; only one `tomos serve` may use an embedded catalog")]
    Deposed,
    #[error("cannot take a snapshot: {0}")]
    Source(String),
    #[error("{0} holds later commits than the journal that the other drives gave")]
    Superseded(String),
}
