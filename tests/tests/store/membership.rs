//! Which servers belong to a store: zones, refusals, stale maps and servers that come back.

use std::collections::BTreeMap;

use serde_json::Value;
use tomos_tests::{Dataset, Placement, Store, unused_address};

fn servers(status: &Value) -> &[Value] {
    status["servers"].as_array().unwrap()
}

fn members(store: &Store) -> (Value, Vec<Value>) {
    let status = store.status();
    (status["epoch"].clone(), servers(&status).iter().map(|server| server["address"].clone()).collect())
}

#[test]
fn shards_spread_over_zones_so_that_a_whole_zone_may_be_lost() {
    let mut store =
        Store::builder().unpacked().servers_in_zones(&["a", "a", "a", "b", "b", "b", "c", "c", "c"]).start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    let status = store.wait_for_health("ok");
    assert_eq!((&status["tolerance"]["servers"], &status["tolerance"]["zones"]), (&2.into(), &1.into()));

    let zones: BTreeMap<_, _> = servers(&status).iter().map(|it| (it["id"].as_str().unwrap(), &it["zone"])).collect();
    for chunk in Placement::of(&dataset, &store).chunks.values() {
        for zone in ["a", "b", "c"] {
            assert_eq!(chunk.servers.values().filter(|id| zones[id.as_str()] == zone).count(), 2, "{chunk:?}");
        }
    }

    store.kill();
    store.kill_servers(&[3, 4, 5]);
    store.restart();
    dataset.verify();
    let status = store.wait_for_health("degraded");
    assert_eq!((&status["tolerance"]["servers"], &status["tolerance"]["zones"]), (&0.into(), &0.into()));
}

#[test]
fn servers_on_one_host_are_one_zone_and_status_does_not_promise_to_survive_it() {
    let store = Store::start_unpacked();
    Dataset::upload(&store.s3(), "data", [1000; 5]);
    let status = store.wait_for_health("ok");
    assert_eq!((&status["tolerance"]["servers"], &status["tolerance"]["zones"]), (&2.into(), &0.into()));
}

#[test]
fn a_server_that_cannot_join_is_refused_with_the_cause_and_nothing_changes() {
    let (mut store, other) =
        (Store::builder().unpacked().servers(6).proxied().start(), Store::builder().unpacked().servers(1).start());
    let theirs = Dataset::upload(&other.s3(), "data", [1000]);
    let stranger = store.start_server(None);
    stranger.command = stranger.command.clone().env("TOMOS_CLUSTER_SECRET", "another-made-up-secret-for-the-tests");
    stranger.restart();
    let before = members(&store);

    let refusals = [
        (store.servers[6].address(), "secret"),
        (other.servers[0].address(), "another store"),
        (store.servers[0].address(), "already"),
        (unused_address().to_string(), "refused"),
        (other.s3_address.to_string(), "chunk server"),
    ];
    for (address, cause) in refusals {
        store.cli("server add").arg(&address).refused(&[&address, cause]);
    }
    // The store knows this one by the address of its proxy.
    store.cli("server add").arg(store.servers[0].listen.to_string()).refused(&["already", &store.servers[0].address()]);
    store.cli("server drain 999").refused(&["999"]);
    assert_eq!(members(&store), before);
    theirs.verify();
}

#[test]
fn a_bad_list_of_servers_stops_serve_with_the_cause_and_does_not_spoil_the_next_start() {
    let mut store = Store::builder().unpacked().servers(3).proxied().start_without_gateway();
    let (serve, absent) = (store.serve_command(), unused_address().to_string());
    serve.clone().env("TOMOS_CLUSTER_SECRET", "another-made-up-secret-for-the-tests").refused(&["secret"]);
    serve.clone().without_env("TOMOS_CLUSTER_SECRET").refused(&["TOMOS_CLUSTER_SECRET"]);
    serve.clone().args(["--chunk-server", &absent]).refused(&[&absent]);
    serve.clone().args(["--chunk-server", &store.servers[0].listen.to_string()]).refused(&["same"]);
    serve.clone().arg("--drive").arg(store.path("local")).refused(&["--cluster-listen"]);
    store.servers[0].command.clone().without_env("TOMOS_CLUSTER_SECRET").refused(&["TOMOS_CLUSTER_SECRET"]);

    store.add_gateway(|serve| serve);
    assert_eq!(store.status()["layout"], "2+1");
}

