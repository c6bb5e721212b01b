//! What the embedded catalog does about each kind of loss, one case at a time.

use std::sync::Arc;

use futures_util::TryStreamExt;
use tomos_chunkstore::disk::{Disk, Faults, FileName, SimulatedDisk};
use tomos_chunkstore::map::Map;
use tomos_chunkstore::{Cluster, StoreId};

use super::{CAPACITY, Machine, STORE, copy_of, filled, put, state};
use crate::catalog::tests::State;
use crate::catalog::{Batch, Embedded, Protection, Start, Target, TransferError, import, map_key};

async fn refusal(machine: &Machine, start: Start) -> String {
    machine.open(start).await.err().expect("it should refuse").to_string()
}

fn trust() -> Start {
    let mut extra = Batch::default();
    extra.put_bytes(b"trusted".to_vec(), vec![1]);
    Start::TrustIndex { extra }
}

fn with_extra(state: &State) -> State {
    let Start::TrustIndex { extra } = trust() else { unreachable!() };
    state.after(&extra)
}

fn is_journal(name: FileName) -> bool {
    matches!(name, FileName::Journal(_))
}

#[tokio::test]
async fn any_two_drives_and_the_index_can_be_lost_again_and_again() {
    let (mut machine, _, expected) = filled(6).await;
    for round in 0..4 {
        machine.cut_power();
        machine.state.wipe();
        machine.ids()[round..round + 2].iter().for_each(|drive| machine.replace_drive(*drive));
        let embedded = machine.open(Start::Recover).await.unwrap();
        assert_eq!(state(&embedded).await, expected);
        assert_eq!(embedded.protection(), Protection { intended: 2, achieved: 0 });
        embedded.maintain(machine.layout, false).await.unwrap();
        assert_eq!(embedded.protection(), Protection { intended: 2, achieved: 2 });
    }
}

#[tokio::test]
async fn too_few_drives_are_refused_until_the_operator_trusts_the_index() {
    let (mut machine, embedded, expected) = filled(6).await;
    embedded.close().await;
    machine.cut_power();
    let away = &machine.ids()[..3];
    machine.set_up(away, false);
    for start in [Start::Recover, Start::Create { layout: machine.layout }] {
        let message = refusal(&machine, start).await;
        assert!(
            message.contains("only 3 of the journal's 6 drives") && message.contains("--trust-state-dir"),
            "{message}"
        );
    }
    let embedded = machine.open(trust()).await.unwrap();
    assert_eq!(state(&embedded).await, with_extra(&expected));
    put(&embedded, "later", 10).await.unwrap();
    let expected = state(&embedded).await;

    machine.cut_power();
    machine.state.wipe();
    machine.set_up(away, true);
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
}

#[tokio::test]
async fn trust_changes_nothing_if_the_journal_can_be_recovered_and_needs_an_index_if_not() {
    let (mut machine, _, expected) = filled(6).await;
    machine.cut_power();
    assert_eq!(state(&machine.open(trust()).await.unwrap()).await, expected);
    machine.cut_power();
    machine.state.wipe();
    machine.set_up(&machine.ids()[..3], false);
    assert!(refusal(&machine, trust()).await.contains("no intact index"));
}

#[tokio::test]
async fn rot_in_the_last_commit_is_not_taken_for_a_commit_that_never_finished() {
    let (mut machine, embedded, _) = filled(6).await;
    let last_byte = |disk: &SimulatedDisk| {
        let name = disk.list().unwrap().into_iter().filter(|name| is_journal(*name)).max().unwrap();
        let file = disk.open(name).unwrap();
        let bytes = file.read(0, file.size().unwrap() as usize).unwrap();
        (file, bytes.iter().rposition(|byte| *byte != 0).unwrap() as u64)
    };
    put(&embedded, "last", 2000).await.unwrap();
    for drive in &machine.ids()[..3] {
        let (file, end) = last_byte(machine.disk(*drive));
        file.write(end - 100, &[b"rot"]).unwrap();
    }
    machine.stop(SimulatedDisk::kill);
    machine.state.wipe();
    assert!(refusal(&machine, Start::Recover).await.contains("only 3 of"));
}

#[tokio::test]
async fn a_half_written_commit_that_one_recovery_did_not_find_is_not_found_by_the_next() {
    let (mut machine, embedded, expected) = filled(6).await;
    let ids = machine.ids();
    for (at, drive) in ids.iter().enumerate() {
        // Four drives flush their shards and write their marks. Then the power is gone, and there is no second try.
        machine
            .disk(*drive)
            .set_faults(Faults { power_cut_after: Some(if at < 4 { 3 } else { 0 }), ..Faults::default() });
    }
    put(&embedded, "half written", 10).await.unwrap_err();
    for away in [&ids[..2], &ids[4..]] {
        machine.cut_power();
        machine.set_up(&ids, true);
        machine.set_up(away, false);
        assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
    }
}

