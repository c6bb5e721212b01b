//! Opening whatever drives are left, with no state directory, no network and no need of a map.

use std::sync::Arc;

use anyhow::Context;
use futures_util::future::join_all;
use tomos_chunkstore::map::{Address, Group, Map, Member};
use tomos_chunkstore::{Cluster, Epoch, ServerId};

use super::Setup;
use super::drives::newest_map;
use crate::store::discover::Found;

/// Later than any map that a catalog could hold, so that none replaces the one made here.
const EPOCH: Epoch = Epoch(u64::MAX / 2);

impl Setup {
    /// The named drives as a cluster, and why any of them is left out.
    pub(crate) async fn open_drives(&self) -> anyhow::Result<(Arc<Cluster>, Vec<String>)> {
        let mut found = self.find(self.named(false), 0).await?;
        let map = newest_map(None, &mut found, &self.network).await?;
        let store =
            found.iter().find_map(|one| one.label()).context("none of these is a drive of a Tomos store")?.store;
        let blank =
            Map { store, epoch: EPOCH, next_server: ServerId(0), members: vec![], groups: vec![Group::default()] };
        let (mut map, mut left_out) = (Map { epoch: EPOCH, ..map.unwrap_or(blank) }, Vec::new());
        for member in &mut map.members {
            member.address = Address { endpoint: None, directory: Some(Default::default()) };
        }
        let own_label = |one: &Found| one.report.as_ref().ok()?.label.filter(|label| label.store == store);
        let after_all = found.iter().filter_map(own_label).map(|label| ServerId(label.server.0.saturating_add(1)));
        map.next_server = after_all.fold(map.next_server, ServerId::max);
        let mut labelled = Vec::new();
        for one in &mut found {
            let (Some(label), Some(server)) = (own_label(one), one.local.clone()) else {
                left_out
                    .push(one.answer().map_or_else(|why| why.to_string(), |_| format!("{} has no label", one.name)));
                continue;
            };
            // A drive that was replaced, or a second copy, may have shards that no other has. It gets an id of its own.
            let mut id = label.server;
            if one.set_aside.take().is_some() {
                id = map.next_server;
                map.next_server.0 = id.0.saturating_add(1);
            } else {
                labelled.push(id);
            }
            self.network.attach(id, server);
            map.members.retain(|member| member.id != id);
            map.members.push(Member { id, ..one.member(id, None)? });
            // Any drive may hold a shard of any group, whatever this map says.
            let elsewhere = map.groups.iter_mut().filter(|group| !group.servers().any(|it| it == id));
            elsewhere.for_each(|group| group.former.push(id));
        }
        // A probe would put those down, since their labels have other ids.
        let has_own_id = |id: &ServerId| labelled.contains(id) || !self.network.attached().contains(id);
        map.members.sort_by_key(|member| member.id);
        let cluster = Cluster::new(self.network.clone(), Arc::new(map));
        join_all(cluster.map().members.iter().map(|it| it.id).filter(has_own_id).map(|id| cluster.probe(id, None)))
            .await;
        Ok((cluster, left_out))
    }
}
