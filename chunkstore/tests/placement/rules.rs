//! What must hold of the rows after any change to the servers.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use tomos_chunkstore::map::{Map, Role, Widths};
use tomos_chunkstore::{ServerId, StoreId};

use crate::cluster::member;

const SIX: Widths = Widths { usual: 6, widest: 6 };

fn equal_servers(count: u32, zones: usize, widths: Widths) -> Map {
    Map::new(StoreId(1), (0..count).map(|id| member(id, 8, id as usize % zones)).collect(), widths)
}

fn add(map: &mut Map, terabytes: u64, zone: usize) -> ServerId {
    let id = map.next_server;
    map.members.push(member(id.0, terabytes, zone));
    map.next_server.0 += 1;
    id
}

/// The groups in which a server is the home of a shard, and of which shard.
fn homes_of(map: &Map, id: ServerId) -> BTreeSet<(usize, usize)> {
    let homes = map.groups.iter().map(|group| group.row[..SIX.usual].iter().position(|&home| home == id));
    homes.enumerate().filter_map(|(group, shard)| Some((group, shard?))).collect()
}

/// No zone has two shards more than another that has a server to spare.
fn assert_spread(map: &Map, width: usize) {
    for group in &map.groups {
        let mut zones = BTreeMap::<&str, (usize, bool)>::new();
        for member in map.members.iter().filter(|member| member.role == Role::Active) {
            let (shards, room) = zones.entry(&member.zone).or_default();
            if group.row[..width].contains(&member.id) { *shards += 1 } else { *room = true }
        }
        let most = zones.values().map(|&(shards, _)| shards).max().unwrap_or(0);
        assert!(zones.values().all(|&(shards, room)| !room || shards + 1 >= most), "{zones:?} at width {width}");
    }
}

fn change_something(map: &mut Map, widths: &mut Widths, random: &mut Rng) {
    let chosen = random.usize(..map.members.len().max(1));
    match (random.u8(..7), map.members.get_mut(chosen)) {
        (0, Some(member)) => member.role = if member.role == Role::Active { Role::Draining } else { Role::Active },
        (1, Some(_)) => drop(map.members.remove(chosen)),
        (2, Some(member)) => member.capacity = random.choice([0, 1, u64::MAX, member.capacity / 2]).unwrap(),
        (3, _) => *widths = Widths { usual: random.usize(..10), widest: random.usize(..12) },
        _ => drop(add(map, random.u64(1..20), random.usize(..4))),
    }
}

#[test]
fn random_changes_leave_a_sound_and_settled_map_that_forgets_no_holder() {
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let mut widths = SIX;
        let mut map = equal_servers(seed as u32, 1 + seed as usize % 4, widths);
        for _ in 0..12 {
            change_something(&mut map, &mut widths, &mut random);
            let down = ServerId(random.u32(..2 * map.next_server.0.max(1)));
            let up = |id| id != down;
            let (before, mut twin) = (map.clone(), map.clone());
            assert_eq!(map.rebalance(widths, &up), map != before);
            twin.rebalance(widths, &up);
            assert!(!twin.rebalance(widths, &up), "seed {seed}: a second call changed the map");
            assert!(map == twin && map.is_valid() && map.epoch == before.epoch);

            let is_active = |id| map.member(id).is_some_and(|member| member.role == Role::Active);
            let active = map.members.iter().filter(|member| is_active(member.id)).count();
            for (number, group) in map.groups.iter().enumerate() {
                let old = &before.groups[before.group_of(*map.positions(number).start())];
                assert!(group.row.iter().all(|&id| is_active(id)));
                assert!(group.row.len() >= old.row.len().max(widths.widest + 1).max(widths.usual + 1).min(active));
                assert!(old.servers().all(|id| map.member(id).is_none() || group.servers().any(|new| new == id)));
            }
            if !is_active(down) {
                assert_spread(&map, widths.usual.min(active));
            }
        }
    }
}

#[test]
fn every_prefix_stays_spread_as_servers_come_and_go() {
    let widths = Widths { usual: 8, widest: 8 };
    let mut map = equal_servers(15, 3, widths);
    for step in 0..6 {
        add(&mut map, 4 + 4 * step, step as usize % 2);
        map.members[3 * step as usize].role = if step == 2 { Role::Draining } else { Role::Active };
        map.rebalance(widths, &|_| true);
        (1..=11).for_each(|width| assert_spread(&map, width));
    }
}

#[test]
fn a_server_that_is_down_neither_loses_homes_nor_gains_them() {
    let mut map = equal_servers(12, 1, SIX);
    let before = map.clone();
    assert!(!map.rebalance(SIX, &|id| id.0 > 3));

    map.members[0].role = Role::Draining;
    assert!(map.rebalance(SIX, &|id| id != ServerId(1)));
    assert_eq!(homes_of(&map, ServerId(1)), homes_of(&before, ServerId(1)));

    let newcomer = add(&mut map, 8, 0);
    map.rebalance(SIX, &|id| id != newcomer);
    assert!(homes_of(&map, newcomer).is_empty());
    map.rebalance(SIX, &|_| true);
    assert!(!homes_of(&map, newcomer).is_empty());
}

#[test]
fn with_no_server_to_spare_a_removal_shifts_only_the_last_entry() {
    let mut map = equal_servers(6, 1, SIX);
    let before = map.clone();
    let removed = map.members.remove(2).id;
    map.rebalance(SIX, &|_| true);
    for (new, old) in map.groups.iter().zip(&before.groups) {
        let mut expected = old.row.clone();
        expected.swap_remove(old.row.iter().position(|&id| id == removed).unwrap());
        assert_eq!((&new.row, new.former.len()), (&expected, 0));
    }
}
