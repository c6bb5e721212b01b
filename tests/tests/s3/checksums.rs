//! `Content-MD5` and the `x-amz-checksum-*` family, on whole objects and on parts.

use tomos_tests::{Bucket, Request, Response, payload};

use crate::MIN_PART;
use crate::digests::{ALGORITHMS, checksum, composite_checksum};
use crate::site::{site, sites};

fn header(algorithm: &str) -> String {
    format!("x-amz-checksum-{algorithm}")
}

fn element(algorithm: &str) -> String {
    format!("Checksum{}", algorithm.to_uppercase())
}

fn with_checksums(bucket: &Bucket, method: &str, key: &str) -> Request {
    bucket.request(method, key).header("x-amz-checksum-mode", "ENABLED")
}

/// Begins an upload and sends its parts with their checksums. Gives its id and the parts' ETags.
fn send_parts(bucket: &Bucket, algorithm: &str, kind: Option<&str>, parts: &[Vec<u8>]) -> (String, Vec<(u32, String)>) {
    let create = bucket.request("POST", "key").query("uploads", "");
    let create = create.header("x-amz-checksum-algorithm", algorithm.to_uppercase());
    let create = kind.into_iter().fold(create, |create, kind| create.header("x-amz-checksum-type", kind));
    let id = create.send().expect(200).element("UploadId");
    let send = |(number, part)| {
        let sum = checksum(algorithm, part);
        let response = bucket.part("key", &id, number).header(&header(algorithm), &sum).body(part).send();
        (number, response.expect(200).expect_header(&header(algorithm), sum).etag())
    };
    let etags = (1..).zip(parts).map(send).collect();
    (id, etags)
}

#[test]
fn a_content_md5_is_verified() {
    let site = site();
    site.request("PUT", "key").document("earlier").send().expect(200);
    let put = |md5: &str| site.request("PUT", "key").header("content-md5", md5).body("later").send();
    put(&checksum("md5", "other")).expect_error(400, "BadDigest");
    ["", "not base64", "c2hvcnQ="].iter().for_each(|md5| drop(put(md5).expect_error(400, "InvalidDigest")));
    assert_eq!(site.get("key"), b"earlier");
}

#[test]
fn each_checksum_is_verified_kept_and_shown_when_asked_for() {
    // The check values that the CRC catalogue publishes, in base64.
    let published = ["y/Q5Jg==", "4waSgw==", "rosUhgp5mIg="];
    for site in sites() {
        for (n, algorithm) in ALGORITHMS.into_iter().enumerate() {
            let (name, sum) = (header(algorithm), checksum(algorithm, "123456789"));
            assert!(published.get(n).is_none_or(|value| *value == sum));
            let put = |sum: &str, body| site.request("PUT", "key").header(&name, sum).body(body).send();
            put(&sum, "123456789").expect(200).expect_header(&name, &sum);
            put(&sum, "other").expect_error(400, "BadDigest");
            put("AAAA", "other").expect(400);

            for method in ["GET", "HEAD"] {
                let shown = with_checksums(&site, method, "key").send().expect_header(&name, &sum);
                shown.expect_header("x-amz-checksum-type", "FULL_OBJECT");
                assert_eq!(site.request(method, "key").send().header(&name), None);
            }
            // An SDK would check the range against it, and fail.
            let range = with_checksums(&site, "GET", "key").header("range", "bytes=0-3").send().expect(206);
            assert_eq!(range.header(&name), None);
        }
    }
}

#[test]
fn a_copy_keeps_its_checksum_or_takes_a_new_kind() {
    let site = site();
    site.request("PUT", "source").header(&header("sha1"), checksum("sha1", "x")).body("x").send().expect(200);
    assert_eq!(site.copy("source", "same").send().expect(200).element("ChecksumSHA1"), checksum("sha1", "x"));
    site.copy("source", "new").header("x-amz-checksum-algorithm", "CRC32C").send().expect(200);
    with_checksums(&site, "HEAD", "new").send().expect_header(&header("crc32c"), checksum("crc32c", "x"));
}

