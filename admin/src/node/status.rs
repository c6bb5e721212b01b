//! Status: the last count of shards and the catalog's counters, put into figures and words.

use std::time::{Duration, Instant};

use tomos_chunkstore::map::{Map, Role};
use tomos_gateway::OtherKeys;
use tomos_gateway::blobs::{Suspension, Totals};
use tomos_gateway::objects::Usage;

use super::advice::{NO_PARITY, REPAIRING, UPGRADE_AVAILABLE, advise_on_suspension, mark_outdated};
use super::verdict::Findings;
use super::{Node, NodeError};
use crate::status::{ChunkCounts, Parity, Status, Tolerance};
use crate::store::Policy;
use crate::workers::{Fingerprint, Progress};

/// Status waits this long for a count that is under way, which on a small store is all that it takes.
const COUNT_WAIT: Duration = Duration::from_secs(2);
const COUNT_POLL: Duration = Duration::from_millis(20);
/// And this long for servers to say how they are now. One that does not is left to the regular probes.
const PROBE_WAIT: Duration = Duration::from_millis(250);
const CATALOG_WAIT: Duration = Duration::from_secs(3);

/// What status takes from the catalog.
#[derive(Clone, Default)]
pub(super) struct Reading {
    progress: Progress,
    totals: Totals,
    usage: Usage,
    suspension: Option<Suspension>,
    other_keys: OtherKeys,
}

impl Node {
    /// Waits a little for a count that was made under the servers as they are now, and reads the catalog.
    async fn read(&self) -> Result<Reading, NodeError> {
        let _ = tokio::time::timeout(PROBE_WAIT, self.store.probe_all()).await;
        let started = Instant::now();
        let progress = loop {
            let progress = self.workers.progress().await?;
            let now = Fingerprint::of(self.store.cluster());
            if progress.summary.as_ref().is_some_and(|it| it.fingerprint == now) || started.elapsed() > COUNT_WAIT {
                break progress;
            }
            self.workers.wake_now();
            tokio::time::sleep(COUNT_POLL).await;
        };
        self.store.refresh_policy().await?;
        let (totals, usage) = (self.store.blobs.totals().await?, self.objects.usage().await?);
        let other_keys = self.master_keys.rotation.other_keys().await?;
        Ok(Reading { progress, totals, usage, other_keys, suspension: self.catalog.get(&Suspension::key()).await? })
    }

