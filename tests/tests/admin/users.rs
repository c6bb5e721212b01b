//! Users who are not administrators: their buckets, their keys and their sessions.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tomos_tests::{Gateway, Request, Store};

use crate::{Key, with_cookie};

/// A signed-in browser.
struct Visitor<'a> {
    gateway: &'a Gateway,
    cookie: String,
}

impl<'a> Visitor<'a> {
    fn new(gateway: &'a Gateway, key: &Key) -> Self {
        Visitor { gateway, cookie: key.cookie(gateway) }
    }

    fn request(&self, method: &str, path: &str) -> Request {
        with_cookie(self.gateway, &self.cookie, method, &format!("/api/v1/{path}")).header("x-tomos-dashboard", 1)
    }

    fn get(&self, path: &str) -> Value {
        self.request("GET", path).send().expect(200).json()
    }

    /// One field of each item of a list.
    fn list(&self, path: &str, field: &str) -> Vec<Value> {
        self.get(path)["items"].as_array().unwrap().iter().map(|item| item[field].clone()).collect()
    }

    fn create_key(&self, wanted: Value) -> Key {
        let key = self.request("POST", "keys").json(&wanted).send().expect(201).json();
        let [access, secret] = ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap().to_owned());
        Key(access, secret)
    }

    fn status(&self) -> u16 {
        self.request("GET", "buckets").send().status
    }
}

/// Gives ann the bucket `own` and the right to read `granted`, but nothing in `foreign`. Each has the object `file`.
fn ann_among_buckets(store: &Store) -> Key {
    let ann = Key::of_new_user(store, "ann", false, "");
    store.s3().with_key(&ann.0, &ann.1).create_bucket("own").put("file", "12345");
    for name in ["granted", "foreign"] {
        store.s3().create_bucket(name).put("file", "12345");
    }
    store.cli("bucket grant granted ann --read").succeeds();
    ann
}

fn set_anns_policy(store: &Store, effect: &str, action: &str, resource: &str) {
    let statement = json!({ "Effect": effect, "Action": action, "Resource": format!("arn:aws:s3:::{resource}") });
    let policy = json!({ "Version": "2012-10-17", "Statement": [statement] }).to_string();
    store.admin("PUT", "/api/v1/users/ann/policy").json(&json!({ "policy": policy })).send().expect(204);
}

#[test]
fn a_user_sees_its_own_buckets_and_nothing_of_other_users() {
    let store = Store::start();
    let ann = Visitor::new(&store, &ann_among_buckets(&store));
    assert_eq!(ann.get("login")["session"]["administrator"], false);
    assert_eq!(ann.list("buckets", "name"), ["granted", "own"]);
    assert_eq!(ann.list("buckets", "owner"), ["", "ann"]);
    assert_eq!(ann.list("buckets", "bytes"), [5, 5]);
    assert_eq!(ann.get("buckets?limit=1")["next"], "granted");
    assert_eq!(ann.list("buckets?limit=1&after=granted", "name"), ["own"]);
    assert!(ann.list("buckets?after=own", "name").is_empty());
    assert_eq!(store.admin("GET", "/api/v1/buckets/own/rules").send().expect(200).json()["policy"], Value::Null);
    for path in ["buckets/foreign", "buckets/own/rules"] {
        ann.request("GET", path).send().expect(403);
    }

    set_anns_policy(&store, "Allow", "s3:*", "foreign/ann/*");
    let shared = ann.get("buckets/foreign");
    assert_eq!(json!([shared["owner"], shared["bytes"], shared["usage_hidden"]]), json!(["", 0, true]));
    set_anns_policy(&store, "Deny", "s3:ListBucket", "granted");
    assert_eq!(ann.list("buckets", "bytes"), [0, 5]);

    let scoped = Visitor::new(&store, &ann.create_key(json!({ "user": "ann", "buckets": ["own"] })));
    assert_eq!(["foreign", "absent"].map(|it| scoped.request("GET", &format!("buckets/{it}")).send().status), [403; 2]);
}

#[test]
fn the_relay_and_share_links_have_exactly_the_keys_rights() {
    let store = Store::start();
    let ann = Visitor::new(&store, &ann_among_buckets(&store));
    let narrowed = |buckets: &[&str], read_only: bool| {
        Visitor::new(&store, &ann.create_key(json!({ "user": "ann", "buckets": buckets, "read_only": read_only })))
    };
    let (scoped, reader) = (narrowed(&["own"], false), narrowed(&[], true));
    let scoped_admin = Visitor::new(&store, &Key::of_new_user(&store, "ops", true, "--bucket foreign"));
    assert_eq!(scoped.list("buckets", "name"), ["own"]);
    assert_eq!(scoped_admin.list("buckets", "name"), ["foreign"]);
    let outcomes = |visitor: &Visitor<'_>, bucket: &str| {
        let share = |key| visitor.request("POST", &format!("buckets/{bucket}/links")).json(&json!({ "key": key }));
        let object = |method| visitor.request(method, &format!("s3/{bucket}?key=file"));
        [object("GET"), object("PUT").body("12345"), share("file"), share("absent")].map(|it| it.send().status)
    };
    let (writes, reads, nothing) = ([200, 200, 200, 404], [200, 403, 200, 404], [403; 4]);
    for (visitor, expected) in [
        (&ann, [writes, reads, nothing]),
        (&scoped, [writes, nothing, nothing]),
        (&reader, [reads, reads, nothing]),
        (&scoped_admin, [nothing, nothing, writes]),
    ] {
        assert_eq!(["own", "granted", "foreign"].map(|bucket| outcomes(visitor, bucket)), expected);
    }
    ann.request("PUT", "s3/own?key=copy").header("x-amz-copy-source", "foreign/file").send().expect(403);

    set_anns_policy(&store, "Deny", "s3:PutObject", "own/*");
    assert_eq!([outcomes(&ann, "own"), outcomes(&narrowed(&[], false), "own")], [reads, reads]);
}

