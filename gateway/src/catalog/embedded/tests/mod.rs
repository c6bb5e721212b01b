//! A simulated store for tests of the embedded catalog.

mod crashes;
mod losses;

use std::collections::BTreeMap;
use std::sync::Arc;

use tomos_chunkstore::disk::{Disk, SimulatedDisk};
use tomos_chunkstore::journal::{Candidate, SimulatedMembers};
use tomos_chunkstore::{DriveId, StoreId};
use tomos_codec::Layout;

use super::{Embedded, Start};
use crate::catalog::OpenError;

const STORE: StoreId = StoreId(1);
const CAPACITY: u64 = 1 << 30;

/// Drives and a state directory, which outlive the processes that use them.
pub(in crate::catalog) struct Machine {
    random: fastrand::Rng,
    layout: Layout,
    state: SimulatedDisk,
    drives: BTreeMap<DriveId, (Candidate, SimulatedDisk)>,
    members: Arc<SimulatedMembers>,
}

impl Machine {
    pub(in crate::catalog) fn new(seed: u64, layout: &str, drives: usize) -> Self {
        let (random, state) = (fastrand::Rng::with_seed(seed), SimulatedDisk::new(seed, CAPACITY));
        let layout = layout.parse().unwrap();
        let mut machine = Machine { random, layout, state, drives: BTreeMap::new(), members: Arc::default() };
        for _ in 0..drives {
            machine.add_drive("zone");
        }
        machine
    }

    pub(in crate::catalog) async fn create(&self) -> Embedded {
        self.open(Start::Create { layout: self.layout }).await.unwrap()
    }

    pub(in crate::catalog) async fn open(&self, start: Start) -> Result<Embedded, OpenError> {
        Embedded::open_on(Arc::new(self.state.clone()), STORE, self.members.clone(), start).await
    }

    fn ids(&self) -> Vec<DriveId> {
        self.drives.keys().copied().collect()
    }

    fn disk(&self, drive: DriveId) -> &SimulatedDisk {
        &self.drives[&drive].1
    }

    fn add_drive(&mut self, zone: &str) -> DriveId {
        let drive = DriveId(self.random.u64(..));
        let candidate = Candidate { drive, zone: zone.into(), up: true, active: true };
        let disk = SimulatedDisk::new(drive.0, CAPACITY);
        self.members.start(candidate.clone(), disk.clone());
        self.drives.insert(drive, (candidate, disk));
        drive
    }

    fn remove_drive(&mut self, drive: DriveId) {
        self.drives.remove(&drive);
        self.members.remove(drive);
    }

    fn replace_drive(&mut self, drive: DriveId) {
        self.add_drive(&self.drives[&drive].0.zone.clone());
        self.remove_drive(drive);
    }

    fn update(&mut self, drive: DriveId, change: impl Fn(&mut Candidate)) {
        self.drives.entry(drive).and_modify(|(candidate, _)| change(candidate));
        self.members.update(drive, change);
    }

    fn set_up(&mut self, drives: &[DriveId], up: bool) {
        drives.iter().for_each(|drive| self.update(*drive, |candidate| candidate.up = up));
    }

    /// Starts one server again, after `stop` has been done to its disk.
    fn restart_server(&mut self, drive: DriveId, stop: fn(&SimulatedDisk) -> SimulatedDisk) {
        let (candidate, disk) = self.drives.get_mut(&drive).unwrap();
        *disk = stop(disk);
        self.members.start(candidate.clone(), disk.clone());
    }

    /// Ends every process.
    fn stop(&mut self, stop: fn(&SimulatedDisk) -> SimulatedDisk) {
        (self.state, self.members) = (stop(&self.state), Arc::default());
        self.ids().into_iter().for_each(|drive| self.restart_server(drive, stop));
    }

    pub(in crate::catalog) fn cut_power(&mut self) {
        self.stop(SimulatedDisk::crash);
    }

    /// Puts a drive back from a copy.
    fn restore_drive(&mut self, drive: DriveId, copy: SimulatedDisk) {
        self.drives.entry(drive).and_modify(|(_, disk)| *disk = copy);
        self.restart_server(drive, SimulatedDisk::kill);
    }
}

fn copy_of(disk: &SimulatedDisk) -> SimulatedDisk {
    let copy = SimulatedDisk::new(0, CAPACITY);
    for name in disk.list().unwrap() {
        let (from, to) = (disk.open(name).unwrap(), copy.create(name).unwrap());
        to.write(0, &[&from.read(0, from.size().unwrap() as usize).unwrap()]).and_then(|()| to.sync()).unwrap();
    }
    copy.sync_names().unwrap();
    copy
}
