//! DeleteObject and DeleteObjects.
//!
//! A batch reaches its handler unauthorised if there is a policy, so every entry passes through [`authorize`] before
//! any is deleted. Conditions and locks are checked by the object layer, in the commit that deletes.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};

use super::{cause, lock};
use crate::Timestamp;
use crate::objects::version::Version;
use crate::objects::write::Deletion;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::limits::{MAX_LIST_DOCUMENT_BYTES, MAX_PAGE};
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::parse_http_date;
use crate::s3::protocol::request::{check_key, check_version_id, parse_version_id};
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::server::access_log::BatchEntry;
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

/// Deletions that run together share the catalog's flushes.
const DELETIONS_AT_ONCE: usize = 64;

/// The version that was removed or the delete marker that was made, if any.
type Outcome = Result<Option<Version>>;

struct Entry {
    key: String,
    version: Option<String>,
    /// Only its conditions are filled in.
    deletion: Deletion,
}

impl Entry {
    fn for_log(&self, error: Option<&S3Error>) -> BatchEntry {
        BatchEntry { key: self.key.clone(), version: self.version.clone(), error: error.map(|it| it.code.to_string()) }
    }
}

fn parse_time(text: &str) -> Option<Timestamp> {
    parse_http_date(text).or_else(|| Timestamp::parse(text))
}

/// A condition on more than an object's existence tells about it, so its caller must be able to read the object.
async fn authorize_conditions(cx: &Context<'_>, key: &str, deletion: &Deletion) -> Result<()> {
    let Deletion { version, if_match, if_size, if_modified_at, .. } = deletion;
    if if_match.as_ref().is_some_and(|etags| etags != "*") || if_size.is_some() || if_modified_at.is_some() {
        cx.require_reading(key, version.as_ref()).await?;
    }
    Ok(())
}

pub(in crate::s3) async fn one(cx: &Context<'_>) -> Result<Response> {
    let invalid_time = || Code::InvalidArgument.because("x-amz-if-match-last-modified-time is not a date");
    let time = cx.request.header("x-amz-if-match-last-modified-time");
    let deletion = Deletion {
        version: cx.version_id.cloned(),
        bypass_governance: lock::bypasses_governance(cx, cx.key, cx.version_id),
        owner: cx.writer().to_owned(),
        if_match: cx.request.header("if-match").map(str::to_owned),
        if_size: cx.request.header_number("x-amz-if-match-size")?,
        if_modified_at: time.map(|text| parse_time(text).ok_or_else(invalid_time)).transpose()?,
    };
    authorize_conditions(cx, cx.key, &deletion).await?;
    let marker = cx
        .objects
        .delete(&cx.bucket, cx.key, &deletion, &cause::maybe_replica(cx)?)
        .await?
        .filter(|version| version.content.is_none());
    let mut response = response::no_content()?;
    if let Some(id) = marker.as_ref().map(Version::id).or(deletion.version) {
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
        // An empty element, or one with markup, is not an absent one: that would delete the current version, or drop
        // the condition.
        let text = |name| -> Result<Option<String>> {
            let text = object.child(name).map(Element::verbatim).transpose()?;
            Ok(text.map(|text| text.trim().to_owned()))
        };
        let (if_size, if_modified_at) = (object.parsed("Size")?, object.read("LastModifiedTime", parse_time)?);
        let deletion = Deletion { if_match: text("ETag")?, if_size, if_modified_at, ..Deletion::default() };
        Ok(Entry { key: object.required("Key")?.verbatim()?, version: text("VersionId")?, deletion })
    };
    Ok((root.all("Object").map(read).collect::<Result<_>>()?, root.parsed("Quiet")?.unwrap_or(false)))
}