#[test]
fn a_drain_or_removal_that_would_cost_protection_is_refused() {
    let store = Store::builder().unpacked().servers(6).flags("--layout 4+2").start();
    Dataset::upload(&store.s3(), "data", [1000; 5]);
    let (before, id) = (members(&store), store.server_id(&store.servers[0].address()));
    store.cli("server drain").arg(&id).refused(&["4+2"]);
    store.cli("server remove --yes").arg(&id).refused(&["drain"]);
    assert_eq!(members(&store), before);
}

#[test]
fn local_drives_and_remote_servers_mix_through_cluster_listen() {
    let flags = format!("--cluster-listen {}", unused_address());
    let mut store = Store::builder().unpacked().drives(3).servers(3).flags(&flags).start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    store.drives[0].empty();
    store.servers[0].replace_disk();
    store.wait_until_servers_answer();
    store.cli("repair --wait").succeeds();
    store.kill_servers(&[1, 2]);
    dataset.verify();
}

#[test]
fn another_machine_takes_over_from_a_gateway_that_was_lost_with_its_drives() {
    let flags = format!("--cluster-listen {}", unused_address());
    let mut store = Store::builder().unpacked().drives(2).servers(4).flags(&flags).start();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 10]);
    store.kill();
    store.drives.iter().for_each(|drive| drive.unplug());

    let (one_server, own_port) = (store.servers[0].address(), unused_address().to_string());
    let successor = store.add_gateway(|serve| {
        serve.without_option("--drive").option("--chunk-server", one_server).option("--cluster-listen", own_port)
    });
    dataset.through(&successor.s3()).verify();
    Dataset::upload(&successor.s3(), "later", [50_000; 2]).verify();
}

#[test]
fn a_gateway_that_slept_through_changes_of_the_map_serves_its_next_request() {
    let mut store = Store::builder().unpacked().servers(6).gateways(2).start();
    let dataset = Dataset::mixed(&store.gateways[1].s3(), "data");
    store.gateways[1].pause();
    // Three are replaced: more than parity could hide from a gateway that kept its old map.
    for old in 0..3 {
        store.add_server(None);
        let id = store.server_id(&store.servers[old].address());
        store.cli("server drain --wait").arg(&id).succeeds();
        store.cli("server remove --yes").arg(&id).succeeds();
    }
    store.gateways[1].resume();
    dataset.verify();
    let later = Dataset::upload(&store.gateways[1].s3(), "later", [20_000; 20]);

    store.kill_servers(&[0, 1, 2, 3, 4]);
    dataset.verify();
    later.through(&store.s3()).verify();
}

#[test]
fn a_server_that_returns_after_its_shards_were_rebuilt_is_reconciled() {
    let mut store = Store::builder().unpacked().servers(7).start();
    let mut dataset = Dataset::upload(&store.s3(), "data", [50_000; 60]);
    store.servers[0].kill();
    store.wait_for_server(&store.servers[0].address(), "down");
    store.cli("repair --wait").succeeds();
    dataset.keep_one_in(2);
    store.cli("gc --grace 0s --wait").run();

    store.revive_servers();
    dataset.verify();
    store.cli("rebalance --wait").succeeds();
    store.cli("gc --grace 0s --wait").succeeds();
    store.wait_for_status("one copy of each live shard, and nothing else", |status| {
        servers(status).iter().map(|server| server["shards"].as_u64().unwrap()).sum::<u64>() == 30 * 6
    });
    store.kill_servers(&[1, 2]);
    dataset.verify();
}

#[test]
fn a_dead_server_that_is_removed_is_rebuilt_by_all_the_others_and_stays_out() {
    let mut store = Store::builder().unpacked().servers(8).start();
    let dataset = Dataset::upload(&store.s3(), "data", [5000; 200]);
    let before = Placement::of(&dataset, &store);
    let address = store.servers[0].address();
    store.servers[0].kill();
    let id = store.wait_for_server(&address, "down")["id"].as_str().unwrap().to_owned();
    store.cli("server remove --yes").arg(&id).succeeds();
    store.cli("repair --wait").succeeds();
    let after = Placement::of(&dataset, &store);
    after.assert_whole("4+2");
    assert!(after.shards_by_server().iter().all(|(server, &now)| now > before.shards_by_server()[server]));

    // The gateway's command line still names it.
    store.servers[0].restart();
    store.restart();
    assert!(!members(&store).1.contains(&address.into()));
    store.kill_servers(&[0, 1, 2]);
    dataset.verify();
}
