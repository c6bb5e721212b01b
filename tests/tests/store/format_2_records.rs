//! The records that format 2 added to the catalog, for its fixture: quotas, grants, policies, imports and the outbox.

use tomos_tests::{Store, unused_address};

const WRITER_KEY: [&str; 2] = ["FIXTUREWRITERKEY0001", "another-made-up-secret"];
const POLICY: &str = r#"{"Statement":[{"Effect":"Deny","Action":"s3:DeleteObject","Resource":"*"}]}"#;
const REPLICATION: &str = "<ReplicationConfiguration><Role/><Rule><ID>copy</ID><Status>Enabled</Status><Prefix/>\
    <Destination><Bucket>arn:tomos:replication::gone:copy</Bucket></Destination></Rule></ReplicationConfiguration>";
const NOTIFICATION: &str = "<NotificationConfiguration><QueueConfiguration><Id>tell</Id>\
    <Queue>arn:tomos:sqs::gone:webhook</Queue><Event>s3:ObjectCreated:*</Event></QueueConfiguration>\
    </NotificationConfiguration>";

pub(crate) fn write(store: &Store) {
    store.s3().create_bucket("limited").put("kept", "bytes");
    let policy = store.path("policy.json");
    std::fs::write(&policy, POLICY).unwrap();
    let key = format!("key create writer --access-key {} --secret-key {}", WRITER_KEY[0], WRITER_KEY[1]);
    for command in ["user add writer", &key, "bucket grant limited writer --write", "bucket quota limited --size 1kB"] {
        store.cli(command).succeeds();
    }
    store.cli("user policy writer").arg(policy).succeeds();

    let source = Store::builder().drives(3).start();
    let original = source.s3().create_bucket("imported");
    original.enable_versioning();
    let [deleted, ..] = ["deleted", "older", "newer"].map(|body| original.put("key", body).version());
    store.remote_add("source", &source.s3_url()).succeeds();
    store.cli("import source --wait").succeeds();
    store.s3().bucket("imported").request("DELETE", "key").query("versionId", &deleted).send().expect(204);

    // The targets are removed, so that what waits for them stays and whoever opens the fixture calls nobody.
    let nowhere = format!("http://{}", unused_address());
    store.remote_add("gone", &nowhere).succeeds();
    store.cli(&format!("webhook add gone {nowhere}")).succeeds();
    let queued = store.s3().create_bucket("queued");
    queued.enable_versioning();
    queued.configure("", "replication", REPLICATION).expect(200);
    let notification = queued.request("PUT", "").query("notification", "").document(NOTIFICATION);
    notification.header("x-amz-skip-destination-validation", "true").send().expect(200);
    queued.put("key", "waiting");
    ["remote remove gone --yes", "webhook remove gone --yes"].iter().for_each(|it| drop(store.cli(it).succeeds()));
}

pub(crate) fn read(store: &Store) {
    let limited = store.s3().with_key(WRITER_KEY[0], WRITER_KEY[1]).bucket("limited");
    assert_eq!(limited.get("kept"), b"bytes");
    limited.request("DELETE", "kept").send().expect_denied();
    limited.request("PUT", "large").body(vec![0; 2000]).send().expect_error(403, "QuotaExceeded");

    let imported = store.s3().bucket("imported");
    let ids = imported.request("GET", "").query("versions", "").send().expect(200).elements("VersionId");
    let body_of = |id: &String| imported.request("GET", "key").query("versionId", id).send().expect(200).text();
    assert_eq!(ids.iter().map(body_of).collect::<Vec<_>>(), ["newer", "older"]);
    assert!(store.cli("remote list").succeeds().contains("source"));
    assert!(store.cli("import source --status").succeeds().contains("3 versions copied"));

    store.s3().bucket("queued").request("HEAD", "key").send().expect_header("x-amz-replication-status", "PENDING");
    store.wait_for_status("an event and a replica to be waiting", |status| {
        status["rules"].as_array().is_some_and(|rules| rules.len() == 2 && rules.iter().all(|it| it["backlog"] == 1))
    });
}
