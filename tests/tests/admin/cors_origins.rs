//! `--cors-origin`: the origins that may use every bucket.

use tomos_tests::Store;

#[test]
fn the_stores_cors_origins_yield_to_a_buckets_own_rules() {
    let store = Store::builder().drives(1).flags("--cors-origin https://*.app.test").start();
    let bucket = store.s3().create_bucket("data");
    let preflight = |origin| {
        let asked =
            [("origin", origin), ("access-control-request-method", "PUT"), ("access-control-request-headers", "x-any")];
        bucket.request("OPTIONS", "key").anonymous().headers(&asked).send()
    };
    preflight("https://www.app.test").expect(200).expect_header("access-control-allow-origin", "https://www.app.test");
    preflight("https://other.test").expect(403);
    let rule = "<AllowedOrigin>https://other.test</AllowedOrigin><AllowedMethod>PUT</AllowedMethod><AllowedHeader>*</AllowedHeader>";
    bucket
        .configure("", "cors", format!("<CORSConfiguration><CORSRule>{rule}</CORSRule></CORSConfiguration>"))
        .expect(200);
    preflight("https://other.test").expect(200);
    preflight("https://www.app.test").expect(403);
    store.serve_command().words("--cors-origin app.test").refused(&["not an origin"]);
}
