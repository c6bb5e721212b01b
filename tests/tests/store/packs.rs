//! Small objects in the journal and in packs: everything works for them, and what is deleted goes.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use tomos_tests::{Bucket, Dataset, Ledger, Placement, Store, Tool, assert_same_bytes, payload, seed, wait_until};

const MASTER_KEY: &str = "cGFja3MtdGVzdC1tYXN0ZXIta2V5LTMyLWJ5dGVzISE=";

fn stored_in(store: &Store, bucket: &str, key: &str) -> String {
    store.cli(&format!("object inspect {bucket} {key} --json")).json()[0]["stored_in"].as_str().unwrap().into()
}

fn pack(store: &Store) {
    store.cli("gc --grace 0s --wait").succeeds();
}

fn shards(store: &Store) -> u64 {
    store.status()["servers"].as_array().unwrap().iter().map(|server| server["shards"].as_u64().unwrap()).sum()
}

#[test]
fn a_scrub_that_is_asked_for_checks_what_was_stored_a_moment_ago() {
    let store = Store::start();
    store.s3().create_bucket("fresh").put("key", payload(1, 4096));
    assert!(store.cli("scrub --wait").succeeds().contains("checked 6 shards"));
}

/// Changes one byte of the first journal file that holds `sample`, and has a scrub find it.
fn assert_scrub_finds_rot_in_journal(store: &Store, sample: &[u8]) {
    let rot = |path: &PathBuf| {
        let at = memchr::memmem::find(&fs::read(path).unwrap(), sample)?;
        fs::File::options().write(true).open(path).unwrap().write_all_at(b"R", at as u64).ok()
    };
    let rotten = store.drives.iter().position(|drive| drive.files_of("journal").iter().any(|it| rot(it).is_some()));
    let verdict = store.cli("scrub --wait").succeeds();
    assert!(verdict.contains("damaged shards in the catalog's journal: 1"), "{verdict}");
    let status = store.status();
    let counts = status["servers"].as_array().unwrap().iter().map(|server| &server["drive"]["damaged_shards"]);
    assert!(counts.enumerate().all(|(index, count)| *count == u64::from(Some(index) == rotten)), "{status:#}");
    assert!(!store.cli("scrub --wait").succeeds().contains("journal"));
}

#[test]
fn a_scrub_reports_rot_under_objects_that_are_not_yet_packed() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("fresh");
    let content = b"rotten?".repeat(3000);
    for key in ["first", "second"] {
        bucket.put(key, &content);
    }
    assert_scrub_finds_rot_in_journal(&store, &content[..70]);
    assert_eq!(bucket.get("first"), content);
}

#[test]
fn a_small_object_waits_in_the_journal_with_full_parity_and_is_packed_unasked() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [4096; 50]);
    assert_eq!((stored_in(&store, "data", "object-00049").as_str(), shards(&store)), ("journal", 0));
    store.kill();
    fs::remove_dir_all(&store.state_dir).unwrap();
    store.drives[..2].iter().for_each(|drive| drive.empty());
    store.restart();
    dataset.verify();
    wait_until("the objects to be packed", || stored_in(&store, "data", "object-00049") == "pack");
    assert_eq!(store.wait_for_health("ok")["chunks"]["total"], 1);
    dataset.verify();
}

#[test]
fn without_every_server_a_small_object_is_written_as_shards() {
    let mut store = Store::builder().servers(6).start();
    let bucket = store.s3().create_bucket("data");
    store.kill_servers(&[0]);
    store.wait_for_health("degraded");
    bucket.put("key", "bytes");
    assert_eq!(stored_in(&store, "data", "key"), "chunk");
    store.revive_servers();
    pack(&store);
    assert_eq!(bucket.get("key"), b"bytes");
    assert_eq!(store.cli("object inspect data key --json").json()[0]["layout"], "4+2");
}

