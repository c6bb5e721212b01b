//! curl's `--aws-sigv4`, which before version 8 sends no hash header and signs the URL as it was typed.

use std::fs;

use tomos_tests::{Store, assert_same_bytes, payload};

use crate::MIB;
use crate::site::site;

#[test]
fn plain_curl_writes_reads_lists_and_deletes() {
    for store in [Store::start(), Store::builder().drives(6).tls().start()] {
        let curl = |path, words| store.curl(path).arg("--fail-with-body").words(words);
        curl("/files", "-X PUT").succeeds();
        curl("/files/dir/a%20b%2B", "-X PUT --data-binary @-").stdin("a=1&b").succeeds();
        assert_eq!(curl("/files/dir/a%20b%2B", "").succeeds(), "a=1&b");
        assert_eq!(curl("/files/dir/a%20b%2B", "--range 2-3").succeeds(), "1&");
        assert!(curl("/files/dir/a%20b%2B", "--head").succeeds().contains("content-length: 5"));
        assert!(curl("/files?prefix=dir/&list-type=2&delimiter=/", "").succeeds().contains("<Key>dir/a b+</Key>"));
        assert!(curl("/files/parts?uploads", "-X POST").succeeds().contains("<UploadId>"));
        curl("/files/dir/a%20b%2B", "-X DELETE").succeeds();
        assert!(store.curl("/files/dir/a%20b%2B").succeeds().contains("NoSuchKey"));
    }
}

#[test]
fn an_upload_from_a_file_works_once_it_is_declared_unsigned() {
    let site = site();
    let (file, content) = (site.store.path(&site.name), payload(1, 9 * MIB));
    fs::write(&file, &content).unwrap();
    let upload = site.store.curl(&format!("/{}/key", site.name)).arg("--upload-file").arg(&file);
    assert_eq!(upload.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]).succeeds(), "");
    assert_same_bytes("the upload", &site.get("key"), &content);
}

/// Made by hand, since what curl does depends on its version.
#[test]
fn without_a_hash_header_the_signature_must_cover_a_body_of_at_most_8_mib() {
    let site = site();
    let put =
        |signed: &[u8], sent: &[u8]| site.request("PUT", "key").body(signed).without_hash_header().body(sent).send();
    let content = payload(1, 8 * MIB + 1);
    put(b"one", b"two").expect_error(403, "SignatureDoesNotMatch");
    for refusal in [put(b"", b"as with --upload-file"), put(&content, &content)] {
        assert!(
            refusal.status / 100 == 4 && refusal.element("Message").contains("x-amz-content-sha256"),
            "{refusal:?}"
        );
    }
    assert_eq!(site.list(), [""; 0]);
    put(&content[1..], &content[1..]).expect(200);
    assert_same_bytes("the upload", &site.get("key"), &content[1..]);
}
