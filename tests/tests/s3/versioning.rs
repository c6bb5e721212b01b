//! Versions, delete markers, suspension and the null version.

use tomos_tests::{Bucket, Response};

use crate::policies::{put_policy, statement};
use crate::site::{site, sites};

pub(crate) fn status(status: &str) -> String {
    format!("<VersioningConfiguration><Status>{status}</Status></VersioningConfiguration>")
}

pub(crate) fn at_version(bucket: &Bucket, method: &str, key: &str, version: &str) -> Response {
    bucket.request(method, key).query("versionId", version).send()
}

/// The ids of a key's versions and delete markers, the newest first.
pub(crate) fn versions(bucket: &Bucket, key: &str) -> Vec<String> {
    bucket.request("GET", "").query("versions", "").query("prefix", key).send().expect(200).elements("VersionId")
}

#[test]
fn every_kind_of_write_makes_a_version() {
    for site in sites() {
        site.enable_versioning();
        assert_eq!(site.setting("", "versioning").element("Status"), "Enabled");
        let put = site.put("key", "put").version();
        let parts = crate::multipart::upload(&site, "key", &[b"parts".to_vec()], &[], &[]).version();
        let restored = site.copy(&format!("key?versionId={put}"), "key").send().expect(200).version();
        assert_eq!(versions(&site, "key"), [restored.as_str(), &parts, &put]);
        for (version, body) in [(&put, "put"), (&parts, "parts"), (&restored, "put")] {
            assert_eq!(
                at_version(&site, "GET", "key", version).expect_header("x-amz-version-id", version).text(),
                body
            );
        }

        at_version(&site, "DELETE", "key", &restored).expect(204).expect_header("x-amz-version-id", &restored);
        assert_eq!(site.head("key").version(), parts);
        at_version(&site, "GET", "key", &restored).expect_error(404, "NoSuchVersion");
        at_version(&site, "GET", "key", "not a version").expect_error(400, "InvalidArgument");
    }
}

#[test]
fn a_delete_marker_hides_an_object_until_it_is_removed() {
    for site in sites() {
        site.enable_versioning();
        let version = site.put("dir/key", "x").version();
        let marker = site.delete("dir/key").expect_header("x-amz-delete-marker", true).version();
        site.request("GET", "dir/key").send().expect_error(404, "NoSuchKey").expect_header("x-amz-delete-marker", true);
        at_version(&site, "GET", "dir/key", &marker).expect_error(405, "MethodNotAllowed");
        assert_eq!(site.list(), [""; 0]);
        assert!(site.request("GET", "").query("delimiter", "/").send().elements("CommonPrefixes").is_empty());

        at_version(&site, "DELETE", "dir/key", &marker).expect(204).expect_header("x-amz-delete-marker", true);
        assert_eq!(site.get("dir/key"), b"x");

        let marker = site.batch_delete(&[("dir/key", None)]).send().element("DeleteMarkerVersionId");
        site.batch_delete(&[("dir/key", Some(&version))]).send().expect(200);
        site.request("DELETE", "").send().expect_error(409, "BucketNotEmpty");
        assert_eq!(site.batch_delete(&[("dir/key", Some(&marker))]).send().element("DeleteMarker"), "true");
        site.request("DELETE", "").send().expect(204);
    }
}

#[test]
fn the_null_version_is_the_one_written_while_versioning_was_not_on() {
    for site in sites() {
        assert_eq!(site.put("key", "before").header("x-amz-version-id"), None);
        assert_eq!(versions(&site, "key"), ["null"]);
        site.enable_versioning();
        let kept = site.put("key", "kept").version();
        assert_eq!(at_version(&site, "GET", "key", "null").text(), "before");

        site.configure("", "versioning", status("Suspended")).expect(200);
        site.put("key", "suspended");
        site.put("key", "suspended again");
        assert_eq!(versions(&site, "key"), ["null", &kept]);
        assert_eq!(site.get("key"), b"suspended again");
        assert_eq!(site.delete("key").expect_header("x-amz-delete-marker", true).version(), "null");
        assert_eq!(versions(&site, "key"), ["null", &kept]);

        site.enable_versioning();
        let latest = site.put("key", "latest").version();
        assert_eq!(versions(&site, "key"), [&latest, "null", &kept]);
        ["null", &latest].iter().for_each(|version| drop(at_version(&site, "DELETE", "key", version).expect(204)));
        assert_eq!(site.get("key"), b"kept");
    }
}

/// Clients empty a bucket by deleting each page before they ask for the next, so a marker names what is gone.
#[test]
fn versions_are_listed_in_pages_even_while_they_are_deleted() {
    for site in sites() {
        let mut expected = Vec::new();
        site.put("b", "before versioning");
        site.enable_versioning();
        for key in ["a", "b", "b/c"] {
            let written = [site.put(key, "1"), site.delete(key), site.put(key, "2"), site.put(key, "3")];
            expected.extend(written.iter().rev().map(Response::version));
        }
        expected.insert(8, "null".into());
        let latest = site.setting("", "versions").elements("IsLatest");
        assert_eq!((0..13).filter(|&n| latest[n] == "true").collect::<Vec<_>>(), [0, 4, 9]);

        for (size, delete) in [("1", false), ("4", false), ("3", true)] {
            let first = site.request("GET", "").query("versions", "").query("max-keys", size);
            let (mut page, mut listed) = (first.send().expect(200), Vec::new());
            loop {
                listed.extend(page.elements("VersionId"));
                for (key, version) in page.elements("Key").iter().zip(page.elements("VersionId")).filter(|_| delete) {
                    at_version(&site, "DELETE", key, &version).expect(204);
                }
                if page.element("IsTruncated") == "false" {
                    break;
                }
                let next = first.clone().query("key-marker", &page.element("NextKeyMarker"));
                page = next.query("version-id-marker", &page.element("NextVersionIdMarker")).send().expect(200);
            }
            assert_eq!(listed, expected, "in pages of {size}");
        }
        site.request("DELETE", "").send().expect(204);
    }
}

#[test]
fn concurrent_puts_each_keep_their_version() {
    for site in sites() {
        site.enable_versioning();
        let bucket = &*site;
        let written: Vec<_> = std::thread::scope(|scope| {
            let writers: Vec<_> = (0..12).map(|n| scope.spawn(move || bucket.put("key", [n]).version())).collect();
            writers.into_iter().map(|writer| writer.join().unwrap()).collect()
        });
        (0..).zip(&written).for_each(|(n, version)| assert_eq!(at_version(&site, "GET", "key", version).body, [n]));
        let listed = versions(&site, "key");
        assert_eq!((listed.len(), &listed[0]), (written.len(), &site.head("key").version()));
    }
}

#[test]
fn old_versions_need_permissions_of_their_own() {
    let site = site();
    site.enable_versioning();
    let version = site.put("key", "x").version();
    put_policy(
        &site,
        &["s3:GetObject", "s3:DeleteObject"].map(|action| statement(&site, "Allow", "bob", action, "/*")),
    )
    .expect(204);
    site.bob.get("key");
    site.bob.delete("key");
    ["GET", "DELETE"].iter().for_each(|method| drop(at_version(&site.bob, method, "key", &version).expect_denied()));
    assert_eq!(site.bob.batch_delete(&[("key", Some(&version))]).send().elements("Code"), ["AccessDenied"]);
    at_version(&site, "GET", "key", &version).expect(200);
}
