//! `serve` starts with one command, refuses a bad set-up by naming its cause, and stops cleanly.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use tomos_tests::{Dataset, Store, Tool, assert_same_bytes, payload, wait_until};

#[test]
fn the_lines_that_a_first_start_prints_make_aws_cli_and_status_work() {
    let mut store = Store::builder().start_without_gateway();
    store.add_gateway(|serve| serve.without_env("TOMOS_ACCESS_KEY").without_env("TOMOS_SECRET_KEY"));
    let credentials = store.state_dir.join("credentials");
    assert_eq!(credentials.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert!((0..6).all(|n| store.state_dir.join(format!("drives/{n}")).is_dir()));
    paste_the_printed_lines(&mut store);
}

#[test]
fn the_printed_lines_read_a_secret_that_was_given_in_a_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{}\n", tomos_tests::SECRET_KEY)).unwrap();
    let mut store = Store::builder().start_without_gateway();
    store.add_gateway(|serve| serve.without_env("TOMOS_SECRET_KEY").env("TOMOS_SECRET_KEY_FILE", file.path()));
    paste_the_printed_lines(&mut store);
}

fn paste_the_printed_lines(store: &mut Store) {
    wait_until("the lines to paste", || store.stdout().contains("tomos status"));

    let banner = store.stdout();
    assert!(banner.contains("4+2") && banner.contains("disk"), "{banner}");
    let exports: Vec<_> = banner.lines().filter(|line| line.trim_start().starts_with("export ")).collect();
    // Without these the commands would turn to Amazon, and to whatever has the default port.
    for (name, url) in [("AWS_ENDPOINT_URL", store.s3_url()), ("TOMOS_ADMIN_URL", store.admin_url())] {
        assert!(exports.iter().any(|line| line.contains(name) && line.contains(&url)), "{banner}");
    }
    let pasted = |tool: Tool| tool.after_shell(&exports.join("\n")).succeeds();
    pasted(Tool::from_venv("aws").words("s3 mb s3://first"));
    store.restart();
    assert!(pasted(Tool::from_venv("aws").words("s3 ls")).contains("first"));
    assert!(pasted(Tool::tomos().arg("status")).contains("4+2"));
}

#[test]
fn the_automatic_layout_follows_the_number_of_drives() {
    for (drives, layout) in [(1, "1+0"), (2, "1+1"), (3, "2+1"), (4, "2+2"), (5, "3+2"), (12, "6+2"), (16, "8+3")] {
        let mut store = Store::builder().drives(drives).start();
        assert_eq!(store.status()["layout"], layout);
        let dataset = Dataset::upload(&store.s3(), "data", [1, 700_000]);
        store.kill();
        let parity = layout[2..].parse().unwrap();
        store.drives[..parity].iter().for_each(|drive| drive.unplug());
        store.restart();
        dataset.verify();
    }
}

#[test]
fn a_drive_whose_path_is_not_text_stops_serve() {
    let store = Store::builder().drives(6).start_without_gateway();
    let scratch = tempfile::tempdir().unwrap();
    store.serve_command().arg("--drive").arg(scratch.path().join(OsStr::from_bytes(b"\xff"))).refused(&["UTF-8"]);
}

#[test]
fn a_busy_port_stops_serve() {
    let store = Store::builder().drives(6).start_without_gateway();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for flag in ["--listen", "--admin-listen"] {
        store.serve_command().option(flag, &address).refused(&[&address, "in use", flag]);
    }
}

#[test]
fn a_directory_that_cannot_be_written_stops_serve() {
    let store = Store::builder().drives(6).start_without_gateway();
    let serve = store.serve_command().bound_by_permissions();
    let state_dir = store.path("state-0");
    fs::create_dir(&state_dir).unwrap();
    for directory in [&state_dir, &store.drives[3].path] {
        fs::set_permissions(directory, fs::Permissions::from_mode(0o555)).unwrap();
        serve.refused(&[directory.to_str().unwrap(), "permission denied"]);
        fs::set_permissions(directory, fs::Permissions::from_mode(0o755)).unwrap();
    }
}

#[test]
fn a_new_drive_that_cannot_be_written_is_reported_and_filled_once_it_can() {
    let mut store = Store::builder().drives(6).start_without_gateway();
    store.add_gateway(Tool::bound_by_permissions);
    let dataset = Dataset::upload(&store.s3(), "data", [100_000; 4]);
    store.stop();
    store.drives[3].empty();
    fs::set_permissions(&store.drives[3].path, fs::Permissions::from_mode(0o555)).unwrap();
    store.restart();
    let problem = &store.wait_for_server(&store.drives[3].address(), "down")["problem"];
    assert!(problem.as_str().unwrap().to_lowercase().contains("permission denied"), "{problem}");

    fs::set_permissions(&store.drives[3].path, fs::Permissions::from_mode(0o755)).unwrap();
    store.cli("repair --wait").succeeds();
    dataset.verify();
}

#[test]
fn a_layout_that_cannot_be_kept_stops_serve_and_does_not_spoil_the_next_start() {
    let mut store = Store::builder().drives(6).start_without_gateway();
    store.serve_command().option("--layout", "6+3").refused(&["6+3", "9", "servers"]);
    for layout in ["0+2", "17+1", "4+9", "four"] {
        store.serve_command().option("--layout", layout).refused(&[layout, "layout"]);
    }
    store.serve_command().arg("--drive").arg(&store.drives[0].path).refused(&[&store.drives[0].address()]);
    store.add_gateway(|serve| serve);
    Dataset::upload(&store.s3(), "data", [1000]).verify();
}

#[test]
fn a_second_process_cannot_take_a_running_stores_drives_or_state() {
    let store = Store::start();
    let dataset = Dataset::upload(&store.s3(), "data", [1000]);
    let same_state = store.command.clone().option("--listen", "127.0.0.1:0").option("--admin-listen", "127.0.0.1:0");
    for second in [store.serve_command(), same_state] {
        second.refused(&["another", "process"]);
    }
    dataset.verify();
    dataset.bucket.put("later", "still writable");
}

#[test]
fn sigterm_lets_an_upload_finish_and_exits_with_success() {
    let mut store = Store::builder().servers(6).start();
    let bucket = store.s3().create_bucket("data");
    let content = payload(0, 6 << 20);
    let (mut upload, _) = bucket.request("PUT", "key").header("expect", "100-continue").body(&content).begin();
    upload.response().unwrap().expect(100);
    let _idle = bucket.client.connect();

    store.terminate();
    wait_until("the listener to close", || TcpStream::connect(store.s3_address).is_err());
    upload.write_all(&content).unwrap();
    upload.response().unwrap().expect(200);
    assert_eq!(store.finish().code, Some(0));

    store.servers.iter_mut().for_each(|server| server.stop());
    store.servers.iter_mut().for_each(|server| server.restart());
    store.restart();
    assert_same_bytes("the upload", &bucket.get("key"), &content);
}
