//! Raising the store's format level: first in the catalog, then on each drive.

use futures_util::future::join_all;
use tomos_chunkstore::Level;
use tomos_chunkstore::map::{Member, Role};

use super::{NodeError, Store};
use crate::status::Severity;

impl Store {
    /// Raises the store to this release's level, unless a server might not know it.
    pub(crate) async fn upgrade(&self) -> Result<(), NodeError> {
        let _enrolling = self.enrolling.lock().await;
        self.blobs.refresh_map().await?;
        self.probe_all().await;
        let before = self.blobs.refresh_level().await?;
        if let Some(blocker) = self.map().members.iter().find_map(|member| self.upgrade_blocker(member))
            && before < Level::CURRENT
        {
            return Err(NodeError::Refused(blocker));
        }
        self.blobs.raise_level().await?;
        if before < Level::CURRENT && self.blobs.totals().await?.commits > 0 {
            self.events.record(Severity::Info, format!("The store was raised to format level {}", Level::CURRENT));
        }
        self.upgrade_drives().await
    }

    fn upgrade_blocker(&self, member: &Member) -> Option<String> {
        let (condition, id, address) = (self.cluster().condition(member.id)?, member.id, self.address_of(member));
        match &condition.problem {
            Some(_) if member.role == Role::Drained => None,
            Some(problem) => Some(format!(
                "server {id} ({address}) is down, so its release is not known: {problem}. Bring it back or remove it"
            )),
            None if condition.details.supported < Level::CURRENT => {
                Some(format!("server {id} ({address}) runs an older tomos; restart it with this one first"))
            }
            None => None,
        }
    }

    /// Raises each drive that is up and below the store's level, as a blank replacement is.
    pub(super) async fn upgrade_drives(&self) -> Result<(), NodeError> {
        let (map, cluster, level) = (self.map(), self.cluster(), self.blobs.level());
        let is_behind = |member: &&Member| {
            cluster
                .condition(member.id)
                .is_some_and(|it| it.is_up() && it.details.level < level && !it.details.read_only)
        };
        let raise = async |member: &Member| {
            let failed = |failure| NodeError::Unavailable(format!("server {} was not raised: {failure}", member.id));
            cluster.upgrade(member.id, level).await.map_err(failed)
        };
        join_all(map.members.iter().filter(is_behind).map(raise)).await.into_iter().collect()
    }

    /// Finishes an upgrade that the catalog does not show in full, as after an import.
    pub(super) async fn catch_up_with_level(&self) -> Result<(), NodeError> {
        let map = self.map();
        let on_drives = map.members.iter().filter_map(|it| self.cluster().condition(it.id).filter(|it| it.is_up()));
        let (highest, level) = (on_drives.map(|it| it.details.level).max(), self.blobs.level());
        // A database that was filled by an import has yet to shut older gateways out.
        if highest > Some(level) || (self.in_postgres && level == Level::CURRENT) {
            self.blobs.raise_level().await?;
        }
        Ok(())
    }
}
