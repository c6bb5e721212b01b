//! Multipart uploads: create, upload a part, list the parts, complete and abort.

use http::HeaderMap;

use super::{cause, encryption, get, metadata, new_object, sink};
use crate::Timestamp;
use crate::objects::ObjectError;
use crate::objects::checksum::{Algorithm, Coverage};
use crate::objects::completion::{ChosenPart, Completion};
use crate::objects::encryption::{Cipher, Encryption};
use crate::objects::lifecycle::Lifecycle;
use crate::objects::multipart::{MAX_PARTS, Upload, UploadId};
use crate::objects::version::open_checksums;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_LIST_DOCUMENT_BYTES, MAX_PAGE};
use crate::s3::payload::Payload;
use crate::s3::protocol::checksums::{self, ALGORITHMS, COVERAGES};
use crate::s3::protocol::encoding::{encode_component, format_http_date, parse_http_date};
use crate::s3::protocol::request::Request;
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error, policy};

const IF_INITIATED: &str = "x-amz-if-match-initiated-time";

fn invalid_part_number() -> S3Error {
    Code::InvalidArgument.because(format!("A part's number must be from 1 to {MAX_PARTS}"))
}

pub(super) fn part_number(request: &Request) -> Result<Option<u16>> {
    let valid = |text: &str| text.parse().ok().filter(|number| (1..=MAX_PARTS).contains(number));
    request
        .query
        .get("partNumber")
        .map(|text| valid(text).ok_or_else(|| invalid_part_number().argument("partNumber", text)))
        .transpose()
}

fn checksum_kind(request: &Request) -> Result<Option<(Algorithm, Coverage)>> {
    let invalid = || Code::InvalidRequest.because("x-amz-checksum-type does not suit x-amz-checksum-algorithm");
    let coverage = request.header("x-amz-checksum-type").map(|name| COVERAGES.value(name).ok_or_else(invalid));
    match (checksums::requested(request)?, coverage.transpose()?) {
        (None, None) => Ok(None),
        (Some(algorithm), Some(coverage)) if algorithm.supports(coverage) => Ok(Some((algorithm, coverage))),
        (Some(algorithm), None) if algorithm.supports(Coverage::Composite) => {
            Ok(Some((algorithm, Coverage::Composite)))
        }
        (Some(algorithm), None) => Ok(Some((algorithm, Coverage::FullObject))),
        _ => Err(invalid()),
    }
}

async fn set_abort_headers(headers: &mut HeaderMap, cx: &Context<'_>, upload: &Upload) {
    if let Ok(Some(rules)) = cx.objects.setting::<Lifecycle>(&cx.bucket).await
        && let Some((when, rule)) = rules.upload_expiry(cx.key, upload.initiated)
    {
        headers.set("x-amz-abort-date", format_http_date(when));
        headers.set("x-amz-abort-rule-id", encode_component(rule).to_string());
    }
}

pub(in crate::s3) async fn create(cx: &Context<'_>) -> Result<Response> {
    let initiated = Timestamp::now();
    let upload = Upload {
        id: UploadId::new(initiated),
        initiated,
        initiator: cx.writer().to_owned(),
        attributes: new_object::attributes(cx, metadata::from_request(cx.request)?).await?,
        checksum: checksum_kind(cx.request)?,
        encryption: encryption::for_new_object(cx).await?.map(|cipher| cipher.encryption),
        terms: policy::creation_headers(cx.request),
    };
    sink::check_storable(cx, upload.checksum.map(|(algorithm, _)| algorithm)).await?;
    cx.objects.create_upload(&cx.bucket, cx.key, &upload).await?;
    let mut xml = Writer::new("InitiateMultipartUploadResult");
    let mut response = xml.leaf("Bucket", &cx.bucket.name).leaf("Key", cx.key).leaf("UploadId", upload.id).response();
    let headers = response.headers_mut();
    if let Some((algorithm, coverage)) = upload.checksum {
        headers.set("x-amz-checksum-algorithm", ALGORITHMS.name(algorithm));
        headers.set("x-amz-checksum-type", COVERAGES.name(coverage));
    }
    encryption::set_headers(headers, upload.encryption.as_ref(), cx.request);
    set_abort_headers(headers, cx, &upload).await;
    Ok(response)
}

/// The upload that a new part belongs to, the part's number, and the cipher to write it with.
pub(super) async fn open_part(cx: &Context<'_>) -> Result<(Upload, u16, Option<Cipher>)> {
    let number = part_number(cx.request)?.ok_or_else(invalid_part_number)?;
    let upload = cx.upload().await?;
    if matches!(upload.encryption, Some(Encryption::Customer { .. })) {
        encryption::check_customer_keys_allowed(cx).await?;
    }
    let cipher =
        cx.objects.open_cipher(upload.encryption.as_ref(), encryption::customer_key(cx.request, "")?.as_ref()).await?;
    Ok((upload, number, cipher))
}

