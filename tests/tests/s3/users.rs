//! Users and their keys: who gets in by default, keys with limits, and revocation.

use tomos_tests::{Bucket, Client};

use crate::site::{Site, sites, unused_name};

/// Runs `tomos key create` with these words, and gives the access key and a client that uses it.
fn create_key(site: &Site, words: &str) -> (String, Client) {
    let key = site.store.cli("key create --json").words(words).json();
    let [id, secret] = ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap());
    (id.into(), site.client.with_key(id, secret))
}

fn expect_every_write_denied(bucket: &Bucket) {
    for (method, key) in [("PUT", "key"), ("DELETE", "key"), ("DELETE", "")] {
        bucket.request(method, key).send().expect_denied();
    }
    bucket.request("POST", "key").query("uploads", "").send().expect_denied();
    bucket.copy("key", "copy").send().expect_denied();
    bucket.request("PUT", "key").query("acl", "").header("x-amz-acl", "public-read").send().expect_denied();
    // A batch may be refused as a whole or key by key.
    assert_eq!(bucket.batch_delete(&[("key", None)]).send().elements("Code"), ["AccessDenied"]);
}

#[test]
fn a_bucket_is_private_to_its_owner_and_the_administrators() {
    for site in sites() {
        site.put("key", "x");
        for key in ["", "key", "missing"] {
            site.bob.request("GET", key).send().expect_denied();
            site.anonymous("GET", key).send().expect_denied();
        }
        expect_every_write_denied(&site.bob);
        site.anonymous("PUT", "key").send().expect_denied();
        site.client.bucket(&unused_name()).request("PUT", "").anonymous().send().expect_denied();
        assert_eq!(site.root().bucket(&site.name).get("key"), b"x");
    }
}

#[test]
fn a_read_only_key_changes_nothing() {
    for site in sites() {
        site.put("key", "x");
        let reader = create_key(&site, "alice --read-only").1;
        expect_every_write_denied(&reader.bucket(&site.name));
        reader.bucket(&unused_name()).request("PUT", "").send().expect_denied();
        assert_eq!(reader.bucket(&site.name).list(), ["key"]);
        assert_eq!(reader.bucket(&site.name).get("key"), b"x");
    }
}

#[test]
fn a_key_limited_to_buckets_reaches_no_other() {
    for site in sites() {
        let other = site.another_bucket(&[]);
        other.put("key", "x");
        let limited = create_key(&site, &format!("alice --bucket {}", site.name)).1;
        let inside = limited.bucket(&site.name);
        inside.put("key", "y");
        limited.bucket(&other.name).request("GET", "key").send().expect_denied();
        expect_every_write_denied(&limited.bucket(&other.name));
        inside.request("PUT", "copy").header("x-amz-copy-source", format!("{}/key", other.name)).send().expect_denied();
        limited.bucket(&unused_name()).request("PUT", "").send().expect_denied();
        assert_eq!(limited.request("GET", "/").send().expect(200).elements("Name"), [site.name.as_str()]);
    }
}

/// The commands go to the first gateway, and the requests to each in turn.
#[test]
fn a_revoked_key_stops_at_once_on_every_gateway() {
    for site in sites() {
        let user = format!("user-of-{}", site.name);
        site.store.cli("user add").arg(&user).succeeds();
        let [(first_id, first), (_, second)] = [(); 2].map(|()| create_key(&site, &user));
        let requests = |client: &Client| {
            let list = || client.request("GET", "/");
            [list(), list(), list().presigned(600), list().presigned(600)]
        };
        let (first, second) = (requests(&first), requests(&second));
        first.iter().chain(&second).for_each(|request| drop(request.send().expect(200)));

        site.store.cli("key revoke --yes").arg(first_id).succeeds();
        first.iter().for_each(|request| drop(request.send().expect_error(403, "InvalidAccessKeyId")));
        second.iter().for_each(|request| drop(request.send().expect(200)));

        // Nor does a new user of the same name bring the old keys back.
        site.store.cli("user remove --yes").arg(&user).succeeds();
        site.store.cli("user add --inherit").arg(&user).succeeds();
        second.iter().for_each(|request| drop(request.send().expect_error(403, "InvalidAccessKeyId")));
    }
}

#[test]
fn nobody_inherits_the_name_of_a_removed_user_unasked() {
    for site in sites() {
        let user = format!("user-of-{}", site.name);
        site.store.cli("user add").arg(&user).succeeds();
        site.store.cli("user remove --yes").arg(&user).succeeds();
        site.store.cli("user add").arg(&user).refused(&["was removed", "another name"]);
        for command in ["key create", "user remove --yes"] {
            site.store.cli(command).arg(&user).refused(&["there is no user"]);
        }
        assert!(!site.store.cli("user list").succeeds().contains(&user));
        let grant = site.request("PUT", "key").header("x-amz-grant-read", format!("id={user}"));
        grant.send().expect_error(400, "InvalidArgument");
        site.store.cli("user add --inherit").arg(&user).succeeds();
        grant.send().expect(200);
    }
}

#[test]
fn a_request_may_say_whose_bucket_it_expects() {
    let site = crate::site::site();
    let put = |owner| site.request("PUT", "key").header("x-amz-expected-bucket-owner", owner).send();
    put("bob").expect_denied();
    put("alice").expect(200);
}
