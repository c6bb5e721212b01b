//! Lifecycle rules, as they are put and as the background worker applies them.

use tomos_tests::{Bucket, Store};

use crate::clock::{DAY, from_now, run_lifecycle, travel};
use crate::site::site;
use crate::versioning::versions;

pub(crate) const AFTER_A_DAY: &str = "<Expiration><Days>1</Days></Expiration>";

/// Enabled rules, each from the content of its filter and its actions. Their ids are `rule-0` and so on.
pub(crate) fn rules(rules: &[(&str, &str)]) -> String {
    let rule = |(n, (filter, actions)): (usize, &(&str, &str))| {
        format!("<Rule><ID>rule-{n}</ID><Filter>{filter}</Filter><Status>Enabled</Status>{actions}</Rule>")
    };
    format!(
        "<LifecycleConfiguration>{}</LifecycleConfiguration>",
        rules.iter().enumerate().map(rule).collect::<String>()
    )
}

fn bucket_with_rules(store: &Store, name: &str, document: String) -> Bucket {
    let bucket = store.s3().create_bucket(name);
    bucket.configure("", "lifecycle", document).expect(200);
    bucket
}

#[test]
fn objects_expire_by_prefix_tag_and_size_once_their_days_have_passed() {
    for shape in [Store::builder(), Store::builder().postgres()] {
        let mut store = shape.drives(6).start();
        let both = "<And><Prefix>both/</Prefix><Tag><Key>a</Key><Value>1</Value></Tag>
                    <Tag><Key>b</Key><Value>2</Value></Tag></And>";
        let sized =
            "<And><ObjectSizeGreaterThan>10</ObjectSizeGreaterThan><ObjectSizeLessThan>12</ObjectSizeLessThan></And>";
        let document = rules(&[
            ("<Prefix>disabled/</Prefix>", AFTER_A_DAY),
            ("<Prefix>logs/</Prefix>", AFTER_A_DAY),
            ("<Prefix>later/</Prefix>", "<Expiration><Days>30</Days></Expiration>"),
            ("<Prefix>dated/</Prefix>", "<Expiration><Date>2020-01-01T00:00:00Z</Date></Expiration>"),
            ("<Tag><Key>life</Key><Value>short</Value></Tag>", AFTER_A_DAY),
            (both, AFTER_A_DAY),
            (sized, AFTER_A_DAY),
        ]);
        let bucket = bucket_with_rules(&store, "expiring", document.replacen("Enabled", "Disabled", 1));
        let kept = [
            ("both/one", "a=1", 1),
            ("disabled/a", "", 1),
            ("later/a", "", 1),
            ("logs", "", 1),
            ("size-10", "", 10),
            ("size-12", "", 12),
            ("tag-long", "life=long", 1),
        ];
        let expiring =
            [("both/two", "a=1&b=2&c=3", 1), ("logs/a", "", 1), ("size-11", "", 11), ("tag-short", "life=short", 1)];
        for (key, tags, size) in kept.into_iter().chain(expiring).chain([("dated/a", "", 1)]) {
            bucket.request("PUT", key).header("x-amz-tagging", tags).body(vec![0; size]).send().expect(200);
        }
        let without_rules = store.s3().create_bucket("lasting");
        without_rules.put("logs/a", "x");
        run_lifecycle(&store);
        assert_eq!(bucket.list().len(), kept.len() + expiring.len(), "only the dated rule is due");

        let bucket = travel(&mut store, &bucket, 3);
        bucket.put("logs/fresh", "x");
        run_lifecycle(&store);
        bucket.head("logs/fresh");
        bucket.delete("logs/fresh");
        assert_eq!(bucket.list(), kept.map(|(key, ..)| key));
        assert_eq!(bucket.client.bucket(&without_rules.name).list(), ["logs/a"]);
    }
}

