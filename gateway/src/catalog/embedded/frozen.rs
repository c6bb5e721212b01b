//! Reading a catalog without becoming its writer: from the journal, the state directory's index, or an export.
//!
//! Each works on an [`Overlay`] of the state directory, so none of them changes a file.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{BoxStream, StreamExt, TryStreamExt};
use tokio::io::AsyncRead;
use tomos_chunkstore::StoreId;
use tomos_chunkstore::disk::{Disk, Overlay};
use tomos_chunkstore::journal::{Lineage, Members, Position, Recovery};

use super::index::{Check, Stamp};
use super::load::{self, Draft, LoadError};
use super::start;
use super::view::Contents;
use crate::catalog::dump::{Page, Parser, Space, counter_value};
use crate::catalog::{Backend, Batch, Catalog, CatalogError, KeyRange, OpenError, TransferError, read_only};

struct Frozen(Arc<Contents>);

/// Why a journal that could be read may lack the latest commits.
#[derive(Clone, Debug)]
pub struct Unproven(pub String);

fn overlay(state: Arc<dyn Disk>) -> Arc<dyn Disk> {
    Arc::new(Overlay::new(state))
}

impl Catalog {
    /// As much of the journal as the drives that answer can give.
    pub async fn read_journal(
        state: Arc<dyn Disk>,
        store: StoreId,
        members: Arc<dyn Members>,
    ) -> Result<(Catalog, Option<Unproven>), OpenError> {
        let read = async {
            let (state, mut recovery) = (overlay(state), Recovery::survey(store, members).await?);
            let existing = load::existing(&state, Check::Whole)
                .await?
                .filter(|it| it.stamp().store == store && !it.stamp().imported);
            let reader = recovery.reader()?;
            let (caught_up, end) =
                load::catch_up(&state, store, existing.as_ref(), &reader, u64::MAX, |log| Ok(log.end())).await?;
            let contents = caught_up.install().await?;
            let (lineage, position) = (start::stored_lineage(&contents)?, contents.stamp().position);
            let proof = end.and_then(|_| recovery.check_history(lineage, position));
            Ok((Catalog(Arc::new(Frozen(contents))), proof.err().map(|why| Unproven(why.to_string()))))
        };
        read.await.map_err(|error: LoadError| OpenError(error.to_string()))
    }

    /// Whether an operator put this catalog in the place of `other`, however far that one had come.
    pub async fn has_replaced(&self, other: &Catalog) -> Result<bool, CatalogError> {
        let lineage =
            async |of: &Catalog| of.get::<Lineage>(&start::lineage_key()).await.map(Option::unwrap_or_default);
        Ok(lineage(self).await?.has_replaced(&lineage(other).await?))
    }

    /// The index in a state directory, if it is intact. It fails if that is another store's.
    pub async fn read_index(state: Arc<dyn Disk>, store: StoreId) -> Result<Option<Catalog>, OpenError> {
        let existing = start::own_index(&overlay(state), store, Check::Whole).await?;
        Ok(existing.map(|contents| Catalog(Arc::new(Frozen(contents)))))
    }

    /// An export, once all of it has proved whole.
    pub async fn read_export(state: Arc<dyn Disk>, input: impl AsyncRead + Unpin) -> Result<Catalog, TransferError> {
        let draft = Draft::new(&overlay(state)).await.map_err(CatalogError::from)?;
        draft.fill(&mut Parser::new(input).await?).await?.map_err(CatalogError::from)?;
        let stamp = Stamp { store: StoreId(0), position: Position::default(), imported: true };
        Ok(Catalog(Arc::new(Frozen(draft.stamp(stamp).await.map_err(CatalogError::from)?))))
    }
}

#[async_trait]
impl Backend for Frozen {
    fn is_read_only(&self) -> bool {
        true
    }

    async fn get(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        Ok(self.0.get(Space::Entries, keys)?)
    }

    async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        Ok(self.0.entries(range, limit)?)
    }

    async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError> {
        Ok(self.0.get(Space::Counters, keys)?.iter().map(|row| counter_value(row.as_deref())).collect())
    }

    async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError> {
        Ok(self.0.counters_in(range)?)
    }

    async fn commit(&self, _: Batch) -> Result<(), CatalogError> {
        Err(read_only::refusal())
    }

    fn dump(&self) -> BoxStream<'static, Result<Page, CatalogError>> {
        self.0.whole().dump().err_into().boxed()
    }
}
