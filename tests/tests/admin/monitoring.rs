//! Metrics, the example alert rules, the log, keys for monitoring and health checks.

use std::fs;

use serde_json::Value;
use tomos_tests::{Answer, Mock, Store, Tool, payload, wait_until};

use crate::Key;

const RULES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/alerts.yml");

fn scrape(store: &Store) -> String {
    store.admin("GET", "/metrics").send().expect(200).text()
}

/// The sum of the series whose line begins so.
fn sum(metrics: &str, start: &str) -> f64 {
    let lines = metrics.lines().filter(|line| line.starts_with(start));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn metrics_pass_promtool_and_follow_the_store() {
    let mut store = Store::builder().servers(3).start();
    let bucket = store.s3().create_bucket("private-bucket");
    bucket.put("private-key", payload(1, 200_000));
    bucket.get("private-key");
    store.servers[0].kill();
    store.wait_for_health("degraded");

    let metrics = scrape(&store);
    Tool::from_venv("promtool").words("check metrics").stdin(metrics.clone()).succeeds();
    assert!(!metrics.contains("private-key"), "labels must be bounded:\n{metrics}");
    for (series, value) in [
        ("tomos_health{state=\"degraded\"}", 1.0),
        ("tomos_server_up{", 2.0),
        ("tomos_chunks_degraded ", 1.0),
        ("tomos_logical_bytes ", 200_000.0),
        ("tomos_s3_requests_total{", 3.0),
    ] {
        assert_eq!(sum(&metrics, series), value, "{series} in\n{metrics}");
    }

    // Some metrics exist only for a bucket with a rule.
    let receiver = Mock::start(|_| Answer::of(200, ""));
    store.cli(&format!("webhook add hook {}", receiver.url())).succeeds();
    let rule = "<NotificationConfiguration><QueueConfiguration><Queue>arn:tomos:sqs::hook:webhook</Queue>\
                <Event>s3:ObjectCreated:*</Event></QueueConfiguration></NotificationConfiguration>";
    store.s3().request("PUT", "/private-bucket").query("notification", "").body(rule).send().expect(200);
    let (metrics, rules) = (scrape(&store), fs::read_to_string(RULES).unwrap());
    for name in rules.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("tomos_")) {
        let is_exported = |line: &str| line.split([' ', '{']).next() == Some(name);
        assert!(metrics.lines().any(is_exported), "the alert rules use {name}, which is not exported");
    }

    store.servers[0].replace_disk();
    store.wait_for_health("ok");
    assert!(sum(&scrape(&store), "tomos_rebuilt_bytes_total ") >= 100_000.0);
}

#[test]
fn the_alert_rules_pass_promtool() {
    Tool::from_venv("promtool").words("check rules").arg(RULES).succeeds();
}

#[test]
fn json_logs_say_who_did_what() {
    let mut store = Store::builder().drives(6).flags("--log-format json").start();
    let ops = Key::of_new_user(&store, "ops", true, "");
    ops.cookie(&store);
    for (method, target) in [("POST", "jobs/scrub"), ("PUT", "s3/notes"), ("DELETE", "users/nobody"), ("GET", "status")]
    {
        ops.request(&store, method, &format!("/api/v1/{target}")).send();
    }
    store.stop();

    let lines: Vec<Value> = store.stderr().lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let by_ops = lines.iter().filter(|line| line["user"] == "ops" && line["access_key"] == ops.0);
    let actions: Vec<_> =
        by_ops.map(|line| format!("{} {}", line["status"], line["action"].as_str().unwrap())).collect();
    let expected =
        ["200 signed in", "202 started scrub", "200 sent S3 PUT /notes", "404 tried DELETE /api/v1/users/{name}"];
    assert_eq!(actions, expected);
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
