//! Lanes: a fixed number of connections, each carrying one statement at a time, and each made again when it breaks.
//!
//! A commit whose connection breaks may have been applied, or may still be on its way. Lanes make it safe to retry:
//!
//! - Each lane has a random id, and each call on it takes the next turn. A retry keeps its turn.
//! - `tomos.commit` locks the lane, and records the turn and its outcome in the batch's own transaction.
//! - An attempt whose turn is recorded gets the recorded outcome. One from an earlier turn is refused.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Row, Statement};
use tomos_chunkstore::random_bytes;

use super::connection::{Connector, Session, describe};
use super::schema::Version;
use crate::catalog::CatalogError;

/// A statement is tried so often at most, each time on a new connection.
const ATTEMPTS: u32 = 3;

/// Whether a new connection might not meet the error. One that has no code did not come from the database.
fn is_transient(error: &tokio_postgres::Error) -> bool {
    // These classes are: connection lost, read-only, rolled back, and server shutting down.
    error.code().is_none_or(|code| ["08", "25", "40", "57P"].iter().any(|class| code.code().starts_with(class)))
}

/// A connection with its statements, each of which is prepared when it is first used.
struct Prepared {
    session: Session,
    statements: Vec<(&'static str, Statement)>,
}

impl Prepared {
    async fn query(
        &mut self,
        text: &'static str,
        values: &[&(dyn ToSql + Sync)],
    ) -> Result<Vec<Row>, tokio_postgres::Error> {
        let known = self.statements.iter().position(|(known, _)| *known == text);
        if known.is_none() {
            self.statements.push((text, self.session.prepare(&self.session.version.adapt(text)).await?));
        }
        self.session.query(&self.statements[known.unwrap_or(self.statements.len() - 1)].1, values).await
    }
}

/// Names one use of a lane. The database remembers the last that committed anything.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub(super) lane: i64,
    pub(super) number: i64,
    pub(super) is_retry: bool,
}

impl Turn {
    /// A lane's id is also its advisory lock. It is negative, and no other lock is.
    pub(super) fn first_of_new_lane() -> Self {
        Turn { lane: i64::from_le_bytes(random_bytes()) | i64::MIN, number: 1, is_retry: false }
    }
}

struct Lane {
    turn: Turn,
    connection: Option<Prepared>,
}

/// Puts its lane back even if the caller stops waiting.
struct Borrowed<'a> {
    lanes: &'a Lanes,
    lane: Lane,
}

impl Drop for Borrowed<'_> {
    fn drop(&mut self) {
        let turn = Turn { number: self.lane.turn.number + 1, is_retry: false, ..self.lane.turn };
        self.lanes.idle.lock().push(Lane { turn, connection: self.lane.connection.take() });
    }
}

/// A statement's values, which may depend on the turn and on the version of the schema.
pub(super) trait Values: Send + Sync {
    fn for_turn<'a>(&'a self, turn: &'a Turn, version: Version) -> Vec<&'a (dyn ToSql + Sync)>;
}

impl<const N: usize> Values for [&(dyn ToSql + Sync); N] {
    fn for_turn<'a>(&'a self, _: &'a Turn, _: Version) -> Vec<&'a (dyn ToSql + Sync)> {
        self.to_vec()
    }
}

pub(super) struct Lanes {
    pub(super) connector: Arc<Connector>,
    free: Semaphore,
    /// The last one used is taken first, so a quiet gateway keeps few connections.
    idle: Mutex<Vec<Lane>>,
    /// For all that a call waits for: a lane, a connection and the answer.
    limit: Duration,
}

impl Lanes {
    pub(super) fn new(connector: Arc<Connector>, count: usize, limit: Duration) -> Self {
        Lanes { connector, free: Semaphore::new(count), idle: Mutex::default(), limit }
    }

    pub(super) fn timed_out(&self) -> CatalogError {
        CatalogError::Unavailable(format!("PostgreSQL did not answer within {:?}", self.limit))
    }

    /// Runs a statement that is safe to repeat within one turn.
    pub(super) async fn query(&self, text: &'static str, values: &impl Values) -> Result<Vec<Row>, CatalogError> {
        let deadline = Instant::now() + self.limit;
        let _permit = timeout_at(deadline, self.free.acquire()).await.map_err(|_| self.timed_out())?;
        let lane = self.idle.lock().pop();
        let lane = lane.unwrap_or_else(|| Lane { turn: Turn::first_of_new_lane(), connection: None });
        let mut borrowed = Borrowed { lanes: self, lane };
        let lane = &mut borrowed.lane;
        match timeout_at(deadline, self.attempt(lane, text, values)).await {
            Ok(outcome) => outcome.map_err(CatalogError::Unavailable),
            Err(_) => {
                // The host may have vanished without a word, and then the idle connections are as dead as this one.
                lane.connection = None;
                self.idle.lock().iter_mut().for_each(|lane| lane.connection = None);
                Err(self.timed_out())
            }
        }
    }

    async fn attempt(&self, lane: &mut Lane, text: &'static str, values: &impl Values) -> Result<Vec<Row>, String> {
        let mut attempts = 1;
        loop {
            lane.connection.take_if(|connection| self.connector.is_obsolete(&connection.session));
            let connection = match &mut lane.connection {
                Some(connection) => connection,
                none => none.insert(Prepared { session: self.connector.connect().await?, statements: Vec::new() }),
            };
            let values = values.for_turn(&lane.turn, connection.session.version);
            let (why, may_retry) = match connection.query(text, &values).await {
                Ok(rows) => match connection.session.check_replicated() {
                    Ok(()) => return Ok(rows),
                    // The retry learns the outcome, and waits for the standby again.
                    Err(why) => (why, true),
                },
                Err(error) => {
                    // A statement that an upgrade of the schema overtakes can fail in other ways.
                    let overtaken = attempts == 1 && connection.session.version < Version::NEWEST;
                    let may_retry = overtaken || is_transient(&error);
                    (format!("PostgreSQL failed: {}", describe(&error)), may_retry)
                }
            };
            lane.connection = None;
            if attempts == ATTEMPTS || !may_retry {
                return Err(why);
            }
            (attempts, lane.turn.is_retry) = (attempts + 1, true);
        }
    }
}
