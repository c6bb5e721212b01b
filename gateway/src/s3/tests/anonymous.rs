//! What someone with no key, or with only a link, cannot do.

use futures_util::{FutureExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;

use super::*;
use crate::s3::protocol::encoding::{encode_base64, encode_component};

#[tokio::test]
async fn stalled_anonymous_uploads_do_not_keep_users_out() {
    let s3 = start().await;
    let stall = || {
        let body = StreamBody::new(stream::pending::<Result<Frame<Bytes>, ()>>());
        let mut answer = Box::pin(s3.respond(http::Request::put("/own/key?tagging").body(body).unwrap(), PEER, None));
        assert!(tokio::task::unconstrained(answer.as_mut()).now_or_never().is_none());
        answer
    };
    let _stalled: Vec<_> = (0..limits::MAX_UNKNOWN_SENDERS).map(|_| stall()).collect();
    assert_eq!(send(&s3, "", "PUT /own/key?tagging||<Tagging/>").await.element("Code"), Some("SlowDown"));
    assert!(send(&s3, "owner", "PUT /own||<CreateBucketConfiguration/>").await.is_allowed());
}

#[tokio::test]
async fn a_link_of_version_2_fixes_every_content_type() {
    let s3 = start().await;
    send(&s3, "root", "PUT /own").await;
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, SECRET.as_bytes());
    let signature = encode_base64(ring::hmac::sign(&key, b"PUT\n\nimage/png\n9999999999\n/own/key"));
    let link = format!("/own/key?AWSAccessKeyId=root&Expires=9999999999&Signature={}", encode_component(&signature));
    assert_eq!(send(&s3, "", &format!("PUT {link}|content-type: image/png")).await.status, 200);
    assert_eq!(
        send(&s3, "", &format!("PUT {link}|content-type: image/png, content-type: text/html")).await.status,
        403
    );
}

#[tokio::test]
async fn a_link_is_no_signature_for_another_api() {
    let s3 = start().await;
    let link = s3.presign_get("root", "http://host", "api", "v1/keys", None, Duration::from_secs(60)).await.unwrap();
    let (parts, ()) = http::Request::get(link).body(()).unwrap().into_parts();
    let query = protocol::request::Query::parse(&parts).unwrap();
    let [credential, signature, date] =
        ["X-Amz-Credential", "X-Amz-Signature", "X-Amz-Date"].map(|name| query.get(name).unwrap());
    let recast = http::Request::get(parts.uri)
        .header(
            "authorization",
            format!("AWS4-HMAC-SHA256 Credential={credential},SignedHeaders=host,Signature={signature}"),
        )
        .header("host", "host")
        .header("x-amz-date", date)
        .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
    let refusal = verify_signature(&s3.0.identity, &recast.body(()).unwrap().into_parts().0, b"").await.unwrap_err();
    assert_eq!(refusal.status(), 403);
}