    /// The state of the store. It never fails: what cannot be learned is said in the advice.
    pub(crate) async fn status(&self) -> Status {
        let mut advice = Vec::new();
        let late = || Err(NodeError::Unavailable("the catalog does not answer".into()));
        let read =
            async { tokio::time::timeout(COUNT_WAIT + CATALOG_WAIT, self.read()).await.unwrap_or_else(|_| late()) };
        let (fresh, write_failure, transfers) = tokio::join!(read, self.why_writes_fail(), self.transfers());
        match &fresh {
            Ok(reading) => *self.last_reading.lock() = reading.clone(),
            Err(error) => advice.push(format!("Requests are failing, and these figures may be old: {error}.")),
        }
        if let Some(why) = write_failure.as_ref().filter(|_| fresh.is_ok()) {
            advice.push(format!("Writes are failing: {why}."));
        }
        advice.extend(self.store.doubt.clone());
        let Reading { progress, totals, usage, suspension, other_keys } = self.last_reading.lock().clone();
        advice.extend(super::master_keys::advise(&other_keys));
        let (map, policy, now) = (self.store.map(), self.store.policy(), Fingerprint::of(self.store.cluster()));
        let counted_under = progress.summary.as_ref().map(|summary| summary.fingerprint);
        let (counts, layout) = (progress.summary.unwrap_or_default().counts, policy.store.layout);

        let achieved = achieved_parity(&policy, counts.tolerance, totals.chunks == counts.chunks);
        let journal = self.store.embedded.as_ref().map(|embedded| embedded.protection());
        // No object can be read without the catalog.
        let tolerated = journal.map_or(achieved, |journal| achieved.min(journal.achieved as i32)).max(0) as u32;
        let writable =
            map.members.iter().filter(|it| it.role == Role::Active && self.store.cluster().is_writable(it.id)).count();
        let findings = Findings {
            chunks: totals.chunks,
            lost_chunks: counts.lost,
            catalog_is_away: fresh.is_err(),
            master_key_is_missing: !other_keys.missing.is_empty(),
            count_is_outdated: counted_under.is_none_or(|it| it.drives != now.drives) && totals.chunks > 0,
            is_read_only: self.store.is_read_only(),
            writes_fail: write_failure.is_some(),
            lacks_protection: counts.degraded > 0
                || journal.is_some_and(|it| it.achieved < it.intended)
                || writable < layout.width(),
            tolerated,
        };
        let (health, summary) = findings.verdict();
        let servers: Vec<_> = map.members.iter().map(|member| self.server_status(member)).collect();
        advice.extend(self.advise_on_servers(&servers, health));
        advice.extend(self.store.notes.iter().cloned());
        advice.extend((counts.repairable > 0).then(|| REPAIRING.into()));
        if writable <= layout.m() && !self.store.is_read_only() {
            advice.push(format!("Writes are refused: they need {} servers that can take them.", layout.m() + 1));
        }
        advice.extend(suspension.map(advise_on_suspension));
        let mut bytes = self.drive_bytes(&map, &mut advice);
        (bytes.logical, bytes.garbage) =
            (usage.bytes, (bytes.garbage + totals.dead_bytes + counts.garbage_bytes).min(bytes.stored));
        advice.extend((layout.m() == 0).then(|| NO_PARITY.into()));
        match &transfers {
            Some((rules, _)) => advice.extend(super::transfers::advise(rules)),
            None if fresh.is_ok() => {
                advice.push("The state of replication, events and imports could not be read.".into())
            }
            None => {}
        }
        let (rules, imports) = transfers.unwrap_or_default();
        let format = self.format();
        advice.extend((format.level < format.highest && !self.store.is_read_only()).then(|| UPGRADE_AVAILABLE.into()));
        let for_new_chunks = policy.layouts().map(|layout| zones_for_new_chunks(&map, layout));
        let for_journal = self.store.embedded.as_ref().map(|embedded| embedded.zones_tolerated() as u32);
        let zones = for_new_chunks.chain(counts.zone_tolerance).chain(for_journal).min().unwrap_or(0);
        let chunks = ChunkCounts {
            total: totals.chunks,
            degraded: counts.degraded,
            lost: counts.lost,
            misplaced: counts.misplaced,
        };
        let mut jobs: Vec<_> = progress.jobs.into_values().collect();
        jobs.iter_mut().for_each(|job| mark_outdated(job, &chunks, health));
        Status {
            health,
            summary,
            advice,
            counting: counted_under != Some(now),
            layout: layout.to_string(),
            codec: policy.store.codec.to_string(),
            epoch: map.epoch.0,
            objects: usage.objects,
            bytes,
            chunks,
            parity: Parity { intended: layout.m() as u32, achieved: achieved.max(0) as u32 },
            tolerance: Tolerance { servers: tolerated, zones: zones.min(tolerated) },
            catalog: if self.store.in_postgres { "postgres" } else { "embedded" }.into(),
            format,
            servers,
            jobs,
            rules,
            imports,
            version: env!("CARGO_PKG_VERSION").into(),
        }
    }
}

/// The parity of the weakest chunk, given the weakest that was `counted`. Chunks written since the count are taken to
/// have their layout's.
fn achieved_parity(policy: &Policy, counted: Option<i32>, counted_every_chunk: bool) -> i32 {
    let of_new_chunks = policy.layouts().map(|layout| layout.m() as i32).min().unwrap_or(0);
    match counted {
        Some(counted) if counted_every_chunk => counted,
        Some(counted) => counted.min(of_new_chunks),
        None => of_new_chunks,
    }
}

/// The zones that a chunk written now may lose, in the group where that is fewest.
fn zones_for_new_chunks(map: &Map, layout: tomos_codec::Layout) -> u32 {
    let homes = map.groups.iter().map(|group| &group.row[..layout.width().min(group.row.len())]);
    homes.map(|homes| map.zones_tolerated(homes, layout.k()) as u32).min().unwrap_or(0)
}
