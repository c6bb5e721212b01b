//! What operators type is understood, questioned or refused, and never silently misread.

use std::fs;

use tomos_tests::{Store, Tool};

fn unstarted() -> Store {
    Store::builder().start_without_gateway()
}

#[test]
fn ranges_globs_and_lists_name_several_drives() {
    for (variable, pattern) in [("TOMOS_DRIVE", "@{1...3}"), ("TOMOS_DRIVE", "@*"), ("TOMOS_DRIVES", "@1 @2 @3")] {
        let mut store = unstarted();
        let disk = store.path("disk").display().to_string();
        (1..=3).for_each(|n| fs::create_dir(format!("{disk}{n}")).unwrap());
        let empty = ["TOMOS_LAYOUT", "TOMOS_READ_ONLY", "TOMOS_CHUNK_SERVER", "TOMOS_LOG"];
        store.add_gateway(|serve| {
            let serve = empty.iter().fold(serve, |serve, name| serve.env(name, ""));
            serve.env(variable, pattern.replace('@', &disk)).env("TOMOS_LAYOUTS", "1+1")
        });
        assert_eq!(store.status()["servers"].as_array().unwrap().len(), 3, "{pattern}");
        assert!((1..=3).all(|n| store.stdout().contains(&format!("{disk}{n}\n"))), "{}", store.stdout());
        assert_eq!(store.stderr().matches("has no effect").count(), 1, "{}", store.stderr());
    }
}

#[test]
fn a_labelled_drive_keeps_a_name_that_looks_like_a_range() {
    let mut store = unstarted();
    let (plain, odd) = (store.path("plain"), store.path("disk{1...4}"));
    store.add_gateway(|serve| serve.option("--drive", &plain));
    store.s3().create_bucket("data").put("key", "x");
    store.stop();
    fs::rename(plain, &odd).unwrap();
    store.command = store.command.clone().option("--drive", odd);
    store.restart();
    assert_eq!((store.s3().bucket("data").get("key"), store.path("disk1").exists()), (b"x".into(), false));
}

#[test]
fn a_mistyped_drive_is_named_once_in_its_warning() {
    let mut store = unstarted();
    let (drive, mistyped) = (store.path("disk"), store.path("dsik"));
    store.add_gateway(|serve| serve.option("--drive", &drive));
    store.command = store.command.clone().option("--drive", &mistyped);
    store.restart();
    let events = store.cli("events").succeeds();
    assert!(events.contains(&format!("Not using {}: its directory is missing", mistyped.display())), "{events}");
}

#[test]
fn what_cannot_have_been_meant_is_refused() {
    let store = unstarted();
    let serve = || store.serve_command().current_dir(store.path(""));
    for (drive, cause) in [("10.0.0.7:9100", "--chunk-server"), ("nowhere*", "matches no"), ("disk{a,b}", "brace")] {
        serve().option("--drive", drive).refused(&[cause]);
    }
    fs::create_dir_all(store.path("old/.minio.sys")).unwrap();
    serve().option("--drive", "old").refused(&["MinIO", "tomos import"]);
    Tool::tomos()
        .words("server --address 127.0.0.1:0 --console-address 127.0.0.1:0")
        .arg(store.path("old"))
        .refused(&["MinIO"]);
    assert_eq!(fs::read_dir(store.path("old")).unwrap().count(), 1);
    for mistyped in ["server lsit", "server --json ad ./disk5"] {
        assert_eq!(Tool::tomos().words(mistyped).current_dir(store.path("")).run().code, Some(2));
    }
    let running = Store::start();
    running.cli("server add 10.0.0.7").current_dir(running.path("")).refused(&["no port"]);
    assert!(!running.path("10.0.0.7").exists());
}

#[test]
fn what_may_be_a_mistake_is_asked_about_on_a_terminal_and_warned_of_elsewhere() {
    let store = Store::builder().drives(6).flags("--repair-after 10M").start();
    assert!(store.stderr().contains("10M counts months"));
    store.s3().create_bucket("data").put("key", tomos_tests::payload(1, 200_000));
    let protection = || store.cli("bucket protect data --json").json();
    let typed = format!("{} bucket protect data --layout 4+0", Tool::tomos_path().display());
    let on_terminal = store.client(Tool::new("script")).args(["-qec", &typed, "/dev/null"]).stdin("n\n").run();
    assert!(on_terminal.code == Some(1) && on_terminal.stdout.contains("Continue?"), "{on_terminal}");
    assert_eq!(protection()["layout"], "4+2");

    let in_script = store.cli("bucket protect data --layout 4+0 --codec rs --wait").run();
    assert!(in_script.code == Some(0) && in_script.stderr.contains("takes parity away"), "{in_script}");
    assert_eq!(store.status()["parity"]["achieved"], 0);
    store.cli("bucket protect data --layout auto --wait").succeeds();
    assert_eq!(protection(), serde_json::json!({"codec": "mojette", "layout": "4+2", "inherited": true}));
    let status = store.wait_for_status("parity to return", |status| status["parity"]["achieved"] == 2);
    let [usable, raw] = ["usable", "available"].map(|name| status["bytes"][name].as_u64().unwrap());
    assert_eq!(usable, raw / 6 * 4);
}
