//! A drive's side of the journal, under faults and under requests that no sound writer sends.

use proptest::prelude::*;
use tomos_codec::Layout;

use super::*;
use crate::StoreId;
use crate::disk::{Faults, SimulatedDisk};
use crate::journal_files::anchor::Position;

fn ballot(generation: u64, count: u64) -> Ballot {
    Ballot { generation, count }
}

fn append(ballot: Ballot, entry: u64) -> Ask {
    let (position, layout) = (Position { entry, digest: 0 }, Layout::new(1, 0).unwrap());
    let record = Record { ballot, position, layout, index: 0, len: 1, shard: vec![1].into() };
    Ask::Append { cut: Ballot::default(), record }
}

fn install(ballot: Ballot) -> Ask {
    Ask::Install { ballot, anchor: None, trim: false }
}

fn open(disk: &SimulatedDisk) -> JournalFiles {
    JournalFiles::open(Arc::new(disk.clone()), Arc::default()).unwrap()
}

#[test]
fn a_seal_outlives_a_power_cut_and_does_not_end_a_drives_being_blank() {
    let disk = SimulatedDisk::new(0, 1 << 20);
    let files = open(&disk);
    for ask in [Ask::Seal { generation: 1 }, append(ballot(1, 1), 1), Ask::Status] {
        assert!(matches!(files.answer(ask), Ok(Answer::Blank)));
    }
    files.answer(install(ballot(1, 2))).unwrap();
    files.answer(Ask::Seal { generation: 2 }).unwrap();
    let files = open(&disk.crash());
    assert!(matches!(files.answer(append(ballot(1, 3), 1)), Ok(Answer::Fenced)));
    assert!(matches!(files.answer(append(ballot(2, 2), 1)), Ok(Answer::Done)));
    assert!(files.answer(append(ballot(2, 1), 1)).is_err());
}

#[test]
fn a_snapshot_does_not_go_on_across_a_restart_that_may_have_cost_it_a_piece() {
    let (disk, snapshot) = (SimulatedDisk::new(0, 1 << 20), ballot(1, 2));
    let piece = |offset| Ask::WritePiece { snapshot, offset, shard: vec![1; 6].into(), flush: false };
    let files = open(&disk);
    files.answer(install(ballot(1, 1))).unwrap();
    files.answer(piece(0)).unwrap();
    assert!(files.answer(piece(20)).is_err());
    assert!(open(&disk.crash()).answer(piece(10)).is_err());
}

#[test]
fn failed_writes_and_power_cuts_neither_lose_a_record_nor_look_like_damage() {
    let (set, snapshot) = Default::default();
    let (leaving, former) = Default::default();
    let anchor = Anchor { store: StoreId(1), ballot: ballot(1, 0), set, leaving, former, floor: 0, snapshot };
    for seed in 0..500 {
        let (mut random, disk) = (fastrand::Rng::with_seed(seed), SimulatedDisk::new(seed, 1 << 20));
        let (files, mut acknowledged) = (open(&disk), Vec::new());
        files.answer(install(ballot(1, 0))).unwrap();
        disk.set_faults(Faults { write_errors: 0.15, ..Faults::default() });
        for count in 1..12 {
            if random.bool() {
                acknowledged.extend(files.answer(append(ballot(1, count), count)).ok().map(|_| count));
            } else {
                drop(files.answer(Ask::Install { ballot: ballot(1, count), anchor: Some(anchor.clone()), trim: true }));
            }
        }
        let (files, mut from) = (open(&if random.bool() { disk.crash() } else { disk.kill() }), Some(0));
        while let Some(file) = from {
            let read = files.answer(Ask::ReadLog { cut: Ballot::default(), entry: 0, file });
            let Ok(Answer::Log { records, next }) = read else { panic!("seed {seed}: {read:?}") };
            assert!(!records.contains(&None), "seed {seed}");
            acknowledged.retain(|entry| records.iter().flatten().all(|record| record.position.entry != *entry));
            from = next;
        }
        assert_eq!(acknowledged, [], "seed {seed}");
    }
}

fn ask() -> impl Strategy<Value = Ask> {
    let number = || prop::sample::select(vec![0, 1, 2, 10, 1 << 40, u64::MAX]);
    (0..5, [number(), number(), number(), number()]).prop_map(|(kind, [a, b, c, d])| match kind {
        0 => install(ballot(a, b)),
        1 => append(ballot(a, b), c),
        2 => Ask::ReadLog { cut: ballot(a, b), entry: c, file: d },
        3 => Ask::WritePiece { snapshot: ballot(a, b), offset: c, shard: vec![0; 6].into(), flush: true },
        _ => Ask::ReadPiece { snapshot: ballot(a, b), offset: c, len: d as usize },
    })
}

proptest! {
    #[test]
    fn no_request_causes_a_panic_or_takes_more_space_than_it_carries(
        asks in prop::collection::vec(ask(), 0..30), noise in prop::collection::vec(any::<u8>(), 0..80)
    ) {
        let disk = SimulatedDisk::new(0, 1 << 30);
        let files = open(&disk);
        for request in asks.into_iter().map(Request).chain(postcard::from_bytes(&noise)) {
            let before = disk.used();
            drop(files.handle(request));
            prop_assert!(disk.used() <= before + 8192);
        }
        prop_assert_eq!(files.bytes(), open(&disk).bytes());
    }
}
