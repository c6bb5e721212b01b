//! A digest of which servers are up, by which any gateway can tell whether a published count still holds.

use serde::{Deserialize, Serialize};
use tomos_chunkstore::Cluster;

/// The servers as one process sees them. A count holds only while they stay so.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// Changes when a drive goes up or down, or is found to have lost files.
    pub(crate) drives: u64,
    /// Changes with that, with the map's epoch, and each time that a drive is opened.
    pub(crate) history: u64,
}

/// The same in every build, so that gateways of different releases can compare it.
fn stable_digest(numbers: &[u64]) -> u64 {
    let bytes: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
    u64::from_le_bytes(ring::digest::digest(&ring::digest::SHA256, &bytes).as_ref().as_chunks().0[0])
}

impl Fingerprint {
    pub(crate) fn of(cluster: &Cluster) -> Self {
        let map = cluster.map();
        let (mut drives, mut history) = (Vec::new(), vec![map.epoch.0]);
        for member in map.members.iter().filter(|member| cluster.is_up(member.id)) {
            let report = cluster.condition(member.id).and_then(|it| it.report).unwrap_or_default();
            drives.extend([member.drive.0, if report.losses { report.boot } else { 0 }]);
            history.extend([member.drive.0, report.boot]);
        }
        Fingerprint { drives: stable_digest(&drives), history: stable_digest(&history) }
    }
}
