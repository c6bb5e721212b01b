//! Tags on objects and buckets.

use tomos_tests::Response;

use crate::site::{site, sites};

pub(crate) fn tag_set(tags: &[(&str, &str)]) -> String {
    let tags: String =
        tags.iter().map(|(key, value)| format!("<Tag><Key>{key}</Key><Value>{value}</Value></Tag>")).collect();
    format!("<Tagging><TagSet>{tags}</TagSet></Tagging>")
}

/// Each as `key=value`, in order.
pub(crate) fn tags(response: Response) -> Vec<String> {
    let response = response.expect(200);
    let pairs = response.elements("Key").into_iter().zip(response.elements("Value"));
    let mut tags: Vec<_> = pairs.map(|(key, value)| format!("{key}={value}")).collect();
    tags.sort();
    tags
}

#[test]
fn an_objects_tags_change_without_changing_the_object() {
    for site in sites() {
        site.request("PUT", "key")
            .header("x-amz-tagging", "a%20b=c+d&caf%C3%A9=1%2B1&bare")
            .body("x")
            .send()
            .expect(200);
        assert_eq!(tags(site.setting("key", "tagging")), ["a b=c d", "bare=", "café=1+1"]);
        site.request("GET", "key").send().expect_header("x-amz-tagging-count", 3);
        let before = site.request("GET", "").send().text();

        site.configure("key", "tagging", tag_set(&[("new", "1")])).expect(200);
        assert_eq!(tags(site.setting("key", "tagging")), ["new=1"]);
        site.request("DELETE", "key").query("tagging", "").send().expect(204);
        assert_eq!(tags(site.setting("key", "tagging")), [""; 0]);
        assert_eq!(site.request("GET", "").send().text(), before);
        site.configure("missing", "tagging", tag_set(&[])).expect_error(404, "NoSuchKey");
    }
}

#[test]
fn tags_belong_to_a_version_and_follow_copies_and_uploads() {
    for site in sites() {
        site.enable_versioning();
        let old = site.put("key", "old").version();
        crate::multipart::upload(&site, "key", &[b"new".to_vec()], &[("x-amz-tagging", "age=new".into())], &[]);
        let of_old = |method| site.request(method, "key").query("tagging", "").query("versionId", &old);
        of_old("PUT").document(tag_set(&[("age", "old")])).send().expect(200).expect_header("x-amz-version-id", &old);
        assert_eq!([tags(of_old("GET").send()), tags(site.setting("key", "tagging"))], [["age=old"], ["age=new"]]);

        for (directive, expected) in [("COPY", "age=new"), ("REPLACE", "age=copy")] {
            let copy = site.copy("key", "copy").header("x-amz-tagging-directive", directive);
            copy.header("x-amz-tagging", "age=copy").send().expect(200);
            assert_eq!(tags(site.setting("copy", "tagging")), [expected]);
        }
    }
}

#[test]
fn a_bucket_has_tags_of_its_own() {
    for site in sites() {
        site.setting("", "tagging").expect_error(404, "NoSuchTagSet");
        assert!(matches!(site.configure("", "tagging", tag_set(&[("team", "data")])).status, 200 | 204));
        assert_eq!(tags(site.setting("", "tagging")), ["team=data"]);
        site.request("DELETE", "").query("tagging", "").send().expect(204);
        site.setting("", "tagging").expect_error(404, "NoSuchTagSet");
    }
}

#[test]
fn tags_past_s3s_limits_are_refused() {
    let site = site();
    site.put("key", "x");
    let (key, value) = ("é".repeat(128), "é".repeat(256));
    let names = ["0", "1", "2", "3", "4", "5", "6", "7", "8", &key, "10"].map(|name| (name, value.as_str()));
    site.configure("key", "tagging", tag_set(&names[..10])).expect(200);
    site.configure("key", "tagging", tag_set(&names)).expect(400);
    for bad in
        [&[(&*format!("{key}x"), "")][..], &[("a", &format!("{value}x"))], &[("", "a")], &[("a", "1"), ("a", "2")]]
    {
        site.configure("key", "tagging", tag_set(bad)).expect_error(400, "InvalidTag");
    }
    site.request("PUT", "key").header("x-amz-tagging", "a=1&a=2").send().expect(400);
    assert_eq!(tags(site.setting("key", "tagging")).len(), 10);
}
