//! `tomos import` from real stores.

use tomos_tests::{Bucket, Ceph, Proxy, Store, Tool, assert_same_bytes, payload, wait_until};

use crate::{MIB, SSE, encrypting_store, history, put_in_parts, small_store, versioned_bucket};

const LISTED: [&str; 6] = ["Key", "VersionId", "IsLatest", "LastModified", "ETag", "Size"];
const CUSTOMER_KEY: [(&str, &str); 3] = [
    ("x-amz-server-side-encryption-customer-algorithm", "AES256"),
    ("x-amz-server-side-encryption-customer-key", "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="),
    ("x-amz-server-side-encryption-customer-key-md5", "cLyPS3KoaSFGi/joRB3OUQ=="),
];

fn import(store: &Store) -> Tool {
    store.cli("import old --wait")
}

/// Gives the bucket `site` a policy of one statement.
fn deny_to_all(site: &Bucket, action: &str) {
    let statement =
        format!(r#"{{"Effect":"Deny","Principal":"*","Action":"{action}","Resource":"arn:aws:s3:::site"}}"#);
    site.configure("", "policy", format!(r#"{{"Statement":[{statement}]}}"#)).expect(204);
}

fn version_of(bucket: &Bucket, method: &str, key: &str, id: &str) -> tomos_tests::Response {
    bucket.request(method, key).query("versionId", id).send()
}

#[test]
fn ceph_lists_the_same_versions_as_the_store_that_imported_from_it() {
    let (ceph, store) = (Ceph::start(), small_store());
    let script = store.python("clients/import_from_peer.py").env("TOMOS", Tool::tomos_path());
    script.env("PEER_URL", format!("http://{}", ceph.s3_address)).limit(std::time::Duration::from_secs(600)).succeeds();
}

#[test]
fn history_attributes_and_settings_arrive_on_both_catalogs() {
    let old = encrypting_store();
    old.cli("kms create theirs").succeeds();
    let source = old.s3().create_bucket("photos");
    source.put("a/../odd//key+ %", "from before versioning");
    source.enable_versioning();
    source
        .configure(
            "",
            "object-lock",
            "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>",
        )
        .expect(200);
    let described = [
        ("x-amz-meta-colour", "grün"),
        ("x-amz-tagging", "a=b"),
        ("x-amz-object-lock-legal-hold", "ON"),
        ("x-amz-checksum-algorithm", "CRC32C"),
    ];
    let held = source.request("PUT", "a/../odd//key+ %").headers(&described).body("held").send().expect(200).version();
    for round in 0..9 {
        source.put("busy", [round]);
        source.delete("busy");
    }
    let uneven = put_in_parts(&source, "parts", &[5 * MIB, 6 * MIB, 1]);
    source.request("PUT", "managed").header(SSE, "AES256").body("secret").send().expect(200);
    source
        .request("PUT", "named")
        .header(SSE, "aws:kms")
        .header(&format!("{SSE}-aws-kms-key-id"), "theirs")
        .body("secret")
        .send()
        .expect(200);
    let expire = "<LifecycleConfiguration><Rule><Status>Enabled</Status><Filter/><Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>";
    source.configure("", "lifecycle", expire).expect(200);
    source.request("PUT", "").query("acl", "").header("x-amz-acl", "public-read").send().expect(200);
    for new in
        [encrypting_store(), Store::builder().drives(3).postgres().env("TOMOS_MASTER_KEY", crate::MASTER_KEY).start()]
    {
        new.remote_add("old", &old.s3_url()).succeeds();
        assert!(import(&new).succeeds().contains("23 versions copied"));
        let copy = new.s3().bucket("photos");
        assert_eq!(history(&copy, &LISTED), history(&source, &LISTED));
        assert_same_bytes("parts", &copy.get("parts"), &uneven);
        copy.request("HEAD", "parts").query("partNumber", "2").send().expect_header("content-length", 6 * MIB);
        let head = |bucket: &Bucket| {
            bucket.request("HEAD", "a/../odd//key+ %").header("x-amz-checksum-mode", "ENABLED").send()
        };
        for name in
            ["x-amz-meta-colour", "x-amz-tagging-count", "x-amz-object-lock-legal-hold", "x-amz-checksum-crc32c"]
        {
            head(&copy).expect_header(name, head(&source).required_header(name));
        }
        version_of(&copy, "DELETE", "a/../odd//key+ %", &held).expect_denied();
        assert_eq!(version_of(&copy, "GET", "a/../odd//key+ %", "null").text(), "from before versioning");
        for key in ["managed", "named"] {
            assert_eq!(copy.request("GET", key).send().expect_header(SSE, "AES256").text(), "secret");
        }
        assert_eq!(copy.setting("", "lifecycle").element("Status"), "Disabled");
        copy.request("GET", "").anonymous().send().expect(200);

        copy.configure("", "lifecycle", expire).expect(200);
        assert!(import(&new).succeeds().contains("0 versions copied, 23 here already"));
        assert_eq!(copy.setting("", "lifecycle").element("Status"), "Enabled");
    }
}

#[test]
fn a_later_run_never_overwrites_a_local_write_or_undoes_a_local_delete() {
    let (old, new) = (small_store(), small_store());
    let (source, plain) = (versioned_bucket(&old, "kept"), old.s3().create_bucket("plain"));
    let ids = ["written", "hidden", "destroyed"].map(|key| source.put(key, "first").version());
    ["written", "deleted", "untouched"].into_iter().for_each(|key| drop(plain.put(key, "first")));
    new.remote_add("old", &old.s3_url()).succeeds();
    import(&new).succeeds();

    let late = ["written", "hidden"].map(|key| source.put(key, "late").version());
    ["written", "deleted", "untouched", "not here yet"].into_iter().for_each(|key| drop(plain.put(key, "late")));
    let (copy, plain_copy) = (new.s3().bucket("kept"), new.s3().bucket("plain"));
    let local = copy.put("written", "local").version();
    copy.delete("hidden");
    version_of(&copy, "DELETE", "destroyed", &ids[2]).expect(204);
    plain_copy.put("written", "local");
    plain_copy.delete("deleted");
    plain_copy.delete("not here yet");
    assert!(import(&new).succeeds().contains("3 versions copied, 2 here already, 4 deleted or overwritten here"));
    assert_eq!((copy.list(), copy.get("written")), (vec!["written".to_owned()], b"local".to_vec()));
    assert_eq!(history(&copy, &["VersionId"])[0][3..], [local.clone(), late[0].clone(), ids[0].clone()]);
    assert_eq!(plain_copy.list(), ["untouched", "written"]);
    assert_eq!([plain_copy.get("untouched"), plain_copy.get("written")], [&b"late"[..], b"local"]);
    version_of(&copy, "DELETE", "written", &local).expect(204);
    assert_eq!(copy.get("written"), b"late");

    new.cli("import old --forget").succeeds();
    import(&new).succeeds();
    assert_eq!(copy.get("destroyed"), b"first");
}

#[test]
fn a_later_run_follows_the_source_in_closing_and_locking_and_keeps_what_it_overwrites() {
    let (old, new) = (small_store(), small_store());
    let (plain, locked) = (old.s3().create_bucket("plain"), old.s3().bucket("locked"));
    locked.request("PUT", "").header("x-amz-bucket-object-lock-enabled", "true").send().expect(200);
    let (id, marker) = (locked.put("key", "x").version(), locked.delete("key").version());
    plain.put("key", "first");
    plain.request("PUT", "").query("acl", "").header("x-amz-acl", "public-read").send().expect(200);
    new.remote_add("old", &old.s3_url()).succeeds();
    let squatted = crate::bucket_of_new_user(&new, "plain");
    assert!(import(&new).run().stdout.contains("belongs to plain"));
    squatted.request("DELETE", "").send().expect(204);
    import(&new).succeeds();

    let (plain_copy, locked_copy) = (new.s3().bucket("plain"), new.s3().bucket("locked"));
    plain_copy.enable_versioning();
    plain.put("key", "second");
    plain.request("PUT", "").query("acl", "").header("x-amz-acl", "private").send().expect(200);
    locked
        .request("PUT", "key")
        .query("legal-hold", "")
        .query("versionId", &id)
        .document("<LegalHold><Status>ON</Status></LegalHold>")
        .send()
        .expect(200);
    version_of(&locked, "DELETE", "key", &marker).expect(204);
    assert!(import(&new).run().stdout.contains(&format!("(version {marker}): it is the latest here")));
    plain_copy.request("GET", "").anonymous().send().expect_denied();
    version_of(&locked_copy, "DELETE", "key", &id).expect_denied();
    let versions = history(&plain_copy, &["VersionId"]).remove(0);
    assert_eq!(
        versions.iter().map(|id| version_of(&plain_copy, "GET", "key", id).text()).collect::<Vec<_>>(),
        ["second", "first"]
    );
    assert_eq!(plain_copy.get("key"), b"second");
}

#[test]
fn two_retentions_are_not_merged_into_one_that_neither_side_asked_for() {
    let (old, new) = (small_store(), small_store());
    let (source, copy) = (old.s3().bucket("locked"), new.s3().bucket("locked"));
    source.request("PUT", "").header("x-amz-bucket-object-lock-enabled", "true").send().expect(200);
    source.put("key", "x");
    new.remote_add("old", &old.s3_url()).succeeds();
    import(&new).succeeds();
    let retain = |bucket: &Bucket, mode, year| {
        let until = format!("<RetainUntilDate>{year}-01-01T00:00:00Z</RetainUntilDate>");
        bucket.configure("key", "retention", format!("<Retention><Mode>{mode}</Mode>{until}</Retention>")).expect(200);
    };
    let holds = |mode, year| {
        let retention = copy.setting("key", "retention").text();
        assert!(retention.contains(mode) && retention.contains(year), "{retention}");
    };
    retain(&copy, "GOVERNANCE", "2110");
    retain(&source, "COMPLIANCE", "2101");
    assert!(import(&new).run().stdout.contains("the one here stays"));
    holds("GOVERNANCE", "2110");
    retain(&source, "COMPLIANCE", "2111");
    import(&new).succeeds();
    holds("COMPLIANCE", "2111");
}

#[test]
fn a_public_acl_does_not_arrive_without_the_policy_that_narrowed_it() {
    let (old, new) = (small_store(), small_store());
    let (source, copy) = (old.s3().create_bucket("site"), new.s3().create_bucket("site"));

    source.request("PUT", "").query("acl", "").header("x-amz-acl", "public-read").send().expect(200);
    deny_to_all(&source, "s3:ListBucketMultipartUploads");
    new.remote_add("old", &old.s3_url()).succeeds();
    deny_to_all(&copy, "s3:DeleteBucket");
    let run = import(&new).run();
    assert!(run.stdout.contains("is not the source's"), "{}", run.stdout);
    copy.request("GET", "").anonymous().send().expect_denied();
}

#[test]
fn a_block_that_is_as_strict_holds_nothing_back_and_a_policy_that_was_replaced_does() {
    let (old, new) = (small_store(), small_store());
    let (source, copy) = (old.s3().create_bucket("site"), new.s3().create_bucket("site"));
    let block =
        "<PublicAccessBlockConfiguration><BlockPublicPolicy>true</BlockPublicPolicy></PublicAccessBlockConfiguration>";
    for bucket in [&source, &copy] {
        bucket.configure("", "publicAccessBlock", block).expect(200);
    }
    deny_to_all(&source, "s3:DeleteBucketWebsite");
    new.remote_add("old", &old.s3_url()).succeeds();
    import(&new).succeeds();
    assert!(copy.setting("", "policy").text().contains("DeleteBucketWebsite"));

    deny_to_all(&copy, "s3:DeleteBucket");
    source.request("PUT", "").query("acl", "").header("x-amz-acl", "public-read").send().expect(200);
    assert!(import(&new).run().stdout.contains("is not the source's"));
    copy.request("GET", "").anonymous().send().expect_denied();
}

#[test]
fn what_cannot_be_brought_is_listed_and_takes_its_place_once_it_can() {
    let (old, mut new) = (encrypting_store(), small_store());
    let source = versioned_bucket(&old, "mixed");
    source.put("key", "1");
    ["2", "3"]
        .into_iter()
        .for_each(|body| drop(source.request("PUT", "key").header(SSE, "AES256").body(body).send().expect(200)));
    source.put("key", "4");
    let theirs = source.request("PUT", "theirs").headers(&CUSTOMER_KEY).body("x").send().expect(200).version();
    let statement =
        r#"{"Effect":"Allow","Principal":{"AWS":"ann"},"Action":"s3:GetObject","Resource":"arn:aws:s3:::mixed/*"}"#;
    source.configure("", "policy", format!(r#"{{"Statement":[{statement}]}}"#)).expect(204);
    new.remote_add("old", &old.s3_url()).succeeds();
    let run = import(&new).run();
    assert_eq!(run.code, Some(1));
    for words in ["TOMOS_MASTER_KEY", "mixed/theirs", "SSE-C", "\"ann\""] {
        assert!(run.stdout.contains(words), "{words} in {}", run.stdout);
    }
    assert_eq!(new.status()["imports"][0]["problems"], 4);

    new.command = new.command.clone().env("TOMOS_MASTER_KEY", crate::MASTER_KEY);
    new.restart();
    new.cli("user add ann").succeeds();
    version_of(&source, "DELETE", "theirs", &theirs).expect(204);
    assert!(import(&new).succeeds().contains("2 versions copied"));
    assert_eq!(history(&new.s3().bucket("mixed"), &LISTED), history(&source, &LISTED));
    new.s3().bucket("mixed").setting("", "policy").expect(200);
}

#[test]
fn an_import_that_is_killed_goes_on_by_itself_and_only_reads_the_source() {
    let (old, mut new) = (Store::builder().drives(3).flags("--access-log -").start(), small_store());
    let source = versioned_bucket(&old, "big");
    (0..60).for_each(|n| drop(source.put(&format!("{}", n % 20), payload(n, 200_000))));
    let proxy = Proxy::to(old.s3_address);
    new.remote_add("old", &format!("http://{}", proxy.address())).succeeds();
    proxy.stall_after(5 * MIB as u64);
    new.cli("import old --bucket big:renamed").succeeds();
    wait_until("the import to be under way", || proxy.is_stalled());
    new.cli("import old").refused(&["--cancel"]);
    new.kill();
    proxy.heal();
    new.restart();
    new.cli("import old --status --wait").succeeds();
    let copy = new.s3().bucket("renamed");
    assert_eq!(history(&copy, &LISTED), history(&source, &LISTED));
    (40..60).for_each(|n| assert_same_bytes("the latest", &copy.get(&format!("{}", n % 20)), &payload(n, 200_000)));
    let writes = old
        .stdout()
        .lines()
        .filter(|line| ["\"PUT\"", "\"POST\"", "\"DELETE\""].iter().any(|it| line.contains(it)))
        .count();
    assert_eq!(writes, 62);
}

#[test]
fn a_remotes_secret_is_sealed_and_follows_a_rotation() {
    let (old, mut new) = (small_store(), encrypting_store());
    old.s3().create_bucket("photos").put("key", "x");
    for (url, rule) in [
        ("ftp://host", "https://HOST"),
        ("http://a:b@127.0.0.1", "password"),
        ("http://127.0.0.1/bucket", "no bucket"),
        ("http://127.0.0.1:99999", "URL"),
    ] {
        new.remote_add("old", url).refused(&[rule]);
    }
    new.remote_add("old", &old.s3_url()).succeeds();
    new.remote_add("old", &old.s3_url()).refused(&["--replace"]);
    let export = new.path("export");
    new.cli("catalog export").arg(&export).succeeds();
    let shown = [std::fs::read(export).unwrap(), new.cli("remote list --json").succeeds().into()].concat();
    assert!(memchr::memmem::find(&shown, tomos_tests::SECRET_KEY.as_bytes()).is_none());

    let next = new.command.clone().env("TOMOS_MASTER_KEY", "YW5vdGhlci10ZXN0LW1hc3Rlci1rZXktMzItYnl0ZXM=");
    new.command = next.clone().env("TOMOS_OLD_MASTER_KEY", crate::MASTER_KEY);
    new.restart();
    new.cli("kms rotate --wait").succeeds();
    new.command = next;
    new.restart();
    assert!(import(&new).succeeds().contains("1 version copied"));
}
