//! The access log.

use std::fs;

use serde_json::{Value, json};
use tomos_tests::{Store, wait_until};

use crate::Key;

#[test]
fn the_log_says_who_deleted_what_and_why_a_request_was_denied() {
    let mut store = Store::builder().drives(6).start_without_gateway();
    let (log, rotated) = (store.path("access.log"), store.path("access.log.1"));
    store.add_gateway(|serve| serve.option("--access-log", &log));
    let (bucket, ann) = (store.s3().create_bucket("data"), Key::of_new_user(&store, "ann", false, ""));
    let anns = store.s3().with_key(&ann.0, &ann.1).bucket("data");
    bucket.put("a\n\"b", "x");
    anns.request("DELETE", "a\n\"b").presigned(60).send().expect_denied();
    wait_until("three lines", || fs::read_to_string(&log).unwrap().lines().count() == 3);
    fs::rename(&log, &rotated).unwrap();
    store.hang_up();
    wait_until("the log to be opened again", || log.exists());
    store.cli("bucket grant data ann --write").succeeds();
    anns.batch_delete(&[("one", None), ("two", Some("null"))]).send().expect(200);
    store.stop();

    let [old, new] = [rotated, log].map(|path| fs::read_to_string(path).unwrap());
    assert!(!old.contains("Signature"));
    let [denied, batch]: [Value; 2] =
        [old, new].map(|text| serde_json::from_str(text.lines().last().unwrap()).unwrap());
    let fields = |line: &Value, names: &[&str]| Value::from_iter(names.iter().map(|name| line[name].clone()));
    assert_eq!(
        fields(&denied, &["user", "operation", "key", "status", "reason"]),
        json!(["ann", "DeleteObject", "a\n\"b", 403, "no grant, policy or ACL allows s3:DeleteObject"])
    );
    let keys = json!([{"key": "one", "version": null, "error": null}, {"key": "two", "version": "null", "error": "AccessDenied"}]);
    assert_eq!(fields(&batch, &["access_key", "bucket", "keys"]), json!([ann.0, "data", keys]));
}
