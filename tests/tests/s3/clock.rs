//! Dates for requests, and a server for which days have passed.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use serde_json::json;
use tomos_tests::{Bucket, Store, Tool, wait_until};

pub(crate) const DAY: i64 = 24 * 3600;

/// So many seconds from now, as XML and the object lock's headers give a time.
pub(crate) fn iso_date(seconds: i64) -> String {
    from_now(seconds).strftime("%Y-%m-%dT%H:%M:%SZ").to_string()
}

/// So many seconds from now, as HTTP gives a time.
pub(crate) fn http_date(seconds: i64) -> String {
    from_now(seconds).strftime("%a, %d %b %Y %H:%M:%S GMT").to_string()
}

pub(crate) fn from_now(seconds: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_secs(seconds)
}

/// Runs a command with its calendar set by libfaketime.
pub(crate) fn under_faketime(command: Tool, setting: &str) -> Tool {
    let command = command.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1").env("FAKETIME", setting);
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").env("FAKETIME_DISABLE_SHM", "1")
}

/// Restarts the gateway under libfaketime, `days` after today, and gives the bucket with a client that agrees.
pub(crate) fn travel(store: &mut Store, bucket: &Bucket, days: u64) -> Bucket {
    store.stop();
    store.command = under_faketime(store.command.clone(), &format!("+{days}d"));
    store.restart();
    assert!(!store.stderr().contains("LD_PRELOAD"), "libfaketime is missing: run `tests/run install` first");
    store.s3().with_clock_ahead(Duration::from_hours(24 * days)).bucket(&bucket.name)
}

/// Has the background worker make one whole pass over the lifecycle rules, then gives back the space at once.
/// `tomos gc` would not do, since it signs with the real time.
pub(crate) fn run_lifecycle(store: &Store) {
    for (job, options) in [("lifecycle", json!({})), ("gc", json!({"grace": "0s"}))] {
        let path = format!("/api/v1/jobs/{job}");
        let ticket = store.admin("POST", &path).json(&options).send().expect(202).json()["ticket"].as_u64().unwrap();
        wait_until(&format!("{job} to end"), || {
            store.admin("GET", &path).send().expect(200).json()["finished_ticket"].as_u64().unwrap() >= ticket
        });
    }
}
