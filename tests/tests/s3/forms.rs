//! Uploads from a browser's form, and the policy that limits them.

use std::time::SystemTime;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tomos_tests::{Bucket, Request, Response, Signer, assert_same_bytes, payload};

use crate::MIB;
use crate::clock::iso_date;
use crate::digests::{checksum, etag, hmac_sha1};
use crate::site::{ALICE, site, sites};

const BOUNDARY: &str = "----boundary-of-the-test";

/// The fields that come before the file.
#[derive(Clone, Default)]
pub(crate) struct Form(Vec<(String, String)>);

impl Form {
    /// A form for one key, signed by the bucket's owner.
    pub(crate) fn allowed(bucket: &Bucket, key: &str) -> Form {
        Form::signed(json!([{"bucket": bucket.name}, {"key": key}]), 600).with("key", key)
    }

    /// A policy of these conditions that lasts so many seconds, with a signature of version 4.
    fn signed(mut conditions: Value, seconds: i64) -> Form {
        let signer = Signer::new(ALICE.1, "us-east-1", SystemTime::now());
        let form = Form::default().with("x-amz-algorithm", "AWS4-HMAC-SHA256").with("x-amz-date", &signer.time);
        let form = form.with("x-amz-credential", &format!("{}/{}", ALICE.0, signer.scope));
        conditions.as_array_mut().unwrap().extend(form.0.iter().map(|(name, value)| json!({name: value})));
        let policy = encode_policy(conditions, seconds);
        form.with("x-amz-signature", &signer.sign(&policy)).with("Policy", &policy)
    }

    /// Sets a field, in place of any of that name.
    fn with(mut self, name: &str, value: &str) -> Form {
        self.0.retain(|field| field.0 != name);
        self.0.push((name.into(), value.into()));
        self
    }

    fn body(&self, file: &[u8]) -> Vec<u8> {
        let open = |name: &str| format!("--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"{name}\"");
        let fields: String = self.0.iter().map(|(name, value)| format!("{}\r\n\r\n{value}\r\n", open(name))).collect();
        let before = format!("{fields}{}; filename=\"my cat.jpg\"\r\nContent-Type: image/jpeg\r\n\r\n", open("file"));
        let after = format!("\r\n{}\r\n\r\nUpload\r\n--{BOUNDARY}--\r\n", open("submit"));
        [before.as_bytes(), file, after.as_bytes()].concat()
    }

    pub(crate) fn send(&self, bucket: &Bucket, file: &[u8]) -> Response {
        post(bucket).body(self.body(file)).send()
    }
}

fn post(bucket: &Bucket) -> Request {
    bucket.request("POST", "").anonymous().header("content-type", format!("multipart/form-data; boundary={BOUNDARY}"))
}

fn encode_policy(conditions: Value, seconds: i64) -> String {
    BASE64_STANDARD.encode(json!({"expiration": iso_date(seconds), "conditions": conditions}).to_string())
}

#[test]
fn a_form_stores_its_file_with_its_fields() {
    for site in sites() {
        // Larger than any body that is held whole, and with something very like a boundary in it.
        let file = [&payload(1, 9 * MIB), format!("\r\n--{}", &BOUNDARY[..20]).as_bytes()].concat();
        let tags = crate::tagging::tag_set(&[("kind", "pet")]);
        let fields = [
            ("key", "up/${filename}"),
            ("acl", "public-read"),
            ("Content-Type", "image/png"),
            ("x-amz-meta-by", "me"),
            ("tagging", &tags),
        ];
        let anything = fields.iter().map(|(name, _)| json!(["starts-with", format!("${name}"), ""]));
        let form = Form::signed(anything.chain([json!({"bucket": site.name})]).collect(), 600);
        let form = fields.iter().fold(form, |form, (name, value)| form.with(name, value));
        form.with("x-ignore-me", "1").send(&site, &file).expect(204).expect_header("etag", etag(&file));

        let read = site.anonymous("GET", "up/my cat.jpg").send().expect(200).expect_header("content-type", "image/png");
        assert_same_bytes("the file", &read.expect_header("x-amz-meta-by", "me").body, &file);
        assert_eq!(crate::tagging::tags(site.setting("up/my cat.jpg", "tagging")), ["kind=pet"]);
    }
}

