//! What browsers are told about requests from other origins.

use crate::site::{site, sites};

pub(crate) const RULES: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<CORSConfiguration xmlns="http://s3.amazonaws.com/doc/2006-03-01/">
  <CORSRule>
    <AllowedOrigin>https://*.tomos.test</AllowedOrigin>
    <AllowedMethod>PUT</AllowedMethod>
    <AllowedMethod>GET</AllowedMethod>
    <AllowedHeader>Content-Type</AllowedHeader>
    <AllowedHeader>x-amz-*</AllowedHeader>
    <ExposeHeader>ETag</ExposeHeader>
    <MaxAgeSeconds>600</MaxAgeSeconds>
  </CORSRule>
  <CORSRule>
    <AllowedOrigin>*</AllowedOrigin>
    <AllowedMethod>HEAD</AllowedMethod>
  </CORSRule>
</CORSConfiguration>
"#;
const APP: &str = "https://app.tomos.test";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

#[test]
fn a_preflight_passes_if_one_rule_allows_all_that_it_asks() {
    for site in sites() {
        let ask = |origin: &str, method, headers| {
            let request = site.anonymous("OPTIONS", "key").query("uploads", "").header("origin", origin);
            request
                .header("access-control-request-method", method)
                .header("access-control-request-headers", headers)
                .send()
        };
        ask(APP, "PUT", "").expect(403);
        site.configure("", "cors", RULES).expect(200);

        let allowed = ask(APP, "PUT", "content-type, X-Amz-Date").expect(200).expect_header(ALLOW_ORIGIN, APP);
        assert!(allowed.required_header("access-control-allow-methods").contains("PUT"));
        assert!(allowed.required_header("access-control-allow-headers").to_lowercase().contains("x-amz-date"));
        allowed.expect_header("access-control-max-age", 600);
        let anyone = ask("http://elsewhere.test", "HEAD", "").expect(200).expect_header(ALLOW_ORIGIN, "*");
        assert_eq!(anyone.header("access-control-allow-credentials"), None);

        for (origin, method, headers) in [
            ("https://app.tomos.test.elsewhere.test", "PUT", ""),
            ("http://app.tomos.test", "PUT", ""),
            (APP, "DELETE", ""),
            (APP, "PUT", "content-type, authorization"),
        ] {
            assert_eq!(ask(origin, method, headers).expect(403).header(ALLOW_ORIGIN), None);
        }
        site.anonymous("OPTIONS", "key").send().expect(400);
        site.request("DELETE", "").query("cors", "").send().expect(204);
        ask(APP, "PUT", "").expect(403);
    }
}

#[test]
fn answers_and_errors_carry_the_rules_headers_and_give_no_access() {
    let site = site();
    site.configure("", "cors", RULES).expect(200);
    site.put("key", "x");
    let read = site.request("GET", "key").header("origin", APP).send().expect(200).expect_header(ALLOW_ORIGIN, APP);
    assert!(read.required_header("vary").contains("Origin"));
    read.expect_header("access-control-expose-headers", "ETag");
    site.anonymous("GET", "key").header("origin", APP).send().expect_denied().expect_header(ALLOW_ORIGIN, APP);
    let stranger = site.request("GET", "key").header("origin", "https://elsewhere.test").send().expect(200);
    assert_eq!(stranger.header(ALLOW_ORIGIN), None);
}

#[test]
fn rules_that_s3_would_refuse_are_refused() {
    let site = site();
    for (from, to) in
        [(">PUT<", ">PATCH<"), ("https://*.", "*://*."), (">600<", ">soon<"), ("<AllowedOrigin>*</AllowedOrigin>", "")]
    {
        site.configure("", "cors", RULES.replace(from, to)).expect(400);
    }
    site.setting("", "cors").expect_error(404, "NoSuchCORSConfiguration");
}
