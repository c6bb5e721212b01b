//! The automatic layout, spares, zone tolerance and the check of a map from outside.

use tomos_chunkstore::map::{Group, Map, Widths, auto_layout};
use tomos_chunkstore::{ServerId, StoreId};

use crate::cluster::member;

fn ids(numbers: &[u32]) -> Vec<ServerId> {
    numbers.iter().copied().map(ServerId).collect()
}

/// Nine servers, in the zone of their id modulo 3, and one group with all of them in order.
fn nine_in_order() -> Map {
    let members = (0..9).map(|id| member(id, 8, id as usize % 3)).collect();
    let groups = vec![Group { row: (0..9).map(ServerId).collect(), former: Vec::new() }];
    Map { groups, ..Map::new(StoreId(1), members, Widths { usual: 6, widest: 6 }) }
}

#[test]
fn the_automatic_layout_grows_with_the_servers() {
    let layouts = [0, 1, 2, 3, 4, 5, 6, 11, 12, 15, 16, 255, 256, 4096].map(|n| auto_layout(n, 16, 0).to_string());
    assert_eq!(layouts.join(" "), "1+0 1+0 1+1 2+1 2+2 3+2 4+2 4+2 6+2 6+2 8+3 8+3 8+4 8+5");
    assert_eq!([7, 8].map(|n| auto_layout(n, 8, 0).to_string()), ["4+2", "4+3"]);
}

#[test]
fn the_automatic_layout_keeps_its_parity_as_far_as_the_servers_allow() {
    assert_eq!([7, 6, 4, 3].map(|n| auto_layout(n, 16, 3).to_string()), ["4+3", "3+3", "1+3", "1+2"]);
    for (servers, step, floor) in (1..30).flat_map(|n| [(n, 0, 0), (n, 2, 99), (n, usize::MAX, 0)]) {
        assert!(auto_layout(servers, step, floor).width() <= servers);
    }
}

#[test]
fn a_spare_comes_from_past_the_homes_and_from_the_zone_least_used() {
    let (map, taken) = (nine_in_order(), ids(&[0, 2, 3, 5]));
    assert_eq!(map.spare(0, 6, &taken, &|_| true), Some(ServerId(7)));
    assert_eq!(map.spare(0, 6, &taken, &|id| id.0 < 7), Some(ServerId(6)));
    assert_eq!(map.spare(0, 6, &taken, &|id| id.0 < 4), Some(ServerId(1)));
    assert_eq!(map.spare(0, 6, &taken, &|id| taken.contains(&id)), None);
    assert_eq!(map.spare(1, 6, &taken, &|_| true), None);
}

#[test]
fn zone_tolerance_supposes_that_the_largest_zones_are_lost() {
    let map = nine_in_order();
    assert_eq!([2, 3, 4, 5].map(|k| map.zones_tolerated(&ids(&[0, 1, 2, 3, 4, 5]), k)), [2, 1, 1, 0]);
    assert_eq!(map.zones_tolerated(&ids(&[0, 3, 6, 1, 4, 2]), 4), 0);
    assert_eq!(map.zones_tolerated(&ids(&[0, 99]), 1), 0);
}

#[test]
fn a_malformed_map_is_not_valid() {
    let damages: [fn(&mut Map); 7] = [
        |map| map.groups.clear(),
        |map| map.members.swap(0, 1),
        |map| map.next_server = ServerId(8),
        |map| map.members[0].address.endpoint = None,
        |map| map.groups[0].row[0] = ServerId(1),
        |map| map.groups[0].row[0] = ServerId(99),
        |map| map.groups[0].former.push(ServerId(1)),
    ];
    assert!(nine_in_order().is_valid());
    for (number, damage) in damages.into_iter().enumerate() {
        let mut map = nine_in_order();
        damage(&mut map);
        assert!(!map.is_valid(), "damage {number}");
    }
}
