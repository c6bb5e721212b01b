//! The changes that the balancer chooses to make: handing entries from fuller servers to emptier ones.
//!
//! Only a server that is far from its fair share starts any, so a join moves shards to the newcomer and nowhere else.
//! Each change leaves both servers emptier than the fuller one was, which is why the work ends.

use std::collections::BinaryHeap;

use super::band::{Band, Slot, scatter};

/// What an even spread over the columns is worth, against a difference in fullness.
const COLUMN_WEIGHT: f64 = 0.4;
/// A server this far from its fair share is new or has changed size, and goes all the way to it.
const FAR: f64 = 0.25;

/// Uneven zones can raise a server's fair share above what its capacity alone would give it. Its tolerance then shrinks,
/// to keep its load under this multiple of the mean for its capacity.
const CEILING: f64 = 1.12;
/// The least that a tolerance shrinks to.
const LEAST_TOLERANCE: f64 = 0.03;

#[derive(Clone, Copy, PartialEq)]
enum Need {
    Take,
    Give,
}

/// One entry changing hands.
struct Transfer {
    slot: Slot,
    to: usize,
    /// The higher the better.
    merit: (f64, u64),
}

/// Brings every server to within `tolerance` of its fair share, as far as that can be done.
/// Returns whether anything changed.
pub(super) fn equalize(band: &mut Band, tolerance: f64) -> bool {
    let mut changed = false;
    for need in [Need::Take, Need::Give] {
        let mut servers: Vec<_> = (0..band.table.servers.len()).collect();
        servers.sort_by(|&a, &b| shortfall(band, b, need).total_cmp(&shortfall(band, a, need)));
        for server in servers {
            let shortfall = shortfall(band, server, need);
            let headroom = (CEILING / band.burden(server) - 1.0).max(LEAST_TOLERANCE);
            let tolerance = if need == Need::Give { tolerance.min(headroom) } else { tolerance };
            if shortfall > tolerance {
                // Many servers can drift over the line together, and to bring them all the way back would be a burst.
                let slack = if shortfall > FAR { 0.0 } else { tolerance };
                changed |= trade_entries(band, server, need, slack);
            }
        }
    }
    changed
}

/// How much of its fair share a server has yet to take or give.
fn shortfall(band: &Band, server: usize, need: Need) -> f64 {
    let excess = band.fullness(server, 0.0) - 1.0;
    if need == Need::Give { excess } else { -excess }
}

/// Has a server take entries from the fullest others, or give them to the emptiest, until its shortfall is within
/// `slack` or no transfer is allowed. Returns whether anything changed.
fn trade_entries(band: &mut Band, server: usize, need: Need, slack: f64) -> bool {
    let urgency = |band: &Band, partner| {
        let bits = band.fullness(partner, 0.0).to_bits();
        (if need == Need::Take { bits } else { !bits }, scatter(server, partner), partner)
    };
    // Partners in its own zone can trade any column, and the others perhaps only the last few, so both get to bid.
    let mut queues = [BinaryHeap::new(), BinaryHeap::new()];
    for partner in (0..band.table.servers.len()).filter(|&partner| partner != server) {
        queues[usize::from(band.zone(partner) == band.zone(server))].push(urgency(band, partner));
    }
    let mut changed = false;
    while shortfall(band, server, need) > slack {
        let bids = queues.iter_mut().filter_map(|queue| {
            loop {
                let &(.., partner) = queue.peek()?;
                let (from, to) = if need == Need::Take { (partner, server) } else { (server, partner) };
                match best_transfer(band, from, to) {
                    Some(transfer) => return Some((transfer, partner, queue)),
                    None => queue.pop(),
                };
            }
        });
        let Some((transfer, partner, queue)) = bids.reduce(|a, b| if b.0.merit > a.0.merit { b } else { a }) else {
            break;
        };
        band.assign(transfer.slot, transfer.to);
        queue.pop();
        queue.push(urgency(band, partner));
        changed = true;
    }
    changed
}

/// Of the entries that `from` may hand to `to`, the one that best evens their loads column by column.
fn best_transfer(band: &Band, from: usize, to: usize) -> Option<Transfer> {
    let gap = band.fullness(from, 0.0) - band.fullness(to, 0.0);
    if gap <= 0.0 || !band.table.servers[to].up {
        return None;
    }
    let mut best: Option<Transfer> = None;
    for &slot in &band.slots[from] {
        let column_gap = band.fullness_in(from, slot.column) - band.fullness_in(to, slot.column);
        let merit = (gap + COLUMN_WEIGHT * column_gap, scatter(slot.row, to));
        if best.as_ref().is_none_or(|best| merit > best.merit) && is_allowed(band, slot, from, to) {
            best = Some(Transfer { slot, to, merit });
        }
    }
    best
}

/// Whether the transfer evens the load, and leaves every prefix of the row as well spread over zones as it was.
fn is_allowed(band: &Band, slot: Slot, from: usize, to: usize) -> bool {
    let neighbours = |server| band.neighbours(slot, band.zone(server));
    band.fullness(to, band.table.rows[slot.row].weight) < band.fullness(from, 0.0)
        && !band.prefix(slot.row).contains(&Some(to))
        && neighbours(to).zip(neighbours(from)).all(|(after, before)| after <= before)
}
