//! Entry points for fuzzing the parsers of requests. Each must return, whatever its input.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;

use super::Peer;
use super::payload::Payload;
use super::policy::Policy;
use super::protocol::hosts::Addressing;
use super::protocol::request::Request;
use super::xml::Element;

fn request(target: &[u8], headers: &[(&str, &[u8])]) -> Option<Request> {
    let builder =
        headers.iter().fold(http::Request::put(target), |builder, (name, value)| builder.header(*name, *value));
    let peer = Peer { address: [127, 0, 0, 1].into(), tls: false };
    let parts = builder.body(()).ok()?.into_parts().0;
    let addressing = Addressing::of(&parts, &"domain".parse().ok()?, &"website".parse().ok()?);
    Request::parse(parts, peer, addressing).ok()
}

/// Lines of the input are the request's target, then its `Authorization`, `x-amz-date` and `Host` headers.
pub fn authorization(input: &[u8]) {
    let mut lines = input.split(|byte| *byte == b'\n');
    let target = lines.next().unwrap_or_default();
    let headers: Vec<_> = ["authorization", "x-amz-date", "host"].into_iter().zip(lines).collect();
    if let Some(mut request) = request(target, &headers) {
        assert!(!super::auth::is_signed_with_unknown_secret(&request));
        let _ = (request.adopt_query_headers(), super::routing::route(&request, true), request.screen_headers());
    }
}

/// The input is an `aws-chunked` body, which must decode alike however it is split.
pub fn chunked(input: &[u8]) {
    let decode = |step: usize| {
        let frames: Vec<_> =
            input.chunks(step).map(|piece| Ok::<_, ()>(Frame::data(Bytes::copy_from_slice(piece)))).collect();
        let body = StreamBody::new(stream::iter(frames));
        let mut payload = Payload::new(body, Arc::default(), Default::default());
        payload
            .prepare(
                &request(b"/bucket/key", &[("x-amz-content-sha256", b"STREAMING-UNSIGNED-PAYLOAD-TRAILER")])?,
                None,
            )
            .ok()?;
        tokio::task::unconstrained(payload.document(input.len())).now_or_never()?.ok()
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().expect("a runtime");
    let _entered = runtime.enter();
    assert_eq!(decode(3), decode(input.len() + 1));
}

/// The input is the value of a `Range` header.
pub fn range(input: &[u8]) {
    let header = String::from_utf8_lossy(input);
    for size in [0, 1, 1000, u64::MAX] {
        for range in super::protocol::range::requested(&header, size)
            .ok()
            .flatten()
            .into_iter()
            .chain(super::protocol::range::to_copy(&header, size))
        {
            assert!(range.start < range.end && range.end <= size);
        }
    }
}

/// The input is a request's XML.
pub fn xml(input: &[u8]) {
    let _ = Element::parse(input, "Delete");
}

/// The input is a bucket's policy.
pub fn policy(input: &[u8]) {
    if let Ok(policy) = Policy::try_from(String::from_utf8_lossy(input).into_owned()) {
        let _ = (policy.is_public(), policy.concerns_only("bucket"));
    }
}

#[test]
fn every_parser_survives_damaged_samples() {
    let query = "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential=k/20260101/r/s3/aws4_request&X-Amz-Expires=9";
    let request = format!("/bucket/key?{query}&X-Amz-Date=20260101T000000Z\nAWS key:signature\n1 Jan 2026 00:00 +0000");
    let statement = r#"{"Statement":{"Effect":"Allow","Principal":"*","Action":"s3:Get*","Resource":"*"}}"#;
    let samples = [&request, "2\r\nab\r\n0\r\n\r\n", "bytes=1-20", "<Delete><Key>&#32;</Key></Delete>", statement];
    let mut random = fastrand::Rng::with_seed(1);
    for (parser, sample) in [authorization, chunked, range, xml, policy].into_iter().zip(samples) {
        for _ in 0..300 {
            let mut input = sample.as_bytes().to_vec();
            input[random.usize(..sample.len())] = random.u8(..);
            parser(&input);
        }
    }
}
