//! The embedded catalog survives as the data does: the state directory is only an index of what the drives hold.

use std::fs;

use tomos_tests::{Dataset, Drive, Store};

#[test]
fn a_lost_state_directory_and_two_lost_drives_cost_no_object_bucket_or_user() {
    let mut store = Store::start();
    let mut dataset = Dataset::mixed(&store.s3(), "data");
    dataset.keep_one_in(2);
    store.s3().create_bucket("gone").request("DELETE", "").send().expect(204);
    store.cli("user add ada").succeeds();
    store.cli("key create ada --access-key ADAKEY0000000001 --secret-key a-made-up-secret-of-adas").succeeds();
    let hers = Dataset::upload(&store.s3().with_key("ADAKEY0000000001", "a-made-up-secret-of-adas"), "hers", [100]);

    // The second time, the catalog comes from the drives that the first repair filled.
    for lost in [[0, 1], [2, 3]] {
        store.kill();
        fs::remove_dir_all(&store.state_dir).unwrap();
        lost.iter().for_each(|&n| store.drives[n].empty());
        store.restart();
        dataset.verify();
        hers.verify();
        assert_eq!(store.s3().request("GET", "/").send().elements("Name"), ["data", "hers"]);
        store.cli("repair --wait").succeeds();
    }
}

#[test]
fn a_server_that_restarts_costs_the_journal_no_snapshot() {
    let mut store = Store::builder().servers(7).start();
    let bucket = store.s3().create_bucket("data");
    store.wait_for_health("ok");
    let files = |store: &Store| store.servers.iter().flat_map(|it| it.drive.files_of("journal")).collect::<Vec<_>>();
    let before = files(&store);
    let member = store.servers.iter().position(|it| !it.drive.files_of("journal").is_empty()).unwrap();
    store.servers[member].kill();
    store.wait_for_server(&store.servers[member].address(), "down");
    store.wait_for_health("degraded");
    bucket.put("meanwhile", "bytes");
    store.servers[member].restart();
    store.wait_for_health("ok");
    // A snapshot removes all the files before it.
    assert!(before.iter().all(|file| file.exists()));
}

#[test]
fn a_damaged_state_directory_is_rebuilt() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [2000; 200]);
    let state = Drive::create(&store.state_dir);
    let damages: [&dyn Fn(); 3] = [
        &|| assert!(state.flip_bits("redb", 1000, 1) > 0),
        &|| fs::File::options().write(true).open(&state.files_of("redb")[0]).unwrap().set_len(10_000).unwrap(),
        &|| state.files().iter().for_each(|file| fs::write(file, "not what was here").unwrap()),
    ];
    for damage in damages {
        store.stop();
        damage();
        store.restart();
        dataset.verify();
    }
}

#[test]
fn a_stale_copy_of_the_state_directory_catches_up_and_collects_nothing_live() {
    let mut store = Store::start();
    let mut early = Dataset::upload(&store.s3(), "early", [30_000; 20]);
    store.stop();
    let state = Drive::create(&store.state_dir);
    let backup = state.copy_to(store.path("backup"));
    store.restart();
    early.keep_one_in(3);
    let late = Dataset::upload(&store.s3(), "late", [30_000; 20]);

    store.kill();
    state.replace_with(&backup);
    store.restart();
    store.cli("gc --grace 0s --wait").succeeds();
    early.verify();
    late.verify();
}

#[test]
fn a_stale_copy_of_a_drive_neither_hides_writes_nor_brings_back_deletions() {
    let mut store = Store::start();
    let mut early = Dataset::upload(&store.s3(), "early", [30_000; 20]);
    store.stop();
    let backup = store.drives[0].copy_to(store.path("backup"));
    store.restart();
    early.keep_one_in(3);
    let late = Dataset::upload(&store.s3(), "late", [30_000; 20]);

    store.kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.drives[0].replace_with(&backup);
    store.restart();
    store.cli("repair --wait").succeeds();
    store.kill();
    store.drives[4..].iter().for_each(|drive| drive.unplug());
    store.restart();
    early.verify();
    late.verify();
}

#[test]
fn with_too_few_drives_to_be_sure_serve_refuses_and_harms_nothing() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [30_000; 20]);
    store.kill();
    store.drives[..3].iter().for_each(|drive| drive.unplug());
    store.command.refused(&["drives"]);
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.command.refused(&["drives"]);

    // Blank disks in their places are no evidence either.
    store.drives[..3].iter().for_each(|drive| fs::create_dir_all(&drive.path).unwrap());
    store.command.refused(&["drives"]);

    fs::remove_dir_all(&store.drives[0].path).unwrap();
    store.drives[0].plug_in();
    store.restart();
    dataset.verify();
}

#[test]
fn an_empty_database_never_makes_the_servers_shards_look_like_garbage() {
    let store = Store::builder().servers(6).postgres().start();
    let dataset = Dataset::upload(&store.s3(), "data", [30_000; 20]);
    let empty = store.postgres.as_ref().unwrap().create_database("empty");
    store.serve_command().option("--catalog", empty).option("--gc-grace", "0s").refused(&["store"]);
    dataset.verify();
}

#[test]
fn a_store_too_small_to_commit_still_takes_a_new_server() {
    let mut store = Store::builder().servers(2).start();
    let dataset = Dataset::upload(&store.s3(), "data", [30_000; 5]);
    store.kill_servers(&[0]);
    let (gone, bucket) = (store.server_id(&store.servers[0].address()), store.s3().bucket("data"));
    assert_eq!(bucket.request("PUT", "refused").body("bytes").send().status, 503);

    store.add_server(None);
    store.cli(&format!("server remove {gone} --yes")).succeeds();
    store.cli("repair --wait").succeeds();
    let bucket = store.s3().create_bucket("later");
    bucket.put("taken", "bytes");
    store.kill_servers(&[1]);
    assert_eq!(bucket.get("taken"), b"bytes");
    dataset.verify();
}
