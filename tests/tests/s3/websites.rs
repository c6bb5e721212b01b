//! Buckets as websites: pages, error documents, redirects, and nothing that is private.

use tomos_tests::{Request, Response};

use crate::policies::{put_policy, statement};
use crate::site::{KMS_KEY, Site, WEBSITE_DOMAIN, site, sites};

const INDEX: &str = "<IndexDocument><Suffix>index.html</Suffix></IndexDocument>";

fn configure(site: &Site, content: &str) -> Response {
    site.configure("", "website", format!("<WebsiteConfiguration>{content}</WebsiteConfiguration>"))
}

fn host(site: &Site) -> String {
    format!("{}.{WEBSITE_DOMAIN}", site.name)
}

/// A request that the bucket's owner has signed, which must count for nothing.
fn visit(site: &Site, method: &str, path: &str) -> Request {
    site.client.request(method, path).header("host", host(site))
}

fn publish(site: &Site, keys: &[&str]) {
    keys.iter().for_each(|key| drop(site.put(key, key)));
    let hidden = statement(site, "Deny", "*", "s3:GetObject", "/private/*");
    put_policy(site, &[statement(site, "Allow", "*", "s3:GetObject", "/*"), hidden]).expect(204);
}

#[test]
fn pages_folders_and_errors_are_served() {
    for site in sites() {
        let get = |path| visit(&site, "GET", path).send();
        publish(&site, &["index.html", "a b/index.html", "/evil.example/index.html", "page"]);
        assert!(get("/").expect(404).text().contains("NoSuchWebsiteConfiguration"));
        configure(&site, INDEX).expect(200);
        for (path, key) in [("/", "index.html"), ("/a b/", "a b/index.html"), ("/page", "page")] {
            assert_eq!(get(path).expect(200).text(), key);
        }
        visit(&site, "GET", "/a b").query("x", "1").send().expect(302).expect_header("location", "/a%20b/?x=1");
        get("//evil.example").expect(302).expect_header("location", "/%2Fevil.example/");
        visit(&site, "GET", "/").header("if-none-match", get("/").etag()).send().expect(304);
        assert_eq!(visit(&site, "GET", "/").header("range", "bytes=1-2").send().expect(206).text(), "nd");
        site.request("PUT", "moved").header("x-amz-website-redirect-location", "/page#top").send().expect(200);
        let moved = visit(&site, "GET", "/moved").query("x", "1").header("range", "bytes=0-");
        moved.send().expect(301).expect_header("location", "/page?x=1#top");
        let missing = get("/<script>").expect(404).expect_header("content-type", "text/html; charset=utf-8").text();
        assert!(missing.contains("Key: &lt;script&gt;"), "{missing}");

        configure(&site, &format!("{INDEX}<ErrorDocument><Key>page</Key></ErrorDocument>")).expect(200);
        assert_eq!(visit(&site, "GET", "/missing").header("range", "bytes=0-0").send().expect(404).text(), "page");
        assert_eq!(get("/private/missing").expect(403).text(), "page");
        site.request("DELETE", "").query("website", "").send().expect(204);
        get("/").expect(404);
    }
}

#[test]
fn a_website_shows_only_what_an_anonymous_caller_may_read() {
    let site = site();
    site.enable_versioning();
    let old = site.put("page", "old").version();
    configure(&site, &format!("{INDEX}<ErrorDocument><Key>private/page</Key></ErrorDocument>")).expect(200);
    visit(&site, "GET", "/page").send().expect(403);
    publish(&site, &["page", "private/page", "private/index.html"]);
    let kms = [("x-amz-server-side-encryption", "aws:kms"), ("x-amz-server-side-encryption-aws-kms-key-id", KMS_KEY)];
    site.request("PUT", "sealed").headers(&kms).send().expect(200);
    for path in ["/private/page", "/private/", "/sealed"] {
        assert!(visit(&site, "GET", path).send().expect(403).text().contains("Code: AccessDenied"));
    }
    visit(&site, "GET", "/private").send().expect(404);
    for (name, value) in [("versionId", old.as_str()), ("acl", ""), ("response-content-type", "text/html")] {
        assert_eq!(visit(&site, "GET", "/page").query(name, value).send().expect(200).text(), "page");
    }
    ["PUT", "DELETE", "POST"].iter().for_each(|method| drop(visit(&site, method, "/page").send().expect(405)));
    assert_ne!(site.store.admin("GET", "/page").header("host", host(&site)).send().text(), "page");
}

#[test]
fn objects_rules_and_whole_sites_redirect() {
    let (site, header) = (site(), "x-amz-website-redirect-location");
    publish(&site, &["kept/page"]);
    site.request("PUT", "moved").header(header, "/kept/page").send().expect(200);
    site.request("PUT", "moved").header(header, "javascript:alert(1)").send().expect(400);
    site.copy("moved", "copy").send().expect(200);
    assert_eq!([site.head("moved").header(header), site.head("copy").header(header)], [Some("/kept/page"), None]);
    let rules = [
        ("<KeyPrefixEquals>old/</KeyPrefixEquals>", "<ReplaceKeyPrefixWith>new/</ReplaceKeyPrefixWith>"),
        (
            "<HttpErrorCodeReturnedEquals>404</HttpErrorCodeReturnedEquals><KeyPrefixEquals>kept/</KeyPrefixEquals>",
            "<HostName>app.test</HostName><HttpRedirectCode>307</HttpRedirectCode><Protocol>https</Protocol>\
             <ReplaceKeyWith>#!/lost</ReplaceKeyWith>",
        ),
    ];
    let rules = rules
        .map(|(when, to)| format!("<RoutingRule><Condition>{when}</Condition><Redirect>{to}</Redirect></RoutingRule>"));
    let document = format!("{INDEX}<RoutingRules>{}</RoutingRules>", rules.concat());
    configure(&site, &document).expect(200);
    assert!(site.setting("", "website").text().contains(&document));
    let get = |path| visit(&site, "GET", path).send();
    get("/moved").expect(301).expect_header("location", "/kept/page");
    get("/old/a\r\nb").expect(301).expect_header("location", format!("http://{}/new/a%0D%0Ab", host(&site)));
    get("/kept/page").expect(200);
    get("/kept/missing").expect(307).expect_header("location", "https://app.test/#!/lost");
    get("/missing").expect(404);

    let all = "<RedirectAllRequestsTo><HostName>other.test</HostName></RedirectAllRequestsTo>";
    configure(&site, all).expect(200);
    get("/kept/page").expect(301).expect_header("location", "http://other.test/kept/page");
    for bad in [
        String::new(),
        format!("{INDEX}{all}"),
        INDEX.replace("index", "a/index"),
        document.replace("https", "ftp"),
        document.replace("307", "200"),
        document.replace("app.test", "a b"),
        format!("{INDEX}<RoutingRules>{}</RoutingRules>", rules[0].repeat(51)),
    ] {
        configure(&site, &bad).expect(400);
    }
}
