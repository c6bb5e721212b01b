//! Grants and users' own policies: what they open, and that they open nothing else.

use serde_json::{Value, json};
use tomos_tests::{Bucket, Client};

use crate::policies::{put_policy, statement};
use crate::site::{Site, site, sites, unused_name};

/// A new user's name, and the site's bucket as that user.
pub(crate) fn newcomer(site: &Site) -> (String, Bucket) {
    let user = unused_name();
    site.store.cli(&format!("user add {user}")).succeeds();
    let bucket = with_new_key(site, &user).bucket(&site.name);
    (user, bucket)
}

fn with_new_key(site: &Site, user: &str) -> Client {
    let key = site.store.cli(&format!("key create {user} --json")).json();
    site.client.with_key(key["access_key"].as_str().unwrap(), key["secret_key"].as_str().unwrap())
}

fn own(effect: &str, action: &str, resource: &str) -> Value {
    json!({"Effect": effect, "Action": action, "Resource": format!("arn:aws:s3:::{resource}")})
}

fn set_policy(site: &Site, user: &str, statements: &[Value]) -> tomos_tests::Response {
    let policy = json!({"Version": "2012-10-17", "Statement": statements}).to_string();
    site.store.admin("PUT", &format!("/api/v1/users/{user}/policy")).json(&json!({ "policy": policy })).send()
}

fn listed(bucket: &Bucket) -> Vec<String> {
    bucket.client.request("GET", "/").send().expect(200).elements("Name")
}

#[test]
fn a_grant_opens_the_objects_of_one_bucket_until_it_is_revoked() {
    for site in sites() {
        let ((user, guest), name) = (newcomer(&site), &site.name);
        let cli = |words: String| site.store.cli(&words).run();
        site.enable_versioning();
        let version = site.put("theirs", "x").version();
        let warning = cli(format!("key create {user} --bucket {name} --read-only")).stderr;
        assert!(warning.contains(&format!("tomos bucket grant {name} {user} --read")), "{warning}");
        assert!(listed(&guest).is_empty());

        site.store.cli(&format!("bucket grant {name} {user} --read")).succeeds();
        assert_eq!(cli(format!("key create {user} --bucket {name} --read-only")).stderr, "");
        assert_eq!(
            (guest.get("theirs"), guest.list(), listed(&guest)),
            (b"x".into(), vec!["theirs".into()], vec![name.clone()])
        );
        guest.request("GET", "missing").send().expect(404);
        guest.request("PUT", "mine").send().expect_denied();
        guest.batch_delete(&[("theirs", None)]).send().expect_denied();

        site.store.cli(&format!("bucket grant {name} {user} --write")).succeeds();
        guest.put("mine", "y");
        guest.batch_delete(&[("theirs", None)]).send().expect(200);
        assert_eq!(site.get("mine"), b"y");
        let begun = site.request("POST", "public").query("uploads", "").header("x-amz-acl", "public-read");
        let upload = begun.send().expect(200).elements("UploadId").remove(0);
        let parts = [(1, guest.upload_part("public", &upload, 1, "y"))];
        for refused in [
            guest.completion("public", &upload, &parts),
            guest.request("DELETE", "theirs").query("versionId", &version),
            guest.request("PUT", "mine").query("acl", "").header("x-amz-acl", "public-read"),
            guest.request("PUT", "public").header("x-amz-acl", "public-read"),
            guest.request("DELETE", "").query("policy", ""),
            guest.request("DELETE", ""),
            guest.client.bucket(&site.another_bucket(&[]).name).request("GET", ""),
        ] {
            refused.send().expect_denied();
        }
        put_policy(&site, &[statement(&site, "Deny", &user, "s3:PutObject", "/*")]).expect(204);
        guest.request("PUT", "mine").send().expect_denied();

        site.store.cli(&format!("bucket revoke {name} {user}")).succeeds();
        guest.request("GET", "mine").send().expect_denied();
        assert!(listed(&guest).is_empty());
        site.store.cli(&format!("bucket revoke {name} {user}")).refused(&["not granted"]);
        site.store.cli(&format!("bucket grant {name} nobody --read")).refused(&["no user"]);
    }
}

