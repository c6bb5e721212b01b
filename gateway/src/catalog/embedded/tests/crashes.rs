//! Random commits, faults, crashes and changes of drives, checked against the states that the catalog may be in.

use std::collections::BTreeSet;
use std::time::Duration;

use tomos_chunkstore::DriveId;
use tomos_chunkstore::disk::{Faults, SimulatedDisk};
use tomos_codec::Layout;

use super::{CAPACITY, Machine, copy_of};
use crate::catalog::tests::{State, seeds};
use crate::catalog::{Batch, CatalogError, Embedded, Start};

const LAYOUTS: [&str; 8] = ["1+0", "1+1", "2+1", "2+2", "3+2", "4+2", "4+2", "4+3"];
const STEPS: usize = 50;

struct Run {
    machine: Machine,
    embedded: Embedded,
    /// What this process shows.
    shown: State,
    /// What a recovery may find: the last acknowledged state, or that with one of the commits that failed since.
    possible: Vec<State>,
    /// The drives that have lost something since the journal was last whole, and how many may.
    harmed: BTreeSet<DriveId>,
    tolerance: usize,
    /// Whether some harm may not show: rot in a last record whose mark a power cut dropped, or an old copy put back.
    hidden_harm: bool,
    stale_state: Option<SimulatedDisk>,
    stale_drive: Option<(DriveId, SimulatedDisk)>,
}

impl Run {
    fn chance(&mut self, chance: f64) -> bool {
        self.machine.random.f64() < chance
    }

    fn some_drive(&mut self) -> DriveId {
        let ids = self.machine.ids();
        self.machine.random.choice(ids).unwrap()
    }

    fn batch(&mut self) -> Batch {
        let (mut batch, random) = (Batch::default(), &mut self.machine.random);
        for _ in 0..random.usize(1..4) {
            let key = vec![b'k', random.u8(..12)];
            match random.u16(..1500) {
                0 => batch.put_bytes(key, vec![random.u8(..); 1_100_000]),
                1..400 => batch.delete(key),
                _ => batch.put_bytes(key, vec![random.u8(..); random.usize(..3000)]),
            }
        }
        batch.add(b"commits".to_vec(), 1);
        batch
    }

    async fn commit(&mut self) -> Result<(), CatalogError> {
        let batch = self.batch();
        let after = self.shown.after(&batch);
        let outcome = self.embedded.catalog().commit(batch).await;
        match &outcome {
            Ok(()) => (self.shown, self.possible) = (after.clone(), vec![after]),
            Err(CatalogError::Unavailable(_)) => self.possible.push(after),
            Err(other) => panic!("{other}"),
        }
        outcome
    }

    fn set_faults(&mut self) {
        let everywhere = self.chance(0.5);
        let (write_errors, cut) =
            if self.chance(0.5) { (0.15, None) } else { (0.0, Some(self.machine.random.u32(1..40))) };
        for drive in self.machine.ids() {
            if everywhere || self.chance(0.3) {
                let power_cut_after = cut.map(|after| after + self.machine.random.u32(..4));
                self.machine.disk(drive).set_faults(Faults { write_errors, read_errors: 0.0, power_cut_after });
            }
        }
    }

    fn harm(&mut self) {
        let stale = self.stale_drive.take().filter(|(drive, _)| self.machine.drives.contains_key(drive));
        let drive = stale.as_ref().map_or_else(|| self.some_drive(), |(drive, _)| *drive);
        if !self.harmed.contains(&drive) && self.harmed.len() >= self.tolerance {
            return;
        }
        self.harmed.insert(drive);
        if let Some((_, copy)) = stale {
            self.hidden_harm = true;
            return self.machine.restore_drive(drive, copy);
        }
        match self.machine.random.u8(..4) {
            0 => {
                self.hidden_harm = true;
                let bits = self.machine.random.usize(1..200);
                self.machine.disk(drive).flip_bits(bits, |_| true);
            }
            1 => {
                self.machine.disk(drive).wipe();
                self.machine.restart_server(drive, SimulatedDisk::kill);
            }
            _ => self.machine.replace_drive(drive),
        }
    }

    fn change_drives(&mut self) {
        let active = self.machine.drives.values().filter(|(candidate, _)| candidate.active).count();
        let (drive, (k, m)) = (self.some_drive(), (self.machine.layout.k(), self.machine.layout.m()));
        match self.machine.random.u8(..4) {
            0 if active > k + m => self.machine.update(drive, |candidate| candidate.active = false),
            1 if active > k + m => self.machine.layout = Layout::new(k, m + 1).unwrap(),
            2 if m > 1 && self.harmed.len() < m => {
                self.machine.layout = Layout::new(k, m - 1).unwrap();
                self.tolerance = self.tolerance.min(m - 1);
            }
            _ => {
                let zone = ["zone", "east", "west"][self.machine.random.usize(..3)];
                self.machine.add_drive(zone);
            }
        }
    }

