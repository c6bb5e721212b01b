//! The whole store against a model: S3 requests, packing, jobs and operators' commands, racing, on disks that fail, lose power,
//! lose files, stall, and come back from old copies.
//!
//! Two rules are checked. A crash and the loss of `m` drives lose nothing that was acknowledged. And whatever status
//! says may fail, servers or zones, can fail with nothing lost. Beside them, the count by digests must agree with a walk.
//!
//! The seed fixes the operations and the faults. How threads interleave is left to chance.

mod clients;
mod confirm;
mod disk_cost;
mod panics;
mod process;
mod upkeep_cost;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tomos_chunkstore::disk::{Faults, FileName, Register, SimulatedDisk};
use tomos_chunkstore::map::Role;
use tomos_codec::{Codec, Layout};

use crate::status::{JobKind, Status};
use crate::store::Choices;
use crate::workers::jobs;
use clients::Model;
use process::{Disks, Process, STATE};

const RESTARTS: usize = 3;
const CAPACITY: u64 = 64 << 20;
const LAYOUTS: [&str; 9] = ["1+1", "1+1", "1+2", "2+1", "2+1", "2+2", "2+2", "3+2", "4+2"];
/// Longer than the journal waits for a straggler once it has a quorum.
const STALL: Duration = Duration::from_millis(450);
const SPARE: &str = "/spare";

struct Trial {
    random: fastrand::Rng,
    model: Model,
    disks: Arc<Disks>,
    choices: Choices,
    /// The parity that every chunk has at least.
    parity: usize,
    zones: usize,
    pack_below: u64,
    /// The drives that a start names, and those that are to join them.
    drives: Vec<PathBuf>,
    joining: Vec<PathBuf>,
    /// Every disk as it was at the end of an earlier run, and the drives of that time.
    backup: Option<(Arc<Disks>, Vec<PathBuf>)>,
    /// Whether drives have lost anything since the last repair.
    harmed: bool,
}

/// The files that hold shards or commits, or say where they are.
fn holds_data(name: FileName) -> bool {
    matches!(
        name,
        FileName::Segment(_) | FileName::Journal(_) | FileName::Run(_) | FileName::Register(Register::Anchor)
    )
}

/// Work that an operator starts while the clients are busy.
async fn operate(process: &Process, mut random: fastrand::Rng) {
    let (store, map) = (process.store(), process.store().map());
    let (layout, server) = (store.policy().store.layout, random.choice(&map.members).unwrap());
    let job = match random.u8(..10) {
        0 | 1 => {
            if let Ok(bucket) = process.context.objects.bucket_id("model").await {
                let narrower = Layout::new(random.usize(1..=layout.k()), layout.m()).ok();
                let _ = store.protect(bucket, random.choice(Codec::ALL), narrower.map(Some)).await;
            }
            JobKind::Protect
        }
        2 => {
            let _ = store.add_server(SPARE, Some(server.zone.clone())).await;
            JobKind::Rebalance
        }
        3 => {
            let _ = store.drain_server(server.id, Some(layout)).await;
            JobKind::Rebalance
        }
        4 => {
            for drained in map.members.iter().filter(|member| member.role == Role::Drained) {
                let _ = store.remove_server(drained.id).await;
            }
            let _ = store.copy_catalog().await;
            JobKind::Repair
        }
        5 => JobKind::Repair,
        _ => JobKind::Gc,
    };
    process.job(job).await;
}

impl Trial {
    fn new(seed: u64) -> Trial {
        let mut random = fastrand::Rng::with_seed(seed);
        let layout: Layout = random.choice(LAYOUTS).unwrap().parse().unwrap();
        // One store in five starts as two drives of one machine, and grows to three machines.
        let grows = random.u8(..5) == 0;
        let count = if grows { 6 } else { layout.width() + random.usize(..3) };
        let mut drives: Vec<PathBuf> = (0..count).map(|at| format!("/{at}").into()).collect();
        let all = drives.iter().cloned().chain([STATE.into(), SPARE.into()]);
        let disks = all.map(|at| (at, SimulatedDisk::new(random.u64(..), CAPACITY))).collect();
        let choices =
            Choices { codec: random.choice(Codec::ALL), layout: Some((!grows).then_some(layout)), parity_step: None };
        Trial {
            joining: drives.split_off(if grows { 2 } else { count }),
            parity: if grows { 1 } else { layout.m() },
            zones: if grows { 1 } else { random.usize(1..=3) },
            disks: Arc::new(Disks(Mutex::new(disks))),
            pack_below: [0, 1000, 128 << 10][random.usize(..3)],
            model: Model::default(),
            backup: None,
            harmed: false,
            random,
            choices,
            drives,
        }
    }

