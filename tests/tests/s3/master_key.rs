//! What the drives hold of encrypted objects, and what a server can do without the key to them.

use base64::prelude::{BASE64_STANDARD, Engine};
use tomos_tests::{Bucket, Store, Tool, assert_same_bytes, payload};

use crate::digests::{checksum, composite_checksum};
use crate::encryption::{CUSTOMER_KEY, ENCRYPTED, Kind, default_encryption};
use crate::site::{KMS_KEY, MASTER_KEY};
use crate::{MIB, multipart};

const VARIABLE: &str = "TOMOS_MASTER_KEY";

const OLD_VARIABLE: &str = "TOMOS_OLD_MASTER_KEY";

fn other_key() -> String {
    BASE64_STANDARD.encode([7; 32])
}

fn store_with_master_key() -> (Store, Bucket) {
    let store = Store::builder().drives(6).env(VARIABLE, MASTER_KEY).env("TOMOS_LOG", "tomos=trace,info").start();
    store.cli("kms create").arg(KMS_KEY).succeeds();
    let bucket = store.s3().create_bucket("secrets");
    (store, bucket)
}

fn restart_with(store: &mut Store, change: impl FnOnce(Tool) -> Tool) {
    store.stop();
    store.command = change(store.command.clone());
    store.restart();
}

#[test]
fn the_drives_and_the_log_hold_no_plaintext_and_no_key() {
    let (mut store, bucket) = store_with_master_key();
    let phrase = "a phrase that must never reach a drive. ";
    for (n, kind) in ENCRYPTED.into_iter().enumerate() {
        for repeats in [1, 100, MIB / 10] {
            let (key, body) = (format!("{n}-{repeats}"), phrase.repeat(repeats));
            bucket.request("PUT", &key).headers(&kind.for_writing()).body(&body).send().expect(200);
            multipart::upload(&bucket, &format!("{key}-parts"), &[body.into_bytes()], &kind.choice(), &kind.key());
        }
        bucket.copy("0-100", &format!("{n}-copy")).headers(&kind.for_writing()).send().expect(200);
    }
    bucket.put("control", "a phrase that is stored as it is. ".repeat(1000));
    store.stop();

    let places: Vec<_> = store.drives.iter().cloned().chain([tomos_tests::Drive::create(&store.state_dir)]).collect();
    let log = store.stderr() + &store.stdout();
    let is_found = |needle: &[u8]| {
        places.iter().any(|place| place.contains(needle)) || memchr::memmem::find(log.as_bytes(), needle).is_some()
    };
    assert!(is_found(b"a phrase that is stored as it is") && is_found(b"0-100-parts"), "the search is blind");
    assert!(!is_found(b"must never reach"));
    for key in [CUSTOMER_KEY.to_vec(), BASE64_STANDARD.decode(MASTER_KEY).unwrap()] {
        for form in [BASE64_STANDARD.encode(&key).into_bytes(), hex::encode(&key).into_bytes(), key] {
            assert!(!is_found(&form[..16]), "found {}", form.escape_ascii());
        }
    }
}

#[test]
fn the_drives_hold_no_digest_of_content_under_a_chosen_key() {
    let (mut store, bucket) = store_with_master_key();
    let with_checksum = [("x-amz-checksum-algorithm", "SHA256".to_owned())];
    let kinds = [(Kind::Plain, true), (Kind::Kms, false), (Kind::Customer(CUSTOMER_KEY), false)];
    for (n, (kind, _)) in kinds.into_iter().enumerate() {
        let (key, body) = (n.to_string(), format!("{kind:?}"));
        let first = [&with_checksum[..], &kind.choice()].concat();
        bucket.request("PUT", &key).headers(&first).headers(&kind.key()).body(&body).send().expect(200);
        multipart::upload(&bucket, &format!("{key}-parts"), &[body.into_bytes()], &first, &kind.key());
    }
    store.stop();

    let places: Vec<_> = store.drives.iter().cloned().chain([tomos_tests::Drive::create(&store.state_dir)]).collect();
    for (kind, is_plain) in kinds {
        let body = format!("{kind:?}");
        for sum in [checksum("md5", &body), checksum("sha256", &body), composite_checksum("sha256", &[&body])] {
            let digest = BASE64_STANDARD.decode(sum.trim_end_matches("-1")).unwrap();
            assert_eq!(places.iter().any(|place| place.contains(&digest)), is_plain, "{sum} of {kind:?}");
        }
    }
}

#[test]
fn without_a_master_key_nothing_is_stored_plain_in_its_place() {
    let (mut store, bucket) = store_with_master_key();
    let by_default = store.s3().create_bucket("by-default");
    let setting = default_encryption("<SSEAlgorithm>AES256</SSEAlgorithm>");
    by_default.configure("", "encryption", &setting).expect(200);
    let upload = by_default.create_upload("key");
    bucket.put("source", "x");
    restart_with(&mut store, |serve| serve.without_env(VARIABLE));

    let writes = |bucket: &Bucket| {
        let copy = bucket.request("PUT", "key").header("x-amz-copy-source", "secrets/source");
        [bucket.request("PUT", "key").body("x"), bucket.request("POST", "key").query("uploads", ""), copy]
    };
    let asked = [Kind::Managed, Kind::Kms].map(|kind| writes(&bucket).map(|write| write.headers(&kind.choice())));
    for write in asked.into_iter().flatten().chain(writes(&by_default)).chain([by_default.part("key", &upload, 1)]) {
        let refusal = write.send();
        assert!(refusal.status >= 400 && refusal.element("Message").contains(VARIABLE), "{refusal:?}");
    }
    bucket.configure("", "encryption", &setting).expect(400);
    assert_eq!([bucket.list(), by_default.list()].concat(), ["source"]);

    let customer = Kind::Customer(CUSTOMER_KEY).key();
    bucket.request("PUT", "key").headers(&customer).body("x").send().expect(200);
    assert_eq!(bucket.request("GET", "key").headers(&customer).send().text(), "x");
}

