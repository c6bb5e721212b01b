//! The details of Amazon's answers that clients depend on, and the oddities of theirs that Amazon puts up with.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use crate::encryption::{CUSTOMER_KEY, Kind};
use crate::site::{KMS_KEY, site, sites, unused_name};

#[test]
fn errors_carry_the_elements_that_clients_read() {
    let site = site();
    site.put("empty", "");
    let (name, get) = (site.name.as_str(), |key| site.request("GET", key));
    for (request, element, value) in [
        (get("empty").header("range", "bytes=0-8388607"), "ActualObjectSize", "0"),
        (get("empty").header("range", "bytes=0-9"), "RangeRequested", "bytes=0-9"),
        (get("empty").header("if-match", "x"), "Condition", "If-Match"),
        (site.request("PUT", "empty").header("if-none-match", "*"), "Condition", "If-None-Match"),
        (site.copy("empty", "b").header("x-amz-copy-source-if-match", "x"), "Condition", "x-amz-copy-source-If-Match"),
        (get("a<b"), "Key", "a<b"),
        (site.copy("source", "target"), "Key", "source"),
        (site.client.request("GET", "/no-such-bucket"), "BucketName", "no-such-bucket"),
        (site.request("DELETE", ""), "BucketName", name),
        (get("").query("policy", ""), "BucketName", name),
        (get("empty").query("uploadId", "x"), "UploadId", "x"),
        (get("empty").query("versionId", "x"), "ArgumentName", "versionId"),
        (get("").query("encoding-type", "x"), "ArgumentValue", "x"),
        (site.request("PATCH", "empty"), "Method", "PATCH"),
        (site.request("PUT", "b").header("x-amz-storage-class", "x"), "StorageClassRequested", "x"),
    ] {
        assert_eq!(request.send().element(element), value);
    }
    site.anonymous("HEAD", "").send().expect(403).expect_header("x-amz-bucket-region", "us-east-1");
}

#[test]
fn listings_have_whole_seconds_and_bare_quotes() {
    let site = site();
    let etag = site.put("key", "x").etag();
    let copied = site.copy("key", "key2").send().element("LastModified");
    for listing in [site.request("GET", "").send(), site.setting("", "versions")] {
        assert!(listing.text().contains(&format!("<ETag>{etag}</ETag>")) && !listing.text().contains('&'));
        assert!(listing.elements("LastModified").iter().all(|time| time.ends_with(".000Z")));
        assert_eq!(listing.elements("LastModified")[1], copied);
    }
}

#[test]
fn a_bucket_is_made_with_its_tags_and_its_other_settings_read_as_unset() {
    for site in sites() {
        let bucket = site.client.bucket(&unused_name());
        let tags = "<Tags><Tag><Key>team</Key><Value>a</Value></Tag></Tags>";
        let create =
            bucket.request("PUT", "").body(format!("<CreateBucketConfiguration>{tags}</CreateBucketConfiguration>"));
        create.send().expect(200);
        assert_eq!(bucket.setting("", "tagging").expect(200).element("Key"), "team");
        create.send().expect_error(409, "BucketAlreadyOwnedByYou");
        for setting in ["abac", "accelerate", "default-storage-class", "logging", "notification", "requestPayment"] {
            bucket.configure("", setting, bucket.setting("", setting).expect(200).body).expect(200);
        }
        assert_eq!(bucket.setting("", "requestPayment").element("Payer"), "BucketOwner");
        assert_eq!(bucket.setting("", "metrics").element("IsTruncated"), "false");
        bucket.setting("", "replication").expect_error(404, "ReplicationConfigurationNotFoundError");
        bucket.setting("", "website").expect_error(404, "NoSuchWebsiteConfiguration");
    }
}

#[test]
fn lifecycle_rules_keep_their_minimum_size_for_transitions() {
    let (site, header) = (site(), "x-amz-transition-default-minimum-object-size");
    let rule = "<Rule><Status>Enabled</Status><Filter/><Expiration><Days>9</Days></Expiration></Rule>";
    let put = site
        .request("PUT", "")
        .query("lifecycle", "")
        .body(format!("<LifecycleConfiguration>{rule}</LifecycleConfiguration>"));
    for (sent, shown) in [("varies_by_storage_class", "varies_by_storage_class"), ("", "all_storage_classes_128K")] {
        put.clone().header(header, sent).send().expect(200).expect_header(header, shown);
        site.setting("", "lifecycle").expect_header(header, shown);
    }
    put.header(header, "other").send().expect_error(400, "InvalidRequest");
}

#[test]
fn a_block_on_customers_keys_stops_every_new_write_with_one() {
    for site in sites() {
        let key = Kind::Customer(CUSTOMER_KEY).key();
        site.request("PUT", "old").headers(&key).body("x").send().expect(200);
        let upload = site.request("POST", "parts").query("uploads", "").headers(&key).send().element("UploadId");
        let rule =
            "<Rule><BlockedEncryptionTypes><EncryptionType>SSE-C</EncryptionType></BlockedEncryptionTypes></Rule>";
        let root = "ServerSideEncryptionConfiguration";
        site.configure("", "encryption", format!("<{root}>{rule}</{root}>")).expect(200);
        assert_eq!(site.setting("", "encryption").element("EncryptionType"), "SSE-C");
        site.put("plain", "x");
        let create = site.request("POST", "new").query("uploads", "");
        for request in [site.request("PUT", "new"), site.copy("plain", "new"), create, site.part("parts", &upload, 1)] {
            request.headers(&key).send().expect_denied();
        }
        site.request("GET", "old").headers(&key).send().expect(200);
        site.request("DELETE", "").query("encryption", "").send().expect(204);
        site.request("PUT", "new").headers(&key).send().expect(200);
    }
}

