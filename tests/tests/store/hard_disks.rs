//! Slow drives, bad blocks, little memory, and objects that were stored in small chunks.

use std::fs;
use std::io::Write;

use tomos_tests::{Dataset, Placement, Store, assert_same_bytes, payload, wait_until};

const MIB: usize = 1 << 20;

#[test]
fn a_write_goes_to_a_spare_rather_than_wait_and_status_names_the_server() {
    let store = Store::builder().servers(7).proxied().unpacked().start();
    let bucket = store.s3().create_bucket("data");
    bucket.put("first", "bytes");
    store.servers[0].proxy().stall_after(0);
    // A stalled server is found to be down after some seconds, and it takes a few chunks to meet it.
    let slow = |status: &serde_json::Value| status["servers"][0]["slow"] == true;
    let status = store.wait_for_status("the server to be passed over", |status| {
        bucket.put("key", payload(1, 100_000));
        slow(status) || status["servers"][0]["state"] == "down"
    });
    assert!(slow(&status) && status["advice"].to_string().contains("is slow"), "{status:#}");
    store.servers[0].proxy().heal();
    store.wait_until_servers_answer();
    store.cli("rebalance --wait").succeeds();
    assert_same_bytes("key", &bucket.get("key"), &payload(1, 100_000));
}

#[test]
fn status_names_a_server_that_the_journal_did_not_wait_for() {
    let store = Store::builder().servers(6).proxied().start();
    let bucket = store.s3().create_bucket("data");
    store.servers[0].proxy().stall_after(0);
    // A small object goes only to the journal. By its answer the server has lagged, but is not yet found to be down.
    bucket.put("key", "bytes");
    let status = store.status();
    assert!(status["servers"][0]["slow"] == true || status["servers"][0]["state"] == "down", "{status:#}");
}

#[test]
fn one_bad_block_in_each_of_four_shards_is_repaired_by_sending_only_those_stripes() {
    let mut store = Store::builder().servers(6).proxied().postgres().start();
    let dataset = Dataset::upload(&store.s3(), "data", [8 * MIB]);
    let (content, sent) = (dataset.content("object-00000"), |store: &Store| -> u64 {
        store.servers.iter().map(|server| server.proxy().bytes_from_server()).sum()
    });

    for rows in [1, 4] {
        for row in 0..rows {
            let sample = &content[((3 * row) << 17) + (row << 15) + 100..][..64];
            for segment in store.servers.iter().flat_map(|server| server.drive.files_of("segment")) {
                let (file, bytes) =
                    (fs::File::options().write(true).open(&segment).unwrap(), fs::read(segment).unwrap());
                for at in memchr::memmem::find_iter(&bytes, sample) {
                    std::os::unix::fs::FileExt::write_all_at(&file, &[0; 64], at as u64).unwrap();
                }
                file.sync_all().unwrap();
            }
        }
        let before = sent(&store);
        assert!(store.cli("scrub --wait").succeeds().contains("no shard is missing"));
        let moved = (sent(&store) - before) as usize;
        println!("{rows} bad blocks moved {moved} bytes");
        assert!((rows << 17..rows << 18).contains(&moved), "{moved} bytes for {rows} blocks");
    }
    let damaged = |server: &serde_json::Value| server["drive"]["damaged_shards"].as_u64().unwrap();
    assert_eq!(store.status()["servers"].as_array().unwrap().iter().map(damaged).sum::<u64>(), 5);
    store.kill_servers(&[0, 1]);
    dataset.verify();
}

#[test]
fn a_server_that_misses_a_scrub_is_checked_when_it_is_back() {
    let mut store = Store::builder().servers(6).unpacked().start();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 10]);
    store.kill_servers(&[0]);
    store.cli("scrub --wait").refused(&["could not be checked"]);
    store.revive_servers();
    let scrubbed = || store.admin("GET", "/api/v1/jobs/scrub").send().json();
    wait_until("the scrub to catch up", || scrubbed()["last"]["complete"] == true);
    assert_eq!(scrubbed()["done"], dataset.keys().len());
}

#[test]
fn slow_senders_hold_nobody_up_and_chunks_keep_their_size() {
    let store = Store::builder().drives(6).flags("--memory 64MiB").start();
    let (bucket, body) = (store.s3().create_bucket("slow"), payload(1, 17 * MIB));
    let begin = |key: usize| {
        let put = bucket.request("PUT", &key.to_string()).header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
        let mut connection = put.header("content-length", body.len()).begin().0;
        connection.write_all(&body[..MIB]).unwrap();
        connection
    };
    let stalled: Vec<_> = (0..8).map(begin).collect();
    let dataset = Dataset::upload(&store.s3(), "data", [17 * MIB; 4]);
    assert_eq!(Placement::of(&dataset, &store).chunks.len(), 8);
    dataset.verify();
    for (key, mut connection) in stalled.into_iter().enumerate() {
        connection.write_all(&body[MIB..]).unwrap();
        connection.response().unwrap().expect(200);
        assert_same_bytes("a slow upload", &bucket.get(&key.to_string()), &body);
    }
    store.serve_command().option("--memory", "1MiB").refused(&["at least 64MiB"]);
}

#[test]
fn a_download_gets_the_right_bytes_while_its_object_is_cut_into_other_chunks() {
    let store = Store::builder().drives(6).flags("--layout 1+2").start();
    let dataset = Dataset::upload(&store.s3(), "data", [50 * MIB]);
    let sent = || {
        let metrics = store.admin("GET", "/metrics").send().text();
        metrics.lines().find(|line| line.starts_with("tomos_s3_sent_bytes_total")).map(str::to_owned)
    };
    for (layout, chunks) in [("4+2", 4), ("2+2", 7)] {
        let before = sent();
        let mut download = dataset.bucket.request("GET", "object-00000").begin().0;
        wait_until("the download to begin", || sent() != before);
        store.cli(&format!("bucket protect data --layout {layout} --wait")).succeeds();
        store.cli("gc --grace 0s --wait").succeeds();
        assert_eq!(Placement::of(&dataset, &store).chunks.len(), chunks);
        assert_eq!(store.wait_for_health("ok")["chunks"]["total"], chunks);
        assert_same_bytes(layout, &download.response().unwrap().body, &dataset.content("object-00000"));
    }
}
