//! The engine against a model, on a disk that crashes and fails; and what damage to its files costs.

use std::collections::HashMap;
use std::sync::Arc;

use proptest::prelude::*;
use tomos_codec::{Codec, Layout};

use super::record::{Header, Site};
use super::{Engine, Occupied, ReadMode, State, Stored};
use crate::ChunkEncoder;
use crate::disk::{Disk, Faults, FileName, Register, SimulatedDisk};
use crate::ids::{BlobId, ChunkId, EncodingId, LeaseId};

const NONCE: u64 = 7;
const CAPACITY: u64 = 256 << 10;

fn id(serial: u32) -> ChunkId {
    ChunkId { blob: BlobId { lease: LeaseId(1), serial: serial / 2 }, index: 0, encoding: EncodingId(serial % 2) }
}

fn shard_of(id: ChunkId, index: usize, bytes: &[u8]) -> Stored {
    let mut encoder = ChunkEncoder::new(id, Codec::Rs, Layout::new(1, 1).unwrap(), bytes.len());
    encoder.push(bytes);
    encoder.finish().shards.swap_remove(index)
}

/// A shard whose bytes follow from its chunk.
fn shard(serial: u32, index: usize) -> Stored {
    let mut random = fastrand::Rng::with_seed(serial.into());
    shard_of(id(serial), index, &(0..random.usize(1..1500)).map(|_| random.u8(..)).collect::<Vec<_>>())
}

fn open(disk: &SimulatedDisk) -> Engine {
    Engine::open(Arc::new(disk.clone()), NONCE, false, Default::default()).unwrap()
}

/// The number of the intact shard that the engine holds of a chunk.
fn held(engine: &Engine, serial: u32) -> Option<usize> {
    let stored = engine.check(id(serial), false).unwrap()?.1?;
    assert_eq!(stored.payload, shard(serial, stored.shard.index.into()).payload);
    Some(stored.shard.index.into())
}

/// What a chunk must be after any crash. One that is in no entry may be anything.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Promise {
    Held(usize),
    Gone,
}

struct Trial {
    random: fastrand::Rng,
    disk: SimulatedDisk,
    engine: Engine,
    promises: HashMap<u32, Promise>,
}

impl Trial {
    fn append(&mut self) {
        let wanted: Vec<_> =
            (0..self.random.usize(1..6)).map(|_| (self.random.u32(..120), self.random.usize(..2))).collect();
        let shards: Vec<_> = wanted.iter().map(|&(serial, index)| shard(serial, index)).collect();
        let outcomes = self.engine.append(&shards.iter().collect::<Vec<_>>());
        for (at, &(serial, index)) in wanted.iter().enumerate() {
            let before = self.promises.get(&serial).copied();
            match outcomes.as_ref().map(|outcomes| outcomes[at]) {
                Ok(Ok(())) => {
                    assert_ne!(before, Some(Promise::Held(1 - index)), "took a second shard of a chunk");
                    self.promises.insert(serial, Promise::Held(index));
                }
                Ok(Err(Occupied)) => assert!(before.is_none_or(|it| it == Promise::Held(1 - index)), "{before:?}"),
                Err(_) if before == Some(Promise::Gone) => drop(self.promises.remove(&serial)),
                Err(_) => {}
            }
        }
    }

    fn delete(&mut self) {
        let serials: Vec<_> = (0..self.random.usize(1..12)).map(|_| self.random.u32(..120)).collect();
        let outcome = self.engine.delete(&serials.iter().map(|&serial| (id(serial), None)).collect::<Vec<_>>());
        for serial in serials {
            match outcome {
                Ok(()) => self.promises.insert(serial, Promise::Gone),
                Err(_) => self.promises.remove(&serial),
            };
        }
    }

    fn restart(&mut self) {
        loop {
            self.disk = if self.random.u8(..4) == 0 { self.disk.kill() } else { self.disk.crash() };
            // Recovery itself may be cut short.
            let power_cut_after = (self.random.u8(..4) == 0).then(|| self.random.u32(..8));
            self.disk.set_faults(Faults { power_cut_after, ..Faults::default() });
            match Engine::open(Arc::new(self.disk.clone()), NONCE, false, Default::default()) {
                Ok(engine) if power_cut_after.is_none() => break self.engine = engine,
                Err(error) if power_cut_after.is_none() => panic!("a sound disk did not open: {error}"),
                _ => {}
            }
        }
    }

