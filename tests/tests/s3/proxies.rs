//! The store behind a proxy: a real nginx with the configuration from the docs, and what other proxies do.

use std::fs;
use std::io::Write;
use std::net::{TcpListener, TcpStream};

use serde_json::json;
use tomos_tests::{ACCESS_KEY, Authority, Request, Response, SECRET_KEY, Store, Tool, unused_address, wait_until};

use crate::clients::aws_cli_syncs_a_tree;
use crate::encryption::{CUSTOMER_KEY, Kind};
use crate::policies::{put_policy, statement, with};
use crate::site::{MASTER_KEY, site};

const DOCS: &str = include_str!("../../../docs/guide/tls-and-proxies.md");

fn deny(store: &Store, bucket: &str, condition: serde_json::Value) {
    let bucket = store.s3().bucket(bucket);
    put_policy(&bucket, &[with(statement(&bucket, "Deny", "*", "s3:*", "/*"), "Condition", condition)]).expect(204);
}

#[test]
fn aws_cli_works_through_nginx_that_ends_tls() {
    let host = unused_address().ip();
    let [s3, admin] = [(); 2].map(|()| TcpListener::bind((host, 0)).unwrap()).map(|it| it.local_addr().unwrap());
    let flags = format!("--trusted-proxy 127.0.0.1 --s3-url https://{s3}");
    let store = Store::builder().drives(6).flags(&flags).env("TOMOS_MASTER_KEY", MASTER_KEY).start();
    let authority = Authority::generate();
    let files = authority.issue(host);
    let documented = DOCS.split("```nginx").nth(1).unwrap().split("```").next().unwrap();
    let http = documented
        .replacen("listen 443", &format!("listen {s3}"), 1)
        .replacen("listen 443", &format!("listen {admin}"), 1)
        .replace("127.0.0.1:9000", &store.s3_address.to_string())
        .replace("127.0.0.1:9001", &store.admin_address.to_string())
        .replace("/etc/ssl/example.com/fullchain.pem", files.certificate.to_str().unwrap())
        .replace("/etc/ssl/example.com/key.pem", files.key.to_str().unwrap());
    let temporary =
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
    let main = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {} {http} }}",
        temporary.concat()
    );
    fs::write(store.path("nginx.conf"), main).unwrap();
    let _nginx = Tool::from_venv("nginx").words("-e stderr -c nginx.conf -p").arg(store.path("")).spawn();
    wait_until("nginx to listen", || TcpStream::connect(admin).is_ok());

    store.s3().create_bucket("files");
    deny(&store, "files", json!({"Bool": {"aws:SecureTransport": false}}));
    store.s3().bucket("files").request("PUT", "key").send().expect_denied();
    let aws = |words: &str| {
        store.aws(words).option("--endpoint-url", format!("https://{s3}")).env("AWS_CA_BUNDLE", &files.authority)
    };
    aws("s3 cp --metadata with_underscore=x - s3://files/key").stdin("shared").succeeds();
    let curl = Tool::new("curl").option("--cacert", &files.authority);
    let share =
        curl.clone().option("--user", format!("{ACCESS_KEY}:{SECRET_KEY}")).option("--json", r#"{"key":"key"}"#);
    let link = share.arg(format!("https://{admin}/api/v1/buckets/files/links")).json();
    assert_eq!(curl.arg(link["url"].as_str().unwrap()).succeeds(), "shared");
    aws_cli_syncs_a_tree(&store, aws);
}

#[test]
fn only_a_trusted_proxy_can_name_the_client() {
    for (proxy, is_trusted) in [("127.0.0.0/8", true), ("192.0.2.1", false)] {
        let store = Store::builder().flags(&format!("--trusted-proxy {proxy}")).start();
        let bucket = store.s3().create_bucket("data");
        let from = |request: Request, client: &str| request.unsigned_header("x-forwarded-for", client);
        let status = |trusted, otherwise| if is_trusted { trusted } else { otherwise };
        deny(&store, "data", json!({"IpAddress": {"aws:SourceIp": "198.51.100.0/24"}}));
        from(bucket.request("PUT", "key"), "203.0.113.9, 198.51.100.7").send().expect(status(403, 200));
        from(bucket.request("PUT", "key"), "198.51.100.7, 203.0.113.9").send().expect(200);
        let secret = from(bucket.request("PUT", "key").headers(&Kind::Customer(CUSTOMER_KEY).key()), "203.0.113.9");
        secret.send().expect(status(400, 200));
        secret.unsigned_header("x-forwarded-proto", "https").send().expect(200);

        let signed = bucket.request("PUT", "key").header("host", "outer.test");
        let forwarded = signed.unsigned_header("x-forwarded-host", "outer.test");
        send_altered(&store, &forwarded, "\nhost: outer.test", "\nhost: inner.test").expect(status(200, 403));
        from(store.admin("POST", "/api/v1/jobs/gc").json(&json!({})), "203.0.113.9").send().expect(202);
        assert_eq!(store.stderr().contains("peer=203.0.113.9"), is_trusted);
    }
}

fn send_altered(store: &Store, request: &Request, old: &str, new: &str) -> Response {
    let (head, mut connection) = (String::from_utf8(request.head().0).unwrap(), store.s3().connect());
    assert!(head.contains(old), "{head}");
    connection.write_all(head.replace(old, new).as_bytes()).unwrap();
    connection.response().unwrap()
}

#[test]
fn a_signature_survives_what_proxies_do_and_an_error_shows_what_arrived() {
    let site = site();
    let put = |host| site.request("PUT", "key").header("host", host);
    let altered = |request, old, new| send_altered(&site.store, &request, old, new);
    altered(put("s3.test").header("expect", "100-continue"), "expect: 100-continue\r\n", "").expect(200);
    altered(put("s3.test"), "s3.test", "s3.test:443").expect(200);
    altered(put("s3.test:443"), "s3.test:443", "s3.test").expect(200);
    let refused = altered(put("s3.test"), "s3.test", "s3.test:9000").expect_error(403, "SignatureDoesNotMatch");
    assert!(refused.element("CanonicalRequest").contains("\nhost:s3.test:9000\n"));
    assert!(
        refused.element("StringToSign").starts_with("AWS4-HMAC-SHA256\n")
            && refused.element("Message").contains("proxy")
    );
}

#[test]
fn a_domain_works_as_people_write_it_and_a_setting_that_cannot_work_is_refused() {
    let mut store = Store::builder().start_without_gateway();
    for (flags, cause) in [
        ("--domain 127.0.0.1", "address"),
        ("--domain s3.test/path", "host's name"),
        ("--domain s3.test --website-domain S3.test:80", "must differ"),
        ("--website-domain web.test --s3-url https://store.web.test", "a bucket's website"),
        ("--trusted-proxy nginx", "network"),
        ("--s3-url s3.test", "https://HOST"),
    ] {
        store.serve_command().words(flags).refused(&[cause]);
    }
    store.add_gateway(|serve| serve.words("--domain https://a.test:9000/,b.test --domain c.test"));
    store.s3().create_bucket("data").put("key", "x");
    for host in ["data.a.test", "data.b.test:9000", "data.c.test"] {
        store.s3().request("GET", "/key").header("host", host).send().expect(200);
    }
}