#[test]
fn a_wrong_master_key_is_named_as_the_cause_and_repair_needs_none() {
    let (mut store, bucket) = store_with_master_key();
    let body = payload(1, 3 * MIB);
    let objects = [0, 1, 2].map(|n| (n.to_string(), ENCRYPTED[n]));
    for (key, kind) in &objects {
        bucket.request("PUT", key).headers(&kind.for_writing()).body(&body).send().expect(200);
    }

    store.stop();
    store.command.clone().env(VARIABLE, other_key()).refused(&[VARIABLE, OLD_VARIABLE, "--lost-master-key"]);
    store.command = store.command.clone().env(VARIABLE, other_key()).env("TOMOS_LOST_MASTER_KEY", "true");
    store.restart();
    assert_eq!(store.status()["health"], "degraded");
    for (key, _) in &objects[..2] {
        let refusal = bucket.request("GET", key).send();
        assert!(refusal.status >= 400 && refusal.element("Message").contains("master key"), "{refusal:?}");
    }

    store.stop();
    [0, 1].iter().for_each(|&n| store.drives[n].empty());
    store.command = store.command.clone().without_env(VARIABLE);
    store.restart();
    store.cli("repair --wait").succeeds();
    store.cli("scrub --wait").succeeds();
    assert!(store.status()["summary"].as_str().unwrap().contains("master key is missing"));

    store.stop();
    [2, 3].iter().for_each(|&n| store.drives[n].unplug());
    store.command = store.command.clone().env(VARIABLE, MASTER_KEY);
    store.restart();
    for (key, kind) in &objects {
        assert_same_bytes(key, &bucket.request("GET", key).headers(&kind.key()).send().expect(200).body, &body);
    }
}

#[test]
fn rotation_under_load_brings_a_store_that_was_written_under_two_keys_to_one() {
    let (mut store, bucket) = store_with_master_key();
    let managed = Kind::Managed.choice();
    let put = |key: &str, kind: Kind| bucket.request("PUT", key).headers(&kind.choice()).body(key).send().expect(200);
    put("unversioned", Kind::Managed);
    bucket
        .configure("", "versioning", "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>")
        .expect(200);
    let hidden = put("hidden", Kind::Managed).header("x-amz-version-id").unwrap().to_owned();
    bucket.request("DELETE", "hidden").send().expect(204);
    put("named", Kind::Kms);
    (0..100).for_each(|n| drop(put(&n.to_string(), Kind::Managed)));
    multipart::upload(&bucket, "parts", &[b"parts".to_vec()], &managed, &[]);
    let upload = bucket.request("POST", "unfinished").query("uploads", "").headers(&managed).send().element("UploadId");
    let etag =
        bucket.part("unfinished", &upload, 1).body("unfinished").send().expect(200).header("etag").unwrap().to_owned();
    store.cli("key create root --access-key sealed --secret-key made-up-secret").succeeds();

    restart_with(&mut store, |serve| serve.env(VARIABLE, other_key()).env("TOMOS_LOST_MASTER_KEY", "true"));
    put("second", Kind::Managed);
    store.cli("kms rotate --wait").refused(&["still needed", OLD_VARIABLE]);

    let file = store.state_dir.with_file_name("old-key");
    std::fs::write(&file, format!("\u{feff}{MASTER_KEY}\r\n")).unwrap();
    restart_with(&mut store, |serve| {
        serve.without_env("TOMOS_LOST_MASTER_KEY").env("TOMOS_OLD_MASTER_KEY_FILE", &file)
    });
    let status = store.status();
    assert!(status["health"] == "ok" && status["advice"].to_string().contains("kms rotate"), "{status:#}");
    std::thread::scope(|scope| {
        // Copies put records under the old key behind the rotation's back.
        let copy = |n| bucket.copy(&format!("{}", 99 - n), &format!("!{n}")).headers(&managed).send().expect(200);
        scope.spawn(move || (0..100).for_each(|n| drop(copy(n))));
        store.cli("kms rotate --wait").succeeds();
    });
    if store.status()["advice"].to_string().contains("kms rotate") {
        store.cli("kms rotate --wait").succeeds();
    }

    restart_with(&mut store, |serve| serve.without_env("TOMOS_OLD_MASTER_KEY_FILE"));
    assert_eq!(store.status()["health"], "ok");
    let part = format!("<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>");
    let body = format!("<CompleteMultipartUpload>{part}</CompleteMultipartUpload>");
    bucket.request("POST", "unfinished").query("uploadId", &upload).body(body).send().expect(200);
    for key in ["unversioned", "named", "7", "parts", "unfinished", "second"] {
        assert_eq!(bucket.get(key), key.as_bytes());
    }
    (0..100).for_each(|n| assert_eq!(bucket.get(&format!("!{n}")), (99 - n).to_string().as_bytes()));
    assert_eq!(bucket.request("GET", "hidden").query("versionId", &hidden).send().text(), "hidden");
    store.cli("status").env("TOMOS_ACCESS_KEY", "sealed").env("TOMOS_SECRET_KEY", "made-up-secret").succeeds();
    store.stop();
    store.command.clone().env(VARIABLE, MASTER_KEY).refused(&[VARIABLE]);
}
