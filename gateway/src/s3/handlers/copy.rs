//! CopyObject and UploadPartCopy.
//!
//! A copy within a bucket shares its source's blobs if it keeps their encryption and their kind of checksum. Any other
//! reads the source and writes it anew. Either way the source is authorised apart from the target, as a read.

use std::ops::Range;
use std::sync::OnceLock;

use futures_util::TryStreamExt;
use http::HeaderMap;

use super::sink::Sink;
use super::{cause, cors, encryption, get, metadata, multipart, new_object};
use crate::objects::checksum::{Algorithm, StoredChecksum};
use crate::objects::encryption::{Cipher, Encryption};
use crate::objects::version::{Attributes, VersionId};
use crate::objects::writer::Written;
use crate::objects::{ObjectError, Objects, Versioning};
use crate::s3::Result;
use crate::s3::authorize::{Context, Need};
use crate::s3::error::Code;
use crate::s3::protocol::encoding::decode_path;
use crate::s3::protocol::request::{CopySource, Request, check_bucket_name, check_key, parse_version_id};
use crate::s3::protocol::response::{Response, SetHeader};
use crate::s3::protocol::{checksums, range};
use crate::s3::server::early_response;
use crate::s3::xml::Writer;

const CONDITIONS: [&str; 4] = [
    "x-amz-copy-source-If-Match",
    "x-amz-copy-source-If-Unmodified-Since",
    "x-amz-copy-source-If-None-Match",
    "x-amz-copy-source-If-Modified-Since",
];

/// An object that the caller may read, and whose conditions hold.
struct Source<'a> {
    cx: Context<'a>,
    cipher: Option<Cipher>,
}

/// What a copy names. A plus in the key is a space, as on Amazon. Some clients leave a real plus unencoded, so it
/// stands for itself if the key with a space has no version and no delete marker.
pub(super) async fn source_of(objects: &Objects, request: &Request) -> Result<CopySource> {
    let header = request.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) = header.rsplit_once("?versionId=").map_or((header, None), |(path, id)| (path, Some(id)));
    let invalid = || {
        let error = Code::InvalidArgument.because("x-amz-copy-source must have the form BUCKET/KEY, URL-encoded");
        error.argument("x-amz-copy-source", header)
    };
    let read = |path: &str| {
        let path = decode_path(path).ok_or_else(invalid)?;
        let (bucket, key) = path.strip_prefix('/').unwrap_or(&path).split_once('/').ok_or_else(invalid)?;
        check_bucket_name(bucket).and(check_key(key))?;
        Ok(CopySource { bucket: bucket.to_owned(), key: key.to_owned(), version: parse_version_id(version)? })
    };
    if !path.contains('+') {
        return read(path);
    }
    let spaced = read(&path.replace('+', " "))?;
    match objects.lookup(&spaced.bucket, &spaced.key, None).await {
        Ok((_, None)) => read(path),
        Ok(_) | Err(ObjectError::NoSuchBucket | ObjectError::Changed) => Ok(spaced),
        Err(error) => Err(error.into()),
    }
}

impl<'a> Source<'a> {
    async fn open(target: &Context<'a>) -> Result<Self> {
        let name = target.request.copy_source.as_ref();
        let name = name.ok_or_else(|| Code::InternalError.because("The copy has no source"))?;
        let cx = Context::authorize_copy_source(**target, name).await.map_err(|error| match error.code {
            Code::MethodNotAllowed => Code::InvalidRequest.because("The source of a copy cannot be a delete marker"),
            _ => error.with_resource(&name.bucket, &name.key, name.version.as_ref()),
        })?;
        let (version, content) = cx.readable_content()?;
        if let Some(condition) = get::unmet_condition(cx.request, CONDITIONS, version, content) {
            return Err(get::precondition_failed(condition));
        }
        let customer_key = encryption::customer_key(cx.request, "x-amz-copy-source-")?;
        let cipher = cx.objects.open_cipher(content.encryption.as_ref(), customer_key.as_ref()).await?;
        Ok(Source { cx, cipher })
    }

    /// The headers of an answer that is given before the copy has ended.
    async fn early_headers(&self, encryption: Option<&Encryption>, version: VersionId) -> Result<HeaderMap> {
        let mut headers = self.with_source_version_id(Response::default())?.into_parts().0.headers;
        encryption::set_headers(&mut headers, encryption, self.cx.request);
        if version != VersionId::Null {
            headers.set("x-amz-version-id", version.to_string());
        }
        if self.cx.request.header("origin").is_some() {
            cors::annotate(self.cx.objects, self.cx.request, &mut headers).await;
        }
        Ok(headers)
    }

    async fn rewrite(
        &self,
        target: &Context<'_>,
        range: Range<u64>,
        cipher: Option<Cipher>,
        sum: Option<Algorithm>,
    ) -> Result<Written> {
        let mut sink = Sink::new(target, cipher, Some(range.end - range.start), sum).await?;
        let mut pieces = target.objects.read(self.cx.content()?.1, self.cipher.clone(), range).await?;
        while let Some(piece) = pieces.try_next().await? {
            sink.write(&piece).await?;
        }
        sink.finish().await
    }

    fn with_source_version_id(&self, mut response: Response) -> Result<Response> {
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
        Some(other) => Err(Code::InvalidArgument
            .because(format!("{directive} must be COPY or REPLACE"))
            .argument(directive, other)),
    }
}