    fn chance(&mut self, one_in: u8) -> bool {
        self.random.u8(..one_in) == 0
    }

    /// Runs one process, and stops it with a power cut or a kill.
    fn run_process<T>(&mut self, work: impl AsyncFnOnce(&mut Trial) -> T) -> T {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let outcome = runtime.block_on(work(self));
        let stop = if self.chance(4) { SimulatedDisk::kill } else { SimulatedDisk::crash };
        self.disks = self.disks.map(stop);
        runtime.shutdown_background();
        outcome
    }

    /// Starts the store, which must have lost nothing, and makes it whole.
    async fn start(&mut self) -> Process {
        let process = Process::start(self.disks.clone(), &self.drives, self.choices).await.unwrap();
        process.store().blobs.set_pack_below(self.pack_below);
        self.model.check(&process).await;
        if std::mem::take(&mut self.harmed) {
            assert!(
                process.job(JobKind::Repair).await,
                "{:?}",
                process.context.progress.lock().job(JobKind::Repair).last
            );
        }
        process
    }

    async fn create(&mut self) {
        let (process, zones) = (self.start().await, self.zones);
        assert!(process.succeeds(http::Request::put("/model"), Bytes::new()).await);
        let spread = process.store().change(|map, _, _| {
            map.members.iter_mut().for_each(|member| member.zone = (member.id.0 as usize % zones).to_string());
            Ok(())
        });
        spread.await.unwrap();
        process.store().maintain_journal().await.unwrap();
    }

    async fn race(&mut self, process: &Process, power_cut_after: Option<u32>) {
        let errors = [0.0, 0.0, 0.01, 0.08][self.random.usize(..4)];
        self.disks.set_faults(|| Faults {
            write_errors: errors,
            read_errors: errors / 4.0,
            power_cut_after: power_cut_after.map(|after| after + self.random.u32(..8)),
        });
        let passes = self.random.usize(..4);
        let pack = async {
            for _ in 0..passes {
                let _ = jobs::pack::finish(&process.context, true).await;
            }
        };
        tokio::join!(operate(process, self.random.fork()), pack, self.model.steps(process, &mut self.random));
    }

    /// The power goes in the middle of things, and then perhaps `m` drives and the state directory are lost.
    fn crash(&mut self) {
        self.run_process(async |trial| {
            let (process, lasts) = (trial.start().await, trial.random.u32(4..150));
            trial.race(&process, Some(lasts)).await;
        });
        self.harmed = self.chance(3);
        for drive in self.random.choose_multiple(&self.drives, if self.harmed { self.parity } else { 0 }) {
            self.disks.at(drive).wipe();
        }
        if self.chance(3) {
            self.disks.at(STATE).wipe();
        }
    }

    /// Things go wrong and calm down, and status says what may fail.
    async fn promise(&mut self) -> Status {
        let process = self.start().await;
        for (drive, zone) in std::mem::take(&mut self.joining).into_iter().zip(["b", "c"].into_iter().cycle()) {
            process.store().add_server(drive.to_str().unwrap(), Some(zone.into())).await.unwrap();
            self.drives.push(drive);
            process.job(JobKind::Rebalance).await;
        }
        self.race(&process, None).await;
        self.disks.set_faults(Faults::default);
        if !self.chance(4) && process.job(JobKind::Repair).await && self.chance(2) {
            let count = self.random.usize(1..=self.parity);
            for drive in self.random.choose_multiple(&self.drives, count) {
                (0..self.random.usize(1..4)).for_each(|_| self.disks.at(drive).damage_file(holds_data));
            }
            if self.chance(2) {
                process.job(JobKind::Repair).await;
            }
        }
        self.model.steps(&process, &mut self.random).await;
        let status = process.status().await;
        process.check_digests().await;
        status
    }

