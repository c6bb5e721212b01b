//! The map: which servers there are, and which of them hold each group of chunks.
//!
//! A chunk's position picks a group by linear hashing, and shard `i` belongs on entry `i` of the group's row.
//!
//! This file has what is stored and sent. `rebalance` changes the rows: it works on one `band` of columns at a time,
//! first meets the `constraints`, and then uses `equalize` to bring each server's load to its fair share (`shares`).

mod auto;
mod band;
mod constraints;
mod equalize;
mod rebalance;
mod shares;
mod zones;

use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::ids::{DriveId, Epoch, ServerId, StoreId};

pub use auto::auto_layout;

/// Where a server is. At least one of the two is set.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Address {
    /// `HOST:PORT`, at which other processes reach it.
    pub endpoint: Option<String>,
    /// The directory of a drive inside a `tomos serve`; relative ones start at its state directory.
    pub directory: Option<PathBuf>,
}

/// What the operator wants of a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// It takes no new shards, and those it has are moving away.
    Draining,
    /// No group names it any more.
    Drained,
}

/// A chunk server as the map knows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: ServerId,
    pub drive: DriveId,
    pub address: Address,
    pub zone: String,
    /// In bytes. Load follows it.
    pub capacity: u64,
    pub role: Role,
    /// Whether the drive's directory is a mount point. If so, an empty directory with nothing mounted on it is a disk
    /// that is away, and never a blank replacement.
    pub mount_point: bool,
}

/// The servers of one group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Distinct servers: the homes of the shards in order, then spares.
    pub row: Vec<ServerId>,
    /// Servers outside the row that may still hold shards of the group. Readers ask them; writers do not.
    pub former: Vec<ServerId>,
}

impl Group {
    /// Every server that may hold a shard of the group, the row first.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> + '_ {
        self.row.iter().chain(&self.former).copied()
    }
}

/// What rows must carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Widths {
    /// `k + m` of most chunks: load is balanced over these entries.
    pub usual: usize,
    /// `k + m` of the widest layout in use.
    pub widest: usize,
}

/// Servers, zones, groups and rows, under an epoch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Map {
    pub store: StoreId,
    pub epoch: Epoch,
    /// The id that the next server will get.
    pub next_server: ServerId,
    /// Sorted by id.
    pub members: Vec<Member>,
    /// Never empty.
    pub groups: Vec<Group>,
}

impl Map {
    /// The server with this id.
    pub fn member(&self, id: ServerId) -> Option<&Member> {
        self.members.binary_search_by_key(&id, |member| member.id).ok().map(|at| &self.members[at])
    }

    /// The number of the group that owns a chunk's position.
    pub fn group_of(&self, position: u64) -> usize {
        let (hash, span) = (position.reverse_bits() as usize, self.groups.len().next_power_of_two());
        // A group that does not exist yet is still part of the one that it will be split from.
        if hash % span < self.groups.len() { hash % span } else { hash % (span / 2) }
    }

    /// The positions that a group owns.
    pub fn positions(&self, group: usize) -> RangeInclusive<u64> {
        let span = self.groups.len().next_power_of_two();
        let unsplit = group < span / 2 && group + span / 2 >= self.groups.len();
        let level = span.trailing_zeros() - u32::from(unsplit);
        let first = (group as u64).reverse_bits();
        first..=first | (u64::MAX >> level)
    }

    /// Checks a map that came off the network or a disk, so that no other method can panic on it.
    pub fn is_valid(&self) -> bool {
        let sound = |group: &Group| {
            let mut servers: Vec<_> = group.servers().collect();
            servers.sort_unstable();
            group.row.len() <= rebalance::MAX_ROW
                && servers.is_sorted_by(|a, b| a < b)
                && servers.iter().all(|&id| self.member(id).is_some())
        };
        self.members.is_sorted_by(|a, b| a.id < b.id)
            && self.members.last().is_none_or(|last| last.id < self.next_server)
            && self.members.iter().all(|member| member.address.endpoint.is_some() || member.address.directory.is_some())
            && !self.groups.is_empty()
            && self.groups.iter().all(sound)
    }
}
