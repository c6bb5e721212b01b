//! Buckets' quotas.

use crate::site::{site, sites};

#[test]
fn racing_writers_fill_a_quota_exactly() {
    for site in sites() {
        site.store.cli(&format!("bucket quota {} --size 10kB", site.name)).succeeds();
        let upload = site.create_upload("parts");
        let write = |n: u32| {
            let request =
                if n.is_multiple_of(2) { site.request("PUT", &n.to_string()) } else { site.part("parts", &upload, n) };
            let response = request.body([0; 1000]).send();
            response.status == 200 || response.expect_error(403, "QuotaExceeded").status == 200
        };
        let stored = std::thread::scope(|scope| {
            let writers: Vec<_> = (1..=40).map(|n| scope.spawn(move || write(n))).collect();
            writers.into_iter().filter_map(|writer| writer.join().unwrap().then_some(())).count()
        });
        assert_eq!(stored, 10);
    }
}

#[test]
fn an_owner_cannot_shed_a_quota_by_making_the_bucket_again() {
    let site = site();
    let own = crate::grants::newcomer(&site).1.client.create_bucket(&crate::site::unused_name());
    site.store.cli(&format!("bucket quota {} --size 1", own.name)).succeeds();
    own.request("DELETE", "").send().expect_denied();
    site.store.s3().bucket(&own.name).request("DELETE", "").send().expect(204);
}

#[test]
fn a_full_bucket_takes_whatever_makes_it_no_larger() {
    let site = site();
    let quota = |size: &str| site.store.cli(&format!("bucket quota {} --size {size}", site.name));
    let refused = |request: tomos_tests::Request| drop(request.send().expect_error(403, "QuotaExceeded"));
    let (upload, other) = (site.create_upload("parts"), site.create_upload("abandoned"));
    let parts = [(1, site.upload_part("parts", &upload, 1, [0; 30]))];
    site.upload_part("abandoned", &other, 1, [0; 20]);
    site.put("whole", [0; 50]);
    quota("100").succeeds();
    refused(site.request("PUT", "more").body("x"));
    refused(site.copy("whole", "copy"));
    refused(site.part("parts", &upload, 2).body("x"));
    site.put("whole", [1; 50]);
    site.upload_part("abandoned", &other, 1, [1; 20]);

    quota("10").succeeds();
    site.completion("parts", &upload, &parts).send().expect(200);
    quota("100").succeeds();
    site.request("DELETE", "abandoned").query("uploadId", &other).send().expect(204);
    site.put("more", [0; 20]);
    site.enable_versioning();
    site.delete("whole");
    refused(site.request("PUT", "more").body("x"));
    quota("none").succeeds();
    site.put("more", [0; 200]);
    assert_eq!(quota("0").run().code, Some(2));
}
