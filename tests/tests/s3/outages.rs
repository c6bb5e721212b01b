//! What S3 says when the drives or the catalog fail it: never a wrong answer, and never a lost write.

use tomos_tests::{Store, assert_same_bytes, payload, wait_until};

use crate::clock::{run_lifecycle, travel};
use crate::{MIB, MIN_PART};

#[test]
fn a_conditional_put_is_refused_while_the_old_state_cannot_be_read() {
    let mut store = Store::builder().drives(6).postgres().start();
    let bucket = store.s3().create_bucket("state");
    let etag = bucket.put("present", "old").etag();

    store.postgres.as_mut().unwrap().kill();
    let conditions =
        [("present", "if-none-match", "*"), ("present", "if-match", &etag), ("absent", "if-none-match", "*")];
    std::thread::scope(|scope| {
        for (key, name, value) in conditions {
            let put = bucket.request("PUT", key).header(name, value).body("new");
            scope.spawn(move || put.send().expect(503));
        }
        bucket.request("GET", "present").send().expect(503);
    });

    store.postgres.as_mut().unwrap().restart();
    wait_until("the catalog to be back", || bucket.request("HEAD", "present").send().status == 200);
    assert_eq!(bucket.get("present"), b"old");
    assert_eq!(bucket.list(), ["present"]);
}

#[test]
fn a_read_with_too_few_shards_fails_and_gives_no_wrong_byte() {
    let mut store = Store::builder().servers(6).start();
    let bucket = store.s3().create_bucket("data");
    let body = payload(1, 96 * MIB);
    bucket.put("key", &body);
    let (mut under_way, _) = bucket.request("GET", "key").begin();
    under_way.response_head().unwrap().expect(200);

    store.kill_servers(&[0, 1, 2]);
    let mut received = Vec::new();
    // The connection may be reset or closed. Either way the body is shorter than its `Content-Length`.
    let _ = std::io::Read::read_to_end(&mut under_way, &mut received);
    assert!(received.len() < body.len());
    assert_same_bytes("what came before the cut", &received, &body[..received.len()]);
    let refusal = bucket.request("GET", "key").send();
    assert!(refusal.status >= 500 && refusal.elements("Code").len() == 1, "{refusal:?}");

    store.revive_servers();
    assert_same_bytes("the object", &bucket.get("key"), &body);
}

#[test]
fn an_upload_completed_just_before_a_crash_survives_the_cleaning_of_stale_uploads() {
    let mut store = Store::start();
    let bucket = store.s3().create_bucket("uploads");
    let abort =
        "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    bucket.configure("", "lifecycle", crate::lifecycle::rules(&[("", abort)])).expect(200);
    let parts = [payload(1, MIN_PART), payload(2, MIB)];
    let [stale, upload] = [(); 2].map(|()| bucket.create_upload("key"));
    bucket.upload_part("key", &stale, 1, &parts[1]);
    let etags = [1, 2].map(|number| (number, bucket.upload_part("key", &upload, number, &parts[number as usize - 1])));
    bucket.completion("key", &upload, &etags).send().expect(200);
    store.restart();

    bucket.request("DELETE", "key").query("uploadId", &upload).send().expect_error(404, "NoSuchUpload");
    let bucket = travel(&mut store, &bucket, 3);
    run_lifecycle(&store);
    assert_eq!(bucket.setting("", "uploads").expect(200).elements("UploadId"), [""; 0]);
    assert_same_bytes("the object", &bucket.get("key"), &parts.concat());
}
