//! GetObject, HeadObject and GetObjectAttributes.

use std::ops::Range;

use http::{HeaderMap, Method, StatusCode};

use super::{encryption, lifecycle, lock, metadata, multipart};
use crate::objects::acl::Permission::Read;
use crate::objects::encryption::{Cipher, check_customer_key};
use crate::objects::version::{Content, Version, open_checksums};
use crate::objects::{ObjectError, Versioning};
use crate::s3::authorize::{Context, Need};
use crate::s3::error::Code;
use crate::s3::limits::MAX_PAGE;
use crate::s3::protocol::encoding::{format_http_date, parse_http_date};
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{self, Response, ResponseBody, SetHeader};
use crate::s3::protocol::{checksums, range};
use crate::s3::xml::Writer;
use crate::s3::{Result, S3Error};

/// In the order in which they are applied. If one of the last two is not met, the object is "not modified".
const CONDITIONS: [&str; 4] = ["If-Match", "If-Unmodified-Since", "If-None-Match", "If-Modified-Since"];

/// The first condition that does not hold, of those under these names, which are in the order of [`CONDITIONS`].
pub(super) fn unmet_condition(
    request: &Request,
    names: [&'static str; 4],
    version: &Version,
    content: &Content,
) -> Option<&'static str> {
    let [if_match, unmodified_since, if_none_match, modified_since] = names.map(|name| request.header(name));
    let is_newer = |date: Option<&str>| Some(version.modified.seconds() > parse_http_date(date?)?.seconds());
    let unmet = [
        if_match.is_some_and(|etags| !content.is_among(etags)),
        if_match.is_none() && is_newer(unmodified_since) == Some(true),
        if_none_match.is_some_and(|etags| content.is_among(etags)),
        if_none_match.is_none() && is_newer(modified_since) == Some(false),
    ];
    names.into_iter().zip(unmet).find_map(|(name, unmet)| unmet.then_some(name))
}

pub(super) fn precondition_failed(condition: &str) -> S3Error {
    S3Error::from(ObjectError::PreconditionFailed).with("Condition", condition)
}

pub(super) fn with_version_id(mut response: Response, cx: &Context<'_>, version: &Version) -> Response {
    if cx.bucket.versioning != Versioning::Off {
        response.headers_mut().set("x-amz-version-id", version.id().to_string());
    }
    response
}

