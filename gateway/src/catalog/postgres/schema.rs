//! The schema's versions: creating the first, and raising it to the second.

use std::borrow::Cow;
use std::time::Duration;

use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::commit::{self, Arguments};
use super::connection::Connector;
use super::failed;
use super::lane::{Turn, Values};
use crate::catalog::{Batch, CatalogError};

/// Lets gateways start together on an empty database, and raise its version together.
const LOCK: &str = "begin; select pg_advisory_xact_lock(x'746f6d6f73'::bigint)";
/// Renaming a table holds up every other statement while it waits for those under way, so it waits only briefly.
const RENAME_WAIT: &str = "set local lock_timeout = '300ms'";
const RENAME_ATTEMPTS: u32 = 20;
const RENAME_PAUSE: Duration = Duration::from_millis(700);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Version(pub(super) i32);

impl Version {
    pub(super) const FIRST: Version = Version(1);
    pub(super) const NEWEST: Version = Version(2);

    /// The database's version. One that has no schema yet is about to get the first.
    pub(super) async fn of(client: &Client) -> Result<Version, tokio_postgres::Error> {
        match client.query_typed_one("select version from tomos.version", &[]).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => Ok(Version::FIRST),
            row => row?.try_get(0).map(Version),
        }
    }

    /// Rewrites a statement from the names and arguments of the first version to those of this one.
    pub(super) fn adapt(self, statement: &str) -> Cow<'_, str> {
        if self == Version::FIRST {
            return statement.into();
        }
        statement
            .replace("tomos.entries", "tomos.entries_2")
            .replace("tomos.commit", "tomos.commit_2")
            .replace("$14)", "$14, $15, $16)")
            .into()
    }
}

/// Creates the schema at its first version, unless there is one.
pub(super) async fn create(client: &Client) -> Result<(), tokio_postgres::Error> {
    client.batch_execute(LOCK).await?;
    let exists = "select exists (select from pg_tables where schemaname = 'tomos' and tablename = 'version')";
    if !client.query_one_scalar::<bool, _>(exists, &[]).await? {
        // Even `create schema if not exists` needs a right that the owner of a ready-made schema may lack.
        let exists = "select exists (select from pg_namespace where nspname = 'tomos')";
        if !client.query_one_scalar::<bool, _>(exists, &[]).await? {
            client.batch_execute("create schema tomos").await?;
        }
        client.batch_execute(concat!(include_str!("schema.sql"), include_str!("commit.sql"))).await?;
    }
    client.batch_execute("commit").await
}

/// Says whether the batch's conditions held. If not, nothing changed.
async fn try_raise(client: &Client, batch: &Batch) -> Result<bool, tokio_postgres::Error> {
    client.batch_execute(LOCK).await?;
    let (version, turn) = (Version::of(client).await?, Turn::first_of_new_lane());
    let (statement, arguments) = (version.adapt(commit::STATEMENT), Arguments::of(batch));
    let applied = client.query_one_scalar(&*statement, &arguments.for_turn(&turn, version)).await?;
    if applied && version == Version::FIRST {
        let function = Version::NEWEST.adapt(include_str!("commit.sql"));
        client.batch_execute(&format!("{RENAME_WAIT}; {}{function}", include_str!("fence.sql"))).await?;
    }
    client.batch_execute("commit").await.map(|()| applied)
}

/// Commits a batch and raises the schema to its newest version, in one transaction.
pub(super) async fn raise(connector: &Connector, batch: &Batch) -> Result<(), CatalogError> {
    for _ in 0..RENAME_ATTEMPTS {
        let session = connector.connect().await.map_err(CatalogError::Unavailable)?;
        match try_raise(&session, batch).await {
            Ok(true) => return session.check_replicated().map_err(CatalogError::Unavailable),
            Ok(false) => return Err(CatalogError::Conflict),
            Err(error) if error.code() == Some(&SqlState::LOCK_NOT_AVAILABLE) => drop(session),
            Err(error) => return Err(failed(error)),
        }
        tokio::time::sleep(RENAME_PAUSE).await;
    }
    Err(CatalogError::Unavailable("a long transaction, such as an export or a backup, is in the way; try again".into()))
}