#[tokio::test]
async fn a_flipped_bit_anywhere_in_the_head_of_the_index_costs_nothing() {
    let (mut machine, embedded, expected) = filled(6).await;
    embedded.close().await;
    for at in 0..320 {
        let file = machine.state.open(FileName::Catalog).unwrap();
        file.write(at, &[&[file.read(at, 1).unwrap()[0] ^ 1 << machine.random.u8(..8)]]).unwrap();
        let embedded = machine.open(Start::Recover).await.unwrap();
        assert_eq!(state(&embedded).await, expected, "byte {at}");
        embedded.maintain(machine.layout, false).await.unwrap();
        embedded.close().await;
    }
}

#[tokio::test]
async fn a_drive_without_its_log_files_is_silent_not_empty() {
    let (mut machine, ..) = filled(6).await;
    machine.cut_power();
    machine.state.wipe();
    for drive in &machine.ids()[..3] {
        let disk = machine.disk(*drive);
        disk.remove(disk.list().unwrap().into_iter().filter(|name| is_journal(*name)).max().unwrap()).unwrap();
    }
    assert!(refusal(&machine, Start::Recover).await.contains("too few shards of entry 1"));
}

#[tokio::test]
async fn verifying_counts_rot_in_the_snapshot_until_it_is_mended() {
    let (machine, embedded, _) = filled(6).await;
    // The snapshot of a new journal is its first file.
    let snapshot = machine.disk(machine.ids()[1]).open(FileName::Journal(0)).unwrap();
    assert_eq!(embedded.verify().await, 0);
    snapshot.write(0, &[b"rot!"]).unwrap();
    assert_eq!(embedded.verify().await, 1);
    embedded.maintain(machine.layout, false).await.unwrap();
    assert_eq!(embedded.verify().await, 0);
}

#[tokio::test]
async fn verifying_finds_rot_and_mends_it() {
    let (mut machine, embedded, expected) = filled(6).await;
    let ids = machine.ids();
    ids[..2].iter().for_each(|drive| machine.disk(*drive).flip_bits(50, |_| true));
    embedded.maintain(machine.layout, true).await.unwrap();
    machine.cut_power();
    machine.state.wipe();
    machine.set_up(&ids[4..], false);
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
}

#[tokio::test]
async fn a_start_notices_a_drive_that_was_put_back_from_an_old_copy() {
    let (mut machine, embedded, _) = filled(6).await;
    let ids = machine.ids();
    let copy = copy_of(machine.disk(ids[0]));
    put(&embedded, "later", 10).await.unwrap();
    let expected = state(&embedded).await;
    embedded.close().await;
    machine.restore_drive(ids[0], copy);
    machine.open(Start::Recover).await.unwrap().maintain(machine.layout, false).await.unwrap();
    machine.cut_power();
    machine.state.wipe();
    machine.set_up(&ids[4..], false);
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
}

#[tokio::test]
async fn an_index_that_rots_in_use_is_rebuilt_under_its_readers() {
    let (machine, embedded, _) = filled(6).await;
    // More than redb keeps in its cache.
    for key in 0..16 {
        put(&embedded, &format!("large {key}"), 1_000_000).await.unwrap();
    }
    embedded.0.running.flush().await.unwrap();
    let (before, contents) = (state(&embedded).await, embedded.0.running.contents().unwrap());
    machine.state.flip_bits(2000, |_| true);
    assert_eq!(state(&embedded).await, before);
    assert!(!Arc::ptr_eq(&contents, &embedded.0.running.contents().unwrap()));
    put(&embedded, "after", 1).await.unwrap();
}

#[tokio::test]
async fn another_stores_index_and_an_index_ahead_of_the_drives_are_refused_and_kept() {
    let (mut machine, embedded, expected) = filled(6).await;
    embedded.close().await;
    let mut empty = Machine::new(2, "4+2", 6);
    empty.create().await.close().await;
    empty.state = machine.state.clone();
    assert!(refusal(&empty, Start::Recover).await.contains("the index is at entry 3"));
    let other = Embedded::open_on(Arc::new(machine.state.clone()), StoreId(2), empty.members, Start::Recover).await;
    assert!(other.err().unwrap().to_string().contains("holds the catalog of store 0000000000000001"));

    machine.ids().into_iter().for_each(|drive| machine.replace_drive(drive));
    assert!(refusal(&machine, Start::Create { layout: machine.layout }).await.contains("no drive that answered"));
    assert_eq!(state(&machine.open(trust()).await.unwrap()).await, with_extra(&expected));
}

#[tokio::test]
async fn commits_need_three_drives_and_succeed_again_when_they_return() {
    let (mut machine, embedded, _) = filled(6).await;
    let ids = machine.ids();
    machine.set_up(&ids[..3], false);
    put(&embedded, "narrow", 100).await.unwrap();
    let expected = state(&embedded).await;
    machine.set_up(&ids[..4], false);
    let error = put(&embedded, "refused", 100).await.unwrap_err().to_string();
    assert!(error.contains("needs 3 drives, and 2 can take it"), "{error}");
    assert_eq!(state(&embedded).await, expected);
    machine.set_up(&ids, true);
    put(&embedded, "wide", 100).await.unwrap();
}

