//! Putting, getting and deleting objects, with their keys and metadata.

use tomos_tests::{assert_same_bytes, payload};

use crate::MIB;
use crate::digests::{checksum, etag};
use crate::site::{site, sites};

pub(crate) const CONTENT_HEADERS: [(&str, &str); 6] = [
    ("content-type", "text/plain; charset=utf-8"),
    ("content-disposition", "attachment; filename=\"a b.txt\""),
    ("content-encoding", "gzip"),
    ("content-language", "fr-CA"),
    ("cache-control", "max-age=60, public"),
    ("expires", "Thu, 01 Jan 2037 00:00:00 GMT"),
];

#[test]
fn objects_of_any_size_come_back_with_their_md5_as_etag() {
    for site in sites() {
        for size in [0, 1, 4095, 4096, 4097, 65_536, MIB - 1, MIB + 1, 9 * MIB] {
            let body = payload(size as u64, size);
            site.put("key", &body).expect_header("etag", etag(&body));
            assert_same_bytes("the object", &site.get("key"), &body);
            site.head("key").expect_header("content-length", size).expect_header("etag", etag(&body));
        }
        site.delete("key");
        site.delete("key");
        site.request("GET", "key").send().expect_error(404, "NoSuchKey");
        site.request("HEAD", "key").send().expect(404);
    }
}

#[test]
fn keys_are_not_paths() {
    for site in sites() {
        let mut keys = ["/foo/bar", "foo/bar", "foo//bar", "foo/../bar", "foo", "foo/"];
        keys.iter().for_each(|key| drop(site.put(key, key)));
        keys.iter().for_each(|key| assert_eq!(site.get(key), key.as_bytes()));
        keys.sort_unstable();
        assert_eq!(site.list(), keys);
    }
}

#[test]
fn keys_keep_every_character() {
    for site in sites() {
        let mut keys = [
            "a b",
            "a+b",
            "a%20b",
            "a?b=c&d#e",
            "<x>&amp;\"'",
            "é",
            "e\u{301}",
            "日本語/🙂",
            " edge ",
            ".",
            "..",
            "A",
            "a",
            "back\\slash",
            "~!*()$,;:@=",
            "tab\tand\nline",
        ];
        keys.iter().for_each(|key| drop(site.put(key, key)));
        keys.iter().for_each(|key| assert_eq!(site.get(key), key.as_bytes()));
        keys.sort_unstable();
        assert_eq!(site.list(), keys);

        let deleted = site.batch_delete(&keys.map(|key| (key, None))).send().expect(200);
        assert_eq!(deleted.elements("Deleted").len(), keys.len());
        assert_eq!(site.list(), [""; 0]);
    }
}

#[test]
fn a_key_that_is_not_utf8_is_refused() {
    let site = site();
    site.request("PUT", "").raw_target(&format!("/{}/%FF%FE", site.name)).send().expect_error(400, "InvalidURI");
    assert_eq!(site.list(), [""; 0]);
}

#[test]
fn metadata_and_content_headers_are_kept_until_the_next_put() {
    for site in sites() {
        let metadata = [("x-amz-meta-colour", "Deep  Blue"), ("x-amz-meta-empty", ""), ("x-amz-meta-a_b.c", "1,2")];
        site.request("PUT", "key").headers(&CONTENT_HEADERS).headers(&metadata).body("x").send().expect(200);
        for method in ["GET", "HEAD"] {
            let response = site.request(method, "key").send().expect(200).expect_header("accept-ranges", "bytes");
            for (name, value) in CONTENT_HEADERS.iter().chain(&metadata) {
                assert_eq!(response.header(name), Some(*value), "{name}");
            }
            assert!(response.required_header("last-modified").ends_with(" GMT"));
        }
        site.put("key", "y");
        let replaced = site.head("key");
        assert_eq!((replaced.header("x-amz-meta-colour"), replaced.header("cache-control")), (None, None));
        assert!(replaced.required_header("content-type").ends_with("/octet-stream"));
    }
}