/// The deletion that an entry asks for, if the caller may make it.
async fn authorize(cx: &Context<'_>, entry: &Entry) -> Result<Deletion> {
    // A refused key waits for nothing, and a thousand decisions in a row would hold the thread.
    tokio::task::coop::consume_budget().await;
    check_key(&entry.key)?;
    let version = parse_version_id(entry.version.as_deref())?;
    check_version_id(&cx.bucket, version.as_ref())?;
    if !cx.may_delete(&entry.key, version.as_ref(), entry.deletion.if_match.as_deref()) {
        return Err(S3Error::access_denied());
    }
    if entry.deletion.if_match.is_none() && cx.request.header("if-match").is_some() {
        return Err(S3Error::not_implemented("If-Match on DeleteObjects; give each object an <ETag>"));
    }
    let bypass_governance = lock::bypasses_governance(cx, &entry.key, version.as_ref());
    let deletion = Deletion { version, bypass_governance, owner: cx.writer().to_owned(), ..entry.deletion.clone() };
    authorize_conditions(cx, &entry.key, &deletion).await.map(|()| deletion)
}

/// Makes the deletions of one key, in order. A run of those that name a version shares a commit.
async fn delete_of_key(cx: &Context<'_>, key: &str, deletions: &[(usize, Deletion)]) -> Vec<(usize, Outcome)> {
    let (mut outcomes, cause): (Vec<Outcome>, _) = (Vec::new(), cause::plain(cx));
    // `delete_versions` may do only the first few of a run, so each round goes on after the outcomes so far.
    while let [(_, next), ..] = &deletions[outcomes.len()..] {
        let rest = deletions[outcomes.len()..].iter().map(|(_, deletion)| deletion);
        let run: Vec<_> = rest.take_while(|deletion| deletion.version.is_some()).collect();
        if run.len() < 2 {
            outcomes.push(cx.objects.delete(&cx.bucket, key, next, &cause).await.map_err(S3Error::from));
            continue;
        }
        match cx.objects.delete_versions(&cx.bucket, key, &run, &cause).await {
            Ok(each) => outcomes.extend(each.into_iter().map(|outcome| outcome.map_err(S3Error::from))),
            Err(error) => outcomes.extend(vec![Err(S3Error::from(error)); run.len()]),
        }
    }
    deletions.iter().map(|(place, _)| *place).zip(outcomes).collect()
}

/// The outcome of each entry, in order.
async fn delete_all(cx: &Context<'_>, entries: &[Entry]) -> Vec<Outcome> {
    let (mut by_key, mut outcomes) = (BTreeMap::<&str, Vec<_>>::new(), BTreeMap::new());
    for (place, entry) in entries.iter().enumerate() {
        match authorize(cx, entry).await {
            Ok(deletion) => by_key.entry(&entry.key).or_default().push((place, deletion)),
            Err(refusal) => drop(outcomes.insert(place, Err(refusal))),
        }
    }
    cx.request.note_keys(|| by_key.values().flatten().map(|(place, _)| entries[*place].for_log(None)).collect());
    let each_key: Vec<_> = by_key.iter().map(|(key, deletions)| delete_of_key(cx, key, deletions)).collect();
    let made: Vec<_> = stream::iter(each_key).buffer_unordered(DELETIONS_AT_ONCE).collect().await;
    outcomes.extend(made.into_iter().flatten());
    outcomes.into_values().collect()
}

pub(in crate::s3) async fn many(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let (entries, quiet) = read_entries(&payload.document(MAX_LIST_DOCUMENT_BYTES).await?)?;
    let outcomes = delete_all(cx, &entries).await;
    cx.request
        .note_keys(|| entries.iter().zip(&outcomes).map(|(entry, it)| entry.for_log(it.as_ref().err())).collect());
    let mut xml = Writer::new("DeleteResult");
    for (entry, outcome) in entries.iter().zip(outcomes).filter(|(_, outcome)| !quiet || outcome.is_err()) {
        xml.group(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
            xml.leaf("Key", &entry.key).leaves("VersionId", &entry.version);
            match outcome {
                Ok(Some(marker)) if marker.content.is_none() => {
                    xml.leaf("DeleteMarker", true).leaf("DeleteMarkerVersionId", marker.id())
                }
                Ok(_) => xml,
                Err(error) => xml.leaf("Code", error.code).leaf("Message", error),
            }
        });
    }
    Ok(xml.response())
}
