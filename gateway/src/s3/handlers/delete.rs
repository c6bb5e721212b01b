//! DeleteObject and DeleteObjects.

use futures_util::{StreamExt, stream};

use super::lock;
use crate::Timestamp;
use crate::objects::version::Version;
use crate::objects::write::Deletion;
use crate::s3::authorize::{Context, Need};
use crate::s3::encoding::parse_http_date;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_LIST_DOCUMENT_BYTES, MAX_PAGE};
use crate::s3::payload::Payload;
use crate::s3::request::{check_key, parse_version_id};
use crate::s3::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

/// Deletions that run together share the catalog's flushes.
const DELETIONS_AT_ONCE: usize = 64;

struct Entry {
    key: String,
    version: Option<String>,
    /// Only its conditions are filled in.
    deletion: Deletion,
}

fn parse_time(text: &str) -> Option<Timestamp> {
    parse_http_date(text).or_else(|| Timestamp::parse(text))
}

pub(in crate::s3) async fn one(cx: &Context<'_>) -> Result<Response> {
    let invalid_time = || Code::InvalidArgument.because("x-amz-if-match-last-modified-time is not a date");
    let time = cx.request.header("x-amz-if-match-last-modified-time");
    let deletion = Deletion {
        version: cx.version_id,
        bypass_governance: lock::bypasses_governance(cx, cx.key, cx.version_id),
        owner: cx.writer().to_owned(),
        if_match: cx.request.header("if-match").map(str::to_owned),
        if_size: cx.request.header_number("x-amz-if-match-size")?,
        if_modified_at: time.map(|text| parse_time(text).ok_or_else(invalid_time)).transpose()?,
    };
    let marker = cx.objects.delete(&cx.bucket, cx.key, &deletion).await?.filter(|version| version.content.is_none());
    let mut response = response::no_content()?;
    if let Some(id) = marker.as_ref().map(Version::id).or(cx.version_id) {
        response.headers_mut().set("x-amz-version-id", id.to_string());
    }
    if marker.is_some() {
        response.headers_mut().set("x-amz-delete-marker", "true");
    }
    Ok(response)
}

/// The entries, and whether to report only failures.
fn read_entries(document: &[u8]) -> Result<(Vec<Entry>, bool)> {
    let root = Element::parse(document, "Delete")?;
    if !(1..=MAX_PAGE).contains(&root.only(&["Object*", "Quiet"])?.all("Object").count()) {
        return Err(malformed(format!("<Delete> needs from 1 to {MAX_PAGE} objects")));
    }
    let read = |object: &Element| {
        object.only(&["Key", "VersionId", "ETag", "Size", "LastModifiedTime"])?;
        let text = |name| object.child(name).map(Element::value).filter(|value| !value.is_empty()).map(str::to_owned);
        let (if_size, if_modified_at) = (object.parsed("Size")?, object.read("LastModifiedTime", parse_time)?);
        let deletion = Deletion { if_match: text("ETag"), if_size, if_modified_at, ..Deletion::default() };
        Ok(Entry { key: object.required("Key")?.verbatim()?, version: text("VersionId"), deletion })
    };
    Ok((root.all("Object").map(read).collect::<Result<_>>()?, root.parsed("Quiet")?.unwrap_or(false)))
}

/// Returns the delete marker that was made or removed, if any.
async fn delete_entry(cx: &Context<'_>, entry: &Entry) -> Result<Option<Version>> {
    // A refused key waits for nothing, and a thousand decisions in a row would hold the thread.
    tokio::task::coop::consume_budget().await;
    check_key(&entry.key)?;
    let version = parse_version_id(entry.version.as_deref())?;
    if !cx.may_at(
        &entry.key,
        version,
        if version.is_some() { "DeleteObjectVersion" } else { "DeleteObject" },
        Need::Delete,
    ) {
        return Err(S3Error::access_denied());
    }
    let bypass_governance = lock::bypasses_governance(cx, &entry.key, version);
    let deletion = Deletion { version, bypass_governance, owner: cx.writer().to_owned(), ..entry.deletion.clone() };
    Ok(cx.objects.delete(&cx.bucket, &entry.key, &deletion).await?.filter(|version| version.content.is_none()))
}

pub(in crate::s3) async fn many(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let (entries, quiet) = read_entries(&payload.document(MAX_LIST_DOCUMENT_BYTES).await?)?;
    let deletions = stream::iter(0..entries.len()).map(|index| delete_entry(cx, &entries[index]));
    let outcomes: Vec<_> = deletions.buffered(DELETIONS_AT_ONCE).collect().await;
    let mut xml = Writer::new("DeleteResult");
    for (entry, outcome) in entries.iter().zip(outcomes).filter(|(_, outcome)| !quiet || outcome.is_err()) {
        xml.group(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
            xml.leaf("Key", &entry.key).leaves("VersionId", &entry.version);
            match outcome {
                Ok(Some(marker)) => xml.leaf("DeleteMarker", true).leaf("DeleteMarkerVersionId", marker.id()),
                Ok(None) => xml,
                Err(error) => xml.leaf("Code", error.code).leaf("Message", error),
            }
        });
    }
    Ok(xml.response())
}
