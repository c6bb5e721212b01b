//! Reading a part of an object.

use tomos_tests::{Request, assert_same_bytes, payload};

use crate::MIB;
use crate::site::{site, sites};

/// Reads the whole of `body`, then ranges at both ends, across `boundary`, and at random.
#[track_caller]
pub(crate) fn verify_ranges(get: &Request, body: &[u8], boundary: usize) {
    assert_same_bytes("the whole object", &get.send().expect(200).body, body);
    let (len, mut random) = (body.len(), fastrand::Rng::with_seed(tomos_tests::seed()));
    let edges = [(0, 0), (len - 1, len - 1), (boundary - 1, boundary), (boundary, boundary + 1), (65_535, 65_536)];
    let scattered = (0..8).map(|_| random.usize(..len)).map(|first| (first, (first + 300_000).min(len - 1)));
    for (first, last) in edges.into_iter().chain(scattered) {
        let response = get.clone().header("range", format!("bytes={first}-{last}")).send().expect(206);
        let response = response.expect_header("content-range", format!("bytes {first}-{last}/{len}"));
        assert_same_bytes(&format!("bytes {first}-{last}"), &response.body, &body[first..=last]);
    }
}

#[test]
fn each_form_of_range_gives_its_bytes() {
    let site = site();
    site.put("key", "0123456789");
    for (range, bytes, span) in [
        ("2-4", "234", "2-4"),
        ("7-", "789", "7-9"),
        ("-3", "789", "7-9"),
        ("-30", "0123456789", "0-9"),
        ("8-99999999999", "89", "8-9"),
        ("9-9", "9", "9-9"),
    ] {
        let send = |method| site.request(method, "key").header("range", format!("bytes={range}")).send().expect(206);
        assert_eq!(send("GET").expect_header("content-range", format!("bytes {span}/10")).text(), bytes);
        send("HEAD").expect_header("content-length", bytes.len());
    }
}

#[test]
fn a_range_that_starts_past_the_end_is_invalid() {
    let site = site();
    site.put("ten", "0123456789");
    site.put("empty", "");
    for (key, range) in [("ten", "bytes=10-"), ("ten", "bytes=10-20"), ("ten", "bytes=-0"), ("empty", "bytes=0-")] {
        site.request("GET", key).header("range", range).send().expect_error(416, "InvalidRange");
    }
}

#[test]
fn a_range_that_s3_does_not_understand_is_ignored() {
    let site = site();
    site.put("key", "0123456789");
    for range in ["bytes=5-2", "bytes=a-b", "lines=1-2", "bytes=0-1,4-5", "bytes=", "bytes=-"] {
        assert_eq!(site.request("GET", "key").header("range", range).send().expect(200).text(), "0123456789");
    }
}

#[test]
fn ranges_of_a_large_object_are_right_across_stripes_and_chunks() {
    for site in sites() {
        let body = payload(1, 17 * MIB + 3);
        site.put("key", &body);
        verify_ranges(&site.request("GET", "key"), &body, 16 * MIB);
    }
}