/// The copy's metadata and tags are each the source's, unless the request replaces them.
async fn attributes(cx: &Context<'_>, source: &Source<'_>, new_metadata: bool) -> Result<Attributes> {
    let original = &source.cx.content()?.0.attributes;
    let metadata = if new_metadata { metadata::from_request(cx.request)? } else { original.metadata.clone() };
    let mut attributes = new_object::attributes(cx, metadata).await?;
    if !replaces(cx.request, "x-amz-tagging-directive")? {
        attributes.tags.clone_from(&original.tags);
        if !attributes.tags.is_empty() {
            let action = if source.cx.version_id.is_some() { "GetObjectVersionTagging" } else { "GetObjectTagging" };
            source.cx.require(action, Need::EitherOwner)?;
        }
        cx.require_for_tags(&attributes.tags)?;
    }
    Ok(attributes)
}

pub(in crate::s3) async fn object(cx: &Context<'_>) -> Result<Response> {
    let source = Source::open(cx).await?;
    let content = source.cx.content()?.1;
    let new_metadata = replaces(cx.request, "x-amz-metadata-directive")?;
    let attributes = attributes(cx, &source, new_metadata).await?;
    let (cipher, mut condition) = (encryption::for_new_object(cx).await?, new_object::condition_that_holds(cx).await?);
    let old_algorithm = content.checksum.algorithm();
    let algorithm = checksums::requested(cx.request)?.or(old_algorithm);
    let same_bucket = source.cx.bucket.id == cx.bucket.id;
    let same_cipher_and_checksum =
        cipher.as_ref().map(|cipher| &cipher.encryption) == content.encryption.as_ref() && algorithm == old_algorithm;
    let sets_storage_headers = ["x-amz-storage-class", "x-amz-server-side-encryption", metadata::REDIRECT]
        .iter()
        .any(|name| cx.request.header(name).is_some());
    let is_itself = same_bucket && source.cx.key == cx.key && source.cx.version_id.is_none();
    if is_itself && same_cipher_and_checksum && !new_metadata && !sets_storage_headers {
        return Err(Code::InvalidRequest.because("Copying an object to itself must change its metadata or encryption"));
    }
    let cause = cause::plain(cx);
    let (checksum, version) = if same_bucket && same_cipher_and_checksum {
        let checksum = content.open_checksum(source.cipher.as_ref())?;
        (checksum, cx.objects.put_shared(&cx.bucket, cx.key, content, &attributes, &condition, &cause).await?)
    } else {
        // An early answer names the new version before it is committed, so its id is reserved then.
        let reserved = OnceLock::new();
        let head = async {
            let version = cx.objects.reserve_version(&cx.bucket, cx.key).await?;
            let encryption = cipher.as_ref().map(|cipher| &cipher.encryption);
            source.early_headers(encryption, reserved.get_or_init(|| version).clone()).await
        };
        let rewrite = source.rewrite(cx, 0..content.size, cipher.clone(), algorithm);
        // A conditional copy is never answered early: clients that use one as a lock would take the 200 for success.
        // If such a client times out and retries, its condition keeps it from adding a second version.
        let written = match condition.if_match.as_ref().or(condition.if_none_match.as_ref()) {
            Some(_) => rewrite.await?,
            None => early_response::answer_if_slow(cx.request, rewrite, head).await?,
        };
        condition.reserved = reserved.get().cloned();
        (written.checksum.clone(), cx.objects.put(&cx.bucket, cx.key, &written, &attributes, &condition, &cause).await?)
    };
    let mut xml = Writer::new("CopyObjectResult");
    if let Some(content) = &version.content {
        xml.etag(&content.etag()).modified(version.modified).object_checksum(checksum.as_ref());
    }
    source.with_source_version_id(new_object::with_version_headers(cx, &version, xml.response()).await)
}

pub(in crate::s3) async fn part(cx: &Context<'_>) -> Result<Response> {
    let (upload, number, cipher) = multipart::open_part(cx).await?;
    let source = Source::open(cx).await?;
    let content = source.cx.content()?.1;
    let size = content.size;
    let range =
        cx.request.header("x-amz-copy-source-range").map_or(Ok(0..size), |header| range::to_copy(header, size))?;
    let algorithm = upload.checksum.map(|(algorithm, _)| algorithm);
    let is_one_blob = range == (0..size) && content.part_count().is_none();
    let same_cipher_and_checksum =
        upload.encryption == content.encryption && (algorithm.is_none() || algorithm == content.checksum.algorithm());
    let part = if source.cx.bucket.id == cx.bucket.id && is_one_blob && same_cipher_and_checksum {
        let mut content = content.clone();
        if algorithm.is_none() {
            content.checksum = StoredChecksum::None;
        }
        cx.objects.put_shared_part(&cx.bucket, cx.key, upload.id, number, &content).await?
    } else {
        let head = source.early_headers(upload.encryption.as_ref(), VersionId::Null);
        let written =
            early_response::answer_if_slow(cx.request, source.rewrite(cx, range, cipher.clone(), algorithm), head)
                .await?;
        cx.objects.put_part(&cx.bucket, cx.key, upload.id, number, &written).await?
    };
    let checksum = part.open_checksum(cipher.as_ref())?;
    let mut xml = Writer::new("CopyPartResult");
    let mut response = xml.etag(&part.etag()).modified(part.modified).part_checksum(checksum.as_ref()).response();
    encryption::set_headers(response.headers_mut(), upload.encryption.as_ref(), cx.request);
    source.with_source_version_id(response)
}