#[test]
fn a_users_policy_adds_rights_and_its_deny_wins_over_everything() {
    for site in sites() {
        let ((user, guest), name) = (newcomer(&site), &site.name);
        let foreign = json!({"Effect": "Allow", "Action": "kms:Decrypt", "Resource": "arn:aws:kms:*:*:key/*"});
        let home = own("Allow", "s3:*", &format!("{name}/${{aws:username}}/*"));
        set_policy(&site, &user, &[home.clone(), foreign]).expect(204);
        let (inside, later) = (format!("{user}/file"), with_new_key(&site, &user).bucket(name));
        guest.put(&inside, "x");
        assert_eq!(
            (later.get(&inside), site.get(&inside), listed(&guest)),
            (b"x".into(), b"x".into(), vec![name.clone()])
        );
        guest.request("PUT", "outside").send().expect_denied();
        let batch = guest.batch_delete(&[(&inside, None), ("outside", None)]).send().expect(200);
        assert_eq!((batch.elements("Deleted").len(), batch.elements("Code")), (1, vec!["AccessDenied".into()]));

        put_policy(&site, &[statement(&site, "Deny", &user, "s3:PutObject", "/*")]).expect(204);
        guest.request("PUT", &inside).send().expect_denied();
        put_policy(&site, &[statement(&site, "Allow", &user, "s3:*", "/*")]).expect(204);
        let mine = guest.client.create_bucket(&unused_name());
        mine.put("key", "x");
        set_policy(&site, &user, &[own("Deny", "s3:*", "*")]).expect(204);
        for refused in [
            later.request("PUT", &inside),
            mine.request("GET", "key"),
            mine.request("DELETE", "").query("policy", ""),
            mine.client.request("GET", "/"),
            mine.client.request("PUT", &format!("/{}", unused_name())),
        ] {
            refused.send().expect_denied();
        }
        assert_eq!(mine.batch_delete(&[("key", None)]).send().elements("Code"), ["AccessDenied"]);

        site.store.cli(&format!("user policy {user} --remove")).succeeds();
        assert_eq!(mine.get("key"), b"x");
    }
}

#[test]
fn what_a_user_writes_by_its_policy_is_the_bucket_owners() {
    let site = site();
    let (user, guest) = newcomer(&site);
    let all_but = format!("arn:aws:s3:::{}/secret/*", site.name);
    set_policy(&site, &user, &[json!({"Effect": "Allow", "Action": "s3:PutObject", "NotResource": all_but})])
        .expect(204);
    guest.put("key", "x");
    assert_eq!(site.get("key"), b"x");
    guest.request("GET", "key").send().expect_denied();
}

#[test]
fn a_deny_binds_a_new_buckets_settings_and_a_session_of_any_role() {
    let site = site();
    let (user, guest) = newcomer(&site);
    let role = json!({"Effect": "Deny", "Action": "sts:AssumeRole", "Resource": "arn:aws:iam::*:role/*"});
    set_policy(&site, &user, &[own("Deny", "s3:PutBucket*", "*"), role]).expect(204);
    let create = || guest.client.bucket(&unused_name()).request("PUT", "");
    create().header("x-amz-bucket-object-lock-enabled", "true").send().expect_denied();
    create().header("x-amz-object-ownership", "ObjectWriter").send().expect_denied();
    create().send().expect(200);
    let refusal = guest.client.request("POST", "/").body("Action=AssumeRole").send().expect(403);
    assert!(refusal.text().contains("forbids sessions"));
}

#[test]
fn a_users_policy_that_would_mean_less_than_it_says_is_refused() {
    let site = site();
    let user = newcomer(&site).0;
    for (bad, cause) in [
        (statement(&site, "Allow", "bob", "s3:*", "/*"), "Principal"),
        (own("Deny", "s3:DeleteObject", "photos"), "add /*"),
        (own("Deny", "s3:DeleteBucket", "photos/*"), "is a bucket"),
        (own("Deny", "sts:AsumeRole", "*"), "AsumeRole"),
        (own("Deny", "s3:DeleteObjekt", "photos/*"), "DeleteObjekt"),
    ] {
        assert!(set_policy(&site, &user, &[bad]).expect(400).text().contains(cause));
    }
    set_policy(&site, "root", &[own("Deny", "s3:*", "*")]).expect(400);
}
