//! A cluster on simulated disks, for tests.

use std::sync::Arc;

use tomos_codec::Layout;

use super::Cluster;
use crate::disk::SimulatedDisk;
use crate::ids::{DriveId, ServerId, StoreId};
use crate::map::{Address, Map, Member, Role, Widths};
use crate::message::Label;
use crate::net::Network;
use crate::server::Server;

const CAPACITY: u64 = 1 << 30;

impl Cluster {
    /// A new cluster of servers in this process, and their disks.
    pub async fn simulated(servers: usize, layout: Layout) -> (Arc<Cluster>, Vec<SimulatedDisk>) {
        let (network, store) = (Network::new(None), StoreId::random());
        let (mut members, mut disks) = (Vec::new(), Vec::new());
        for id in (0..servers as u32).map(ServerId) {
            let disk = SimulatedDisk::new(id.0.into(), CAPACITY);
            network.attach(id, Server::new(Arc::new(disk.clone()), "here".into()));
            let member = Member {
                id,
                drive: DriveId::random(),
                address: Address { endpoint: None, directory: Some(id.to_string().into()) },
                zone: "here".into(),
                capacity: CAPACITY,
                role: Role::Active,
                mount_point: false,
            };
            let label = Label { store, server: id, drive: member.drive };
            network.format(&(&member).into(), label).await.expect("a blank disk with no faults takes a label");
            members.push(member);
            disks.push(disk);
        }
        let map = Map::new(store, members, Widths { usual: layout.width(), widest: layout.width() });
        (Cluster::new(network, Arc::new(map)), disks)
    }
}
