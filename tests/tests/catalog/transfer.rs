//! `tomos catalog export` and `import`: moving a store between the two kinds of catalog, and restoring a backup.

use std::fs;

use tomos_tests::{Dataset, Postgres, Store, Tool};

fn import(file: &std::path::Path, catalog: impl AsRef<std::ffi::OsStr>) -> Tool {
    Tool::tomos().words("catalog import").arg(file).option("--catalog", catalog)
}

#[test]
fn a_store_moves_to_postgresql_and_back_with_its_objects_users_and_counts() {
    let (mut store, postgres) = (Store::builder().servers(6).start(), Postgres::start());
    store.cli("user add ada").succeeds();
    store.cli("key create ada --access-key ADAKEY0000000001 --secret-key a-made-up-secret-of-adas").succeeds();
    let hers =
        Dataset::upload(&store.s3().with_key("ADAKEY0000000001", "a-made-up-secret-of-adas"), "hers", [9000; 20]);
    let (out, back) = (store.path("out"), store.path("back"));
    store.cli("catalog export").arg(&out).succeeds();
    store.stop();

    let whole = fs::read(&out).unwrap();
    fs::write(&back, &whole[..whole.len() - 1]).unwrap();
    import(&back, postgres.url()).refused(&["cut short"]);
    fs::remove_file(&back).unwrap();
    import(&out, postgres.url()).succeeds();
    import(&out, postgres.url()).refused(&["already holds a catalog"]);
    let embedded = store.command.clone();
    store.command = embedded.clone().option("--catalog", postgres.url());
    store.restart();
    hers.verify();
    assert_eq!(store.status()["objects"], 20);
    // Once a job has run, the servers have heard of the new catalog, confirmed or not.
    store.cli("repair --wait").succeeds();

    let later = Dataset::upload(&store.s3(), "later", [9000; 5]);
    store.cli("catalog export").arg(&back).succeeds();
    store.stop();
    // The journal that the drives still hold knows nothing of what was written since the move.
    embedded.refused(&["PostgreSQL"]);
    fs::remove_dir_all(&store.state_dir).unwrap();
    import(&back, &store.state_dir).succeeds();
    embedded.refused(&["imported", "--trust-state-dir"]);
    store.command = embedded.clone().arg("--trust-state-dir");
    store.restart();
    store.kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.command = embedded;
    store.restart();
    hers.verify();
    later.verify();
    assert_eq!(store.status()["objects"], 25);
}

#[test]
fn a_restored_backup_deletes_nothing_that_was_written_after_it() {
    let mut store = Store::builder().servers(6).postgres().start();
    let early = Dataset::upload(&store.s3(), "early", [30_000; 10]);
    let (backup, original) = (store.path("backup"), store.command.clone());
    store.cli("catalog export").arg(&backup).succeeds();
    let late = Dataset::upload(&store.s3(), "late", [30_000; 10]);
    store.stop();

    let restored = store.postgres.as_ref().unwrap().create_database("restored");
    import(&backup, &restored).succeeds();
    store.command = original.clone().option("--catalog", restored);
    store.restart();
    early.verify();
    late.bucket.request("GET", "").send().expect_error(404, "NoSuchBucket");
    store.cli("gc --grace 0s --wait").refused(&["suspended"]);

    store.stop();
    store.command = original;
    store.restart();
    late.verify();
}
