//! Buckets named in the host, as well as in the path.

use tomos_tests::Tool;

use crate::clock::http_date;
use crate::digests::hmac_sha1;
use crate::site::{ALICE, DOMAIN, site, unused_name};

#[test]
fn a_host_under_the_domain_names_the_bucket() {
    let site = site();
    let name = format!("dotted.{}", unused_name());
    let at_host = |method, path| site.client.request(method, path).header("host", format!("{name}.{DOMAIN}:9000"));
    at_host("PUT", "/").send().expect(200);
    at_host("PUT", "/dir/key").body("x").send().expect(200);
    assert_eq!(site.client.bucket(&name).get("dir/key"), b"x");
    assert_eq!(at_host("GET", "/").send().expect(200).elements("Key"), ["dir/key"]);
    assert_eq!(at_host("GET", "/dir/key").presigned(60).send().expect(200).text(), "x");

    let shouted = format!("{name}.{}", DOMAIN.to_uppercase());
    site.client.request("GET", "/dir/key").header("host", shouted).send().expect(200);
    site.client
        .request("GET", "/key")
        .header("host", format!("absent.{DOMAIN}"))
        .send()
        .expect_error(404, "NoSuchBucket");
}

#[test]
fn any_other_host_leaves_the_bucket_to_the_path() {
    let site = site();
    site.put("key", "x");
    for host in [DOMAIN, &format!("not{DOMAIN}"), "proxy.tomos.test:8443", "[::1]:9000"] {
        assert_eq!(site.request("GET", "key").header("host", host).send().expect(200).text(), "x");
    }
}

#[test]
fn version_2_signs_a_hosts_bucket_as_part_of_the_path() {
    let site = site();
    site.put("key", "x");
    let date = http_date(0);
    let signature = hmac_sha1(ALICE.1, &format!("GET\n\n\n{date}\n/{}/key", site.name));
    let get = site.client.request("GET", "/key").anonymous().header("host", format!("{}.{DOMAIN}", site.name));
    get.header("date", date).header("authorization", format!("AWS {}:{signature}", ALICE.0)).send().expect(200);
}

#[test]
fn curl_reaches_a_bucket_by_its_host() {
    let site = site();
    site.put("key", "x");
    let curl = Tool::new("curl").words("--silent --fail-with-body --aws-sigv4 aws:amz:us-east-1:s3");
    let curl = curl.option("--user", format!("{}:{}", ALICE.0, ALICE.1));
    let curl = curl.option("--connect-to", format!("::{}", site.store.s3_address));
    assert_eq!(curl.arg(format!("http://{}.{DOMAIN}/key", site.name)).succeeds(), "x");
}
