//! The catalog in PostgreSQL, which any number of gateways can share. Each call is one statement.

mod address;
mod bulk;
mod commit;
mod connection;
mod gets;
mod lane;
mod locks;
mod schema;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use tokio::time::{sleep, timeout};
use tokio_postgres::Row;
use tokio_postgres::types::FromSqlOwned;
use tokio_util::task::AbortOnDropHandle;

use super::dump::Page;
use super::{Backend, Batch, Catalog, CatalogError, KeyRange, OpenError};
pub(super) use bulk::import;
use commit::Arguments;
use connection::{Connector, describe};
use gets::Gets;
use lane::Lanes;

const READ_LIMIT: Duration = Duration::from_secs(5);
const COMMIT_LIMIT: Duration = Duration::from_secs(10);
const RAISE_LIMIT: Duration = Duration::from_secs(25);
/// Connections for scans and counters, and for commits.
const READ_LANES: usize = 4;
const COMMIT_LANES: usize = 12;

const SCAN: &str = "select key, value from tomos.entries where key >= $1 and key < $2 order by key limit $3";
const COUNTERS: &str = "
    select (select coalesce(sum(amount), 0)::bigint from tomos.counters c where c.key = k.key)
    from unnest($1::bytea[]) with ordinality as k (key, place) order by place";

const SCAN_COUNTERS: &str = "
    select key, sum(amount)::bigint from tomos.counters where key >= $1 and key < $2
    group by key having sum(amount) <> 0 order by key";
/// Whether a commit has been waiting for the synchronous standby for some time.
const STANDBY_IS_AWAITED: &str = "
    select exists (select from pg_stat_activity
                   where wait_event = 'SyncRep' and query_start < now() - interval '1 second')";
/// How long a trial commit runs before PostgreSQL is asked what it waits for.
const TRIAL_LIMIT: Duration = Duration::from_millis(1500);
const TIDY_EVERY: Duration = Duration::from_secs(3600);
/// Removes lanes long past any retry, and counters that are back at 0. Under REPEATABLE READ it fails rather than
/// remove a row that was just added to, and it gives way to a commit at once.
const TIDY: &str = "
    begin isolation level repeatable read; set local lock_timeout = '50ms';
    delete from tomos.lanes where used < now() - interval '7 days';
    delete from tomos.counters where key in (select key from tomos.counters group by key having sum(amount) = 0);
    commit";

fn failed(error: tokio_postgres::Error) -> CatalogError {
    CatalogError::Unavailable(format!("PostgreSQL failed: {}", describe(&error)))
}

fn column<T: FromSqlOwned>(row: &Row, index: usize) -> Result<T, CatalogError> {
    row.try_get(index).map_err(|error| CatalogError::Unreadable(format!("PostgreSQL's answer: {}", describe(&error))))
}

async fn tidy(connector: &Connector) -> Result<(), String> {
    let work = async { connector.connect().await?.batch_execute(TIDY).await.map_err(|error| describe(&error)) };
    timeout(TIDY_EVERY, work).await.map_err(|late| late.to_string())?
}

struct Postgres {
    gets: Gets,
    reads: Lanes,
    commits: Lanes,
    _tidying: AbortOnDropHandle<()>,
}

impl Catalog {
    /// The catalog in the database at `url`. Its schema is created if the database has none.
    pub async fn postgres(url: &str) -> Result<Self, OpenError> {
        let connector = Arc::new(Connector::open(url).await?.0);
        Ok(Catalog(Arc::new(Postgres {
            gets: Gets::start(connector.clone()),
            reads: Lanes::new(connector.clone(), READ_LANES, READ_LIMIT),
            commits: Lanes::new(connector.clone(), COMMIT_LANES, COMMIT_LIMIT),
            _tidying: AbortOnDropHandle::new(tokio::spawn(async move {
                loop {
                    sleep(TIDY_EVERY).await;
                    if let Err(why) = tidy(&connector).await {
                        tracing::debug!("the catalog's unused rows stay for now: {why}");
                    }
                }
            })),
        })))
    }
}

impl Postgres {
    /// Fails if commits are waiting for a standby. They would wait for ever, and otherwise only look slow.
    async fn check_standby(&self) -> Result<(), CatalogError> {
        let rows = timeout(TRIAL_LIMIT, self.reads.query(STANDBY_IS_AWAITED, &[])).await;
        if rows.is_ok_and(|rows| rows.is_ok_and(|rows| rows.iter().any(|row| row.try_get(0).unwrap_or(false)))) {
            let why = "PostgreSQL's commits wait for a synchronous standby that does not answer; bring it back";
            return Err(CatalogError::Unavailable(why.into()));
        }
        Ok(())
    }
}

#[async_trait]
impl Backend for Postgres {
    async fn check_writable(&self) -> Result<(), CatalogError> {
        self.check_standby().await?;
        let mut trial = self.commit(Batch::default());
        if let Ok(outcome) = timeout(TRIAL_LIMIT, &mut trial).await {
            return outcome;
        }
        self.check_standby().await?;
        trial.await
    }

    async fn commit_and_fence(&self, batch: Batch) -> Result<(), CatalogError> {
        let raised = timeout(RAISE_LIMIT, schema::raise(&self.commits.connector, &batch)).await;
        raised.unwrap_or_else(|_| Err(CatalogError::Unavailable(format!("PostgreSQL took over {RAISE_LIMIT:?}"))))
    }

    async fn get(&self, keys: &[&[u8]]) -> Result<Vec<Option<Bytes>>, CatalogError> {
        self.gets.get(keys).await
    }

    async fn scan(&self, range: &KeyRange, limit: usize) -> Result<Vec<(Vec<u8>, Bytes)>, CatalogError> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        let rows = self.reads.query(SCAN, &[&range.start as _, &range.end as _, &limit as _]).await?;
        rows.iter().map(|row| Ok((column(row, 0)?, column::<Vec<u8>>(row, 1)?.into()))).collect()
    }

    async fn counters(&self, keys: &[&[u8]]) -> Result<Vec<i64>, CatalogError> {
        self.reads.query(COUNTERS, &[&keys as _]).await?.iter().map(|row| column(row, 0)).collect()
    }

    async fn scan_counters(&self, range: &KeyRange) -> Result<Vec<(Vec<u8>, i64)>, CatalogError> {
        let rows = self.reads.query(SCAN_COUNTERS, &[&range.start as _, &range.end as _]).await?;
        rows.iter().map(|row| Ok((column(row, 0)?, column(row, 1)?))).collect()
    }

    async fn commit(&self, batch: Batch) -> Result<(), CatalogError> {
        let rows = match self.commits.query(commit::STATEMENT, &Arguments::of(&batch)).await {
            Ok(rows) => rows,
            Err(error) => return self.check_standby().await.and(Err(error)),
        };
        let row = rows.first().ok_or_else(|| CatalogError::Unavailable("PostgreSQL gave no outcome".into()))?;
        if column(row, 0)? { Ok(()) } else { Err(CatalogError::Conflict) }
    }

    fn dump(&self) -> BoxStream<'static, Result<Page, CatalogError>> {
        bulk::dump(self.reads.connector.clone())
    }
}