    fn check(&self) {
        self.disk.set_faults(Faults::default());
        for (&serial, &promise) in &self.promises {
            match promise {
                Promise::Held(index) => assert_eq!(held(&self.engine, serial), Some(index), "chunk {serial} was lost"),
                Promise::Gone => {
                    assert_eq!(self.engine.get(id(serial), ReadMode::Wait).unwrap(), None, "{serial} came back")
                }
            }
        }
        let mut listed = Vec::new();
        let all = |entry| {
            listed.push(entry);
            true
        };
        self.engine.scan(0, all).unwrap();
        assert!(listed.is_sorted_by(|one, next| one.id() < next.id()));
        assert_eq!(listed.len() as u64, self.engine.usage().shards);
        for entry in listed.iter().filter(|entry| entry.state == State::Whole) {
            assert!(self.engine.check(entry.id(), false).unwrap().unwrap().1.is_some(), "a torn shard counts as whole");
        }
    }

    fn run(seed: u64) {
        let disk = SimulatedDisk::new(seed, CAPACITY);
        let mut trial =
            Trial { random: fastrand::Rng::with_seed(seed), engine: open(&disk), disk, promises: HashMap::new() };
        for _ in 0..6 {
            let errors = [0.0, 0.0, 0.03, 0.2][trial.random.usize(..4)];
            let power_cut_after = Some(trial.random.u32(..150));
            trial.disk.set_faults(Faults { write_errors: errors, read_errors: errors / 4.0, power_cut_after });
            for _ in 0..trial.random.usize(..30) {
                match trial.random.u8(..11) {
                    0..6 => trial.append(),
                    6..8 => trial.delete(),
                    8 => drop(trial.engine.compact(trial.random.u64(..60), || ())),
                    9 => drop(trial.engine.flush_index()),
                    _ => drop(trial.engine.merge()),
                }
                // Until a hole is mended it hides shards, also from a deletion.
                if trial.engine.mend_due() {
                    trial.promises.retain(|_, promise| *promise != Promise::Gone);
                    break;
                }
            }
            trial.restart();
            trial.check();
        }
    }
}

#[test]
fn no_acknowledged_shard_is_lost_and_no_deleted_one_returns() {
    let seeds = std::env::var("TOMOS_SEEDS").map_or(150, |count| count.parse().unwrap());
    for seed in 0..seeds {
        assert!(std::panic::catch_unwind(|| Trial::run(seed)).is_ok(), "seed {seed} failed");
    }
}

fn filled(count: u32) -> (SimulatedDisk, Engine) {
    let disk = SimulatedDisk::new(1, 4 << 20);
    let engine = open(&disk);
    for serial in 0..count {
        engine.append(&[&shard(serial, 0)]).unwrap();
        engine.merge().unwrap();
    }
    (disk, engine)
}

fn count_held(engine: &Engine, count: u32) -> usize {
    (0..count).filter_map(|serial| held(engine, serial)).count()
}

#[test]
fn an_append_and_freeing_a_segment_cost_the_same_with_ten_times_the_shards() {
    let costs = [1000, 10_000].map(|count| {
        let disk = SimulatedDisk::new(1, 512 << 10);
        let engine = open(&disk);
        disk.set_capacity(64 << 20);
        for serials in Vec::from_iter(0..count).chunks(20) {
            engine
                .append(&serials.iter().map(|&it| shard(it, 0)).collect::<Vec<_>>().iter().collect::<Vec<_>>())
                .unwrap();
            engine.merge().unwrap();
        }
        engine.delete(&(0..15).map(|serial| (id(serial), None)).collect::<Vec<_>>()).unwrap();
        engine.merge().unwrap();
        disk.start_metering();
        (count..count + 20).for_each(|serial| drop(engine.append(&[&shard(serial, 0)]).unwrap()));
        let appending = disk.work();
        disk.start_metering();
        assert!(engine.compact(20, || ()).unwrap() > 0);
        println!("{count} shards: 20 appends {appending:?}; freeing a segment {:?}", disk.work());
        [appending, disk.work()].map(|work| work.cost(1))
    });
    assert!((0..2).all(|at| costs[1][at] < costs[0][at] * 1.5), "{costs:?}");
}

