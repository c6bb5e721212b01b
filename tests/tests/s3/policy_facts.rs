//! A policy sees a request as it is carried out, and no answer tells more than its caller may read.

use serde_json::{Value, json};
use tomos_tests::{Bucket, Request};

use crate::policies::{put_policy, statement, with};
use crate::site::{KMS_KEY, site, sites};

const KMS: [(&str, &str); 2] =
    [("x-amz-server-side-encryption", "aws:kms"), ("x-amz-server-side-encryption-aws-kms-key-id", KMS_KEY)];

fn allow_bob(bucket: &Bucket, action: &str, resource: &str) -> Value {
    statement(bucket, "Allow", "bob", action, resource)
}

/// Lets everyone do everything to objects, but for `action` under the condition.
fn deny(bucket: &Bucket, action: &str, condition: Value) {
    let denial = with(statement(bucket, "Deny", "*", action, "/*"), "Condition", condition);
    put_policy(bucket, &[statement(bucket, "Allow", "*", "s3:*", "/*"), denial]).expect(204);
}

fn grant_bob(bucket: &Bucket, key: &str, right: &str) {
    let grants = [("x-amz-grant-full-control", "id=alice"), (&format!("x-amz-grant-{right}"), "id=bob")];
    bucket.request("PUT", key).query("acl", "").headers(&grants).send().expect(200);
}

#[test]
fn a_write_once_policy_is_met_only_by_a_star() {
    for site in sites() {
        deny(
            &site,
            "s3:PutObject",
            json!({"Null": {"s3:if-none-match": true}, "Bool": {"s3:ObjectCreationOperation": true}}),
        );
        let once = |request: Request, condition| request.header("if-none-match", condition).send();
        once(site.bob.request("PUT", "key").body("first"), "*").expect(200);
        once(site.bob.request("PUT", "other").body("second"), "*").expect(200);
        let upload = site.bob.create_upload("key");
        let parts = [(1, site.bob.upload_part("key", &upload, 1, "second"))];
        for request in
            [site.bob.request("PUT", "key"), site.bob.copy("other", "key"), site.bob.completion("key", &upload, &parts)]
        {
            request.send().expect_denied();
            once(request.clone(), "\"x\"").expect_denied();
            assert_eq!(once(request, "*").expect(412).element("Condition"), "If-None-Match");
        }
        assert_eq!(site.get("key"), b"first");
    }
}

#[test]
fn a_batch_delete_is_judged_by_each_entrys_own_condition() {
    let site = site();
    let etag = site.put("key", "x").etag();
    let with_header = site.bob.batch_delete(&[("key", None)]).header("if-match", "*");
    deny(&site, "s3:GetObjectAcl", json!({}));
    assert_eq!(with_header.send().expect(200).element("Code"), "NotImplemented");
    deny(&site, "s3:DeleteObject", json!({"Null": {"s3:if-match": true}}));
    assert_eq!(with_header.send().expect(200).element("Code"), "AccessDenied");
    site.head("key");
    let entry = format!("<Delete><Object><Key>key</Key><ETag>{etag}</ETag></Object></Delete>");
    site.bob.request("POST", "").query("delete", "").document(entry).send().expect(200).element("Deleted");
    assert!(site.list().is_empty());
}

#[test]
fn a_header_or_parameter_that_changes_nothing_meets_no_condition() {
    let site = site();
    site.put("key", "x");
    let tagging = site.bob.request("PUT", "key").query("tagging", "").body("<Tagging><TagSet/></Tagging>");
    for (key, request) in [
        ("s3:x-amz-acl", tagging.header("x-amz-acl", "private")),
        ("s3:x-amz-metadata-directive", site.bob.request("PUT", "key").header("x-amz-metadata-directive", "COPY")),
        ("s3:x-amz-storage-class", site.bob.request("PUT", "key").header("x-amz-storage-class", "")),
        ("s3:VersionId", site.bob.request("PUT", "key").query("versionId", "null")),
        ("s3:if-match", site.bob.request("POST", "key").query("uploads", "").header("if-match", "*")),
        ("s3:if-match", site.bob.request("GET", "key").query("acl", "").header("if-match", "*")),
    ] {
        deny(&site, "s3:*", json!({"Null": {key: false}}));
        request.send().expect(200);
        deny(&site, "s3:*", json!({"Null": {key: true}}));
        request.send().expect_denied();
    }
}

