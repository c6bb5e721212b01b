//! Stores that earlier releases wrote open whole. `tests/fixtures` has one for each version of the formats; none is
//! ever replaced. `TOMOS_TEST_KEEP_FIXTURE=FILE` keeps the store that the first test here writes.

use std::path::Path;

use tomos_tests::{Store, Tool, assert_same_bytes};

const MASTER_KEY: &str = "Zml4dHVyZXMtbWFzdGVyLWtleS0zMi1ieXRlcy1vayE=";
const CODECS: [&str; 3] = ["mojette", "mojette-dispersed", "rs"];
const SIZES: [usize; 4] = [0, 1, 4096, 140_001];
const FIRST_PART: usize = 5 << 20;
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
    store.cli("user add reader").succeeds();
    store.cli(&format!("key create reader --access-key {} --secret-key {}", USER_KEY[0], USER_KEY[1])).succeeds();
    bucket.request("PUT", "shared").header("x-amz-grant-read", "id=reader").body(content(5)).send().expect(200);
    store.stop();
    let tar = Tool::new("tar").words("--owner=0 --group=0 --numeric-owner -czf").arg(archive);
    tar.arg("-C").arg(&store.state_dir).arg(".").succeeds();
}

fn read_all(store: &Store) {
    for codec in CODECS {
        let bucket = store.s3().bucket(&format!("coded-{codec}"));
        SIZES.iter().for_each(|&len| assert_same_bytes(codec, &bucket.get(&len.to_string()), &content(len)));
        assert_eq!(store.cli(&format!("object inspect coded-{codec} 4096 --json")).json()[0]["codec"], codec);
    }
    let bucket = store.s3().bucket("features");
    assert_eq!(bucket.list(), ["encrypted", "multipart", "shared"]);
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
    assert_eq!(store.s3().with_key(USER_KEY[0], USER_KEY[1]).bucket("features").get("shared"), content(5));
}

/// Reads the store as it was left, and again from its journal, segments and parity alone.
fn opens_whole(archive: &Path) {
    let mut store = blank();
    let directory = store.next_state_dir();
    std::fs::create_dir_all(&directory).unwrap();
    Tool::new("tar").arg("-xzf").arg(archive).arg("-C").arg(&directory).succeeds();
    store.add_gateway(|serve| serve);
    read_all(&store);
    assert!(store.cli("scrub --wait").succeeds().contains("0 were damaged"));
    store.stop();
    let remove = "rm -r drives/*/*.index catalog.redb drives/0 drives/3";
    Tool::new("sh").arg("-c").arg(remove).current_dir(&directory).succeeds();
    store.restart();
    read_all(&store);
}

#[test]
fn a_store_opens_whole_in_another_directory() {
    let scratch = tempfile::tempdir().unwrap();
    let archive =
        std::env::var_os("TOMOS_TEST_KEEP_FIXTURE").map_or_else(|| scratch.path().join("store.tar.gz"), Into::into);
    write(&archive);
    opens_whole(&archive);
}

#[test]
fn a_store_of_format_1_opens_whole() {
    opens_whole(&Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/store-1.tar.gz"));
}
