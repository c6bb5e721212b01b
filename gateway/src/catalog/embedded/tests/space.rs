//! What commits, scans and snapshots cost, and when space is given back.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use futures_util::{StreamExt, TryStreamExt};
use tomos_chunkstore::disk::{Disk, FileName, SimulatedDisk};

use super::{Machine, filled, put, snapshot_entry, state, write_many};
use crate::catalog::embedded::view::ROWS_COPIED;
use crate::catalog::{Batch, KeyRange, Start};

const MIB: u64 = 1 << 20;

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn index_size(machine: &Machine) -> u64 {
    machine.state.inspect(FileName::Catalog).unwrap().size
}

fn drives_hold(machine: &Machine, needle: &[u8]) -> bool {
    let holds = |disk: &SimulatedDisk, name| {
        let file = disk.open(name).unwrap();
        memchr::memmem::find(&file.read(0, file.size().unwrap() as usize).unwrap(), needle).is_some()
    };
    machine.drives.values().any(|(_, disk)| disk.list().unwrap().into_iter().any(|name| holds(disk, name)))
}

#[tokio::test]
async fn a_seek_copies_few_of_the_recent_removals_that_follow_it() {
    let (_machine, embedded, _) = filled(6).await;
    write_many(&embedded, 0..8_002, Some(10)).await;
    embedded.0.running.flush().await.unwrap();
    write_many(&embedded, 1..8_001, None).await;
    let from = |start: &str| KeyRange { start: start.into(), end: b"z".to_vec() };
    let before = ROWS_COPIED.get();
    assert_eq!(embedded.catalog().scan(&from("a"), 2).await.unwrap().len(), 2);
    assert!(ROWS_COPIED.get() - before <= 16);
    let across = embedded.catalog().scan(&from("key"), 3).await.unwrap();
    assert!(across.iter().map(|(key, _)| key).eq([b"key 00000000", b"key 00008001"]));
}

#[tokio::test]
async fn a_commit_of_four_kibibytes_is_one_flush_of_space_that_each_drive_has_already() {
    let (machine, embedded, _) = filled(6).await;
    machine.start_metering();
    let mut dear = 0;
    for number in 0..2_500 {
        let before = machine.work().flushes;
        put(&embedded, &format!("i{number}"), 4096 + 300).await.unwrap();
        embedded.maintain(machine.layout, false).await.unwrap();
        dear += u32::from(machine.work().flushes - before != 6);
    }
    assert!(dear <= 50, "{dear} commits made a file grow");
    assert_eq!(snapshot_entry(&embedded), 0);
}

#[tokio::test]
async fn short_lived_values_cost_snapshots_of_less_than_their_log() {
    let (machine, embedded, _) = filled(6).await;
    let (mut written, mut last) = (0, 0);
    // Eight rounds of 64 KiB values are waiting at any time.
    for round in 0..120 {
        write_many(&embedded, round * 16..(round + 1) * 16, Some(64 << 10)).await;
        write_many(&embedded, round.saturating_sub(8) * 16..round.saturating_sub(7) * 16, None).await;
        embedded.maintain(machine.layout, false).await.unwrap();
        if std::mem::replace(&mut last, snapshot_entry(&embedded)) != last {
            written += embedded.0.running.journal.usage().snapshot_bytes;
        }
        assert!(machine.members.bytes() < 114 * MIB);
    }
    assert!((1..30 * MIB).contains(&written), "{written}");
}

#[tokio::test]
async fn a_quiet_catalog_gives_back_its_log_and_a_snapshot_of_deleted_values() {
    let (machine, embedded, _) = filled(6).await;
    let running = &embedded.0.running;
    for len in [Some(4096), None] {
        write_many(&embedded, 0..1000, len).await;
        let (before, began) = (snapshot_entry(&embedded), now());
        running.tidy_if_due(began).await.unwrap();
        assert_eq!(snapshot_entry(&embedded), before, "it is busy");
        running.tidy_if_due(began + 70).await.unwrap();
        assert!(snapshot_entry(&embedded) > before);
    }
    assert!(machine.members.bytes() < MIB / 4);
}

#[tokio::test]
async fn tidying_writes_a_snapshot_only_if_that_gives_back_a_quarter() {
    let (_machine, embedded, _) = filled(6).await;
    for (rows, writes) in [(100, false), (4000, true), (500, false), (1000, true)] {
        let before = snapshot_entry(&embedded);
        write_many(&embedded, 0..rows, Some(4096)).await;
        embedded.catalog().tidy().await.unwrap();
        assert_eq!(snapshot_entry(&embedded) > before, writes, "{rows}");
    }
}

#[tokio::test]
async fn a_deleted_value_leaves_the_drives_within_a_day_across_restarts() {
    let (mut machine, embedded, _) = filled(6).await;
    let (mut batch, began) = (Batch::default(), now());
    batch.put_bytes(b"key 00000000".to_vec(), b"a secret".repeat(100));
    embedded.catalog().commit(batch).await.unwrap();
    write_many(&embedded, 0..1, None).await;
    embedded.0.running.tidy_if_due(began).await.unwrap();
    for (hours, is_there) in [(12, true), (23, false)] {
        machine.cut_power();
        let embedded = machine.open(Start::Recover).await.unwrap();
        embedded.0.running.tidy_if_due(began + hours * 3600).await.unwrap();
        assert_eq!(drives_hold(&machine, b"a secret"), is_there);
        machine.start_metering();
        embedded.0.running.tidy_if_due(began + if is_there { hours } else { 1000 } * 3600).await.unwrap();
        assert_eq!(machine.work().flushes, 0, "nothing more is due");
    }
}

#[tokio::test]
async fn the_index_shrinks_while_commits_and_an_export_go_on() {
    let (mut machine, embedded, _) = filled(6).await;
    write_many(&embedded, 0..20_000, Some(1000)).await;
    embedded.0.running.flush().await.unwrap();
    let (export, large) = (embedded.catalog().export(), index_size(&machine));
    write_many(&embedded, 0..19_500, None).await;
    let writes = async {
        for number in 0..200 {
            put(&embedded, &format!("meanwhile {number}"), 100).await.unwrap();
        }
    };
    let catalog = embedded.catalog();
    tokio::join!(catalog.tidy(), writes).0.unwrap();
    assert!(index_size(&machine) < large / 8, "{} of {large}", index_size(&machine));
    assert!(export.try_collect::<Vec<_>>().await.unwrap().concat().len() > 20_000_000);
    let expected = state(&embedded).await;
    assert_eq!(catalog.counters(&[b"puts"]).await.unwrap(), [203]);
    assert_eq!(catalog.scan(&KeyRange::prefix(b"meanwhile".to_vec()), 1000).await.unwrap().len(), 200);
    machine.cut_power();
    assert_eq!(state(&machine.open(Start::Recover).await.unwrap()).await, expected);
}

#[tokio::test]
async fn an_export_that_is_not_read_lets_go_of_the_index_and_fails() {
    let (_machine, embedded, _) = filled(6).await;
    write_many(&embedded, 0..2000, Some(1000)).await;
    // A dump holds the catalog for as long as it holds its transaction.
    let holders = || std::sync::Arc::strong_count(&embedded.0.running);
    let before = holders();
    let export = embedded.catalog().export_within(Duration::from_millis(10));
    assert!(holders() > before);
    while holders() > before {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    let error = export.collect::<Vec<_>>().await.pop().unwrap().unwrap_err();
    assert!(error.to_string().contains("was not read"), "{error}");
}
