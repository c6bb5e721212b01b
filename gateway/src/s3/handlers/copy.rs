//! CopyObject and UploadPartCopy.

use std::ops::Range;

use futures_util::TryStreamExt;

use super::put::{self, Sink};
use super::{encryption, get, metadata, multipart};
use crate::objects::acl::Permission::Read;
use crate::objects::checksum::{Algorithm, StoredChecksum};
use crate::objects::encryption::Cipher;
use crate::objects::version::VersionId;
use crate::objects::writer::Written;
use crate::objects::{ObjectError, Versioning};
use crate::s3::authorize::{Context, Need};
use crate::s3::encoding::decode_path;
use crate::s3::error::Code;
use crate::s3::request::{Request, check_bucket_name, check_key, parse_version_id};
use crate::s3::response::{Response, SetHeader};
use crate::s3::xml::Writer;
use crate::s3::{Result, checksums, range};

const CONDITIONS: [&str; 4] = [
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
];

struct SourceName {
    bucket: String,
    key: String,
    version: Option<VersionId>,
}

/// An object that the caller may read, and whose conditions hold.
struct Source<'a> {
    cx: Context<'a>,
    cipher: Option<Cipher>,
}

impl SourceName {
    fn read(request: &Request) -> Result<Self> {
        let header = request.header("x-amz-copy-source").unwrap_or_default();
        let (path, version) = header.rsplit_once("?versionId=").map_or((header, None), |(path, id)| (path, Some(id)));
        let invalid = || Code::InvalidArgument.because("x-amz-copy-source must have the form BUCKET/KEY, URL-encoded");
        let path = decode_path(path).ok_or_else(invalid)?;
        let (bucket, key) = path.strip_prefix('/').unwrap_or(&path).split_once('/').ok_or_else(invalid)?;
        check_bucket_name(bucket).and(check_key(key))?;
        Ok(SourceName { bucket: bucket.to_owned(), key: key.to_owned(), version: parse_version_id(version)? })
    }

    async fn open<'a>(&'a self, target: &Context<'a>) -> Result<Source<'a>> {
        let cx =
            Context::admit_source(**target, &self.bucket, &self.key, self.version).await.map_err(
                |error| match error.code {
                    Code::MethodNotAllowed => {
                        Code::InvalidRequest.because("The source of a copy cannot be a delete marker")
                    }
                    _ => error,
                },
            )?;
        let (version, content) = cx.content()?;
        if !get::is_wanted(cx.request, CONDITIONS, version, content)? {
            return Err(ObjectError::PreconditionFailed.into());
        }
        let customer_key = encryption::customer_key(cx.request, "x-amz-copy-source-")?;
        let cipher = cx.objects.open_cipher(content.encryption.as_ref(), customer_key.as_ref()).await?;
        Ok(Source { cx, cipher })
    }
}

impl Source<'_> {
    async fn rewrite(
        &self,
        target: &Context<'_>,
        range: Range<u64>,
        cipher: Option<Cipher>,
        sum: Option<Algorithm>,
    ) -> Result<Written> {
        let mut sink = Sink::new(target, cipher, Some(range.end - range.start), sum)?;
        let mut pieces = target.objects.read(self.cx.content()?.1, self.cipher.clone(), range).await?;
        while let Some(piece) = pieces.try_next().await? {
            sink.write(&piece).await?;
        }
        sink.finish().await
    }

    fn name_in(&self, mut response: Response) -> Result<Response> {
        if self.cx.bucket.versioning != Versioning::Off {
            response.headers_mut().set("x-amz-copy-source-version-id", self.cx.content()?.0.id().to_string());
        }
        Ok(response)
    }
}

fn replaces(request: &Request, directive: &str) -> Result<bool> {
    match request.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(Code::InvalidArgument.because(format!("{directive} must be COPY or REPLACE"))),
    }
}