#[test]
fn every_condition_of_the_policy_is_enforced() {
    let site = site();
    let conditions = |bucket: &str| {
        let (key, kind) = (["starts-with", "$key", "up/"], ["eq", "$Content-Type", "text/plain"]);
        json!([{"bucket": bucket}, key, kind, ["content-length-range", 2, 5]])
    };
    let fill = |form: Form| form.with("key", "up/a").with("Content-Type", "text/plain");
    let form = fill(Form::signed(conditions(&site.name), 600));
    for refused in [
        form.clone().with("key", "down/a"),
        form.clone().with("Content-Type", "text/html"),
        form.clone().with("acl", "public-read"),
        Form::signed(conditions(&site.name), 600).with("key", "up/a"),
        fill(Form::signed(conditions(&site.name), -60)),
        fill(Form::signed(conditions("another-bucket"), 600)).with("bucket", "another-bucket"),
        fill(Form::default()),
    ] {
        refused.send(&site, b"abc").expect_denied();
    }
    form.send(&site, b"a").expect_error(400, "EntityTooSmall");
    form.send(&site, b"abcdef").expect_error(400, "EntityTooLarge");
    let looser = form.clone().with("Policy", &encode_policy(json!([]), 600));
    looser.send(&site, b"abc").expect_error(403, "SignatureDoesNotMatch");
    fill(Form::signed(json!([["ends-with", "$key", "a"]]), 600))
        .send(&site, b"abc")
        .expect_error(400, "InvalidPolicyDocument");
    assert_eq!(site.list(), [""; 0]);
    [&b"ab"[..], b"abcde"].iter().for_each(|file| drop(form.send(&site, file).expect(204)));
}

#[test]
fn a_form_has_no_more_rights_than_its_signer() {
    let site = site();
    let bobs = site.bob.client.create_bucket(&crate::site::unused_name());
    Form::allowed(&bobs, "key").send(&bobs, b"x").expect_denied();
    bobs.request("PUT", "").query("acl", "").header("x-amz-acl", "public-read-write").send().expect(200);
    Form::default().with("key", "key").send(&bobs, b"x").expect(204);
}

#[test]
fn a_form_of_version_2_chooses_its_answer() {
    let site = site();
    let send = |name: &str, value: &str| {
        let policy = encode_policy(json!([{"bucket": site.name}, {"key": "a b"}, {name: value}]), 600);
        let form = Form::default().with("AWSAccessKeyId", ALICE.0).with("signature", &hmac_sha1(ALICE.1, &policy));
        form.with("policy", &policy).with("key", "a b").with(name, value).send(&site, b"x")
    };
    send("success_action_status", "200").expect(200);
    let created = send("success_action_status", "201").expect(201);
    assert_eq!(["Bucket", "Key", "ETag"].map(|it| created.element(it)), [&site.name, "a b", &etag("x")]);
    let location =
        send("success_action_redirect", "https://app.tomos.test/done?n=1").expect(303).required_header("location");
    assert!(
        location.starts_with(&format!("https://app.tomos.test/done?n=1&bucket={}&key=a%20b&etag=", site.name)),
        "{location}"
    );
    send("x-amz-checksum-sha256", &checksum("sha256", "y")).expect_error(400, "BadDigest");
}

#[test]
fn a_broken_form_leaves_the_earlier_object() {
    let site = site();
    site.put("key", "earlier");
    let form = Form::allowed(&site, "key");
    let body = form.body(&payload(1, 10_000));
    for broken in [&body[..body.len() - 5000], &body[..100], b"key=value"] {
        post(&site).body(broken).send().expect(400);
    }
    form.with("x-ignore-padding", &"x".repeat(40_000))
        .send(&site, b"x")
        .expect_error(400, "MaxPostPreDataLengthExceededError");
    assert_eq!(site.get("key"), b"earlier");
}
