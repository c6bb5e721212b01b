//! Access control lists: canned, in grant headers and in XML.

use crate::objects::acl::Permission::{FullControl, Read, ReadAcl, Write, WriteAcl};
use crate::objects::acl::{Acl, Grant, Grantee, Ownership, Permission};
use crate::objects::bucket::Bucket;
use crate::s3::authorize::{Call, Context};
use crate::s3::error::Code;
use crate::s3::limits::MAX_DOCUMENT_BYTES;
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::Names;
use crate::s3::protocol::response::{self, Response};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const MAX_GRANTS: usize = 100;
const MAX_GRANTEE_BYTES: usize = 256;
const PERMISSIONS: Names<Permission> = Names(&[
    ("READ", Read),
    ("WRITE", Write),
    ("READ_ACP", ReadAcl),
    ("WRITE_ACP", WriteAcl),
    ("FULL_CONTROL", FullControl),
]);
const GRANT_HEADERS: [(&str, Permission); 5] = [
    ("x-amz-grant-read", Read),
    ("x-amz-grant-write", Write),
    ("x-amz-grant-read-acp", ReadAcl),
    ("x-amz-grant-write-acp", WriteAcl),
    ("x-amz-grant-full-control", FullControl),
];
const GROUPS: [(&str, Grantee); 3] = [
    ("http://acs.amazonaws.com/groups/global/AllUsers", Grantee::AllUsers),
    ("http://acs.amazonaws.com/groups/global/AuthenticatedUsers", Grantee::AuthenticatedUsers),
    ("http://acs.amazonaws.com/groups/s3/LogDelivery", Grantee::LogDelivery),
];

/// A grant as a client writes it: how it names the grantee (`id`, `uri` or `emailaddress`), the name, and the right.
type RequestedGrant = (String, String, Permission);

async fn resolve(call: &Call<'_>, owner: &str, requested: Vec<RequestedGrant>) -> Result<Acl> {
    if requested.len() > MAX_GRANTS {
        return Err(Code::MalformedACLError.because(format!("An ACL may have at most {MAX_GRANTS} grants")));
    }
    let mut grants = Vec::new();
    for (kind, name, permission) in requested {
        let grantee = match kind.to_ascii_lowercase().as_str() {
            _ if name.len() > MAX_GRANTEE_BYTES => None,
            "id" => call.identity.user(&name).await?.map(|user| Grantee::User(user.name)),
            "uri" => GROUPS.into_iter().find(|(uri, _)| *uri == name).map(|(_, group)| group),
            "emailaddress" => {
                let unknown = || Code::UnresolvableGrantByEmailAddress.because("No single user has that address");
                Some(Grantee::User(call.identity.user_by_email(&name).await?.ok_or_else(unknown)?.name))
            }
            _ => None,
        };
        let unknown =
            || Code::InvalidArgument.because(format!("The grantee {name:?} does not exist")).argument(&kind, &name);
        grants.push(Grant { grantee: grantee.ok_or_else(unknown)?, permission });
    }
    Ok(Acl::new(owner, grants))
}

fn canned(name: &str, owner: &str, bucket_owner: &str) -> Result<Acl> {
    let (grantee, permissions): (_, &[_]) = match name {
        "private" | "aws-exec-read" => return Ok(Acl::private(owner)),
        "bucket-owner-read" | "bucket-owner-full-control" if owner == bucket_owner => return Ok(Acl::private(owner)),
        "bucket-owner-read" => (Grantee::User(bucket_owner.to_owned()), &[Read]),
        "bucket-owner-full-control" => (Grantee::User(bucket_owner.to_owned()), &[FullControl]),
        "public-read" => (Grantee::AllUsers, &[Read]),
        "public-read-write" => (Grantee::AllUsers, &[Read, Write]),
        "authenticated-read" => (Grantee::AuthenticatedUsers, &[Read]),
        "log-delivery-write" => (Grantee::LogDelivery, &[Write, ReadAcl]),
        _ => {
            return Err(Code::InvalidArgument
                .because(format!("{name:?} is not a canned ACL"))
                .argument("x-amz-acl", name));
        }
    };
    let others = permissions.iter().map(|permission| Grant { grantee: grantee.clone(), permission: *permission });
    Ok(Acl::new(owner, [Grant::to_user(owner, FullControl)].into_iter().chain(others).collect()))
}

pub(super) async fn from_headers(call: &Call<'_>, owner: &str, bucket_owner: &str) -> Result<Option<Acl>> {
    let mut requested = Vec::new();
    for (header, permission) in GRANT_HEADERS {
        for grantee in call.request.header(header).into_iter().flat_map(|list| list.split(',')) {
            let (kind, name) = grantee.split_once('=').unwrap_or(("", grantee));
            requested.push((kind.trim().to_owned(), name.trim().trim_matches('"').to_owned(), permission));
        }
    }
    match (call.request.header("x-amz-acl").filter(|name| !name.is_empty()), requested.is_empty()) {
        (None, true) => Ok(None),
        (None, false) => resolve(call, owner, requested).await.map(Some),
        (Some(name), true) => canned(name, owner, bucket_owner).map(Some),
        (Some(_), false) => Err(Code::InvalidRequest.because("A request cannot have both a canned ACL and grants")),
    }
}

fn not_supported() -> S3Error {
    Code::AccessControlListNotSupported.because("The bucket does not allow ACLs")
}

