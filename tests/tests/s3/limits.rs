//! The limits that `docs/reference/s3.md` states: what is just within each works, and what is past it is refused.

use std::io::{Read, Write};

use tomos_tests::{Connection, Store, payload, wait_until};

use crate::MIB;
use crate::policies::{put_policy, statement};
use crate::site::{ALICE, site};

/// For one user: the shared places, and its part of the reserve.
const MAX_REQUESTS: usize = 512 + 16;

#[test]
fn a_key_holds_1024_bytes() {
    for site in crate::site::sites() {
        let longest = "é".repeat(512);
        site.enable_versioning();
        site.put(&longest, "x");
        crate::multipart::upload(&site, &longest, &[b"y".to_vec()], &[], &[]);
        site.request("PUT", &format!("{longest}x")).send().expect_error(400, "KeyTooLongError");
        site.request("PUT", "zero\0byte").send().expect_error(400, "InvalidURI");
        assert_eq!(site.list(), [longest]);
        site.request("GET", "").query("prefix", &"p".repeat(2049)).send().expect_error(400, "InvalidArgument");
    }
}

#[test]
fn metadata_holds_2_kib_and_a_head_32() {
    let site = site();
    let put = |name, len| site.request("PUT", "key").header(name, "v".repeat(len)).send();
    put("x-amz-meta-name", 2048 - "name".len()).expect(200);
    put("x-amz-meta-name", 2049 - "name".len()).expect_error(400, "MetadataTooLarge");
    put("cache-control", 8193).expect_error(400, "MetadataTooLarge");
    put("cookie", 31_000).expect(200);
    put("cookie", 33_000).expect_error(400, "RequestHeaderSectionTooLarge");
    assert!(matches!(put("cookie", MIB).status, 400 | 431));

    let with_parameters =
        |count| (0..count).fold(site.request("GET", "key"), |get, n| get.query(&format!("p{n}"), "1"));
    with_parameters(100).send().expect(200);
    with_parameters(101).send().expect_error(400, "InvalidURI");
    (0..100).fold(site.request("GET", "key"), |get, n| get.header(&format!("h{n}"), 1)).send().expect(431);
}

#[test]
fn a_body_that_is_announced_as_too_large_is_refused_unsent() {
    let site = site();
    let id = site.create_upload("key");
    for (request, most, code) in [
        (site.request("PUT", "key"), 5 << 30, "EntityTooLarge"),
        (site.part("key", &id, 1), 5 << 30, "EntityTooLarge"),
        (site.request("PUT", "").query("cors", ""), 512 << 10, "MaxMessageLengthExceeded"),
        (site.request("POST", "").query("delete", ""), 4 << 20, "MaxMessageLengthExceeded"),
        (site.completion("key", &id, &[]), 4 << 20, "MaxMessageLengthExceeded"),
    ] {
        let request =
            request.header("x-amz-content-sha256", "UNSIGNED-PAYLOAD").unsigned_header("expect", "100-continue");
        let answer = |length: u64| request.clone().header("content-length", length).begin().0.response().unwrap();
        answer(most).expect(100);
        answer(most + 1).expect_error(400, code);
    }
    [0, 10_001]
        .iter()
        .for_each(|&number| drop(site.part("key", &id, number).send().expect_error(400, "InvalidArgument")));
}

#[test]
fn a_batch_and_a_page_hold_1000_keys() {
    let site = site();
    let keys: Vec<_> = (0..1001).map(|n| format!("{n:04}{}", "k".repeat(1020))).collect();
    let bucket = &*site;
    std::thread::scope(|scope| {
        for share in keys.chunks(64) {
            scope.spawn(move || share.iter().for_each(|key| drop(bucket.put(key, ""))));
        }
    });
    let page = site.request("GET", "").query("max-keys", "5000").send().expect(200);
    assert_eq!((page.elements("Key").len(), page.element("IsTruncated")), (1000, "true".into()));

    let objects: Vec<_> = keys.iter().map(|key| (key.as_str(), None)).collect();
    site.batch_delete(&objects).send().expect_error(400, "MalformedXML");
    assert_eq!(site.batch_delete(&objects[1..]).send().expect(200).elements("Deleted").len(), 1000);
    assert_eq!(site.list(), keys[..1]);
}

#[test]
fn documents_are_bounded_in_depth_and_size() {
    let site = site();
    let entities = r#"<!DOCTYPE Delete [<!ENTITY a "key">]><Delete><Object><Key>&a;</Key></Object></Delete>"#;
    let deep = format!("<Delete>{}{}</Delete>", "<a>".repeat(100_000), "</a>".repeat(100_000));
    for body in [entities, &deep, &format!("<Delete>{}</Delete>", "<a/>".repeat(500_000))] {
        site.request("POST", "").query("delete", "").document(body).send().expect_error(400, "MalformedXML");
    }
    site.configure("", "policy", "[".repeat(20_000)).expect_error(400, "MalformedPolicy");
    let policy_of =
        |len| put_policy(&site, &vec![statement(&site, "Allow", "bob", "s3:GetObject", &"/*a".repeat(290)); len]);
    policy_of(19).expect(204);
    // Matching must not backtrack through every star.
    site.bob.request("GET", &"/a".repeat(289)).send().expect_denied();
    policy_of(21).expect(400);
}

