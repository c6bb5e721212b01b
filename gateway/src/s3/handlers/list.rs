//! ListObjects in both versions, ListObjectVersions and ListMultipartUploads.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::metadata::storage_class;
use crate::objects::list::{ListQuery, Listing};
use crate::objects::multipart::UploadId;
use crate::objects::version::Version;
use crate::s3::Result;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_MARKER_BYTES, MAX_PAGE};
use crate::s3::protocol::encoding::encode_path;
use crate::s3::protocol::request::{check_version_id, parse_version_id};
use crate::s3::protocol::response::Response;
use crate::s3::xml::Writer;

/// What the four listings have in common.
struct Page<'a> {
    cx: &'a Context<'a>,
    query: ListQuery<'a>,
    url_encoded: bool,
}

pub(super) fn bounded<'a>(name: &str, text: Option<&'a str>) -> Result<&'a str> {
    let too_long = || Code::InvalidArgument.because(format!("{name} may have at most {MAX_MARKER_BYTES} bytes"));
    Some(text.unwrap_or_default()).filter(|text| text.len() <= MAX_MARKER_BYTES).ok_or_else(too_long)
}

impl<'a> Page<'a> {
    /// `marker` and `limit` name the parameters that say where to start and how much to list.
    fn read(cx: &'a Context<'a>, marker: &str, limit: &str) -> Result<Self> {
        let parameters = &cx.request.query;
        let text = |name| bounded(name, parameters.get(name));
        let limit = parameters.number(limit)?.unwrap_or(MAX_PAGE).min(MAX_PAGE);
        let query = ListQuery { prefix: text("prefix")?, delimiter: text("delimiter")?, after: text(marker)?, limit };
        match text("encoding-type")? {
            encoding @ ("" | "url") => Ok(Page { cx, query, url_encoded: encoding == "url" }),
            other => {
                Err(Code::InvalidArgument.because("encoding-type can only be url").argument("encoding-type", other))
            }
        }
    }

    fn encode<'t>(&self, key: &'t str) -> Cow<'t, str> {
        if self.url_encoded { encode_path(key).into() } else { key.into() }
    }

    /// Starts the document, with the given elements for the bucket's name and the limit.
    fn begin<T>(&self, root: &'static str, [name, limit]: [&str; 2], listing: &Listing<T>) -> Writer {
        let ListQuery { prefix, delimiter, .. } = self.query;
        let mut xml = Writer::new(root);
        xml.leaf(name, &self.cx.bucket.name).leaf("Prefix", self.encode(prefix)).leaf(limit, self.query.limit);
        xml.leaves("Delimiter", (!delimiter.is_empty()).then(|| self.encode(delimiter)));
        xml.leaves("EncodingType", self.url_encoded.then_some("url")).leaf("IsTruncated", listing.truncated);
        xml
    }

    fn end<T>(&self, xml: &mut Writer, listing: &Listing<T>) -> Result<Response> {
        Ok(xml
            .groups("CommonPrefixes", &listing.prefixes, |xml, prefix| xml.leaf("Prefix", self.encode(prefix)))
            .response())
    }

    fn entry<'x>(&self, xml: &'x mut Writer, key: &str, version: &Version, with_owner: bool) -> &'x mut Writer {
        xml.leaf("Key", self.encode(key)).modified(version.modified);
        if let Some(content) = &version.content {
            xml.etag(&content.etag()).checksum_kind(content.checksum.kind());
            xml.leaf("Size", content.size).leaf("StorageClass", storage_class(&version.attributes));
        }
        if with_owner { xml.user("Owner", self.cx.bucket.owner_of(&version.attributes.acl)) } else { xml }
    }
}

pub(in crate::s3) async fn objects_v1(cx: &Context<'_>) -> Result<Response> {
    let page = Page::read(cx, "marker", "max-keys")?;
    let listing = cx.objects.list_objects(&cx.bucket, &page.query).await?;
    let mut xml = page.begin("ListBucketResult", ["Name", "MaxKeys"], &listing);
    xml.leaf("Marker", page.encode(page.query.after))
        .leaves("NextMarker", listing.resume_after().map(|(key, _)| page.encode(key)));
    xml.groups("Contents", &listing.entries, |xml, (key, version)| page.entry(xml, key, version, true));
    page.end(&mut xml, &listing)
}