pub(in crate::s3) async fn object(cx: &Context<'_>) -> Result<Response> {
    let name = SourceName::read(cx.request)?;
    let source = name.open(cx).await?;
    let (original, content) = source.cx.content()?;
    let new_metadata = replaces(cx.request, "x-amz-metadata-directive")?;
    let metadata =
        if new_metadata { metadata::from_request(cx.request)? } else { original.attributes.metadata.clone() };
    let mut attributes = put::attributes(cx, metadata).await?;
    if !replaces(cx.request, "x-amz-tagging-directive")? {
        attributes.tags.clone_from(&original.attributes.tags);
        if !attributes.tags.is_empty() {
            let action = if name.version.is_some() { "GetObjectVersionTagging" } else { "GetObjectTagging" };
            source.cx.require(action, Need::ObjectAcl(Read))?;
        }
        cx.require_for_tags(&attributes.tags)?;
    }
    let (cipher, condition) = (encryption::for_new_object(cx).await?, put::condition(cx.request));
    let old_algorithm = content.checksum.algorithm();
    let algorithm = checksums::requested(cx.request)?.or(old_algorithm);
    let same_bucket = source.cx.bucket.id == cx.bucket.id;
    let same_form =
        cipher.as_ref().map(|cipher| &cipher.encryption) == content.encryption.as_ref() && algorithm == old_algorithm;
    let restates =
        ["x-amz-storage-class", "x-amz-server-side-encryption"].iter().any(|name| cx.request.header(name).is_some());
    if same_bucket && same_form && name.key == cx.key && name.version.is_none() && !new_metadata && !restates {
        return Err(Code::InvalidRequest.because("Copying an object to itself must change its metadata or encryption"));
    }
    let (checksum, version) = if same_bucket && same_form {
        let checksum = content.open_checksum(source.cipher.as_ref())?;
        (checksum, cx.objects.put_shared(&cx.bucket, cx.key, content, &attributes, &condition).await?)
    } else {
        let written = source.rewrite(cx, 0..content.size, cipher, algorithm).await?;
        (written.checksum.clone(), cx.objects.put(&cx.bucket, cx.key, &written, &attributes, &condition).await?)
    };
    let mut xml = Writer::new("CopyObjectResult");
    if let Some(content) = &version.content {
        xml.etag(&content.etag()).leaf("LastModified", version.modified).object_checksum(checksum.as_ref());
    }
    source.name_in(put::stored_with_body(cx, &version, xml.response()).await)
}

pub(in crate::s3) async fn part(cx: &Context<'_>) -> Result<Response> {
    let (upload, number, cipher) = multipart::open_part(cx).await?;
    let name = SourceName::read(cx.request)?;
    let source = name.open(cx).await?;
    let content = source.cx.content()?.1;
    let size = content.size;
    let range =
        cx.request.header("x-amz-copy-source-range").map_or(Ok(0..size), |header| range::to_copy(header, size))?;
    let algorithm = upload.checksum.map(|(algorithm, _)| algorithm);
    let is_one_blob = range == (0..size) && content.part_count().is_none();
    let same_form =
        upload.encryption == content.encryption && (algorithm.is_none() || algorithm == content.checksum.algorithm());
    let part = if source.cx.bucket.id == cx.bucket.id && is_one_blob && same_form {
        let mut content = content.clone();
        if algorithm.is_none() {
            content.checksum = StoredChecksum::None;
        }
        cx.objects.put_shared_part(&cx.bucket, cx.key, upload.id, number, &content).await?
    } else {
        let written = source.rewrite(cx, range, cipher.clone(), algorithm).await?;
        cx.objects.put_part(&cx.bucket, cx.key, upload.id, number, &written).await?
    };
    let checksum = part.open_checksum(cipher.as_ref())?;
    let mut xml = Writer::new("CopyPartResult");
    let mut response =
        xml.etag(&part.etag()).leaf("LastModified", part.modified).part_checksum(checksum.as_ref()).response();
    encryption::set_headers(response.headers_mut(), upload.encryption.as_ref(), cx.request);
    source.name_in(response)
}
