//! Processes are killed under load and disks are emptied, round after round, and the ledger must hold.

use std::fs;

use tomos_tests::{Ledger, Store, rounds, seed};

const DRIVES: usize = 6;

#[test]
fn nothing_acknowledged_is_lost_when_serve_and_its_drives_crash() {
    crash_repeatedly(Store::start());
}

#[test]
fn nothing_acknowledged_is_lost_when_chunk_servers_crash_too() {
    crash_repeatedly(Store::builder().servers(DRIVES).start());
}

#[test]
fn nothing_acknowledged_is_lost_when_every_object_has_shards_of_its_own() {
    crash_repeatedly(Store::builder().drives(DRIVES).unpacked().start());
}

fn crash_repeatedly(mut store: Store) {
    let mut random = fastrand::Rng::with_seed(seed());
    let mut ledger = Ledger::new(&store.s3().create_bucket("ledger"), seed());
    let drives: Vec<_> = store.drives.iter().chain(store.servers.iter().map(|server| &server.drive)).cloned().collect();
    let (mut acknowledged, mut drives_emptied, mut states_lost) = (0, 0, 0);

    for round in 0..rounds(6) {
        let load = ledger.under_load(|load| crash(&mut store, &mut random, || load.wait_for_operations(10)));
        acknowledged += load.acknowledged();

        let emptied = random.choose_multiple(0..DRIVES, (round % 3) as usize);
        println!("round {round}: emptying drives {emptied:?}");
        for &n in &emptied {
            store.servers.get_mut(n).into_iter().for_each(|server| server.kill());
            drives[n].empty();
            drives_emptied += 1;
        }
        if round % 2 == 1 {
            fs::remove_dir_all(&store.state_dir).unwrap();
            states_lost += 1;
        }
        for server in &mut store.servers {
            if !server.is_running() {
                server.restart();
            }
        }
        store.restart();

        ledger.audit();
        store.cli("repair --wait").succeeds();
    }
    store.cli("gc --grace 0s --wait").succeeds();
    store.cli("scrub --wait").succeeds();
    ledger.audit();
    println!("{acknowledged} operations acknowledged, {drives_emptied} drives emptied, {states_lost} states lost");
}

/// Kills the gateway in the middle of a job, sometimes after chunk servers and sometimes with them all.
fn crash(store: &mut Store, random: &mut fastrand::Rng, some_operations: impl Fn()) {
    (0..random.u8(1..8)).for_each(|_| some_operations());
    // A collection also packs and repacks. One ends first, so that the load has packs to read and to empty.
    store.cli("gc --grace 0s --wait").run();
    some_operations();
    let job = random.choice(["gc --grace 0s", "gc --grace 0s", "scrub", "rebalance"]).unwrap();
    store.cli(job).succeeds();
    let victims = random.usize(..=2);
    let victims = random.choose_multiple(0..store.servers.len(), victims);
    println!("killing servers {victims:?} and then the gateway during `{job}`");
    store.kill_servers(&victims);
    (0..random.u8(..4)).for_each(|_| some_operations());
    if random.u8(..3) == 0 {
        store.servers.iter_mut().for_each(|server| server.kill());
    }
    store.kill();
}
