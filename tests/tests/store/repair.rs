//! Repair brings back every shard, moves shard data only between chunk servers, and says so only when it is true.

use tomos_tests::{Dataset, Placement, Store, assert_same_bytes, payload, wait_until};

const MIB: usize = 1 << 20;

#[test]
fn rebuilding_a_server_makes_no_process_take_in_much_more_than_was_lost() {
    for codec in ["mojette", "mojette-dispersed", "rs"] {
        let mut store = Store::builder().unpacked().servers(6).proxied().flags(&format!("--codec {codec}")).start();
        let dataset = Dataset::upload(&store.s3(), "data", [8 * MIB; 4]);
        // The least that a server can hold of 4+2, which makes the bounds no easier.
        let lost = (dataset.bytes() / 4) as f64;

        store.servers[2].kill();
        store.servers[2].drive.empty();
        store.servers[2].proxy().cut();
        store.servers[2].restart();
        let processes: Vec<_> = store.servers.iter().map(|server| server.id()).chain([store.id()]).collect();
        store.servers.iter().for_each(|server| server.proxy().watch(&processes));
        let before: Vec<_> = store.servers.iter().map(|server| server.proxy().bytes_to_server()).collect();
        store.servers[2].proxy().heal();
        store.wait_until_servers_answer();
        store.cli("repair --wait").succeeds();

        let replies_to = |process| store.servers.iter().map(|it| it.proxy().bytes_received_by(process)).sum::<u64>();
        let intakes = store.servers.iter().zip(before);
        let intakes: Vec<_> = intakes
            .map(|(it, before)| (it.proxy().bytes_to_server() - before + replies_to(it.id())) as f64 / lost)
            .collect();
        let gateway = replies_to(store.id()) as f64 / lost;
        println!("{codec}: as a share of the lost bytes, servers took in {intakes:.3?} and the gateway {gateway:.4}");
        assert!(intakes[2] >= 1.0, "the shards did not cross the counted sockets");
        assert!(intakes.iter().all(|&intake| intake <= 1.25));
        assert!(gateway < 0.1);

        store.kill_servers(&[0, 5]);
        dataset.verify();
    }
}

#[test]
fn a_drive_emptied_while_the_server_runs_is_refilled_unasked() {
    let mut store = Store::start_unpacked();
    let dataset = Dataset::mixed(&store.s3(), "data");
    store.drives[1].empty();
    dataset.verify();
    wait_until("the drive to refill", || store.drives[1].disk_usage() >= dataset.bytes() / 4);
    store.wait_for_health("ok");

    store.stop();
    [0, 2].iter().for_each(|&n| store.drives[n].unplug());
    store.restart();
    dataset.verify();
}

#[test]
fn a_successful_repair_covers_old_versions_and_unfinished_uploads() {
    let mut store = Store::builder().unpacked().servers(6).start();
    let bucket = store.s3().create_bucket("versions");
    bucket.enable_versioning();
    let version = |seed| bucket.put("key", payload(seed, 300_000)).header("x-amz-version-id").unwrap().to_owned();
    let versions = [0, 1, 2].map(version);
    bucket.delete("key");
    let upload = bucket.create_upload("unfinished");
    let part = bucket.upload_part("unfinished", &upload, 1, payload(3, 5 * MIB));

    // In the end no original shard is left.
    for pair in [[0, 1], [2, 3], [4, 5]] {
        pair.iter().for_each(|&n| store.servers[n].replace_disk());
        store.wait_until_servers_answer();
        store.cli("repair --wait").succeeds();
    }

    bucket.completion("unfinished", &upload, &[(1, part)]).send().expect(200);
    store.kill_servers(&[1, 4]);
    assert_same_bytes("the part", &bucket.get("unfinished"), &payload(3, 5 * MIB));
    for (version, seed) in versions.iter().zip(0..) {
        let body = bucket.request("GET", "key").query("versionId", version).send().expect(200).body;
        assert_same_bytes(version, &body, &payload(seed, 300_000));
    }
}

#[test]
fn repair_does_not_claim_success_while_a_shard_has_nowhere_to_go() {
    let mut store = Store::builder().unpacked().servers(6).start();
    Dataset::upload(&store.s3(), "data", [50_000; 10]);
    store.servers[3].kill();
    store.cli("repair --wait").fails();
    let status = store.wait_for_health("degraded");
    assert_eq!(status["chunks"]["degraded"], 10, "{status:#}");
    assert_eq!((&status["parity"]["intended"], &status["parity"]["achieved"]), (&2.into(), &1.into()));

    store.revive_servers();
    store.cli("repair --wait").succeeds();
    assert_eq!(store.status()["health"], "ok");
}