#[test]
fn a_drive_needs_one_idle_checkpoint_after_its_writes() {
    let (_, engine) = filled(30);
    assert!(engine.idle_checkpoint_due());
    engine.flush_index().unwrap();
    assert!(!engine.idle_checkpoint_due());
    assert_eq!(count_held(&engine, 30), 30);
}

#[test]
fn an_index_with_more_pages_than_fences_finds_every_shard() {
    let (disk, engine) = filled(1200);
    assert_eq!(count_held(&engine, 1300), 1200);
    assert_eq!(count_held(&open(&disk.crash()), 1300), 1200);
}

#[test]
fn a_damaged_index_costs_no_shard() {
    for flips in [1, 2, 3, 5, 40] {
        let (disk, _) = filled(1200);
        disk.flip_bits(flips, |name| matches!(name, FileName::Run(_)));
        let engine = open(&disk.crash());
        engine.scan(0, |_| true).unwrap();
        assert!(flips > 1 || count_held(&engine, 1200) > 1000, "the rest is served meanwhile");
        engine.append(&[&shard(1200, 0)]).unwrap();
        drop((engine.merge(), engine.compact(0, || ())));
        engine.mend().unwrap();
        assert_eq!((count_held(&engine, 1201), engine.usage().shards), (1201, 1201));
        assert!(!engine.mend_due());
        assert_eq!(count_held(&open(&disk.crash()), 1201), 1201);
    }
}

#[test]
fn an_index_page_that_reads_well_again_hides_nothing_even_if_mending_cannot_finish() {
    let (disk, engine) = filled(20);
    engine.flush_index().unwrap();
    let disk = disk.crash();
    let run = disk.list().unwrap().into_iter().find(|name| matches!(name, FileName::Run(_))).unwrap();
    let run = disk.open(run).unwrap();
    let intact = run.read(100, 3).unwrap();
    run.write(100, &[b"rot"]).unwrap();
    let engine = open(&disk);
    assert!(engine.mend_due());

    run.write(100, &[&intact]).and_then(|()| run.sync()).unwrap();
    disk.set_faults(Faults { write_errors: 1.0, ..Faults::default() });
    assert!(engine.mend().is_err());
    assert!(!engine.may_hide(0..=u64::MAX));
    assert_eq!(count_held(&engine, 20), 20);
}

#[test]
fn a_drive_that_reads_nothing_for_a_while_loses_no_shard() {
    for with_rot in [false, true] {
        let (disk, _) = filled(300);
        disk.flip_bits(with_rot.into(), |name| matches!(name, FileName::Run(_)));
        let disk = disk.crash();
        let engine = open(&disk);
        engine.scan(0, |_| true).unwrap();
        disk.set_faults(Faults { read_errors: 1.0, ..Faults::default() });
        assert!(engine.scan(0, |_| true).is_err());
        assert!(with_rot || !engine.mend_due());
        drop((engine.mend(), engine.merge(), engine.compact(0, || ())));
        assert!(Engine::open(Arc::new(disk.clone()), 0, false, Default::default()).is_err());
        disk.set_faults(Faults::default());
        engine.mend().unwrap();
        engine.compact(0, || ()).unwrap();
        assert_eq!(count_held(&open(&disk.crash()), 300), 300);
    }
}

#[test]
fn a_walk_meets_every_live_shard_once_even_past_a_damaged_header() {
    let (disk, engine) = filled(300);
    engine.delete(&(0..300).step_by(3).map(|serial| (id(serial), None)).collect::<Vec<_>>()).unwrap();
    let broken = engine.get(id(7), ReadMode::Wait).unwrap().unwrap();
    disk.open(FileName::Segment(broken.segment)).unwrap().write(broken.offset.into(), &[b"gone"]).unwrap();
    let (mut next, mut met) = (Some(Default::default()), Vec::new());
    while let Some(from) = next {
        let meet = |entry: super::Entry| {
            met.push(entry.id());
            std::io::Result::Ok(())
        };
        next = engine.walk_live_shards(from, |passed| passed < 20_000, meet).unwrap();
    }
    assert_eq!(met, (0..300).filter(|serial| serial % 3 > 0).map(id).collect::<Vec<_>>());
}

