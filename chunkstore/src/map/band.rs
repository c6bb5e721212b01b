//! The balancer's working copy of the rows, and the bookkeeping for one band of their columns.
//!
//! A band is balanced together with all the columns before it, which it may not change. So every later prefix of the
//! rows is ready to carry a wider layout, and work on the spares never moves a shard.

use std::ops::Range;

use super::shares::fair_shares;

/// An active server. The balancer names it by its index.
pub(super) struct Server {
    pub(super) zone: usize,
    pub(super) capacity: f64,
    pub(super) up: bool,
}

/// One group's row, in which `None` is an entry still to be filled.
pub(super) struct Row {
    /// The group's fraction of all chunks. It is a power of two, so sums of weights are exact.
    pub(super) weight: f64,
    pub(super) entries: Vec<Option<usize>>,
}

/// The active servers and their rows.
pub(super) struct Table {
    pub(super) servers: Vec<Server>,
    /// The servers of each zone.
    pub(super) zones: Vec<Vec<usize>>,
    pub(super) rows: Vec<Row>,
}

/// One entry of one row.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Slot {
    pub(super) row: usize,
    pub(super) column: usize,
}

/// Some columns of a table, with the load that they and the columns before them put on each server.
pub(super) struct Band<'a> {
    pub(super) table: &'a mut Table,
    pub(super) columns: Range<usize>,
    /// The entries that each server has within the band.
    pub(super) slots: Vec<Vec<Slot>>,
    share: Vec<f64>,
    /// Shards of each chunk for each byte of capacity, if all servers were equally full.
    mean_density: f64,
    load: Vec<f64>,
    /// By server, then by column.
    column_load: Vec<Vec<f64>>,
}

impl<'a> Band<'a> {
    pub(super) fn new(table: &'a mut Table, columns: Range<usize>) -> Self {
        let servers = table.servers.len();
        let mut slots = vec![Vec::new(); servers];
        let mut column_load = vec![vec![0.0; columns.end]; servers];
        for (row, Row { weight, entries }) in table.rows.iter().enumerate() {
            for (column, entry) in entries[..columns.end].iter().enumerate() {
                let Some(server) = *entry else { continue };
                column_load[server][column] += weight;
                if column >= columns.start {
                    slots[server].push(Slot { row, column });
                }
            }
        }
        let load = column_load.iter().map(|loads| loads.iter().sum()).collect();
        let share = fair_shares(&table.servers, &table.zones, columns.end);
        let mean_density = columns.end as f64 / table.servers.iter().map(|server| server.capacity).sum::<f64>();
        Band { table, columns, slots, share, mean_density, load, column_load }
    }

    /// A row as far as the end of the band.
    pub(super) fn prefix(&self, row: usize) -> &[Option<usize>] {
        &self.table.rows[row].entries[..self.columns.end]
    }

    /// The rest of that row.
    pub(super) fn spares(&self, row: usize) -> &[Option<usize>] {
        &self.table.rows[row].entries[self.columns.end..]
    }

    pub(super) fn zone(&self, server: usize) -> usize {
        self.table.servers[server].zone
    }

    /// A server's load, with `extra` added, over its fair share.
    pub(super) fn fullness(&self, server: usize, extra: f64) -> f64 {
        (self.load[server] + extra) / self.share[server]
    }

    /// A server's fair share over what its capacity alone would give it. Uneven zones raise this above 1.
    pub(super) fn burden(&self, server: usize) -> f64 {
        self.share[server] / (self.mean_density * self.table.servers[server].capacity)
    }

    /// The part of a server's fullness that comes from one column.
    pub(super) fn fullness_in(&self, server: usize, column: usize) -> f64 {
        self.column_load[server][column] / self.share[server]
    }

    /// How many other entries share `zone` with the slot, in each prefix that includes the slot, shortest first.
    pub(super) fn neighbours(&self, slot: Slot, zone: usize) -> impl Iterator<Item = usize> {
        let counts = self.prefix(slot.row).iter().enumerate().scan(0, move |count, (column, entry)| {
            *count += usize::from(column != slot.column && entry.is_some_and(|server| self.zone(server) == zone));
            Some(*count)
        });
        counts.skip(slot.column)
    }

    /// Puts `server` in the slot. If it was a spare of that row, the old entry takes its place there.
    pub(super) fn assign(&mut self, slot: Slot, server: usize) {
        let Row { weight, entries } = &mut self.table.rows[slot.row];
        let old = entries[slot.column].replace(server);
        if let Some(spare) = entries[self.columns.end..].iter_mut().find(|entry| **entry == Some(server)) {
            *spare = old;
        }
        if let Some(old) = old {
            self.load[old] -= *weight;
            self.column_load[old][slot.column] -= *weight;
            self.slots[old].retain(|&other| other != slot);
        }
        self.load[server] += *weight;
        self.column_load[server][slot.column] += *weight;
        self.slots[server].push(slot);
    }
}

/// Breaks ties in a way that is repeatable but has no pattern, so that servers do not keep the same company.
pub(super) fn scatter(a: usize, b: usize) -> u64 {
    let x = ((a as u64) << 32 ^ b as u64).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ x >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    x ^ x >> 32
}