#[test]
fn a_survivor_that_dies_in_the_middle_of_a_repair_is_replaced_by_another() {
    let mut store = Store::builder().unpacked().servers(6).proxied().start();
    let dataset = Dataset::upload(&store.s3(), "data", [4 * MIB; 16]);
    store.servers[1].proxy().stall_after(3 * MIB as u64 / 2);
    store.servers[0].replace_disk();
    wait_until("shards to pass through the survivor", || store.servers[1].proxy().is_stalled());
    store.servers[1].kill();
    store.servers[1].proxy().heal();

    // The dead survivor's own shards have nowhere to go, so the best that repair can reach is five of six.
    let replaced = store.server_id(&store.servers[0].address());
    store.wait_for_server(&store.servers[1].address(), "down");
    wait_until("the blank server to fill", || {
        let placement = Placement::of(&dataset, &store);
        placement.shards_by_server().get(replaced.as_str()) == Some(&placement.chunks.len())
    });
    store.servers[2].kill();
    dataset.verify();
}

#[test]
fn repair_goes_on_after_the_gateway_is_killed() {
    let mut store = Store::builder().unpacked().servers(6).proxied().start();
    let dataset = Dataset::upload(&store.s3(), "data", [4 * MIB; 8]);
    store.servers[1].proxy().stall_after(MIB as u64);
    store.servers[0].replace_disk();
    wait_until("the repair to be under way", || store.servers[1].proxy().is_stalled());
    store.kill();
    store.servers[1].proxy().heal();
    store.restart();

    wait_until("the drive to refill", || store.servers[0].drive.disk_usage() >= dataset.bytes() / 4);
    store.wait_for_health("ok");
    store.kill_servers(&[1, 2]);
    dataset.verify();
}

#[test]
fn a_server_that_may_be_rebooting_is_not_rebuilt_until_repair_after_has_passed() {
    // With three parities, since a chunk that is down to its last shards waits for no one.
    let mut store = Store::builder().unpacked().servers(8).flags("--layout 3+3 --repair-after 1h").start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    let before = Placement::of(&dataset, &store);
    let absent = store.server_id(&store.servers[0].address());

    // The refilling of another server shows that repair has had its turn.
    store.servers[0].kill();
    store.wait_for_server(&store.servers[0].address(), "down");
    let blank = store.server_id(&store.servers[1].address());
    store.servers[1].replace_disk();
    wait_until("the blank server to fill", || {
        Placement::of(&dataset, &store).shards_by_server().get(blank.as_str())
            >= before.shards_by_server().get(blank.as_str())
    });
    let mut untouched = before.shards_by_server();
    untouched.remove(absent.as_str());
    assert_eq!(Placement::of(&dataset, &store).shards_by_server(), untouched);
    store.wait_for_health("degraded");

    store.command = store.command.clone().option("--repair-after", "1s");
    store.restart();
    store.wait_for_health("ok");
    let after = Placement::of(&dataset, &store);
    after.assert_whole("3+3");
    assert!(!after.shards_by_server().contains_key(absent.as_str()));
    store.kill_servers(&[2, 3]);
    dataset.verify();
}

#[test]
fn data_that_is_lost_is_reported_by_name_and_never_read_wrongly() {
    // PostgreSQL keeps the catalog, which would otherwise go with the drives.
    let mut store = Store::builder().unpacked().servers(6).postgres().start();
    let bucket = store.s3().create_bucket("data");
    bucket.put("some shards left", payload(0, 9 * MIB));
    (0..3).for_each(|n| store.servers[n].kill());
    (0..3).for_each(|n| store.servers[n].drive.empty());
    store.revive_servers();
    expect_loss(&store, "some shards left");

    bucket.delete("some shards left");
    bucket.put("no shard left", payload(1, 1000));
    store.servers.iter_mut().for_each(|server| server.kill());
    store.servers.iter().for_each(|server| server.drive.empty());
    store.revive_servers();
    expect_loss(&store, "no shard left");

    bucket.delete("no shard left");
    store.cli("scrub --wait").succeeds();
    store.wait_for_health("ok");
}

#[track_caller]
fn expect_loss(store: &Store, key: &str) {
    for range in ["bytes=0-", "bytes=-600"] {
        // Once a response is under way, the only way to fail is to cut the connection.
        if let Ok(response) = store.s3().bucket("data").request("GET", key).header("range", range).try_send() {
            let surviving_row = range != "bytes=0-" && key == "some shards left" && response.status == 206;
            if surviving_row {
                assert_same_bytes(range, &response.body, &payload(0, 9 * MIB)[9 * MIB - 600..]);
            }
            assert!(surviving_row || response.status >= 500, "{response:?}");
        }
    }
    store.cli("scrub --wait").fails();
    store.cli("repair --wait").fails();
    store.wait_for_health("lost");
    let at_risk = store.cli("at-risk --json").json();
    let named: Vec<_> = at_risk.as_array().unwrap().iter().map(|it| (&it["bucket"], &it["key"], &it["lost"])).collect();
    assert_eq!(named, [(&"data".into(), &key.into(), &true.into())]);
}
