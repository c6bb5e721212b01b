//! Bucket policies: principals, wildcards, conditions and explicit deny.

use serde_json::{Value, json};
use tomos_tests::{Bucket, Response};

use crate::site::{site, sites};

/// A statement about `resource`, which follows the bucket's ARN: nothing for the bucket, `/*` for its objects.
pub(crate) fn statement(bucket: &Bucket, effect: &str, user: &str, action: &str, resource: &str) -> Value {
    let principal = if user == "*" { json!("*") } else { json!({"AWS": [format!("arn:aws:iam:::user/{user}")]}) };
    let resource = format!("arn:aws:s3:::{}{resource}", bucket.name);
    json!({"Effect": effect, "Principal": principal, "Action": [action], "Resource": [resource]})
}

pub(crate) fn put_policy(bucket: &Bucket, statements: &[Value]) -> Response {
    bucket.configure("", "policy", json!({"Version": "2012-10-17", "Statement": statements}).to_string())
}

pub(crate) fn with(mut statement: Value, field: &str, value: Value) -> Value {
    statement[field] = value;
    statement
}

/// Turns `Action` into `NotAction`, and so on.
fn negated(mut statement: Value, field: &str) -> Value {
    let value = statement.as_object_mut().unwrap().remove(field).unwrap();
    with(statement, &format!("Not{field}"), value)
}

#[test]
fn a_policy_grants_what_it_names_until_it_is_deleted() {
    for site in sites() {
        ["shared/a.txt", "shared/a.bin", "shared/ab.txt", "Shared/a.txt"]
            .iter()
            .for_each(|key| drop(site.put(key, "x")));
        site.setting("", "policy").expect_error(404, "NoSuchBucketPolicy");
        let grant = statement(&site, "Allow", "bob", "s3:get*", "/shared*/?.txt");
        put_policy(&site, std::slice::from_ref(&grant)).expect(204);
        assert_eq!(site.setting("", "policy").expect(200).json()["Statement"][0], grant);

        assert_eq!([site.bob.get("shared/a.txt"), site.bob.get("shared/a.txt")], [b"x"; 2]);
        for key in ["shared/a.bin", "shared/ab.txt", "Shared/a.txt", "shared/z.txt", ""] {
            site.bob.request("GET", key).send().expect_denied();
        }
        site.bob.request("PUT", "shared/a.txt").send().expect_denied();
        site.anonymous("GET", "shared/a.txt").send().expect_denied();

        site.request("DELETE", "").query("policy", "").send().expect(204);
        (0..2).for_each(|_| drop(site.bob.request("GET", "shared/a.txt").send().expect_denied()));
    }
}

#[test]
fn a_deny_beats_allows_acls_and_ownership_on_every_path() {
    for site in sites() {
        site.request("PUT", "kept/key").header("x-amz-acl", "public-read").body("x").send().expect(200);
        site.put("other", "y");
        put_policy(
            &site,
            &[statement(&site, "Allow", "*", "s3:*", "/*"), statement(&site, "Deny", "*", "*", "/kept/*")],
        )
        .expect(204);
        assert_eq!(site.anonymous("GET", "other").send().expect(200).text(), "y");
        site.anonymous("GET", "kept/key").send().expect_denied();
        for bucket in [&*site, &site.bob] {
            ["GET", "PUT", "DELETE"]
                .iter()
                .for_each(|method| drop(bucket.request(method, "kept/key").send().expect_denied()));
            bucket.copy("kept/key", "copy").send().expect_denied();
            bucket.copy("other", "kept/key").send().expect_denied();
            bucket.request("POST", "kept/key").query("uploads", "").send().expect_denied();
        }
        let batch = site.bob.batch_delete(&[("kept/key", None), ("other", None)]).send().expect(200);
        assert_eq!(batch.elements("Code"), ["AccessDenied"]);
        assert_eq!(site.list(), ["kept/key"]);
    }
}

#[test]
fn an_owner_who_has_denied_everything_can_still_remove_the_policy() {
    let site = site();
    put_policy(&site, &["", "/*"].map(|resource| statement(&site, "Deny", "*", "s3:*", resource))).expect(204);
    site.request("GET", "").send().expect_denied();
    site.request("DELETE", "").query("policy", "").send().expect(204);
    site.request("GET", "").send().expect(200);
}

#[test]
fn negated_fields_match_everything_else() {
    let site = site();
    ["open", "private"].iter().for_each(|key| drop(site.put(key, "x")));
    let all_but_delete = negated(statement(&site, "Allow", "*", "s3:DeleteObject", "/private"), "Action");
    let only_bob_writes = negated(statement(&site, "Deny", "bob", "s3:PutObject", "/*"), "Principal");
    put_policy(&site, &[negated(all_but_delete, "Resource"), only_bob_writes]).expect(204);
    site.anonymous("GET", "open").send().expect(200);
    site.anonymous("GET", "private").send().expect_denied();
    site.anonymous("DELETE", "open").send().expect_denied();
    site.anonymous("PUT", "open").send().expect_denied();
    site.bob.put("open", "y");
}

