//! Stores that earlier releases wrote open whole. `tests/fixtures` has one for each version of the formats; none is
//! ever replaced. `TOMOS_TEST_KEEP_FIXTURE=FILE` keeps the store that the first test here writes.
//!
//! The reader in `tests/formats` follows the docs alone, so the stores that it accepts are as the docs say.

use std::fs;
use std::path::{Path, PathBuf};

use tomos_tests::{Drive, Store, Tool, assert_same_bytes, wait_until};

use crate::format_2_records;

const MASTER_KEY: &str = "Zml4dHVyZXMtbWFzdGVyLWtleS0zMi1ieXRlcy1vayE=";
const CODECS: [&str; 3] = ["mojette", "mojette-dispersed", "rs"];
const SIZES: [usize; 4] = [0, 1, 4096, 140_001];
const FIRST_PART: usize = 5 << 20;
/// A body and its CRC32.
const CHECKED: (&str, &str) = ("123456789", "y/Q5Jg==");
const USER_KEY: [&str; 2] = ["FIXTUREREADERKEY0001", "a-made-up-secret-of-the-fixture"];

/// Bytes that differ from row to row and still compress well.
fn content(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 61 + at / 10_000) as u8).collect()
}

fn blank() -> Store {
    Store::builder().env("TOMOS_MASTER_KEY", MASTER_KEY).start_without_gateway()
}

fn write(archive: &Path) {
    let mut store = blank();
    store.add_gateway(|serve| serve);
    for codec in CODECS {
        let bucket = store.s3().create_bucket(&format!("coded-{codec}"));
        store.cli(&format!("bucket protect coded-{codec} --codec {codec} --wait")).succeeds();
        SIZES.iter().for_each(|&len| drop(bucket.put(&len.to_string(), content(len))));
    }
    // These are now in packs, and the small objects that follow stay in the journal.
    store.cli("gc --wait").succeeds();
    let bucket = store.s3().create_bucket("features");
    bucket.enable_versioning();
    [10, 20].iter().for_each(|&len| drop(bucket.put("versioned", content(len))));
    bucket.delete("versioned");
    let upload = bucket.create_upload("multipart");
    let parts = [(1, FIRST_PART), (2, 100)]
        .map(|(part, len)| (part, bucket.upload_part("multipart", &upload, part, content(len))));
    bucket.completion("multipart", &upload, &parts).send().expect(200);
    let encrypted = bucket.request("PUT", "encrypted").header("x-amz-server-side-encryption", "AES256");
    encrypted
        .header("x-amz-meta-note", "kept")
        .header("x-amz-tagging", "kind=old")
        .body(content(20_000))
        .send()
        .expect(200);
    store.cli("kms create named").succeeds();
    let sealed = bucket.request("PUT", "sealed").header("x-amz-server-side-encryption", "aws:kms");
    let sealed = sealed.header("x-amz-server-side-encryption-aws-kms-key-id", "named");
    sealed.header("x-amz-checksum-crc32", CHECKED.1).body(CHECKED.0).send().expect(200);
    ["user add gone", "user remove gone --yes"].iter().for_each(|command| drop(store.cli(command).succeeds()));
    store.cli("repair --wait").succeeds();
    store.cli("user add reader").succeeds();
    store.cli(&format!("key create reader --access-key {} --secret-key {}", USER_KEY[0], USER_KEY[1])).succeeds();
    bucket.request("PUT", "shared").header("x-amz-grant-read", "id=reader").body(content(5)).send().expect(200);
    format_2_records::write(&store);
    store.stop();
    let tar = Tool::new("tar").words("--owner=0 --group=0 --numeric-owner -czf").arg(archive);
    tar.arg("-C").arg(&store.state_dir).arg(".").succeeds();
}

fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("fixtures/store-{format}.tar.gz"))
}

fn unpack(archive: &Path, directory: &Path) {
    fs::create_dir_all(directory).unwrap();
    Tool::new("tar").arg("-xzf").arg(archive).arg("-C").arg(directory).succeeds();
}

fn read_all(store: &Store) {
    for codec in CODECS {
        let bucket = store.s3().bucket(&format!("coded-{codec}"));
        SIZES.iter().for_each(|&len| assert_same_bytes(codec, &bucket.get(&len.to_string()), &content(len)));
        assert_eq!(store.cli(&format!("object inspect coded-{codec} 4096 --json")).json()[0]["codec"], codec);
    }
    let bucket = store.s3().bucket("features");
    assert_eq!(bucket.list(), ["encrypted", "multipart", "sealed", "shared"]);
    let listing = bucket.request("GET", "").query("versions", "").query("prefix", "versioned").send().expect(200);
    let read = |id: &String| bucket.request("GET", "versioned").query("versionId", id).send();
    let ids = listing.elements("VersionId");
    let versions = ids.iter().map(read).filter(|reply| reply.status == 200);
    assert_eq!(versions.map(|reply| reply.body).collect::<Vec<_>>(), [content(20), content(10)]);
    assert_same_bytes("multipart", &bucket.get("multipart"), &[content(FIRST_PART), content(100)].concat());
    let encrypted = bucket.request("GET", "encrypted").send().expect(200);
    assert_eq!(
        ["x-amz-meta-note", "x-amz-tagging-count"].map(|name| encrypted.header(name)),
        [Some("kept"), Some("1")]
    );
    assert_same_bytes("encrypted", &encrypted.body, &content(20_000));
    let sealed = bucket.request("GET", "sealed").header("x-amz-checksum-mode", "ENABLED").send();
    assert_eq!(sealed.expect_header("x-amz-checksum-crc32", CHECKED.1).body, CHECKED.0.as_bytes());
    store.cli("user add gone").refused(&["was removed"]);
    assert_eq!(store.s3().with_key(USER_KEY[0], USER_KEY[1]).bucket("features").get("shared"), content(5));
}

