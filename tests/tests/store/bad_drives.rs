//! No single drive stops the store, whether it hangs, is another store's, is a copy, has moved or is read-only.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tomos_tests::{Dataset, Drive, Ledger, Store, Tool, unused_address, wait_until};

/// While this holds its lease on a file, the kernel keeps whoever opens that file waiting.
const HOLD_LEASE: &str = "
import fcntl, os, signal, sys
signal.signal(signal.SIGIO, signal.SIG_IGN)
fcntl.fcntl(os.open(sys.argv[1], os.O_RDWR), fcntl.F_SETLEASE, fcntl.F_WRLCK)
print('held: yes', flush=True)
signal.pause()";

fn problem(store: &Store, drive: &Drive) -> String {
    store.wait_for_server(&drive.address(), "down")["problem"].to_string()
}

fn set_read_only(drive: &Drive, read_only: bool) {
    let mode = |mode: u32| fs::Permissions::from_mode(if read_only { mode & !0o222 } else { mode });
    drive.files().iter().for_each(|file| fs::set_permissions(file, mode(0o600)).unwrap());
    fs::set_permissions(&drive.path, mode(0o700)).unwrap();
}

#[test]
fn a_drive_that_hangs_at_the_start_is_left_out_until_it_answers() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 5]);
    store.stop();
    let mut holder =
        Tool::from_venv("python").args(["-c", HOLD_LEASE]).arg(store.drives[0].path.join("tomos.label")).spawn();
    holder.announced("held: ");
    store.restart();
    assert!(problem(&store, &store.drives[0]).contains("hung"));
    dataset.verify();
    holder.kill();
    store.wait_for_health("ok");
}

#[test]
fn another_stores_drive_is_set_aside_and_left_whole_but_stops_a_new_store() {
    let (mut ours, mut theirs) = (Store::start(), Store::start());
    let datasets = [&ours, &theirs].map(|store| Dataset::upload(&store.s3(), "data", [100_000; 4]));
    ours.stop();
    theirs.stop();
    let new = Store::builder().drives(5).start_without_gateway();
    new.serve_command()
        .arg("--drive")
        .arg(&theirs.drives[4].path)
        .refused(&[&theirs.drives[4].address(), "another store"]);

    ours.drives[4].swap_with(&theirs.drives[4]);
    for state_is_lost in [false, true] {
        if state_is_lost {
            fs::remove_dir_all(&ours.state_dir).unwrap();
        }
        ours.restart();
        assert!(problem(&ours, &ours.drives[4]).contains("another store"));
        datasets[0].verify();
        ours.stop();
    }
    ours.drives[4].swap_with(&theirs.drives[4]);
    for (store, dataset) in [&mut ours, &mut theirs].into_iter().zip(datasets) {
        store.drives[..2].iter().for_each(|drive| drive.unplug());
        store.restart();
        dataset.verify();
    }
}

#[test]
fn of_two_copies_of_a_drive_the_newer_is_used() {
    let mut store = Store::start();
    store.stop();
    let copy = store.drives[0].copy_to(store.path("copy"));
    store.restart();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 5]);
    store.stop();
    store.drives[0].swap_with(&copy);
    store.drives[4..].iter().for_each(Drive::unplug);
    store.command = store.command.clone().arg("--drive").arg(&copy.path);
    store.restart();
    dataset.verify();
    let status = store.status();
    assert_eq!(status["servers"][0]["address"], copy.address());
    assert!(status["advice"].to_string().contains("copies of the same drive"), "{status:#}");
}

