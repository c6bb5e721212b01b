//! A store grows and shrinks one server at a time, under load, moving only what it must.

use tomos_tests::{Dataset, Ledger, Placement, Store, seed, sized};

#[test]
fn six_servers_grow_to_nine_and_shrink_to_eight_under_load_and_gain_a_parity() {
    let mut store = Store::builder().unpacked().servers(6).flags("--parity-step 8").start();
    let dataset = Dataset::upload(&store.s3(), "data", vec![5000; sized(400, 8000)]);
    let mut ledger = Ledger::new(&store.s3().create_bucket("ledger"), seed());
    let mut placement = Placement::of(&dataset, &store);

    let load = ledger.under_load(|load| {
        for servers in 7..=9 {
            load.wait_for_operations(50);
            store.add_server(None);
            let after = settle(&store, &dataset, servers);
            let fair_share = after.shards_by_server().values().sum::<usize>() as f64 / servers as f64;
            let moved = after.moves_since(&placement) as f64 / fair_share;
            println!("the join of server {servers} moved {moved:.3} of its fair share");
            assert!(moved <= 1.3);
            placement = after;
        }

        let leaving = store.server_id(&store.servers[2].address());
        store.cli("server drain --wait").arg(&leaving).succeeds();
        store.wait_for_server(&store.servers[2].address(), "drained");
        store.cli("server remove --yes").arg(&leaving).succeeds();
        store.servers[2].kill();
        load.wait_for_operations(50);
        let after = settle(&store, &dataset, 8);
        println!(
            "the drain moved {} shards, of {}",
            after.moves_since(&placement),
            placement.shards_by_server()[&*leaving]
        );
    });
    println!("{} operations ran meanwhile", load.acknowledged());
    load.assert_no_failure();

    store.wait_for_status("parity 3", |status| status["health"] == "ok" && status["parity"]["achieved"] == 3);
    store.servers.remove(2);
    // Every chunk has seven shards on seven servers, so these stand for any three.
    for deaths in [[0, 1, 2], [3, 5, 7]] {
        store.revive_servers();
        store.kill_servers(&deaths);
        dataset.verify();
        ledger.audit();
    }
}

/// Waits for the workers, and expects whole chunks spread evenly over so many servers.
#[track_caller]
fn settle(store: &Store, dataset: &Dataset, servers: usize) -> Placement {
    let parity = if servers < 8 { 2 } else { 3 };
    store.cli("rebalance --wait").succeeds();
    store.wait_for_status("the intended parity", |status| {
        status["parity"]["intended"] == parity && status["parity"]["achieved"] == parity
    });
    store.cli("rebalance --wait").succeeds();
    let placement = Placement::of(dataset, store);
    placement.assert_whole(&format!("4+{parity}"));

    let shards = placement.shards_by_server();
    assert_eq!(shards.len(), servers);
    let fullest = (shards.values().max().unwrap() * servers) as f64 / shards.values().sum::<usize>() as f64;
    println!("the fullest of {servers} servers has {fullest:.3} of the mean");
    assert!(fullest <= 1.15, "{shards:?}");
    placement
}

#[test]
fn one_drive_grows_to_six_and_what_it_held_gains_parity() {
    let mut store = Store::builder().unpacked().drives(1).start();
    let dataset = Dataset::upload(&store.s3(), "data", [1, 70_000, 5 << 20]);
    let added: Vec<_> = (1..6).map(|n| tomos_tests::Drive::create(store.path(&format!("added-{n}")))).collect();
    for drive in &added {
        store.cli("server add --wait").arg(&drive.path).succeeds();
        dataset.verify();
    }
    let status =
        store.wait_for_status("parity 2", |status| status["parity"]["achieved"] == 2 && status["health"] == "ok");
    assert_eq!(status["layout"], "4+2");

    // The command line still names only the first drive.
    store.kill();
    store.drives[0].empty();
    added[0].unplug();
    store.restart();
    dataset.verify();
}
