//! Reads and writes while servers are dead, hung or cut off.

use tomos_tests::{Dataset, Placement, Store, wait_until};

#[test]
fn a_hung_server_costs_reads_a_hedge_and_not_a_timeout() {
    let mut store = Store::builder().unpacked().servers(6).start();
    let dataset = Dataset::upload(&store.s3(), "data", [200_000; 12]);
    let address = store.servers[0].address();
    // Reads that waited for the server would end only when it was given up. A busy machine may need several tries.
    let read_before_it_was_given_up = (0..5).any(|_| {
        store.wait_for_server(&address, "up");
        store.servers[0].pause();
        dataset.verify();
        let status = store.status();
        store.servers[0].resume();
        status["servers"].as_array().unwrap().iter().all(|server| server["state"] == "up")
    });
    assert!(read_before_it_was_given_up);
}

#[test]
fn a_hung_server_is_shown_as_down_and_written_around() {
    let mut store = Store::builder().unpacked().servers(7).start();
    store.servers[0].pause();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 20]);
    store.wait_for_server(&store.servers[0].address(), "down");
    Placement::of(&dataset, &store).assert_whole("4+2");

    store.servers[0].resume();
    store.wait_for_status("shards to move home", |status| {
        let servers = status["servers"].as_array().unwrap();
        status["chunks"]["misplaced"] == 0 && servers.iter().all(|it| it["state"] == "up" && it["shards"] != 0)
    });
    store.kill_servers(&[1, 2]);
    dataset.verify();
}

#[test]
fn writes_during_an_outage_keep_their_parity_and_are_widened_afterwards() {
    // The embedded catalog would not outlive four servers.
    let mut store = Store::builder().unpacked().servers(6).postgres().start();
    store.kill_servers(&[0, 1]);
    let dataset = Dataset::mixed(&store.s3(), "data");
    Placement::of(&dataset, &store).assert_whole("2+2");

    store.kill_servers(&[2, 3]);
    dataset.verify();

    store.revive_servers();
    wait_until("every chunk to be widened", || {
        Placement::of(&dataset, &store).chunks.values().all(|chunk| chunk.layout == "4+2" && chunk.servers.len() == 6)
    });
    store.cli("gc --grace 0s --wait").succeeds();
    store.kill_servers(&[4, 5]);
    dataset.verify();
}

#[test]
fn with_too_few_servers_for_the_parity_a_write_gets_503_and_changes_nothing() {
    for shape in [Store::builder().unpacked(), Store::builder().unpacked().postgres()] {
        let mut store = shape.servers(6).start();
        let bucket = store.s3().create_bucket("data");
        bucket.put("key", "earlier");
        store.kill_servers(&[0, 1, 2, 3]);
        bucket.request("PUT", "key").body("later").send().expect(503);

        store.revive_servers();
        assert_eq!(bucket.get("key"), b"earlier");
        bucket.put("key", "at last");
    }
}

#[test]
fn an_unplugged_drive_is_down_and_is_not_made_again() {
    let mut store = Store::start_unpacked();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 10]);
    let drive = store.drives[0].clone();
    drive.unplug();
    store.wait_for_server(&drive.address(), "down");
    store.restart();
    store.wait_for_server(&drive.address(), "down");
    dataset.verify();
    assert!(!drive.path.exists());

    drive.plug_in();
    store.wait_for_server(&drive.address(), "up");
    store.wait_for_health("ok");
}

#[test]
fn another_gateway_takes_over_the_workers_when_theirs_dies() {
    let mut store = Store::builder().unpacked().servers(6).gateways(2).start();
    let dataset = Dataset::upload(&store.s3(), "data", [300_000; 10]);
    // Whichever holds the lease at first, one of these two deaths is the holder's.
    for (dead, alive) in [(0, 1), (1, 0)] {
        store.gateways[dead].kill();
        store.servers[dead].replace_disk();
        wait_until("the drive to refill", || store.servers[dead].drive.disk_usage() >= dataset.bytes() / 4);
        store.gateways[alive].wait_for_health("ok");
        store.gateways[dead].restart();
    }
    // A command reaches the workers through either gateway.
    store.gateways.iter().for_each(|gateway| drop(gateway.cli("scrub --wait").succeeds()));
    store.kill_servers(&[2, 3]);
    dataset.verify();
}