#[tokio::test]
async fn an_emptied_drive_that_every_commit_needs_is_taken_back_without_a_restart() {
    let mut machine = Machine::new(1, "1+1", 2);
    let (embedded, drive) = (machine.create().await, machine.ids()[0]);
    put(&embedded, "before", 10).await.unwrap();
    machine.disk(drive).wipe();
    machine.restart_server(drive, SimulatedDisk::kill);
    assert!(put(&embedded, "refused", 10).await.is_err());
    put(&embedded, "after", 10).await.unwrap();
    embedded.maintain(machine.layout, false).await.unwrap();
    assert_eq!(embedded.protection().achieved, 1);
}

#[tokio::test]
async fn commits_go_round_a_hung_drive() {
    let (mut machine, embedded, _) = filled(6).await;
    let ids = machine.ids();
    machine.members.set_hung(ids[0], true);
    // Each would take ten seconds if it waited for the hung drive.
    for key in 0..200 {
        put(&embedded, &key.to_string(), 10).await.unwrap();
    }
    let expected = state(&embedded).await;
    machine.cut_power();
    machine.state.wipe();
    machine.set_up(&ids[4..], false);
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
}

#[tokio::test]
async fn the_first_writer_stops_serving_once_a_second_has_sealed_the_drives() {
    let (mut machine, first, expected) = filled(6).await;
    machine.state = SimulatedDisk::new(0, CAPACITY);
    let second = machine.open(Start::Recover).await.unwrap();
    assert!(put(&first, "late", 1).await.unwrap_err().to_string().contains("another process"));
    assert!(first.catalog().get_raw(&[b"a"]).await.is_err());
    assert_eq!(state(&second).await, expected);
}

#[tokio::test]
async fn the_journal_spreads_over_zones_and_leaves_a_draining_drive() {
    let (mut machine, embedded, _) = filled(7).await;
    let east: Vec<_> = (0..3).map(|_| machine.add_drive("east")).collect();
    let draining = machine.ids().into_iter().find(|drive| embedded.uses(*drive)).unwrap();
    machine.update(draining, |candidate| candidate.active = false);
    embedded.maintain(machine.layout, false).await.unwrap();
    assert!(east.iter().all(|drive| embedded.uses(*drive)) && !embedded.uses(draining));
    assert!(!machine.disk(draining).list().unwrap().into_iter().any(is_journal));
}

#[tokio::test]
async fn old_entries_are_trimmed_and_an_idle_catalog_touches_no_drive() {
    let (machine, embedded, _) = filled(6).await;
    for _ in 0..200 {
        put(&embedded, "again", 500_000).await.unwrap();
        embedded.maintain(machine.layout, false).await.unwrap();
        assert!(machine.members.bytes() < 102 << 20);
    }
    let dead = Faults { power_cut_after: Some(0), ..Faults::default() };
    machine.drives.values().for_each(|(_, disk)| disk.set_faults(dead));
    for _ in 0..5 {
        embedded.maintain(machine.layout, false).await.unwrap();
    }
    assert_eq!(embedded.protection().achieved, 2);
}

#[tokio::test]
async fn an_import_into_a_state_directory_takes_effect_only_when_trusted() {
    let (machine, embedded, _) = filled(6).await;
    let (mut batch, map) = (Batch::default(), Cluster::simulated(6, machine.layout).await.0.map());
    batch.put(map_key(), &Map { store: STORE, ..Map::clone(&map) });
    embedded.catalog().commit(batch).await.unwrap();
    let exported = state(&embedded).await;
    let file = embedded.catalog().export().try_collect::<Vec<_>>().await.unwrap().concat();
    put(&embedded, "after the export", 1).await.unwrap();
    embedded.close().await;

    let directory = tempfile::tempdir().unwrap();
    let target = Target::StateDir(directory.path().into());
    let cut_short = import(&target, &file[..file.len() - 1], Batch::default()).await;
    assert!(matches!(cut_short, Err(TransferError::Damaged(_))));
    assert_eq!(import(&target, &file[..], Batch::default()).await.unwrap().entries, 5);
    assert!(matches!(import(&target, &file[..], Batch::default()).await, Err(TransferError::NotEmpty(_))));

    let state_dir = Arc::new(tomos_chunkstore::disk::Directory::new(directory.path()));
    state_dir.lock().unwrap();
    let open = |start| Embedded::open_on(state_dir.clone(), STORE, machine.members.clone(), start);
    assert!(open(Start::Recover).await.err().unwrap().to_string().contains("imported catalog"));
    let embedded = open(trust()).await.unwrap();
    assert!(import(&target, &file[..], Batch::default()).await.unwrap_err().to_string().contains("another process"));
    embedded.close().await;
    assert_eq!(state(&open(Start::Recover).await.unwrap()).await, with_extra(&exported));
    machine.state.wipe();
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, with_extra(&exported));
}
