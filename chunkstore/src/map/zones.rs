//! Questions about zones that writers and status put to the map.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::Map;
use super::band::scatter;
use crate::ids::ServerId;

impl Map {
    /// Where a shard goes when its home cannot take it: a usable entry of the row that is not in `taken`.
    ///
    /// Entries past `width` come first, since the others are homes; then the zone that `taken` uses least.
    /// Groups break ties differently, so that a rebuild has as many targets as it can.
    pub fn spare(
        &self,
        group: usize,
        width: usize,
        taken: &[ServerId],
        usable: &dyn Fn(ServerId) -> bool,
    ) -> Option<ServerId> {
        let neighbours = |id| taken.iter().filter(|&&other| self.zone_of(other) == self.zone_of(id)).count();
        let entries = self.groups.get(group)?.row.iter().copied().enumerate();
        let free = entries.filter(|&(_, id)| !taken.contains(&id) && usable(id));
        free.min_by_key(|&(at, id)| (at < width, neighbours(id), scatter(group, at))).map(|(_, id)| id)
    }

    /// How many zones, whichever they are, may be lost by a chunk that has one shard on each of `holders` and
    /// needs `k`. A holder that is not a member does not count.
    pub fn zones_tolerated(&self, holders: &[ServerId], k: usize) -> usize {
        let mut zones = BTreeMap::<&str, usize>::new();
        for zone in holders.iter().filter_map(|&id| self.zone_of(id)) {
            *zones.entry(zone).or_default() += 1;
        }
        let mut shards: Vec<_> = zones.into_values().collect();
        shards.sort_unstable_by_key(|&count| Reverse(count));
        let mut left: usize = shards.iter().sum();
        let survives = |&count: &usize| {
            left -= count;
            left >= k
        };
        shards.into_iter().take_while(survives).count()
    }

    fn zone_of(&self, id: ServerId) -> Option<&str> {
        self.member(id).map(|member| member.zone.as_str())
    }
}