#[test]
fn conditions_decide_by_the_request_and_the_object() {
    let site = site();
    site.request("PUT", "key").header("x-amz-tagging", "class=open").send().expect(200);
    let get = site.bob.request("GET", "key").header("referer", "https://app.tomos.test/page");
    let get = get.unsigned_header("x-forwarded-for", "10.1.2.3");
    for (condition, holds) in [
        (json!({"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "127.0.0.0/8"]}}), true),
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), false),
        (json!({"NotIpAddress": {"aws:SourceIp": ["10.0.0.0/8", "127.0.0.0/8"]}}), false),
        (json!({"Bool": {"aws:SecureTransport": "false"}}), true),
        (json!({"Bool": {"aws:SecureTransport": true}}), false),
        (json!({"StringLike": {"aws:referer": "https://*.tomos.test/*"}}), true),
        (json!({"StringNotLike": {"aws:Referer": "https://*.tomos.test/*"}}), false),
        (json!({"StringEquals": {"s3:ExistingObjectTag/class": "open", "aws:username": "bob"}}), true),
        (json!({"StringEquals": {"s3:ExistingObjectTag/class": "open", "aws:username": "eve"}}), false),
        (json!({"StringEqualsIgnoreCase": {"s3:ExistingObjectTag/class": "OPEN"}}), true),
        (json!({"StringEquals": {"aws:UserAgent": "absent"}}), false),
        (json!({"StringEqualsIfExists": {"aws:UserAgent": "absent"}}), true),
        (json!({"StringNotEquals": {"aws:UserAgent": "absent"}}), true),
        (json!({"Null": {"aws:UserAgent": "true"}}), true),
        (json!({"DateGreaterThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}}), true),
        (json!({"DateLessThan": {"aws:CurrentTime": "2020-01-01T00:00:00Z"}, "Null": {"aws:Referer": "false"}}), false),
    ] {
        let grant = with(statement(&site, "Allow", "bob", "s3:GetObject", "/*"), "Condition", condition.clone());
        put_policy(&site, &[grant]).expect(204);
        assert_eq!(get.send().status, if holds { 200 } else { 403 }, "{condition}");
    }
}

#[test]
fn a_variable_gives_each_user_a_folder() {
    let site = site();
    let own_prefix =
        json!({"StringLike": {"s3:prefix": "home/${aws:username}/*"}, "NumericLessThanEquals": {"s3:max-keys": 10}});
    let listing = with(statement(&site, "Allow", "*", "s3:ListBucket", ""), "Condition", own_prefix);
    put_policy(&site, &[listing, statement(&site, "Allow", "*", "s3:PutObject", "/home/${aws:username}/*")])
        .expect(204);
    site.bob.put("home/bob/notes", "x");
    site.bob.request("PUT", "home/alice/notes").send().expect_denied();
    ["home//notes", "home/${aws:username}/notes"]
        .iter()
        .for_each(|key| drop(site.anonymous("PUT", key).send().expect_denied()));
    let list = |prefix, most| site.bob.request("GET", "").query("prefix", prefix).query("max-keys", most).send();
    assert_eq!(list("home/bob/", "10").expect(200).elements("Key"), ["home/bob/notes"]);
    list("home/bob/", "11").expect_denied();
    list("home/", "10").expect_denied();
}

#[test]
fn a_policy_can_insist_on_encrypted_uploads() {
    let site = site();
    let plain = json!({"StringNotEquals": {"s3:x-amz-server-side-encryption": "AES256"}});
    put_policy(&site, &[with(statement(&site, "Deny", "*", "s3:PutObject", "/*"), "Condition", plain)]).expect(204);
    let encrypted = [("x-amz-server-side-encryption", "AES256".to_owned())];
    site.request("PUT", "key").send().expect_denied();
    site.request("POST", "key").query("uploads", "").send().expect_denied();
    site.request("PUT", "key").headers(&encrypted).send().expect(200);
    // The parts carry no such header, and are as encrypted as their upload.
    crate::multipart::upload(&site, "key", &[b"x".to_vec()], &encrypted, &[]);
}

#[test]
fn a_policy_that_cannot_be_honoured_in_full_is_refused() {
    let site = site();
    let good = statement(&site, "Allow", "bob", "s3:GetObject", "/*");
    put_policy(&site, std::slice::from_ref(&good)).expect(204);
    for (field, value) in [
        ("Condition", json!({"StringRhymes": {"aws:Referer": "x"}})),
        ("Condition", json!({"StringEquals": {"aws:ShoeSize": "9"}})),
        ("Condition", json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}})),
        ("Condition", json!({"DateLessThan": {"aws:CurrentTime": "tomorrow"}})),
        ("Conditions", json!({"Bool": {"aws:SecureTransport": "true"}})),
        ("Effect", json!("Permit")),
        ("Action", json!("s3:GetObjcet")),
        ("Action", json!([])),
        ("NotAction", json!("s3:PutObject")),
        ("Resource", json!("arn:aws:s3:::another-bucket/*")),
        ("Principal", json!(null)),
    ] {
        let refusal = put_policy(&site, &[with(good.clone(), field, value.clone())]);
        assert_eq!(refusal.elements("Code"), ["MalformedPolicy"], "{field}: {value}");
    }
    let twice = format!(r#"{{"Statement": [{}]}}"#, good.to_string().replacen('{', r#"{"Effect": "Deny","#, 1));
    site.configure("", "policy", twice).expect_error(400, "MalformedPolicy");
    assert_eq!(site.setting("", "policy").json()["Statement"], json!([good]));
}

#[test]
fn a_single_value_means_the_same_as_a_list_of_one() {
    let site = site();
    site.put("key", "x");
    let resource = format!("arn:aws:s3:::{}/*", site.name);
    let statement =
        json!({"Effect": "Allow", "Principal": {"AWS": "*"}, "Action": "s3:GetObject", "Resource": resource});
    site.configure("", "policy", json!({"Statement": statement}).to_string()).expect(204);
    site.anonymous("GET", "key").send().expect(200);
}
