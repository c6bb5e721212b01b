//! Finding the host that takes writes, and making a session on it ready for use.

use std::error::Error;
use std::iter::successors;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::{AsyncMessage, Client, Config};
use tokio_util::task::AbortOnDropHandle;

use super::address::Address;
use super::schema::{self, Version};
use crate::catalog::OpenError;

/// The function in PostgreSQL that warns when a commit stops waiting for the standby. Its words may be translated.
const STANDBY_WAIT: &str = "SyncRepWaitForLSN";
/// For each host, unless the URL has a `connect_timeout`.
const CONNECT_LIMIT: Duration = Duration::from_secs(3);

/// Plans are made once and must stay right as the tables grow, so every one goes through the primary key. The time
/// limits end work that a gateway has given up on. A commit must be flushed, on the synchronous standby too, whatever
/// the server's default is or becomes.
const SETTINGS: &str = "
    set default_transaction_isolation = 'read committed';
    set plan_cache_mode = force_generic_plan; set enable_seqscan = off; set enable_bitmapscan = off; set jit = off;
    set lock_timeout = '10s'; set statement_timeout = '30s'; set client_min_messages = warning;
    select set_config('synchronous_commit',
        case current_setting('synchronous_commit') when 'remote_apply' then 'remote_apply' else 'on' end, false)";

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
    /// As it was when the session began.
    pub(super) version: Version,
    wait_was_cancelled: Arc<AtomicBool>,
    _driver: AbortOnDropHandle<()>,
}

impl Session {
    /// Fails if a commit of this session returned without the synchronous standby, of which PostgreSQL only warns.
    pub(super) fn check_replicated(&self) -> Result<(), String> {
        if self.wait_was_cancelled.load(SeqCst) {
            return Err("PostgreSQL stopped waiting for its synchronous standby, which may lack the commit".into());
        }
        Ok(())
    }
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
    preferred: AtomicUsize,
    /// The latest timeline seen. A promotion raises it, so a host on an earlier one is a primary that was replaced.
    timeline: AtomicU32,
}

impl Connector {
    /// Connects once, and creates the schema or checks its version.
    pub(super) async fn open(url: &str) -> Result<(Connector, Session), OpenError> {
        let address = Address::parse(url).map_err(|why| OpenError(format!("the catalog's URL is not valid: {why}")))?;
        let connector = Connector { address, preferred: 0.into(), timeline: 0.into() };
        let session = connector.connect().await.map_err(OpenError)?;
        let failed = |error| OpenError(format!("cannot set up the schema `tomos` in PostgreSQL: {}", describe(&error)));
        schema::create(&session).await.map_err(failed)?;
        Ok((connector, session))
    }

    pub(super) async fn connect(&self) -> Result<Session, String> {
        let (hosts, first, mut failures) = (&self.address.hosts, self.preferred.load(Relaxed), Vec::new());
        for at in (first..hosts.len()).chain(0..first) {
            let (name, config) = &hosts[at];
            let limit = config.get_connect_timeout().copied().unwrap_or(CONNECT_LIMIT);
            match timeout(limit, self.connect_to(config)).await {
                Ok(Ok(session)) => {
                    self.preferred.store(at, Relaxed);
                    return Ok(session);
                }
                Ok(Err(why)) => failures.push(format!("{name}: {why}")),
                Err(_) => failures.push(format!("{name}: no answer within {limit:?}")),
            }
            // The caller may run out of time before the last host. The next one then starts further on.
            let _ = self.preferred.compare_exchange(at, (at + 1) % hosts.len(), Relaxed, Relaxed);
        }
        Err(format!("cannot connect to PostgreSQL at {}", failures.join("; nor at ")))
    }

    async fn connect_to(&self, config: &Config) -> Result<Session, String> {
        let (client, mut connection) =
            config.connect(self.address.tls.clone()).await.map_err(|error| describe(&error))?;
        let wait_was_cancelled = Arc::new(AtomicBool::new(false));
        let cancelled = wait_was_cancelled.clone();
        // A notice is handled here before the answer that follows it is handed on.
        let _driver = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Some(Ok(message)) = std::future::poll_fn(|context| connection.poll_message(context)).await {
                let is_cancel = matches!(message, AsyncMessage::Notice(it) if it.routine() == Some(STANDBY_WAIT));
                cancelled.fetch_or(is_cancel, SeqCst);
            }
        }));
        client.batch_execute(SETTINGS).await.map_err(|error| describe(&error))?;
        let version = Version::of(&client).await.map_err(|error| describe(&error))?;
        if version > Version::NEWEST {
            let (Version(found), Version(known)) = (version, Version::NEWEST);
            return Err(format!("the catalog has schema version {found}, and this tomos reads {known}; upgrade tomos"));
        }
        let mut session = Session { client, timeline: None, version, wait_was_cancelled, _driver };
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
