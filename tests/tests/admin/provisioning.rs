//! From an empty directory to an application with its own bucket.

use std::fs;

use serde_json::Value;
use tomos_tests::{Store, Tool};

const KEY: (&str, &str) = ("BACKUPKEY", "a-made-up-secret");
const FILE: &str = r#"
[users.backup]
keys = [{ access_key = "BACKUPKEY", secret_key_file = "secret", buckets = ["backups"] }]

[buckets.backups]
write = ["backup"]
quota = "1GiB"

[buckets.photos]
"#;

fn backs_up_and_reaches_nothing_else(store: &Store) {
    fs::create_dir(store.path("tree")).unwrap();
    fs::write(store.path("tree/file"), "content").unwrap();
    let restic = store.client(Tool::new("restic")).env("AWS_ACCESS_KEY_ID", KEY.0).env("AWS_SECRET_ACCESS_KEY", KEY.1);
    let restic =
        restic.env("RESTIC_REPOSITORY", format!("s3:{}/backups", store.s3_url())).env("RESTIC_PASSWORD", "made up");
    for words in ["init", "backup tree", "forget --keep-last 1 --prune", "restore latest --target back"] {
        restic.clone().arg("--no-cache").words(words).current_dir(store.path("")).succeeds();
    }
    assert_eq!(fs::read(store.path("back/tree/file")).unwrap(), b"content");
    let client = store.s3().with_key(KEY.0, KEY.1);
    assert_eq!(client.request("GET", "/").send().elements("Name"), ["backups"]);
    for (method, path) in [("GET", "/photos"), ("PUT", "/photos/key"), ("PUT", "/another")] {
        client.request(method, path).send().expect_denied();
    }
    crate::Key(KEY.0.into(), KEY.1.into()).request(store, "GET", "/api/v1/status").send().expect(403);
}

#[test]
fn restic_gets_its_bucket_by_commands() {
    let store = Store::start();
    let key = format!("key create backup --bucket backups --access-key {} --secret-key {}", KEY.0, KEY.1);
    for words in ["bucket create photos", "user add backup", "bucket create backups --owner backup", &key] {
        assert_eq!(store.cli(words).run().stderr, "", "{words}");
    }
    store.cli("bucket create photos").refused(&["already"]);
    for user in ["backup", "root"] {
        store.cli(&format!("bucket grant backups {user} --read")).refused(&["takes nothing away"]);
    }
    backs_up_and_reaches_nothing_else(&store);
}

/// A store that has not started, whose command names a provisioning file.
fn declared(text: &str) -> (Store, Tool) {
    let store = Store::builder().drives(6).start_without_gateway();
    fs::write(store.path("secret"), format!("{}\r\n", KEY.1)).unwrap();
    fs::write(store.path("plan.toml"), text).unwrap();
    let serve = store.serve_command().option("--provision", store.path("plan.toml"));
    (store, serve)
}

fn changes(store: &Store) -> Vec<Value> {
    let mut events = store.cli("events --json").json().as_array().unwrap().clone();
    events.retain(|event| event["message"].as_str().unwrap().starts_with("Provisioning"));
    events
}

#[test]
fn restic_gets_its_bucket_by_a_file_that_changes_nothing_the_second_time() {
    let (mut store, serve) = declared(FILE);
    store.add_gateway(|_| serve.words("--bucket site:public,photos"));
    backs_up_and_reaches_nothing_else(&store);
    assert_eq!(changes(&store).len(), 7);
    assert_eq!(store.cli("bucket quota backups --json").json()["bytes"], 1 << 30);
    let site = store.s3().bucket("site");
    site.put("page", "x");
    site.request("GET", "page").anonymous().send().expect(200);
    site.request("GET", "").anonymous().send().expect_denied();

    let windows = format!("\u{feff}{}", FILE.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for text in [FILE.as_bytes(), windows.as_bytes(), &utf16, b""] {
        fs::write(store.path("plan.toml"), text).unwrap();
        store.restart();
        assert_eq!(changes(&store), [] as [Value; 0]);
    }
    store.s3().with_key(KEY.0, KEY.1).bucket("backups").head("config");
}

#[test]
fn a_bucket_that_a_user_made_first_is_not_opened_to_an_application() {
    let (mut store, serve) = declared("");
    store.add_gateway(|serve| serve);
    store.cli("user add early").succeeds();
    store.cli("bucket create backups --owner early").succeeds();
    store.stop();
    fs::write(store.path("plan.toml"), FILE).unwrap();
    serve.refused(&["line 5", "belongs to early"]);
}

#[test]
fn a_mistake_names_its_line_and_applies_nothing() {
    let (mut store, serve) = declared("");
    for (right, wrong, words) in [
        ("quota = \"1GiB\"", "quota = \"1 gig\"", ["line 7", "500GiB"]),
        ("quota", "qouta", ["line 7", "qouta"]),
        ("[\"backup\"]", "[\"bakcup\"]", ["line 6", "no user"]),
        ("write = [\"backup\"]", "read = [\"root\"]", ["line 6", "takes nothing away"]),
        ("write = [", "owner = \"backup\"\nread = [", ["line 7", "takes nothing away"]),
        ("buckets.photos", "buckets.Photos", ["line 9", "lower-case"]),
        ("\"secret\"", "\"absent\"", ["line 3", "absent"]),
        ("[\"backups\"]", "[]", ["line 3", "no limit"]),
        ("[buckets.backups]", "[buckets.backups", ["line 5", "plan.toml"]),
    ] {
        fs::write(store.path("plan.toml"), FILE.replace(right, wrong)).unwrap();
        serve.refused(&words);
    }
    store.add_gateway(|serve| serve);
    assert_eq!(store.cli("bucket list --json").json(), serde_json::json!([]));
    assert_eq!(store.cli("user list --json").json().as_array().unwrap().len(), 1);
}
