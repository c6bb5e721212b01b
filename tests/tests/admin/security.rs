//! Each route admits only those it is meant for, guessing is slowed, and secrets stay out of the log.

use serde_json::json;
use tomos_tests::{ACCESS_KEY, SECRET_KEY, Store, Tool};

use crate::{Key, as_stranger, with_cookie};

const OPEN_PATHS: [&str; 4] = ["/api/v1/login", "/api/v1/logout", "/health/live", "/health/ready"];
const FOR_USERS: [&str; 7] = [
    "GET buckets",
    "GET buckets/repair",
    "POST buckets/repair/links",
    "GET s3/repair",
    "PUT s3/repair",
    "POST s3/repair",
    "DELETE s3/repair",
];
const FOR_KEY_MANAGERS: [&str; 3] = ["GET keys", "POST keys", "DELETE keys/repair"];

/// The method and a concrete path of every operation that the store describes, but for the open ones.
fn guarded_routes(store: &Store) -> Vec<(String, String)> {
    let document = store.admin("GET", "/api/v1/openapi.json").send().expect(200).json();
    let mut routes = Vec::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        let parts = path.split('/').map(|part| if part.starts_with('{') { "repair" } else { part });
        let concrete = parts.collect::<Vec<_>>().join("/");
        let methods = item.as_object().unwrap().keys().filter(|_| !OPEN_PATHS.contains(&path.as_str()));
        routes.extend(methods.map(|method| (method.to_uppercase(), concrete.clone())));
    }
    routes
}

#[test]
fn every_described_route_refuses_strangers_and_lesser_keys() {
    let store = Store::start();
    // Each key, and whether it may manage its user's keys.
    let lesser = [
        (Key::of_new_user(&store, "plain", false, ""), true),
        (Key::of_new_user(&store, "scoped", false, "--bucket repair"), false),
        (Key::of_new_user(&store, "reader", true, "--read-only"), false),
        (Key::of_new_user(&store, "limited", true, "--bucket repair"), false),
    ];
    let cookies = lesser.each_ref().map(|(key, _)| key.cookie(&store));
    let routes = guarded_routes(&store);
    assert!(routes.len() > 30 && routes.contains(&("GET".into(), "/metrics".into())), "{routes:?}");
    let forged_cookie = format!("tomos_session={}", "7f".repeat(40));
    for (method, path) in &routes {
        let refusal = as_stranger(&store, method, path).send().expect(401);
        assert_eq!(refusal.json()["error"]["code"], "unauthorized", "{method} {path}");
        with_cookie(&store, &forged_cookie, method, path).header("x-tomos-dashboard", 1).send().expect(401);
        let route = format!("{method} {}", path.trim_start_matches("/api/v1/"));
        for ((key, manages_keys), cookie) in lesser.iter().zip(&cookies) {
            let is_open = FOR_USERS.contains(&&*route) || *manages_keys && FOR_KEY_MANAGERS.contains(&&*route);
            for request in [
                key.request(&store, method, path),
                key.request(&store, method, path).basic_auth(),
                with_cookie(&store, cookie, method, path).header("x-tomos-dashboard", 1),
            ] {
                // S3 may refuse what the listener has let through, but in other words.
                let reply = request.send();
                let is_shut = reply.status == 403 && reply.text().contains("with no limit to buckets or to reading");
                assert_eq!(is_shut, !is_open, "{route} gave {} {}", reply.status, reply.text());
            }
        }
    }
    for path in ["/health/live", "/health/ready"] {
        assert_eq!(as_stranger(&store, "GET", path).send().expect(200).text(), "ok\n");
    }
}

#[test]
fn a_share_link_is_not_an_administrators_signature() {
    let store = Store::start();
    store.s3().create_bucket("api").put("v1/status", "bait");
    let share = json!({ "key": "v1/status", "endpoint": store.admin_url() });
    let link = store.admin("POST", "/api/v1/buckets/api/links").json(&share).send().expect(200).json();
    let target = link["url"].as_str().unwrap().strip_prefix(&store.admin_url()).unwrap();
    let parameter = |name: &str| target.split(['?', '&']).find_map(|pair| pair.strip_prefix(name)).unwrap();
    let (credential, signature) = (parameter("X-Amz-Credential=").replace("%2F", "/"), parameter("X-Amz-Signature="));
    let authorization = format!("AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders=host, Signature={signature}");

    for target in [target, &target.replace(&format!("&X-Amz-Signature={signature}"), "")] {
        let replay = || as_stranger(&store, "GET", target).header("x-amz-date", parameter("X-Amz-Date="));
        replay().send().expect(401);
        replay()
            .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
            .header("authorization", &authorization)
            .send()
            .expect(401);
    }
}

