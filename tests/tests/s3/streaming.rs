//! Bodies on the wire: every `aws-chunked` form, `Expect: 100-continue`, and bodies that stop short.

use std::io::Write;

use tomos_tests::{Bucket, Request, Response, Signer, assert_same_bytes, payload};

use crate::MIB;
use crate::digests::{ALGORITHMS, checksum, etag};
use crate::site::{ALICE, site, sites};

const SIGNED: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
const SIGNED_TRAILER: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER";
const UNSIGNED_TRAILER: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const FORMS: [&str; 3] = [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER];
const CHUNK: usize = 64 * 1024;

/// A body in one of the forms.
struct Stream<'a> {
    form: &'a str,
    algorithm: &'a str,
    content: &'a [u8],
    /// What the trailer says.
    checksum: String,
    /// What `x-amz-decoded-content-length` says.
    length: usize,
    /// Whether it travels inside `Transfer-Encoding: chunked`, with no `Content-Length`.
    nested: bool,
}

impl<'a> Stream<'a> {
    fn new(form: &'a str, algorithm: &'a str, content: &'a [u8]) -> Self {
        Stream {
            form,
            algorithm,
            content,
            checksum: checksum(algorithm, content),
            length: content.len(),
            nested: false,
        }
    }

    /// The chunks, and last of all what ends the body.
    fn frames(&self, signer: &mut Signer) -> Vec<Vec<u8>> {
        let mut frame = |data: &[u8]| match self.form {
            UNSIGNED_TRAILER => [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat(),
            _ => signer.chunk(data),
        };
        let mut frames: Vec<_> = self.content.chunks(CHUNK).map(&mut frame).collect();
        frames.push(match self.form {
            SIGNED => signer.chunk(b""),
            SIGNED_TRAILER => signer.last_chunk_with_trailer(&self.trailer(), &self.checksum),
            _ => format!("0\r\n{}:{}\r\n\r\n", self.trailer(), self.checksum).into_bytes(),
        });
        frames
    }

    fn trailer(&self) -> String {
        format!("x-amz-checksum-{}", self.algorithm)
    }

    /// Sends it as `spoil` leaves its frames. HTTP's own framing is always right.
    fn send(&self, request: Request, spoil: impl Fn(&mut Vec<Vec<u8>>)) -> Response {
        let wire = |signer: &mut Signer| {
            let mut frames = self.frames(signer);
            spoil(&mut frames);
            frames.concat()
        };
        let request = request.header("x-amz-content-sha256", self.form).header("content-encoding", "aws-chunked");
        let request = request.header("x-amz-decoded-content-length", self.length);
        let request = if self.form == SIGNED { request } else { request.header("x-amz-trailer", self.trailer()) };
        let request = match self.nested {
            true => request.unsigned_header("transfer-encoding", "chunked"),
            false => request.clone().header("content-length", wire(&mut request.head().1).len()),
        };
        let (mut connection, mut signer) = request.begin();
        let mut body = wire(&mut signer);
        if self.nested {
            // A prime, so that the two framings never line up.
            let piece = |piece: &[u8]| [format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat();
            body = body.chunks(8191).chain([&[][..]]).flat_map(piece).collect();
        }
        // The server may refuse before it has read everything.
        let _ = connection.write_all(&body);
        connection.response().unwrap()
    }

    fn put(&self, bucket: &Bucket) -> Response {
        self.send(bucket.request("PUT", "key"), |_| {})
    }
}

#[test]
fn every_chunked_form_stores_only_its_payload() {
    let site = site();
    for (form, nested) in FORMS.into_iter().flat_map(|form| [(form, false), (form, true)]) {
        for (algorithm, size) in ALGORITHMS.into_iter().zip([0, 1, MIB + 5, CHUNK, 3 * CHUNK - 1]) {
            let content = payload(size as u64, size);
            let stream = Stream { nested, ..Stream::new(form, algorithm, &content) };
            stream.put(&site).expect(200).expect_header("etag", etag(&content));
            let read = site.request("GET", "key").header("x-amz-checksum-mode", "ENABLED").send().expect(200);
            assert_same_bytes(form, &read.body, &content);
            assert_eq!(read.header("content-encoding"), None);
            assert!(form == SIGNED || read.header(&stream.trailer()) == Some(&stream.checksum), "{read:?}");
        }
    }
}

#[test]
fn other_content_encodings_are_kept_beside_aws_chunked() {
    let site = site();
    let put = site.request("PUT", "key").header("content-encoding", "gzip");
    Stream::new(UNSIGNED_TRAILER, "crc32", b"x").send(put, |_| {}).expect(200);
    site.head("key").expect_header("content-encoding", "gzip");
}

#[test]
fn a_chunked_body_that_ends_at_a_chunk_boundary_is_incomplete() {
    for site in sites() {
        site.put("key", "earlier");
        let content = payload(1, 3 * CHUNK);
        for (form, nested) in FORMS.into_iter().flat_map(|form| [(form, false), (form, true)]) {
            let stream = Stream { nested, ..Stream::new(form, "crc32", &content) };
            // With three frames, all the content has come and only the final chunk is missing.
            for kept in 0..=3 {
                stream
                    .send(site.request("PUT", "key"), |frames| frames.truncate(kept))
                    .expect_error(400, "IncompleteBody");
            }
            Stream { length: content.len() + 1, ..stream }.put(&site).expect_error(400, "IncompleteBody");
        }
        assert_eq!(site.get("key"), b"earlier");
    }
}

#[test]
fn each_chunks_signature_and_the_trailers_are_verified() {
    let site = site();
    site.put("key", "earlier");
    let content = payload(1, 3 * CHUNK);
    let other_digit = |byte: &mut u8| *byte = if *byte == b'0' { b'1' } else { b'0' };
    for form in [SIGNED, SIGNED_TRAILER] {
        let refused = |spoil: &dyn Fn(&mut Vec<Vec<u8>>)| {
            let response = Stream::new(form, "crc32", &content).send(site.request("PUT", "key"), spoil);
            response.expect_error(403, "SignatureDoesNotMatch");
        };
        (0..4).for_each(|frame| refused(&|frames| other_digit(&mut frames[frame][40])));
        refused(&|frames| frames[2][1000] ^= 1);
        refused(&|frames| frames.swap(0, 1));
        refused(&|frames| other_digit(frames[3].iter_mut().nth_back(10).unwrap()));
    }
    assert_eq!(site.get("key"), b"earlier");
}

#[test]
fn a_trailer_must_come_and_be_right() {
    let site = site();
    site.put("key", "earlier");
    for form in [SIGNED_TRAILER, UNSIGNED_TRAILER] {
        for algorithm in ALGORITHMS {
            let stream = Stream { checksum: checksum(algorithm, "other"), ..Stream::new(form, algorithm, b"later") };
            stream.put(&site).expect_error(400, "BadDigest");
        }
    }
    let stream = Stream::new(UNSIGNED_TRAILER, "crc32", b"later");
    for end in ["0\r\n\r\n".into(), format!("0\r\nx-amz-checksum-sha1:{}\r\n\r\n", checksum("sha1", "later"))] {
        stream.send(site.request("PUT", "key"), |frames| frames[1] = end.clone().into()).expect(400);
    }
    assert_eq!(site.get("key"), b"earlier");
}

#[test]
fn a_trailer_upload_with_a_real_access_key_needs_its_secret() {
    let site = site();
    let stranger = site.client.with_key(ALICE.0, "wrong").bucket(&site.name);
    for form in FORMS {
        Stream::new(form, "crc32", b"x").put(&stranger).expect_error(403, "SignatureDoesNotMatch");
    }
    assert_eq!(site.list(), [""; 0]);
}

#[test]
fn broken_chunk_framing_is_refused() {
    let site = site();
    let stream = Stream::new(UNSIGNED_TRAILER, "crc32", b"hello");
    let endless = "5".repeat(100_000);
    for frame in [
        "zz\r\nhello\r\n",
        "-5\r\nhello\r\n",
        "ffffffffffffffffff\r\nhello\r\n",
        "4\r\nhello\r\n",
        "5\r\nhello",
        &endless,
    ] {
        stream.send(site.request("PUT", "key"), |frames| frames[0] = frame.into()).expect(400);
    }
    Stream { length: 4, ..stream }.put(&site).expect(400);
    assert_eq!(site.list(), [""; 0]);
}

#[test]
fn a_client_that_stops_sending_leaves_the_earlier_object() {
    for site in sites() {
        site.put("key", "earlier");
        let put = site.request("PUT", "key").header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
        for (promised, sent) in [(10, 0), (10, 9), (12 * MIB, 9 * MIB)] {
            let [mut polite, mut rude] = [(); 2].map(|()| put.clone().header("content-length", promised).begin().0);
            rude.write_all(&payload(1, sent)).unwrap();
            drop(rude);
            polite.write_all(&payload(1, sent)).unwrap();
            polite.finish_sending();
            polite.response().unwrap().expect_error(400, "IncompleteBody");
        }
        assert_eq!(site.get("key"), b"earlier");
    }
}

#[test]
fn an_empty_put_gets_its_continue_and_the_connection_carries_on() {
    let site = site();
    let put = |key| site.request("PUT", key).unsigned_header("expect", "100-continue");
    let (mut connection, _) = put("empty").begin();
    connection.response().unwrap().expect(100);
    connection.response().unwrap().expect(200);

    connection.write_all(&put("next").body("x").head().0).unwrap();
    connection.response().unwrap().expect(100);
    connection.write_all(b"x").unwrap();
    connection.response().unwrap().expect(200);
    assert_eq!(site.request("GET", "").send_on(&mut connection).unwrap().elements("Key"), ["empty", "next"]);
}

#[test]
fn a_put_that_will_be_refused_is_not_asked_for_its_body() {
    let site = site();
    let (mut connection, _) =
        site.bob.request("PUT", "key").unsigned_header("expect", "100-continue").body("x").begin();
    connection.response().unwrap().expect_denied();
}