fn check_allowed(bucket: &Bucket, acl: &Acl) -> Result<()> {
    if bucket.ignores_acls() {
        Err(not_supported())
    } else if bucket.blocks().block_public_acls && acl.is_public() {
        Err(Code::AccessDenied.because("The bucket's BlockPublicAcls setting forbids a public ACL"))
    } else {
        Ok(())
    }
}

/// The owner and the grants of a new object.
pub(super) async fn for_new_object(cx: &Context<'_>) -> Result<Acl> {
    let (bucket_owner, canned_name) = (cx.bucket.owner(), cx.request.header("x-amz-acl"));
    let is_handed_over = canned_name == Some("bucket-owner-full-control")
        && cx.bucket.ownership == Some(Ownership::BucketOwnerPreferred);
    let goes_to_bucket_owner = cx.bucket.ignores_acls() || is_handed_over || cx.acts_for_owner();
    let owner = if goes_to_bucket_owner { bucket_owner } else { cx.writer() };
    let Some(acl) = from_headers(cx, owner, bucket_owner).await? else { return Ok(Acl::private(owner)) };
    // Where ACLs are off, one that gives the bucket's owner everything is still accepted. Another writer's `private`
    // is not such an ACL: it asks to keep the object from that owner.
    let is_private_to_another = canned_name == Some("private") && cx.writer() != owner;
    if acl == Acl::private(bucket_owner) && !is_private_to_another {
        Ok(acl)
    } else {
        check_allowed(&cx.bucket, &acl).map(|()| acl)
    }
}

fn read_grants(root: &Element, owner: &str) -> Result<Vec<RequestedGrant>> {
    root.only(&["Owner", "AccessControlList"])?;
    if root.child("Owner").and_then(|named| named.child("ID")).is_some_and(|id| id.value() != owner) {
        return Err(Code::AccessDenied.because("An ACL cannot change the owner"));
    }
    let read = |grant: &Element| {
        let grantee = grant.only(&["Grantee", "Permission"])?.required("Grantee")?;
        let name = ["ID", "URI", "EmailAddress"].iter().find_map(|kind| grantee.child(kind));
        let name = name.ok_or_else(|| malformed("<Grantee> names nobody"))?;
        Ok((name.name.clone(), name.value().to_owned(), grant.named("Permission", &PERMISSIONS)?))
    };
    root.child("AccessControlList")
        .map_or(Ok(Vec::new()), |list| list.only(&["Grant*"])?.children.iter().map(read).collect())
}

/// The ACL that a request puts, from its headers or its body.
async fn replacement(cx: &Context<'_>, payload: &mut Payload, owner: &str) -> Result<Acl> {
    let document = payload.document(MAX_DOCUMENT_BYTES).await?;
    let acl = match from_headers(cx, owner, cx.bucket.owner()).await? {
        Some(acl) if document.is_empty() => acl,
        Some(_) => return Err(Code::InvalidRequest.because("A request cannot have an ACL in both headers and body")),
        None => {
            let requested = Element::parse(&document, "AccessControlPolicy").and_then(|root| read_grants(&root, owner));
            let requested = requested.map_err(|error| match error.code {
                Code::MalformedXML => Code::MalformedACLError.because(error.to_string()),
                _ => error,
            });
            resolve(cx, owner, requested?).await?
        }
    };
    check_allowed(&cx.bucket, &acl).map(|()| acl)
}

fn show(acl: &Acl) -> Response {
    let tag = |kind| format!(r#"Grantee xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance" xsi:type="{kind}""#);
    let mut grants = acl.grants();
    grants.sort_by_key(|grant| matches!(grant.grantee, Grantee::User(_)));
    let mut xml = Writer::new("AccessControlPolicy");
    xml.user("Owner", &acl.owner).group("AccessControlList", |xml| {
        xml.groups("Grant", grants, |xml, Grant { grantee, permission }| {
            let uri = GROUPS.into_iter().find(|(_, group)| *group == grantee).map(|(uri, _)| uri);
            match &grantee {
                Grantee::User(name) => xml.user(&tag("CanonicalUser"), name),
                _ => xml.group(&tag("Group"), |xml| xml.leaves("URI", uri)),
            };
            xml.leaf("Permission", PERMISSIONS.name(permission))
        })
    });
    xml.response()
}

pub(in crate::s3) async fn get_for_bucket(cx: &Context<'_>) -> Result<Response> {
    Ok(show(&cx.bucket.acl))
}

pub(in crate::s3) async fn put_for_bucket(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let acl = replacement(cx, payload, cx.bucket.owner()).await?;
    cx.objects
        .update_bucket(&cx.bucket, |bucket| check_allowed(bucket, &acl).map(|()| bucket.acl = acl.clone()))
        .await?;
    response::ok()
}

pub(in crate::s3) async fn get_for_object(cx: &Context<'_>) -> Result<Response> {
    let (version, _) = cx.content()?;
    let response =
        if cx.bucket.ignores_acls() { show(&Acl::private(cx.bucket.owner())) } else { show(&version.attributes.acl) };
    Ok(super::get::with_version_id(response, cx, version))
}

pub(in crate::s3) async fn put_for_object(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let acl = replacement(cx, payload, &cx.content()?.0.attributes.acl.owner).await?;
    super::amend(cx, |attributes| attributes.acl = acl).await
}