fn features_work(store: &Store, codec: &str) {
    let bucket = store.s3().create_bucket(&format!("coded-{codec}"));
    store.cli(&format!("bucket protect {} --codec {codec} --wait", bucket.name)).succeeds();
    bucket.enable_versioning();
    let (old, new, long) = (payload(1, 3000), payload(2, 5000), payload(3, 100_000));
    let version = bucket.put("key", &old).header("x-amz-version-id").unwrap().to_owned();
    bucket.put("key", &new);
    bucket.request("PUT", "sealed").header("x-amz-server-side-encryption", "AES256").body(&long).send().expect(200);
    let upload = bucket.create_upload("parts");
    let etag = bucket.upload_part("parts", &upload, 1, &long);
    bucket.copy("key", "before").send().expect(200);
    pack(store);
    bucket.copy("key", "after").send().expect(200);
    bucket.completion("parts", &upload, &[(1, etag)]).send().expect(200);
    let check = |bucket: &Bucket| {
        for (key, content) in [("key", &new), ("before", &new), ("after", &new), ("sealed", &long), ("parts", &long)] {
            assert_eq!(stored_in(store, &bucket.name, key), "pack");
            assert_same_bytes(key, &bucket.get(key), content);
            let part = bucket.request("GET", key).header("range", "bytes=1000-4998").send().expect(206);
            assert_same_bytes(key, &part.body, &content[1000..4999]);
        }
        assert_same_bytes("old", &bucket.request("GET", "key").query("versionId", &version).send().body, &old);
    };
    check(&bucket);
    store.cli(&format!("bucket protect {} --layout 2+3 --wait", bucket.name)).succeeds();
    pack(store);
    check(&bucket);
    let chunk = &store.cli(&format!("object inspect {} key --json", bucket.name)).json()[0];
    assert_eq!((&chunk["layout"], &chunk["codec"], &chunk["bytes"]), (&"2+3".into(), &codec.into(), &5000.into()));
}

#[test]
fn ranges_copies_versions_parts_encryption_and_protection_work_with_every_codec_and_catalog() {
    for shape in [Store::builder(), Store::builder().postgres()] {
        let store = shape.drives(6).env("TOMOS_MASTER_KEY", MASTER_KEY).start();
        ["mojette", "mojette-dispersed", "rs"].iter().for_each(|codec| features_work(&store, codec));
        assert_eq!(shards(&store), 3 * 5, "one pack for each bucket, and nothing else");
    }
}

#[test]
fn what_is_deleted_gives_its_space_back_and_leaves_the_segments() {
    let store = Store::start();
    let mut dataset = Dataset::upload(&store.s3(), "data", [4096; 1000]);
    pack(&store);
    let secret = dataset.content("object-00001");
    let in_segments = || {
        let mut segments = store.drives.iter().flat_map(|drive| drive.files_of("segment"));
        segments.any(|file| memchr::memmem::find(&fs::read(file).unwrap(), &secret).is_some())
    };
    assert!(in_segments(), "a record lies whole on one drive");
    dataset.keep_one_in(5);
    pack(&store);
    dataset.verify();
    let holds_it = |file: &PathBuf| fs::read(file).is_ok_and(|bytes| memchr::memmem::find(&bytes, &secret).is_some());
    let mut holders: Vec<_> = store.drives.iter().flat_map(|drive| drive.files()).filter(holds_it).collect();
    // A copy of the catalog may have been taken while the object waited in the journal, and is kept for some days.
    holders.retain(|file| file.extension().is_none_or(|extension| extension != "catalog"));
    assert!(holders.is_empty(), "{holders:?}");
    let bytes = store.status()["bytes"].clone();
    assert!(bytes["garbage"] == 0 && bytes["logical"] == dataset.bytes(), "{bytes}");
}

#[test]
fn at_risk_names_the_objects_of_a_pack_and_repair_mends_them_all_at_once() {
    let mut store = Store::builder().servers(6).start();
    let dataset = Dataset::upload(&store.s3(), "data", [2000; 200]);
    pack(&store);
    store.kill_servers(&[0, 1]);
    assert_eq!(store.wait_for_health("degraded")["chunks"]["degraded"], 1);
    assert_eq!(store.cli("at-risk --json").json().as_array().unwrap().len(), 200);
    dataset.verify();
    store.servers[..2].iter().for_each(|server| server.drive.empty());
    store.revive_servers();
    store.cli("repair --wait").succeeds();
    Placement::of(&dataset, &store).assert_whole("4+2");
    store.kill_servers(&[2, 3]);
    dataset.verify();
}

