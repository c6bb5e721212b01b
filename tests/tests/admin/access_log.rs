//! The access log, and the other ways to watch a store with little or no right to it.

use std::fs;

use serde_json::{Value, json};
use tomos_tests::{Store, Tool, wait_until};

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

#[test]
fn a_key_for_monitoring_reads_status_and_metrics_and_nothing_else() {
    let store = Store::start();
    let key = Key::of_new_user(&store, "watcher", true, "--monitor");
    store.s3().create_bucket("data").put("key", "12345");
    store.cli("bucket quota data --size 1KiB").succeeds();
    store.cli("status").env("TOMOS_ACCESS_KEY", &key.0).env("TOMOS_SECRET_KEY", &key.1).succeeds();
    let metrics = key.request(&store, "GET", "/metrics").basic_auth().send().expect(200).text();
    for series in ["bytes{bucket=\"data\"} 5", "objects{bucket=\"data\"} 1", "quota_bytes{bucket=\"data\"} 1024"] {
        assert!(metrics.contains(&format!("tomos_bucket_{series}\n")), "{series} in {metrics}");
    }
    for (method, path) in [("GET", "keys"), ("GET", "at-risk"), ("GET", "s3/data?key=key"), ("POST", "servers")] {
        key.request(&store, method, &format!("/api/v1/{path}")).basic_auth().send().expect(403);
    }
    key.login(&store).expect(403);
    for (method, path) in [("GET", "/"), ("GET", "/data/key"), ("PUT", "/new")] {
        store.s3().with_key(&key.0, &key.1).request(method, path).send().expect_denied();
    }
}

#[test]
fn health_checks_need_no_key_and_leave_a_bucket_named_minio_alone() {
    let mut store = Store::builder().servers(6).postgres().start();
    let (s3, health) = (store.s3(), Tool::tomos().arg("health").env("TOMOS_ADMIN_URL", store.admin_url()));
    let check = |name: &str| s3.request("GET", &format!("/minio/health/{name}")).anonymous().send();
    let bucket = s3.create_bucket("minio");
    bucket.put("health/live", "private");
    bucket.request("PUT", "health/cluster").header("x-amz-acl", "public-read").body("public").send().expect(200);
    assert_eq!(["live", "ready", "cluster"].map(|name| check(name).expect(200).text()), ["", "", "public"]);
    assert_eq!(bucket.get("health/live"), b"private");
    bucket.request("GET", "health/ready").send().expect(404);
    health.succeeds();

    let page = s3.request("GET", "/").anonymous().header("accept", "text/html,*/*").send().expect(403).text();
    assert!(page.contains(&format!("href=\"{}/\"", store.admin_url())), "{page}");

    store.kill_servers(&[0, 1, 2]);
    wait_until("readiness to fail", || check("ready").status == 503);
    check("live").expect(200);
    health.refused(&["not ready"]);
}

#[test]
fn the_stores_cors_origins_yield_to_a_buckets_own_rules() {
    let store = Store::builder().drives(1).flags("--cors-origin https://*.app.test").start();
    let bucket = store.s3().create_bucket("data");
    let preflight = |origin| {
        let asked =
            [("origin", origin), ("access-control-request-method", "PUT"), ("access-control-request-headers", "x-any")];
        bucket.request("OPTIONS", "key").anonymous().headers(&asked).send()
    };
    preflight("https://www.app.test").expect(200).expect_header("access-control-allow-origin", "https://www.app.test");
    preflight("https://other.test").expect(403);
    let rule = "<AllowedOrigin>https://other.test</AllowedOrigin><AllowedMethod>PUT</AllowedMethod><AllowedHeader>*</AllowedHeader>";
    bucket
        .configure("", "cors", format!("<CORSConfiguration><CORSRule>{rule}</CORSRule></CORSConfiguration>"))
        .expect(200);
    preflight("https://other.test").expect(200);
    preflight("https://www.app.test").expect(403);
    store.serve_command().words("--cors-origin app.test").refused(&["not an origin"]);
}
