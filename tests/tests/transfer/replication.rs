//! Replication to another store.

use tomos_tests::{Answer, Bucket, Mock, Store, assert_same_bytes, wait_until};

use crate::{
    EVERYTHING, MIB, SSE, bucket_of_new_user, encrypting_store, history, put_in_parts, replication_rule, small_store,
    versioned_bucket, wait_until_delivered,
};

const STATUS: &str = "x-amz-replication-status";
const LISTED: [&str; 5] = ["Key", "VersionId", "IsLatest", "ETag", "Size"];
const EXISTING: &str = "<ExistingObjectReplication><Status>Enabled</Status></ExistingObjectReplication>";

/// A versioned bucket on each store, and a remote `far` on the first.
fn pair(near: &Store, far: &Store) -> (Bucket, Bucket) {
    near.remote_add("far", &far.s3_url()).succeeds();
    (versioned_bucket(near, "photos"), versioned_bucket(far, "copy"))
}

fn replicate(bucket: &Bucket, elements: &str) {
    bucket.configure("", "replication", replication_rule("far:copy", elements)).expect(200);
}

#[test]
fn versions_arrive_whole_and_in_order_and_come_back_by_an_import() {
    let (near, far) = (encrypting_store(), encrypting_store());
    let (bucket, copy) = pair(&near, &far);
    near.cli("kms create ours").succeeds();
    bucket.put("existing", "1");
    bucket.put("existing", "2");
    bucket.put("deleted before", "1");
    bucket.delete("deleted before");
    replicate(&bucket, &format!("{EVERYTHING}{EXISTING}"));
    bucket.configure("", "replication", bucket.setting("", "replication").body).expect(200);
    bucket.put("existing", "3");
    let described = [("x-amz-meta-colour", "grün"), ("x-amz-tagging", "a=b%20c"), (SSE, "AES256")];
    let first = bucket.request("PUT", "a/../odd key+").headers(&described).body("secret").send().expect(200).version();
    bucket.delete("a/../odd key+");
    let large = put_in_parts(&bucket, "parts", &[5 * MIB, 6 * MIB, 1]);
    wait_until_delivered(&near);
    assert_eq!(history(&copy, &LISTED), history(&bucket, &LISTED));
    assert_same_bytes("parts", &copy.get("parts"), &large);
    bucket.head("parts").expect_header(STATUS, "COMPLETED");
    let old = |bucket: &Bucket, method| bucket.request(method, "a/../odd key+").query("versionId", &first);
    old(&copy, "GET")
        .send()
        .expect_header(STATUS, "REPLICA")
        .expect_header(SSE, "AES256")
        .expect_header("x-amz-meta-colour", "grün");

    old(&bucket, "PUT")
        .query("tagging", "")
        .document("<Tagging><TagSet><Tag><Key>a</Key><Value>new</Value></Tag></TagSet></Tagging>")
        .send()
        .expect(200);
    bucket
        .request("PUT", "named")
        .header(SSE, "aws:kms")
        .header(&format!("{SSE}-aws-kms-key-id"), "ours")
        .body("x")
        .send()
        .expect(200);
    wait_until_delivered(&near);
    assert_eq!(old(&copy, "GET").query("tagging", "").send().element("Value"), "new");
    copy.head("named").expect_header(SSE, "AES256");
    old(&bucket, "DELETE").send().expect(204);
    near.cli("import far --bucket copy:restored --wait").succeeds();
    assert_eq!(old(&near.s3().bucket("restored"), "GET").send().text(), "secret");
    near.cli("import far --forget").succeeds();
    assert!(near.cli("import far --bucket copy:photos --wait").succeeds().contains("1 version copied"));
    assert_eq!(old(&bucket, "GET").send().text(), "secret");
}

