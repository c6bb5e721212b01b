//! The dashboard in headless Chromium. The steps are in tests/dashboard.

use std::path::Path;
use std::time::Duration;

use tomos_tests::{Store, Tool};

const LIMIT: Duration = Duration::from_secs(240);

fn browser(store: &Store, script: &str) -> Tool {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("dashboard").join(script);
    store.client(Tool::new("node").arg(script)).limit(LIMIT)
}

fn store_that_encrypts() -> Store {
    Store::builder().drives(6).env("TOMOS_MASTER_KEY", &format!("{}=", "A".repeat(43))).start()
}

#[test]
fn an_operator_stores_a_file_and_replaces_a_dead_server() {
    let mut store = Store::builder().servers(6).start();
    let replacement = store.start_server(None).address();
    let doomed = &store.servers[0];
    browser(&store, "journey.js").args([doomed.id().to_string(), doomed.address(), replacement]).succeeds();
    store.wait_for_health("ok");
}

#[test]
fn buckets_and_objects_are_managed_from_the_page() {
    let store = Store::start_unpacked();
    browser(&store, "buckets.js").succeeds();
}

#[test]
fn files_are_browsed_and_previewed_and_run_no_script() {
    browser(&store_that_encrypts(), "files.js").succeeds();
}

#[test]
fn every_setting_of_a_bucket_is_shown_and_changed() {
    browser(&store_that_encrypts(), "settings.js").succeeds();
}

#[test]
fn an_ordinary_user_sees_only_its_own_buckets_and_keys() {
    browser(&store_that_encrypts(), "user.js").succeeds();
}