#[test]
fn a_deny_matches_each_way_of_naming_a_caller_a_key_a_source_or_an_unsigned_body() {
    let site = site();
    site.put("key", "x");
    let (own, bobs) = (site.request("PUT", "new"), site.bob.request("PUT", "new"));
    let under = |name: &str| bobs.clone().headers(&[KMS[0], (KMS[1].0, name)]);
    let (arn, source) = (format!("arn:aws:kms:us-east-1:111122223333:key/{KMS_KEY}"), format!("{}/key", site.name));

    for (key, value, denied) in [
        ("aws:PrincipalArn", "arn:aws:iam:::user/bob", bobs.clone()),
        ("aws:PrincipalArn", "arn:aws:iam::111122223333:user/bob", bobs.clone()),
        ("aws:PrincipalAccount", "anonymous", site.anonymous("PUT", "new")),
        ("s3:x-amz-content-sha256", "UNSIGNED-PAYLOAD", bobs.clone().presigned(60)),
        (
            "s3:x-amz-content-sha256",
            "UNSIGNED-PAYLOAD",
            bobs.clone().header("x-amz-content-sha256", "UNSIGNED-PAYLOAD"),
        ),
        ("s3:x-amz-server-side-encryption-aws-kms-key-id", KMS_KEY, under(&arn)),
        ("s3:x-amz-server-side-encryption-aws-kms-key-id", &arn, under(&format!("alias/{KMS_KEY}"))),
        ("s3:x-amz-copy-source", &source, site.bob.copy("%6Bey?versionId=null", "new")),
    ] {
        deny(&site, "s3:PutObject", json!({"StringEquals": {key: value}}));
        denied.send().expect_denied();
        own.send().expect(200);
        deny(&site, "s3:PutObject", json!({"StringNotEquals": {key: value}}));
        denied.send().expect(200);
    }
    // A test for any account still leaves anonymous callers out.
    deny(&site, "s3:PutObject", json!({"Null": {"aws:PrincipalAccount": true}}));
    site.anonymous("PUT", "new").send().expect_denied();
}

#[test]
fn a_pattern_for_one_accounts_users_matches_no_other_user() {
    let site = site();
    deny(
        &site,
        "s3:PutObject",
        json!({"ArnNotLike": {"aws:PrincipalArn": ["arn:aws:iam::alice:root", "arn:aws:iam::alice:user/*"]}}),
    );
    site.request("PUT", "key").send().expect(200);
    site.bob.request("PUT", "key").send().expect_denied();
}

#[test]
fn a_policy_sees_the_kms_key_that_is_used() {
    let site = site();
    deny(&site, "s3:PutObject", json!({"StringNotLike": {format!("s3:{}", KMS[1].0): "*public*"}}));
    let disguised = format!("arn:aws:kms:public:1:key/{KMS_KEY}");
    site.request("PUT", "key").headers(&[KMS[0], (KMS[1].0, &disguised)]).send().expect_denied();
}

#[test]
fn the_age_of_a_signature_can_be_limited() {
    let site = site();
    deny(&site, "s3:PutObject", json!({"NumericGreaterThan": {"s3:signatureAge": 600_000}}));
    let link = site.bob.request("PUT", "key").presigned(3600);
    link.send().expect(200);
    link.signed_at(std::time::SystemTime::now() - std::time::Duration::from_secs(700)).send().expect_denied();
}

