//! Policies and settings that must not mean less, or more, than they say.

use serde_json::{Value, json};

use super::{PARTS, S3, send, start};

async fn deny(s3: &S3, action: &str, condition: Value) -> u16 {
    let statement =
        json!({ "Effect": "Deny", "Principal": "*", "Action": action, "Resource": "*", "Condition": condition });
    send(s3, "owner", "PUT /own").await;
    send(s3, "owner", &format!("PUT /own?policy||{}", json!({ "Statement": statement }))).await.status
}

#[tokio::test]
async fn parts_are_judged_by_the_request_that_began_their_upload() {
    let s3 = start().await;
    send(&s3, "owner", "PUT /own").await;
    let plain = send(&s3, "owner", "POST /own/key?uploads").await;
    deny(&s3, "s3:PutObject", json!({ "Null": { "s3:x-amz-server-side-encryption": true } })).await;
    assert!(!send(&s3, "owner", "POST /own/key?uploads").await.is_allowed());
    let encrypted = send(&s3, "owner", "POST /own/key?uploads|x-amz-server-side-encryption: AES256").await;
    for (upload, header, allowed) in [(encrypted, "", true), (plain, "x-amz-server-side-encryption: AES256", false)] {
        let part = format!("PUT /own/key?partNumber=1&uploadId={}|{header}", upload.element("UploadId").unwrap());
        assert_eq!(send(&s3, "owner", &part).await.is_allowed(), allowed);
    }
}

