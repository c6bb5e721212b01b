//! The embedded catalog with too few drives, or too many writers.

use std::fs;

use tomos_tests::{Dataset, Store, wait_until};

#[test]
fn with_half_the_drives_gone_the_operator_can_start_from_the_state_directory() {
    let mut store = Store::start();
    // With two drives away this is written 2+2, so it outlives a third.
    store.stop();
    store.drives[..2].iter().for_each(|drive| drive.unplug());
    store.restart();
    let narrow = Dataset::upload(&store.s3(), "narrow", [30_000; 10]);
    store.stop();
    store.drives[2].unplug();
    let usual = store.command.clone();
    usual.refused(&["drives", "--trust-state-dir"]);

    store.command = usual.clone().arg("--trust-state-dir");
    store.restart();
    narrow.verify();
    let later = Dataset::upload(&store.s3(), "later", [30_000; 3]);

    store.kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.drives[..3].iter().for_each(|drive| drive.plug_in());
    store.command = usual;
    store.restart();
    narrow.verify();
    later.verify();
}

#[test]
fn a_mirror_of_two_drives_takes_a_blank_replacement_and_then_writes() {
    let mut store = Store::builder().drives(2).start();
    let dataset = Dataset::upload(&store.s3(), "data", [30_000; 10]);
    for lost in 0..2 {
        store.kill();
        fs::remove_dir_all(&store.state_dir).unwrap();
        store.drives[lost].empty();
        store.restart();
        dataset.verify();
        store.cli("repair --wait").succeeds();
        Dataset::upload(&store.s3(), &format!("after-{lost}"), [100]).verify();
    }
}

#[test]
fn a_second_serve_on_the_same_servers_keeps_the_first_from_writing() {
    let mut store = Store::builder().servers(6).start();
    let first = store.s3().create_bucket("data");
    first.put("key", b"first");
    let second = store.add_gateway(|serve| serve).s3().bucket("data");
    assert_eq!(second.get("key"), b"first");
    second.put("key", b"second");

    let status = |request: tomos_tests::Request| request.try_send().map(|response| response.status).ok();
    assert_ne!(status(first.request("PUT", "key").body(b"too late")), Some(200));
    wait_until("the first to stop serving", || status(first.request("GET", "key")) != Some(200));
    assert_eq!(second.get("key"), b"second");
}