#[test]
fn a_deny_that_could_never_apply_is_refused() {
    let site = site();
    for (action, resource) in [("s3:DeleteObject", ""), ("s3:DeleteObject*", ""), ("s3:DeleteBucket", "/*")] {
        put_policy(&site, &[statement(&site, "Deny", "*", action, resource)]).expect_error(400, "MalformedPolicy");
        put_policy(&site, &[statement(&site, "Deny", "bob", action, "*")]).expect(204);
    }
    put_policy(&site, &[statement(&site, "Deny", "bob", "s3:*", "")]).expect(204);
}

#[test]
fn a_named_key_opens_nothing_for_anonymous_callers() {
    let site = site();
    site.request("PUT", "key").headers(&KMS).body("secret").send().expect(200);
    put_policy(&site, &[statement(&site, "Allow", "*", "s3:*", "/*")]).expect(204);
    for request in [site.request("GET", "key"), site.copy("key", "copy")] {
        request.anonymous().send().expect_error(400, "InvalidArgument");
    }
    assert_eq!(site.bob.get("key"), b"secret");
}

#[test]
fn a_condition_on_an_entity_tag_needs_the_right_to_read() {
    let site = site();
    let etag = site.put("key", "x").etag();
    grant_bob(&site, "", "write");
    for guess in [&etag, "\"wrong\""] {
        for (method, condition) in [("PUT", "if-match"), ("PUT", "if-none-match"), ("DELETE", "if-match")] {
            site.bob.request(method, "key").header(condition, guess).send().expect_denied();
        }
    }
    site.bob.request("PUT", "key").header("if-none-match", "*").send().expect(412);
    grant_bob(&site, "key", "read");
    site.bob.request("PUT", "key").header("if-match", etag).send().expect(200);
}

#[test]
fn copying_tags_needs_the_right_to_read_them() {
    let site = site();
    site.request("PUT", "key").header("x-amz-tagging", "a=b").send().expect(200);
    grant_bob(&site, "", "write");
    grant_bob(&site, "key", "read");
    site.bob.copy("key", "copy").send().expect_denied();
    site.bob.copy("key", "copy").header("x-amz-tagging-directive", "REPLACE").send().expect(200);
    put_policy(&site, &[allow_bob(&site, "s3:GetObjectTagging", "/*")]).expect(204);
    site.bob.copy("key", "copy").send().expect(200);
}

#[test]
fn an_upload_is_listed_and_aborted_only_by_its_initiator_and_the_buckets_owner() {
    let site = site();
    grant_bob(&site, "", "write");
    let (alices, bobs) = (site.create_upload("key"), site.bob.create_upload("key"));
    for (method, status) in [("GET", 200), ("DELETE", 204)] {
        site.bob.request(method, "key").query("uploadId", &alices).send().expect_denied();
        site.bob.request(method, "key").query("uploadId", &bobs).send().expect(status);
    }
    site.bob.request("DELETE", "key").query("uploadId", &bobs).send().expect_error(404, "NoSuchUpload");
    site.request("DELETE", "key").query("uploadId", &site.bob.create_upload("key")).send().expect(204);
}

#[test]
fn a_plus_in_a_copys_source_is_a_space_unless_there_is_no_such_key() {
    for site in sites() {
        let copied = |source| {
            site.bob.copy(source, "copy").send().expect(200);
            site.bob.get("copy")
        };
        site.put("a+b", "plus");
        put_policy(&site, &[allow_bob(&site, "s3:*", "/copy"), allow_bob(&site, "s3:GetObject", "/a b")]).expect(204);
        site.bob.copy("a+b", "copy").send().expect_denied();
        put_policy(&site, &[allow_bob(&site, "s3:*", "/*")]).expect(204);
        assert_eq!(copied("a+b"), b"plus");
        site.put("a b", "space");
        assert_eq!([copied("a+b"), copied("a%2Bb")], [&b"space"[..], b"plus"]);
        deny(&site, "s3:PutObject", json!({"StringEquals": {"s3:x-amz-copy-source": format!("{}/a b", site.name)}}));
        site.bob.copy("a+b", "copy").send().expect_denied();
    }
}