#[test]
fn a_user_manages_its_own_keys_and_no_others() {
    let store = Store::start();
    let (first, bob) = (Key::of_new_user(&store, "ann", false, ""), Key::of_new_user(&store, "bob", false, ""));
    let ann = Visitor::new(&store, &first);
    let second = ann.create_key(json!({ "user": "ann" }));
    assert_eq!(ann.list("keys", "user"), ["ann", "ann"]);
    for user in ["bob", "nobody"] {
        ann.request("GET", &format!("keys?user={user}")).send().expect(403);
    }
    for wanted in [
        json!({ "user": "bob" }),
        json!({ "user": "root" }),
        json!({ "user": "ann", "monitor": true }),
        json!({ "user": "ann", "buckets": [":monitor"] }),
        json!({ "user": "ann", "access_key": "CHOSEN", "secret_key": "a-chosen-secret" }),
    ] {
        ann.request("POST", "keys").json(&wanted).send().expect(403);
    }
    let revoke = |id: &str| ann.request("DELETE", &format!("keys/{id}")).send();
    assert_eq!(revoke(&bob.0).expect(404).text(), revoke("ABSENT").expect(404).text());
    bob.login(&store).expect(200);
    revoke(&second.0).expect(204);
    second.login(&store).expect(401);

    for _ in 1..100 {
        ann.create_key(json!({ "user": "ann" }));
    }
    ann.request("POST", "keys").json(&json!({ "user": "ann" })).send().expect(400);
    let events = store.admin("GET", "/api/v1/events").send().expect(200).text();
    assert!(events.contains("User root added user ann") && !events.contains("User ann"), "{events}");
}

#[test]
fn a_deny_in_a_users_policy_stops_it_from_making_and_revoking_keys() {
    let store = Store::start();
    let ann = Key::of_new_user(&store, "ann", false, "");
    let deny = |action: &str, resource: &str| json!({ "Effect": "Deny", "Action": action, "Resource": resource });
    let deny_if = |condition| json!({ "Effect": "Deny", "Action": "iam:*", "Resource": "*", "Condition": condition });
    let (both, neither) = ([201, 204], [403, 403]);
    for (statement, expected) in [
        (deny("*", "*"), neither),
        (deny("iam:*", "arn:aws:iam::111122223333:user/${aws:username}"), neither),
        (deny("iam:CreateAccessKey", "arn:aws:iam::*:user/*"), [403, 204]),
        (deny("iam:*", "arn:*:iam:*:111122223333:user/*"), neither),
        (deny("IAM:deleteaccesskey", "*"), [201, 403]),
        (json!({ "Effect": "Deny", "NotAction": "s3:*", "NotResource": "arn:aws:s3:::own" }), neither),
        (deny_if(json!({ "IpAddress": { "aws:SourceIp": "127.0.0.0/8" } })), neither),
        (deny_if(json!({ "Bool": { "aws:MultiFactorAuthPresent": "false" } })), neither),
        (deny_if(json!({ "NotIpAddress": { "aws:SourceIp": "127.0.0.0/8" } })), both),
        (deny("iam:*", "arn:aws:iam:::user/bob"), both),
        (deny("s3:*", "*"), both),
        (deny("*", "arn:aws:s3:::*"), both),
        (json!({ "Effect": "Allow", "Action": "iam:*", "Resource": "*" }), both),
    ] {
        let policy = json!({ "Version": "2012-10-17", "Statement": [statement] }).to_string();
        store.admin("PUT", "/api/v1/users/ann/policy").json(&json!({ "policy": policy })).send().expect(204);
        let spare = store.cli("key create ann --json").json();
        let revoke = ann.request(&store, "DELETE", &format!("/api/v1/keys/{}", spare["access_key"].as_str().unwrap()));
        let create = ann.request(&store, "POST", "/api/v1/keys").json(&json!({ "user": "ann" }));
        assert_eq!([create, revoke].map(|request| request.send().status), expected, "{statement}");
    }
}

