//! An open store: its catalog, its servers, and the changes to the map that keep the two in step.
//!
//! The map is in the catalog and on every drive. This process works from a copy in memory, its *image*.
//!
//! **Invariants:**
//! - Once the store is open, this process makes a new epoch only in [`Store::change`] or [`Store::run_ahead`], one at a time.
//! - `change` commits a map before any server is given it, on condition that the catalog's map is still the one it read.
//! - `run_ahead` lets the image lead the catalog, but never puts a server into a row. The next `change` commits it.

pub(crate) mod authority;
mod copies;
mod discover;
mod events;
mod membership;
mod monitor;
mod moves;
mod open;
mod policy;
mod protection;
mod replacement;
mod upgrade;
mod zones;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tomos_chunkstore::disk::Disk;
use tomos_chunkstore::map::{Map, Member};
use tomos_chunkstore::{Authority, Cluster, ServerId};
use tomos_gateway::blobs::{self, Blobs, StoreProtection};
use tomos_gateway::catalog::{Batch, Catalog, CatalogError, Embedded};

pub(crate) use events::{Events, unix_now};
pub(crate) use open::{Mode, Setup, newest_catalog};
pub(crate) use policy::{Policy, Wanted, active_servers};
pub(crate) use protection::{Choices, LayoutChoice};

/// How many times a change to the map is tried while other gateways keep committing first.
const MAX_CONFLICTS: usize = 16;

/// Why an operator's request was not carried out. Each message names the cause and the fix.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NodeError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Unavailable(String),
}

impl From<CatalogError> for NodeError {
    fn from(error: CatalogError) -> Self {
        NodeError::Unavailable(error.to_string())
    }
}

/// The directories of a machine. Tests put simulated disks behind them.
pub(crate) trait Machine: Send + Sync {
    /// The state directory.
    fn state(&self) -> Arc<dyn Disk>;
    /// The drive in a directory; a relative one starts at the state directory.
    fn disk(&self, directory: &Path) -> Arc<dyn Disk>;
    /// Makes a directory for a new drive, unless it is there.
    fn prepare(&self, directory: &Path) -> std::io::Result<()>;
    /// The directory in full, for messages.
    fn locate(&self, directory: &Path) -> PathBuf;
    /// The form in which the map names a directory that the operator gave.
    fn name(&self, directory: &Path) -> PathBuf;
}

pub(crate) struct Store {
    pub(crate) blobs: Blobs,
    /// The catalog's own controls, unless it is in PostgreSQL or is only read.
    pub(crate) embedded: Option<Embedded>,
    pub(crate) in_postgres: bool,
    /// The process's budget for buffers, in bytes.
    pub(crate) memory: u64,
    /// What the start found that an operator should know, such as drives that it set aside.
    pub(crate) notes: Vec<String>,
    /// Why the catalog of a store that is only read may lack the latest commits.
    pub(crate) doubt: Option<String>,
    pub(crate) events: Events,
    /// What probes tell the servers, while this process runs the workers.
    pub(crate) authority: Mutex<Option<Authority>>,
    /// Whether deletion is suspended. Probes still carry the authority, so that servers know a later catalog exists.
    pub(crate) suspended: AtomicBool,
    /// As last read from the catalog.
    policy: Mutex<Arc<Policy>>,
    /// Why each blank replacement could not be labelled, when that was last tried.
    unwritable: Mutex<HashMap<ServerId, String>>,
    /// The boot ids of drives that were seen to be second copies of a member's.
    duplicates: Mutex<HashSet<u64>>,
    /// Held while a copy of the catalog is written.
    copying: tokio::sync::Mutex<()>,
    machine: Arc<dyn Machine>,
    zone: String,
    /// Where other processes reach the drives of this one.
    endpoint: Option<String>,
    /// Held while a drive is labelled and entered in the map.
    enrolling: tokio::sync::Mutex<()>,
    /// Held while the next epoch is made, so that this process never has two maps for one.
    changing: tokio::sync::Mutex<()>,
}

impl Store {
    pub(crate) fn catalog(&self) -> &Catalog {
        self.blobs.catalog()
    }

    pub(crate) fn cluster(&self) -> &Arc<Cluster> {
        self.blobs.cluster()
    }

    pub(crate) fn map(&self) -> Arc<Map> {
        self.cluster().map()
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.catalog().is_read_only()
    }

    /// The authority under which this process may delete, if it may.
    pub(crate) fn right_to_delete(&self) -> Option<Authority> {
        self.authority.lock().filter(|_| !self.suspended.load(Ordering::SeqCst))
    }

    /// The policy as it was a moment ago.
    pub(crate) fn policy(&self) -> Arc<Policy> {
        self.policy.lock().clone()
    }

    pub(crate) async fn refresh_policy(&self) -> Result<Arc<Policy>, CatalogError> {
        let policy = Arc::new(Policy::watch(&self.blobs, &mut Batch::default()).await?);
        *self.policy.lock() = policy.clone();
        Ok(policy)
    }

