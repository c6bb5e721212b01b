//! Drives that really fill up: each is a small file system in the server's own mount namespace.

use tomos_tests::{Bucket, Dataset, Placement, Store, assert_same_bytes, payload};

const MIB: usize = 1 << 20;
const SMALL_DISK: u64 = 32 << 20;

/// Six drives, of which the first `small` have little room.
fn store_with_small_disks(small: usize) -> Store {
    let mut store = Store::builder().drives(6).start_without_gateway();
    let small = store.drives[..small].to_vec();
    store.add_gateway(|serve| small.iter().fold(serve, |serve, drive| serve.on_small_disk(&drive.path, SMALL_DISK)));
    store
}

/// Uploads objects until the store refuses one, and gives how many it took.
fn fill(bucket: &Bucket, prefix: &str) -> u64 {
    let most = 6 * SMALL_DISK / MIB as u64;
    let refused = (0..most).find(|&n| {
        let response = bucket.request("PUT", &format!("{prefix}-{n}")).body(payload(n, MIB)).send();
        let refused = response.status != 200;
        if refused {
            assert!(response.expect(507).element("Message").contains("full"));
        }
        refused
    });
    refused.expect("the store took more than its drives can hold")
}

#[test]
fn a_full_store_refuses_writes_clearly_and_still_reads_deletes_and_recovers() {
    let store = store_with_small_disks(6);
    let bucket = store.s3().create_bucket("data");
    let taken = fill(&bucket, "first");
    println!("six drives of {SMALL_DISK} bytes took {taken} MiB");
    assert!(taken * MIB as u64 > 2 * SMALL_DISK, "under half of the space could be used");
    assert_eq!(bucket.list().len() as u64, taken);

    // Every other object goes, so that no segment is free without compaction.
    (0..taken).step_by(2).for_each(|n| drop(bucket.delete(&format!("first-{n}"))));
    store.cli("gc --grace 0s --wait").succeeds();
    assert!(fill(&bucket, "second") >= taken / 3);
    for n in (1..taken).step_by(2) {
        assert_same_bytes("an object", &bucket.get(&format!("first-{n}")), &payload(n, MIB));
    }
    store.cli("scrub --wait").succeeds();
}

#[test]
fn deleting_most_small_objects_of_a_full_store_makes_room() {
    let store = store_with_small_disks(6);
    let mut dataset = Dataset::upload(&store.s3(), "small", [100_000; 60]);

    store.cli("gc --grace 0s --wait").succeeds();
    fill(&store.s3().create_bucket("large"), "large");
    dataset.keep_one_in(20);
    store.cli("gc --grace 0s --wait").succeeds();
    assert!(fill(&dataset.bucket.client.bucket("large"), "again") >= 3);
    dataset.verify();
}

#[test]
fn a_full_drive_is_written_around_with_full_parity() {
    // With no spare, every row has the small drive in it.
    let store = store_with_small_disks(1);
    let dataset = Dataset::upload(&store.s3(), "data", [4 * MIB; 40]);
    let small = store.wait_for_status("the drive to be reported full", |status| {
        status["servers"].as_array().unwrap().iter().any(|server| server["problem"].is_string())
    });
    assert_ne!(small["health"], "lost");
    for chunk in Placement::of(&dataset, &store).chunks.values() {
        assert!(chunk.layout.ends_with("+2"), "{chunk:?}");
    }

    for drive in &store.drives[4..] {
        drive.unplug();
        store.wait_for_server(&drive.address(), "down");
    }
    dataset.verify();
}