#[test]
fn only_what_a_rule_covers_is_sent() {
    let (near, far) = (small_store(), small_store());
    let (bucket, copy) = pair(&near, &far);
    bucket.put("in/before", "");
    replicate(&bucket, "<Filter><And><Prefix>in/</Prefix><Tag><Key>keep</Key><Value>yes</Value></Tag></And></Filter>");
    for (key, tags) in [("in/both", "keep=yes"), ("in/other", "keep=no"), ("out", "keep=yes")] {
        bucket.request("PUT", key).header("x-amz-tagging", tags).send().expect(200);
    }
    assert_eq!(bucket.head("out").header(STATUS), None);
    bucket.delete("in/both");
    wait_until_delivered(&near);
    assert_eq!(copy.list(), ["in/both"]);
    bucket
        .configure("", "versioning", "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>")
        .expect(409);
    near.s3().create_bucket("plain").configure("", "replication", replication_rule("far:copy", EVERYTHING)).expect(409);
    bucket.configure("", "replication", replication_rule("nowhere:copy", EVERYTHING)).expect(400);
}

#[test]
fn two_stores_that_replicate_to_each_other_come_to_rest() {
    let (near, far) = (small_store(), small_store());
    let (bucket, copy) = pair(&near, &far);
    far.remote_add("near", &near.s3_url()).succeeds();
    replicate(&bucket, &format!("{EVERYTHING}{EXISTING}"));
    copy.configure("", "replication", replication_rule("near:photos", &format!("{EVERYTHING}{EXISTING}"))).expect(200);
    for (side, key) in [(&bucket, "here"), (&copy, "there")] {
        side.put(key, "1");
        side.configure(key, "tagging", "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>")
            .expect(200);
        side.delete(key);
    }
    for store in [&near, &far, &near] {
        wait_until_delivered(store);
    }
    near.cli("remote resync photos --wait").succeeds();
    far.cli("remote resync copy --wait").succeeds();
    assert_eq!(history(&bucket, &LISTED), history(&copy, &LISTED));
    assert_eq!(history(&bucket, &["Key"])[0], ["here", "here", "there", "there"]);
}

#[test]
fn an_encrypted_object_is_not_sent_to_a_store_that_ignores_the_header() {
    let near = encrypting_store();
    let careless = Mock::start(|heard| match heard.target.ends_with("?uploads") {
        true => {
            Answer::of(200, "<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>")
        }
        false => Answer::of(200, ""),
    });
    near.remote_add("far", &careless.url()).succeeds();
    let bucket = versioned_bucket(&near, "photos");
    replicate(&bucket, EVERYTHING);
    bucket.request("PUT", "secret").header(SSE, "AES256").body("for nobody").send().expect(200);
    bucket.put("plain", "for all");
    let status = wait_until_delivered(&near);
    bucket.head("secret").expect_header(STATUS, "FAILED");
    bucket.head("plain").expect_header(STATUS, "COMPLETED");
    assert!(status["advice"].to_string().contains("does not say that it encrypts"));
    let was_sent = |body: &str| careless.heard().iter().any(|heard| heard.body == body.as_bytes());
    assert!(was_sent("for all") && !was_sent("for nobody"));
}

#[test]
fn past_its_bound_replication_catches_up_and_deletes_nothing_of_the_destinations_own() {
    let (near, mut far) = (Store::builder().drives(3).flags("--max-backlog 10").start(), small_store());
    near.remote_add("far", &far.s3_url()).succeeds();
    let (bucket, copy) = (versioned_bucket(&near, "photos"), far.s3().create_bucket("copy"));
    copy.put("its own", "");
    bucket.put("its own", "");
    bucket.delete("its own");
    bucket.put("lost there", "");
    replicate(&bucket, EVERYTHING);
    far.kill();
    (0..600).for_each(|n| drop(bucket.put(&(n % 300).to_string(), n.to_string())));
    bucket.head("0").expect_header(STATUS, "PENDING");
    near.wait_for_status("the backlog to be cut", |status| {
        let rule = &status["rules"][0];
        rule["backlog"].as_u64() <= Some(10) && rule["catching_up"] == true && rule["problem"].is_string()
    });
    far.restart();
    wait_until_delivered(&near);
    (300..600).for_each(|n| assert_eq!(copy.get(&(n % 300).to_string()), n.to_string().as_bytes()));
    assert_eq!(copy.list().len(), 301);

    copy.delete("7");
    near.cli("remote resync photos --wait").succeeds();
    assert_eq!((copy.get("7"), copy.list().len()), (b"307".to_vec(), 301));
}

