//! Access control lists, object ownership and the public access block.

use tomos_tests::{Bucket, Response};

use crate::policies::{put_policy, statement};
use crate::site::{site, sites};

const BLOCKS: [&str; 4] = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];

fn put_acl(bucket: &Bucket, key: &str, header: &str, value: &str) -> Response {
    bucket.request("PUT", key).query("acl", "").header(&format!("x-amz-{header}"), value).send()
}

/// A list of alice's that gives one permission to one user.
pub(crate) fn grant_to(user: &str, permission: &str) -> String {
    format!(
        r#"<AccessControlPolicy><Owner><ID>alice</ID></Owner><AccessControlList><Grant>
             <Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="CanonicalUser">
               <ID>{user}</ID>
             </Grantee>
             <Permission>{permission}</Permission>
           </Grant></AccessControlList></AccessControlPolicy>"#
    )
}

pub(crate) fn ownership(kind: &str) -> String {
    format!("<OwnershipControls><Rule><ObjectOwnership>{kind}</ObjectOwnership></Rule></OwnershipControls>")
}

/// A public access block with only this setting on.
pub(crate) fn block(setting: &str) -> String {
    let settings = BLOCKS.map(|name| format!("<{name}>{}</{name}>", name == setting));
    format!("<PublicAccessBlockConfiguration>{}</PublicAccessBlockConfiguration>", settings.concat())
}

#[test]
fn canned_acls_open_an_object_to_their_group() {
    for site in sites() {
        site.put("key", "x");
        for (acl, statuses) in
            [("public-read", [200, 200]), ("authenticated-read", [200, 403]), ("private", [403, 403])]
        {
            put_acl(&site, "key", "acl", acl).expect(200);
            assert_eq!(
                [site.bob.request("GET", "key"), site.anonymous("GET", "key")].map(|it| it.send().status),
                statuses
            );
            site.anonymous("GET", "").send().expect_denied();
        }
        put_acl(&site, "key", "acl", "public-read").expect(200);
        assert_eq!(site.setting("key", "acl").element("URI"), "http://acs.amazonaws.com/groups/global/AllUsers");
        site.copy("key", "copy").send().expect(200);
        site.put("key", "y");
        ["key", "copy"].iter().for_each(|key| drop(site.anonymous("GET", key).send().expect_denied()));
    }
}

#[test]
fn each_permission_on_a_bucket_gives_only_itself() {
    for site in sites() {
        site.put("private", "x");
        for permission in ["READ", "WRITE", "READ_ACP", "WRITE_ACP", "FULL_CONTROL"] {
            let acl = grant_to("bob", permission);
            site.configure("", "acl", &acl).expect(200);
            assert_eq!(site.setting("", "acl").expect(200).elements("Permission"), [permission]);
            for (needed, response) in [
                ("READ", site.bob.request("GET", "").send()),
                ("WRITE", site.bob.request("PUT", "key").send()),
                ("READ_ACP", site.bob.setting("", "acl")),
                ("WRITE_ACP", site.bob.configure("", "acl", &acl)),
            ] {
                let expected = if [needed, "FULL_CONTROL"].contains(&permission) { 200 } else { 403 };
                assert_eq!(response.status, expected, "{needed} with {permission}");
            }
            site.bob.request("GET", "private").send().expect_denied();
            site.bob.setting("", "policy").expect_denied();
        }
    }
}