pub(in crate::s3) async fn object(cx: &Context<'_>) -> Result<Response> {
    let (version, content) = cx.readable_content()?;
    let customer_key = encryption::key_for_reading(cx.request)?;
    check_customer_key(content.encryption.as_ref(), customer_key.as_ref())?;
    let mut response = with_version_id(response::ok()?, cx, version);
    let headers = response.headers_mut();
    headers.reserve(12);
    headers.set("etag", format!("\"{}\"", content.etag()));
    headers.set("last-modified", format_http_date(version.modified));
    metadata::set_headers(headers, &version.attributes.metadata);
    metadata::override_headers(headers, cx.request, cx.caller.user().is_some())?;
    if let Some(condition) = unmet_condition(cx.request, CONDITIONS, version, content) {
        if CONDITIONS[..2].contains(&condition) {
            return Err(precondition_failed(condition));
        }
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        return Ok(response);
    }
    describe(headers, cx, version, content).await;
    let is_get = cx.request.parts.method == Method::GET;
    let shows_checksum = cx.request.header_is("x-amz-checksum-mode", "ENABLED");
    let cipher = match (is_get, shows_checksum) {
        (true, _) => cx.objects.open_cipher(content.encryption.as_ref(), customer_key.as_ref()).await?,
        (false, true) => cx.objects.cipher_for_checksums(content.encryption.as_ref(), customer_key.as_ref()).await?,
        (false, false) => None,
    };
    let part = select(headers, cx, shows_checksum, cipher.as_ref()).await?;
    let range = part.clone().unwrap_or(0..content.size);
    let len = range.end - range.start;
    headers.insert(http::header::CONTENT_LENGTH, len.into());
    if part.is_some() && len > 0 {
        headers.set("content-range", format!("bytes {}-{}/{}", range.start, range.end - 1, content.size));
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if is_get {
        *response.body_mut() = ResponseBody::stream(cx.objects.read(content, cipher, range).await?, len).await?;
    }
    Ok(response)
}

async fn describe(headers: &mut HeaderMap, cx: &Context<'_>, version: &Version, content: &Content) {
    headers.set("accept-ranges", "bytes");
    version.replication_status().into_iter().for_each(|status| headers.set("x-amz-replication-status", status));
    encryption::set_headers(headers, content.encryption.as_ref(), cx.request);
    lock::set_headers(headers, cx, version.attributes.lock);
    let action = if cx.version_id.is_some() { "GetObjectVersionTagging" } else { "GetObjectTagging" };
    if !version.attributes.tags.is_empty() && cx.may(action, Need::EitherOwner) {
        headers.set("x-amz-tagging-count", version.attributes.tags.len().to_string());
    }
    if cx.version_id.is_none() {
        lifecycle::set_expiration_header(headers, cx, version).await;
    }
}

/// The range or part that the request asks for, if not the whole. Sets the checksum that goes with it, if any.
async fn select(
    headers: &mut HeaderMap,
    cx: &Context<'_>,
    shows_checksum: bool,
    cipher: Option<&Cipher>,
) -> Result<Option<Range<u64>>> {
    let (version, content) = cx.content()?;
    let coverage = content.checksum.kind().map(|(_, coverage)| coverage);
    let Some(number) = multipart::part_number(cx.request)? else {
        let is_same = |validator: &str| match parse_http_date(validator) {
            Some(date) => date.seconds() == version.modified.seconds(),
            None => content.is_among(validator),
        };
        let header = cx.request.header("range").filter(|_| cx.request.header("if-range").is_none_or(is_same));
        let range = header.map(|header| range::requested(header, content.size)).transpose()?.flatten();
        if shows_checksum && range.is_none() {
            checksums::set_headers(headers, content.open_checksum(cipher)?.as_ref(), coverage);
        }
        return Ok(range);
    };
    if cx.request.header("range").is_some() {
        return Err(Code::InvalidRequest.because("A request cannot have both a Range and a partNumber"));
    }
    let parts = cx.objects.parts_of(content).await?;
    let index = usize::from(number) - 1;
    let part = parts.get(index).ok_or_else(|| {
        let error = Code::InvalidPart.because(format!("The object has {} parts", parts.len()));
        error.with("PartNumberRequested", number).with("ActualPartCount", parts.len())
    })?;
    if let Some(count) = content.part_count() {
        headers.set("x-amz-mp-parts-count", count.to_string());
    }
    if shows_checksum {
        checksums::set_headers(headers, part.open_checksum(cipher)?.as_ref(), coverage);
    }
    let start = parts[..index].iter().map(|part| part.size).sum();
    Ok(Some(start..start + part.size))
}

pub(in crate::s3) async fn attributes(cx: &Context<'_>) -> Result<Response> {
    let action = if cx.version_id.is_some() { "GetObjectVersionAttributes" } else { "GetObjectAttributes" };
    cx.require(action, Need::ObjectAcl(Read))?;
    let (version, content) = cx.readable_content()?;
    let customer_key = encryption::key_for_reading(cx.request)?;
    check_customer_key(content.encryption.as_ref(), customer_key.as_ref())?;
    let lists =
        cx.request.parts.headers.get_all("x-amz-object-attributes").iter().filter_map(|list| list.to_str().ok());
    let mut names: Vec<&str> = lists.flat_map(|list| list.split(',')).map(str::trim).collect();
    names.sort_unstable();
    names.dedup();
    let invalid = || Code::InvalidArgument.because("x-amz-object-attributes must list valid attributes");
    names.first().ok_or_else(invalid)?;
    let cipher = match names.iter().any(|name| matches!(*name, "Checksum" | "ObjectParts")) {
        true => cx.objects.cipher_for_checksums(content.encryption.as_ref(), customer_key.as_ref()).await?,
        false => None,
    };
    let cipher = cipher.as_ref();
    let mut xml = Writer::new("GetObjectAttributesResponse");
    for name in names {
        match name {
            "ETag" => xml.leaf(name, content.etag()),
            "Checksum" => xml.groups(name, content.open_checksum(cipher)?, |xml, sum| xml.object_checksum(Some(&sum))),
            "ObjectSize" => xml.leaf(name, content.size),
            "StorageClass" => xml.leaf(name, metadata::storage_class(&version.attributes)),
            "ObjectParts" if content.part_count().is_some() => write_parts(&mut xml, cx, cipher).await?,
            "ObjectParts" => continue,
            _ => return Err(invalid()),
        };
    }
    let mut response = with_version_id(xml.response(), cx, version);
    response.headers_mut().set("last-modified", format_http_date(version.modified));
    Ok(response)
}

async fn write_parts<'x>(xml: &'x mut Writer, cx: &Context<'_>, cipher: Option<&Cipher>) -> Result<&'x mut Writer> {
    let marker: u16 = cx.request.header_number("x-amz-part-number-marker")?.unwrap_or(0);
    let limit = cx.request.header_number("x-amz-max-parts")?.unwrap_or(MAX_PAGE).min(MAX_PAGE);
    let parts = cx.objects.parts_of(cx.content()?.1).await?;
    let rest = &parts[parts.partition_point(|part| part.number <= marker)..];
    let page = &rest[..limit.min(rest.len())];
    let sums = open_checksums(page, cipher)?;
    Ok(xml.group("ObjectParts", |xml| {
        xml.leaf("PartsCount", parts.len()).leaf("PartNumberMarker", marker).leaf("MaxParts", limit);
        xml.leaves("NextPartNumberMarker", page.last().map(|part| part.number)).leaf("IsTruncated", rest.len() > limit);
        xml.groups("Part", page.iter().zip(sums), |xml, (part, sum)| {
            xml.leaf("PartNumber", part.number).leaf("Size", part.size).part_checksum(sum.as_ref())
        })
    }))
}
