//! The API as a script meets it: pages, errors, tickets and its own description.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tomos_tests::{Store, payload, wait_for};

/// One field of every item of a list, read two at a time.
fn walk(store: &Store, path: &str, field: &str) -> Vec<String> {
    let (mut found, mut after) = (Vec::new(), String::new());
    loop {
        let page = store.admin("GET", &format!("{path}?limit=2{after}")).send().expect(200).json();
        let items = page["items"].as_array().unwrap();
        assert!((1..=2).contains(&items.len()), "{page}");
        found.extend(items.iter().map(|item| item[field].as_str().unwrap().to_owned()));
        let Some(next) = page["next"].as_str() else { return found };
        after = format!("&after={next}");
    }
}

#[test]
fn lists_come_in_pages_that_add_up() {
    let store = Store::start();
    for name in ["ann", "bob", "cat", "sam", "zoe"] {
        store.admin("POST", "/api/v1/users").json(&json!({ "name": name })).send().expect(201);
        let key = json!({ "user": name, "access_key": format!("KEY-{name}"), "secret_key": "a-made-up-secret" });
        store.admin("POST", "/api/v1/keys").json(&key).send().expect(201);
        store.s3().create_bucket(name);
    }
    assert_eq!(walk(&store, "/api/v1/users", "name"), ["ann", "bob", "cat", "root", "sam", "zoe"]);
    assert_eq!(walk(&store, "/api/v1/keys", "user"), ["ann", "bob", "cat", "sam", "zoe"]);
    assert_eq!(walk(&store, "/api/v1/buckets", "name"), ["ann", "bob", "cat", "sam", "zoe"]);
    assert_eq!(walk(&store, "/api/v1/servers", "id").into_iter().collect::<BTreeSet<_>>().len(), 6);
    assert!(!store.admin("GET", "/api/v1/keys").send().text().contains("a-made-up-secret"));
}

#[test]
fn every_refusal_has_the_same_shape() {
    let store = Store::start();
    store.s3().create_bucket("photos").put("cat", "whiskers");
    let huge = json!({ "name": "x".repeat(70_000) }).to_string();
    for (method, path, body, status, code, hint) in [
        ("GET", "nothing", "", 404, "not_found", "openapi.json"),
        ("PATCH", "status", "", 405, "method_not_allowed", "method"),
        ("GET", "users?limit=0", "", 400, "invalid", "limit"),
        ("GET", "servers?after=x", "", 400, "invalid", "after"),
        ("POST", "users", "{", 400, "invalid", "JSON"),
        ("POST", "users", r#"{"name":"a","admn":true}"#, 400, "invalid", "admn"),
        ("POST", "users", r#"{"name":"<b>"}"#, 400, "invalid", "letters"),
        ("POST", "users", r#"{"name":"root"}"#, 409, "conflict", "already"),
        ("POST", "users", &huge, 413, "too_large", "bytes"),
        ("POST", "keys", r#"{"user":"root","access_key":"HALF"}"#, 400, "invalid", "secret_key"),
        ("POST", "jobs/polish", "", 400, "invalid", "repair"),
        ("POST", "jobs/gc", r#"{"grace":"soon"}"#, 400, "invalid", "grace"),
        ("POST", "jobs/scrub", r#"{"grace":"1s"}"#, 400, "invalid", "only gc"),
        ("GET", "servers/99", "", 404, "not_found", "server list"),
        ("GET", "buckets/absent", "", 404, "not_found", "bucket"),
        ("PUT", "buckets/photos/protection", r#"{"layout":"99+1"}"#, 400, "invalid", "K+M"),
        ("PUT", "buckets/photos/protection", "", 400, "invalid", "codec"),
        ("POST", "buckets/photos/links", r#"{"key":"dog"}"#, 404, "not_found", ""),
        ("POST", "buckets/photos/links", r#"{"key":"cat","lifetime":"8d"}"#, 400, "invalid", "7d"),
        ("POST", "buckets/photos/links", r#"{"key":"cat","endpoint":"javascript:1"}"#, 400, "invalid", "endpoint"),
        ("DELETE", "s3/photos", "", 409, "conflict", "empty"),
    ] {
        let error = &store.admin(method, &format!("/api/v1/{path}")).body(body).send().expect(status).json()["error"];
        assert!(error["code"] == code && error["message"].as_str().unwrap().contains(hint), "{method} {path}: {error}");
    }
}

#[test]
fn an_s3_client_on_the_admin_port_is_told_the_right_one() {
    let store = Store::start();
    for command in ["s3 ls", "s3 mb s3://photos", "s3 ls s3://photos/2024/"] {
        store.aws(command).option("--endpoint-url", store.admin_url()).refused(&["admin port", &store.s3_url()]);
    }
    let presigned = store.admin("GET", "/photos/cat").presigned(60).send().expect(400);
    assert_eq!(presigned.element("Code"), "InvalidRequest");
}

#[test]
fn a_ticket_is_served_by_a_whole_run() {
    let store = Store::start();
    store.s3().create_bucket("photos").put("cat", payload(1, 300_000));
    let reply = store.admin("POST", "/api/v1/jobs/scrub").send().expect(202);
    let job = wait_for("the scrub to end", || {
        let job = store.admin("GET", reply.header("location").unwrap()).send().expect(200).json();
        if job["finished_ticket"].as_u64() >= reply.json()["ticket"].as_u64() { Ok(job) } else { Err(job.to_string()) }
    });
    assert!(job["last"]["complete"] == true && job["bytes"].as_u64() >= Some(300_000), "{job}");
}

#[test]
fn a_share_link_needs_no_key() {
    let store = Store::start();
    store.s3().create_bucket("photos").put("a b+é", "whiskers");
    let share = store.admin("POST", "/api/v1/buckets/photos/links").json(&json!({ "key": "a b+é", "lifetime": "1h" }));
    let link = share.send().expect(200).json();
    let target = link["url"].as_str().unwrap().strip_prefix(&store.s3_url()).unwrap();
    assert_eq!(store.s3().request("GET", "").raw_target(target).anonymous().send().expect(200).text(), "whiskers");
}

fn references(value: &Value) -> Vec<&str> {
    match value {
        Value::Object(fields) => {
            fields.values().flat_map(references).chain(fields.get("$ref").and_then(Value::as_str)).collect()
        }
        Value::Array(items) => items.iter().flat_map(references).collect(),
        _ => Vec::new(),
    }
}

#[test]
fn the_description_is_whole() {
    let store = Store::start();
    let document = store.admin("GET", "/api/v1/openapi.json").send().expect(200).json();
    for reference in references(&document) {
        assert!(document.pointer(&reference[1..]).is_some(), "{reference} is not defined");
    }
    let mut ids = BTreeSet::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        for operation in item.as_object().unwrap().values() {
            assert!(operation["summary"].is_string() && operation["responses"]["default"].is_object(), "{path}");
            assert!(ids.insert(operation["operationId"].to_string()), "{path} repeats an operation's id");
        }
        if item["get"].is_object() && !path.contains('{') {
            store.admin("GET", path).send().expect(200);
        }
    }
}
