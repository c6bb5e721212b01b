//! CopyObject and UploadPartCopy.

use tomos_tests::{Store, assert_same_bytes, payload};

use crate::clock::{DAY, http_date};
use crate::digests::etag;
use crate::site::{site, sites};
use crate::{MIB, MIN_PART, multipart};

#[test]
fn a_copy_keeps_or_replaces_the_metadata() {
    for site in sites() {
        let old = [("content-type", "text/old"), ("x-amz-meta-old", "1")];
        site.request("PUT", "source").headers(&old).body("content").send().expect(200);
        let copy = |key| site.copy("source", key).headers(&[("content-type", "text/new"), ("x-amz-meta-new", "2")]);

        assert_eq!(copy("kept").send().expect(200).element("ETag"), etag("content"));
        let kept = site.head("kept").expect_header("content-type", "text/old").expect_header("x-amz-meta-old", 1);
        assert_eq!(kept.header("x-amz-meta-new"), None);

        copy("source").send().expect_error(400, "InvalidRequest");
        copy("source").header("x-amz-metadata-directive", "MERGE").send().expect_error(400, "InvalidArgument");
        copy("source").header("x-amz-metadata-directive", "REPLACE").send().expect(200);
        let replaced = site.head("source").expect_header("content-type", "text/new").expect_header("x-amz-meta-new", 2);
        assert_eq!(replaced.header("x-amz-meta-old"), None);
        assert_eq!([site.get("source"), site.get("kept")], [b"content"; 2]);
    }
}

#[test]
fn a_source_is_named_by_its_encoded_key_and_version() {
    for site in sites() {
        site.enable_versioning();
        let first = site.put("a b+c?é", "first").version();
        site.put("a b+c?é", "second");
        let target = site.another_bucket(&[]);
        let copy = |source: &str| target.request("PUT", "copy").header("x-amz-copy-source", source).send();
        let source = format!("{}/a%20b%2Bc%3F%C3%A9", site.name);

        copy(&source).expect(200);
        assert_eq!(target.get("copy"), b"second");
        copy(&format!("/{source}?versionId={first}")).expect(200).expect_header("x-amz-copy-source-version-id", first);

        let marker = site.delete("a b+c?é").version();
        copy(&source).expect_error(404, "NoSuchKey");
        copy(&format!("{source}?versionId={marker}")).expect_error(400, "InvalidRequest");
        copy("no-such-bucket/key").expect_error(404, "NoSuchBucket");
        copy(&site.name).expect_error(400, "InvalidArgument");
        assert_eq!(target.get("copy"), b"first");
    }
}

#[test]
fn a_copy_heeds_conditions_on_its_source_and_its_target() {
    let site = site();
    let (same, other) = (site.put("source", "new").etag(), site.put("target", "old").etag());
    let modified = site.head("source").required_header("last-modified");
    for condition in [
        ("x-amz-copy-source-if-match", other.as_str()),
        ("x-amz-copy-source-if-none-match", &same),
        ("x-amz-copy-source-if-modified-since", &modified),
        ("x-amz-copy-source-if-unmodified-since", &http_date(-DAY)),
        ("if-none-match", "*"),
        ("if-match", &same),
    ] {
        site.copy("source", "target").headers(&[condition]).send().expect_error(412, "PreconditionFailed");
    }
    assert_eq!(site.get("target"), b"old");
    site.copy("source", "target")
        .header("x-amz-copy-source-if-match", same)
        .header("if-match", other)
        .send()
        .expect(200);
    assert_eq!(site.get("target"), b"new");
}

#[test]
fn parts_are_copied_from_ranges() {
    for site in sites() {
        let source = payload(1, MIN_PART + 100);
        site.put("source", &source);
        let id = site.create_upload("key");
        let copy = |number, range: &str| {
            let part = site.part("key", &id, number).header("x-amz-copy-source", format!("{}/source", site.name));
            part.header("x-amz-copy-source-range", range).send()
        };
        for range in ["0-9", "bytes=5-", "bytes=-5", "bytes=9-0", "bytes=0-1,3-4"] {
            copy(1, range).expect_error(400, "InvalidArgument");
        }
        assert!(matches!(copy(1, &format!("bytes=0-{}", source.len())).status, 400 | 416));

        let first = copy(1, &format!("bytes=50-{}", MIN_PART + 49)).expect(200).element("ETag");
        let second = copy(2, "bytes=3-3").expect(200).element("ETag");
        assert_eq!([&first, &second], [&etag(&source[50..MIN_PART + 50]), &etag(&source[3..4])]);
        site.delete("source");
        site.completion("key", &id, &[(1, first), (2, second)]).send().expect(200);
        assert_same_bytes("the object", &site.get("key"), &[&source[50..MIN_PART + 50], &source[3..4]].concat());
    }
}

#[test]
fn a_copy_outlives_its_source_and_its_sources_bucket() {
    let store = Store::start();
    let [from, to] = ["from", "into"].map(|name| store.s3().create_bucket(name));
    let parts = [payload(1, MIN_PART), payload(2, MIB)];
    from.put("whole", parts.concat());
    multipart::upload(&from, "parts", &parts, &[], &[]);
    for key in ["whole", "parts"] {
        to.request("PUT", key).header("x-amz-copy-source", format!("from/{key}")).send().expect(200);
        from.delete(key);
    }
    from.request("DELETE", "").send().expect(204);
    store.cli("gc --grace 0s --wait").succeeds();
    ["whole", "parts"].iter().for_each(|key| assert_same_bytes(key, &to.get(key), &parts.concat()));
}

#[test]
fn copying_needs_the_right_to_read_the_source() {
    let site = site();
    site.put("secret", "x");
    let bobs = site.bob.client.create_bucket(&crate::site::unused_name());
    let id = bobs.create_upload("key");
    for request in [bobs.request("PUT", "key"), bobs.part("key", &id, 1)] {
        request.header("x-amz-copy-source", format!("{}/secret", site.name)).send().expect_denied();
    }
}
