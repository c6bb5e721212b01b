//! Making, finding, listing and deleting buckets.

use crate::site::{sites, unused_name};

#[test]
fn a_bucket_exists_from_its_creation_to_its_deletion() {
    for site in sites() {
        site.request("HEAD", "").send().expect(200);
        assert!(site.setting("", "location").expect(200).text().contains("<LocationConstraint"));
        site.put("key", "x");
        site.request("DELETE", "").send().expect_error(409, "BucketNotEmpty");
        site.delete("key");
        site.request("DELETE", "").send().expect(204);

        site.request("HEAD", "").send().expect(404);
        for (method, key) in [("GET", ""), ("DELETE", ""), ("GET", "key"), ("PUT", "key"), ("DELETE", "key")] {
            site.request(method, key).send().expect_error(404, "NoSuchBucket");
        }
    }
}

#[test]
fn creating_a_bucket_again_takes_nothing_from_its_owner() {
    for site in sites() {
        site.put("key", "kept");
        site.bob.request("PUT", "").send().expect_error(409, "BucketAlreadyExists");
        // Amazon answers 200 in us-east-1 and 409 elsewhere, so clients accept both.
        let again = site.request("PUT", "").send();
        assert!(again.status == 200 || again.elements("Code") == ["BucketAlreadyOwnedByYou"], "{again:?}");
        assert_eq!(site.get("key"), b"kept");
    }
}

#[test]
fn a_name_that_is_used_again_inherits_nothing() {
    for site in sites() {
        site.enable_versioning();
        site.request("PUT", "").query("acl", "").header("x-amz-acl", "public-read").send().expect(200);
        site.configure("", "cors", crate::cors::RULES).expect(200);
        let upload = site.create_upload("key");
        site.upload_part("key", &upload, 1, "left over");
        site.request("DELETE", "").send().expect(204);

        let reborn = site.bob.client.create_bucket(&site.name);
        assert!(reborn.setting("", "versioning").expect(200).elements("Status").is_empty());
        assert!(reborn.setting("", "uploads").expect(200).elements("UploadId").is_empty());
        reborn.part("key", &upload, 2).body("x").send().expect_error(404, "NoSuchUpload");
        reborn.setting("", "cors").expect_error(404, "NoSuchCORSConfiguration");
        site.anonymous("GET", "").send().expect_denied();
        site.request("GET", "").send().expect_denied();
    }
}

#[test]
fn bucket_names_follow_the_rules_of_dns() {
    let site = crate::site::site();
    let (longest, too_long) = ("n".repeat(63), "n".repeat(64));
    for name in ["ab", "Upper", "under_score", "-dash", "dash-", "two..dots", "192.168.5.4", "a b", "é-é", &too_long]
    {
        site.client.bucket(name).request("PUT", "").send().expect_error(400, "InvalidBucketName");
    }
    for name in ["a1b", "with.dots-and-dashes", "123", &longest] {
        site.client.create_bucket(name).request("DELETE", "").send().expect(204);
    }
}

#[test]
fn a_client_may_be_configured_for_any_region() {
    let site = crate::site::site();
    for region in ["eu-west-3", "auto", "garage", "US"] {
        let bucket = site.client.bucket(&unused_name());
        let wish = format!("<LocationConstraint>{region}</LocationConstraint>");
        let wish = format!("<CreateBucketConfiguration>{wish}</CreateBucketConfiguration>");
        bucket.request("PUT", "").region(region).body(wish).send().expect(200);
        bucket.request("PUT", "key").region(region).body(region).send().expect(200);
        assert_eq!(bucket.request("GET", "key").region(region).presigned(60).send().expect(200).text(), region);
    }
}

#[test]
fn users_list_their_own_buckets_in_pages() {
    for site in sites() {
        let prefix = format!("{}-", site.name);
        let names: Vec<_> = (0..5).map(|n| site.client.create_bucket(&format!("{prefix}{n}")).name).collect();
        let bobs = site.bob.client.create_bucket(&format!("{prefix}2-bob")).name;

        let first = site.client.request("GET", "/").query("prefix", &prefix).query("max-buckets", "2");
        let mut pages = vec![first.send().expect(200)];
        while let Some(token) = pages.last().unwrap().elements("ContinuationToken").pop() {
            pages.push(first.clone().query("continuation-token", &token).send().expect(200));
        }
        let listed: Vec<_> = pages.iter().map(|page| page.elements("Name")).collect();
        assert_eq!(listed, names.chunks(2).collect::<Vec<_>>());
        assert_eq!(pages[0].element("ID"), "alice");
        assert_eq!(site.bob.client.request("GET", "/").query("prefix", &prefix).send().elements("Name"), [bobs]);
        site.client.request("GET", "/").query("max-buckets", "0").send().expect_error(400, "InvalidArgument");
    }
}

#[test]
fn a_put_that_races_with_its_buckets_deletion_is_refused_or_kept() {
    for site in sites() {
        for _ in 0..10 {
            let bucket = site.another_bucket(&[]);
            let (put, delete) = (bucket.request("PUT", "key").body("x"), bucket.request("DELETE", ""));
            let statuses = std::thread::scope(|scope| {
                let put = scope.spawn(|| put.send().status);
                let delete = delete.send().status;
                (put.join().unwrap(), delete)
            });
            assert!(matches!(statuses, (200, 409) | (404, 204)), "{statuses:?}");
        }
    }
}