#[test]
fn a_rule_that_returns_sends_what_waited_and_a_resync_what_was_lost() {
    let (near, mut far) = (small_store(), small_store());
    let (bucket, copy) = pair(&near, &far);
    replicate(&bucket, EVERYTHING);
    far.kill();
    bucket.put("key", "1");
    let second = bucket.request("PUT", "key").header("x-amz-meta-tab", "a\tb").body("2").send().expect(200).version();
    let expire =
        "<Rule><Status>Enabled</Status><Filter/><Expiration><Date>2001-01-01T00:00:00Z</Date></Expiration></Rule>";
    bucket.configure("", "lifecycle", format!("<LifecycleConfiguration>{expire}</LifecycleConfiguration>")).expect(200);
    near.admin("POST", "/api/v1/jobs/lifecycle").send().expect(202);
    wait_until("lifecycle to run", || {
        near.admin("GET", "/api/v1/jobs/lifecycle").send().json()["finished_ticket"] == 1
    });
    bucket.head("key").expect_header(STATUS, "PENDING");
    for setting in ["lifecycle", "replication"] {
        bucket.request("DELETE", "").query(setting, "").send().expect(204);
    }
    near.wait_for_status("the queue to be emptied", |status| status["rules"] == serde_json::json!([]));
    far.restart();
    replicate(&bucket, EVERYTHING);
    wait_until_delivered(&near);
    copy.request("DELETE", "key").query("versionId", &second).send().expect(204);
    assert_eq!(copy.get("key"), b"1");
    near.cli("remote resync photos --wait").succeeds();
    assert_eq!(history(&copy, &LISTED), history(&bucket, &LISTED));
}

#[test]
fn a_key_that_is_always_refused_does_not_stop_a_pass() {
    let (near, far) = (small_store(), small_store());
    let (bucket, copy) = pair(&near, &far);
    let deny =
        r#"{"Statement":[{"Effect":"Deny","Principal":"*","Action":"s3:PutObject","Resource":"arn:aws:s3:::copy/0"}]}"#;
    copy.configure("", "policy", deny).expect(204);
    (0..300).for_each(|n| drop(bucket.put(&n.to_string(), "")));
    replicate(&bucket, &format!("{EVERYTHING}{EXISTING}"));
    near.wait_for_status("one key to be left", |status| {
        status["rules"][0]["catching_up"] == false && status["rules"][0]["backlog"] == 1
    });
    assert_eq!(copy.list().len(), 299);
    copy.request("DELETE", "").query("policy", "").send().expect(204);
    wait_until_delivered(&near);
    assert_eq!(copy.list().len(), 300);
}

#[test]
fn a_bucket_that_is_its_own_destination_stays_as_it_is() {
    let near = small_store();
    let bucket = near.s3().create_bucket("copy");
    bucket.put("key", "from before versioning");
    bucket.enable_versioning();
    bucket.delete("key");
    let before = history(&bucket, &LISTED);
    near.remote_add("far", &near.s3_url()).succeeds();
    replicate(&bucket, &format!("{EVERYTHING}{EXISTING}"));
    wait_until_delivered(&near);
    assert_eq!(history(&bucket, &LISTED), before);
}

#[test]
fn an_owner_may_replicate_only_to_the_destination_that_was_allowed() {
    let (near, far) = (small_store(), small_store());
    let (copy, own) = (pair(&near, &far).1, bucket_of_new_user(&near, "ann"));
    own.enable_versioning();
    near.cli("remote allow far ann copy").succeeds();
    assert!(
        own.configure("", "replication", replication_rule("far:other", EVERYTHING))
            .expect(400)
            .text()
            .contains("tomos remote allow far ann other")
    );
    replicate(&own, EVERYTHING);
    own.put("key", "x");
    // Whoever could pass a write off as a replica would keep it from being copied.
    let deny = r#"{"Statement":[{"Effect":"Deny","Principal":"*","Action":"s3:ReplicateObject","Resource":"arn:aws:s3:::ann/*"}]}"#;
    own.configure("", "policy", deny).expect(204);
    own.request("PUT", "dodged").header(STATUS, "REPLICA").send().expect_denied();
    wait_until_delivered(&near);
    assert_eq!(copy.list(), ["key"]);
}
