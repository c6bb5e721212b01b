//! Reads, writes and deletes that depend on an object's ETag or age.

use std::sync::Barrier;
use std::thread;

use tomos_tests::Request;

use crate::clock::{DAY, http_date};
use crate::site::{site, sites};

const OTHER_ETAG: &str = "\"00000000000000000000000000000000\"";
const RACERS: usize = 12;

#[test]
fn conditional_reads_follow_the_precedence_of_http() {
    let site = site();
    let etag = site.put("key", "x").etag();
    let modified = site.head("key").required_header("last-modified");
    let (before, both) = (http_date(-DAY), format!("{OTHER_ETAG}, {etag}"));
    let cases: [(&[(&str, &str)], u16); 15] = [
        (&[("if-match", &etag)], 200),
        (&[("if-match", etag.trim_matches('"'))], 200),
        (&[("if-match", &both)], 200),
        (&[("if-match", "*")], 200),
        (&[("if-match", OTHER_ETAG)], 412),
        (&[("if-none-match", &etag)], 304),
        (&[("if-none-match", OTHER_ETAG)], 200),
        (&[("if-modified-since", &before)], 200),
        (&[("if-modified-since", &modified)], 304),
        (&[("if-modified-since", "last week")], 200),
        (&[("if-unmodified-since", &modified)], 200),
        (&[("if-unmodified-since", &before)], 412),
        (&[("if-match", &etag), ("if-unmodified-since", &before)], 200),
        (&[("if-none-match", &etag), ("if-modified-since", &before)], 304),
        (&[("if-match", OTHER_ETAG), ("range", "bytes=5-")], 412),
    ];
    for (headers, status) in cases {
        for method in ["GET", "HEAD"] {
            assert_eq!(site.request(method, "key").headers(headers).send().status, status, "{method} {headers:?}");
        }
    }
    site.request("GET", "key").header("if-none-match", &etag).send().expect_header("etag", &etag);
}

#[test]
fn a_put_with_if_match_replaces_only_the_object_that_it_names() {
    for site in sites() {
        let put = |condition: &str, body| site.request("PUT", "key").header("if-match", condition).body(body).send();
        put(OTHER_ETAG, "never").expect_error(404, "NoSuchKey");
        put("*", "never").expect_error(404, "NoSuchKey");
        assert_eq!(site.list(), [""; 0]);

        let first = site.put("key", "first").etag();
        put(&first, "second").expect(200);
        put(&first, "third").expect_error(412, "PreconditionFailed");
        assert_eq!(site.get("key"), b"second");
    }
}

#[test]
fn exactly_one_of_many_creators_wins() {
    for site in sites() {
        for key in ["a", "b", "c", "d"] {
            let winner = race(|body| site.request("PUT", key).header("if-none-match", "*").body(body));
            assert_eq!(site.get(key), winner.as_bytes());
        }
    }
}

#[test]
fn exactly_one_of_many_replacers_wins() {
    for site in sites() {
        for round in 0..4 {
            let etag = site.put("key", format!("round {round}")).etag();
            let winner = race(|body| site.request("PUT", "key").header("if-match", &etag).body(body));
            assert_eq!(site.get("key"), winner.as_bytes());
        }
    }
}

/// Sends requests with different bodies at once, and gives the body of the only one that succeeds.
fn race(request: impl Fn(&str) -> Request) -> String {
    let start = &Barrier::new(RACERS);
    let statuses: Vec<_> = thread::scope(|scope| {
        let run = |request: Request| {
            scope.spawn(move || {
                start.wait();
                request.send().status
            })
        };
        let racers: Vec<_> = (0..RACERS).map(|n| run(request(&n.to_string()))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    assert_eq!(statuses.iter().filter(|&&status| status == 412).count(), RACERS - 1, "{statuses:?}");
    statuses.iter().position(|&status| status == 200).expect("a winner").to_string()
}

#[test]
fn a_delete_marker_counts_as_no_object() {
    for site in sites() {
        site.enable_versioning();
        let etag = site.put("key", "old").etag();
        site.delete("key");
        site.request("PUT", "key").header("if-match", etag).body("new").send().expect_error(404, "NoSuchKey");
        site.request("PUT", "key").header("if-none-match", "*").body("new").send().expect(200);
    }
}

#[test]
fn a_completion_that_fails_its_condition_can_be_tried_again() {
    for site in sites() {
        let upload = site.create_upload("key");
        let completion = site.completion("key", &upload, &[(1, site.upload_part("key", &upload, 1, "new"))]);
        let etag = site.put("key", "old").etag();
        for condition in [("if-none-match", "*"), ("if-match", OTHER_ETAG)] {
            completion.clone().headers(&[condition]).send().expect_error(412, "PreconditionFailed");
        }
        assert_eq!(site.get("key"), b"old");
        completion.header("if-match", etag).send().expect(200);
        assert_eq!(site.get("key"), b"new");
    }
}

#[test]
fn a_conditional_delete_spares_an_object_that_has_changed() {
    for site in sites() {
        let etag = site.put("one", "x").etag();
        site.put("two", "x");
        site.put("three", "y");
        let delete = |etag: &str| site.request("DELETE", "one").header("if-match", etag).send();
        delete(OTHER_ETAG).expect_error(412, "PreconditionFailed");
        assert_eq!(site.get("one"), b"x");
        delete(&etag).expect(204);

        let objects = ["two", "three"].map(|key| format!("<Object><Key>{key}</Key><ETag>{etag}</ETag></Object>"));
        let batch =
            site.request("POST", "").query("delete", "").document(format!("<Delete>{}</Delete>", objects.concat()));
        assert_eq!(batch.send().expect(200).elements("Code"), ["PreconditionFailed"]);
        assert_eq!(site.list(), ["three"]);
    }
}
