//! Opening whatever drives are left, with no state directory, no network and no need of a map.

use std::sync::Arc;

use anyhow::Context;
use futures_util::future::join_all;
use tomos_chunkstore::map::{Address, Group, Map};
use tomos_chunkstore::{Cluster, Epoch, ServerId};

use super::Setup;
use super::drives::newest_map;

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
        for one in &found {
            let (Some(label), Some(server)) = (one.label(), &one.local) else {
                left_out
                    .push(one.answer().map_or_else(|why| why.to_string(), |_| format!("{} has no label", one.name)));
                continue;
            };
            self.network.attach(label.server, server.clone());
            map.members.retain(|member| member.id != label.server);
            map.members.push(one.member(label.server, None)?);
            map.next_server = map.next_server.max(ServerId(label.server.0.saturating_add(1)));
            // Any drive may hold a shard of any group, whatever this map says.
            let elsewhere = map.groups.iter_mut().filter(|group| !group.servers().any(|it| it == label.server));
            elsewhere.for_each(|group| group.former.push(label.server));
        }
        map.members.sort_by_key(|member| member.id);
        let cluster = Cluster::new(self.network.clone(), Arc::new(map));
        join_all(cluster.map().members.iter().map(|member| cluster.probe(member.id, None))).await;
        Ok((cluster, left_out))
    }
}