#[test]
fn drives_that_change_places_are_known_by_their_labels() {
    for shape in [Store::builder().drives(6), Store::builder().servers(6), Store::builder().servers(6).postgres()] {
        let mut store = shape.start();
        let dataset = Dataset::upload(&store.s3(), "data", [50_000; 5]);
        let drives: Vec<_> =
            store.drives.iter().cloned().chain(store.servers.iter().map(|it| it.drive.clone())).collect();
        let address = |store: &Store, id: usize| store.status()["servers"][id]["address"].clone();
        for running in [false, true] {
            let before = address(&store, 0);
            if running {
                store.pause()
            } else {
                store.kill()
            }
            store.servers.iter_mut().for_each(|server| server.kill());
            // Four at once are more than the journal can do without.
            (1..4).for_each(|n| drives[0].swap_with(&drives[n]));
            store.servers.iter_mut().for_each(|server| server.restart());
            if running {
                store.resume()
            } else {
                store.restart()
            }
            wait_until("the first server's new place", || address(&store, 0) != before);
            store.wait_for_health("ok");
            dataset.verify();
            dataset.bucket.put("later", "bytes");
            dataset.bucket.delete("later");
        }
    }
}

#[test]
fn a_new_gateway_leaves_alone_what_its_own_machine_has_at_the_lost_ones_paths() {
    let mut store =
        Store::builder().drives(2).servers(4).flags(&format!("--cluster-listen {}", unused_address())).start();
    let dataset = Dataset::upload(&store.s3(), "data", [50_000; 5]);
    store.kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.drives[0].empty();
    fs::remove_dir_all(&store.drives[1].path).unwrap();
    std::os::unix::fs::symlink(&store.servers[0].drive.path, &store.drives[1].path).unwrap();
    store.command =
        store.command.clone().without_option("--drive").option("--cluster-listen", unused_address().to_string());
    store.restart();
    dataset.verify();
    assert_eq!(store.drives[0].files(), [] as [std::path::PathBuf; 0]);
}

#[test]
fn a_read_only_drive_is_read_and_written_around() {
    let mut store = Store::builder().drives(6).start_without_gateway();
    store.add_gateway(Tool::bound_by_permissions);
    let dataset = Dataset::upload(&store.s3(), "data", [150_000; 5]);
    store.kill();
    set_read_only(&store.drives[0], true);
    store.drives[1].unplug();
    store.restart();
    Dataset::upload(&store.s3(), "later", [150_000]).verify();
    store.drives[2].unplug();
    store.wait_for_server(&store.drives[2].address(), "down");
    dataset.verify();
    assert!(store.status()["servers"][0]["problem"].to_string().contains("read-only"));
    set_read_only(&store.drives[0], false);
    store.wait_for_status("it to take writes", |status| status["servers"][0]["problem"].is_null());
}

#[test]
fn a_store_that_is_read_only_throughout_gives_its_data_and_is_not_changed() {
    let mut store = Store::builder().drives(6).start_without_gateway();
    store.add_gateway(Tool::bound_by_permissions);
    let dataset = Dataset::mixed(&store.s3(), "data");
    store.kill();
    store.drives.iter().for_each(|drive| set_read_only(drive, true));
    store.command.refused(&["read-only", "--read-only"]);
    store.command = store.command.clone().arg("--read-only");
    // The flag alone keeps them unchanged, so the second time they could be written.
    for read_only in [true, false] {
        let all: Vec<_> = store.drives.iter().cloned().chain([Drive::create(&store.state_dir)]).collect();
        all.iter().for_each(|drive| set_read_only(drive, read_only));
        let before: Vec<_> = all.iter().map(Drive::contents).collect();
        store.restart();
        dataset.verify();
        dataset.bucket.request("PUT", "key").body("bytes").send().expect_denied();
        assert_eq!(store.wait_for_health("degraded")["summary"], "The store is read-only.");
        store.cli("repair --wait").refused(&["--read-only"]);
        store.stop();
        assert!(all.iter().map(Drive::contents).eq(before), "a file was changed");
    }
}

#[test]
fn restarting_the_servers_one_after_another_fails_no_request() {
    for servers in [6, 2] {
        let mut store = Store::builder().servers(servers).start();
        let mut ledger = Ledger::new(&store.s3().create_bucket("data"), 1);
        let load = ledger.under_load(|load| {
            for _ in 0..3 {
                load.wait_for_operations(10);
                for server in &mut store.servers {
                    server.stop();
                    server.restart();
                }
            }
            load.wait_for_operations(10);
        });
        load.assert_no_failure();
        ledger.audit();
    }
}
