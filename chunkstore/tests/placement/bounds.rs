//! How much a join or a drain moves, and how level it leaves the servers.

use std::collections::BTreeMap;

use tomos_chunkstore::map::Map;
use tomos_chunkstore::{BlobId, ChunkId, EncodingId, LeaseId, ServerId};

use crate::cluster::{Cluster, member};

const MOST_MOVED: f64 = 1.3;
const FULLEST: f64 = 1.15;

fn equal_servers(count: u32, zones: usize, parity_step: usize) -> Cluster {
    Cluster::new((0..count).map(|id| member(id, 8, id as usize % zones)).collect(), parity_step)
}

fn homes(map: &Map, position: u64, width: usize) -> &[ServerId] {
    &map.groups[map.group_of(position)].row[..width]
}

#[test]
fn two_thousand_chunks_stay_within_the_bounds_from_six_servers_to_nine_and_back() {
    let chunk = |serial| ChunkId { blob: BlobId { lease: LeaseId(7), serial }, index: 0, encoding: EncodingId(0) };
    let positions: Vec<_> = (0..2000).map(|serial| chunk(serial).position()).collect();
    let fullest = |cluster: &Cluster| {
        let mut shards = BTreeMap::<ServerId, usize>::new();
        for &id in positions.iter().flat_map(|&position| homes(&cluster.map, position, cluster.width)) {
            *shards.entry(id).or_default() += 1;
        }
        (shards.values().max().unwrap() * shards.len()) as f64 / (positions.len() * cluster.width) as f64
    };
    for (zones, parity_step) in [(1, 16), (1, 8), (9, 16), (9, 8)] {
        let mut cluster = equal_servers(6, zones, parity_step);
        for servers in 7..=9 {
            let Cluster { map: before, width, .. } = cluster.clone();
            cluster.join(8, cluster.smallest_zone(zones));
            let pairs =
                positions.iter().flat_map(|&at| homes(&before, at, width).iter().zip(homes(&cluster.map, at, width)));
            let moved = pairs.filter(|(old, new)| old != new).count() as f64;
            assert!(moved <= 1.08 * (positions.len() * width) as f64 / f64::from(servers), "{moved} at {servers}");
            assert!(fullest(&cluster) <= 1.06, "{} at {servers}", fullest(&cluster));
        }
        for id in 0..9 {
            let mut drained = cluster.clone();
            assert!(drained.drain(ServerId(id)) < 1.01);
            assert!(fullest(&drained) <= 1.06, "{} without {id}", fullest(&drained));
        }
    }
}

#[test]
fn mixed_drives_in_zones_stay_within_the_bounds() {
    for zones in [1, 3, 5, 20] {
        let mut random = fastrand::Rng::with_seed(zones as u64);
        let mut cluster = equal_servers(40, zones, 16);
        for _ in 0..10 {
            let moved = cluster.join(4 * random.u64(1..=4), cluster.smallest_zone(zones));
            assert!(moved <= MOST_MOVED, "moved {moved} in {zones} zones");
            assert!(cluster.fullest(cluster.width) <= FULLEST);
        }
        cluster.drain(ServerId(3));
        assert!(cluster.fullest(cluster.width) <= FULLEST);
    }
}

#[test]
fn lopsided_zones_and_drives_are_as_level_as_they_can_be() {
    let one_huge_drive = (0..10).map(|id| member(id, if id == 0 { 100 } else { 4 }, 0)).collect();
    let one_small_zone = (0..11).map(|id| member(id, 8, if id == 0 { 1 } else { 0 })).collect();
    let one_large_zone = (0..11).map(|id| member(id, 8, id.min(3) as usize)).collect();
    for members in [one_huge_drive, one_small_zone, one_large_zone] {
        let cluster = Cluster::new(members, 16);
        assert!(cluster.best_possible() > FULLEST);
        assert!(cluster.fullest(cluster.width) <= 1.05 * cluster.best_possible());
    }
}

#[test]
fn older_and_narrower_chunks_stay_level_as_the_layout_widens() {
    let mut cluster = equal_servers(6, 1, 16);
    for _ in 6..20 {
        assert!(cluster.join(8, 0) <= MOST_MOVED);
    }
    for width in [4, 6, 7, 9, 11] {
        assert!(cluster.fullest(width) <= FULLEST, "{} at width {width}", cluster.fullest(width));
    }
}

#[test]
fn nearly_every_server_shares_a_rebuild() {
    let cluster = equal_servers(40, 40, 16);
    for id in 0..40 {
        let (sources, targets) = cluster.rebuilders(ServerId(id));
        assert!(sources == 39 && targets >= 35, "{sources} sources and {targets} targets");
    }
}
