//! A start reads little of the index, and yet no page is used unchecked.

use tomos_chunkstore::disk::{Disk, FileName, SimulatedDisk};

use super::{Machine, copy_of, put, state, write_many};
use crate::catalog::tests::State;
use crate::catalog::{Embedded, Start};

async fn indexed(rows: usize) -> (Machine, Embedded, State) {
    let machine = Machine::new(1, "4+2", 6);
    let embedded = machine.create().await;
    write_many(&embedded, 0..rows, Some(200)).await;
    embedded.0.running.flush().await.unwrap();
    // This commit's flush frees pages of the earlier ones, which a start would otherwise have to list.
    put(&embedded, "last", 10).await.unwrap();
    embedded.0.running.flush().await.unwrap();
    let state = state(&embedded).await;
    (machine, embedded, state)
}

/// Starts, and gives the bytes of the state directory that it read or wrote.
async fn start(machine: &Machine) -> (Embedded, u64) {
    machine.state.start_metering();
    let embedded = machine.open(Start::Recover).await.unwrap();
    (embedded, machine.state.work().bytes)
}

fn replace(disk: &SimulatedDisk, name: FileName, from: &SimulatedDisk) {
    let old = from.open(name).unwrap();
    disk.create(name).unwrap().write(0, &[&old.read(0, old.size().unwrap() as usize).unwrap()]).unwrap();
}

#[tokio::test]
async fn a_start_reads_little_more_of_an_index_ten_times_as_large_however_the_last_process_ended() {
    let mut costs = Vec::new();
    for rows in [4_000, 40_000] {
        let (mut machine, embedded, expected) = indexed(rows).await;
        embedded.close().await;
        let mut most = 0;
        for stop in [SimulatedDisk::kill, SimulatedDisk::crash, SimulatedDisk::kill] {
            machine.stop(stop);
            let (embedded, bytes) = start(&machine).await;
            most = bytes.max(most);
            assert_eq!(state(&embedded).await, expected);
            embedded.0.running.flush().await.unwrap();
        }
        costs.push(most);
    }
    assert!(costs[1] <= 2 * costs[0] && costs[1] < 256 << 10, "{costs:?}");
}

#[tokio::test]
async fn pages_that_rot_between_two_processes_are_never_believed() {
    let (mut machine, embedded, mut expected) = indexed(2_000).await;
    embedded.close().await;
    for round in 0..40 {
        let rots = [FileName::Catalog, FileName::CatalogSums][round % 2];
        machine.stop(SimulatedDisk::kill);
        machine.state.flip_bits(1 + round * round, |name| name == rots);
        let (embedded, _) = start(&machine).await;
        assert_eq!(state(&embedded).await, expected, "round {round}");
        put(&embedded, "more", round).await.unwrap();
        expected = state(&embedded).await;
        embedded.close().await;
    }
}

#[tokio::test]
async fn a_page_that_missed_its_write_is_never_believed() {
    let (mut machine, embedded, _) = indexed(2_000).await;
    let before = copy_of(&machine.state);
    for len in [201, 202, 203] {
        write_many(&embedded, 0..2_000, Some(len)).await;
        embedded.0.running.flush().await.unwrap();
    }
    let expected = state(&embedded).await;
    embedded.close().await;
    let (after, old) = (copy_of(&machine.state), before.open(FileName::Catalog).unwrap());
    for page in (1..old.size().unwrap() / 4096).step_by(17) {
        machine.state = copy_of(&after);
        let file = machine.state.open(FileName::Catalog).unwrap();
        file.write(page * 4096, &[&old.read(page * 4096, 4096).unwrap()]).unwrap();
        let (embedded, _) = start(&machine).await;
        assert_eq!(state(&embedded).await, expected, "page {page}");
        embedded.close().await;
    }
}

#[tokio::test]
async fn sums_of_another_state_of_the_index_bring_one_whole_check() {
    let (mut machine, embedded, _) = indexed(4_000).await;
    let before = copy_of(&machine.state);
    put(&embedded, "as by a release that saves no sums", 10).await.unwrap();
    let expected = state(&embedded).await;
    embedded.close().await;
    replace(&machine.state, FileName::CatalogSums, &before);
    for reads_all in [true, false] {
        machine.stop(SimulatedDisk::kill);
        let (embedded, bytes) = start(&machine).await;
        assert_eq!(bytes > 4_000 * 200, reads_all, "{bytes}");
        assert_eq!(state(&embedded).await, expected);
        write_many(&embedded, 0..1, Some(200)).await;
        embedded.close().await;
    }
}