    /// A server's address as operators write it.
    pub(crate) fn address_of(&self, member: &Member) -> String {
        match &member.address.directory {
            Some(directory) => self.machine.locate(directory).display().to_string(),
            None => member.address.endpoint.clone().unwrap_or_default(),
        }
    }

    /// Commits an edit of the map and the policy, with the layout and the rows that follow from it, and installs the
    /// result on the servers. An edit that changes nothing commits nothing.
    pub(crate) async fn change(
        &self,
        edit: impl Fn(&mut Map, &mut Policy, &mut Batch) -> Result<(), NodeError>,
    ) -> Result<(), NodeError> {
        let changing = self.changing.lock().await;
        for _ in 0..MAX_CONFLICTS {
            // Taken first: an image that is newer than what the catalog then says really is ahead of it.
            let (image, mut batch) = (self.map(), Batch::default());
            let stored = blobs::watch_map(self.catalog(), &mut batch).await?;
            let old_policy = Policy::watch(&self.blobs, &mut batch).await?;
            // The drives know a later map than a catalog that was restored from a backup.
            let base = stored.as_ref().filter(|stored| stored.epoch >= image.epoch).unwrap_or(&image);
            let (mut map, mut policy) = (base.clone(), old_policy.clone());
            edit(&mut map, &mut policy, &mut batch)?;
            policy.update_auto_layout(active_servers(&map));
            let known_down = |server| self.cluster().condition(server).is_some_and(|it| !it.is_up());
            map.rebalance(policy.widths(), &|server| !known_down(server));
            map.epoch.0 += u64::from(map != *base);
            if stored.as_ref() != Some(&map) || policy != old_policy {
                blobs::put_map(&mut batch, stored.as_ref(), &map);
                batch.put(StoreProtection::key(), &policy.store);
                match self.catalog().commit(batch).await {
                    Err(CatalogError::Conflict) => continue,
                    outcome => outcome?,
                }
            }
            *self.policy.lock() = Arc::new(policy);
            self.cluster().learn(Arc::new(map));
            drop(changing);
            self.install_map().await;
            return Ok(());
        }
        Err(CatalogError::Conflict.into())
    }

    /// Edits the image of the map before the catalog has the edit, for drives that the journal may need before it can
    /// commit again. Only the embedded catalog allows this, since then no other process writes the map.
    async fn run_ahead(&self, edit: impl Fn(&mut Map) -> Result<(), NodeError>) -> Result<(), NodeError> {
        let _changing = self.changing.lock().await;
        let mut ahead = Map::clone(&self.map());
        edit(&mut ahead)?;
        // No server enters a row here: a shard must never go where only a map that may be lost can find it.
        let Map { members, groups, .. } = &mut ahead;
        for list in groups.iter_mut().flat_map(|group| [&mut group.row, &mut group.former]) {
            list.retain(|&server| members.iter().any(|member| member.id == server));
        }
        if ahead.groups.iter().any(|group| group.row.is_empty()) {
            return Err(NodeError::Refused("no server that holds data would be left".into()));
        }
        ahead.epoch.0 += 1;
        self.cluster().learn(Arc::new(ahead));
        Ok(())
    }

    /// Whether a change failed only because the journal has too few drives, which the change itself may mend.
    fn journal_is_stuck(&self, outcome: &Result<(), NodeError>) -> bool {
        self.embedded.is_some() && matches!(outcome, Err(NodeError::Unavailable(_)))
    }

    /// Commits an image that has run ahead, if the journal can now. If not, the drives keep it until it can.
    async fn catch_up(&self) {
        let committed = async {
            self.maintain_journal().await?;
            self.change(|_, _, _| Ok(())).await
        };
        if let Err(error) = committed.await {
            let advice = format!("Remove the servers that are gone for good, and add others in their place: {error}");
            self.events.record(crate::status::Severity::Error, advice);
        }
    }

    /// Installs the map on the servers that are up and have an older one, and returns how many of them failed. Those
    /// get it later.
    async fn install_map(&self) -> usize {
        let (map, cluster) = (self.map(), self.cluster());
        let behind = map.members.iter().filter(|member| {
            let condition = cluster.condition(member.id);
            condition.is_some_and(|it| it.is_up() && it.report.is_none_or(|report| report.epoch < map.epoch))
        });
        join_all(behind.map(|member| cluster.install(&map, member.id))).await.iter().filter(|it| it.is_err()).count()
    }

    /// Closes the catalog and the drives, so that the next start has nothing to recover.
    pub(crate) async fn close(&self) {
        if let Some(embedded) = &self.embedded {
            embedded.close().await;
        }
        let network = self.cluster().network();
        join_all(network.attached().into_iter().map(|server| network.detach(server))).await;
    }
}
