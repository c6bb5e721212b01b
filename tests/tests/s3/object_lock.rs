//! Retention and legal holds, on every path that deletes.

use tomos_tests::{Bucket, Request, Store};

use crate::clock::{DAY, from_now, iso_date, run_lifecycle, travel};
use crate::policies::{put_policy, statement};
use crate::site::{site, sites};
use crate::versioning::{at_version, status, versions};

const WITH_LOCK: [(&str, &str); 1] = [("x-amz-bucket-object-lock-enabled", "true")];
const BYPASS: [(&str, &str); 1] = [("x-amz-bypass-governance-retention", "true")];

pub(crate) fn default_retention(mode: &str, days: i32) -> String {
    let rule = format!("<Rule><DefaultRetention><Mode>{mode}</Mode><Days>{days}</Days></DefaultRetention></Rule>");
    format!("<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled>{rule}</ObjectLockConfiguration>")
}

fn retained(bucket: &Bucket, key: &str, mode: &str, days: i64) -> Request {
    let put = bucket.request("PUT", key).document("locked").header("x-amz-object-lock-mode", mode);
    put.header("x-amz-object-lock-retain-until-date", iso_date(days * DAY))
}

fn held(bucket: &Bucket, key: &str) -> Request {
    bucket.request("PUT", key).document("locked").header("x-amz-object-lock-legal-hold", "ON")
}

fn retain(bucket: &Bucket, mode: &str, days: i64) -> Request {
    let until = iso_date(days * DAY);
    let retention = format!("<Retention><Mode>{mode}</Mode><RetainUntilDate>{until}</RetainUntilDate></Retention>");
    bucket.request("PUT", "key").query("retention", "").document(retention)
}

/// Tries to delete the version alone and in a batch, with these headers.
#[track_caller]
fn expect_undeletable(bucket: &Bucket, version: &str, headers: &[(&str, &str)]) {
    bucket.request("DELETE", "key").query("versionId", version).headers(headers).send().expect_denied();
    let batch = bucket.batch_delete(&[("key", Some(version))]).headers(headers).send().expect(200);
    assert_eq!(batch.elements("Code"), ["AccessDenied"]);
}

#[test]
fn a_locked_version_stays_when_the_others_of_its_key_go_in_one_request() {
    for site in sites() {
        let bucket = site.another_bucket(&WITH_LOCK);
        let (oldest, locked) = (bucket.put("key", "oldest").version(), held(&bucket, "key").send().version());
        let (newer, marker) = (bucket.put("key", "newer").version(), bucket.delete("key").version());
        let all = [&marker, &locked, &oldest, &newer, &newer].map(|version| ("key", Some(version.as_str())));
        let outcome = bucket.batch_delete(&all).send().expect(200);
        assert_eq!(outcome.elements("VersionId"), [&marker, &locked, &oldest, &newer, &newer].map(String::as_str));
        assert_eq!(outcome.elements("Code"), ["AccessDenied"]);
        assert_eq!(outcome.elements("DeleteMarkerVersionId"), [marker]);
        assert_eq!(versions(&bucket, "key"), [locked]);
        assert_eq!(bucket.get("key"), b"locked");
    }
}

#[test]
fn nobody_can_remove_a_version_in_compliance_mode() {
    for site in sites() {
        let bucket = site.another_bucket(&WITH_LOCK);
        let version = retained(&bucket, "key", "COMPLIANCE", 2).send().expect(200).version();
        for bucket in [&bucket, &site.root().bucket(&bucket.name)] {
            expect_undeletable(bucket, &version, &BYPASS);
            retain(bucket, "COMPLIANCE", 1).headers(&BYPASS).send().expect_denied();
            retain(bucket, "GOVERNANCE", 9).headers(&BYPASS).send().expect_denied();
            bucket
                .request("PUT", "key")
                .query("retention", "")
                .document("<Retention/>")
                .headers(&BYPASS)
                .send()
                .expect_denied();
            bucket.configure("", "versioning", status("Suspended")).expect_error(409, "InvalidBucketState");
            bucket.request("DELETE", "").send().expect_error(409, "BucketNotEmpty");
        }
        retain(&bucket, "COMPLIANCE", 3).send().expect(200);

        bucket.put("key", "newer");
        bucket.copy(&format!("key?versionId={version}"), "key").send().expect(200);
        assert_eq!(bucket.head("key").header("x-amz-object-lock-mode"), None);
        crate::multipart::upload(&bucket, "key", &[b"newer".to_vec()], &[], &[]);
        bucket.delete("key");
        assert_eq!(
            at_version(&bucket, "GET", "key", &version).expect_header("x-amz-object-lock-mode", "COMPLIANCE").text(),
            "locked"
        );
    }
}

