//! Damage on the drives is never served, costs only what it touches, and is mended.

use std::fs;

use tomos_tests::{Dataset, Placement, Store, assert_same_bytes, seed, wait_until};

#[test]
fn bits_flipped_all_over_two_drives_are_never_read_and_scrub_mends_them() {
    for codec in ["mojette", "mojette-dispersed", "rs"] {
        let mut store = Store::builder().unpacked().drives(6).flags(&format!("--codec {codec}")).start();
        let read = Dataset::mixed(&store.s3(), "read");
        // No read meets the damage in this one, so only scrub can find it.
        let unread = Dataset::mixed(&store.s3(), "unread");

        // One drive is hit in nearly every stripe, and the other in a few.
        assert!(store.drives[1].flip_bits("segment", 5000, seed()) > 1000);
        assert!(store.drives[4].flip_bits("segment", 100_000, seed()) > 50);
        let content = read.content("object-00007");
        let mut random = fastrand::Rng::with_seed(seed());
        for start in (0..20).map(|_| random.usize(..content.len() - 70_000)) {
            let range = format!("bytes={start}-{}", start + 69_999);
            let response = read.bucket.request("GET", "object-00007").header("range", &range).send().expect(206);
            assert_same_bytes(&range, &response.body, &content[start..][..70_000]);
        }
        read.verify();
        store.cli("scrub --wait").succeeds();

        store.kill();
        [0, 3].iter().for_each(|&n| store.drives[n].unplug());
        store.restart();
        read.verify();
        unread.verify();
    }
}

#[test]
fn bits_flipped_in_every_kind_of_file_of_two_stopped_drives_lose_nothing() {
    let mut store = Store::start_unpacked();
    let dataset = Dataset::mixed(&store.s3(), "data");
    store.stop();
    for drive in &store.drives[..2] {
        let flipped = [("segment", 3000), ("index", 500), ("journal", 500)];
        flipped.iter().for_each(|&(extension, spacing)| assert!(drive.flip_bits(extension, spacing, seed()) > 0));
    }
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.restart();
    dataset.verify();
    store.cli("scrub --wait").succeeds();

    store.kill();
    store.drives[4..].iter().for_each(|drive| drive.unplug());
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.restart();
    dataset.verify();
}

#[test]
fn a_damaged_index_costs_no_shard() {
    let mut store = Store::start_unpacked();
    let dataset = Dataset::mixed(&store.s3(), "data");
    store.stop();
    // On every drive, so that parity cannot stand in for the segments.
    for drive in &store.drives[..3] {
        assert!(drive.flip_bits("index", 200, seed()) > 0);
    }
    store.drives[3..].iter().for_each(|drive| drive.delete_files_of("index"));
    store.restart();
    store.cli("scrub --wait").succeeds();
    dataset.verify();
}

#[test]
fn a_read_that_meets_a_bad_shard_gets_it_repaired() {
    let mut store = Store::builder().unpacked().servers(6).start();
    let dataset = Dataset::upload(&store.s3(), "data", [1 << 20]);
    let placement = Placement::of(&dataset, &store);
    let first_shard = &placement.chunks.values().next().unwrap().servers[&0];
    let holder = (0..6).find(|&n| store.server_id(&store.servers[n].address()) == *first_shard).unwrap();
    let drive = store.servers[holder].drive.clone();
    let stored = &dataset.content("object-00000")[..20_000];
    assert!(drive.contains(stored));

    drive.flip_bits("segment", 5000, seed());
    dataset.verify();
    wait_until("the shard to be written again", || drive.contains(stored));
    store.wait_for_health("ok");
    store.kill_servers(&[(holder + 1) % 6, (holder + 2) % 6]);
    dataset.verify();
}
