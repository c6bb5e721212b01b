//! Signatures of versions 4 and 2, in a header and in a presigned URL.

use std::io::Write;
use std::time::{Duration, SystemTime};

use tomos_tests::{Request, Response};

use crate::clock::{from_now, http_date};
use crate::digests::{checksum, hmac_sha1};
use crate::site::{ALICE, Site, site};

const MINUTE: Duration = Duration::from_secs(60);

/// Sends a request without a body, with some text of its head changed after it was signed.
fn send_altered(site: &Site, request: &Request, from: &str, to: &str) -> Response {
    let head = String::from_utf8(request.head().0).unwrap();
    assert!(head.contains(from), "no {from} in {head}");
    let mut connection = site.client.connect();
    connection.write_all(head.replacen(from, to, 1).as_bytes()).unwrap();
    connection.response().unwrap()
}

#[test]
fn a_wrong_key_writes_nothing() {
    let site = site();
    site.put("key", "earlier");
    for (key, code) in [((ALICE.0, "wrong"), "SignatureDoesNotMatch"), (("NOSUCHKEY", ALICE.1), "InvalidAccessKeyId")] {
        let put = site.client.with_key(key.0, key.1).bucket(&site.name).request("PUT", "key").body("later");
        put.send().expect_error(403, code);
        put.presigned(60).send().expect_error(403, code);
    }
    assert_eq!(site.get("key"), b"earlier");
}

#[test]
fn a_signature_covers_the_method_the_path_the_query_and_the_signed_headers() {
    let site = site();
    site.put("key", "x");
    let get = site.request("GET", "key").query("response-content-type", "one").header("x-amz-meta-note", "a  b");
    for request in [get.clone(), get.presigned(60)] {
        send_altered(&site, &request, "a  b", "a b").expect(200);
        for (from, to) in
            [("GET", "DELETE"), ("/key", "/kex"), ("=one", "=two"), ("a  b", "a c"), ("?", "?versionId=null&")]
        {
            send_altered(&site, &request, from, to).expect_error(403, "SignatureDoesNotMatch");
        }
    }
}

#[test]
fn a_body_must_have_the_hash_that_was_signed() {
    let site = site();
    site.put("key", "earlier");
    let put = |hash: &str, body| site.request("PUT", "key").header("x-amz-content-sha256", hash).body(body).send();
    put(&"0".repeat(64), "later").expect_error(400, "XAmzContentSHA256Mismatch");
    put(&"0".repeat(64), "").expect_error(400, "XAmzContentSHA256Mismatch");
    put("no hash", "later").expect_error(400, "InvalidArgument");
    assert_eq!(site.get("key"), b"earlier");
    put("UNSIGNED-PAYLOAD", "later").expect(200);
    assert_eq!(site.get("key"), b"later");
}

#[test]
fn a_clock_may_be_wrong_by_a_quarter_of_an_hour() {
    let site = site();
    let (list, now) = (site.request("GET", ""), SystemTime::now());
    for time in [now - 10 * MINUTE, now + 10 * MINUTE] {
        list.clone().signed_at(time).send().expect(200);
    }
    for time in [now - 20 * MINUTE, now + 20 * MINUTE] {
        list.clone().signed_at(time).send().expect_error(403, "RequestTimeTooSkewed");
    }
}

#[test]
fn a_presigned_url_works_only_within_its_lifetime() {
    const WEEK: u64 = 7 * 24 * 3600;
    let site = site();
    site.request("PUT", "a b+é").presigned(60).body("x").send().expect(200);
    let (get, now) = (site.request("GET", "a b+é"), SystemTime::now());
    assert_eq!(get.clone().signed_at(now - 600 * MINUTE).presigned(WEEK).send().expect(200).text(), "x");
    get.clone().signed_at(now - 2 * MINUTE).presigned(60).send().expect_denied();
    get.clone().signed_at(now + 60 * MINUTE).presigned(60).send().expect(403);
    get.presigned(WEEK + 1).send().expect_error(400, "AuthorizationQueryParametersError");
}