pub(in crate::s3) async fn objects_v2(cx: &Context<'_>) -> Result<Response> {
    let (page, parameters) = (Page::read(cx, "start-after", "max-keys")?, &cx.request.query);
    if parameters.get("list-type") != Some("2") {
        return Err(Code::InvalidArgument.because("list-type can only be 2"));
    }
    let token = parameters.get("continuation-token");
    let resumed = URL_SAFE_NO_PAD.decode(token.unwrap_or_default()).ok().and_then(|key| String::from_utf8(key).ok());
    let resumed = resumed.filter(|key| key.len() <= MAX_MARKER_BYTES && !key.contains('\0'));
    let resumed = resumed.ok_or_else(|| {
        Code::InvalidArgument.because("The continuation token is not valid").with("ArgumentName", "continuation-token")
    })?;
    let query = ListQuery { after: if resumed.is_empty() { page.query.after } else { &resumed }, ..page.query };
    let listing = cx.objects.list_objects(&cx.bucket, &query).await?;
    let mut xml = page.begin("ListBucketResult", ["Name", "MaxKeys"], &listing);
    xml.leaf("KeyCount", listing.entries.len() + listing.prefixes.len()).leaves("ContinuationToken", token);
    xml.leaves("StartAfter", parameters.get("start-after").map(|key| page.encode(key)));
    xml.leaves("NextContinuationToken", listing.resume_after().map(|(key, _)| URL_SAFE_NO_PAD.encode(key)));
    let with_owner = parameters.get("fetch-owner").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    xml.groups("Contents", &listing.entries, |xml, (key, version)| page.entry(xml, key, version, with_owner));
    page.end(&mut xml, &listing)
}

pub(in crate::s3) async fn versions(cx: &Context<'_>) -> Result<Response> {
    let page = Page::read(cx, "key-marker", "max-keys")?;
    let marker = cx.request.query.get("version-id-marker").filter(|id| !id.is_empty());
    if let Some(id) = marker.filter(|_| page.query.after.is_empty()) {
        return Err(Code::InvalidArgument
            .because("A version-id-marker needs a key-marker")
            .argument("version-id-marker", id));
    }
    let after = parse_version_id(marker)?;
    check_version_id(&cx.bucket, after.as_ref())?;
    let listing = cx.objects.list_versions(&cx.bucket, &page.query, after).await?;
    let mut xml = page.begin("ListVersionsResult", ["Name", "MaxKeys"], &listing);
    xml.leaf("KeyMarker", page.encode(page.query.after)).leaf("VersionIdMarker", marker.unwrap_or_default());
    if let Some((key, last)) = listing.resume_after() {
        xml.leaf("NextKeyMarker", page.encode(key)).leaves("NextVersionIdMarker", last.map(|last| last.version.id()));
    }
    for (key, listed) in &listing.entries {
        xml.group(if listed.version.content.is_some() { "Version" } else { "DeleteMarker" }, |xml| {
            page.entry(xml, key, &listed.version, true)
                .leaf("VersionId", listed.version.id())
                .leaf("IsLatest", listed.is_latest)
        });
    }
    page.end(&mut xml, &listing)
}

pub(in crate::s3) async fn uploads(cx: &Context<'_>) -> Result<Response> {
    let page = Page::read(cx, "key-marker", "max-uploads")?;
    let marker = cx.request.query.get("upload-id-marker").filter(|id| !id.is_empty() && !page.query.after.is_empty());
    let invalid = || Code::InvalidArgument.because("The upload-id-marker is not valid");
    let after =
        marker.map(|id| UploadId::parse(id).ok_or_else(|| invalid().argument("upload-id-marker", id))).transpose()?;
    let listing = cx.objects.list_uploads(&cx.bucket, &page.query, after).await?;
    let mut xml = page.begin("ListMultipartUploadsResult", ["Bucket", "MaxUploads"], &listing);
    xml.leaf("KeyMarker", page.encode(page.query.after)).leaf("UploadIdMarker", marker.unwrap_or_default());
    if let Some((key, last)) = listing.resume_after() {
        xml.leaf("NextKeyMarker", page.encode(key)).leaves("NextUploadIdMarker", last.map(|upload| upload.id));
    }
    xml.groups("Upload", &listing.entries, |xml, (key, upload)| {
        xml.leaf("Key", page.encode(key)).leaf("UploadId", upload.id).leaf("Initiated", upload.initiated);
        xml.user("Initiator", &upload.initiator).user("Owner", cx.bucket.owner_of(&upload.attributes.acl));
        xml.leaf("StorageClass", storage_class(&upload.attributes)).checksum_kind(upload.checksum)
    });
    page.end(&mut xml, &listing)
}