#[test]
fn an_older_catalog_finds_objects_that_were_packed_and_repacked_since() {
    let mut store = Store::builder().drives(6).unpacked().start();
    let in_chunks = Dataset::upload(&store.s3(), "chunks", [3000; 20]);
    store.command = store.command.clone().words("--pack-below 64KiB");
    store.stop();
    store.restart();
    let mut repacked = Dataset::upload(&store.s3(), "repacked", [3000; 20]);
    pack(&store);
    // Without every drive these get shards of their own, which go when they are packed.
    store.drives[0].unplug();
    store.wait_for_health("degraded");
    let queued = Dataset::upload(&store.s3(), "queued", [3000; 20]);
    store.drives[0].plug_in();
    store.wait_until_servers_answer();
    let in_journal = Dataset::upload(&store.s3(), "journal", [3000; 20]);
    store.cli("catalog copy").succeeds();
    let older: Vec<_> = store.drives.iter().flat_map(|drive| drive.files_of("catalog")).collect();
    let older: Vec<_> = older.into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect();
    repacked.keep_one_in(2);
    let later = Dataset::upload(&store.s3(), "later", [3000]);
    pack(&store);
    store.lose_journal_and_state();
    store.drives.iter().for_each(|drive| drive.delete_files_of("catalog"));
    older.iter().for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
    let all = [&in_chunks, &repacked, &queued, &in_journal];

    let saved = store.path("saved");
    Tool::tomos()
        .arg("salvage")
        .option("--to", &saved)
        .arg("--drive")
        .args(store.drives[2..].iter().map(|it| &it.path))
        .run();
    for dataset in all {
        let file = |key: &str| fs::read(saved.join(&dataset.bucket.name).join(key)).unwrap();
        dataset.keys().iter().for_each(|key| assert_same_bytes(key, &file(key), &dataset.content(key)));
    }
    let nameless: Vec<_> =
        fs::read_dir(saved.join("_nameless")).unwrap().map(|it| fs::read(it.unwrap().path()).unwrap()).collect();
    assert_eq!(nameless, [later.content("object-00000")]);

    store.command = store.command.clone().arg("--restore-catalog");
    store.restart();
    let read_all = || {
        for dataset in all {
            dataset
                .keys()
                .iter()
                .for_each(|key| assert_same_bytes(key, &dataset.bucket.get(key), &dataset.content(key)));
        }
    };
    read_all();
    // The catalog still names the ten that were deleted, and whose bytes are gone.
    (1..20).step_by(2).for_each(|n| drop(repacked.bucket.delete(&format!("object-{n:05}"))));
    store.cli("gc --confirm-catalog --grace 0s --wait").succeeds();
    pack(&store);
    store.restart();
    read_all();
    store.wait_for_health("ok");
}

#[test]
fn a_later_pack_that_was_out_of_reach_when_the_catalog_was_confirmed_is_not_collected() {
    let mut store = Store::builder().servers(6).postgres().start();
    let mut dataset = Dataset::upload(&store.s3(), "data", [3000; 100]);
    pack(&store);
    let export = store.path("export");
    store.cli("catalog export").arg(&export).succeeds();
    dataset.keep_one_in(2);
    pack(&store);
    store.kill();
    let database = store.postgres.as_ref().unwrap().create_database("older");
    Tool::tomos().words("catalog import").arg(&export).option("--catalog", &database).succeeds();
    store.command = store.command.clone().option("--catalog", database);
    store.kill_servers(&[0, 2, 4]);
    store.restart();
    store.cli("gc --confirm-catalog --grace 0s --wait").run();
    store.revive_servers();
    store.cli("gc --wait").run();
    dataset.keys().iter().for_each(|key| assert_same_bytes(key, &dataset.bucket.get(key), &dataset.content(key)));
}

#[test]
fn a_lost_stripe_costs_only_the_objects_in_it() {
    let store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [4096; 200]);
    pack(&store);
    for (n, segment) in store.drives.iter().flat_map(|drive| drive.files_of("segment")).enumerate() {
        let file = fs::File::options().write(true).open(segment).unwrap();
        file.write_all_at(&[n as u8; 16], 1000).unwrap();
    }
    store.cli("scrub --wait").refused(&["lost"]);
    let at_risk = store.cli("at-risk --json").json();
    let lost = at_risk.as_array().unwrap().iter().filter(|object| object["lost"] == true);
    let lost: Vec<_> = lost.map(|object| object["key"].as_str().unwrap().to_owned()).collect();
    assert_eq!(lost.len(), 32, "a stripe has four rows of eight");
    lost.iter().for_each(|key| drop(dataset.bucket.delete(key)));
    pack(&store);
    store.wait_for_health("ok");
    for key in dataset.keys().iter().filter(|key| !lost.contains(key)) {
        assert_same_bytes(key, &dataset.bucket.get(key), &dataset.content(key));
    }
}

#[test]
fn clients_of_two_gateways_see_no_failure_while_their_objects_are_packed_and_repacked() {
    let store = Store::builder().servers(6).gateways(2).start();
    let mut ledger = Ledger::new(&store.gateways[1].s3().create_bucket("load"), seed());
    let load = ledger.under_load(|load| {
        for _ in 0..6 {
            load.wait_for_operations(60);
            store.cli("gc --grace 2s --wait").run();
        }
    });
    load.assert_no_failure();
    pack(&store);
    ledger.audit();
}

#[test]
fn a_limit_for_packing_above_one_mib_is_refused() {
    Store::builder().start_without_gateway().serve_command().words("--pack-below 2MiB").refused(&["at most 1MiB"]);
}
