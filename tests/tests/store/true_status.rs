//! Status follows the facts, also those that change behind the store's back.

use std::fs::{self, File};
use std::io::Write;

use tomos_tests::{Dataset, Drive, Store, assert_same_bytes, payload, wait_until};

fn cut_short(drive: &Drive, extension: &str) {
    for path in drive.files_of(extension) {
        let file = File::options().write(true).open(path).unwrap();
        file.set_len(file.metadata().unwrap().len() / 3).unwrap();
    }
}

/// Harms one kind of file on the first two drives. Repair must then leave a store that can lose two others and its
/// state directory.
fn is_noticed_and_repaired(running: bool, extension: &str, harm: impl Fn(&Store, usize)) {
    let mut store = Store::start_unpacked();
    let dataset = Dataset::upload(&store.s3(), "data", [150_000; 12]);
    if !running {
        store.stop();
    }
    for drive in 0..2 {
        assert!(!store.drives[drive].files_of(extension).is_empty(), "no {extension} to harm");
        harm(&store, drive);
    }
    if !running {
        store.restart();
    }
    store.cli("repair --wait").succeeds();
    store.kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.drives[4..].iter().for_each(Drive::unplug);
    store.restart();
    dataset.verify();
}

#[test]
fn files_that_are_cut_short_are_noticed() {
    for (running, extension) in [(true, "segment"), (false, "segment"), (true, "journal"), (false, "journal")] {
        is_noticed_and_repaired(running, extension, |store, n| cut_short(&store.drives[n], extension));
    }
}

#[test]
fn files_that_are_deleted_are_noticed() {
    for extension in ["segment", "journal", "anchor"] {
        is_noticed_and_repaired(true, extension, |store, n| store.drives[n].delete_files_of(extension));
    }
}

#[test]
fn files_that_are_swapped_for_another_drives_are_noticed() {
    for (running, extension) in [(true, "segment"), (false, "segment"), (true, "journal")] {
        is_noticed_and_repaired(running, extension, |store, n| {
            for (own, other) in store.drives[n].files_of(extension).iter().zip(store.drives[3].files_of(extension)) {
                fs::write(own, [fs::read(other).unwrap(), vec![1; 8192]].concat()).unwrap();
            }
        });
    }
}

#[test]
fn writes_follow_a_drive_that_is_moved_to_another_disk_while_in_use() {
    let mut store = Store::start_unpacked();
    let early = Dataset::upload(&store.s3(), "early", [50_000; 5]);
    store.pause();
    for drive in &store.drives[..3] {
        drive.swap_with(&drive.copy_to(drive.path.with_extension("other")));
    }
    store.resume();
    let late = Dataset::upload(&store.s3(), "late", [50_000; 5]);
    store.kill();
    store.restart();
    early.verify();
    late.verify();
}

#[test]
fn a_chunk_with_no_shard_left_is_counted_as_lost() {
    let mut store = Store::builder().unpacked().drives(8).flags("--layout 1+1").start();
    let dataset = Dataset::upload(&store.s3(), "data", [1000; 200]);
    let shards = store.cli("object inspect data object-00000 --json").json()[0]["shards"].clone();
    store.wait_for_health("ok");
    let server = |n: usize| shards[n]["server"].as_str().unwrap().parse::<usize>().unwrap();
    let drives = [0, 1].map(|n| store.drives[server(n)].clone());
    store.pause();
    drives.iter().for_each(|drive| drive.delete_files_of("segment"));
    store.resume();
    let unreadable =
        dataset.keys().iter().filter(|key| dataset.bucket.request("GET", key).send().status != 200).count();
    assert!(unreadable > 0);
    store.wait_for_status("the lost to be counted", |status| status["chunks"]["lost"] == unreadable);
    assert_eq!(store.status()["health"], "lost");
}

#[test]
fn shards_that_read_wrongly_for_a_while_do_not_stay_lost() {
    let store = Store::start_unpacked();
    let dataset = Dataset::upload(&store.s3(), "data", [200_000; 3]);
    store.cli("repair --wait").succeeds();
    // The same seed flips the same bits back.
    let flip = || store.drives[..3].iter().for_each(|drive| assert!(drive.flip_bits("segment", 10_000, 1) > 0));
    flip();
    store.cli("scrub --wait").refused(&["lost"]);
    let jobs = store.wait_for_health("lost")["jobs"].to_string();
    assert!(!jobs.contains("no shard is missing"), "an old result passes for the present: {jobs}");
    flip();
    store.wait_for_health("ok");
    dataset.verify();
}

#[test]
fn an_upload_that_outlives_some_of_its_servers_has_its_full_parity_on_the_others() {
    for servers in [6, 8] {
        let mut store = Store::builder().unpacked().servers(servers).start();
        let (bucket, content) = (store.s3().create_bucket("data"), payload(1, 24 << 20));
        let (mut upload, _) = bucket.request("PUT", "key").body(&content).begin();
        upload.write_all(&content[..content.len() - 1]).unwrap();
        wait_until("shards to be written", || {
            store.servers.iter().map(|it| it.drive.disk_usage()).sum::<u64>() > 20 << 20
        });
        store.kill_servers(&[0, 1]);
        (0..2).for_each(|n| drop(store.wait_for_server(&store.servers[n].address(), "down")));
        upload.write_all(&content[content.len() - 1..]).unwrap();
        upload.response().unwrap().expect(200);
        store.pause();
        store.kill_servers(&[2, 3]);
        store.servers[..2].iter_mut().for_each(|server| {
            server.drive.delete_files_of("segment");
            server.restart();
        });
        store.resume();
        store.wait_for_server(&store.servers[1].address(), "up");
        assert_same_bytes("the upload", &bucket.get("key"), &content);
    }
}

#[test]
fn zones_follow_a_restart_unless_an_operator_chose_them() {
    let mut store = Store::builder()
        .unpacked()
        .drives(3)
        .flags(&format!("--zone a --cluster-listen {}", tomos_tests::unused_address()))
        .start();
    store.add_server(Some("b"));
    let chosen = store.start_server(Some("b")).address();
    store.cli("server add --zone chosen").arg(&chosen).succeeds();
    let zones =
        |status: &serde_json::Value| (0..5).map(|n| status["servers"][n]["zone"].to_string()).collect::<String>();
    store.cli("repair --wait").succeeds();

    store.servers[0].command = store.servers[0].command.clone().option("--zone", "d");
    store.servers.iter_mut().for_each(|server| server.restart());
    store.command = store.command.clone().option("--zone", "c");
    store.restart();
    store.wait_for_status("the new zones", |status| zones(status) == r#""c""c""c""d""chosen""#);
    store.cli("server add --zone e").arg(&chosen).succeeds();
    assert_eq!(store.status()["servers"][4]["zone"], "e");
}

#[test]
fn health_is_not_ok_while_the_synchronous_standby_is_down() {
    let store = Store::builder().unpacked().drives(6).postgres().start();
    let mut standby = store.postgres.as_ref().unwrap().synchronous_standby();
    store.wait_for_health("ok");
    standby.kill();
    wait_until("status to name the standby", || {
        let status = store.status();
        status["health"] == "degraded" && status["advice"].to_string().contains("synchronous standby")
    });
    standby.restart();
    store.wait_for_health("ok");
}
