//! The catalog survives what status says the store does, and nothing older ever takes the place of a newer history.

use std::fs;

use tomos_tests::{Dataset, Drive, Store, unused_address, wait_until};

#[test]
fn either_of_two_zones_can_be_lost_with_the_state_directory() {
    let mut store = Store::builder().servers_in_zones(&["a", "a", "a", "b", "b", "b"]).flags("--layout 2+2").start();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 10]);
    for zone in [[0, 1, 2], [3, 4, 5]] {
        store.cli("repair --wait").succeeds();
        assert_eq!(store.status()["tolerance"]["zones"], 1);
        store.kill();
        fs::remove_dir_all(&store.state_dir).unwrap();
        store.kill_servers(&zone);
        store.restart();
        dataset.verify();
        store.revive_servers();
    }
}

#[test]
fn a_mirror_that_starts_on_its_stale_half_stops_when_the_other_returns_and_then_recovers_all() {
    let mut store = Store::builder().servers(2).start();
    let early = Dataset::upload(&store.s3(), "early", [1000]);
    store.servers[0].pause();
    let backup = store.servers[0].drive.copy_to(store.path("backup"));
    store.servers[0].resume();
    let late = Dataset::upload(&store.s3(), "late", [50_000; 5]);
    store.kill();
    store.kill_servers(&[0, 1]);
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.servers[0].drive.replace_with(&backup);
    store.servers[0].restart();
    store.restart();

    store.servers[1].restart();
    wait_until("the newer drive to be noticed", || {
        store.status()["advice"].to_string().contains("holds later commits")
    });
    assert_eq!(early.bucket.request("PUT", "refused").body("bytes").send().status, 503);
    store.restart();
    early.verify();
    late.verify();
}

#[test]
fn a_start_waits_for_a_slow_drive_if_the_other_could_be_stale() {
    let mut store = Store::builder().servers(2).start();
    store.servers[0].pause();
    let backup = store.servers[0].drive.copy_to(store.path("backup"));
    store.servers[0].resume();
    let late = Dataset::upload(&store.s3(), "late", [50_000; 5]);
    store.kill();
    store.servers[0].kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.servers[0].drive.replace_with(&backup);
    store.servers[0].restart();
    store.servers[1].pause();
    let mut serve = store.command.spawn();
    wait_until("the start to wait", || serve.stderr().contains("waiting for slow drives"));
    store.servers[1].resume();
    serve.announced("S3 API: ");
    late.verify();
}

#[test]
fn a_machine_restored_from_before_the_store_grew_cannot_overwrite_the_others() {
    let mut store =
        Store::builder().drives(2).flags(&format!("--zone a --cluster-listen {}", unused_address())).start();
    let early = Dataset::upload(&store.s3(), "early", [1000]);
    store.stop();
    let machine = [store.drives[0].clone(), store.drives[1].clone(), Drive::create(&store.state_dir)];
    let backups: Vec<_> = (0..3).map(|n| machine[n].copy_to(store.path(&format!("backup-{n}")))).collect();
    store.restart();
    let others = ["b", "c", "b", "c"].map(|zone| store.add_server(Some(zone)));
    let late = Dataset::upload(&store.s3(), "late", [50_000; 5]);
    ["rebalance --wait", "repair --wait"].iter().for_each(|job| drop(store.cli(job).succeeds()));
    store.kill();
    machine.iter().zip(&backups).for_each(|(directory, backup)| directory.replace_with(backup));

    store.restart();
    others.iter().for_each(|address| store.cli("server add").arg(address).refused(&["later state", "backup"]));
    store.kill();
    let refusal = store.command.clone().option("--chunk-server", &others[0]).fails();
    assert!(refusal.contains("later commits") && !refusal.contains("--trust-state-dir"), "{refusal}");
    // An index that it had to rebuild in order to find that out is not left behind.
    let index = store.state_dir.join("catalog.redb");
    fs::remove_file(&index).unwrap();
    store.command.clone().option("--chunk-server", &others[0]).refused(&["later commits"]);
    assert!(!index.exists());

    machine.iter().for_each(Drive::empty);
    store.command = store.command.clone().option("--chunk-server", &others[0]);
    store.restart();
    early.verify();
    late.verify();
}

#[test]
fn an_index_that_cannot_be_opened_is_not_rebuilt_over() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [1000]);
    store.stop();
    // Root can open any file, whatever its mode, but not a link to itself.
    let index = store.state_dir.join("catalog.redb");
    fs::remove_file(&index).unwrap();
    std::os::unix::fs::symlink(&index, &index).unwrap();
    store.command.clone().refused(&["catalog.redb", "move it away"]);
    assert!(index.is_symlink());
    fs::remove_file(&index).unwrap();
    store.restart();
    dataset.verify();
}

#[test]
fn trusting_the_state_directory_is_not_advised_if_it_is_behind_and_keeps_what_it_replaces() {
    let mut store = Store::start();
    store.s3().create_bucket("early");
    store.stop();
    let state = Drive::create(&store.state_dir);
    let backup = state.copy_to(store.path("backup"));
    store.restart();
    let late = Dataset::upload(&store.s3(), "late", [1000; 5]);
    store.stop();
    state.replace_with(&backup);
    store.drives[..3].iter().for_each(Drive::unplug);
    let refusal = store.command.fails();
    assert!(refusal.contains("Bring the missing drives back") && !refusal.contains("--trust-state-dir"), "{refusal}");

    let usual = store.command.clone();
    store.command = usual.clone().arg("--trust-state-dir");
    store.restart();
    store.drives[..3].iter().for_each(Drive::plug_in);
    let aside = |drive: &Drive| drive.files().into_iter().find(|file| file.is_dir()).map(|path| Drive { path });
    wait_until("every drive to set the old journal aside", || store.drives.iter().all(|drive| aside(drive).is_some()));
    store.cli("repair --wait").succeeds();
    store.stop();

    // The steps of docs/guide/backup-and-recovery.md, for taking an override back.
    for drive in &store.drives {
        drive.delete_files_of("journal");
        for file in aside(drive).unwrap().files() {
            fs::rename(&file, drive.path.join(file.file_name().unwrap())).unwrap();
        }
    }
    state.empty();
    store.command = usual.arg("--trust-state-dir");
    store.restart();
    late.verify();
}

#[test]
fn a_gateway_that_was_replaced_serves_no_stale_value() {
    let mut store = Store::builder().servers(6).start();
    let first = store.s3().create_bucket("data");
    first.put("key", "old");
    store.pause();
    store.add_gateway(|serve| serve).s3().bucket("data").put("key", "new");
    let (mut waiting, _) = first.request("GET", "key").begin();
    store.resume();
    assert_eq!(waiting.response().unwrap().status, 503);
}
