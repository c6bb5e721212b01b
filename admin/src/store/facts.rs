//! Keeping what the map says of a server in step with what the server reports: its place, its zone, and whether its
//! drive is a mount point.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tomos_chunkstore::map::{Address, Map};
use tomos_chunkstore::{Cluster, Report, ServerId};
use tomos_gateway::catalog::{Batch, Record, Table};

use super::{NodeError, Store};
use crate::status::Severity;

/// The zone that each server last reported. The map follows only a change in it, so that a zone which an operator
/// gave with `tomos server add --zone` stays.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct ReportedZones(BTreeMap<ServerId, String>);

impl Record for ReportedZones {
    const NAME: &'static str = "reported zones";
}

fn key() -> Vec<u8> {
    Table::Store.key(&[b"zones"])
}

/// Drives that have come back in each other's places.
#[derive(Default)]
pub(super) struct Moves {
    /// The pairs of members that trade places, in order.
    swaps: Vec<(ServerId, ServerId)>,
    addresses: BTreeMap<ServerId, Address>,
}

impl Moves {
    /// Finds the members that are down while their drive answers at another's place. One that answers there while the
    /// member is up is a second copy: it is added to `duplicates`, and never takes the member's place.
    pub(super) fn find(cluster: &Cluster, duplicates: &mut HashSet<u64>) -> Moves {
        let (map, attached, mut moves) = (cluster.map(), cluster.network().attached(), Moves::default());
        // Each member that has another's drive at its place, with whose that is.
        let mut strays = BTreeMap::new();
        for host in &map.members {
            let Some(report) = cluster.condition(host.id).filter(|it| it.answers).and_then(|it| it.report) else {
                continue;
            };
            let label = report.label.filter(|label| label.store == map.store && label.server != host.id);
            let Some(owner) = label.and_then(|label| map.member(label.server).filter(|it| it.drive == label.drive))
            else {
                continue;
            };
            let remote = host.address.directory.is_none() && owner.address.directory.is_none();
            let local = attached.contains(&host.id) && attached.contains(&owner.id);
            if cluster.is_up(owner.id) {
                duplicates.insert(report.boot);
            } else if (remote || local)
                && !duplicates.contains(&report.boot)
                && !strays.values().any(|&it| it == owner.id)
            {
                strays.insert(host.id, owner.id);
                for member in [host, owner] {
                    moves.addresses.insert(member.id, member.address.clone());
                }
            }
        }
        while let Some((host, owner)) = strays.pop_first() {
            let pair = [(host, moves.addresses[&owner].clone()), (owner, moves.addresses[&host].clone())];
            moves.addresses.extend(pair);
            moves.swaps.push((host, owner));
            // The host now has whatever was at the owner's place.
            strays.extend(strays.clone().remove(&owner).filter(|&other| other != host).map(|other| (host, other)));
            strays.remove(&owner);
        }
        moves
    }

    pub(super) fn is_empty(&self) -> bool {
        self.swaps.is_empty()
    }

    pub(super) fn edit(&self, map: &mut Map) {
        for member in &mut map.members {
            self.addresses.get(&member.id).into_iter().for_each(|address| member.address = address.clone());
        }
    }

    pub(super) fn swap_local_drives(&self, cluster: &Cluster) {
        self.swaps.iter().for_each(|&(one, other)| cluster.network().swap(one, other));
    }
}

impl Store {
    /// Records the new places of drives that have changed places.
    pub(super) async fn follow_moves(&self) -> Result<(), NodeError> {
        let moves = Moves::find(self.cluster(), &mut self.duplicates.lock());
        if moves.is_empty() {
            return Ok(());
        }
        let _enrolling = self.enrolling.lock().await;
        let edit = |map: &mut Map| {
            moves.edit(map);
            Ok(())
        };
        // The journal may need these very drives before it can commit.
        if self.embedded.is_some() {
            self.run_ahead(edit).await?
        } else {
            self.change(|map, _, _| edit(map)).await?
        }
        moves.swap_local_drives(self.cluster());
        self.probe_all().await;
        for member in self.map().members.iter().filter(|member| moves.addresses.contains_key(&member.id)) {
            self.events
                .record(Severity::Warning, format!("Server {} is now at {}", member.id, self.address_of(member)));
        }
        self.change(|_, _, _| Ok(())).await
    }

    /// Lets the map follow the zones and mount points that the servers report, and the layout follow the servers.
    pub(crate) async fn follow_reports(&self) -> Result<(), NodeError> {
        let (image, mut batch) = (self.map(), Batch::default());
        let report = |id| Some((id, self.cluster().condition(id).filter(|it| it.is_up())?.report?));
        let reports: BTreeMap<_, Arc<Report>> = image.members.iter().filter_map(|member| report(member.id)).collect();
        let before: ReportedZones = self.catalog().get(&key()).await?.unwrap_or_default();
        self.change(|map, _, _| {
            for member in &mut map.members {
                let its_own = |report: &&Arc<Report>| report.label.is_some_and(|label| label.drive == member.drive);
                let Some(report) = reports.get(&member.id).filter(its_own) else { continue };
                member.mount_point = report.mount_point;
                if before.0.get(&member.id).is_some_and(|zone| *zone != report.zone) {
                    member.zone = report.zone.clone();
                }
            }
            Ok(())
        })
        .await?;
        let mut now = before.clone();
        now.0.retain(|&id, _| id >= image.next_server || image.member(id).is_some());
        now.0.extend(reports.iter().map(|(&id, report)| (id, report.zone.clone())));
        if now != before {
            batch.put(key(), &now);
            self.catalog().commit(batch).await?;
        }
        Ok(())
    }

    /// Gives the local drives the zone of `--zone`, in a store that has no record of what they reported before. Drives
    /// that differ in their zones were given them by hand, and keep them.
    pub(super) async fn take_first_zone(&self) -> Result<(), NodeError> {
        if self.catalog().get::<ReportedZones>(&key()).await?.is_some() {
            return Ok(());
        }
        let attached = self.cluster().network().attached();
        self.change(|map, _, _| {
            let local: Vec<_> = map.members.iter_mut().filter(|member| attached.contains(&member.id)).collect();
            if local.windows(2).all(|pair| pair[0].zone == pair[1].zone) {
                local.into_iter().for_each(|member| member.zone = self.zone.clone());
            }
            Ok(())
        })
        .await
    }
}