pub(in crate::s3) async fn upload_part(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let (upload, number, cipher) = open_part(cx).await?;
    let algorithm = upload.checksum.map(|(algorithm, _)| algorithm).or(payload.claimed_algorithm());
    let written = sink::receive(cx, payload, cipher, algorithm).await?;
    let part = cx.objects.put_part(&cx.bucket, cx.key, upload.id, number, &written).await?;
    let mut response = response::ok()?;
    response.headers_mut().set("etag", format!("\"{}\"", part.etag()));
    checksums::set_headers(response.headers_mut(), written.checksum.as_ref(), None);
    encryption::set_headers(response.headers_mut(), upload.encryption.as_ref(), cx.request);
    Ok(response)
}

fn read_parts(document: &[u8]) -> Result<Vec<ChosenPart>> {
    let root = Element::parse(document, "CompleteMultipartUpload")?;
    root.only(&["Part*"])?.required("Part")?;
    let read = |part: &Element| {
        let number = part.parsed::<u16>("PartNumber")?.ok_or_else(|| malformed("<Part> needs <PartNumber>"))?;
        let mut checksums = part.children.iter().filter(|child| child.name.starts_with("Checksum")).map(Element::value);
        let etag = part.required("ETag")?.value().trim_matches('"').to_ascii_lowercase();
        Ok(ChosenPart { number, etag, checksum: checksums.find(|value| !value.is_empty()).map(str::to_owned) })
    };
    root.children.iter().map(read).collect()
}

pub(in crate::s3) async fn complete(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    new_object::require_for_upload_of_another(cx).await?;
    let completion = Completion {
        upload: cx.upload_id()?,
        parts: read_parts(&payload.document(MAX_LIST_DOCUMENT_BYTES).await?)?,
        checksum: checksums::sent(cx.request)?,
        size: cx.request.header_number("x-amz-mp-object-size")?,
        condition: new_object::condition(cx).await?,
        customer_key: encryption::customer_key(cx.request, "")?,
        cause: cause::maybe_replica(cx)?,
    };
    if let Some(claimed) = cx.request.header("x-amz-checksum-type")
        && let Some(upload) = cx.objects.upload(&cx.bucket, cx.key, completion.upload).await?
        && upload.checksum.is_some_and(|(_, coverage)| COVERAGES.name(coverage) != claimed)
    {
        return Err(Code::BadDigest.because("x-amz-checksum-type is not the one that the upload began with"));
    }
    let (version, checksum) = cx.objects.complete(&cx.bucket, cx.key, &completion).await?;
    let mut xml = Writer::new("CompleteMultipartUploadResult");
    xml.leaf("Location", cx.request.object_url()).leaf("Bucket", &cx.bucket.name).leaf("Key", cx.key);
    if let Some(content) = &version.content {
        xml.etag(&content.etag()).object_checksum(checksum.as_ref());
    }
    Ok(new_object::with_version_headers(cx, &version, xml.response()).await)
}

pub(in crate::s3) async fn abort(cx: &Context<'_>) -> Result<Response> {
    // An upload's time never changes, so this need not be a condition of the commit.
    if let Some(time) = cx.request.header(IF_INITIATED) {
        let invalid = || Code::InvalidArgument.because("The time is not a date").argument(IF_INITIATED, time);
        if parse_http_date(time).ok_or_else(invalid)?.seconds() != cx.upload().await?.initiated.seconds() {
            return Err(get::precondition_failed(IF_INITIATED));
        }
    }
    match cx.objects.abort_upload_if_present(&cx.bucket, cx.key, cx.upload_id()?).await? {
        true => response::no_content(),
        false => Err(ObjectError::NoSuchUpload.into()),
    }
}

pub(in crate::s3) async fn list_parts(cx: &Context<'_>) -> Result<Response> {
    let marker = cx.request.query.number::<u32>("part-number-marker")?.unwrap_or(0).min(MAX_PARTS.into()) as u16;
    let limit = cx.request.query.number("max-parts")?.unwrap_or(MAX_PAGE).min(MAX_PAGE);
    let parts = cx.objects.uploaded_parts(cx.upload_id()?, marker, limit + 1).await?;
    // Read second, so that an upload that ends meanwhile is not shown with no parts.
    let upload = cx.upload().await?;
    let customer_key = encryption::customer_key(cx.request, "")?;
    let cipher = cx.objects.cipher_for_checksums(upload.encryption.as_ref(), customer_key.as_ref()).await?;
    let page = &parts[..limit.min(parts.len())];
    let sums = open_checksums(page, cipher.as_ref())?;
    let mut xml = Writer::new("ListPartsResult");
    xml.leaf("Bucket", &cx.bucket.name).leaf("Key", cx.key).leaf("UploadId", upload.id);
    xml.user("Initiator", &upload.initiator).user("Owner", cx.bucket.owner_of(&upload.attributes.acl));
    xml.leaf("StorageClass", metadata::storage_class(&upload.attributes));
    xml.checksum_kind(upload.checksum).leaf("PartNumberMarker", marker);
    xml.leaf("NextPartNumberMarker", page.last().map_or(marker, |part| part.number));
    xml.leaf("MaxParts", limit).leaf("IsTruncated", parts.len() > limit);
    xml.groups("Part", page.iter().zip(sums), |xml, (part, sum)| {
        xml.leaf("PartNumber", part.number).modified(part.modified).etag(&part.etag());
        xml.leaf("Size", part.size).part_checksum(sum.as_ref())
    });
    let mut response = xml.response();
    set_abort_headers(response.headers_mut(), cx, &upload).await;
    Ok(response)
}