#[test]
fn curl_is_admitted_with_a_password_or_a_signature() {
    let store = Store::start();
    for (name, scheme) in [("basic", "--basic"), ("signed", "--aws-sigv4 aws:amz:us-east-1:s3")] {
        let curl = |path: &str| {
            let curl = Tool::new("curl").words("--silent --fail-with-body").words(scheme);
            curl.option("--user", format!("{ACCESS_KEY}:{SECRET_KEY}")).arg(store.admin_url() + path)
        };
        assert_eq!(curl("/api/v1/users").option("--data", json!({ "name": name }).to_string()).json()["name"], name);
        assert_eq!(curl("/api/v1/users?limit=1").json()["items"][0]["name"], "basic");
    }
}

#[test]
fn wrong_keys_are_limited_and_the_right_one_still_works() {
    let store = Store::start();
    let wrong = Key(ACCESS_KEY.into(), "not-the-secret".into());
    for _ in 0..3 {
        wrong.login(&store).expect(401);
        wrong.request(&store, "GET", "/api/v1/status").send().expect(401);
        wrong.request(&store, "GET", "/api/v1/status").basic_auth().send().expect(401);
    }
    Key("NOBODY".into(), SECRET_KEY.into()).login(&store).expect(401);

    assert!(wrong.login(&store).expect(429).header("retry-after").is_some());
    Key::root().login(&store).expect(200);
    store.cli("status").succeeds();
    wrong.request(&store, "GET", "/metrics").basic_auth().send().expect(429);
}

#[test]
fn another_site_cannot_use_a_browsers_credentials() {
    let store = Store::start();
    let cookie = Key::root().cookie(&store);
    let add = |name: &str| with_cookie(&store, &cookie, "POST", "/api/v1/users").json(&json!({ "name": name }));
    let from_dashboard = |name| add(name).header("x-tomos-dashboard", 1);

    add("bare").send().expect(403);
    for origin in [store.s3_url(), "https://elsewhere.example".into(), "null".into()] {
        from_dashboard("foreign").header("origin", &origin).send().expect(403);
        store.admin("POST", "/api/v1/jobs/scrub").header("origin", &origin).send().expect(403);
        with_cookie(&store, &cookie, "POST", "/api/v1/logout").header("origin", &origin).send().expect(403);
    }
    from_dashboard("neighbour").header("sec-fetch-site", "same-site").send().expect(403);
    from_dashboard("own").header("origin", store.admin_url()).send().expect(201);

    let users = store.cli("user list --json").json();
    assert_eq!(users.as_array().unwrap().iter().map(|user| &user["name"]).collect::<Vec<_>>(), ["own", "root"]);
}

#[test]
fn the_dashboard_may_load_nothing_inline_or_from_elsewhere() {
    let store = Store::start();
    let page = as_stranger(&store, "GET", "/").send().expect(200);
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && policy.contains("frame-ancestors 'none'"), "{policy}");
    // Previews show images from `data:` URLs, which never have the dashboard's origin.
    let rest = policy.replace("img-src 'self' data:", "img-src 'self'");
    let mut sources = rest.split(';').flat_map(|directive| directive.split_whitespace().skip(1));
    assert!(sources.all(|source| ["'self'", "'none'"].contains(&source)), "{policy}");

    let etag = page.header("etag").unwrap();
    as_stranger(&store, "GET", "/").header("if-none-match", etag).send().expect(304);
    as_stranger(&store, "GET", "/../Cargo.toml").send().expect(404);
}

#[test]
fn no_secret_reaches_the_log_at_any_level() {
    let mut store = Store::builder().drives(6).flags("--log trace").start();
    let key = Key::of_new_user(&store, "ops", true, "");
    let cookie = key.cookie(&store);
    with_cookie(&store, &cookie, "GET", "/api/v1/status").send().expect(200);
    Key(key.1.clone(), key.0.clone()).login(&store).expect(401);
    store.cli("key revoke --yes").arg(&key.1).fails();
    store.stop();

    let log = store.stderr();
    assert!(log.contains(&key.0), "the key's creation is logged");
    for secret in [SECRET_KEY, &key.1, cookie.split_once('=').unwrap().1] {
        assert!(!log.contains(secret), "{secret} is in the log");
    }
}
