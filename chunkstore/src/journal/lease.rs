//! Making sure that no later writer has changed the catalog, without asking the drives at every read.
//!
//! **Invariant:** if a quorum of the drives had seen no later writer at time `t`, none adds an entry before
//! `t + LEASE`. A new writer sees to that by waiting [`TAKEOVER_WAIT`] once it has reached its own quorums. This needs
//! clocks that run at about the same rate, not clocks that agree.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;

use super::roster::Roster;
use super::{Journal, JournalError};
use crate::cluster::MAX_RETURNS;
use crate::journal_files::anchor::{Anchor, Set};
use crate::journal_files::protocol::{Answer, Ask};

const LEASE: Duration = Duration::from_millis(800);
pub(super) const TAKEOVER_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Lease {
    /// When the latest question was sent that a quorum answered.
    confirmed: Mutex<Option<Instant>>,
    renewing: Arc<tokio::sync::Mutex<()>>,
}

impl Lease {
    pub(super) fn confirm(&self, asked: Instant) {
        let mut confirmed = self.confirmed.lock();
        *confirmed = (*confirmed).max(Some(asked));
    }

    fn lasts_until(&self, time: Instant) -> bool {
        self.confirmed.lock().is_some_and(|confirmed| time < confirmed + LEASE)
    }

    /// A later writer has sealed `n - m` members and enlisted `m + 1`, so either quorum would meet one that knows it.
    async fn renew(&self, roster: &Roster, set: &Set, generation: u64) -> Result<(), JournalError> {
        let (asked, members) = (Instant::now(), set.members.len());
        let (needed, mut heard) = ((set.parity + 1).min(members - set.parity), 0);
        let ask = |drive: &_| roster.clone().ask_one(*drive, Ask::Status);
        let mut answers: FuturesUnordered<_> = set.members.iter().map(ask).collect();
        while let Some((drive, answer)) = answers.next().await {
            if let Some(Answer::Status(status)) = answer {
                roster.with(drive, |state| state.fenced |= status.generation > generation);
                heard += usize::from(status.generation <= generation);
            }
            if heard == needed {
                self.confirm(asked);
                return Ok(());
            }
        }
        match roster.too_few(set, heard) {
            JournalError::TooFewToWrite { .. } => Err(JournalError::TooFewToRead { heard, needed, members }),
            other => Err(other),
        }
    }
}

impl Journal {
    /// Succeeds if no other process had changed the catalog when this call began. It mostly asks no drive.
    pub async fn check_current(&self) -> Result<(), JournalError> {
        let (now, lease) = (Instant::now(), &self.lease);
        if lease.lasts_until(now + LEASE / 2) {
            return Ok(());
        }
        if !self.roster.members().is_shared() {
            lease.confirm(now);
            return Ok(());
        }
        if lease.lasts_until(now) {
            if let Ok(renewing) = lease.renewing.clone().try_lock_owned() {
                let (lease, roster, anchor, generation): (_, _, Arc<Anchor>, _) =
                    (lease.clone(), self.roster.clone(), self.anchor(), self.generation);
                tokio::spawn(async move {
                    // If it fails, the first read after the lease has run out asks again, and reports why.
                    let _ = lease.renew(&roster, &anchor.set, generation).await;
                    drop(renewing);
                });
            }
            return Ok(());
        }
        let _renewing = lease.renewing.lock().await;
        for returns in 1.. {
            let began = Instant::now();
            if lease.lasts_until(now) {
                break;
            }
            match lease.renew(&self.roster, &self.anchor().set, self.generation).await {
                Err(JournalError::TooFewToRead { .. })
                    if returns < MAX_RETURNS && self.roster.members().await_return(began).await => {}
                outcome => return outcome.map_err(|error| self.note_if_deposed(error)),
            }
        }
        Ok(())
    }
}
