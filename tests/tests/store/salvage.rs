//! `tomos salvage`, on the drives of a store that is not running.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tomos_tests::{Dataset, Drive, Store, Tool, assert_same_bytes, payload};

const MASTER_KEY: &str = "c2FsdmFnZS1tYXN0ZXIta2V5LW9mLTMyLWJ5dGVzISE=";

fn salvage(drives: &[Drive], to: &Path) -> Tool {
    Tool::tomos().arg("salvage").arg("--drive").args(drives.iter().map(|drive| &drive.path)).option("--to", to)
}

fn report(to: &Path) -> Vec<Value> {
    fs::read_to_string(to.join("_report.jsonl"))
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn saved(to: &Path, entry: &Value) -> Vec<u8> {
    fs::read(to.join(entry["path"].as_str().unwrap_or_else(|| panic!("{entry}")))).unwrap()
}

#[test]
fn every_version_is_saved_from_four_drives_of_six_and_no_key_leads_outside() {
    let mut store = Store::builder().drives(6).env("TOMOS_MASTER_KEY", MASTER_KEY).start();
    let dataset = Dataset::mixed(&store.s3(), "data");
    let bucket = store.s3().create_bucket("odd");
    bucket.enable_versioning();
    let (outside, long) = (store.path("outside").display().to_string(), "x".repeat(300));
    let keys =
        ["../../outside", &outside, "a", "a/b", "a/../../../outside", "c//d", ".", "folder/", &long, "\u{1b}[2J"];
    keys.iter().for_each(|key| drop(bucket.put(key, key)));
    let old = bucket.put("versioned", "old").version();
    bucket.request("PUT", "versioned").header("x-amz-server-side-encryption", "AES256").body("new").send().expect(200);
    store.kill();
    let (drives, to) = (&store.drives[2..], store.path("rescue"));
    drives[0].files_of("index").iter().for_each(|file| fs::write(file, "rotten").unwrap());
    let before: Vec<_> = drives.iter().map(Drive::contents).collect();

    salvage(drives, &drives[0].path.join("inside")).refused(&["must not be written"]);
    salvage(drives, &store.path("missing").join("../drive-2/inside")).refused(&["`..`"]);
    salvage(drives, &store.path("keyless")).refused(&["encrypted: odd/versioned"]);
    salvage(drives, &to).env("TOMOS_MASTER_KEY", MASTER_KEY).succeeds();
    salvage(drives, &to).refused(&["not empty"]);
    assert!(drives.iter().map(Drive::contents).eq(before), "a drive was changed");
    for key in dataset.keys() {
        assert_same_bytes(&key, &fs::read(to.join("data").join(&key)).unwrap(), &dataset.content(&key));
    }
    let entries = report(&to);
    for key in keys {
        let entry = entries.iter().find(|entry| entry["name"] == format!("odd/{key}")).unwrap();
        assert_eq!(saved(&to, entry), key.as_bytes());
        assert!(to.join(entry["path"].as_str().unwrap()).canonicalize().unwrap().starts_with(&to), "{entry}");
    }
    assert!(!PathBuf::from(outside).exists());
    assert_eq!(fs::read(to.join("odd/versioned")).unwrap(), b"new");
    assert_eq!(fs::read(to.join(format!("_versions/odd/{old}/versioned"))).unwrap(), b"old");
}

#[test]
fn past_the_tolerance_salvage_uses_a_copy_and_tells_what_is_partial_lost_or_nameless() {
    let mut store = Store::start_unpacked();
    let mirrored = Dataset::upload(&store.s3(), "mirrored", [70_000; 3]);
    let wide = Dataset::upload(&store.s3(), "wide", [1 << 20]);
    store.cli("bucket protect mirrored --layout 2+4 --wait").succeeds();
    store.cli("catalog copy").succeeds();
    let copies: Vec<_> = store.drives.iter().flat_map(|drive| drive.files_of("catalog")).collect();
    let later = payload(7, 50_000);
    mirrored.bucket.put("later", &later);
    store.kill();
    store.drives.iter().for_each(|drive| drive.delete_files_of("journal"));
    let newer = store.drives.iter().flat_map(|drive| drive.files_of("catalog")).filter(|file| !copies.contains(file));
    newer.for_each(|file| fs::remove_file(file).unwrap());

    let to = store.path("three");
    salvage(&store.drives[..3], &to).refused(&["wide/object-00000"]);
    for key in mirrored.keys() {
        assert_same_bytes(&key, &fs::read(to.join("mirrored").join(&key)).unwrap(), &mirrored.content(&key));
    }
    let entries = report(&to);
    assert!(entries.iter().any(|it| it["path"].to_string().contains("_nameless/") && saved(&to, it) == later));
    // With three shards of a chunk gone, the rows that are left are still its very bytes.
    let entry = entries.iter().find(|entry| entry["name"] == "wide/object-00000").unwrap();
    assert_eq!(entry["state"], "partial");
    let mut expected = wide.content("object-00000");
    for gap in entry["missing"].as_array().unwrap() {
        expected[gap["start"].as_u64().unwrap() as usize..gap["end"].as_u64().unwrap() as usize].fill(0);
    }
    assert!(expected.iter().any(|&byte| byte != 0));
    assert_same_bytes("the partial object", &saved(&to, entry), &expected);

    store.drives.iter().for_each(|drive| drive.delete_files_of("catalog"));
    let to = store.path("nameless");
    salvage(&store.drives, &to).refused(&["under its name"]);
    assert!(report(&to).iter().any(|entry| saved(&to, entry) == wide.content("object-00000")));
}

#[test]
fn salvage_goes_on_past_the_lost_members_of_a_nameless_pack() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "small", [3000; 100]);
    store.cli("gc --grace 0s --wait").succeeds();
    store.kill();
    for kind in ["journal", "catalog"] {
        store.drives.iter().for_each(|drive| drive.delete_files_of(kind));
    }
    let contents: Vec<_> = dataset.keys().iter().map(|key| dataset.content(key)).collect();
    // Which drives hold the pack's directory depends on its placement, so every three in a row are tried.
    let (drives, mut some_were_saved_and_some_lost) = ([&store.drives[..], &store.drives[..2]].concat(), false);
    for (attempt, three) in drives.windows(3).enumerate() {
        let to = store.path(&format!("rescue-{attempt}"));
        salvage(three, &to).refused(&["under its name"]);
        let (whole, lost): (Vec<_>, Vec<_>) = report(&to).into_iter().partition(|entry| entry["state"] == "saved");
        assert!(whole.iter().all(|entry| contents.iter().any(|content| *content == saved(&to, entry))));
        some_were_saved_and_some_lost |= !whole.is_empty() && !lost.is_empty() && whole.len() + lost.len() == 100;
    }
    assert!(some_were_saved_and_some_lost);
}

#[test]
fn salvage_refuses_the_drives_of_a_running_store() {
    let store = Store::start();
    salvage(&store.drives, &store.path("rescue")).refused(&["another process"]);
}

#[test]
fn salvage_prefers_a_whole_journal_to_an_export_and_reads_drives_that_were_replaced() {
    let mut store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [200_000; 3]);
    let export = store.path("export");
    store.cli("catalog export").arg(&export).succeeds();
    dataset.bucket.copy("object-00000", "copy").send().expect(200);
    store.stop();
    salvage(&store.drives, &store.path("tie")).option("--catalog", &export).succeeds();
    assert!(store.path("tie/data/copy").is_file());

    let old: Vec<_> = (0..3).map(|n| store.drives[n].copy_to(store.path(&format!("old-{n}")))).collect();
    store.drives[..3].iter().for_each(Drive::empty);
    store.command = store.command.clone().arg("--restore-catalog");
    store.restart();
    store.wait_for_status("new drives", |status| !status["servers"].to_string().contains("down"));
    store.stop();
    salvage(&[&old[..], &store.drives].concat(), &store.path("all")).succeeds();
    assert_same_bytes("copy", &fs::read(store.path("all/data/copy")).unwrap(), &dataset.content("object-00000"));
}
