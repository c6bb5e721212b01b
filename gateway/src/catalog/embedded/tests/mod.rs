//! A simulated store for tests of the embedded catalog.

mod absences;
mod crashes;
mod losses;
mod space;
mod starts;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use tomos_chunkstore::disk::{Disk, SimulatedDisk, Work};
use tomos_chunkstore::journal::{Candidate, SimulatedMembers};
use tomos_chunkstore::{DriveId, StoreId};
use tomos_codec::Layout;

use super::{Embedded, Start};
use crate::catalog::tests::State;
use crate::catalog::{Batch, CatalogError, OpenError};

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

    fn start_metering(&self) {
        self.drives.values().for_each(|(_, disk)| disk.start_metering());
    }

    /// What the drives have done since, without the state directory.
    fn work(&self) -> Work {
        self.drives.values().map(|(_, disk)| disk.work()).sum()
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

async fn put(embedded: &Embedded, key: &str, len: usize) -> Result<(), CatalogError> {
    let mut batch = Batch::default();
    batch.put_bytes(key.into(), vec![key.len() as u8; len]);
    batch.add(b"puts".to_vec(), 1);
    embedded.catalog().commit(batch).await
}

async fn state(embedded: &Embedded) -> State {
    State::of(&embedded.catalog()).await
}

/// A 4+2 store with a few commits.
async fn filled(drives: usize) -> (Machine, Embedded, State) {
    let machine = Machine::new(1, "4+2", drives);
    let embedded = machine.create().await;
    for key in ["a", "bb", "ccc"] {
        put(&embedded, key, 2000).await.unwrap();
    }
    let state = state(&embedded).await;
    (machine, embedded, state)
}

/// Sets the keys with these numbers to values of `len` bytes, or removes them, in batches of about a megabyte.
async fn write_many(embedded: &Embedded, numbers: Range<usize>, len: Option<usize>) {
    for numbers in numbers.collect::<Vec<_>>().chunks((1 << 20) / len.unwrap_or(0).max(100)) {
        let mut batch = Batch::default();
        for key in numbers.iter().map(|number| format!("key {number:08}").into_bytes()) {
            match len {
                Some(len) => batch.put_bytes(key, vec![7; len]),
                None => batch.delete(key),
            }
        }
        embedded.catalog().commit(batch).await.unwrap();
    }
}

/// The entry at which the last snapshot was taken.
fn snapshot_entry(embedded: &Embedded) -> u64 {
    embedded.0.running.journal.usage().snapshot_position.entry
}
