//! Following drives that come back in each other's places, as when device names change at a reboot.

use std::collections::{BTreeMap, HashSet};

use tomos_chunkstore::map::{Address, Map};
use tomos_chunkstore::{Cluster, ServerId};

use super::{NodeError, Store};
use crate::status::Severity;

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
}