#[test]
fn a_signed_get_may_override_the_content_headers() {
    let site = site();
    site.request("PUT", "key").header("x-amz-acl", "public-read").body("x").send().expect(200);
    for (name, value) in CONTENT_HEADERS {
        let request = site.request("GET", "key").query(&format!("response-{name}"), value);
        request.send().expect(200).expect_header(name, value);
        request.clone().presigned(60).send().expect(200).expect_header(name, value);
        request.anonymous().send().expect_error(400, "InvalidRequest");
    }
    let two_lines = site.request("GET", "key").query("response-content-type", "a/b\r\nset-cookie: c=d").send();
    assert_eq!(two_lines.expect(400).header("set-cookie"), None);
}

#[test]
fn a_batch_delete_reports_each_key_unless_told_to_be_quiet() {
    for site in sites() {
        ["a", "b", "c"].iter().for_each(|key| drop(site.put(key, "x")));
        let loud = site.batch_delete(&[("a", None), ("missing", None), ("a", None)]).send().expect(200);
        assert!(loud.elements("Error").is_empty() && loud.elements("Key").contains(&"missing".into()), "{loud:?}");
        let quiet = "<Delete><Quiet>true</Quiet><Object><Key>b</Key></Object></Delete>";
        let quiet = site.request("POST", "").query("delete", "").document(quiet).send().expect(200);
        assert!(quiet.elements("Key").is_empty());
        assert_eq!(site.list(), ["c"]);
    }
}

#[test]
fn a_batch_delete_takes_a_crc32_in_place_of_content_md5() {
    let site = site();
    site.put("key", "x");
    let body = "<Delete><Object><Key>key</Key></Object></Delete>";
    let request = site.request("POST", "").query("delete", "").header("x-amz-sdk-checksum-algorithm", "CRC32");
    let with_crc_of = |text| request.clone().header("x-amz-checksum-crc32", checksum("crc32", text)).body(body).send();
    with_crc_of("something else").expect_error(400, "BadDigest");
    assert_eq!(site.list(), ["key"]);
    with_crc_of(body).expect(200);
    assert_eq!(site.list(), [""; 0]);
}

#[test]
fn a_malformed_batch_deletes_nothing() {
    let site = site();
    site.put("key", "x");
    for body in ["<Delete><Object><Key>key</Key></Object>", "<Delete><Object><Key>key</Key></Object><Object/></Delete>"]
    {
        site.request("POST", "").query("delete", "").document(body).send().expect_error(400, "MalformedXML");
    }
    assert_eq!(site.list(), ["key"]);
}

#[test]
fn an_error_is_xml_with_the_id_of_its_request() {
    let site = site();
    let [first, second] = [(); 2].map(|()| site.request("GET", "<&>").send().expect_error(404, "NoSuchKey"));
    assert_ne!(first.element("RequestId"), second.element("RequestId"));
    assert!(!first.element("Message").is_empty() && !first.text().contains("<&>"));
    let id = first.element("RequestId");
    first.expect_header("x-amz-request-id", id).expect_header("content-type", "application/xml");
    site.put("key", "x").required_header("x-amz-request-id");
}

#[test]
fn attributes_are_reported_as_asked() {
    for site in sites() {
        let crc = checksum("crc32c", "four");
        site.request("PUT", "key").header("x-amz-checksum-crc32c", &crc).body("four").send().expect(200);
        let ask =
            |key, names| site.request("GET", key).query("attributes", "").header("x-amz-object-attributes", names);

        let all = ask("key", "ETag,Checksum, ObjectSize,StorageClass,ObjectParts").send().expect(200);
        assert_eq!(all.element("ETag"), etag("four").trim_matches('"'));
        assert_eq!(["ChecksumCRC32C", "ObjectSize", "StorageClass"].map(|it| all.element(it)), [&crc, "4", "STANDARD"]);
        assert!(all.elements("ObjectParts").is_empty());
        assert!(ask("key", "ObjectSize").send().expect(200).elements("ETag").is_empty());
        ask("key", "Colour").send().expect_error(400, "InvalidArgument");
        ask("missing", "ETag").send().expect_error(404, "NoSuchKey");
    }
}
