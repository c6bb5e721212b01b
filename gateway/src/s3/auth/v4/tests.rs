//! The verifier against Amazon's own signer, and against damaged input.

use std::time::SystemTime;

use aws_sigv4::http_request::{
    PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode, sign,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tomos_chunkstore::Secret;

use super::*;
use crate::identity::AccessKey;
use crate::s3::auth::UNSIGNED_PAYLOAD;

fn is_accepted(parts: &Parts) -> bool {
    let (id, user) = ("key".to_owned(), "user".to_owned());
    let key = AccessKey { id, user, admin: false, buckets: Vec::new(), read_only: false, created: Timestamp(0) };
    let credential = Credential { key, secret: Secret::new("secret") };
    Claim::from_header(parts).is_ok_and(|claim| {
        claim.access_key == "key"
            && claim.verify(&credential, parts, &Query::parse(parts).unwrap(), UNSIGNED_PAYLOAD).is_ok()
    })
}

fn signed(key: &str, value: &str, note: &str) -> Parts {
    let url = format!("http://host/bucket/{}?z=1&a={}", encode_path(key), encode_component(value));
    let identity = aws_credential_types::Credentials::new("key", "secret", None, None, "test").into();
    let mut settings = SigningSettings::default();
    settings.percent_encoding_mode = PercentEncodingMode::Single;
    settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    let builder = aws_sigv4::sign::v4::SigningParams::builder().identity(&identity).region("anywhere").name("s3");
    let parameters = builder.time(SystemTime::now()).settings(settings).build().unwrap().into();
    let headers = [("host", "host"), ("x-amz-meta-note", note)];
    let signable = SignableRequest::new("PUT", &url, headers.into_iter(), SignableBody::UnsignedPayload).unwrap();
    let builder = headers.iter().fold(http::Request::put(&url), |builder, (name, value)| builder.header(*name, *value));
    let mut request = builder.body(()).unwrap();
    sign(signable, &parameters).unwrap().into_parts().0.apply_to_request_http1x(&mut request);
    request.into_parts().0
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_signature_holds_until_the_request_changes(key in "\\PC{1,20}", value in "\\PC{0,20}", note in "[ -~]{0,20}") {
        let mut parts = signed(&key, &value, &note);
        prop_assert!(is_accepted(&parts));
        parts.uri = signed(&(key.clone() + "x"), &value, &note).uri;
        prop_assert!(!is_accepted(&parts));
        parts = signed(&key, &value, &note);
        parts.headers.append("x-amz-meta-note", "more".parse().unwrap());
        prop_assert!(!is_accepted(&parts));
    }

    #[test]
    fn a_damaged_authorization_header_is_refused(at in 0..170usize, len in 1..20usize, filler in "[!-+é]{1,6}") {
        let mut parts = signed("key", "", "");
        let mut damaged = header(&parts, "authorization").unwrap().to_owned();
        damaged.replace_range(at..(at + len).min(damaged.len()), &filler);
        parts.headers.insert("authorization", http::HeaderValue::from_bytes(damaged.as_bytes()).unwrap());
        prop_assert!(!is_accepted(&parts));
    }

    #[test]
    fn only_a_real_time_is_a_date(stamp in "20[0-9]{2}0[0-9][0-3][0-9]T[0-2][0-9]{5}Z|[0-9é+-]{7,8}T[0-9é]{5,6}Z") {
        prop_assert!(parse_stamp(&stamp).is_none_or(|time| format_stamp(time) == stamp));
    }
}
