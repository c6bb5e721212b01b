//! Making the index's file small again, by copying its rows to a new one while commits go on.
//!
//! redb gives back only the free pages at the end of its file, and can move the others only with no reader open.
//!
//! 1. The rows as of one position are copied to a draft.
//! 2. The draft catches up by replaying the journal's log, still while commits go on.
//! 3. Under `commit_lock` it replays the last few entries, and takes the old file's place by a rename.
//!
//! Until the rename the old index is untouched, so a crash leaves only a draft, which the next start removes.

use std::sync::Arc;

use futures_util::TryStreamExt;
use tomos_chunkstore::disk::FileName;
use tomos_chunkstore::journal::Position;

use super::index::{IndexError, Stamp};
use super::load::{self, Draft};
use super::running::Running;
use super::view::Contents;
use crate::catalog::CatalogError;

impl Running {
    /// Only one call may run at a time. It fails, and changes nothing, if a snapshot trims the log meanwhile.
    pub(super) async fn compact(self: &Arc<Self>) -> Result<(), CatalogError> {
        let (old, mut pages, stamp) = {
            let _commit_lock = self.commit_lock.lock().await;
            // The new index would keep a last entry that a later recovery may not find.
            if self.journal.is_in_doubt() {
                return Err(CatalogError::Unavailable("too few of its drives are up".into()));
            }
            let old = self.contents()?;
            let (pages, stamp) = (old.whole().dump(), Stamp { position: self.journal.position(), ..old.stamp() });
            (old, pages, stamp)
        };
        let draft = Draft::named(&self.disk, FileName::CatalogCompacted).await?;
        while let Some(page) = pages.try_next().await? {
            self.contents()?;
            draft.add(page).await?;
        }
        let new = draft.stamp(stamp).await?;
        let recent = {
            let _commit_lock = self.commit_lock.lock().await;
            self.journal.position()
        };
        self.replay_to(&new, recent).await?;

        let running = self.clone();
        // A task of its own, so that no caller can stop it half way.
        let swap = tokio::spawn(async move {
            let _commit_lock = running.commit_lock.lock().await;
            // The index has failed and been replaced meanwhile.
            if !Arc::ptr_eq(&running.contents()?, &old) {
                return Ok(());
            }
            running.replay_to(&new, running.journal.position()).await?;
            new.flush().await?;
            // If the promotion fails, so does the next flush of the old index, and that brings a rebuild.
            old.retire();
            draft.promote().await?;
            running.replace(new);
            Ok(())
        });
        swap.await.map_err(IndexError::from)?
    }

    async fn replay_to(&self, contents: &Arc<Contents>, end: Position) -> Result<(), CatalogError> {
        if contents.stamp().position == end {
            return Ok(());
        }
        match load::replay(contents, &self.journal.reader(), end.entry).await {
            Ok(log) if log.position() == end => Ok(()),
            Ok(_) => Err(CatalogError::Unavailable("its latest entries could not be read back".into())),
            Err(error) => Err(CatalogError::Unavailable(error.to_string())),
        }
    }
}