/// Reads the store as it was left, and again from its journal, segments and parity alone.
fn opens_whole(archive: &Path, format: u32) {
    let read_all = |store: &Store| {
        read_all(store);
        if format >= 2 {
            format_2_records::read(store);
        }
    };
    let mut store = blank();
    let directory = store.next_state_dir();
    unpack(archive, &directory);
    store.add_gateway(|serve| serve);
    read_all(&store);
    assert!(store.cli("scrub --wait").succeeds().contains("0 were damaged"));
    store.stop();
    let remove = "rm -r drives/*/*.index catalog.redb drives/0 drives/3";
    Tool::new("sh").arg("-c").arg(remove).current_dir(&directory).succeeds();
    store.restart();
    read_all(&store);
}

fn check_by_the_docs(state_dir: &Path) -> Tool {
    Tool::python("formats/check.py").arg(state_dir.join("drives"))
}

/// Expects the docs to account for the drives, and to lead to each codec's copy of each size of object.
fn is_as_the_docs_say(state_dir: &Path) {
    let output = tempfile::tempdir().unwrap();
    check_by_the_docs(state_dir).arg(output.path()).succeeds();
    let blobs: Vec<_> = fs::read_dir(&output).unwrap().map(|blob| fs::read(blob.unwrap().path()).unwrap()).collect();
    for expected in SIZES.into_iter().filter(|&len| len > 0).map(content) {
        let copies = blobs.iter().filter(|&blob| *blob == expected).count();
        assert_eq!(copies, CODECS.len(), "blobs of {} bytes", expected.len());
    }
}

#[test]
fn a_store_opens_whole_in_another_directory() {
    let scratch = tempfile::tempdir().unwrap();
    let archive =
        std::env::var_os("TOMOS_TEST_KEEP_FIXTURE").map_or_else(|| scratch.path().join("store.tar.gz"), Into::into);
    write(&archive);
    opens_whole(&archive, 2);
}

#[test]
fn a_store_of_format_1_opens_whole() {
    opens_whole(&fixture(1), 1);
}

#[test]
fn a_store_of_format_2_opens_whole() {
    opens_whole(&fixture(2), 2);
}

#[test]
fn a_store_of_format_1_is_packed_after_an_upgrade_and_is_as_the_docs_say() {
    let mut store = blank();
    unpack(&fixture(1), &store.next_state_dir());
    store.add_gateway(|serve| serve);
    store.cli("upgrade --yes").succeeds();
    wait_until("the small objects to be packed unasked", || {
        read_all(&store);
        let stored_in =
            |codec| store.cli(&format!("object inspect coded-{codec} 4096 --json")).json()[0]["stored_in"].clone();
        CODECS.iter().all(|codec| stored_in(codec) == "pack")
    });
    store.cli("gc --grace 0s --wait").succeeds();
    read_all(&store);
    store.stop();
    is_as_the_docs_say(&store.state_dir);
}

#[test]
fn each_fixture_is_as_the_docs_say_until_a_byte_of_any_file_flips() {
    [1, 2].into_iter().for_each(is_as_the_docs_say_until_a_byte_flips);
}

fn is_as_the_docs_say_until_a_byte_flips(format: u32) {
    let scratch = tempfile::tempdir().unwrap();
    unpack(&fixture(format), scratch.path());
    is_as_the_docs_say(scratch.path());
    for file in Drive::create(scratch.path().join("drives/0")).files() {
        let intact = fs::read(&file).unwrap();
        let mut flipped = intact.clone();
        flipped[intact.len() / 3] ^= 0xff;
        fs::write(&file, flipped).unwrap();
        check_by_the_docs(scratch.path()).refused(&[file.to_str().unwrap()]);
        fs::write(&file, intact).unwrap();
    }
}

/// It has what the fixture lacks: a third parity, rewritten, deleted and rebuilt shards, an index of several pages,
/// and a snapshot with rows in it.
#[test]
fn a_store_that_has_been_rewritten_and_repaired_is_as_the_docs_say() {
    let mut store = Store::builder().flags("--pack-below 110").start();
    let small = store.s3().create_bucket("small");
    (100..220).for_each(|len| drop(small.put(&len.to_string(), content(len))));
    small.delete("100");
    for codec in CODECS {
        let bucket = store.s3().create_bucket(&format!("coded-{codec}"));
        SIZES.iter().for_each(|&len| drop(bucket.put(&len.to_string(), content(len))));
        store.cli(&format!("bucket protect coded-{codec} --codec {codec} --layout 3+3 --wait")).succeeds();
    }
    store.cli("gc --grace 0s --wait").succeeds();
    store.stop();
    Drive::create(store.state_dir.join("drives/4")).empty();
    store.restart();
    store.wait_until_servers_answer();
    store.cli("repair --wait").succeeds();
    store.wait_for_health("ok");
    store.stop();
    is_as_the_docs_say(&store.state_dir);
}
