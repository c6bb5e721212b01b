//! What every gateway does all the time: it probes the servers, follows the catalog, and tends its own leases.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tomos_chunkstore::ServerId;
use tomos_chunkstore::disk::{Register, register};
use tomos_chunkstore::map::{Member, Role};
use tomos_gateway::catalog::CatalogError;

use super::{Store, active_servers};
use crate::status::Severity;

const PERIOD: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(300);

impl Store {
    /// Runs until it is dropped. A member of the journal that is down is replaced after `repair_after`.
    pub(crate) async fn monitor(self: Arc<Self>, repair_after: Duration) {
        tokio::join!(
            self.keep_probing(),
            self.keep_refreshing(),
            self.keep_journal(repair_after),
            self.keep_drives_current(),
            self.keep_copying()
        );
    }

    /// Probes every server now.
    pub(crate) async fn probe_all(&self) {
        let map = self.map();
        join_all(map.members.iter().map(|member| self.probe(member.id))).await;
    }

    async fn probe(&self, server: ServerId) -> ServerId {
        let authority = *self.authority.lock();
        self.cluster().probe(server, authority).await;
        server
    }

    /// One probe at a time for each server, so that one that hangs does not hold up news of the others.
    async fn keep_probing(&self) {
        let (mut probes, mut probing, mut down) = (FuturesUnordered::new(), HashSet::new(), HashSet::new());
        let mut tick = tokio::time::interval(PERIOD);
        tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = tick.tick() => {
                    let map = self.map();
                    let idle = map.members.iter().filter(|member| probing.insert(member.id));
                    probes.extend(idle.map(|member| self.probe(member.id)));
                }
                Some(server) = probes.next() => {
                    probing.remove(&server);
                    match self.cluster().condition(server).map(|condition| condition.problem) {
                        Some(Some(problem)) if down.insert(server) => {
                            self.events.record(Severity::Warning, format!("Server {server} is down: {problem}"));
                        }
                        Some(None) if down.remove(&server) => {
                            self.events.record(Severity::Info, format!("Server {server} is up"));
                        }
                        _ => {}
                    }
                }
            }
        }
    }

    async fn keep_refreshing(&self) {
        let (mut away, mut hinted) = (false, self.map().epoch);
        loop {
            tokio::time::sleep(PERIOD).await;
            let outcome = async {
                self.refresh_policy().await?;
                self.blobs.refresh_level().await?;
                self.blobs.tend_leases(false).await
            };
            let outcome = outcome.await;
            match (&outcome, away) {
                (Err(error), false) => self.events.record(Severity::Error, format!("Writes are failing: {error}")),
                (Ok(()), true) => self.events.record(Severity::Info, "The catalog answers again".into()),
                _ => {}
            }
            away = outcome.is_err();
            let map = self.map();
            if std::mem::replace(&mut hinted, map.epoch) != map.epoch {
                self.save_map_hint();
                // Another gateway may have removed one of this one's drives.
                let network = self.cluster().network();
                for removed in
                    network.attached().into_iter().filter(|&id| id < map.next_server && map.member(id).is_none())
                {
                    network.detach(removed).await;
                }
            }
        }
    }

    /// Follows drives that change places, and raises new ones to the store's level.
    async fn keep_drives_current(&self) {
        while !self.is_read_only() {
            tokio::time::sleep(PERIOD).await;
            if let Err(error) = self.follow_moves().await.and(self.upgrade_drives().await) {
                tracing::debug!(%error, "could not bring the drives up to date");
            }
        }
    }

    async fn keep_journal(&self, repair_after: Duration) {
        // A snapshot that does not fit uses up space each time it is tried, so failures are retried ever more rarely,
        // unless the servers change.
        let (mut backoff, mut failed) = (PERIOD, None::<(Instant, Vec<_>)>);
        while self.embedded.is_some() {
            tokio::time::sleep(PERIOD).await;
            let state = |member: &Member| {
                let boot = self.cluster().condition(member.id).filter(|it| it.is_up()).map(|it| it.boot());
                (member.drive, boot, self.cluster().is_writable(member.id))
            };
            let servers: Vec<_> = self.map().members.iter().map(state).collect();
            if failed.as_ref().is_some_and(|(at, then)| at.elapsed() < backoff && *then == servers) {
                continue;
            }
            let outcome = self.maintain_journal_with(repair_after).await;
            if let (Err(error), None) = (&outcome, &failed) {
                self.events.record(Severity::Warning, format!("The catalog's journal needs drives: {error}"));
            }
            backoff = if outcome.is_ok() { PERIOD } else { (backoff * 2).min(MAX_BACKOFF) };
            failed = outcome.is_err().then(|| (Instant::now(), servers));
        }
    }

    /// Brings the embedded catalog's journal to full parity.
    pub(crate) async fn maintain_journal(&self) -> Result<(), CatalogError> {
        self.maintain_journal_with(Duration::ZERO).await
    }

    /// As [`Store::maintain_journal`], but a member that is down keeps its place for as long as `repair_after`.
    pub(crate) async fn maintain_journal_with(&self, repair_after: Duration) -> Result<(), CatalogError> {
        let Some(embedded) = &self.embedded else { return Ok(()) };
        let (map, cluster) = (self.map(), self.cluster());
        let layout = self.policy().journal_layout(active_servers(&map));
        // A start finds the journal's drives through the map on the others, so that must outlive any `m` of them
        // before the journal moves to a new one.
        let up: Vec<_> = map.members.iter().filter(|member| cluster.is_up(member.id)).collect();
        if up.iter().any(|member| member.role == Role::Active && !embedded.uses(member.drive)) {
            let failed = self.install_map().await;
            if failed > 0 && up.len() < failed + layout.m() + 2 {
                return Err(CatalogError::Unavailable("too few drives took the new map".into()));
            }
        }
        embedded.maintain_with(layout, false, repair_after).await
    }

    /// Keeps a copy of the map in the state directory, so that a start needs no list of drives.
    pub(super) fn save_map_hint(&self) {
        if self.embedded.is_some()
            && let Err(error) = register::write(&*self.machine.state(), Register::Map, &*self.map())
        {
            tracing::warn!(%error, "cannot write to the state directory");
        }
    }
}
