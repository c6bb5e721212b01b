//! Export and import: a backup of the catalog, and the way from one kind of catalog to the other.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tokio::io::AsyncRead;
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tokio_util::task::AbortOnDropHandle;

use super::dump::{self, Page, Parser, Space};
use super::{Batch, Catalog, CatalogError, OpenError, embedded, postgres};

/// An export holds a read transaction, and nothing that was deleted since it began can be freed. So it is ended if
/// its reader takes no block for this long.
const STALL_LIMIT: Duration = Duration::from_secs(60);

/// How much an export holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Summary {
    pub entries: u64,
    pub counters: u64,
}

impl Summary {
    pub(super) fn count(&mut self, page: &Page) {
        let total = if page.space == Space::Entries { &mut self.entries } else { &mut self.counters };
        *total += page.rows.len() as u64;
    }
}

/// Why an export or an import failed. A failed import stores no record.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    #[error("this is not a file made by `tomos catalog export`")]
    NotAnExport,
    #[error("the export has format {0}, which this tomos does not read; upgrade tomos")]
    Version(u8),
    #[error("the export is damaged: {0}")]
    Damaged(&'static str),
    #[error("cannot read the export: {0}")]
    Read(io::Error),
    #[error("{0} already holds a catalog; import only into an empty one")]
    NotEmpty(String),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl From<io::Error> for TransferError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::Damaged("it is cut short") } else { Self::Read(error) }
    }
}

/// Where to import to.
pub enum Target {
    /// A database, by its URL.
    Postgres(String),
    /// A state directory with no index in it. The import takes effect at a start with [`super::Start::TrustIndex`].
    StateDir(PathBuf),
}

impl Catalog {
    /// The whole catalog as of one instant, while commits go on. It fails if it is not read for a minute.
    pub fn export(&self) -> BoxStream<'static, Result<Bytes, TransferError>> {
        self.export_within(STALL_LIMIT)
    }

    pub(super) fn export_within(&self, stall_limit: Duration) -> BoxStream<'static, Result<Bytes, TransferError>> {
        let (mut blocks, (sender, mut receiver)) = (dump::encode(self.0.dump()), mpsc::channel(1));
        // A stream that nobody polls can drop nothing, so a task owns the transaction.
        let sending = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(block) = blocks.try_next().await? {
                if let Err(SendTimeoutError::Timeout(_)) = sender.send_timeout(block, stall_limit).await {
                    return Err(CatalogError::Unavailable(format!("the export was not read for {stall_limit:?}")));
                }
            }
            Ok(())
        }));
        let outcome = async { sending.await.unwrap_or_else(|error| Err(CatalogError::Unavailable(error.to_string()))) };
        let failure = stream::once(outcome).filter_map(async |outcome| outcome.err().map(|error| Err(error.into())));
        stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(failure).boxed()
    }
}

/// Reads an export to its end, and checks it.
pub async fn verify_export(input: impl AsyncRead + Unpin) -> Result<Summary, TransferError> {
    let mut parser = Parser::new(input).await?;
    while parser.next().await?.is_some() {}
    Ok(parser.summary)
}

/// Loads an export and then the changes of `extra` into an empty catalog: all of it, or nothing.
pub async fn import(
    target: &Target,
    input: impl AsyncRead + Unpin + Send,
    extra: Batch,
) -> Result<Summary, TransferError> {
    let mut parser = Parser::new(input).await?;
    match target {
        Target::Postgres(url) => postgres::import(url, &mut parser, extra).await?,
        Target::StateDir(path) => embedded::import(path, &mut parser, extra).await?,
    }
    Ok(parser.summary)
}
