//! The cluster's drives, as the journal reaches them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use futures_util::future::join_all;

use super::{Candidate, Members};
use crate::cluster::Cluster;
use crate::ids::{DriveId, Epoch};
use crate::journal;
use crate::map::{Member, Role};
use crate::message::{Failure, Reply, Request, Target};
use crate::net::Network;

const SLOW_POLL: Duration = Duration::from_millis(500);

fn journal_reply(outcome: Result<Reply, Failure>) -> Result<journal::Reply, Failure> {
    if let Reply::Journal(reply) = outcome? { Ok(reply) } else { Err(Failure::unexpected_reply()) }
}

#[async_trait]
impl Members for Cluster {
    async fn call(&self, drive: DriveId, request: journal::Request) -> Result<journal::Reply, String> {
        let map = self.map();
        let member = map.members.iter().find(|member| member.drive == drive).ok_or("the drive was replaced")?;
        if !self.is_up(member.id) {
            return Err(format!("server {} is down", member.id));
        }
        let outcome = Cluster::call(self, &map, member.id, Request::Journal(request)).await;
        journal_reply(outcome).map_err(|failure| format!("server {}: {failure}", member.id))
    }

    fn drives(&self) -> Vec<Candidate> {
        let map = self.map();
        let candidates = map.members.iter().map(|member| Candidate {
            drive: member.drive,
            zone: member.zone.clone(),
            up: self.is_up(member.id),
            active: member.role == Role::Active,
        });
        candidates.collect()
    }

    fn name(&self, drive: DriveId) -> String {
        let map = self.map();
        let member = map.members.iter().find(|member| member.drive == drive);
        member.map_or_else(|| format!("drive {drive}"), |member| format!("server {}", member.id))
    }

    fn boot(&self, drive: DriveId) -> Option<u64> {
        self.condition(self.map().members.iter().find(|member| member.drive == drive)?.id)?.boot()
    }

    fn is_slow(&self, drive: DriveId) -> bool {
        self.map().members.iter().any(|member| member.drive == drive && Cluster::is_slow(self, member.id))
    }

    fn note_late(&self, drive: DriveId, waited: Duration, others_took: Duration) {
        if let Some(member) = self.map().members.iter().find(|member| member.drive == drive) {
            self.note_late_write(member, waited, others_took);
        }
    }

    fn is_full(&self, drive: DriveId) -> bool {
        self.map().members.iter().any(|it| it.drive == drive && self.is_up(it.id) && !self.is_writable(it.id))
    }

    fn is_shared(&self) -> bool {
        self.map().members.iter().any(|member| member.address.endpoint.is_some())
    }

    async fn await_return(&self, began: Instant) -> bool {
        Cluster::await_return(self, began).await
    }

    async fn await_slow(&self) -> bool {
        let is_slow =
            |member: &&Member| self.condition(member.id).and_then(|it| it.failure).is_some_and(|it| it.is_silence());
        let map = self.map();
        let slow: Vec<_> = map.members.iter().filter(is_slow).collect();
        if !slow.is_empty() {
            tokio::time::sleep(SLOW_POLL).await;
            join_all(slow.iter().map(|member| self.probe(member.id, None))).await;
        }
        !slow.is_empty()
    }
}

/// One drive that is not in the map.
pub(super) struct UnlistedDrive(pub(super) Arc<Network>, pub(super) Target);

#[async_trait]
impl Members for UnlistedDrive {
    async fn call(&self, _: DriveId, request: journal::Request) -> Result<journal::Reply, String> {
        let outcome = self.0.call(&self.1, Epoch::default(), Request::Journal(request)).await;
        journal_reply(outcome).map_err(|failure| failure.to_string())
    }

    fn drives(&self) -> Vec<Candidate> {
        Vec::new()
    }
}
