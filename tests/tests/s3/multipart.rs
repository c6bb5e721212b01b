//! Uploads in parts.

use tomos_tests::{Bucket, Response, assert_same_bytes, payload};

use crate::MIN_PART;
use crate::digests::{etag, multipart_etag};
use crate::listings::common_prefixes;
use crate::ranges::verify_ranges;
use crate::site::{site, sites};

/// Uploads `parts` as one object. The `first` headers go on its creation, and the `each` headers on every request.
#[track_caller]
pub(crate) fn upload(
    bucket: &Bucket,
    key: &str,
    parts: &[Vec<u8>],
    first: &[(&str, String)],
    each: &[(&str, String)],
) -> Response {
    let create = bucket.request("POST", key).query("uploads", "").headers(first).headers(each);
    let id = create.send().expect(200).element("UploadId");
    let send =
        |(number, part)| (number, bucket.part(key, &id, number).headers(each).body(part).send().expect(200).etag());
    let etags: Vec<_> = (1..).zip(parts).map(send).collect();
    bucket.completion(key, &id, &etags).headers(each).send().expect(200)
}

#[test]
fn parts_sent_in_any_order_make_one_object() {
    for site in sites() {
        let parts = [payload(1, MIN_PART + 1), payload(2, MIN_PART), payload(3, 7)];
        let create = site.request("POST", "key").query("uploads", "").header("x-amz-meta-origin", "parts");
        let id = create.header("content-type", "video/mp4").send().expect(200).element("UploadId");
        site.upload_part("key", &id, 5, "replaced");
        site.upload_part("key", &id, 6, "left out");
        let mut etags =
            [(9, 2), (5, 1), (1, 0)].map(|(number, n)| (number, site.upload_part("key", &id, number, &parts[n])));
        etags.reverse();
        assert_eq!(site.list(), [""; 0]);

        let done = site.completion("key", &id, &etags).send().expect(200);
        assert_eq!(["Bucket", "Key", "ETag"].map(|it| done.element(it)), [&site.name, "key", &multipart_etag(&parts)]);
        site.head("key").expect_header("x-amz-meta-origin", "parts").expect_header("content-type", "video/mp4");
        verify_ranges(&site.request("GET", "key"), &parts.concat(), MIN_PART + 1);
        site.part("key", &id, 2).body("late").send().expect_error(404, "NoSuchUpload");

        // A client whose first answer was lost asks again.
        assert_eq!(site.completion("key", &id, &etags).send().expect(200).element("ETag"), multipart_etag(&parts));
    }
}

#[test]
fn a_refused_completion_keeps_the_upload_and_the_earlier_object() {
    for site in sites() {
        site.put("key", "earlier");
        let id = site.create_upload("key");
        let large = payload(1, MIN_PART);
        let bodies = [&large[..], &large[1..], b"last"];
        let [one, two, three] = [1, 2, 3].map(|n| (n, site.upload_part("key", &id, n, bodies[n as usize - 1])));
        for (parts, code) in [
            (vec![two.clone(), one.clone()], "InvalidPartOrder"),
            (vec![one.clone(), one.clone()], "InvalidPartOrder"),
            (vec![one.clone(), (2, etag("other"))], "InvalidPart"),
            (vec![one.clone(), (4, three.1.clone())], "InvalidPart"),
            (vec![one.clone(), two, three.clone()], "EntityTooSmall"),
            (vec![], "MalformedXML"),
        ] {
            site.completion("key", &id, &parts).send().expect_error(400, code);
        }
        let cut_short = "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber>";
        site.completion("key", &id, &[]).body(cut_short).send().expect_error(400, "MalformedXML");
        site.completion("other-key", &id, std::slice::from_ref(&one)).send().expect_error(404, "NoSuchUpload");
        assert_eq!(site.get("key"), b"earlier");

        site.completion("key", &id, &[one, three]).send().expect(200);
        assert_same_bytes("the object", &site.get("key"), &[&large[..], b"last"].concat());
    }
}

#[test]
fn an_aborted_upload_is_gone() {
    for site in sites() {
        let id = site.create_upload("key");
        let part = (1, site.upload_part("key", &id, 1, "x"));
        site.request("DELETE", "key").query("uploadId", &id).send().expect(204);
        for id in [&id, "never-was"] {
            site.completion("key", id, std::slice::from_ref(&part)).send().expect_error(404, "NoSuchUpload");
            site.part("key", id, 1).body("x").send().expect_error(404, "NoSuchUpload");
            for method in ["GET", "DELETE"] {
                site.request(method, "key").query("uploadId", id).send().expect_error(404, "NoSuchUpload");
            }
        }
        assert_eq!(site.list(), [""; 0]);
    }
}

#[test]
fn parts_are_listed_in_pages() {
    for site in sites() {
        let id = site.create_upload("key");
        [300, 2, 10_000].iter().for_each(|&number| drop(site.upload_part("key", &id, number, number.to_string())));
        let list = site.request("GET", "key").query("uploadId", &id).query("max-parts", "2");
        let first = list.send().expect(200);
        assert_eq!([first.elements("PartNumber"), first.elements("Size")], [["2", "300"], ["1", "3"]]);
        assert_eq!([first.element("ETag"), first.element("IsTruncated")], [etag("2"), "true".into()]);
        let second = list.query("part-number-marker", &first.element("NextPartNumberMarker")).send().expect(200);
        assert_eq!([second.elements("PartNumber"), second.elements("IsTruncated")], [["10000"], ["false"]]);
    }
}