#[test]
fn an_amz_header_that_was_not_signed_is_refused() {
    let site = site();
    site.put("secret", "x");
    let source = format!("/{}/secret", site.name);
    for put in [site.request("PUT", "key").presigned(60), site.request("PUT", "key")] {
        for (name, value) in [("x-amz-copy-source", source.as_str()), ("x-amz-acl", "public-read")] {
            put.clone().unsigned_header(name, value).send().expect_denied();
        }
    }
    let put = presigned_v2(&site, "PUT", "key", 60).header("x-amz-copy-source", source);
    put.send().expect_error(403, "SignatureDoesNotMatch");
    assert_eq!(site.list(), ["secret"]);
}

#[test]
fn broken_credentials_are_not_taken_for_none() {
    let site = site();
    site.request("PUT", "public").header("x-amz-acl", "public-read").send().expect(200);
    let get = site.anonymous("GET", "public");
    get.send().expect(200);
    let with_header =
        ["AWS4-HMAC-SHA256", "AWS4-HMAC-SHA256 Credential=a/b, Signature=c", "AWS nocolon", "Bearer token"]
            .map(|value| get.clone().header("authorization", value));
    let with_query = [("X-Amz-Algorithm", "AWS4-HMAC-SHA256"), ("AWSAccessKeyId", ALICE.0)]
        .map(|(name, value)| get.clone().query(name, value));
    for request in with_header.iter().chain(&with_query) {
        assert!(matches!(request.send().status, 400 | 403), "{request:?}");
    }
}

fn presigned_v2(site: &Site, method: &str, key: &str, seconds: i64) -> Request {
    let expires = from_now(seconds).as_second().to_string();
    let signature = hmac_sha1(ALICE.1, &format!("{method}\n\n\n{expires}\n/{}/{key}", site.name));
    site.anonymous(method, key)
        .query("AWSAccessKeyId", ALICE.0)
        .query("Expires", &expires)
        .query("Signature", &signature)
}

#[test]
fn version_2_signs_urls() {
    let site = site();
    presigned_v2(&site, "PUT", "key", 60).body("x").send().expect(200);
    assert_eq!(presigned_v2(&site, "GET", "key", 60).send().expect(200).text(), "x");
    presigned_v2(&site, "GET", "key", -60).send().expect_denied();
    presigned_v2(&site, "GET", "key", 60).query("acl", "").send().expect_error(403, "SignatureDoesNotMatch");
}

#[test]
fn version_2_signs_headers() {
    let site = site();
    let sign = |request: Request, secret, text: String| {
        request.header("authorization", format!("AWS {}:{}", ALICE.0, hmac_sha1(secret, &text))).send()
    };
    let (md5, name) = (checksum("md5", "x"), &site.name);
    let put = |secret, date: String| {
        let request =
            site.anonymous("PUT", "a b").document("x").header("content-type", "text/plain").header("date", &date);
        let request = request.headers(&[("x-amz-meta-z", "1"), ("x-amz-meta-a", "2"), ("x-amz-meta-z", "3")]);
        sign(
            request,
            secret,
            format!("PUT\n{md5}\ntext/plain\n{date}\nx-amz-meta-a:2\nx-amz-meta-z:1,3\n/{name}/a%20b"),
        )
    };
    put("wrong", http_date(0)).expect_error(403, "SignatureDoesNotMatch");
    put(ALICE.1, http_date(-1200)).expect_error(403, "RequestTimeTooSkewed");
    assert_eq!(site.list(), [""; 0]);
    put(ALICE.1, http_date(0)).expect(200);
    site.head("a b").expect_header("x-amz-meta-z", "1,3");

    // `x-amz-date` blanks the date's line, and of the query only subresources are signed.
    let date = http_date(0);
    let list = site.anonymous("GET", "").query("versions", "").query("prefix", "a").header("x-amz-date", &date);
    let listed = sign(list, ALICE.1, format!("GET\n\n\n\nx-amz-date:{date}\n/{name}/?versions"));
    assert_eq!(listed.expect(200).elements("Key"), ["a b"]);
}
