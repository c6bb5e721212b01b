//! A bucket's lifecycle configuration. Since its rules delete data, anything unclear in one is refused.

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::rules::{MAX_RULES, STATUSES, check_ids_differ, invalid, read_filter, read_id, write_filter};
use crate::Timestamp;
use crate::catalog::{Batch, Record};
use crate::objects::bucket::Bucket;
use crate::objects::lifecycle::{Expiration, Filter, Lifecycle, NoncurrentExpiration, Rule};
use crate::objects::settings::{Setting, SettingKind};
use crate::objects::version::Version;
use crate::s3::authorize::Context;
use crate::s3::error::Code;
use crate::s3::payload::Payload;
use crate::s3::protocol::encoding::{Names, encode_component, format_http_date};
use crate::s3::protocol::response::{self, Response, SetHeader};
use crate::s3::xml::{Element, Writer, malformed};
use crate::s3::{Result, S3Error};

const MAX_VERSIONS_KEPT: u32 = 100;
const NONCURRENT: &str = "NoncurrentVersionExpiration";
const ABORT: &str = "AbortIncompleteMultipartUpload";

const SIZE_HEADER: &str = "x-amz-transition-default-minimum-object-size";
const SIZES: Names<bool> = Names(&[("all_storage_classes_128K", false), ("varies_by_storage_class", true)]);

/// Present if the rules were put with `varies_by_storage_class`. It has no effect, since no rule has a transition.
#[derive(Serialize, Deserialize)]
struct VaryingTransitionSize;

impl Record for VaryingTransitionSize {
    const NAME: &'static str = "transition size";
}

impl Setting for VaryingTransitionSize {
    const KIND: SettingKind = SettingKind::TransitionSize;
}

fn positive(parent: &Element, name: &str, most: u32) -> Result<Option<u32>> {
    let within = |count: i64| u32::try_from(count).ok().filter(|count| (1..=most).contains(count));
    parent
        .parsed(name)?
        .map(|count| within(count).ok_or_else(|| invalid(format!("{name} must be from 1 to {most}"))))
        .transpose()
}

fn days(parent: &Element, name: &str) -> Result<u32> {
    positive(parent, name, i32::MAX as u32)?.ok_or_else(|| malformed(format!("<{}> needs <{name}>", parent.name)))
}

fn date(parent: &Element) -> Result<Option<Timestamp>> {
    match parent.read("Date", Timestamp::parse)? {
        Some(date) if date != date.ceil_to_midnight() => Err(invalid("Date must be at midnight, UTC")),
        date => Ok(date),
    }
}

fn read_expiration(element: &Element) -> Result<Expiration> {
    let markers = element.only(&["Days", "Date", "ExpiredObjectDeleteMarker"])?.parsed("ExpiredObjectDeleteMarker")?;
    match (positive(element, "Days", i32::MAX as u32)?, date(element)?, markers) {
        (Some(days), None, None | Some(false)) => Ok(Expiration::Days(days)),
        (None, Some(date), None | Some(false)) => Ok(Expiration::Date(date)),
        (None, None, Some(remove)) => Ok(Expiration::LoneDeleteMarkers(remove)),
        _ => Err(malformed("<Expiration> needs one of <Days>, <Date> and <ExpiredObjectDeleteMarker>")),
    }
}

fn read_noncurrent(element: &Element) -> Result<NoncurrentExpiration> {
    let keep = positive(
        element.only(&["NoncurrentDays", "NewerNoncurrentVersions"])?,
        "NewerNoncurrentVersions",
        MAX_VERSIONS_KEPT,
    )?;
    Ok(NoncurrentExpiration { days: days(element, "NoncurrentDays")?, keep: keep.map(|count| count as u8) })
}

fn read_rule(element: &Element) -> Result<Rule> {
    if let Some(transition) = element.child("Transition").or(element.child("NoncurrentVersionTransition")) {
        return date(transition).and(Err(S3Error::not_implemented("transitions between storage classes")));
    }
    element.only(&["ID", "Status", "Prefix", "Filter", "Expiration", NONCURRENT, ABORT])?;

    let abort = |abort: &Element| days(abort.only(&["DaysAfterInitiation"])?, "DaysAfterInitiation");
    let rule = Rule {
        id: read_id(element, "ID")?,
        enabled: element.named("Status", &STATUSES)?,
        filter: read_filter(element)?,
        expiration: element.child("Expiration").map(read_expiration).transpose()?,
        noncurrent: element.child(NONCURRENT).map(read_noncurrent).transpose()?,
        abort_uploads_after_days: element.child(ABORT).map(abort).transpose()?,
    };
    let Filter { tags, larger_than, smaller_than, .. } = &rule.filter;
    let needs_objects = !tags.is_empty() || larger_than.or(*smaller_than).is_some();
    let removes_markers = matches!(rule.expiration, Some(Expiration::LoneDeleteMarkers(true)));
    if rule.expiration.is_none() && rule.noncurrent.is_none() && rule.abort_uploads_after_days.is_none() {
        Err(Code::InvalidRequest.because("A rule needs at least one action"))
    } else if needs_objects && (removes_markers || rule.abort_uploads_after_days.is_some()) {
        Err(Code::InvalidRequest.because("Uploads and delete markers cannot be filtered by tag or size"))
    } else {
        Ok(rule)
    }
}

