//! The changes that the balancer must make: filling empty entries, and thinning a zone that crowds a row.

use std::collections::BTreeSet;

use super::band::{Band, Slot, scatter};

/// How much fuller than the emptiest server a row's own spare may be, and still be promoted. It may have the shards
/// already, from the time when their home was down.
const SPARE_ADVANTAGE: f64 = 0.02;

/// A server's fullness (as bits, which sort alike), a tie-breaker, and the server.
type Rank = (u64, u64, usize);

/// The servers that are up, emptiest first, zone by zone.
struct Candidates {
    ranks: Vec<Option<Rank>>,
    by_zone: Vec<BTreeSet<Rank>>,
    /// The first of each zone.
    leaders: BTreeSet<Rank>,
}

impl Candidates {
    fn new(band: &Band) -> Self {
        let (servers, zones) = (band.table.servers.len(), band.table.zones.len());
        let mut candidates =
            Candidates { ranks: vec![None; servers], by_zone: vec![BTreeSet::new(); zones], leaders: BTreeSet::new() };
        (0..servers).for_each(|server| candidates.update(band, server));
        candidates
    }

    fn update(&mut self, band: &Band, server: usize) {
        if !band.table.servers[server].up {
            return;
        }
        let zone = &mut self.by_zone[band.zone(server)];
        if let Some(leader) = zone.first() {
            self.leaders.remove(leader);
        }
        // Counting the entry that it would get keeps a tiny server from being first merely because it is empty.
        let fullness = band.fullness(server, 1.0 / band.table.rows.len() as f64);
        let rank = (fullness.to_bits(), scatter(server, band.slots[server].len()), server);
        if let Some(old) = self.ranks[server].replace(rank) {
            zone.remove(&old);
        }
        zone.insert(rank);
        self.leaders.extend(zone.first());
    }

    /// The emptiest server outside the row's prefix, among the zones of least `crowding`.
    fn best(&self, band: &Band, row: usize, crowding: impl Fn(usize) -> (usize, usize)) -> Option<usize> {
        let mut best = None;
        for &(.., leader) in &self.leaders {
            let zone = band.zone(leader);
            let Some(&rank) = self.by_zone[zone].iter().find(|rank| !band.prefix(row).contains(&Some(rank.2))) else {
                continue;
            };
            let candidate = (crowding(zone), rank);
            if best.is_none_or(|best| candidate < best) {
                best = Some(candidate);
            }
            if candidate.0 == (0, 0) {
                break;
            }
        }
        best.map(|(_, (.., server))| server)
    }
}

/// Fills every empty entry of the band. A server that is down gets one only if no other can.
pub(super) fn fill_holes(band: &mut Band) {
    let slots = (0..band.table.rows.len()).flat_map(|row| band.columns.clone().map(move |column| Slot { row, column }));
    let mut holes: Vec<_> = slots.filter(|slot| band.prefix(slot.row)[slot.column].is_none()).collect();
    holes.sort_by_cached_key(|slot| (slot.column, scatter(slot.row, slot.column)));
    let mut candidates = Candidates::new(band);
    for slot in holes {
        let server = server_for_hole(band, &candidates, slot);
        band.assign(slot, server);
        candidates.update(band, server);
    }
}

/// The emptiest server of the least crowded zone, or a spare of the row that is nearly as good.
fn server_for_hole(band: &Band, candidates: &Candidates, slot: Slot) -> usize {
    // The whole width matters most, and then the shorter prefixes.
    let crowding = |zone| band.neighbours(slot, zone).fold((0, 0), |(_, sum), count| (count, sum + count));
    let fullness = |server| band.fullness(server, band.table.rows[slot.row].weight);
    let Some(emptiest) = candidates.best(band, slot.row, crowding) else {
        let outside = (0..band.table.servers.len()).filter(|&server| !band.prefix(slot.row).contains(&Some(server)));
        let best = outside.min_by_key(|&server| (crowding(band.zone(server)), fullness(server).to_bits()));
        return best.expect("a band ends within the number of active servers");
    };
    let as_good = |&(_, spare): &(usize, usize)| {
        band.table.servers[spare].up
            && fullness(spare) <= fullness(emptiest) + SPARE_ADVANTAGE
            && crowding(band.zone(spare)) == crowding(band.zone(emptiest))
    };
    let spares = (band.columns.end..).zip(band.spares(slot.row)).filter_map(|(column, &spare)| Some((column, spare?)));
    // In the order in which `Map::spare` offers them.
    spares.filter(as_good).min_by_key(|&(column, _)| scatter(slot.row, column)).map_or(emptiest, |(_, spare)| spare)
}

/// Changes entries until no row has two more in one zone than in another that has a server to offer.
/// Returns whether it changed any.
pub(super) fn spread_zones(band: &mut Band) -> bool {
    let mut candidates = Candidates::new(band);
    let mut counts = vec![0; band.table.zones.len()];
    let mut changed = false;
    for row in 0..band.table.rows.len() {
        loop {
            band.prefix(row).iter().flatten().for_each(|&server| counts[band.zone(server)] += 1);
            let change = relieve_crowded_zone(band, &candidates, row, &counts);
            band.prefix(row).iter().flatten().for_each(|&server| counts[band.zone(server)] = 0);
            let Some((slot, from, to)) = change else { break };
            band.assign(slot, to);
            candidates.update(band, from);
            candidates.update(band, to);
            changed = true;
        }
    }
    changed
}

/// The entry to take from the row's most crowded zone, its server, and the server to give it to.
fn relieve_crowded_zone(
    band: &Band,
    candidates: &Candidates,
    row: usize,
    counts: &[usize],
) -> Option<(Slot, usize, usize)> {
    let entries = || band.columns.clone().filter_map(|column| Some((Slot { row, column }, band.prefix(row)[column]?)));
    let most = entries().map(|(_, server)| counts[band.zone(server)]).max().filter(|&most| most > 1)?;
    let to = candidates.best(band, row, |zone| (counts[zone], 0)).filter(|&to| counts[band.zone(to)] + 1 < most)?;
    let crowding = |slot, server| band.neighbours(slot, band.zone(server)).sum::<usize>() as isize;
    let crowded = entries().filter(|&(_, from)| counts[band.zone(from)] == most);
    let (slot, from) = crowded
        .max_by_key(|&(slot, from)| (crowding(slot, from) - crowding(slot, to), band.fullness(from, 0.0).to_bits()))?;
    Some((slot, from, to))
}