#[test]
fn old_versions_lone_markers_and_stale_uploads_expire() {
    let mut store = Store::start();
    let noncurrent = |more| {
        format!("<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>{more}</NoncurrentVersionExpiration>")
    };
    let abort =
        "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    let document = rules(&[
        ("<Prefix>current</Prefix>", AFTER_A_DAY),
        ("<Prefix>old</Prefix>", &noncurrent("")),
        ("<Prefix>keep-two</Prefix>", &noncurrent("<NewerNoncurrentVersions>2</NewerNoncurrentVersions>")),
        (
            "<Prefix>marker</Prefix>",
            "<Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>",
        ),
        ("<Prefix>upload</Prefix>", abort),
    ]);
    let bucket = bucket_with_rules(&store, "versions", document);
    bucket.enable_versioning();
    let write = |key, count| (0..count).map(|_| bucket.put(key, "x").version()).collect::<Vec<_>>();
    let [current, old, keep_two] = [write("current", 1), write("old", 3), write("keep-two", 5)];
    write("marker-over-data", 1);
    ["marker-alone", "marker-over-data"].iter().for_each(|key| drop(bucket.delete(key)));
    let [_, elsewhere] = ["upload", "elsewhere"].map(|key| bucket.create_upload(key));

    let bucket = travel(&mut store, &bucket, 3);
    // The version that this replaces is three days old, but has been noncurrent for none.
    let newest = bucket.put("old", "x").version();
    let fresh = bucket.create_upload("upload");
    run_lifecycle(&store);

    bucket.request("GET", "current").send().expect(404).expect_header("x-amz-delete-marker", true);
    assert_eq!(versions(&bucket, "current")[1..], current);
    assert_eq!(versions(&bucket, "old"), [newest.as_str(), &old[2]]);
    assert_eq!(versions(&bucket, "keep-two"), [4, 3, 2].map(|n| keep_two[n].as_str()));
    assert_eq!(["marker-alone", "marker-over-data"].map(|key| versions(&bucket, key).len()), [0, 2]);
    assert_eq!(bucket.setting("", "uploads").elements("UploadId"), [elsewhere, fresh]);
}

#[test]
fn an_object_says_when_it_will_expire() {
    let site = site();
    site.configure("", "lifecycle", rules(&[("<Prefix>logs/</Prefix>", AFTER_A_DAY)])).expect(200);
    let midnight = || from_now(2 * DAY).strftime("%a, %d %b %Y 00:00:00 GMT").to_string();
    let (before, put, after) = (midnight(), site.put("logs/a", "x"), midnight());
    let said = put.required_header("x-amz-expiration");
    assert!([before, after].iter().any(|date| said == format!(r#"expiry-date="{date}", rule-id="rule-0""#)), "{said}");
    site.head("logs/a").expect_header("x-amz-expiration", said);
    assert_eq!(site.put("other", "x").header("x-amz-expiration"), None);

    site.request("DELETE", "").query("lifecycle", "").send().expect(204);
    site.setting("", "lifecycle").expect_error(404, "NoSuchLifecycleConfiguration");
    assert_eq!(site.head("logs/a").header("x-amz-expiration"), None);
}

/// A filter that was read as empty would expire the whole bucket.
#[test]
fn a_rule_that_could_be_misread_is_refused() {
    let site = site();
    let tag = "<Tag><Key>a</Key><Value>1</Value></Tag>";
    for document in [
        rules(&[("<Prefx>logs/</Prefx>", AFTER_A_DAY)]),
        rules(&[("logs/", AFTER_A_DAY)]),
        rules(&[("<Prefix>a</Prefix><Prefix>b</Prefix>", AFTER_A_DAY)]),
        rules(&[("<Prefix><Name>logs/</Name></Prefix>", AFTER_A_DAY)]),
        rules(&[(&format!("<Prefix>a</Prefix>{tag}"), AFTER_A_DAY)]),
        rules(&[(&format!("<And><Tags>{tag}</Tags></And>"), AFTER_A_DAY)]),
        rules(&[("", &format!("<Prefix>logs/</Prefix>{AFTER_A_DAY}"))]),
        rules(&[("", "<Expiration><Days>0</Days></Expiration>")]),
        rules(&[("", "<Expiration><Days>1.5</Days></Expiration>")]),
        rules(&[("", "<Expiration><Date>2030-01-01T12:00:00Z</Date></Expiration>")]),
        rules(&[("", "")]),
        rules(&[("", AFTER_A_DAY)]).replace("Enabled", "enabled"),
        rules(&[("", AFTER_A_DAY), ("", AFTER_A_DAY)]).replace("rule-1", "rule-0"),
    ] {
        assert_eq!(site.configure("", "lifecycle", &document).status, 400, "{document}");
    }
    site.setting("", "lifecycle").expect_error(404, "NoSuchLifecycleConfiguration");
}
