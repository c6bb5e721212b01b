//! PutObject, and what every way of making an object has in common.

use bytes::Bytes;

use super::metadata::{self, Metadata};
use super::{acl, encryption, lifecycle, lock};
use crate::objects::acl::Permission::Write;
use crate::objects::checksum::{Algorithm, Hasher};
use crate::objects::encryption::Cipher;
use crate::objects::version::{Attributes, Version, VersionId};
use crate::objects::write::WriteCondition;
use crate::objects::writer::{ContentWriter, Written};
use crate::s3::authorize::{Context, Need};
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::request::Request;
use crate::s3::response::{self, Response, SetHeader};
use crate::s3::{Result, S3Error, checksums};

const OTHER_STORAGE_CLASSES: [&str; 9] = [
    "DEEP_ARCHIVE",
    "EXPRESS_ONEZONE",
    "GLACIER",
    "GLACIER_IR",
    "INTELLIGENT_TIERING",
    "ONEZONE_IA",
    "OUTPOSTS",
    "REDUCED_REDUNDANCY",
    "STANDARD_IA",
];

pub(in crate::s3) async fn object(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let attributes = attributes(cx, metadata::from_request(cx.request)?).await?;
    let (cipher, condition) = (encryption::for_new_object(cx).await?, condition(cx.request));
    // A condition is checked in the commit; checking it now as well saves sending a body in vain.
    if condition.if_match.is_some() || condition.if_none_match.is_some() {
        condition.check(cx.objects.lookup(&cx.bucket.name, cx.key, None).await?.1.as_ref())?;
    }
    let algorithm = payload.claimed_algorithm().or(checksums::requested(cx.request)?);
    let written = receive(cx, payload, cipher, algorithm).await?;
    let version = cx.objects.put(&cx.bucket, cx.key, &written, &attributes, &condition).await?;
    Ok(stored(cx, &version, &written, response::ok()?).await)
}

pub(super) fn condition(request: &Request) -> WriteCondition {
    let [if_match, if_none_match] = ["if-match", "if-none-match"].map(|name| request.header(name).map(str::to_owned));
    WriteCondition { if_match, if_none_match }
}

/// The attributes of a new object. Each one beyond the plain needs a permission of its own.
pub(super) async fn attributes(cx: &Context<'_>, metadata: Metadata) -> Result<Attributes> {
    match cx.request.header("x-amz-storage-class") {
        None | Some("STANDARD") => {}
        Some(class) if OTHER_STORAGE_CLASSES.contains(&class) => {
            return Err(S3Error::not_implemented("storage classes"));
        }
        Some(_) => return Err(Code::InvalidStorageClass.because("The storage class you specified is not valid")),
    }
    let acl = acl::for_new_object(cx).await?;
    if acl.reaches_beyond(cx.bucket.owner()) {
        cx.require("PutObjectAcl", Need::BucketAcl(Write))?;
    }
    if !cx.request.new_tags.is_empty() {
        cx.require("PutObjectTagging", Need::BucketAcl(Write))?;
    }
    Ok(Attributes { acl, metadata, tags: cx.request.new_tags.clone(), lock: lock::for_new_object(cx)? })
}

/// A [`ContentWriter`] that may also compute a checksum.
pub(super) struct Sink(ContentWriter, Option<Hasher>);

impl Sink {
    pub(super) fn new(
        cx: &Context<'_>,
        cipher: Option<Cipher>,
        len: Option<u64>,
        sum: Option<Algorithm>,
    ) -> Result<Self> {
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

/// Stores and verifies a request's body, with a checksum under `algorithm`.
pub(super) async fn receive(
    cx: &Context<'_>,
    payload: &mut Payload,
    cipher: Option<Cipher>,
    algorithm: Option<Algorithm>,
) -> Result<Written> {
    let to_compute = algorithm.filter(|_| algorithm != payload.claimed_algorithm());
    let mut sink = Sink::new(cx, cipher, payload.upload_len()?, to_compute)?;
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