#[test]
fn a_walk_has_a_segment_with_one_deleted_small_object_compacted_even_after_a_restart() {
    let (disk, engine) = filled(100);
    engine.delete(&[(id(0), None)]).unwrap();
    assert_eq!(engine.compact(90, || ()).unwrap(), 0);
    engine.walk_live_shards(Default::default(), |_| true, |_| std::io::Result::Ok(())).unwrap();
    let engine = open(&disk.crash());
    assert!(engine.compact(90, || ()).unwrap() > 0);
    assert_eq!(count_held(&engine, 100), 99);
}

#[test]
fn a_flipped_bit_costs_at_most_its_own_shard_even_with_no_index() {
    let (disk, _) = filled(200);
    disk.remove(FileName::Register(Register::Manifest)).unwrap();
    let segment = disk.open(FileName::Segment(1)).unwrap();
    segment.write(10, &[b"a damaged header"]).unwrap();
    segment.sync().unwrap();
    disk.flip_bits(20, |name| matches!(name, FileName::Segment(_)));
    assert!((179..200).contains(&count_held(&open(&disk.kill()), 200)));
}

#[test]
fn a_finding_about_a_shard_that_compaction_has_moved_is_not_dropped_in_silence() {
    let (_disk, engine) = filled(2);
    let checked = || engine.check(id(0), false).unwrap().unwrap().0;
    let before = checked();
    engine.delete(&[(id(1), None)]).unwrap();
    assert!(engine.compact(0, || ()).unwrap() > 0);
    assert!(!engine.mark(before, State::Damaged).unwrap());
    assert!(engine.mark(checked(), State::Damaged).unwrap());
    assert_eq!(checked().state, State::Damaged);
}

#[test]
fn an_uploaded_segment_is_not_mistaken_for_records() {
    let (donor, _) = filled(5);
    let segment = donor.open(FileName::Segment(1)).unwrap();
    let upload = shard_of(id(99), 0, &segment.read(0, segment.size().unwrap() as usize).unwrap());
    let disk = SimulatedDisk::new(1, CAPACITY);
    open(&disk).append(&[&upload]).unwrap();
    // With its own header gone, the scan must search through the upload's bytes.
    let own = disk.open(FileName::Segment(1)).unwrap();
    own.write(0, &[b"gone"]).unwrap();
    assert_eq!(open(&disk.kill()).usage().shards, 0);
}

#[test]
fn a_full_drive_compacts_within_its_reserve() {
    let disk = SimulatedDisk::new(1, 2 << 20);
    let (engine, mut count) = (open(&disk), 0);
    while disk.space().unwrap().available >= engine.reserve() {
        engine.append(&[&shard(count, 0)]).unwrap();
        engine.merge().unwrap();
        count += 1;
    }
    let full = disk.used();
    engine
        .delete(&(0..count).filter(|serial| serial % 4 > 0).map(|serial| (id(serial), None)).collect::<Vec<_>>())
        .unwrap();
    while engine.compact(5, || ()).unwrap() > 0 {}
    assert!(disk.used() < full / 2, "{} of {full} bytes are left", disk.used());
    assert_eq!(count_held(&engine, count), count.div_ceil(4) as usize);
}

proptest! {
    #[test]
    fn a_header_parses_only_unchanged_and_where_it_was_written(serial: u32, offset: u32, at: prop::sample::Index, bit in 0..8) {
        let Stored { shard, digests, .. } = shard(serial, 1);
        let (header, site) = (Header { shard, digests }, Site { nonce: NONCE, segment: 3, offset });
        let mut bytes = header.encode(site);
        prop_assert_eq!(Header::parse(&bytes, site), Some(header));
        prop_assert_eq!(Header::parse(&bytes, Site { offset: offset ^ 1u32 << bit, ..site }), None);
        prop_assert_eq!(Header::parse(&bytes[..at.index(bytes.len())], site), None);
        *at.get_mut(&mut bytes) ^= 1u8 << bit;
        prop_assert_eq!(Header::parse(&bytes, site), None);
    }

    #[test]
    fn arbitrary_bytes_are_no_header(tail: Vec<u8>) {
        let site = Site { nonce: NONCE, segment: 0, offset: 0 };
        prop_assert_eq!(Header::parse(&[b"\xd4SH\x01", &tail[..]].concat(), site), None);
    }
}