#[test]
fn grants_name_users_who_exist_by_id_or_email() {
    let site = site();
    site.put("key", "x");
    put_acl(&site, "key", "grant-read", r#"id="alice", emailAddress="bob@tomos.test""#).expect(200);
    put_acl(&site, "key", "grant-read", "id=nobody").expect_error(400, "InvalidArgument");
    put_acl(&site, "key", "grant-read", "emailAddress=nobody@tomos.test")
        .expect_error(400, "UnresolvableGrantByEmailAddress");
    put_acl(&site, "key", "acl", "public-ish").expect_error(400, "InvalidArgument");
    site.request("PUT", "key").header("x-amz-acl", "private").header("x-amz-grant-read", "id=bob").send().expect(400);
    assert_eq!(site.bob.get("key"), b"x");
}

#[test]
fn ownership_controls_decide_who_owns_another_users_upload() {
    for site in sites() {
        put_policy(&site, &[statement(&site, "Allow", "bob", "s3:PutObject*", "/*")]).expect(204);
        let owner_of_upload = |acl| {
            site.bob.request("PUT", "key").header("x-amz-acl", acl).send().expect(200);
            site.request("GET", "").send().element("ID")
        };
        site.configure("", "ownershipControls", ownership("ObjectWriter")).expect(200);
        assert_eq!(owner_of_upload("bucket-owner-full-control"), "bob");
        site.get("key");
        site.configure("", "ownershipControls", ownership("BucketOwnerPreferred")).expect(200);
        assert_eq!([owner_of_upload("bucket-owner-full-control"), owner_of_upload("private")], ["alice", "bob"]);
        site.request("GET", "key").send().expect_denied();

        site.configure("", "ownershipControls", ownership("BucketOwnerEnforced")).expect(200);
        site.get("key");
        site.bob.request("GET", "key").send().expect_denied();
        put_acl(&site, "key", "acl", "public-read").expect_error(400, "AccessControlListNotSupported");
        site.request("PUT", "key")
            .header("x-amz-acl", "public-read")
            .send()
            .expect_error(400, "AccessControlListNotSupported");

        site.request("DELETE", "").query("ownershipControls", "").send().expect(204);
        site.setting("", "ownershipControls").expect_error(404, "OwnershipControlsNotFoundError");
        put_acl(&site, "", "acl", "public-read").expect(200);
        let enforced = site.configure("", "ownershipControls", ownership("BucketOwnerEnforced"));
        enforced.expect_error(400, "InvalidBucketAclWithObjectOwnership");
    }
}

#[test]
fn the_public_access_block_refuses_or_ignores_public_acls() {
    for site in sites() {
        let public = [("x-amz-acl", "public-read")];
        site.request("PUT", "key").headers(&public).send().expect(200);
        site.configure("", "publicAccessBlock", block("BlockPublicAcls")).expect(200);
        put_acl(&site, "", "acl", "authenticated-read").expect_denied();
        put_acl(&site, "key", "grant-read", "uri=http://acs.amazonaws.com/groups/global/AllUsers").expect_denied();
        for write in
            [site.request("PUT", "new"), site.copy("key", "new"), site.request("POST", "new").query("uploads", "")]
        {
            write.headers(&public).send().expect_denied();
        }
        site.anonymous("GET", "key").send().expect(200);

        site.configure("", "publicAccessBlock", block("IgnorePublicAcls")).expect(200);
        site.anonymous("GET", "key").send().expect_denied();
        site.request("DELETE", "").query("publicAccessBlock", "").send().expect(204);
        site.setting("", "publicAccessBlock").expect_error(404, "NoSuchPublicAccessBlockConfiguration");
        site.anonymous("GET", "key").send().expect(200);
    }
}

#[test]
fn the_public_access_block_refuses_or_ignores_public_policies() {
    for site in sites() {
        site.put("key", "x");
        let open_to = |user| put_policy(&site, &[statement(&site, "Allow", user, "s3:GetObject", "/*")]);
        let is_public =
            || site.setting("", "policyStatus").expect(200).element("IsPublic").eq_ignore_ascii_case("true");
        site.configure("", "publicAccessBlock", block("BlockPublicPolicy")).expect(200);
        open_to("*").expect_denied();
        open_to("bob").expect(204);
        assert!(!is_public());

        site.configure("", "publicAccessBlock", block("none")).expect(200);
        open_to("*").expect(204);
        assert!(is_public());
        site.anonymous("GET", "key").send().expect(200);
        site.configure("", "publicAccessBlock", block("RestrictPublicBuckets")).expect(200);
        site.anonymous("GET", "key").send().expect_denied();
        site.get("key");
    }
}
