//! `tomos import` from stores that throttle, lie, loop or never stop talking.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use md5::{Digest, Md5};
use tomos_tests::{Answer, Heard, Mock, Output, Store};

use crate::small_store;

fn error(status: u16, code: &str) -> Answer {
    Answer::of(status, format!("<Error><Code>{code}</Code><Message>made up</Message></Error>"))
}

/// A page in which each key is said to hold its own name.
fn page(keys: &[&str], more: &str) -> Answer {
    let entry = |key: &&str| {
        let (etag, size) = (hex::encode(Md5::digest(key)), key.len());
        format!(
            "<Contents><Key>{key}</Key><LastModified>2020-01-02T03:04:05Z</LastModified><ETag>\"{etag}\"</ETag><Size>{size}</Size></Contents>"
        )
    };
    Answer::of(
        200,
        format!("<ListBucketResult>{more}{}</ListBucketResult>", keys.iter().map(entry).collect::<String>()),
    )
}

/// Imports the one bucket of a store that knows no settings, and answers listings and objects as `script` says.
fn import(
    store: &Store,
    bucket: &'static str,
    script: impl Fn(&Heard, Option<&str>) -> Answer + Send + Sync + 'static,
) -> Output {
    let source = Mock::start(move |heard| match heard.target.strip_prefix(&format!("/{bucket}/")) {
        None if !heard.target.contains("list-type") => error(501, "NotImplemented"),
        Some(_) if heard.target.ends_with("?tagging") => error(501, "NotImplemented"),
        key => script(heard, key),
    });
    store.remote_add(bucket, &source.url()).succeeds();
    store.cli(&format!("import {bucket} --bucket {bucket} --wait")).run()
}

#[test]
fn throttling_errors_inside_a_200_and_empty_pages_are_ridden_out() {
    let (store, calls) = (small_store(), AtomicUsize::new(0));
    let more = |token| format!("<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>");
    let run = import(&store, "flaky", move |heard, key| match (calls.fetch_add(1, SeqCst) % 3, key) {
        (0, _) => error(503, "SlowDown"),
        (1, None) => error(200, "InternalError"),
        (_, Some(key)) => Answer::of(200, key),
        _ if heard.target.ends_with("token=a%2B%3D") => page(&[], &more("last")),
        _ if heard.target.ends_with("token=last") => page(&["two"], ""),
        _ => page(&["one"], &more("a+=")),
    });
    assert_eq!(run.code, Some(0), "{}", run.stderr);
    assert_eq!(["one", "two"].map(|key| store.s3().bucket("flaky").get(key)), [b"one", b"two"]);
}

#[test]
fn an_object_that_is_not_what_was_listed_is_reported_and_not_stored() {
    let (store, elsewhere) = (small_store(), Mock::start(|_| Answer::of(200, "moved")));
    let location = format!("location: {}/moved\r\n", elsewhere.url());
    let run = import(&store, "liar", move |_, key| match key {
        None => page(&["endless", "gone", "good", "moved", "rotten", "short"], ""),
        Some("endless") => Answer::Endless(200),
        Some("gone") => error(404, "NoSuchKey"),
        Some("moved") => Answer::Whole(307, location.clone(), Vec::new()),
        Some("rotten") => Answer::Whole(200, format!("{}: AES256\r\n", crate::SSE), "rotteN".into()),
        Some("short") => Answer::of(200, "sh"),
        Some(key) => Answer::of(200, key),
    });
    assert_eq!((run.code, run.stdout.lines().count()), (Some(1), 5), "{}", run.stdout);
    assert_eq!((store.s3().bucket("liar").list(), elsewhere.heard().len()), (vec!["good".to_owned()], 0));
}

#[test]
fn an_impossible_size_is_reported_as_that_objects_problem() {
    let listing = format!(
        "<ListBucketResult><Contents><Key>vast</Key><LastModified>2020-01-02T03:04:05Z</LastModified>\
         <Size>{}</Size></Contents></ListBucketResult>",
        u64::MAX
    );
    let run = import(&small_store(), "vast", move |_, key| Answer::of(200, if key.is_none() { &listing } else { "" }));
    assert!(run.stdout.contains("larger than an object can be"), "{}{}", run.stdout, run.stderr);
}

#[test]
fn a_listing_that_never_ends_stops_the_import() {
    let store = small_store();
    let again = "<IsTruncated>true</IsTruncated><NextContinuationToken>again</NextContinuationToken>";
    let circle =
        import(&store, "circle", move |_, key| key.map_or_else(|| page(&["one"], again), |key| Answer::of(200, key)));
    assert!(circle.code == Some(1) && circle.stderr.contains("does not move on"), "{}", circle.stderr);
    let flood = import(&store, "flood", |_, _| Answer::Endless(200));
    assert!(flood.code == Some(1) && flood.stderr.contains("it has more than"), "{}", flood.stderr);
}