#[test]
fn uploads_are_listed_in_pages_by_key() {
    for site in sites() {
        let keys = ["a", "a", "a", "dir/b", "dir/c", "e"];
        let mut ids = keys.map(|key| site.create_upload(key)).to_vec();
        let first = site.request("GET", "").query("uploads", "").query("max-uploads", "2");
        let mut pages = vec![first.send().expect(200)];
        while let Some(page) = pages.last().filter(|page| page.element("IsTruncated") == "true") {
            let next = first.clone().query("key-marker", &page.element("NextKeyMarker"));
            pages.push(next.query("upload-id-marker", &page.element("NextUploadIdMarker")).send().expect(200));
        }
        let all = |name| pages.iter().flat_map(|page| page.elements(name)).collect::<Vec<_>>();
        assert_eq!(all("Key"), keys);
        let mut listed = all("UploadId");
        listed.sort();
        ids.sort();
        assert_eq!(listed, ids);

        let folders = site.request("GET", "").query("uploads", "").query("delimiter", "/").send().expect(200);
        assert_eq!(folders.elements("Key"), ["a", "a", "a", "e"]);
        assert_eq!(common_prefixes(&folders), ["dir/"]);
    }
}

#[test]
fn a_part_can_be_read_by_its_number() {
    let site = site();
    let parts = [payload(1, MIN_PART), payload(2, 10)];
    upload(&site, "parts", &parts, &[], &[]);
    let read = |key, number| site.request("GET", key).query("partNumber", number);
    let second = read("parts", "2").send().expect(206).expect_header("x-amz-mp-parts-count", 2);
    let span = format!("bytes {MIN_PART}-{}/{}", MIN_PART + 9, MIN_PART + 10);
    assert_eq!(second.expect_header("content-range", span).body, parts[1]);
    site.request("HEAD", "parts").query("partNumber", "1").send().expect_header("content-length", MIN_PART);
    read("parts", "1").header("range", "bytes=0-1").send().expect_error(400, "InvalidRequest");

    site.put("whole", "one piece");
    assert_eq!(read("whole", "1").send().text(), "one piece");
    for (key, number) in [("parts", "3"), ("whole", "2")] {
        // Amazon's reference has `InvalidPartNumber` (416); other servers, and some clients, have `InvalidPart` (400).
        assert!(read(key, number).send().element("Code").starts_with("InvalidPart"));
    }
}

#[test]
fn an_upload_of_one_empty_part_makes_an_empty_object() {
    let site = site();
    upload(&site, "key", &[Vec::new()], &[], &[]);
    assert_eq!(site.get("key"), b"");
}

/// Every part but the last must hold 5 MiB, so the parts are copies, which share their source's shards.
#[test]
fn ten_thousand_parts_complete_with_the_later_copy_of_each() {
    const PARTS: u32 = 10_000;
    const SENDERS: u32 = 8;
    let store = tomos_tests::Store::start();
    let client = &store.s3();
    let bucket = client.create_bucket("parts");
    let (usual, later) = (payload(1, MIN_PART), payload(2, MIN_PART));
    bucket.put("later", &later);
    let id = bucket.create_upload("key");
    let copy =
        |source: &str, number| bucket.part("key", &id, number).header("x-amz-copy-source", format!("parts/{source}"));
    std::thread::scope(|scope| {
        for sender in 1..=SENDERS {
            // A source each, so that the senders do not queue for one reference count.
            let source = sender.to_string();
            bucket.put(&source, &usual);
            scope.spawn(move || {
                let mut connection = client.connect();
                for number in (sender..=PARTS).step_by(SENDERS as usize) {
                    copy(&source, number).send_on(&mut connection).unwrap().expect(200);
                }
            });
        }
    });
    let twice = [1, 5000, PARTS];
    twice.iter().for_each(|&number| drop(copy("later", number).send().expect(200)));
    bucket.part("key", &id, PARTS + 1).body("x").send().expect_error(400, "InvalidArgument");

    let etags = [etag(&usual), etag(&later)];
    let parts: Vec<_> = (1..=PARTS).map(|n| (n, etags[usize::from(twice.contains(&n))].clone())).collect();
    assert!(bucket.completion("key", &id, &parts).send().expect(200).element("ETag").ends_with("-10000\""));
    bucket.list().iter().filter(|key| *key != "key").for_each(|source| drop(bucket.delete(source)));
    store.cli("gc --grace 0s --wait").succeeds();
    bucket.head("key").expect_header("content-length", u64::from(PARTS) * MIN_PART as u64);
    for (number, expected) in [(1, &later), (2, &usual), (5000, &later), (9999, &usual), (PARTS, &later)] {
        let part = bucket.request("GET", "key").query("partNumber", &number.to_string()).send().expect(206);
        assert_same_bytes(&format!("part {number}"), &part.body, expected);
    }
}