    /// With every drive back and working, the journal must become whole and take commits, with no restart.
    async fn mend(&mut self) {
        for drive in self.machine.ids() {
            self.machine.set_up(&[drive], true);
            self.machine.restart_server(drive, SimulatedDisk::kill);
        }
        for verify in [true, false] {
            self.embedded.maintain(self.machine.layout, verify).await.unwrap();
        }
        assert_eq!(self.embedded.protection().achieved, self.machine.layout.m());
        (self.harmed, self.tolerance, self.hidden_harm) = (BTreeSet::new(), self.machine.layout.m(), false);
        for drive in self.machine.ids() {
            if !self.machine.drives[&drive].0.active {
                assert!(!self.embedded.uses(drive));
                self.machine.remove_drive(drive);
            }
        }
        if self.chance(0.5) {
            self.commit().await.unwrap();
        }
    }

    fn stop(&mut self) {
        let stop = if self.chance(0.7) { SimulatedDisk::crash } else { SimulatedDisk::kill };
        self.machine.stop(stop);
    }

    async fn adopt(&mut self, embedded: Embedded) {
        (self.shown, self.embedded) = (State::of(&embedded.catalog()).await, embedded);
        assert!(self.possible.contains(&self.shown), "found {:?}, expected one of {:?}", self.shown, self.possible);
    }

    async fn restart(&mut self) {
        self.stop();
        match self.machine.random.u8(..8) {
            0 | 1 => self.machine.state.wipe(),
            2 => self.machine.state.flip_bits(40, |_| true),
            3 => self.machine.state = self.stale_state.take().unwrap_or_else(|| SimulatedDisk::new(0, CAPACITY)),
            4 => self.stale_state = Some(copy_of(&self.machine.state)),
            5 => {
                let drive = self.some_drive();
                self.stale_drive = Some((drive, copy_of(self.machine.disk(drive))));
            }
            _ => {}
        }
        // A start that meets faults or too few drives may fail, but may not be wrong.
        while self.chance(0.4) {
            self.set_faults();
            let power_cut_after = self.chance(0.2).then(|| self.machine.random.u32(..30));
            self.machine.state.set_faults(Faults { power_cut_after, ..Faults::default() });
            for drive in self.machine.ids() {
                let up = self.hidden_harm || self.chance(0.7);
                self.machine.set_up(&[drive], up);
            }
            if let (Ok(embedded), None) = (self.machine.open(Start::Recover).await, power_cut_after) {
                self.adopt(embedded).await;
            }
            self.stop();
        }
        let mut others = self.machine.ids();
        self.machine.set_up(&others, true);
        others.retain(|drive| !self.harmed.contains(drive));
        self.machine.random.shuffle(&mut others);
        let down = self.machine.random.usize(..=self.tolerance - self.harmed.len());
        self.machine.set_up(&others[..down], false);
        self.adopt(self.machine.open(Start::Recover).await.unwrap()).await;
        if self.chance(0.5) && self.embedded.maintain(self.machine.layout, false).await.is_ok() {
            // This recovery could write, so it has decided the commits that failed, once and for all.
            self.possible = vec![self.shown.clone()];
        }
    }

    /// A second process starts on the same drives, and the first must be kept out.
    async fn take_over(&mut self) {
        self.machine.state = SimulatedDisk::new(0, CAPACITY);
        let Ok(second) = self.machine.open(Start::Recover).await else { return self.restart().await };
        let first = self.embedded.clone();
        self.machine.set_up(&self.machine.ids(), true);
        assert!(self.commit().await.is_err());
        drop(first.maintain(self.machine.layout, false).await);
        self.adopt(second).await;
    }

    async fn step(&mut self) {
        let drive = self.some_drive();
        match self.machine.random.u8(..100) {
            0..40 => drop(self.commit().await),
            40..46 => drop(self.embedded.maintain(self.machine.layout, false).await),
            46..50 => drop(self.embedded.maintain_with(self.machine.layout, false, Duration::MAX).await),
            50..52 => drop(self.embedded.0.running.compact().await),
            52..58 => self.set_faults(),
            58..63 => self.machine.set_up(&[drive], false),
            63..66 => self.machine.set_up(&[drive], true),
            66..69 => self.machine.restart_server(drive, SimulatedDisk::crash),
            69..75 => self.harm(),
            75..81 => self.change_drives(),
            81..87 => self.mend().await,
            87..90 => self.embedded.0.running.flush().await.unwrap(),
            90 => self.take_over().await,
            _ => self.restart().await,
        }
    }
}

#[tokio::test]
async fn no_acknowledged_commit_is_lost_and_no_refused_one_comes_back_later() {
    for seed in seeds(120) {
        println!("seed {seed}");
        let layout: Layout = LAYOUTS[seed as usize % LAYOUTS.len()].parse().unwrap();
        let machine = Machine::new(seed, &layout.to_string(), layout.width() + seed as usize / 8 % 3);
        let mut run = Run {
            embedded: machine.create().await,
            machine,
            shown: State::default(),
            possible: vec![State::default()],
            harmed: BTreeSet::new(),
            tolerance: layout.m(),
            hidden_harm: false,
            stale_state: None,
            stale_drive: None,
        };
        for _ in 0..STEPS {
            run.step().await;
        }
        assert_eq!(State::of(&run.embedded.catalog()).await, run.shown);
        run.restart().await;
    }
}