#[test]
fn a_request_whose_body_arrives_after_its_user_was_removed_is_refused() {
    let store = Store::start();
    let (cookie, body) = (Key::of_new_user(&store, "ops", true, "").cookie(&store), r#"{"user":"root"}"#);
    let mut socket = TcpStream::connect(store.admin_address).unwrap();
    let head = format!(
        "POST /api/v1/keys HTTP/1.1\r\nHost: {}\r\nCookie: {cookie}\r\nX-Tomos-Dashboard: 1\r\n\
         Expect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        store.admin_address,
        body.len()
    );
    socket.write_all(head.as_bytes()).unwrap();
    let mut lines = BufReader::new(socket.try_clone().unwrap()).lines().map(Result::unwrap);
    let mut next_status = || lines.find(|line| line.starts_with("HTTP/")).unwrap();
    assert_eq!(next_status(), "HTTP/1.1 100 Continue");
    store.admin("DELETE", "/api/v1/users/ops").send().expect(204);
    socket.write_all(body.as_bytes()).unwrap();
    assert_eq!(next_status(), "HTTP/1.1 401 Unauthorized");
}

#[test]
fn a_user_who_fills_up_its_keys_does_not_stop_provisioning() {
    let directory = tempfile::tempdir().unwrap();
    let (plan, declared) = (directory.path().join("plan.toml"), Key("DECLARED".into(), "a-made-up-secret".into()));
    std::fs::write(directory.path().join("secret"), &declared.1).unwrap();
    let users = "[users.ann]\nkeys = [{ access_key = \"DECLARED\", secret_key_file = \"secret\" }]\n";
    std::fs::write(&plan, users).unwrap();
    let mut store = Store::builder().env("TOMOS_PROVISION", plan.to_str().unwrap()).start();
    let ann = Visitor::new(&store, &Visitor::new(&store, &declared).create_key(json!({ "user": "ann" })));
    ann.request("DELETE", "keys/DECLARED").send().expect(204);
    for _ in 1..100 {
        ann.create_key(json!({ "user": "ann" }));
    }
    std::fs::write(&plan, format!("{users}[buckets.later]\n")).unwrap();
    store.restart();
    store.admin("GET", "/api/v1/buckets/later").send().expect(200);
    assert!(store.admin("GET", "/api/v1/events").send().text().contains("left out key DECLARED"));
}

#[test]
fn a_stranger_is_not_told_where_the_catalog_is() {
    let mut store = Store::builder().drives(3).postgres().start();
    store.postgres.as_mut().unwrap().kill();
    let key = Key("UNKNOWN".into(), "a-made-up-secret".into());
    for reply in [key.login(&store), key.request(&store, "GET", "/api/v1/buckets").send()] {
        let text = reply.expect(503).text();
        assert!(!text.contains("PostgreSQL") && !text.contains("127."), "{text}");
    }
}

#[test]
fn temporary_credentials_cannot_use_the_admin_listener() {
    let store = Store::start();
    let ann = Key::of_new_user(&store, "ann", false, "");
    let reply = store.s3().with_key(&ann.0, &ann.1).request("POST", "/").body("Action=GetSessionToken").send();
    let reply = reply.expect(200);
    let temporary = Key(reply.element("AccessKeyId"), reply.element("SecretAccessKey"));
    temporary.login(&store).expect(401);
    let create = temporary.request(&store, "POST", "/api/v1/keys").json(&json!({ "user": "ann" }));
    create.header("x-amz-security-token", reply.element("SessionToken")).send().expect(401);
}

#[test]
fn a_users_session_ends_with_its_sign_out_its_key_or_its_user() {
    let store = Store::start();
    let key = Key::of_new_user(&store, "ann", false, "");
    let (left, removed) = (Visitor::new(&store, &key), Visitor::new(&store, &key));
    let other_key = left.create_key(json!({ "user": "ann" }));
    let revoked = Visitor::new(&store, &other_key);
    let statuses = || [&left, &revoked, &removed].map(Visitor::status);

    left.request("POST", "logout").send().expect(204);
    assert_eq!(statuses(), [401, 200, 200]);
    store.cli("key revoke --yes").arg(&other_key.0).succeeds();
    assert_eq!(statuses(), [401, 401, 200]);
    store.admin("DELETE", "/api/v1/users/ann").send().expect(204);
    assert_eq!(statuses(), [401; 3]);
}

#[test]
fn a_key_that_signs_in_too_often_ends_only_its_own_oldest_sessions() {
    let store = Store::start();
    let root = Visitor::new(&store, &Key::root());
    let ann = Visitor::new(&store, &Key::of_new_user(&store, "ann", false, ""));
    let reader = ann.create_key(json!({ "user": "ann", "read_only": true }));
    let crowd: Vec<_> = (0..10).map(|_| Visitor::new(&store, &reader)).collect();
    assert_eq!(crowd.iter().map(Visitor::status).collect::<Vec<_>>(), [&[401; 2][..], &[200; 8]].concat());
    assert_eq!([root.status(), ann.status()], [200, 200]);
}

#[test]
fn users_sessions_take_none_of_the_memory_that_serves_administrators_in_an_outage() {
    let mut store = Store::builder().servers(3).start();
    let ann = Key::of_new_user(&store, "ann", false, "");
    store.servers[..2].iter_mut().for_each(|server| server.kill());
    let root = Visitor::new(&store, &Key::root());
    assert_eq!(ann.login(&store).expect(503).header("set-cookie"), None);
    root.get("status");
}
