//! ListObjects and ListObjectsV2, compared with a model.

use std::collections::BTreeSet;

use tomos_tests::{Bucket, Response};

use crate::digests::etag;
use crate::site::{site, sites};

pub(crate) fn common_prefixes(page: &Response) -> Vec<String> {
    let inner = |element: String| element.trim_start_matches("<Prefix>").trim_end_matches("</Prefix>").to_owned();
    page.elements("CommonPrefixes").into_iter().map(inner).collect()
}

/// The keys and common prefixes of every page, as a client of this version of the call would fetch them.
fn paged(bucket: &Bucket, version: u8, prefix: &str, delimiter: &str, size: usize) -> Vec<String> {
    let first = bucket.request("GET", "").query("prefix", prefix).query("max-keys", &size.to_string());
    let first = if delimiter.is_empty() { first } else { first.query("delimiter", delimiter) };
    let first = if version == 2 { first.query("list-type", "2") } else { first };
    let (mut request, mut all) = (first.clone(), Vec::new());
    loop {
        let page = request.send().expect(200);
        assert!(page.elements("Key").is_sorted() && common_prefixes(&page).is_sorted(), "{page:?}");
        let mut entries = [page.elements("Key"), common_prefixes(&page)].concat();
        entries.sort();
        assert!(entries.len() <= size && (version == 1 || page.element("KeyCount") == entries.len().to_string()));
        all.extend(entries);
        request = match (page.element("IsTruncated").as_str(), version) {
            ("false", _) => return all,
            (_, 2) => first.clone().query("continuation-token", &page.element("NextContinuationToken")),
            _ if delimiter.is_empty() => first.clone().query("marker", all.last().unwrap()),
            _ => first.clone().query("marker", &page.element("NextMarker")),
        };
    }
}

#[test]
fn pages_of_any_size_add_up_to_what_a_model_lists() {
    for site in sites() {
        let mut random = fastrand::Rng::with_seed(tomos_tests::seed());
        let letters = ["a", "b", "/", "/", "-", "0", "é", "\u{10FFFF}"];
        let mut key = || (0..random.usize(1..6)).map(|_| letters[random.usize(..letters.len())]).collect::<String>();
        let keys: BTreeSet<_> = (0..60).map(|_| key()).collect();
        keys.iter().for_each(|key| drop(site.put(key, "")));

        for (prefix, delimiter) in
            [("", ""), ("", "/"), ("a", "/"), ("/", "/"), ("", "é"), ("", "a/"), ("", "\u{10FFFF}"), ("z", "/")]
        {
            let entry = |key: &String| {
                let end = key.strip_prefix(prefix)?.find(delimiter).filter(|_| !delimiter.is_empty());
                Some(key[..end.map_or(key.len(), |at| prefix.len() + at + delimiter.len())].to_owned())
            };
            let expected = Vec::from_iter(keys.iter().filter_map(entry).collect::<BTreeSet<_>>());
            for (version, size) in [(1, 2), (1, 1000), (2, 1), (2, 7)] {
                let listed = paged(&site, version, prefix, delimiter, size);
                assert_eq!(listed, expected, "version {version}, {prefix:?} by {delimiter:?} in pages of {size}");
            }
        }
    }
}

#[test]
fn an_entry_describes_its_object() {
    let site = site();
    site.put("key", "four");
    let list = site.request("GET", "");
    let page = list.send().expect(200);
    assert_eq!(
        ["Size", "ETag", "StorageClass", "ID"].map(|it| page.element(it)),
        ["4", &etag("four"), "STANDARD", "alice"]
    );
    let listed: jiff::Timestamp = page.element("LastModified").parse().unwrap();
    site.head("key").expect_header("last-modified", listed.strftime("%a, %d %b %Y %H:%M:%S GMT"));

    let second_version = list.query("list-type", "2");
    assert!(second_version.send().expect(200).elements("Owner").is_empty());
    assert_eq!(second_version.query("fetch-owner", "true").send().expect(200).element("ID"), "alice");
}

#[test]
fn a_listing_goes_on_after_a_key_that_need_not_exist() {
    for site in sites() {
        ["a", "b", "c", "d"].iter().for_each(|key| drop(site.put(key, "")));
        let list = site.request("GET", "").query("list-type", "2");
        assert_eq!(list.clone().query("start-after", "bb").send().elements("Key"), ["c", "d"]);
        assert_eq!(site.request("GET", "").query("marker", "b").send().elements("Key"), ["c", "d"]);

        let token = list.clone().query("max-keys", "2").send().element("NextContinuationToken");
        site.delete("b");
        assert_eq!(
            list.query("continuation-token", &token).query("start-after", "c").send().elements("Key"),
            ["c", "d"]
        );
    }
}

#[test]
fn url_encoding_carries_keys_that_xml_cannot() {
    let site = site();
    let keys = ["dir +/\u{1}", "dir +/a b+c%", "dir +/sub é/x"];
    keys.iter().for_each(|key| drop(site.put(key, "")));
    // As the SDKs decode: a plus sign is a space.
    let decode = |text: &String| {
        percent_encoding::percent_decode_str(&text.replace('+', " ")).decode_utf8().unwrap().into_owned()
    };
    for (selector, value) in [("list-type", "2"), ("marker", ""), ("versions", "")] {
        let list = site.request("GET", "").query(selector, value).query("prefix", "dir +/").query("delimiter", "/");
        let page = list.query("encoding-type", "url").send().expect(200);
        assert!(page.body.iter().all(|&byte| byte.is_ascii() && byte != 1) && page.element("EncodingType") == "url");
        assert_eq!(page.elements("Key").iter().map(decode).collect::<Vec<_>>(), keys[..2]);
        assert_eq!(decode(&common_prefixes(&page)[0]), "dir +/sub é/");
    }
}

#[test]
fn bad_listing_parameters_are_refused() {
    let site = site();
    site.put("key", "");
    let list = |name, value| site.request("GET", "").query("list-type", "2").query(name, value).send();
    for (name, value) in
        [("max-keys", "many"), ("max-keys", "-1"), ("encoding-type", "rot13"), ("continuation-token", "?!")]
    {
        list(name, value).expect_error(400, "InvalidArgument");
    }
    let empty = list("max-keys", "0").expect(200);
    assert_eq!([empty.element("KeyCount"), empty.element("IsTruncated")], ["0", "false"]);
}
