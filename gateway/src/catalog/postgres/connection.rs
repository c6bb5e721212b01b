//! Finding the host that takes writes, and making a session on it ready for use.

use std::error::Error;
use std::iter::successors;
use std::ops::Deref;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::{Client, Config};
use tokio_util::task::AbortOnDropHandle;

use super::address::Address;
use crate::catalog::OpenError;

const SCHEMA_VERSION: i32 = 1;
/// For each host, unless the URL has a `connect_timeout`.
const CONNECT_LIMIT: Duration = Duration::from_secs(3);

/// Plans are made once and must stay right as the tables grow, so every one goes through the primary key. The time
/// limits end work that a gateway has given up on. An acknowledged commit must be flushed, whatever the default.
const SETTINGS: &str = "
    set default_transaction_isolation = 'read committed';
    set plan_cache_mode = force_generic_plan; set enable_seqscan = off; set enable_bitmapscan = off; set jit = off;
    set lock_timeout = '10s'; set statement_timeout = '30s'; set client_min_messages = warning;
    select set_config('synchronous_commit', 'on', false) where current_setting('synchronous_commit') = 'off'";

/// The error with its causes, which is where tokio-postgres keeps what matters.
pub(super) fn describe(error: &tokio_postgres::Error) -> String {
    if let Some(reply) = error.as_db_error() {
        return reply.message().to_owned();
    }
    let causes = successors(Some(error as &dyn Error), |error| (*error).source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

/// A connection, which is closed when this is dropped.
pub(super) struct Session {
    client: Client,
    timeline: Option<u32>,
    _driver: AbortOnDropHandle<Result<(), tokio_postgres::Error>>,
}

impl Deref for Session {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Makes sessions.
pub(super) struct Connector {
    address: Address,
    /// The host that worked last is tried first.
    favourite: AtomicUsize,
    /// The latest timeline seen. A promotion raises it, so a host on an earlier one is a primary that was replaced.
    timeline: AtomicU32,
}

impl Connector {
    /// Connects once, and creates the schema or checks its version.
    pub(super) async fn open(url: &str) -> Result<(Connector, Session), OpenError> {
        let address = Address::parse(url).map_err(|why| OpenError(format!("the catalog's URL is not valid: {why}")))?;
        let connector = Connector { address, favourite: 0.into(), timeline: 0.into() };
        let session = connector.connect().await.map_err(OpenError)?;
        match prepare_schema(&session).await {
            Ok(SCHEMA_VERSION) => Ok((connector, session)),
            Ok(version) => Err(OpenError(format!(
                "the catalog in PostgreSQL has schema version {version}, and this tomos reads {SCHEMA_VERSION}; \
                 upgrade tomos"
            ))),
            Err(error) => {
                Err(OpenError(format!("cannot set up the schema `tomos` in PostgreSQL: {}", describe(&error))))
            }
        }
    }

    pub(super) async fn connect(&self) -> Result<Session, String> {
        let (hosts, first, mut failures) = (&self.address.hosts, self.favourite.load(Relaxed), Vec::new());
        for at in (first..hosts.len()).chain(0..first) {
            let (name, config) = &hosts[at];
            let limit = config.get_connect_timeout().copied().unwrap_or(CONNECT_LIMIT);
            match timeout(limit, self.connect_to(config)).await {
                Ok(Ok(session)) => {
                    self.favourite.store(at, Relaxed);
                    return Ok(session);
                }
                Ok(Err(why)) => failures.push(format!("{name}: {why}")),
                Err(_) => failures.push(format!("{name}: no answer within {limit:?}")),
            }
            // The caller may run out of time before the last host. The next one then starts further on.
            let _ = self.favourite.compare_exchange(at, (at + 1) % hosts.len(), Relaxed, Relaxed);
        }
        Err(format!("cannot connect to PostgreSQL at {}", failures.join("; nor at ")))
    }

    async fn connect_to(&self, config: &Config) -> Result<Session, String> {
        let (client, driver) = config.connect(self.address.tls.clone()).await.map_err(|error| describe(&error))?;
        let mut session = Session { client, timeline: None, _driver: AbortOnDropHandle::new(tokio::spawn(driver)) };
        session.batch_execute(SETTINGS).await.map_err(|error| describe(&error))?;
        // Not every service that speaks PostgreSQL's protocol answers this.
        let file = session.query_typed_one("select pg_walfile_name(pg_current_wal_lsn())", &[]).await.ok();
        let timeline = file.and_then(|row| u32::from_str_radix(row.try_get::<_, &str>(0).ok()?.get(..8)?, 16).ok());
        if timeline.is_some_and(|timeline| self.timeline.fetch_max(timeline, Relaxed) > timeline) {
            let unless = "if it was upgraded or restored instead, restart this gateway";
            return Err(format!("it is a former primary, which a promoted standby has replaced; {unless}"));
        }
        session.timeline = timeline;
        Ok(session)
    }

    /// Whether a session is closed, or is with a primary that another session has since seen replaced.
    pub(super) fn is_obsolete(&self, session: &Session) -> bool {
        session.is_closed() || session.timeline.is_some_and(|timeline| timeline < self.timeline.load(Relaxed))
    }
}

/// Gives the schema's version. The lock lets gateways start together on an empty database.
async fn prepare_schema(client: &Client) -> Result<i32, tokio_postgres::Error> {
    client.batch_execute("begin; select pg_advisory_xact_lock(x'746f6d6f73'::bigint)").await?;
    let exists = "select exists (select from pg_tables where schemaname = 'tomos' and tablename = 'version')";
    if !client.query_one_scalar::<bool, _>(exists, &[]).await? {
        // Even `create schema if not exists` needs a right that the owner of a ready-made schema may lack.
        if !client
            .query_one_scalar::<bool, _>("select exists (select from pg_namespace where nspname = 'tomos')", &[])
            .await?
        {
            client.batch_execute("create schema tomos").await?;
        }
        client.batch_execute(include_str!("schema.sql")).await?;
    }
    let version = client.query_one_scalar("select version from tomos.version", &[]).await?;
    client.batch_execute("commit").await.map(|()| version)
}