#[test]
fn a_named_key_may_come_as_an_arn_or_an_alias_and_with_an_empty_context() {
    let site = site();
    let put = site.request("PUT", "key").header("x-amz-server-side-encryption", "aws:kms").body("x");
    let with = |name: &str, context: &str| {
        let put = put.clone().header("x-amz-server-side-encryption-aws-kms-key-id", name);
        put.header("x-amz-server-side-encryption-context", BASE64_STANDARD.encode(context)).send()
    };
    for front in ["", "alias/", "arn:aws:kms:eu-west-1:111122223333:key/", "arn:aws:kms:::alias/"] {
        with(&format!("{front}{KMS_KEY}"), "{}").expect(200);
        assert_eq!(site.get("key"), b"x");
    }
    with("alias/other", "{}").expect_error(400, "KMS.NotFoundException");
    with(KMS_KEY, r#"{"a":"b"}"#).expect_error(501, "NotImplemented");
}

#[test]
fn a_storage_class_is_stored_and_shown_and_not_inherited() {
    let (site, header) = (site(), "x-amz-storage-class");
    site.request("PUT", "a").header(header, "STANDARD_IA").send().expect(200);
    site.copy("a", "b").send().expect(200);
    site.copy("b", "c").header(header, "REDUCED_REDUNDANCY").send().expect(200);
    let upload = site.request("POST", "d").query("uploads", "").header(header, "GLACIER_IR").send().element("UploadId");
    assert_eq!(site.setting("", "uploads").element("StorageClass"), "GLACIER_IR");
    site.completion("d", &upload, &[(1, site.upload_part("d", &upload, 1, "x"))]).send().expect(200);
    let listed = site.request("GET", "").send().elements("StorageClass");
    assert_eq!(listed, ["STANDARD_IA", "STANDARD", "REDUCED_REDUNDANCY", "GLACIER_IR"]);
    assert_eq!([site.head("a").header(header), site.head("b").header(header)], [Some("STANDARD_IA"), None]);
}

#[test]
fn an_empty_optional_header_is_an_absent_one() {
    let site = site();
    for name in
        ["storage-class", "acl", "server-side-encryption", "object-lock-mode", "checksum-crc32", "grant-read", "mfa"]
    {
        site.request("PUT", "key").header(&format!("x-amz-{name}"), "").body("x").send().expect(200);
    }
    // These would overwrite the object with what was not meant.
    site.request("PUT", "key").header("x-amz-copy-source", "").send().expect(400);
    site.request("PUT", "key").header("if-match", "").send().expect(412);
    assert_eq!(site.get("key"), b"x");
}

#[test]
fn documents_may_have_the_names_that_released_sdks_give_them() {
    let site = site();
    let versioning =
        "<VersioningConfiguration><Status>Enabled</Status><MFADelete>Disabled</MFADelete></VersioningConfiguration>";
    site.configure("", "versioning", versioning).expect(200);
    site.configure("", "versioning", versioning.replace("Disabled", "Enabled")).expect(501);
    let rule = "<Rule><Status>Enabled</Status><Filter/><Expiration><Days>9</Days></Expiration></Rule>";
    for (root, status) in [("BucketLifecycleConfiguration", 200), ("LifeCycleConfiguration", 200), ("Tagging", 400)] {
        site.configure("", "lifecycle", format!("<{root}>{rule}</{root}>")).expect(status);
    }
    let upload = site.create_upload("key");
    let part =
        format!("<Part><PartNumber>1</PartNumber><ETag>{}</ETag></Part>", site.upload_part("key", &upload, 1, "x"));
    let completion = format!("<CompletedMultipartUpload>{part}</CompletedMultipartUpload>");
    site.request("POST", "key").query("uploadId", &upload).body(completion).send().expect(200);
}

#[test]
fn a_page_may_add_a_bare_parameter_to_a_public_url() {
    let site = site();
    site.request("PUT", "key").header("x-amz-acl", "public-read").send().expect(200);
    site.anonymous("GET", "key").query("v2", "").send().expect(200);
}

#[test]
fn an_md5_checksum_is_verified_and_kept() {
    let (site, header, sum) = (site(), "x-amz-checksum-md5", BASE64_STANDARD.encode(Md5::digest("x")));
    site.request("PUT", "key").header(header, &sum).body("y").send().expect_error(400, "BadDigest");
    site.request("PUT", "key").header(header, &sum).body("x").send().expect(200);
    site.request("HEAD", "key").header("x-amz-checksum-mode", "ENABLED").send().expect_header(header, sum);
}

#[test]
fn an_abort_can_depend_on_when_the_upload_began() {
    let site = site();
    let abort = site.request("DELETE", "key").query("uploadId", &site.create_upload("key"));
    let began: jiff::Timestamp = site.setting("", "uploads").element("Initiated").parse().unwrap();
    for (time, status) in [(began - jiff::SignedDuration::from_secs(1), 412), (began, 204)] {
        let time = time.strftime("%a, %d %b %Y %H:%M:%S GMT");
        abort.clone().header("x-amz-if-match-initiated-time", time).send().expect(status);
    }
}