fn read(root: &Element) -> Result<Lifecycle> {
    if !(1..=MAX_RULES).contains(&root.only(&["Rule*"])?.children.len()) {
        return Err(malformed(format!("there must be from 1 to {MAX_RULES} rules")));
    }
    let rules: Vec<Rule> = root.children.iter().map(read_rule).collect::<Result<_>>()?;
    check_ids_differ(rules.iter().map(|rule| &rule.id))?;
    Ok(Lifecycle { rules })
}

fn write_rule<'x>(xml: &'x mut Writer, rule: &Rule) -> &'x mut Writer {
    write_filter(xml.leaf("ID", &rule.id), &rule.filter).leaf("Status", STATUSES.name(rule.enabled));
    xml.groups("Expiration", rule.expiration, |xml, expiration| match expiration {
        Expiration::Days(days) => xml.leaf("Days", days),
        Expiration::Date(date) => xml.leaf("Date", date),
        Expiration::LoneDeleteMarkers(remove) => xml.leaf("ExpiredObjectDeleteMarker", remove),
    });
    xml.groups(NONCURRENT, rule.noncurrent, |xml, old| {
        xml.leaf("NoncurrentDays", old.days).leaves("NewerNoncurrentVersions", old.keep)
    });
    xml.groups(ABORT, rule.abort_uploads_after_days, |xml, days| xml.leaf("DaysAfterInitiation", days))
}

pub(in crate::s3) async fn get(cx: &Context<'_>) -> Result<Response> {
    let lifecycle = cx.objects.setting::<Lifecycle>(&cx.bucket).await?;
    let lifecycle =
        lifecycle.ok_or_else(|| Code::NoSuchLifecycleConfiguration.because("The bucket has no lifecycle rules"))?;
    let varies = cx.objects.setting::<VaryingTransitionSize>(&cx.bucket).await?.is_some();
    let mut response = Writer::new("LifecycleConfiguration").groups("Rule", &lifecycle.rules, write_rule).response();
    response.headers_mut().set(SIZE_HEADER, SIZES.name(varies));
    Ok(response)
}

async fn store(cx: &Context<'_>, lifecycle: Option<&Lifecycle>, varies: bool) -> Result<()> {
    let change = |bucket: &mut Bucket, batch: &mut Batch| {
        bucket.stage(batch, lifecycle);
        bucket.stage(batch, varies.then_some(&VaryingTransitionSize));
    };
    Ok(cx.objects.change_settings(&cx.bucket, change).await?)
}

pub(in crate::s3) async fn put(cx: &Context<'_>, payload: &mut Payload) -> Result<Response> {
    let varies = cx.request.header(SIZE_HEADER).map_or(Some(false), |name| SIZES.value(name));
    let varies = varies.ok_or_else(|| Code::InvalidRequest.because(format!("{SIZE_HEADER} is not valid")))?;
    store(cx, Some(&payload.xml("LifecycleConfiguration", read).await?), varies).await?;
    let mut response = response::ok()?;
    response.headers_mut().set(SIZE_HEADER, SIZES.name(varies));
    Ok(response)
}

pub(in crate::s3) async fn delete(cx: &Context<'_>) -> Result<Response> {
    store(cx, None, false).await?;
    response::no_content()
}

/// Tells when a current version will expire. The header is advice, so rules that cannot be read fail nothing.
pub(super) async fn set_expiration_header(headers: &mut HeaderMap, cx: &Context<'_>, version: &Version) {
    if let Ok(Some(rules)) = cx.objects.setting::<Lifecycle>(&cx.bucket).await
        && let Some((when, rule)) = rules.expiry(cx.key, version)
    {
        let (when, rule) = (format_http_date(when), encode_component(rule));
        headers.set("x-amz-expiration", format!(r#"expiry-date="{when}", rule-id="{rule}""#));
    }
}