    /// As many servers or zones as status allows, with those of the backup first if it has few.
    fn victims(&mut self, status: &Status) -> Vec<PathBuf> {
        let mut servers: Vec<_> = status.servers.iter().map(|it| (PathBuf::from(&it.address), &it.zone)).collect();
        self.random.shuffle(&mut servers);
        if let Some((_, old)) = self.backup.as_ref().filter(|_| self.random.bool()) {
            servers.sort_by_key(|(drive, _)| !old.contains(drive));
        }
        if status.tolerance.zones == 0 || self.chance(3) {
            return servers.into_iter().take(status.tolerance.servers as usize).map(|(drive, _)| drive).collect();
        }
        let mut zones = BTreeSet::new();
        servers.retain(|(_, zone)| {
            zones.contains(zone) || (zones.len() < status.tolerance.zones as usize && zones.insert(*zone))
        });
        servers.into_iter().map(|(drive, _)| drive).collect()
    }

    /// Whatever status says may fail does: it is emptied, damaged, or put back from the backup.
    fn break_promise(&mut self) {
        let status = self.run_process(Trial::promise);
        assert_eq!(status.chunks.lost, 0, "{status:?}");
        let victims = self.victims(&status);
        self.harmed = true;
        match (self.random.u8(..4), self.backup.clone()) {
            (0, _) => {
                victims.iter().for_each(|drive| (0..3).for_each(|_| self.disks.at(drive).damage_file(holds_data)))
            }
            (1 | 2, Some((backup, old))) if old.iter().all(|drive| victims.contains(drive)) => {
                self.restore_by_mistake(&backup, &old);
            }
            (1 | 2, Some((backup, _))) => {
                victims.iter().for_each(|drive| self.disks.put_back(drive, &backup));
                // Being slow is no fault, so any other drive may be.
                let others = self.drives.iter().filter(|drive| !victims.contains(drive));
                if let Some(slow) = self.random.choice(others.collect::<Vec<_>>()).filter(|_| self.random.bool()) {
                    self.disks.at(slow).stall_once(STALL);
                }
            }
            _ => victims.iter().for_each(|drive| self.disks.at(drive).wipe()),
        }
        match (self.random.u8(..3), &self.backup) {
            (0, Some((backup, _)))
                if !victims.is_empty() && self.drives.len() == self.backup.as_ref().unwrap().1.len() =>
            {
                self.disks.put_back(STATE, backup);
            }
            (0 | 1, _) => self.disks.at(STATE).wipe(),
            _ => {}
        }
    }

    /// The first machine is put back from before the store grew, and is given the other servers again. The operator then
    /// sees the mistake, and empties that machine.
    fn restore_by_mistake(&mut self, backup: &Disks, old: &[PathBuf]) {
        let machine = || old.iter().cloned().chain([STATE.into()]);
        machine().for_each(|directory| self.disks.put_back(directory, backup));
        self.run_process(async |trial| {
            let Ok(process) = Process::start(trial.disks.clone(), old, trial.choices).await else { return };
            for drive in trial.drives.iter().filter(|drive| !old.contains(drive)) {
                let _ = process.store().add_server(drive.to_str().unwrap(), None).await;
                let _ = process.store().maintain_journal().await;
            }
        });
        machine().for_each(|directory| self.disks.at(directory).wipe());
    }

    fn run(mut self) {
        self.run_process(Trial::create);
        for _ in 0..RESTARTS {
            if !self.harmed && (self.backup.is_none() || self.chance(3)) {
                self.backup = Some((self.disks.map(SimulatedDisk::copy), self.drives.clone()));
            }
            if self.chance(2) { self.crash() } else { self.break_promise() }
        }
        self.run_process(async |trial| drop(trial.start().await));
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_deleted_object_returns() {
    let number = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let first = number("TOMOS_FIRST_SEED", 0);
    let (next, end, failed) = (AtomicU64::new(first), first + number("TOMOS_SEEDS", 100), Mutex::new(Vec::new()));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|&seed| seed < end) {
            if std::panic::catch_unwind(|| Trial::new(seed).run()).is_err() {
                eprintln!("seed {seed} failed");
                failed.lock().push(seed);
            }
        }
    };
    // A trial spends much of its time waiting for a stalled drive or another thread.
    let threads = 3 * std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    assert_eq!(failed.into_inner(), [0; 0]);
}
