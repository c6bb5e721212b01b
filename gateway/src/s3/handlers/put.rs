//! PutObject, and what every way of making an object has in common.

use bytes::Bytes;

use super::metadata::{self, Metadata};
use super::{acl, encryption, lifecycle, lock, multipart, replication};
use crate::objects::acl::Permission::Write;
use crate::objects::checksum::{Algorithm, Hasher};
use crate::objects::encryption::Cipher;
use crate::objects::version::{Attributes, Version, VersionId};
use crate::objects::write::WriteCondition;
use crate::objects::writer::{ContentWriter, Written};
use crate::s3::authorize::{Context, Need};
use crate::s3::payload::Payload;
use crate::s3::response::{self, Response, SetHeader};
use crate::s3::{Result, checksums};

pub(in crate::s3) async fn object(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let attributes = attributes(cx, metadata::from_request(cx.request)?).await?;
    let (cipher, condition) = (encryption::for_new_object(cx).await?, condition_that_holds(cx).await?);
    let algorithm = payload.claimed_algorithm().or(checksums::requested(cx.request)?);
    let cause = replication::cause_of(cx)?;
    let written = receive(cx, payload, cipher, algorithm).await?;
    let version = cx.objects.put(&cx.bucket, cx.key, &written, &attributes, &condition, &cause).await?;
    Ok(stored(cx, &version, &written, response::ok()?).await)
}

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

pub(super) async fn check_storable(cx: &Context<'_>, sum: Option<Algorithm>) -> Result<()> {
    match sum.filter(|algorithm| algorithm.needs_upgrade()) {
        Some(algorithm) => super::require_upgrade(cx.objects, checksums::ALGORITHMS.name(algorithm)).await,
        None => Ok(()),
    }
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
        (lock.retention.is_some(), "PutObjectRetention", Need::Locker),
        (lock.legal_hold.is_some(), "PutObjectLegalHold", Need::Locker),
    ] {
        if is_needed {
            cx.require(action, need)?;
        }
    }
    Ok(())
}

/// A user who is let in by a grant or by its own policy may complete someone else's upload only if it may set the
/// ACL, tags and lock which that upload carries.
pub(super) async fn require_for_upload_of_another(cx: &Context<'_>) -> Result<()> {
    if cx.owns_bucket() || !cx.acts_for_owner() {
        return Ok(());
    }
    match cx.objects.upload(&cx.bucket, cx.key, cx.upload_id()?).await? {
        Some(upload) if upload.initiator != cx.writer() => require_setting(cx, &upload.attributes),
        _ => Ok(()),
    }
}

/// A [`ContentWriter`] that may also compute a checksum.
pub(super) struct Sink(ContentWriter, Option<Hasher>);

impl Sink {
    pub(super) async fn new(
        cx: &Context<'_>,
        cipher: Option<Cipher>,
        len: Option<u64>,
        sum: Option<Algorithm>,
    ) -> Result<Self> {
        check_quota(cx, len.unwrap_or(0)).await?;
        check_storable(cx, sum).await?;
        Ok(Sink(cx.objects.writer(&cx.bucket, cipher, len)?, sum.map(Hasher::new)))
    }

    pub(super) async fn write(&mut self, bytes: &Bytes) -> Result<()> {
        if let Some(hasher) = &mut self.1 {
            hasher.update(bytes);
        }
        Ok(self.0.write(bytes).await?)
    }

    pub(super) async fn finish(self) -> Result<Written> {
        let mut written = self.0.finish().await?;
        written.checksum = self.1.map(Hasher::finish);
        Ok(written)
    }
}

/// The commit has the last word. This saves receiving a body that cannot fit, even in place of what it would replace.
pub(super) async fn check_quota(cx: &Context<'_>, len: u64) -> Result<()> {
    if cx.objects.check_room(&cx.bucket, len).await.is_ok() {
        return Ok(());
    }
    let replaced = match multipart::part_number(cx.request)? {
        Some(number) => cx.objects.uploaded_parts(cx.upload_id()?, number - 1, 1).await?.pop().map(|part| part.size),
        None => {
            let null = cx.objects.lookup(&cx.bucket.name, cx.key, Some(&VersionId::Null)).await?.1;
            null.and_then(|version| Some(version.content?.size))
        }
    };
    Ok(cx.objects.check_room(&cx.bucket, len.saturating_sub(replaced.unwrap_or(0))).await.map(drop)?)
}

/// Stores and verifies a request's body, with a checksum under `algorithm`.
pub(super) async fn receive(
    cx: &Context<'_>,
    payload: &mut Payload,
    cipher: Option<Cipher>,
    algorithm: Option<Algorithm>,
) -> Result<Written> {
    let to_compute = algorithm.filter(|_| algorithm != payload.claimed_algorithm());
    // The sink checks the one that it computes.
    check_storable(cx, algorithm.filter(|_| to_compute.is_none())).await?;
    let mut sink = Sink::new(cx, cipher, payload.upload_len()?, to_compute).await?;
    while let Some(piece) = payload.next().await? {
        sink.write(&piece).await?;
    }
    let mut written = sink.finish().await?;
    let verified = payload.conclude(|| written.md5)?;
    written.checksum = written.checksum.take().or(verified);
    Ok(written)
}

/// Adds the headers that describe a version just made of `written`.
pub(super) async fn stored(cx: &Context<'_>, version: &Version, written: &Written, mut response: Response) -> Response {
    if let Some(content) = &version.content {
        let checksum = written.checksum.as_ref();
        response.headers_mut().set("etag", format!("\"{}\"", content.etag()));
        checksums::set_headers(response.headers_mut(), checksum, checksum.map(|sum| sum.coverage()));
    }
    stored_with_body(cx, version, response).await
}

/// The same for a response whose body gives the entity tag and the checksum. Clients would take a checksum in its
/// headers for that of the body.
pub(super) async fn stored_with_body(cx: &Context<'_>, version: &Version, mut response: Response) -> Response {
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
