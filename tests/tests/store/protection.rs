//! `tomos bucket protect` changes the codec and layout of objects that are already stored.

use tomos_tests::{Dataset, Ledger, Placement, Store, seed};

fn stored_bytes(store: &Store) -> u64 {
    store.cli("gc --grace 0s --wait").succeeds();
    store.servers.iter().map(|server| server.drive.disk_usage()).sum()
}

#[test]
fn parity_is_added_and_dropped_without_rewriting_a_chunk() {
    let mut store = Store::builder().unpacked().servers(8).start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    let other = Dataset::upload(&store.s3(), "other", [1000; 10]);
    let original = Placement::of(&dataset, &store);

    store.cli("bucket protect data --layout 4+4 --wait").succeeds();
    let wider = Placement::of(&dataset, &store);
    wider.assert_whole("4+4");
    assert!(wider.chunks.keys().eq(original.chunks.keys()));
    Placement::of(&other, &store).assert_whole("4+2");

    // The catalog is as well protected as the best-protected bucket.
    store.kill();
    store.kill_servers(&[0, 2, 4, 6]);
    std::fs::remove_dir_all(&store.state_dir).unwrap();
    store.restart();
    dataset.verify();
    store.revive_servers();

    let before = stored_bytes(&store);
    store.cli("bucket protect data --layout 4+1 --wait").succeeds();
    let narrower = Placement::of(&dataset, &store);
    narrower.assert_whole("4+1");
    assert!(narrower.chunks.keys().eq(original.chunks.keys()));
    assert!(stored_bytes(&store) < before * 3 / 4);
    store.kill_servers(&[1]);
    dataset.verify();
}

#[test]
fn another_codec_and_width_are_reached_by_rewriting_under_load() {
    let mut store = Store::builder().unpacked().servers(6).start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    let mut ledger = Ledger::new(&store.s3().create_bucket("ledger"), seed());
    let load = ledger.under_load(|load| {
        for (codec, layout) in [("rs", "3+2"), ("mojette-dispersed", "2+3")] {
            load.wait_for_operations(100);
            store.cli(&format!("bucket protect ledger --codec {codec} --layout {layout}")).succeeds();
            store.cli(&format!("bucket protect data --codec {codec} --layout {layout} --wait")).succeeds();
            let placement = Placement::of(&dataset, &store);
            placement.assert_whole(layout);
            assert!(placement.chunks.values().all(|chunk| chunk.codec == codec));
        }
    });
    load.assert_no_failure();
    store.cli("bucket protect ledger --wait").succeeds();

    store.cli("gc --grace 0s --wait").succeeds();
    store.kill_servers(&[0, 1, 2]);
    dataset.verify();
    ledger.audit();
}

#[test]
fn protection_that_cannot_be_given_is_refused() {
    let store = Store::start_unpacked();
    store.s3().create_bucket("data");
    store.cli("bucket protect data --layout 6+3").refused(&["6+3", "servers"]);
    store.cli("bucket protect missing --layout 2+2").refused(&["bucket"]);
    assert_eq!(store.cli("bucket protect data --json").json()["layout"], "4+2");
}
