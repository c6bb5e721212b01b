//! S3 through the admin listener, where no object may ever be rendered.

use tomos_tests::Store;

#[test]
fn an_object_leaves_only_as_an_attachment() {
    let store = Store::start();
    let page = "<script>alert(1)</script>";
    let put = store.s3().create_bucket("site").request("PUT", "a/\"b\".html").body(page);
    put.header("content-type", "text/html").header("content-disposition", "inline").send().expect(200);

    for overrides in ["", "&response-content-type=text%2Fhtml&response-content-disposition=inline"] {
        let reply = store.admin("GET", &format!("/api/v1/s3/site?key=a%2F%22b%22.html{overrides}")).send().expect(200);
        assert_eq!(reply.text(), page);
        assert_eq!(reply.header("content-type"), Some("application/octet-stream"));
        assert_eq!(reply.header("x-tomos-content-type"), Some("text/html"));
        assert_eq!(reply.header("content-disposition"), Some("attachment; filename*=UTF-8''%22b%22.html"));
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
        assert!(reply.header("content-security-policy").unwrap().contains("sandbox"));
    }
}

#[test]
fn content_headers_cross_the_listener_only_under_their_aliases() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("site");
    let put = store.admin("PUT", "/api/v1/s3/site?key=page").body("text").header("cache-control", "no-cache");
    put.header("x-tomos-content-encoding", "gzip").send().expect(200);
    let stored = bucket.request("HEAD", "page").send().expect(200);
    assert_eq!(["content-encoding", "cache-control"].map(|name| stored.header(name)), [Some("gzip"), None]);

    let reply = store.admin("GET", "/api/v1/s3/site?key=page").send().expect(200);
    assert_eq!(["content-encoding", "x-tomos-content-encoding"].map(|name| reply.header(name)), [None, Some("gzip")]);
}

#[test]
fn a_key_means_exactly_that_object() {
    let store = Store::start();
    let bucket = store.s3().create_bucket("odd");
    for key in ["..%2Fup", "%2F%2Flead", "a+b%2Bc", "q%3Facl%26x%23"] {
        store.admin("PUT", &format!("/api/v1/s3/odd?key={key}")).body(key).send().expect(200);
    }
    assert_eq!(bucket.list(), ["../up", "//lead", "a b+c", "q?acl&x#"]);

    store.s3().create_bucket("empty");
    for target in ["empty?key=", "empty?key", "empty?key=a&key=b", "empty%2Fa", "empty?X-Amz-Acl=private"] {
        store.admin("DELETE", &format!("/api/v1/s3/{target}")).send().expect(400);
    }
    store.admin("GET", "/api/v1/buckets/empty").send().expect(200);
}