#[test]
fn governance_mode_yields_to_the_header_together_with_the_permission() {
    for site in sites() {
        let bucket = site.another_bucket(&WITH_LOCK);
        let bobs = site.bob.client.bucket(&bucket.name);
        let allow_bob = |actions: &[&str]| {
            let statements: Vec<_> =
                actions.iter().map(|action| statement(&bucket, "Allow", "bob", action, "/*")).collect();
            put_policy(&bucket, &statements).expect(204);
        };
        let version = retained(&bucket, "key", "GOVERNANCE", 5).send().expect(200).version();
        expect_undeletable(&bucket, &version, &[]);
        retain(&bucket, "GOVERNANCE", 1).send().expect_denied();
        retain(&bucket, "GOVERNANCE", 2).headers(&BYPASS).send().expect(200);

        allow_bob(&["s3:Delete*", "s3:PutObjectRetention"]);
        expect_undeletable(&bobs, &version, &BYPASS);
        retain(&bobs, "GOVERNANCE", 1).headers(&BYPASS).send().expect_denied();
        allow_bob(&["s3:Delete*", "s3:BypassGovernanceRetention"]);
        bobs.request("DELETE", "key").query("versionId", &version).headers(&BYPASS).send().expect(204);
        assert_eq!(versions(&bucket, "key"), [""; 0]);
    }
}

#[test]
fn a_legal_hold_lasts_until_it_is_lifted() {
    for site in sites() {
        let bucket = site.another_bucket(&WITH_LOCK);
        let version = held(&bucket, "key").send().expect(200).version();
        assert_eq!(bucket.setting("key", "legal-hold").expect(200).element("Status"), "ON");
        bucket
            .configure("key", "legal-hold", "<LegalHold><Status>off</Status></LegalHold>")
            .expect_error(400, "MalformedXML");
        expect_undeletable(&bucket, &version, &BYPASS);
        bucket.configure("key", "legal-hold", "<LegalHold><Status>OFF</Status></LegalHold>").expect(200);
        at_version(&bucket, "DELETE", "key", &version).expect(204);
    }
}

#[test]
fn a_default_retention_covers_every_kind_of_write() {
    for site in sites() {
        site.configure("", "object-lock", default_retention("GOVERNANCE", 3)).expect_error(409, "InvalidBucketState");
        site.enable_versioning();
        site.configure("", "object-lock", default_retention("GOVERNANCE", 0)).expect(400);
        site.configure("", "object-lock", default_retention("GOVERNANCE", 3)).expect(200);
        let put = site.request("PUT", "key").document("x").send().expect(200).version();
        let copy = site.copy(&format!("key?versionId={put}"), "key").send().expect(200).version();
        let parts = crate::multipart::upload(&site, "key", &[b"x".to_vec()], &[], &[]).version();
        let form = crate::forms::Form::allowed(&site, "key").send(&site, b"x").expect(204).version();
        for version in [put, copy, parts, form] {
            expect_undeletable(&site, &version, &[]);
        }
        let until: jiff::Timestamp = site.setting("key", "retention").element("RetainUntilDate").parse().unwrap();
        assert!(from_now(2 * DAY) < until && until <= from_now(3 * DAY), "{until}");
    }
}

#[test]
fn a_lock_that_cannot_be_kept_is_refused() {
    let site = site();
    site.setting("", "object-lock").expect_error(404, "ObjectLockConfigurationNotFoundError");
    for put in [retained(&site, "key", "COMPLIANCE", 1), held(&site, "key")] {
        put.send().expect_error(400, "InvalidRequest");
    }
    let locked = site.another_bucket(&WITH_LOCK);
    let without_date = locked.request("PUT", "key").document("x").header("x-amz-object-lock-mode", "COMPLIANCE");
    for put in [retained(&locked, "key", "COMPLIANCE", -1), retained(&locked, "key", "FOREVER", 1), without_date] {
        put.send().expect_error(400, "InvalidArgument");
    }
    assert_eq!([site.list(), locked.list()].concat(), [""; 0]);
}

#[test]
fn lifecycle_rules_wait_for_a_lock_to_end() {
    let mut store = Store::start();
    let bucket = store.s3().bucket("vault");
    bucket.request("PUT", "").headers(&WITH_LOCK).send().expect(200);
    let puts = [
        retained(&bucket, "brief", "COMPLIANCE", 8),
        retained(&bucket, "compliance", "COMPLIANCE", 90),
        bucket.request("PUT", "free"),
        retained(&bucket, "governance", "GOVERNANCE", 90),
        held(&bucket, "held"),
    ];
    puts.iter().for_each(|put| drop(put.send().expect(200)));
    bucket.list().iter().for_each(|key| drop(bucket.delete(key)));
    let expire = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>";
    bucket.configure("", "lifecycle", crate::lifecycle::rules(&[("", expire)])).expect(200);

    for (days, left) in
        [(4, &["brief", "compliance", "governance", "held"][..]), (9, &["compliance", "governance", "held"])]
    {
        let bucket = travel(&mut store, &bucket, days);
        run_lifecycle(&store);
        let readable =
            |key: &&str| versions(&bucket, key).iter().any(|id| at_version(&bucket, "GET", key, id).status == 200);
        assert_eq!(
            ["brief", "compliance", "free", "governance", "held"].into_iter().filter(readable).collect::<Vec<_>>(),
            left
        );
    }
}
