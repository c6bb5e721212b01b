//! What holds for every configuration document, and for the features that are not built.

use tomos_tests::Bucket;

use crate::lifecycle::{AFTER_A_DAY, rules};
use crate::site::{site, sites};
use crate::{acls, cors, encryption, object_lock, policies, tagging, versioning};

/// Each setting with a valid document, in an order in which they can be put.
fn documents(bucket: &Bucket) -> [(&'static str, String); 10] {
    let policy = serde_json::json!({"Statement": [policies::statement(bucket, "Allow", "bob", "s3:GetObject", "/é*")]});
    [
        ("acl", acls::grant_to("bob", "READ")),
        ("cors", cors::RULES.into()),
        ("encryption", encryption::default_encryption("<SSEAlgorithm>AES256</SSEAlgorithm>")),
        ("lifecycle", rules(&[("<Prefix>é &amp; co/</Prefix>", AFTER_A_DAY)])),
        ("versioning", versioning::status("Enabled")),
        ("object-lock", object_lock::default_retention("GOVERNANCE", 1)),
        ("ownershipControls", acls::ownership("BucketOwnerPreferred")),
        ("policy", format!("{policy:#}")),
        ("publicAccessBlock", acls::block("BlockPublicAcls")),
        ("tagging", tagging::tag_set(&[("café", "1")])),
    ]
}

/// Puts a setting, and gives it as it is then shown.
#[track_caller]
fn put(bucket: &Bucket, setting: &str, document: impl AsRef<[u8]>) -> String {
    let response = bucket.configure("", setting, document);
    assert!(matches!(response.status, 200 | 204), "{setting}: {response:?}");
    let shown = bucket.setting("", setting).expect(200);
    if setting == "policy" { shown.json().to_string() } else { shown.text() }
}

#[test]
fn a_malformed_document_leaves_the_old_setting() {
    for site in sites() {
        for (setting, document) in documents(&site) {
            let shown = put(&site, setting, &document);
            let (cut, doubled) = (&document.as_bytes()[..document.len() - 3], document.repeat(2));
            for broken in [cut, doubled.as_bytes(), b"<Other/>", b"[]", b"\xFF\xFF\0"] {
                let refusal = site.configure("", setting, broken);
                let is_malformed = refusal.status == 400 && refusal.element("Code").starts_with("Malformed");
                assert!(is_malformed, "{setting} as {}: {refusal:?}", broken.escape_ascii());
            }
            site.configure("", setting, "").expect(400);
            let corrupted = site.request("PUT", "").query(setting, "").document("other").body(&document);
            corrupted.send().expect_error(400, "BadDigest");

            let now = site.setting("", setting).expect(200);
            assert_eq!(if setting == "policy" { now.json().to_string() } else { now.text() }, shown);
            assert_eq!(put(&site, setting, now.body), shown, "what is shown can be put back");
        }
    }
}

#[test]
fn a_document_means_the_same_however_an_editor_saved_it() {
    let site = site();
    for (setting, document) in documents(&site) {
        let shown = put(&site, setting, &document);
        let windows = format!("\u{FEFF}{}\r\n\r\n", document.replace("><", ">\n\t<").replace('\n', "\r\n"));
        assert_eq!(put(&site, setting, &windows), shown);
        // What PowerShell's `>` writes.
        let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(put(&site, setting, utf16), shown);
    }
}

#[test]
fn what_is_not_built_says_so_and_changes_nothing() {
    let site = site();
    site.put("key", "earlier");
    for (feature, document) in [
        ("notification", "<NotificationConfiguration><EventBridgeConfiguration/></NotificationConfiguration>"),
        ("inventory", "<InventoryConfiguration/>"),
        ("accelerate", "<AccelerateConfiguration><Status>Enabled</Status></AccelerateConfiguration>"),
        ("logging", "<BucketLoggingStatus><LoggingEnabled/></BucketLoggingStatus>"),
    ] {
        site.configure("", feature, document).expect_error(501, "NotImplemented");
    }
    let sts = site.client.request("POST", "/").header("content-type", "application/x-www-form-urlencoded");
    for request in [
        site.request("POST", "key").query("select", "").query("select-type", "2"),
        site.request("POST", "key").query("restore", ""),
        site.request("PUT", "key").query("inventedNextYear", ""),
        site.request("GET", "key").query("inventedNextYear", ""),
        site.request("GET", "").query("inventedNextYear", ""),
        site.request("GET", "key").query("part", "").query("partNumber", "1").query("uploadId", "x"),
        site.request("PUT", "key").header("x-amz-object-lock-event-hold", "ON"),
        site.request("PUT", "key").header("x-amz-if-invented-next-year", "x"),
        site.request("PUT", "key").header("x-amz-server-side-encryption-invented", "x"),
        site.request("PUT", "key").header("x-amz-storage-class", "GLACIER"),
        site.request("PUT", "key").header("if-unmodified-since", "Thu, 01 Jan 2015 00:00:00 GMT"),
        site.request("DELETE", "key").header("if-none-match", "*"),
        site.request("DELETE", "key").query("tagging", "").header("if-match", "x"),
        site.request("PUT", "key").header("x-amz-write-offset-bytes", 7),
        sts.body("Action=CreateRole&Version=2010-05-08"),
    ] {
        request.send().expect_error(501, "NotImplemented");
    }
    let transition = rules(&[("", "<Transition><Days>30</Days><StorageClass>GLACIER</StorageClass></Transition>")]);
    site.configure("", "lifecycle", transition).expect_error(501, "NotImplemented");
    site.request("PATCH", "key").send().expect_error(405, "MethodNotAllowed");
    assert_eq!(site.get("key"), b"earlier");
}
