//! The erasure-coded journal of the embedded catalog.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::DriveId;
use crate::disk::Disk;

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
    /// Every drive now known.
    fn drives(&self) -> Vec<Candidate>;
}

/// A message to the journal's files on one drive.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request(());

/// The answer to a [`Request`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply(());

/// The journal's files on one drive.
pub(crate) struct JournalFiles;

impl JournalFiles {
    pub(crate) fn open(_disk: Arc<dyn Disk>) -> io::Result<Self> {
        Ok(JournalFiles)
    }

    pub(crate) fn handle(&self, _request: Request) -> Result<Reply, String> {
        Err("the journal is not built yet".into())
    }

    pub(crate) fn bytes(&self) -> u64 {
        0
    }
}
