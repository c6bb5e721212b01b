//! A cluster that exists only as a map, and measures of where its chunks are. The simulation shares it with the tests.

use std::collections::BTreeMap;

use tomos_chunkstore::map::{Address, Map, Member, Role, Widths, auto_layout};
use tomos_chunkstore::{DriveId, ServerId, StoreId};

const TERABYTE: u64 = 1_000_000_000_000;

fn zone_name(zone: usize) -> String {
    format!("zone-{zone}")
}

pub(crate) fn member(id: u32, terabytes: u64, zone: usize) -> Member {
    Member {
        id: ServerId(id),
        drive: DriveId(id.into()),
        address: Address { endpoint: Some(format!("server-{id}.example:9100")), directory: None },
        zone: zone_name(zone),
        capacity: terabytes * TERABYTE,
        role: Role::Active,
        mount_point: true,
    }
}

/// A map under `--layout auto`.
#[derive(Clone)]
pub(crate) struct Cluster {
    pub(crate) map: Map,
    pub(crate) width: usize,
    parity_step: usize,
}

impl Cluster {
    pub(crate) fn new(members: Vec<Member>, parity_step: usize) -> Self {
        let width = auto_layout(members.len(), parity_step, 0).width();
        Cluster { map: Map::new(StoreId(1), members, Widths { usual: width, widest: width }), width, parity_step }
    }

    /// Adds a server. Returns the shards moved, over the newcomer's share of them by capacity.
    pub(crate) fn join(&mut self, terabytes: u64, zone: usize) -> f64 {
        let (before, stored) = (self.map.clone(), self.width);
        let newcomer = member(self.map.next_server.0, terabytes, zone);
        self.map.next_server.0 += 1;
        self.map.members.push(newcomer.clone());
        self.width = self.width.max(auto_layout(self.active().count(), self.parity_step, 0).width());
        self.settle();
        self.moved_since(&before, stored) / (stored as f64 * newcomer.capacity as f64 / self.capacity())
    }

    /// Which of the first `zones` zones has the least capacity, and so would get an operator's next drive.
    pub(crate) fn smallest_zone(&self, zones: usize) -> usize {
        let capacity = |zone: &usize| {
            let name = zone_name(*zone);
            self.active().filter(|member| member.zone == name).map(|member| member.capacity).sum::<u64>()
        };
        (0..zones).min_by_key(capacity).unwrap()
    }

    /// Drains a server. Returns the shards moved, over those that it held.
    pub(crate) fn drain(&mut self, id: ServerId) -> f64 {
        let (before, held) = (self.map.clone(), self.loads(self.width)[&id]);
        self.map.members.iter_mut().find(|member| member.id == id).unwrap().role = Role::Draining;
        self.settle();
        self.moved_since(&before, self.width) / held
    }

    /// The greatest load for its capacity, over the mean, with chunks of `width` shards.
    pub(crate) fn fullest(&self, width: usize) -> f64 {
        let loads = self.loads(width);
        let per_byte = self.active().map(|member| loads[&member.id] / member.capacity as f64).fold(0.0, f64::max);
        per_byte * self.capacity() / width as f64
    }

    /// The least that [`Cluster::fullest`] could be for any placement that spreads every chunk evenly over zones.
    pub(crate) fn best_possible(&self) -> f64 {
        let total = self.capacity();
        let mut zones = BTreeMap::<&str, Vec<f64>>::new();
        for member in self.active() {
            zones.entry(&member.zone).or_default().push(self.width as f64 * member.capacity as f64 / total);
        }
        let holds = |level: usize| zones.values().map(|zone| zone.len().min(level)).sum::<usize>();
        let level = (1..).find(|&level| holds(level) >= self.width).unwrap();
        let fits = |&limit: &f64| {
            let room = |zone: &Vec<f64>| zone.iter().map(|share| (share * limit).min(1.0)).sum::<f64>() + 1e-9;
            zones.values().all(|zone| room(zone) >= zone.len().min(level - 1) as f64)
                && zones.values().map(|zone| room(zone).min(level as f64)).sum::<f64>() >= self.width as f64
        };
        (200..).map(|step| f64::from(step) / 200.0).find(fits).unwrap()
    }

    /// The fraction of all chunks of `width` shards that each member holds a shard of.
    pub(crate) fn loads(&self, width: usize) -> BTreeMap<ServerId, f64> {
        let mut loads = vec![0.0; self.map.next_server.0 as usize];
        for (number, group) in self.map.groups.iter().enumerate() {
            let weight = self.weight(number);
            group.row[..width].iter().for_each(|id| loads[id.0 as usize] += weight);
        }
        self.map.members.iter().map(|member| (member.id, loads[member.id.0 as usize])).collect()
    }

    /// If this server died: how many others hold the rest of its chunks, and how many would receive rebuilt shards.
    pub(crate) fn rebuilders(&self, dead: ServerId) -> (usize, usize) {
        let (mut sources, mut targets) = (Vec::new(), Vec::new());
        for (number, group) in self.map.groups.iter().enumerate() {
            let survivors: Vec<_> = group.row[..self.width].iter().copied().filter(|&id| id != dead).collect();
            if survivors.len() < self.width {
                targets.extend(self.map.spare(number, self.width, &survivors, &|id| id != dead));
                sources.extend(survivors);
            }
        }
        let distinct = |mut ids: Vec<ServerId>| {
            ids.sort_unstable();
            ids.dedup();
            ids.len()
        };
        (distinct(sources), distinct(targets))
    }

    fn active(&self) -> impl Iterator<Item = &Member> {
        self.map.members.iter().filter(|member| member.role == Role::Active)
    }

    /// Rebalances, and supposes that every shard then reaches its home.
    fn settle(&mut self) {
        self.map.rebalance(Widths { usual: self.width, widest: self.width }, &|_| true);
        self.map.groups.iter_mut().for_each(|group| group.former.clear());
    }

    fn capacity(&self) -> f64 {
        self.active().map(|member| member.capacity as f64).sum()
    }

    fn weight(&self, group: usize) -> f64 {
        let positions = self.map.positions(group);
        (positions.end() - positions.start()) as f64 / u64::MAX as f64
    }

    /// Shards per chunk whose home has changed.
    fn moved_since(&self, before: &Map, width: usize) -> f64 {
        let moved = self.map.groups.iter().enumerate().map(|(number, group)| {
            let old = &before.groups[before.group_of(*self.map.positions(number).start())];
            group.row[..width].iter().zip(&old.row).filter(|(new, old)| new != old).count() as f64 * self.weight(number)
        });
        moved.sum()
    }
}
