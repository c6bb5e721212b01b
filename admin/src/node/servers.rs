//! What status says of each server, and of the space on all of them.

use std::collections::BTreeMap;
use std::time::Duration;

use tomos_chunkstore::map::{Map, Member, Role};

use super::Node;
use crate::status::{ByteCounts, DriveVitals, ServerState, ServerStatus};

impl Node {
    /// What the drives that are up hold and have left.
    pub(super) fn drive_bytes(&self, map: &Map, advice: &mut Vec<String>) -> ByteCounts {
        let (mut bytes, mut file_systems) = (ByteCounts::default(), BTreeMap::new());
        for member in &map.members {
            let Some(report) =
                self.store.cluster().condition(member.id).filter(|it| it.is_up()).and_then(|it| it.report)
            else {
                continue;
            };
            bytes.stored += report.usage.bytes;
            bytes.garbage += report.usage.bytes.saturating_sub(report.usage.live);
            if member.role == Role::Active {
                file_systems.entry(report.space.file_system).or_insert((report.space.available, 0)).1 += 1;
            }
        }
        bytes.usable =
            usable_bytes(&file_systems.values().copied().collect::<Vec<_>>(), self.store.policy().store.layout);
        bytes.available = file_systems.values().map(|(available, _)| available).sum();
        if let Some(sharing) = file_systems.values().map(|&(_, drives)| drives).max().filter(|&drives| drives > 1) {
            advice.push(format!("{sharing} drives are on one disk, and do not survive the loss of that disk."));
        }
        bytes
    }

    pub(super) fn server_status(&self, member: &Member) -> ServerStatus {
        let condition = self.store.cluster().condition(member.id).unwrap_or_default();
        let report = condition.report.clone().unwrap_or_default();
        let state = match member.role {
            Role::Drained => ServerState::Drained,
            _ if !condition.is_up() => ServerState::Down,
            Role::Draining => ServerState::Draining,
            Role::Active => ServerState::Up,
        };
        let (vitals, slow) = (condition.details.vitals, condition.why_slow().map(|why| format!("it is slow: {why}")));
        let microseconds = |latency: Option<Duration>| latency.map(|it| it.as_micros() as u64);
        let problem = self.store.blank_drive_problem(member).or(condition.problem).or(condition.write_problem);
        ServerStatus {
            id: member.id.to_string(),
            address: self.store.address_of(member),
            zone: member.zone.clone(),
            state,
            bytes: report.usage.bytes,
            shards: report.usage.shards,
            capacity: member.capacity,
            available: report.space.available,
            slow: problem.is_none() && slow.is_some(),
            problem: problem.or(slow),
            drive: DriveVitals {
                read_errors: vitals.read_errors,
                write_errors: vitals.write_errors,
                damaged_shards: vitals.damaged_shards,
                read_microseconds: microseconds(vitals.read_latency),
                flush_microseconds: microseconds(vitals.flush_latency),
            },
        }
    }
}

/// The bytes of objects that fit on file systems with so much free, and so many drives each. A drive takes one shard
/// of a chunk at most, so a large one beside small ones is not filled.
fn usable_bytes(file_systems: &[(u64, u64)], layout: tomos_codec::Layout) -> u64 {
    let drives: u64 = file_systems.iter().map(|(_, drives)| drives).sum();
    let width = drives.min(layout.width() as u64);
    let fits = |shard_bytes: u64| {
        let taken = file_systems
            .iter()
            .map(|&(free, drives)| u128::from(free).min(u128::from(shard_bytes) * u128::from(drives)));
        taken.sum::<u128>() >= u128::from(shard_bytes) * u128::from(width)
    };
    let most = (0..63).rev().fold(0, |most, bit| if fits(most | 1 << bit) { most | 1 << bit } else { most });
    most.saturating_mul(width.saturating_sub(layout.m() as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usable_space_leaves_room_for_parity_and_follows_the_small_drives() {
        let usable = |file_systems: &[(u64, u64)]| usable_bytes(file_systems, "4+2".parse().unwrap());
        assert_eq!([usable(&[(600, 6)]), usable(&[(100, 1); 6]), usable(&[(60, 1); 10])], [400; 3]);
        assert_eq!(usable(&[(9000, 1), (100, 1), (100, 1), (100, 1), (100, 1), (100, 1)]), 400);
        assert_eq!([usable(&[(100, 1); 2]), usable(&[])], [0, 0]);
    }
}
