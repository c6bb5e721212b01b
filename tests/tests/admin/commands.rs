//! The commands as a person or a script meets them: words, JSON, confirmations and exit codes.

use tomos_tests::{Store, Tool, payload, unused_address, wait_until};

use crate::Key;

#[test]
fn a_command_that_cannot_start_says_what_to_set() {
    Tool::tomos().arg("status").refused(&["TOMOS_ACCESS_KEY", "credentials"]);
    let nowhere = format!("http://{}", unused_address());
    let status = Tool::tomos().arg("status").env("TOMOS_ACCESS_KEY", "KEY").env("TOMOS_SECRET_KEY", "made-up");
    status.clone().env("TOMOS_ADMIN_URL", &nowhere).refused(&[&nowhere, "tomos serve"]);
    status.env("TOMOS_ADMIN_URL", "ftp://host").refused(&["TOMOS_ADMIN_URL"]);
}

#[test]
fn a_wrong_key_or_listener_is_explained() {
    let store = Store::start();
    store.cli("status").env("TOMOS_SECRET_KEY", "not-the-secret").refused(&["TOMOS_SECRET_KEY"]);
    store.cli("status").env("TOMOS_ADMIN_URL", store.s3_url()).refused(&["admin address"]);
}

#[test]
fn commands_take_a_key_with_a_line_ending_as_serve_does() {
    let secret = format!("{}\r\n", tomos_tests::SECRET_KEY);
    let store = Store::builder().drives(1).env("TOMOS_SECRET_KEY", &secret).start();
    store.cli("status").env("TOMOS_SECRET_KEY", &secret).succeeds();
}

#[test]
fn the_lines_to_paste_have_the_public_s3_url() {
    let store = Store::builder().drives(1).flags("--s3-url https://s3.example.test").start();
    wait_until("the lines to paste", || store.stdout().contains("tomos status"));
    assert!(store.stdout().contains("AWS_ENDPOINT_URL=https://s3.example.test "), "{}", store.stdout());
}

#[test]
fn shells_get_completions() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(Tool::tomos().args(["completions", shell]).succeeds().contains("read-only"), "{shell}");
    }
}

#[test]
fn every_command_prints_words_or_json() {
    let master_key = format!("{}=", "A".repeat(43));
    let store = Store::builder().drives(6).env("TOMOS_MASTER_KEY", &master_key).start();
    store.s3().create_bucket("photos").put("cat", payload(1, 100_000));
    let collected = store.cli("gc --wait").succeeds();
    assert!(collected.ends_with("B\n"), "the size has no unit: {collected}");
    store.cli("user add ann --email ann@example.com").succeeds();
    store
        .cli("key create ann --access-key ANNKEY --secret-key a-made-up-secret --bucket photos --read-only")
        .succeeds();
    store.cli("kms create payroll").succeeds();
    for (command, words, pointer) in [
        ("status", "OK", "/health"),
        ("events", "User root added user ann", "/0/message"),
        ("at-risk", "No object is at risk", ""),
        ("server list", "drive-5", "/5/state"),
        ("bucket list", "97.66 KiB", "/0/bytes"),
        ("bucket protect photos", "4+2 mojette", "/inherited"),
        ("object inspect photos cat", "projection", "/0/shards/5/server"),
        ("user list", "ann@example.com", "/0/email"),
        ("key list ann", "read only, in photos", "/0/read_only"),
        ("kms list", "payroll", "/0/name"),
        ("repair", "Started repair", "/ticket"),
        ("scrub --wait", "scrub finished", "/last/complete"),
        ("gc --grace 0s --wait", "gc finished", "/last/complete"),
        ("rebalance --wait", "rebalance finished", "/last/complete"),
    ] {
        let output = store.cli(command).run();
        assert!(output.code == Some(0) && output.stdout.contains(words), "{command}: {output}");
        assert!(!output.to_string().contains(['\u{1b}', '\r']), "{command} drew on a pipe: {output}");
        let json = store.cli(command).arg("--json").json();
        assert!(json.pointer(pointer).is_some(), "{command}: {json}");
    }
}

#[test]
fn nothing_is_destroyed_without_a_yes() {
    let store = Store::start();
    let key = Key::of_new_user(&store, "ann", false, "");
    let server = store.status()["servers"][0]["id"].as_str().unwrap().to_owned();
    for command in ["user remove ann".to_owned(), format!("key revoke {}", key.0), format!("server remove {server}")] {
        store.cli(&command).stdin("y\n").refused(&["--yes"]);
    }
    let ann = store.s3().with_key(&key.0, &key.1);
    let bucket = ann.create_bucket("hers");
    store.cli("user remove ann --yes").refused(&["owns buckets"]);
    bucket.request("DELETE", "").send().expect(204);

    // `script` gives the command a terminal.
    let at_a_terminal = |answer: &str| {
        let command = format!("'{}' user remove ann", Tool::tomos().program().display());
        store
            .client(Tool::new("script"))
            .args(["--quiet", "--return", "--command", &command, "/dev/null"])
            .stdin(answer)
    };
    assert!(at_a_terminal("n\n").run().stdout.contains("nothing changed"));
    ann.request("GET", "/").send().expect(200);
    assert!(at_a_terminal("y\n").succeeds().contains("Removed user ann"));
    ann.request("GET", "/").send().expect(403);
}

#[test]
fn a_wait_fails_while_shards_are_missing_and_names_stay_text() {
    let mut store = Store::builder().servers(3).unpacked().start();
    store.s3().create_bucket("photos").put("\u{1b}[2J\u{9b}1m\u{202e}cat", payload(1, 100_000));
    store.servers[0].kill();
    store.wait_for_health("degraded");

    store.cli("repair --wait").refused(&["left work undone"]);
    let output = store.cli("repair --wait --json").run();
    assert!(output.code == Some(1) && output.stdout.contains("\"complete\": false"), "{output}");
    assert!(store.cli("status").succeeds().starts_with("DEGRADED"));

    assert!(store.cli("at-risk").succeeds().contains(r"\u{1b}[2J\u{9b}1m\u{202e}cat"));
    assert!(store.cli("at-risk --json").succeeds().contains(r"\u001b[2J\u009b1m\u202ecat"));

    let replacement = store.start_server(None).address();
    store.cli("server add").arg(replacement).succeeds();
    store.cli("server remove --yes").arg(store.servers[0].address()).succeeds();
    store.cli("repair --wait").succeeds();
}
