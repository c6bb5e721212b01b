//! What every way of making an object has in common: its condition, its attributes and the response's headers.

use super::metadata::{self, Metadata};
use super::{acl, encryption, lifecycle, lock};
use crate::objects::acl::Permission::Write;
use crate::objects::version::{Attributes, Version, VersionId};
use crate::objects::write::WriteCondition;
use crate::objects::writer::Written;
use crate::s3::Result;
use crate::s3::authorize::{Context, Need};
use crate::s3::protocol::checksums;
use crate::s3::protocol::response::{Response, SetHeader};

/// The request's condition. One that names entity tags tells about the object, so its caller must be able to read that.
pub(super) async fn condition(cx: &Context<'_>) -> Result<WriteCondition> {
    let [if_match, if_none_match] = ["if-match", "if-none-match"].map(|name| cx.request.header(name));
    if if_match.is_some() || if_none_match.is_some_and(|etags| etags != "*") {
        cx.require_reading(cx.key, None).await?;
    }
    let [if_match, if_none_match] = [if_match, if_none_match].map(|etags| etags.map(str::to_owned));
    Ok(WriteCondition { if_match, if_none_match, reserved: None })
}

/// A condition is checked in the commit; checking it now as well saves writing the content in vain.
pub(super) async fn condition_that_holds(cx: &Context<'_>) -> Result<WriteCondition> {
    let condition = condition(cx).await?;
    if condition.if_match.is_some() || condition.if_none_match.is_some() {
        condition.check(cx.objects.lookup(&cx.bucket.name, cx.key, None).await?.1.as_ref())?;
    }
    Ok(condition)
}

/// The attributes that the request gives a new object, if the caller may set them.
pub(super) async fn attributes(cx: &Context<'_>, metadata: Metadata) -> Result<Attributes> {
    let attributes = Attributes {
        metadata: metadata::with_class_and_redirect(metadata, cx.request)?,
        acl: acl::for_new_object(cx).await?,
        tags: cx.request.new_tags.clone(),
        lock: lock::for_new_object(cx)?,
    };
    require_setting(cx, &attributes)?;
    Ok(attributes)
}

/// Requires the permissions, besides `PutObject`, that it takes to make an object with these attributes.
fn require_setting(cx: &Context<'_>, attributes: &Attributes) -> Result<()> {
    let Attributes { acl, tags, lock, .. } = attributes;
    for (is_needed, action, need) in [
        (acl.reaches_beyond(cx.bucket.owner()), "PutObjectAcl", Need::BucketAcl(Write)),
        (!tags.is_empty(), "PutObjectTagging", Need::BucketAcl(Write)),
        (lock.retention.is_some(), "PutObjectRetention", Need::BucketOwnerForVersion),
        (lock.legal_hold.is_some(), "PutObjectLegalHold", Need::BucketOwnerForVersion),
    ] {
        if is_needed {
            cx.require(action, need)?;
        }
    }
    Ok(())
}

/// A caller may complete someone else's upload only if it may set the ACL, tags and lock which that upload carries.
/// To an anonymous caller, every upload is someone else's.
pub(super) async fn require_for_upload_of_another(cx: &Context<'_>) -> Result<()> {
    if cx.owns_bucket() {
        return Ok(());
    }
    match cx.objects.upload(&cx.bucket, cx.key, cx.upload_id()?).await? {
        Some(upload) if cx.caller.user() != Some(&upload.initiator) => require_setting(cx, &upload.attributes),
        _ => Ok(()),
    }
}

/// Adds the headers that describe a version just made of `written`.
pub(super) async fn with_content_headers(
    cx: &Context<'_>,
    version: &Version,
    written: &Written,
    mut response: Response,
) -> Response {
    if let Some(content) = &version.content {
        let checksum = written.checksum.as_ref();
        response.headers_mut().set("etag", format!("\"{}\"", content.etag()));
        checksums::set_headers(response.headers_mut(), checksum, checksum.map(|sum| sum.coverage()));
    }
    with_version_headers(cx, version, response).await
}

/// The same for a response whose body gives the entity tag and the checksum. Clients would take a checksum in its
/// headers for that of the body.
pub(super) async fn with_version_headers(cx: &Context<'_>, version: &Version, mut response: Response) -> Response {
    let headers = response.headers_mut();
    if version.id() != VersionId::Null {
        headers.set("x-amz-version-id", version.id().to_string());
    }
    encryption::set_headers(
        headers,
        version.content.as_ref().and_then(|content| content.encryption.as_ref()),
        cx.request,
    );
    lifecycle::set_expiration_header(headers, cx, version).await;
    response
}