#[test]
fn a_setting_holds_so_many_entries() {
    let site = site();
    let cors_rule = "<CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule>";
    let cors = |count| format!("<CORSConfiguration>{}</CORSConfiguration>", cors_rule.repeat(count));
    let lifecycle = |count| crate::lifecycle::rules(&vec![("", crate::lifecycle::AFTER_A_DAY); count]);
    let tags = |count| {
        let names: Vec<_> = (0..count).map(|n: usize| n.to_string()).collect();
        crate::tagging::tag_set(&names.iter().map(|name| (name.as_str(), "")).collect::<Vec<_>>())
    };
    let grants = |count| {
        let acl = crate::acls::grant_to("bob", "READ");
        let grant = &acl[acl.find("<Grant>").unwrap()..acl.find("</AccessControlList>").unwrap()];
        acl.replace(grant, &grant.repeat(count))
    };
    for (setting, document, most, code) in [
        ("cors", &cors as &dyn Fn(usize) -> String, 100, "MalformedXML"),
        ("lifecycle", &lifecycle, 1000, "MalformedXML"),
        ("tagging", &tags, 50, "InvalidTag"),
        ("acl", &grants, 100, "MalformedACLError"),
    ] {
        assert!(matches!(site.configure("", setting, document(most)).status, 200 | 204), "{setting}");
        site.configure("", setting, document(most + 1)).expect_error(400, code);
    }
}

#[test]
fn strangers_who_never_finish_their_forms_do_not_keep_users_out() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("busy");
    let form = bucket.request("POST", "").anonymous().header("content-type", "multipart/form-data; boundary=b");
    let stalled: Vec<_> = (0..100).map(|_| form.clone().header("content-length", 1000).begin().0).collect();
    wait_until("SlowDown", || form.clone().body("--b").send().elements("Code") == ["SlowDown"]);
    bucket.put("key", "x");
    bucket.batch_delete(&[("key", None)]).send().expect(200);
    drop(stalled);
}

#[test]
fn too_many_requests_slow_down_only_their_user_and_the_server_recovers() {
    let store = Store::start();
    store.cli("user add alice").succeeds();
    store.cli(&format!("key create alice --access-key {} --secret-key {}", ALICE.0, ALICE.1)).succeeds();
    let bucket = store.s3().create_bucket("busy");
    let put = bucket.request("PUT", "key").header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    let put = put.header("content-length", 1 << 30);
    let stalled: Vec<_> = (0..MAX_REQUESTS + 50).map(|_| put.begin().0).collect();
    wait_until("SlowDown", || bucket.request("GET", "").send().elements("Code") == ["SlowDown"]);
    bucket.request("GET", "").send().expect_error(503, "SlowDown");
    store.admin("GET", "/health/live").send().expect(200);
    let other = store.s3().with_key(ALICE.0, ALICE.1).create_bucket("other");
    other.put("key", "x");
    assert_eq!(other.get("key"), b"x");

    drop(stalled);
    wait_until("the server to recover", || bucket.request("PUT", "key").body("x").send().status == 200);
    assert!(store.peak_memory() < 256 * MIB as u64, "{} MiB", store.peak_memory() >> 20);
}

/// 200 clients each send 4 MiB of an upload, and of a body that is held whole, and never finish.
#[test]
fn many_unfinished_bodies_take_bounded_memory() {
    let store = Store::builder().drives(6).flags("--memory 256MiB").start();
    let bucket = store.s3().create_bucket("busy");
    let body = payload(1, 4 * MIB);
    for request in [bucket.request("PUT", "key"), bucket.request("POST", "").query("delete", "")] {
        let request = request.header("x-amz-content-sha256", "UNSIGNED-PAYLOAD").header("content-length", body.len());
        let send = || {
            let mut connection = request.begin().0;
            // A refused client may find its connection closed.
            let _ = connection.write_all(&body[1..]);
            connection
        };
        let connections: Vec<Connection> = std::thread::scope(|scope| {
            let senders: Vec<_> = (0..200).map(|_| scope.spawn(send)).collect();
            senders.into_iter().map(|sender| sender.join().unwrap()).collect()
        });
        let answers = connections.into_iter().filter_map(|mut connection| {
            connection.finish_sending();
            connection.response().ok()
        });
        let codes: Vec<_> = answers.map(|answer| answer.element("Code")).collect();
        assert!(codes.iter().any(|code| code == "IncompleteBody"), "no body was taken in: {codes:?}");
        assert!(codes.iter().all(|code| code == "SlowDown" || code == "IncompleteBody"), "{codes:?}");
    }
    assert!(store.peak_memory() < 256 * MIB as u64, "{} MiB", store.peak_memory() >> 20);
    bucket.put("key", &body);
}

/// The server's clocks run twenty times too fast, so that its minute of patience takes three seconds.
#[test]
fn idle_and_stalled_connections_are_closed() {
    let mut store = Store::start();
    let bucket = store.s3().create_bucket("idle");
    store.stop();
    store.command =
        crate::clock::under_faketime(store.command.clone(), "+0 x20").env("FAKETIME_DONT_FAKE_MONOTONIC", "0");
    store.restart();

    let [silent, mut in_head] = [(); 2].map(|()| store.s3().connect());
    in_head.write_all(b"GET / HTTP/1.1\r\nhost: ").unwrap();
    let put = bucket.request("PUT", "key").header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    let mut in_body = put.header("content-length", 10).begin().0;
    in_body.write_all(b"12345").unwrap();
    in_body.response().unwrap().expect_error(400, "RequestTimeout");
    for mut connection in [silent, in_head, in_body] {
        connection.read_to_end(&mut Vec::new()).expect("the server closes it");
    }
}
