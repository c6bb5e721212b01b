//! Space comes back, status counts it truly, and collection never takes a live byte.

use std::io::{Read, Write};
use std::iter;

use serde_json::Value;
use tomos_tests::{Dataset, Ledger, Store, assert_same_bytes, payload, seed, sized, wait_for, wait_until};

const MIB: usize = 1 << 20;
/// Half a MiB for each drive: registers, journal, index, and the zeros written ahead of the last segment.
const OVERHEAD: u64 = 3 << 20;

fn disk_usage(store: &Store) -> u64 {
    store.drives.iter().map(|drive| drive.disk_usage()).sum()
}

/// Waits until status gives the size that `du` does, and returns its byte counts.
#[track_caller]
fn counts_that_agree_with_du(store: &Store, also: impl Fn(&Value) -> bool) -> Value {
    wait_for("status to agree with du", || {
        let (bytes, du) = (store.status()["bytes"].clone(), disk_usage(store));
        let agrees = bytes["stored"].as_u64().unwrap().abs_diff(du) <= du / 100 + OVERHEAD;
        if agrees && also(&bytes) { Ok(bytes) } else { Err(format!("du says {du}, and status {bytes}")) }
    })
}

#[test]
fn deleting_nine_tenths_gives_back_three_quarters_and_status_agrees_with_du() {
    let store = Store::start();
    let mut dataset = Dataset::upload(&store.s3(), "data", iter::repeat_n(MIB, sized(100, 1024)));
    let (uploaded, full) = (dataset.bytes(), disk_usage(&store));
    counts_that_agree_with_du(&store, |bytes| {
        bytes["logical"] == uploaded && bytes["garbage"].as_u64() < Some(OVERHEAD)
    });

    dataset.keep_one_in(10);
    let freed = (uploaded - dataset.bytes()) * 3 / 2;
    counts_that_agree_with_du(&store, |bytes| {
        bytes["logical"] == dataset.bytes() && bytes["garbage"].as_u64().unwrap().abs_diff(freed) < freed / 20
    });

    store.cli("gc --grace 0s --wait").succeeds();
    let left = disk_usage(&store);
    println!("the drives held {full} bytes, and {left} after collection: {:.1}%", 100.0 * left as f64 / full as f64);
    assert!(left < full / 4);
    counts_that_agree_with_du(&store, |bytes| bytes["garbage"].as_u64() < Some(left / 10));
    dataset.verify();
}

#[test]
fn overwrites_aborted_uploads_and_the_leftovers_of_a_crash_are_collected() {
    let mut store = Store::start();
    let bucket = store.s3().create_bucket("data");
    bucket.put("key", payload(0, 8 * MIB));
    bucket.put("key", "small");
    let upload = bucket.create_upload("aborted");
    bucket.upload_part("aborted", &upload, 1, payload(1, 8 * MIB));
    bucket.request("DELETE", "aborted").query("uploadId", &upload).send().expect(204);

    let half_sent = |key| {
        let before = disk_usage(&store);
        let request = bucket.request("PUT", key).header("content-length", 64 * MIB);
        let (mut connection, _) = request.header("x-amz-content-sha256", "UNSIGNED-PAYLOAD").begin();
        connection.write_all(&payload(2, 24 * MIB)).unwrap();
        wait_until("shards to reach the drives", || disk_usage(&store) > before + 8 * MIB as u64);
        connection
    };
    drop(half_sent("hung up"));
    let _connection = half_sent("crashed");
    store.restart();

    store.cli("gc --grace 0s --wait").succeeds();
    assert!(disk_usage(&store) < OVERHEAD, "{} bytes are left", disk_usage(&store));
    assert_eq!(bucket.list(), ["key"]);
    assert_eq!(bucket.get("key"), b"small");
}

#[test]
fn collection_spares_an_upload_that_is_still_arriving() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("data");
    let content = payload(0, 32 * MIB);
    let (mut connection, _) = bucket.request("PUT", "slow").body(&content).begin();
    connection.write_all(&content[..24 * MIB]).unwrap();
    wait_until("shards to reach the drives", || disk_usage(&store) > 8 * MIB as u64);

    store.cli("gc --grace 0s --wait").succeeds();
    store.cli("gc --grace 0s --wait").succeeds();
    connection.write_all(&content[24 * MIB..]).unwrap();
    connection.response().unwrap().expect(200);
    assert_same_bytes("the upload", &bucket.get("slow"), &content);
}

#[test]
fn a_slow_read_outlasts_the_deletion_of_its_object_and_the_compaction_of_its_segments() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("data");
    let content = payload(0, 48 * MIB);
    let slow_read = |meanwhile: &dyn Fn()| {
        let (mut connection, _) = bucket.request("GET", "large").begin();
        connection.response_head().unwrap().expect(200);
        meanwhile();
        let mut body = vec![0; content.len()];
        connection.read_exact(&mut body).unwrap();
        assert_same_bytes("the slow read", &body, &content);
    };
    bucket.put("neighbour", &content);
    bucket.put("large", &content);

    slow_read(&|| {
        bucket.delete("neighbour");
        store.cli("gc --grace 0s --wait").succeeds();
    });
    slow_read(&|| {
        bucket.delete("large");
        store.cli("gc --wait").succeeds();
    });
}

#[test]
fn a_copy_and_a_copied_part_outlive_their_source() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("data");
    let content = payload(0, 5 * MIB);
    let copy_to = |key| bucket.request("PUT", key).header("x-amz-copy-source", "data/source");
    let collect_source = || {
        bucket.delete("source");
        store.cli("gc --grace 0s --wait").succeeds();
    };

    bucket.put("source", &content);
    copy_to("copy").send().expect(200);
    collect_source();
    bucket.put("source", &content);
    let upload = bucket.create_upload("parts");
    let part = copy_to("parts").query("uploadId", &upload).query("partNumber", "1").send().expect(200).element("ETag");
    collect_source();
    bucket.completion("parts", &upload, &[(1, part)]).send().expect(200);
    store.cli("gc --grace 0s --wait").succeeds();

    for key in ["copy", "parts"] {
        assert_same_bytes(key, &bucket.get(key), &content);
    }
}

#[test]
fn collection_racing_with_copies_completions_and_repair_loses_nothing() {
    let mut store = Store::builder().servers(6).flags("--gc-grace 0s").start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    let mut ledger = Ledger::new(&store.s3().create_bucket("ledger"), seed());
    ledger.under_load(|load| {
        for round in 0..sized(4, 60) {
            load.wait_for_operations(60);
            store.servers[round % 6].replace_disk();
            store.wait_until_servers_answer();
            let mut repair = store.cli("repair --wait").spawn();
            while {
                store.cli("gc --grace 0s --wait").run();
                repair.is_running()
            } {}
            // Writes that were under way may have missed the blank server.
            wait_until("a whole repair", || store.cli("repair --wait").run().code == Some(0));
        }
    });
    store.cli("gc --grace 0s --wait").succeeds();
    store.cli("scrub --wait").succeeds();
    store.kill_servers(&[4, 5]);
    ledger.audit();
    dataset.verify();
}
