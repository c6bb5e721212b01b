//! Reading or loading a whole catalog, in one transaction on a connection of its own.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tokio::io::AsyncRead;
use tokio::time::timeout;
use tokio_postgres::RowStream;
use tokio_postgres::binary_copy::BinaryCopyInWriter;
use tokio_postgres::types::Type;

use super::commit::{self, Arguments};
use super::connection::{Connector, Session};
use super::lane::{Turn, Values};
use super::{column, failed};
use crate::catalog::dump::{BLOCK_BYTES, BLOCK_ROWS, Page, Parser, Space, counter_bytes, counter_value};
use crate::catalog::{Batch, CatalogError, TransferError};

/// The longest wait for one page of an export.
const PAGE_LIMIT: Duration = Duration::from_secs(60);
const BEGIN_DUMP: &str = "set statement_timeout = 0; begin isolation level repeatable read read only";
/// By [`Space`]. A counter at zero does not exist, and a page of them would look like the end.
const DUMPS: [&str; 2] = [
    "select key, value from tomos.entries order by key",
    "select key, sum(amount)::bigint from tomos.counters group by key having sum(amount) <> 0 order by key",
];

async fn next_page(
    space: Space,
    rows: &mut BoxStream<'static, <RowStream as stream::Stream>::Item>,
) -> Result<Option<Page>, CatalogError> {
    let (mut page, mut bytes) = (Page { space, rows: Vec::new() }, 0);
    while page.rows.len() < BLOCK_ROWS && bytes < BLOCK_BYTES {
        let Some(row) = rows.try_next().await.map_err(failed)? else { break };
        let value = match space {
            Space::Entries => Some(column::<Vec<u8>>(&row, 1)?.into()),
            Space::Counters => counter_bytes(column(&row, 1)?),
        };
        bytes += row.raw_size_bytes();
        page.rows.extend(Some(column(&row, 0)?).zip(value));
    }
    Ok((!page.rows.is_empty()).then_some(page))
}

async fn in_time<T>(work: impl Future<Output = Result<T, CatalogError>>) -> Result<T, CatalogError> {
    let late = |_| CatalogError::Unavailable(format!("PostgreSQL sent nothing for {PAGE_LIMIT:?}"));
    timeout(PAGE_LIMIT, work).await.map_err(late)?
}

async fn pages_of(
    session: Arc<Session>,
    space: Space,
) -> Result<BoxStream<'static, Result<Page, CatalogError>>, CatalogError> {
    let statement = session.version.adapt(DUMPS[space as usize]);
    let rows = in_time(async { session.query_raw(&*statement, [0; 0]).await.map_err(failed) }).await?;
    let pages = stream::try_unfold((session, rows.fuse().boxed()), move |(session, mut rows)| async move {
        Ok(in_time(next_page(space, &mut rows)).await?.map(|page| (page, (session, rows))))
    });
    Ok(pages.boxed())
}

pub(super) fn dump(connector: Arc<Connector>) -> BoxStream<'static, Result<Page, CatalogError>> {
    let begin = async move {
        let session = Arc::new(connector.connect().await.map_err(CatalogError::Unavailable)?);
        session.batch_execute(BEGIN_DUMP).await.map_err(failed)?;
        Ok(stream::iter(Space::BOTH).then(move |space| pages_of(session.clone(), space)).try_flatten())
    };
    stream::once(in_time(begin)).try_flatten().boxed()
}

async fn copy(session: &Session, page: &Page) -> Result<u64, tokio_postgres::Error> {
    let (statement, types): (_, &[_]) = match page.space {
        Space::Entries => ("copy tomos.entries from stdin binary", &[Type::BYTEA, Type::BYTEA]),
        Space::Counters => ("copy tomos.counters from stdin binary", &[Type::BYTEA, Type::INT4, Type::INT8]),
    };
    let mut writer = pin!(BinaryCopyInWriter::new(session.copy_in(&*session.version.adapt(statement)).await?, types));
    for (key, value) in &page.rows {
        match page.space {
            Space::Entries => writer.as_mut().write(&[key, &&value[..]]).await?,
            Space::Counters => writer.as_mut().write(&[key, &0i32, &counter_value(Some(value))]).await?,
        }
    }
    writer.finish().await
}

/// On any failure the session closes, which rolls everything back.
pub(in crate::catalog) async fn import(
    url: &str,
    dump: &mut Parser<impl AsyncRead + Unpin>,
    extra: Batch,
) -> Result<(), TransferError> {
    let (_, session) = Connector::open(url).await?;
    // Readers are kept out too, so that a gateway that starts meanwhile does not take the catalog for empty.
    let begin = "set statement_timeout = 0; begin; lock tomos.entries, tomos.counters";
    let adapt = |statement| session.version.adapt(statement);
    session.batch_execute(&adapt(begin)).await.map_err(failed)?;
    let in_use = "select exists (select from tomos.entries) or exists (select from tomos.counters)";
    if session.query_one_scalar(&*adapt(in_use), &[]).await.map_err(failed)? {
        return Err(TransferError::NotEmpty("the database".into()));
    }
    while let Some(page) = dump.next().await? {
        copy(&session, &page).await.map_err(failed)?;
    }
    let (extra, turn) = (Batch { conditions: Vec::new(), ..extra }, Turn::first_of_new_lane());
    session
        .execute(&*adapt(commit::STATEMENT), &Arguments::of(&extra).for_turn(&turn, session.version))
        .await
        .map_err(failed)?;
    session.batch_execute(&adapt("analyze tomos.entries, tomos.counters; commit")).await.map_err(failed)?;
    Ok(session.check_replicated().map_err(CatalogError::Unavailable)?)
}