#[test]
fn an_upload_completed_with_only_numbers_and_etags_has_the_whole_objects_crc() {
    for site in sites() {
        let parts = [payload(1, MIN_PART + 3), payload(2, 1000)];
        for (algorithm, kind) in [("crc64nvme", None), ("crc32", Some("FULL_OBJECT")), ("crc32c", Some("FULL_OBJECT"))]
        {
            let (id, etags) = send_parts(&site, algorithm, kind, &parts);
            let completion = site.completion("key", &id, &etags);
            let wrong = completion.clone().header(&header(algorithm), checksum(algorithm, "other"));
            wrong.send().expect_error(400, "BadDigest");

            let whole = checksum(algorithm, parts.concat());
            assert_eq!(completion.send().expect(200).element(&element(algorithm)), whole);
            let shown = with_checksums(&site, "HEAD", "key").send().expect_header(&header(algorithm), whole);
            shown.expect_header("x-amz-checksum-type", "FULL_OBJECT");
        }
    }
}

#[test]
fn a_composite_checksum_is_that_of_its_parts_checksums() {
    let site = site();
    let parts = [payload(1, MIN_PART), payload(2, 1000)];
    for algorithm in ["crc32", "sha256"] {
        let (id, etags) = send_parts(&site, algorithm, None, &parts);
        let (name, sums) = (element(algorithm), parts.each_ref().map(|part| checksum(algorithm, part)));
        let complete = |sums: [&String; 2]| -> Response {
            let part = |((number, etag), sum)| {
                format!("<Part><ETag>{etag}</ETag><{name}>{sum}</{name}><PartNumber>{number}</PartNumber></Part>")
            };
            let parts: String = etags.iter().cloned().zip(sums).map(part).collect();
            site.completion("key", &id, &[])
                .body(format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>"))
                .send()
        };
        assert_eq!(site.request("GET", "key").query("uploadId", &id).send().elements(&name), sums);
        complete([&sums[0], &sums[0]]).expect_error(400, "InvalidPart");
        let composite = composite_checksum(algorithm, &parts);
        assert_eq!(complete([&sums[0], &sums[1]]).expect(200).element(&name), composite);

        let shown = with_checksums(&site, "HEAD", "key").send().expect_header(&header(algorithm), composite);
        shown.expect_header("x-amz-checksum-type", "COMPOSITE");
        with_checksums(&site, "GET", "key").query("partNumber", "2").send().expect_header(&header(algorithm), &sums[1]);

        let ask = site.request("GET", "key").query("attributes", "").header("x-amz-object-attributes", "ObjectParts");
        let page = ask.header("x-amz-part-number-marker", 1).header("x-amz-max-parts", 1).send().expect(200);
        assert_eq!(
            ["PartsCount", "PartNumber", "Size", &name].map(|it| page.element(it)),
            ["2", "2", "1000", &sums[1]]
        );
    }
}

#[test]
fn checksums_that_cannot_be_made_are_refused() {
    let site = site();
    let create = site.request("POST", "key").query("uploads", "");
    for (algorithm, kind) in [("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE")] {
        let headers = [("x-amz-checksum-algorithm", algorithm), ("x-amz-checksum-type", kind)];
        create.clone().headers(&headers).send().expect_error(400, "InvalidRequest");
    }
    site.request("PUT", "key").header(&header("rot13"), "AAAA").send().expect_error(501, "NotImplemented");
    let two =
        ["crc32", "sha1"].iter().fold(site.request("PUT", "key"), |put, it| put.header(&header(it), checksum(it, "")));
    two.send().expect_error(400, "InvalidRequest");
}

/// Amazon refuses such a part. Current SDKs send a CRC32 with every part unless they are told otherwise.
#[test]
fn a_part_with_another_kind_of_checksum_is_verified_and_gets_the_uploads_kind() {
    let site = site();
    let (id, _) = send_parts(&site, "sha256", None, &[]);
    let send = |body| site.part("key", &id, 1).header(&header("crc32"), checksum("crc32", "x")).body(body).send();
    send("y").expect_error(400, "BadDigest");
    send("x").expect(200).expect_header(&header("sha256"), checksum("sha256", "x"));
}
