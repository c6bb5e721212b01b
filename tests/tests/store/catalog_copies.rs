//! The copies of the catalog on the drives, and starting from one.

use std::fs;

use tomos_tests::{Dataset, Store, wait_until};

#[test]
fn a_copy_is_written_unasked_to_more_drives_than_may_fail() {
    let store = Store::start();
    let copies = || store.cli("catalog copies --json").json();
    wait_until("a copy", || copies()[0]["servers"].as_array().is_some_and(|servers| servers.len() == 4));
    (0..5).for_each(|_| drop(store.cli("catalog copy").succeeds()));
    // The two newest and the first of the day, of two days if midnight has just passed.
    assert!((3..=4).contains(&copies().as_array().unwrap().len()), "{:#}", copies());
}

#[test]
fn a_restored_copy_finds_objects_that_were_rewritten_since_and_keeps_them_through_collection() {
    let mut store = Store::start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    store.cli("catalog copy").succeeds();
    let older: Vec<_> = store.drives.iter().flat_map(|drive| drive.files_of("catalog")).collect();
    let older: Vec<_> = older.into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect();
    store.cli("bucket protect data --layout 2+2 --codec rs --wait").succeeds();
    store.cli("gc --grace 0s --wait").succeeds();
    store.lose_journal_and_state();
    store.drives.iter().for_each(|drive| drive.delete_files_of("catalog"));
    older.iter().for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
    // The first that is tried is rotten.
    assert!(store.drives.iter().any(|drive| drive.flip_bits("catalog", 500, 1) > 0));

    store.command.refused(&["--restore-catalog"]);
    store.command = store.command.clone().arg("--restore-catalog");
    store.restart();
    dataset.verify();
    store.cli("catalog copy").refused(&["--confirm-catalog"]);
    store.cli("gc --confirm-catalog --grace 0s --wait").succeeds();
    store.cli("repair --wait").succeeds();
    let later = Dataset::upload(&store.s3(), "later", [1000]);

    // The flag does nothing while the journal is whole.
    store.restart();
    dataset.verify();
    later.verify();
    assert!(!store.status()["advice"].to_string().contains("--confirm-catalog"));
}

#[test]
fn a_lost_database_is_restored_from_the_drives_into_another_or_into_the_embedded_catalog() {
    for embedded in [false, true] {
        let mut store = Store::builder().drives(6).postgres().start();
        let dataset = Dataset::upload(&store.s3(), "data", [30_000; 5]);
        store.cli("catalog copy").succeeds();
        store.kill();
        let empty = store.postgres.as_ref().unwrap().create_database("empty");
        let serve = store.command.clone();
        let serve = if embedded { serve.without_option("--catalog") } else { serve.option("--catalog", empty) };
        serve.refused(&["--restore-catalog"]);
        store.command = serve.arg("--restore-catalog");
        store.restart();
        dataset.verify();
        dataset.bucket.put("later", "bytes");
    }
}

#[test]
fn a_restore_that_fails_leaves_the_journal_in_force() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [1000; 20]);
    store.kill();
    store.drives.iter().for_each(|drive| drive.unplug());
    store.command.clone().arg("--restore-catalog").refused(&["no drive can be used"]);
    store.drives.iter().for_each(|drive| drive.plug_in());
    store.restart();
    dataset.verify();
}

#[test]
fn a_copy_of_a_history_that_was_replaced_does_not_come_back() {
    let mut store = Store::start();
    let bucket = store.s3().create_bucket("data");
    store.stop();
    let state = tomos_tests::Drive::create(&store.state_dir);
    let backup = state.copy_to(store.path("backup"));
    store.restart();
    (0..10).for_each(|n| drop(bucket.put(&n.to_string(), "given up")));
    store.cli("catalog copy").succeeds();
    store.stop();
    state.replace_with(&backup);
    store.drives[..3].iter().for_each(|drive| drive.unplug());
    let plain = store.command.clone();
    store.command = plain.clone().arg("--trust-state-dir");
    store.restart();
    bucket.put("later", "kept");
    store.stop();
    store.drives[..3].iter().for_each(|drive| drive.plug_in());
    store.command = plain.arg("--restore-catalog");
    store.restart();
    assert_eq!(bucket.list(), ["later"]);
}
