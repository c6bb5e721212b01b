//! Making a map and keeping it balanced. `docs/internals/placement.md` explains the method.

use std::collections::BTreeMap;
use std::ops::Range;

use tomos_codec::Layout;

use super::band::{Band, Row, Server, Table};
use super::constraints::{fill_holes, spread_zones};
use super::equalize::equalize;
use super::{Group, Map, Member, Role, Widths};
use crate::ids::{Epoch, ServerId, StoreId};

/// Groups split until there are this many for each active server.
const GROUPS_PER_SERVER: usize = 24;
/// Entries of a row beyond the widest layout.
const SPARES: usize = 3;
/// The longest row.
pub(super) const MAX_ROW: usize = Layout::MAX_WIDTH + SPARES;
/// How far from its fair share a server may be before shards move for its sake.
const HOME_TOLERANCE: f64 = 0.09;
/// The same for the columns past the usual width. It is tighter, so that they are fit to become homes.
const SPARE_TOLERANCE: f64 = 0.03;

impl Map {
    /// A balanced map at epoch 1. The members' ids must be distinct.
    pub fn new(store: StoreId, mut members: Vec<Member>, widths: Widths) -> Map {
        members.sort_by_key(|member| member.id);
        let next_server = ServerId(members.last().map_or(0, |last| last.id.0.saturating_add(1)));
        let mut map = Map { store, epoch: Epoch(1), next_server, members, groups: vec![Group::default()] };
        map.rebalance(widths, &|_| true);
        map
    }

    /// Splits groups, sizes the rows, takes out servers that are no longer active, and changes as few entries as it
    /// can to balance load by capacity and to spread zones. Returns whether anything changed; the epoch does not.
    ///
    /// A member that leaves a row goes to that group's `former`. A server that is not `up` keeps its share, and gains
    /// an entry only if the row cannot be filled otherwise. The result is deterministic, and a second call changes
    /// nothing.
    pub fn rebalance(&mut self, widths: Widths, up: &dyn Fn(ServerId) -> bool) -> bool {
        let active: Vec<_> = self.members.iter().filter(|member| member.role == Role::Active).cloned().collect();
        let split = self.split_to(GROUPS_PER_SERVER * active.len());
        let longest = self.groups.iter().map(|group| group.row.len()).max().unwrap_or(0);
        let wanted = widths.widest.max(widths.usual).min(Layout::MAX_WIDTH) + SPARES;
        let length = wanted.max(longest).min(active.len());
        let homes = widths.usual.max(1).min(length);
        let mut table = self.table(&active, longest.max(length), up);

        if longest == 0 {
            // With nothing stored yet, every prefix can be balanced in its own right.
            (0..homes).for_each(|column| balance(&mut table, column..column + 1, SPARE_TOLERANCE));
        }
        if homes > 0 {
            balance(&mut table, 0..homes, HOME_TOLERANCE);
        }
        (homes..length).for_each(|column| balance(&mut table, column..column + 1, SPARE_TOLERANCE));

        let rows = table.rows.iter().map(|row| row.entries[..length].iter().flatten().map(|&at| active[at].id));
        let groups = rows.zip(&self.groups).map(|(row, old)| self.successor(old, row.collect())).collect();
        let old = std::mem::replace(&mut self.groups, groups);
        split || old != self.groups
    }

    /// Splits groups in the order of linear hashing. A child starts as a copy of its parent, so nothing moves.
    fn split_to(&mut self, count: usize) -> bool {
        let children = self.groups.len()..count;
        for child in children.clone() {
            self.groups.push(self.groups[child - (1 << child.ilog2())].clone());
        }
        !children.is_empty()
    }

    fn table(&self, active: &[Member], columns: usize, up: &dyn Fn(ServerId) -> bool) -> Table {
        let mut by_name = BTreeMap::<&str, usize>::new();
        let mut zones = Vec::new();
        let mut servers = Vec::new();
        for (at, member) in active.iter().enumerate() {
            let zone = *by_name.entry(&member.zone).or_insert_with(|| {
                zones.push(Vec::new());
                zones.len() - 1
            });
            zones[zone].push(at);
            servers.push(Server { zone, capacity: member.capacity.max(1) as f64, up: up(member.id) });
        }
        let row = |(number, group): (usize, &Group)| {
            let index = |id| active.binary_search_by_key(id, |member| member.id).ok();
            let mut entries: Vec<_> = group.row.iter().map(index).collect();
            entries.resize(columns, None);
            let positions = self.positions(number);
            let level = (positions.end() - positions.start()).leading_zeros();
            Row { weight: 1.0 / (1u64 << level) as f64, entries }
        };
        Table { servers, zones, rows: self.groups.iter().enumerate().map(row).collect() }
    }

    /// A group with a new row. Members that left the row become `former`, so that readers still find their shards.
    fn successor(&self, old: &Group, row: Vec<ServerId>) -> Group {
        let left = old.former.iter().chain(&old.row).filter(|id| !row.contains(id) && self.member(**id).is_some());
        Group { former: left.copied().collect(), row }
    }
}

fn balance(table: &mut Table, columns: Range<usize>, tolerance: f64) {
    let mut band = Band::new(table, columns);
    fill_holes(&mut band);
    while spread_zones(&mut band) | equalize(&mut band, tolerance) {}
}