#[tokio::test]
async fn a_bucket_policy_lets_nobody_complete_an_upload_that_it_could_not_begin() {
    let s3 = start().await;
    send(&s3, "owner", "PUT /own").await;
    let allow =
        json!({ "Effect": "Allow", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::own/*" });
    assert!(send(&s3, "owner", &format!("PUT /own?policy||{}", json!({ "Statement": [allow] }))).await.is_allowed());
    for caller in ["other", ""] {
        for (headers, allowed) in [("", true), ("x-amz-acl: public-read", false)] {
            let begun = send(&s3, "owner", &format!("POST /own/key?uploads|{headers}")).await;
            let upload = format!("/own/key?uploadId={}", begun.element("UploadId").unwrap());
            assert!(send(&s3, caller, &format!("PUT {upload}&partNumber=1")).await.is_allowed());
            let completion = send(&s3, caller, &format!("POST {upload}||{PARTS}")).await;
            assert_eq!(completion.is_allowed(), allowed, "{caller:?} completing with {headers}");
        }
    }
}

#[tokio::test]
async fn completing_the_upload_of_another_needs_the_permissions_that_beginning_it_would() {
    let s3 = start().await;
    s3.0.objects.blobs().raise_level().await.unwrap();
    send(&s3, "owner", "PUT /own|x-amz-bucket-object-lock-enabled: true").await;
    let compliance = json!({ "StringEquals": { "s3:object-lock-mode": "COMPLIANCE" } });
    let policy = json!({ "Statement": [
        { "Effect": "Allow", "Action": ["s3:PutObject", "s3:PutObjectRetention"], "Resource": "arn:aws:s3:::own/*" },
        { "Effect": "Deny", "Action": "s3:PutObjectRetention", "Resource": "*", "Condition": compliance },
    ] });
    s3.set_user_policy("other", Some(&policy.to_string())).await.unwrap();
    let lock = "x-amz-object-lock-retain-until-date: 2200-01-01T00:00:00Z, x-amz-object-lock-mode:";
    for (headers, allowed) in [
        (String::new(), true),
        (format!("{lock} GOVERNANCE"), true),
        (format!("{lock} COMPLIANCE"), false),
        ("x-amz-object-lock-legal-hold: ON".to_owned(), false),
        ("x-amz-tagging: class=public".to_owned(), false),
        ("x-amz-acl: public-read".to_owned(), false),
    ] {
        let begin = format!("POST /own/key?uploads|{headers}");
        assert_eq!(send(&s3, "other", &begin).await.is_allowed(), allowed, "beginning with {headers}");
        let upload = format!("/own/key?uploadId={}", send(&s3, "owner", &begin).await.element("UploadId").unwrap());
        assert!(send(&s3, "owner", &format!("PUT {upload}&partNumber=1")).await.is_allowed());
        let completion = send(&s3, "other", &format!("POST {upload}||{PARTS}")).await;
        assert_eq!(completion.is_allowed(), allowed, "completing with {headers}");
    }
}

#[tokio::test]
async fn a_copy_is_judged_by_the_tags_that_it_will_have() {
    let s3 = start().await;
    send(&s3, "owner", "PUT /own").await;
    send(&s3, "owner", "PUT /own/source|x-amz-tagging: class=public").await;
    deny(&s3, "s3:PutObject", json!({ "StringNotEquals": { "s3:RequestObjectTag/class": "private" } })).await;
    let copy = "PUT /own/copy|x-amz-copy-source: own/source, x-amz-tagging: class=private, x-amz-tagging-directive:";
    assert!(!send(&s3, "owner", &format!("{copy} COPY")).await.is_allowed());
    assert!(send(&s3, "owner", &format!("{copy} REPLACE")).await.is_allowed());
}

#[tokio::test]
async fn a_deny_that_fits_none_of_its_resources_is_refused_with_the_one_to_add() {
    let s3 = start().await;
    send(&s3, "owner", "PUT /own").await;
    for (action, resource, missing) in [
        ("s3:DeleteObject", "own", Some("arn:aws:s3:::own/*")),
        ("s3:DeleteBucket", "own/*", Some("arn:aws:s3:::own")),
        ("s3:Delete*", "own", None),
        ("s3:DeleteBucket", "own*", None),
    ] {
        let resource = format!("arn:aws:s3:::{resource}");
        let statement = json!({ "Effect": "Deny", "Principal": "*", "Action": action, "Resource": resource });
        let reply = send(&s3, "owner", &format!("PUT /own?policy||{}", json!({ "Statement": statement }))).await;
        assert_eq!(reply.element("Message").and_then(|message| message.rsplit("; add ").next()), missing);
    }
}

#[tokio::test]
async fn a_deny_is_either_enforced_or_refused() {
    let s3 = start().await;
    assert_eq!(deny(&s3, "s3:Delete*", json!({ "StringEquals": { "s3:ExistingObjectTag/keep": "yes" } })).await, 400);
    assert_eq!(deny(&s3, "s3:GetObjectAttributes", json!({})).await, 204);
    send(&s3, "owner", "PUT /own/key").await;
    assert!(!send(&s3, "owner", "GET /own/key?attributes|x-amz-object-attributes: ETag").await.is_allowed());
}

#[tokio::test]
async fn a_version_or_an_entity_tag_that_is_empty_or_has_markup_does_not_widen_a_deletion() {
    let s3 = start().await;
    send(&s3, "owner", "PUT /own").await;
    send(&s3, "owner", "PUT /own/key||content").await;
    for (name, refusal) in [("VersionId", "InvalidArgument"), ("ETag", "PreconditionFailed")] {
        let empty = format!("POST /own?delete||<Delete><Object><Key>key</Key><{name}/></Object></Delete>");
        assert_eq!(send(&s3, "owner", &empty).await.element("Code"), Some(refusal), "{name}");
        let object = format!("<Object><Key>key</Key><{name}><Value>another</Value></{name}></Object>");
        let reply = send(&s3, "owner", &format!("POST /own?delete||<Delete>{object}</Delete>")).await;
        assert_eq!(reply.element("Code"), Some("MalformedXML"), "{name}");
        assert_eq!(send(&s3, "owner", "GET /own/key").await.body, "content");
    }
}

#[tokio::test]
async fn markup_in_a_lifecycle_prefix_does_not_widen_the_rule() {
    let s3 = start().await;
    send(&s3, "owner", "PUT /own").await;
    let rule = "<Status>Enabled</Status><Prefix><Value>tmp/</Value></Prefix><Expiration><Days>1</Days></Expiration>";
    let put = format!("PUT /own?lifecycle||<LifecycleConfiguration><Rule>{rule}</Rule></LifecycleConfiguration>");
    assert_eq!(send(&s3, "owner", &put).await.element("Code"), Some("MalformedXML"));
}
